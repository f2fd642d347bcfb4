"""The text that Octave's `save` writes by default, whatever the file is called."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .errors import InputError, at, quoted
from .numerals import Line, check_size, filled, from_triplets, to_floats, to_sizes

_START = re.compile(r"(?:[^\S\n]*(?:[#%].*)?\n){0,20}[#%] name: .+\n[#%] type: ")
_KEYWORD = re.compile(r"[#%] (\w+): (.*)")
_PREFIXES = re.compile(r"^(global )?(float |bool |u?int\d+ )?")
_CONTAINERS = ("struct", "cell", "class", "object", "function handle")
_WAY_OUT = "Save it with save -v7; from a system, save the matrices that ssdata gives."


@dataclass
class _Variable:
    keywords: dict[str, Line] = field(default_factory=dict)
    lines: list[Line] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return " ".join(self.keywords["type"].cells) if "type" in self.keywords else ""

    def size(self, keyword: str) -> int:
        if keyword not in self.keywords:
            raise InputError(f'its line "# {keyword}:" is missing. Save or copy the file again.')
        return to_sizes(self.keywords[keyword], 1)[0]


def matches(text: str) -> bool:
    return bool(_START.match(text))


def variables(text: str) -> Iterator[tuple[str, Callable[[], np.ndarray]]]:
    """Each name, and a function that reads its matrix."""
    found: list[tuple[str, _Variable]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if (keyword := _KEYWORD.match(line)) and keyword[1] == "name":
            found.append((keyword[2].strip(), _Variable()))
        elif found and keyword:
            found[-1][1].keywords[keyword[1]] = Line(number, keyword[2].split())
        elif found and line.strip() and line[0] not in "#%":
            found[-1][1].lines.append(Line(number, line.split()))
    for name, variable in found:
        # The members of a container follow it just as variables do, and would pass for them.
        if any(word in variable.kind for word in _CONTAINERS):
            raise InputError(f"{quoted(name)} is an Octave {variable.kind}, which is not read from text. {_WAY_OUT}")
        yield name, partial(_named_matrix, name, variable)


def _named_matrix(name: str, variable: _Variable) -> np.ndarray:
    with at(f"variable {quoted(name)}", is_key=False):
        return _matrix(variable)


def _matrix(variable: _Variable) -> np.ndarray:
    kind, lines = _PREFIXES.sub("", variable.kind), variable.lines
    if kind in ("scalar", "bool"):
        return _entries(lines, 1).reshape(1, 1)
    if kind == "matrix" and "ndims" in variable.keywords and lines:
        sizes = to_sizes(lines[0], variable.size("ndims"))
        return _entries(lines[1:], math.prod(sizes)).reshape(sizes, order="F")
    if kind not in ("matrix", "diagonal matrix", "sparse matrix", "sparse bool matrix"):
        raise InputError(f"Octave's type {quoted(variable.kind)} is not read. Save a full, real matrix.")
    shape = variable.size("rows"), variable.size("columns")
    check_size(shape)
    if kind == "matrix":
        return _entries(lines, math.prod(shape)).reshape(shape)
    if kind == "diagonal matrix":
        matrix = np.zeros(shape)
        matrix[np.diag_indices(min(shape))] = _entries(lines, min(shape))
        return matrix
    return from_triplets(filled(lines, variable.size("nnz")), shape)


def _entries(lines: list[Line], count: int) -> np.ndarray:
    values = [value for line in lines for value in to_floats(line)]
    if len(values) != count:
        raise InputError(f"the file holds {len(values):,} of its {count:,} entries. Save or copy it again.")
    return np.array(values)
