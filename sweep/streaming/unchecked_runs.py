"""What can be known of a run that recorded no checksums, from its metadata and from its summaries."""

import base64
import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import xarray as xr

from .datasets import CHECKED_ON_OPENING, METADATA, DamagedError, check_files, open_dataset
from .files import digest
from .record import FORMAT, REPORT, SUMMARY, Record, as_json, plain, release

_MAPS = ("map_counts", "map_edges", "map_logarithmic", "map_parameters")
_SLICES = ("slice_axis", "slice_plane", "slice_verdict")
_BRACKET = ("lower", "upper", "witness", "frequency", "status")
_GAINS = ("gain", "derivative_gain", "proportional")
_COUNTED = {"verify": {"stable": "stable", "invalid": "invalid"}, "solvability": {"ok": "solved"}}
"""The arrays of flags whose sums are fields of the summary."""


def _required(name: str, summary: Mapping[str, Any], study: Mapping[str, Any]) -> list[str]:
    """The arrays that this table must have."""
    parameters, samples = study.get("parameters") or {}, study.get("samples") or {}
    arrays = ["nominal", "scale", "parameter"]
    if name in ("controller", "tune", "refine", "radius"):
        arrays += [key for key in _GAINS if summary.get(key) is not None]
    if name == "controller":
        arrays += ["poles"] if "poles" in summary else ["schedule", "time"] if "horizon" in summary else []
    if name == "tune" and summary.get("beta") is not None:
        arrays += ["beta", "test", "share_stable", "worst_decay", "worst_stable_decay"]
        arrays += ["lower", "upper"] if parameters else []
    if name == "refine":
        arrays += ["progress", *_SLICES]
    if name == "radius":
        arrays += _BRACKET if "controllers" in summary else _BRACKET + _SLICES
        arrays += ["theta", "sample_lower", "sample_upper"] if "best" in summary.get("at_samples", ()) else []
    if name == "simulate":
        arrays += ["theta", "response", "nominal_response", "time", "signal", "experiment"]
    if name in _COUNTED:
        arrays += ["outcome", *_MAPS] if parameters else ["outcome"]
        arrays += ["outcome_counts"] if 0 < len(parameters) <= 2 else []
    if name in _COUNTED and samples.get("keep", True):
        arrays += ["theta", *_COUNTED[name]]
        arrays += ["status", "gain", "gain_norm", "error", "conditioning"] if name == "solvability" else []
    return arrays


def _chunks(metadata: Mapping[str, Any]) -> Iterator[tuple[str, int | None]]:
    """Each chunk's path within its array, with its length unless it is compressed. Empty chunks were written too."""
    chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    raw = [codec["name"] for codec in metadata["codecs"]] == ["bytes"]
    size = int(np.prod(chunk)) * np.dtype(metadata["data_type"]).itemsize if raw else None
    counts = [-(-length // step) if length else 0 for length, step in zip(metadata["shape"], chunk, strict=True)]
    for index in itertools.product(*map(range, counts)):
        yield "/".join(["c", *map(str, index)]), size


class _Implied:
    """The files that the metadata imply. A changed bit in an uncompressed chunk cannot be told."""

    def __init__(self, folder: Path, required: list[str]) -> None:
        self.sizes: dict[str, int | None] = {METADATA: None}
        present = [path.name for path in folder.glob("[!.]*") if path.is_dir()]
        for name in dict.fromkeys([*required, *present]):
            path = folder / name / METADATA
            try:
                self.sizes |= {f"{name}/{key}": size for key, size in _chunks(json.loads(path.read_bytes()))}
            except (FileNotFoundError, NotADirectoryError):
                raise DamagedError(path, "the file is missing") from None
            except (OSError, ValueError, LookupError, TypeError, ArithmeticError):
                raise DamagedError(path, "the file cannot be read") from None

    def holds(self, key: str, content: Any) -> bool:
        if self.sizes[key] is not None:
            return len(content) == self.sizes[key]
        try:
            return key == METADATA or len(numcodecs.Zstd().decode(content)) > 0
        except (RuntimeError, ValueError, MemoryError):
            return False


def _disagreement(name: str, summary: Mapping[str, Any], data: xr.Dataset) -> str | None:
    """An array that contradicts the summary."""
    for array, field in _COUNTED.get(name, {}).items():
        if array in data and data[array].values.sum() != summary.get(field):
            return array
    for array in _GAINS if name in ("controller", "tune", "refine") else ():
        if summary.get(array) is not None and plain(data[array].values) != summary[array]:
            return array
    return None


def open_unchecked(folder: Path, record: Record) -> xr.Dataset:
    """The data of the table whose group this is."""
    name, summary = folder.name, record["finished"][folder.name]
    try:
        required = _required(name, summary, record["study"])
    except (AttributeError, TypeError):
        raise DamagedError(folder, "the record of this table is not valid") from None
    inventory = _Implied(folder, required)
    small = check_files(folder, inventory, CHECKED_ON_OPENING)
    data = open_dataset(folder, inventory)
    if small:
        try:
            contradicting = _disagreement(name, summary, data.compute())
        except Exception:  # Metadata that no checksum vouches for can fail in any way.
            raise DamagedError(folder, "the chunks do not fit their metadata") from None
        if contradicting:
            raise DamagedError(folder / contradicting, "the array does not agree with the table's summary")
    return data


def recognise_written(folder: Path, record: Record) -> dict[str, str]:
    """The digests of the summary, report and plots that are the run's. Its report names it, and holds the plots."""
    found = {SUMMARY: digest(as_json({"format": FORMAT, **record["finished"]}))}
    report = (folder / REPORT).read_bytes() if (folder / REPORT).is_file() else b""
    if f"<p>gainsweep {release(record)}, jax ".encode() in report:
        found[REPORT] = digest(report)
    for path in (folder / f"{name}.png" for name in record["finished"]):
        if path.is_file() and base64.b64encode(picture := path.read_bytes()) + b'"' in report:
            found[path.name] = digest(picture)
    return found
