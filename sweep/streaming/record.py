"""run.json: which study a folder holds, how far it has come, and what its files must contain."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..inputs.errors import InputError, printable, quoted
from ..model.study import STAGES
from .files import DIGEST

FORMAT = 1
DATA, RECORD, SUMMARY, REPORT = "data.zarr", "run.json", "summary.json", "report.html"
ORDER = ("controller", *STAGES)
"""The tables that have results, as they are run."""
WITHOUT_CHECKSUMS = "0.1.0"
"""The release whose runs record no checksums."""
_WAY_OUT = "Restore it from a copy, or run the study into another folder."

Record = dict[str, Any]
_Digest = Annotated[str, Field(pattern=f"^{DIGEST}$")]
_Table = Literal[ORDER]  # type: ignore[valid-type]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True)


class _Checksums(_Strict):
    summary: _Digest
    gains: _Digest
    files: dict[str, _Digest]


class _Versions(_Strict):
    gainsweep: Annotated[str, Field(pattern=r"^[\w.+!-]+$")]


class _Record(_Strict):
    title: str
    key: str
    study: dict[str, Any]
    versions: _Versions
    devices: list[str]
    finished: dict[_Table, dict[str, Any]]
    complete: bool
    checksums: dict[_Table, _Checksums] = {}
    written: dict[str, _Digest] = {}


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


def as_json(value: Any) -> bytes:
    return (json.dumps(plain(value), indent=1, allow_nan=False) + "\n").encode()


def describe_run(title: str, key: str, tables: Any, devices: list[Any], **more: Any) -> Record:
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
        "checksums": {},
        "written": {},
    }


def release(record: Record) -> str:
    return str(record["versions"]["gainsweep"])


def read_record(folder: Path) -> Record:
    path = folder / RECORD
    try:
        record = json.loads(path.read_text("utf-8-sig"))
    except FileNotFoundError:
        raise InputError(f"{folder}: this is not the folder of a run: it has no {RECORD}.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: the file cannot be read ({quoted(error)}). {_WAY_OUT}") from None
    if not isinstance(record, dict) or type(record.get("format")) is not int:
        raise InputError(f"{path}: the file is damaged, or is not the record of a run: it has no format. {_WAY_OUT}")
    if record["format"] > FORMAT:
        raise InputError(
            f"{folder}: it has format {record['format']}, and this gainsweep reads up to {FORMAT}. Upgrade gainsweep."
        )
    try:
        _Record.model_validate(record)
    except ValidationError as error:
        first = error.errors()[0]
        place = printable(".".join(str(part) for part in first["loc"] if part != "[key]"))
        fault = "is missing" if first["type"] == "missing" else "is not valid"
        raise InputError(
            f"{path}: the file is damaged, or is not the record of a run: {place} {fault}. {_WAY_OUT}"
        ) from None
    return {"checksums": {}, "written": {}} | record
