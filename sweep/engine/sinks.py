"""Where the samples of a sweep are kept: in memory, or on disk with what is needed to resume."""

import io
import os
import shutil
import time
import zipfile
import zlib
from collections.abc import Mapping

import numpy as np

from ..model.errors import PlacedError
from .store import Store, write_whole
from .stream import Chunk, Sweep
from .tally import Tally

DIMENSIONS = {"theta": ("parameter",), "gain": ("input", "column"), "derivative_gain": ("input", "column")}
"""Of the per-sample arrays that have more axes than `sample`."""
_RECORD_SECONDS = 1.0


def _check_room(sweep: Sweep, chunk: Chunk, room: float, where: str, advice: str) -> None:
    needed = sweep.sampler.count * sum(array[0].nbytes for array in chunk.arrays.values())
    if needed > room:
        raise PlacedError(
            "samples.keep",
            f"keeping every sample takes {needed / 1e9:,.1f} GB, more than {where} has room for. {advice}",
        )


class MemorySink:
    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def resume(self, sweep: Sweep) -> tuple[int, Tally, list[int]]:
        return 0, {}, []

    def write(self, sweep: Sweep, chunk: Chunk) -> None:
        if not self._arrays and chunk.arrays:
            memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**34
            _check_room(sweep, chunk, memory / 2, "memory", "Set it to false, or give a folder as `out`.")
            self._arrays = {
                name: np.empty((sweep.sampler.count, *x.shape[1:]), x.dtype) for name, x in chunk.arrays.items()
            }
        for name, values in chunk.arrays.items():
            self._arrays[name][chunk.number * sweep.chunk_size :][: len(values)] = values

    def record(self, done: int, tally: Tally, *, final: bool = False) -> None:
        """There is nothing to resume from."""

    def arrays(self) -> dict[str, np.ndarray]:
        return self._arrays


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(np.ascontiguousarray(arrays[name]).reshape(-1).view(np.uint8).data, checksum)
    return checksum


class DiskSink:
    """A chunk counts only once the record names it, and on resuming only if its checksum still holds."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._group = store, store.group(name)
        self._record = store.progress_path(name)
        self._checksums: dict[int, int] = {}
        self._arrays: dict = {}
        self._recorded = 0.0

    def resume(self, sweep: Sweep) -> tuple[int, Tally, list[int]]:
        try:
            with np.load(self._record) as saved:
                tally = dict(saved)
            done, checksums, names = int(tally.pop("done")), tally.pop("checksums"), tally.pop("names")
            self._arrays = {name: self._group[name] for name in map(str, names)}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            self._arrays = {}
            return 0, {}, []
        self._checksums = dict(enumerate(checksums.tolist()))
        return done, tally, [number for number in self._checksums if not self._is_whole(sweep, number)]

    def _is_whole(self, sweep: Sweep, number: int) -> bool:
        rows = slice(number * sweep.chunk_size, (number + 1) * sweep.chunk_size)
        try:
            return _checksum({name: array[rows] for name, array in self._arrays.items()}) == self._checksums[number]
        except (OSError, ValueError, RuntimeError):
            return False

    def write(self, sweep: Sweep, chunk: Chunk) -> None:
        if not self._arrays and chunk.arrays:
            _check_room(sweep, chunk, shutil.disk_usage(self._store.path).total, "the disk", "Set it to false.")
        for name, values in chunk.arrays.items():
            if name not in self._arrays:
                self._arrays[name] = self._group.create_array(
                    name,
                    shape=(sweep.sampler.count, *values.shape[1:]),
                    chunks=(sweep.chunk_size, *(max(size, 1) for size in values.shape[1:])),
                    dtype=values.dtype,
                    compressors=None if values.dtype.kind == "f" else "auto",
                    dimension_names=("sample", *DIMENSIONS.get(name, ())),
                    overwrite=True,
                    config={"write_empty_chunks": True},
                )
            # A damaged last chunk would be read in order to be merged with the new rows.
            shutil.rmtree(path := self._store.chunk_path(self._arrays[name], chunk.number), ignore_errors=True)
            path.unlink(missing_ok=True)
            start = chunk.number * sweep.chunk_size
            self._arrays[name][start : start + len(values)] = values
        if chunk.arrays:
            self._checksums[chunk.number] = _checksum(chunk.arrays)

    def record(self, done: int, tally: Tally, *, final: bool = False) -> None:
        if final or time.monotonic() - self._recorded > _RECORD_SECONDS:
            buffer = io.BytesIO()
            checksums = np.array([self._checksums[number] for number in range(len(self._checksums))], np.int64)
            np.savez(
                buffer,
                allow_pickle=False,
                done=done,
                checksums=checksums,
                names=np.array(list(self._arrays), str),
                **tally,
            )
            write_whole(self._record, buffer.getvalue())
            self._recorded = time.monotonic()

    def arrays(self) -> dict[str, np.ndarray]:
        return {}
