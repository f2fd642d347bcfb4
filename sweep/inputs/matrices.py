"""Every way to give a matrix: text, rows of entries, arrays, sympy matrices and files."""

import math
import numbers
import re
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from . import csv_files, limits, mat_files, matrix_market, octave_files
from .errors import InputError, at, in_file, quoted, suggestion
from .parser import parse
from .plain_data import is_sparse
from .text_files import read_bytes, table_text
from .tokens import tokenize
from .values import Algebra, Value

_FILE_KEYS = ("file", "name", "decimal")
_folder: ContextVar[Path] = ContextVar("folder", default=Path())  # noqa: B039


@contextmanager
def files_beside(folder: Path) -> Iterator[None]:
    """Look for relative file names in this folder."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def locate(file: Any) -> Path:
    if not isinstance(file, str | Path) or not str(file):
        raise InputError("file must be the name of a file.")
    path = _folder.get() / file
    return path if "\\" not in str(file) or path.exists() else _folder.get() / str(file).replace("\\", "/")


def builtin_names(algebra: Algebra) -> dict[str, Value]:
    names = dict.fromkeys(("pi", "π"), algebra.number(math.pi))
    return names | dict.fromkeys("ij", algebra.number(1j)) if algebra.allow_complex else names


def _read_file(source: Mapping[str, Any], default_name: str | None) -> np.ndarray:
    for key in source:
        if key not in _FILE_KEYS:
            raise InputError(f"unknown key {quoted(key)}. {suggestion(str(key), _FILE_KEYS, 'Keys')}")
    if not isinstance(source.get("name", ""), str) or source.get("decimal") not in (None, ".", ","):
        raise InputError('name must be text, and decimal "." or ",".')
    path = locate(source.get("file"))
    with in_file(source["file"]):
        data, named_as_archive = read_bytes(path, limits.FILE_BYTES), path.suffix.lower() in mat_files.SUFFIXES
        if named_as_archive and not mat_files.is_text(data):
            return mat_files.Archive(path, data).read(source.get("name"), default_name)
        text = table_text(data)
        if matrix_market.matches(text):
            return matrix_market.read_matrix(text)
        if octave_files.matches(text):
            archive = mat_files.Archive(path, data)
            # Like a table, a text file of one matrix may stand for any.
            return archive.read(source.get("name"), default_name if len(archive.names) > 1 else None)
        if named_as_archive and "name" in source:
            raise InputError("this is text, as from save -ascii, which keeps no names. Save a binary .mat file.")
        return csv_files.read_matrix(text, source.get("decimal"))


def _plain(source: Any, names: Container[str] = ()) -> Any:
    """Arrays and sympy objects as nested lists, text or NumPy arrays of numbers."""
    if type(source).__module__.startswith("sympy"):
        if hasattr(source, "tolist"):
            return source.tolist()
        for name in sorted({str(atom) for atom in source.atoms() if atom.is_number} & {"E", "I"}):
            if name in names:
                raise InputError(f"this {name} is sympy's own constant. To mean yours, use sympy.Symbol('{name}').")
        text = str(source.xreplace({c: c.evalf(20) for c in source.atoms() if c.is_NumberSymbol}))
        return re.sub(r"\b(Abs|Max|Min)\(", lambda match: match[0].lower(), text)
    if is_sparse(source):
        return source.toarray()
    if hasattr(source, "__array__") and not isinstance(source, numbers.Number):
        array = np.asarray(source)
        return array if array.dtype.kind in "iufc" and array.ndim else array.tolist()
    return source


def names_in(source: Any) -> set[str]:
    """The names that a matrix or expression mentions."""
    source = _plain(source)
    if isinstance(source, list | tuple):
        return set().union(*map(names_in, source))
    return {token.text for token in tokenize(source) if token.kind == "name"} if isinstance(source, str) else set()


def _entry(source: Any, algebra: Algebra, names: Mapping[str, Value]) -> Value:
    source = _plain(source, names)
    if isinstance(source, str):
        return parse(source, algebra, names)
    if isinstance(source, bool) or not isinstance(source, numbers.Complex):
        raise InputError(f"{quoted(source)} is neither a number nor an expression.")
    try:
        return algebra.number(float(source) if isinstance(source, numbers.Real) else complex(source))
    except OverflowError:
        return algebra.number(math.inf)


def _check_finite(matrix: np.ndarray) -> None:
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(np.atleast_2d(matrix)))[0] + 1
        raise InputError(f"the entry in row {row}, column {column} is not finite.")


def to_value(source: Any, algebra: Algebra, names: Mapping[str, Value], key: str | None = None) -> tuple[Value, bool]:
    """The matrix, and whether it was a flat list, which may stand for a row or a column. It comes as a row."""
    source = _read_file(source, key) if isinstance(source, Mapping) else _plain(source, names)
    if isinstance(source, np.ndarray):
        if source.ndim > 2 or source.size == 0:
            raise InputError(f"the array has shape {source.shape}; it must be a matrix.")
        _check_finite(source)
        return algebra.array(np.atleast_2d(source.astype(np.result_type(source, float)))), source.ndim == 1
    if not isinstance(source, list | tuple):
        return _entry(source, algebra, names), False
    rows = [row.tolist() if isinstance(row := _plain(item, names), np.ndarray) else row for item in source]
    flat = not any(isinstance(row, list | tuple) for row in rows)
    entries: list[list[Value]] = []
    for i, row in enumerate([rows] if flat else rows, 1):
        if not isinstance(row, list | tuple):
            raise InputError(f"row {i} is not a list, but others are. Put each row in [ ].")
        entries.append([])
        for j, entry in enumerate(row, 1):
            with at(f"entry {j}" if flat else f"row {i}, column {j}", is_key=False):
                entries[-1].append(_entry(entry, algebra, names))
    return algebra.concatenate(entries), flat


def to_number(source: Any) -> float:
    """A real number, or text such as "pi/4"."""
    algebra = Algebra()
    value = _entry(source, algebra, builtin_names(algebra))
    if value.shape:
        raise InputError("this is a matrix; it must be one number.")
    return float(value.constant().item())


def to_array(source: Any) -> np.ndarray:
    """Real numbers with any number of axes. Text gives a matrix, and a flat list a vector."""
    source = _read_file(source, None) if isinstance(source, Mapping) else _plain(source)
    if isinstance(source, np.ndarray):
        if source.ndim == 2:
            _check_finite(source)
        if source.dtype.kind == "c" or not np.isfinite(source).all() or source.size == 0:
            raise InputError("the entries must be real and finite, and there must be some.")
        return source.astype(float)
    if isinstance(source, list | tuple) and source and all(map(_is_matrix, source)):
        layers = [to_array(layer) for layer in source]
        if len({layer.shape for layer in layers}) > 1:
            raise InputError("the matrices in the list differ in size.")
        return np.stack(layers)
    algebra = Algebra()
    value, flat = to_value(source, algebra, builtin_names(algebra))
    return value.constant()[0] if flat else value.constant()


def _is_matrix(source: Any) -> bool:
    source = _plain(source)
    if isinstance(source, list | tuple):
        return any(isinstance(row, list | tuple | np.ndarray) for row in source)
    return "[" in source if isinstance(source, str) else np.ndim(source) >= 2


def to_poles(source: Any) -> np.ndarray:
    """Complex numbers from a list or from text. `-5±2j` is a pair."""
    algebra = Algebra(allow_complex=True)
    names = builtin_names(algebra)

    def read(item: Any) -> list[complex]:
        if isinstance(item, str) and (text := re.sub(r"\+/-|\+-", "±", item)).count("±"):
            if "+-" in item:
                raise InputError('"+-" may mean a pair or a minus. Write ± or +/- for a pair.')
            upper, lower = (read(text.replace("±", sign)) for sign in "+-")
            return [z for pair in zip(upper, lower) for z in (pair if pair[0] != pair[1] else pair[:1])]
        matrix = to_value(item, algebra, names, "poles")[0].constant()
        if min(matrix.shape) > 1:
            raise InputError('this is a matrix; give a list, such as [-1, "-2+3j", "-2-3j"].')
        return list(matrix.ravel())

    if not isinstance(source, list | tuple):
        return np.array(read(source), complex)
    poles = []
    for number, item in enumerate(source, 1):
        with at(f"entry {number}", is_key=False):
            if isinstance(item, list | tuple):
                raise InputError('this is a list; write a complex pole as text, such as "-2+3j".')
            poles += read(item)
    return np.array(poles, complex)
