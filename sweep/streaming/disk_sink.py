"""The samples of a sweep on disk, with what is needed to resume."""

import io
import shutil
import time
import zipfile
from pathlib import Path

import numpy as np
import zarr

from .datasets import METADATA, create_array, reopen_array
from .files import digest, file_digest, save_arrays, write_whole
from .sinks import DIMENSIONS, ChunkDiffersError, check_room
from .store import Store, remove
from .stream import Chunk, Sweep
from .tally import Tally

_RECORD_SECONDS = 1.0
_PROGRESS = {"names", "metadata", "digests", "size", "done"}
"""What a progress file holds beside the tally."""


def _read_progress(path: Path) -> dict[str, np.ndarray]:
    """Nothing, if the file is missing or damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return {}
        with np.load(path) as saved:
            progress = dict(saved)
    except Exception:  # Each part of a zip file has its own error for being damaged.
        return {}
    return progress if progress.keys() >= _PROGRESS else {}


class DiskSink:
    """A chunk counts only once the record names it, and on resuming only if its files are as they were written."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name, self._group = store, name, store.group(name)
        self._arrays: dict[str, zarr.Array] = {}
        self._metadata: dict[str, bytes] = {}
        self._digests: list[list[str]] = []
        """By chunk and array. An array with no entries has no files, and empty digests."""
        self._size: list[int] = []
        self._recorded = 0.0
        store.streamed[name] = self._files

    def resume(self, sweep: Sweep) -> tuple[int, Tally, list[int]]:
        self._size = [sweep.sampler.count, sweep.chunk_size]
        saved = _read_progress(self._store.progress_path(self._name))
        saved = saved or _read_progress(self._store.tally_path(self._name))
        if not saved or saved["size"].tolist() != self._size:
            remove(self._group)
            return 0, {}, []
        self._metadata = dict(zip(saved["names"].tolist(), saved["metadata"].tolist()))
        for name, metadata in self._metadata.items():
            if file_digest(path := self._group / name / METADATA) != digest(metadata):
                remove(path if path.parent.is_dir() else path.parent)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(metadata)
            self._arrays[name] = reopen_array(path.parent)
        self._digests = saved["digests"].astype(str).tolist()
        damaged = [number for number, known in enumerate(self._digests) if self._on_disk(number) != known]
        return int(saved["done"]), {key: saved[key] for key in saved if key not in _PROGRESS}, damaged

    def _key(self, name: str, number: int) -> str:
        return f"{name}/c/{number}" + "/0" * (self._arrays[name].ndim - 1)

    def _on_disk(self, number: int) -> list[str]:
        return [file_digest(self._group / self._key(name, number)) or "" for name in self._arrays]

    def _create(self, sweep: Sweep, chunk: Chunk) -> None:
        check_room(sweep, chunk, shutil.disk_usage(self._store.path).total, "the disk", "Set it to false.")
        for name, values in chunk.arrays.items():
            self._arrays[name] = create_array(
                self._group / name,
                shape=(sweep.sampler.count, *values.shape[1:]),
                chunks=(sweep.chunk_size, *(max(size, 1) for size in values.shape[1:])),
                dtype=values.dtype,
                compressors=None if values.dtype.kind == "f" else "auto",
                dimension_names=("sample", *DIMENSIONS.get(name, ())),
            )
            self._metadata[name] = (self._group / name / METADATA).read_bytes()

    def write(self, sweep: Sweep, chunk: Chunk) -> None:
        if not chunk.arrays:
            return
        if not self._arrays:
            self._create(sweep, chunk)
        start = chunk.number * sweep.chunk_size
        for name, values in chunk.arrays.items():
            # A damaged last chunk would be read in order to be merged with the new rows.
            remove(self._group / name / "c" / str(chunk.number))
            self._arrays[name][start : start + len(values)] = values
        digests = self._on_disk(chunk.number)
        if chunk.number == len(self._digests):
            self._digests.append(digests)
            return
        for array, before, now in zip(self._arrays.values(), self._digests[chunk.number], digests):
            # Another machine may round differently, which matters to the totals only if a verdict changes.
            if array.dtype.kind != "f" and before != now:
                raise ChunkDiffersError
        self._digests[chunk.number] = digests

    def record(self, done: int, tally: Tally, *, final: bool = False) -> None:
        if final or time.monotonic() - self._recorded > _RECORD_SECONDS:
            progress = {
                "names": np.array(list(self._metadata), str),
                "metadata": np.array(list(self._metadata.values()), bytes),
                "digests": np.array(self._digests, bytes),
                "size": self._size,
                "done": done,
            }
            # The tally comes first, so that an archive that has lost its last entries is not taken for whole.
            save_arrays(buffer := io.BytesIO(), tally | progress)
            write_whole(self._store.progress_path(self._name), buffer.getvalue())
            self._recorded = time.monotonic()

    def arrays(self) -> dict[str, np.ndarray]:
        return {}

    def _files(self) -> dict[str, str]:
        files = {f"{name}/{METADATA}": digest(metadata) for name, metadata in self._metadata.items()}
        for number, digests in enumerate(self._digests):
            files |= {self._key(name, number): known for name, known in zip(self._arrays, digests) if known}
        return files
