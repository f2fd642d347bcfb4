"""Copies and digests of nested tables, arrays and plain values."""

import copy
import dataclasses
import enum
import hashlib
import numbers
import sys
import uuid
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

_SPELT_OUT = (type(None), numbers.Number, str, bytes, range, enum.Enum, PurePath, np.dtype)
"""The types whose repr is the whole of their value."""


def is_sparse(value: Any) -> bool:
    """Without importing scipy's sparse arrays, if nothing else has."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def copied(given: Any) -> Any:
    """Tables, lists and arrays as they are now, in a form that can be pickled."""
    if isinstance(given, Mapping):
        return {key: copied(value) for key, value in given.items()}
    if isinstance(given, list | tuple):
        return list(map(copied, given))
    if isinstance(given, _SPELT_OUT):
        return given
    if hasattr(given, "columns") or is_sparse(given) or type(given).__module__.startswith("sympy"):
        return copy.deepcopy(given)
    return np.asarray(given).copy() if hasattr(given, "__array__") else given


def fingerprint(*parts: Any) -> str:
    """A digest of nested tables, arrays and plain values, the same in every process.

    What its text does not determine, such as a function, makes the digest unique.
    """
    digest = hashlib.sha256()

    def feed(part: Any) -> None:
        if hasattr(part, "as_given"):
            part = part.as_given()
        if is_sparse(part):
            part = part.tocoo()
            part = (part.shape, part.row.astype(int), part.col.astype(int), part.data)
        if isinstance(part, Mapping):
            part = sorted(part.items(), key=lambda item: item[0])
        if isinstance(part, set | frozenset):
            part = sorted(map(fingerprint, part))
        if dataclasses.is_dataclass(part) and not isinstance(part, type):
            part = type(part).__qualname__, [getattr(part, field.name) for field in dataclasses.fields(part)]
        if isinstance(part, list | tuple):
            digest.update(f"[{len(part)}\0".encode())
            for item in part:
                feed(item)
        elif hasattr(part, "__array__") and not callable(part):
            array = np.asarray(part)
            digest.update(f"{array.dtype}{array.shape}".encode())
            if array.dtype.hasobject:
                feed(array.ravel().tolist())
            else:
                digest.update(array.tobytes())
        else:
            digest.update(f"{part!r}\0".encode() if isinstance(part, _SPELT_OUT) else uuid.uuid4().bytes)

    feed(parts)
    return digest.hexdigest()[:32]
