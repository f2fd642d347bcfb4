"""Files that are written whole, recognised by their content, and never written over by accident."""

import io
import itertools
import os
import re
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

DIGEST = r"\d+:[0-9a-f]{8}"
_PARTIAL = re.compile(r"\.(.+)\.[0-9a-f]{32}\.partial")
_NAME_IN_PARTIAL = 48
"""Characters. With up to four bytes each, the temporary name stays within the usual limit of 255."""


def digest(content: Any) -> str:
    """The length and CRC-32 of some bytes. It tells of accidents, not of forgery, and keeps up with a disk."""
    return f"{len(content)}:{zlib.crc32(content):08x}"


def size_in(known: str) -> int:
    return int(known.partition(":")[0])


def file_digest(path: Path) -> str | None:
    """None if there is no such file."""
    try:
        return digest(path.read_bytes())
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return None


@contextmanager
def partial_beside(path: Path) -> Iterator[Path]:
    """A name that nobody else uses, for a file that is to become `path`. What is left of it is deleted."""
    partial = path.with_name(f".{path.name[:_NAME_IN_PARTIAL]}.{uuid.uuid4().hex}.partial")
    try:
        yield partial
    except OSError as error:
        if error.filename in (partial, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def meant_to_become(path: Path) -> str | None:
    """If this is a partial file, as a killed process leaves it, the name that it was to get."""
    match = _PARTIAL.fullmatch(path.name)
    return match[1] if match else None


def write_whole(path: Path, content: bytes) -> None:
    """The file is either as it was or complete, whenever the process ends."""
    with partial_beside(path) as partial:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


def save_arrays(file: io.BufferedIOBase, arrays: Mapping[str, Any]) -> None:
    """As .npz. Before NumPy 2.2, `savez` has no `allow_pickle`, and would take it for one more array."""
    assert not any(np.asarray(array).dtype.hasobject for array in arrays.values())
    np.savez(file, **arrays)


def set_aside(path: Path) -> Path:
    """Give a file a name that is free, and return that."""
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))
