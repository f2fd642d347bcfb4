"""The folder of a run: who may write to it, what it records, and how it is read. docs/results.md has the format."""

import json
import os
import platform
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import xarray as xr
import zarr

from ..model.errors import InputError, quoted
from ..model.study import STAGES

FORMAT = 1
DATA, RECORD, SUMMARY, REPORT = "data.zarr", "run.json", "summary.json", "report.html"
_LOCK, _PARTIAL = ".lock", ".partial"
_IGNORED = (_LOCK, RECORD + _PARTIAL, ".DS_Store", "Thumbs.db")


class Outcome(NamedTuple):
    """What one table of a study found. Plots and reports are made from this alone."""

    summary: dict[str, Any]
    data: xr.Dataset


def plain(value: Any) -> Any:
    """The value as JSON can hold it: what is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, bool | int | str) else str(value)


def write_whole(path: Path, content: str | bytes) -> None:
    """The file is either as it was or complete, whenever the process ends."""
    partial = path.with_name(path.name + _PARTIAL)
    with partial.open("wb") as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _json(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads((path / RECORD).read_text("utf-8"))
        stored_format = int(record["format"])
    except FileNotFoundError:
        raise InputError(f"{path}: this is not the folder of a run: it has no {RECORD}.") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path / RECORD}: the file cannot be read ({quoted(error)}).") from None
    if stored_format > FORMAT:
        raise InputError(
            f"{path}: it has format {stored_format}, and this gainsweep reads up to {FORMAT}. Upgrade gainsweep."
        )
    return record


def describe_run(title: str, key: str, tables: Any, devices: list[Any], **more: Any) -> dict[str, Any]:
    versions = {name: version(name) for name in ("gainsweep", "jax", "numpy", "scipy", "xarray", "zarr")}
    return {
        "format": FORMAT,
        "title": title,
        "key": key,
        "study": plain(tables),
        "versions": versions | {"python": platform.python_version()},
        "devices": [f"{device.platform}: {device.device_kind}" for device in devices],
        **more,
        "finished": {},
        "complete": False,
    }


class Store:
    def __init__(self, path: Path, record: dict[str, Any]) -> None:
        self.path, self.record = path, record

    @classmethod
    def read(cls, path: Path) -> "Store":
        if not path.is_dir():
            raise InputError(f"{path}: there is no such folder.")
        return cls(path, _read_record(path))

    @classmethod
    @contextmanager
    def claim(cls, path: Path, record: dict[str, Any], *, replace: bool = False) -> Iterator["Store"]:
        """The folder, for this run alone. It may exist if it is empty or holds the same study, or one to replace."""
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: this is a file; the results need a folder.")
        if path.exists() and not (path / RECORD).exists() and any(p.name not in _IGNORED for p in path.iterdir()):
            raise InputError(f"{path}: the folder holds other files. Choose an empty or new one with --out.")
        try:
            path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(path / _LOCK, timeout=0)
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{path}: another run is using this folder. Wait for it, or choose another with --out."
            ) from None
        except OSError as error:
            raise InputError(f"{path}: the folder cannot be written: {error.strerror}.") from None
        try:
            store = cls(path, record)
            if (path / RECORD).exists():
                earlier = _read_record(path)
                if replace and earlier.get("key") != record["key"]:
                    cls(path, earlier)._clear()
                else:
                    store._continue(earlier)
            store.save()
            try:
                yield store
            except InputError:
                store._discard()
                raise
        finally:
            lock.release()

    def _continue(self, earlier: dict[str, Any]) -> None:
        if earlier.get("key") != self.record["key"]:
            old, new = earlier.get("study", {}), self.record["study"]
            changed = [f"[{name}]" for name in {**old, **new} if old.get(name) != new.get(name) and name != "title"]
            what = ", ".join(changed) or "a file that it reads"
            raise InputError(
                f"{self.path}: the folder holds a different study ({what} changed). "
                "Choose another with --out, or give up its results with --replace."
            )
        if not earlier["complete"] and earlier["versions"]["gainsweep"] != self.record["versions"]["gainsweep"]:
            raise InputError(
                f"{self.path}: gainsweep {earlier['versions']['gainsweep']} began this run, and must finish it."
            )
        self.record |= {name: earlier[name] for name in ("finished", "complete", "versions", "devices")}

    def _discard(self) -> None:
        """Free the folder of a study that turned out to be faulty, unless it holds more than a nominal design."""
        if (
            set(self.record["finished"]) <= {"controller"}
            and not self.record["complete"]
            and not any(self.path.glob("*.npz"))
        ):
            self._clear()
            (self.path / RECORD).unlink()

    def _clear(self) -> None:
        """Delete what a run wrote, and nothing else. The record says so first, in case this is interrupted."""
        if "versions" not in self.record:
            raise InputError(f"{self.path / RECORD}: this is not the record of a run.")
        self.record |= {"finished": {}, "complete": False}
        self.save()
        for name in ("controller", *STAGES):
            self.progress_path(name).unlink(missing_ok=True)
            (self.path / f"{name}.png").unlink(missing_ok=True)
        for name in (SUMMARY, REPORT):
            (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.path / DATA, ignore_errors=True)

    def save(self) -> None:
        write_whole(self.path / RECORD, _json(self.record))

    def group(self, name: str) -> zarr.Group:
        try:
            return zarr.open_group(self.path / DATA, mode="a").require_group(name)
        except ValueError as error:
            raise InputError(
                f"{self.path / DATA}: the data are damaged ({quoted(error)}). Delete the folder and run again."
            ) from None

    def chunk_path(self, array: zarr.Array, number: int) -> Path:
        """The file, or folder of files, that holds one chunk of samples."""
        return self.path / DATA / array.path / "c" / str(number)

    def progress_path(self, name: str) -> Path:
        return self.path / f"{name}.progress.npz"

    def finish(self, name: str, outcome: Outcome) -> None:
        """Store a table's outcome, beside any samples that it streamed. It counts as done only once this returns."""
        group = self.group(name)
        for key, variable in outcome.data.variables.items():
            values = variable.values
            array = group.create_array(
                str(key),
                shape=values.shape,
                dtype=str if values.dtype.kind in "UO" else values.dtype,
                dimension_names=[str(dimension) for dimension in variable.dims],
                attributes=plain(variable.attrs),
                overwrite=True,
                config={"write_empty_chunks": True},
            )
            array[...] = values.astype(object) if values.dtype.kind == "U" else values
        group.attrs.update(plain(outcome.data.attrs))
        self.record["finished"][name] = outcome.summary
        self.save()
        self.progress_path(name).unlink(missing_ok=True)

    def complete(self) -> None:
        root = zarr.open_group(self.path / DATA, mode="a")
        root.attrs.update({name: self.record[name] for name in ("format", "title", "study", "versions", "devices")})
        write_whole(self.path / SUMMARY, _json({"format": FORMAT, **self.record["finished"]}))
        self.record["complete"] = not any(summary.get("interrupted") for summary in self.record["finished"].values())
        self.save()

    def outcomes(self) -> dict[str, Outcome]:
        if not self.record["finished"]:
            raise InputError(f"{self.path}: the run has finished nothing yet. Run the same command again to go on.")
        return {name: self.outcome(name) for name in self.record["finished"]}

    def outcome(self, name: str) -> Outcome:
        try:
            data = xr.open_zarr(self.path / DATA, group=name, consolidated=False, chunks=None)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{self.path / DATA}: the data of [{name}] are missing or damaged ({quoted(error)})."
            ) from None
        return Outcome(self.record["finished"][name], data)
