"""Numbers as programs write them in text files, and the checks that the readers of matrix formats share."""

import re
from typing import NamedTuple

import numpy as np

from . import limits
from .errors import InputError, counted, quoted

NUMBER = re.compile(
    r"[-+]?(?:(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[ed][-+]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE
)
"""With either decimal mark, and with Fortran's D for the exponent."""
_TO_PYTHON = str.maketrans(",dD", ".ee")
_SIZE = re.compile("[0-9]{1,18}")


class Line(NamedTuple):
    number: int
    cells: list[str]


def to_float(numeral: str) -> float:
    """The value of text that matches `NUMBER`."""
    return float(numeral.translate(_TO_PYTHON))


def to_floats(line: Line) -> list[float]:
    """The cells of a format that knows only the decimal point."""
    for cell in line.cells:
        if "," in cell or not NUMBER.fullmatch(cell):
            raise InputError(f"line {line.number}: {quoted(cell)} is not a number. Write it like -1.5 or 2e-3.")
    return [to_float(cell) for cell in line.cells]


def to_sizes(line: Line, count: int) -> list[int]:
    if len(line.cells) != count or not all(map(_SIZE.fullmatch, line.cells)):
        raise InputError(
            f"line {line.number}: {quoted(' '.join(line.cells))} should be {counted(count, 'whole number')}. "
            "Save or copy the file again."
        )
    return [int(cell) for cell in line.cells]


def check_size(shape: tuple[int, ...]) -> None:
    """Before memory is taken for a matrix, since a small file can announce a large one."""
    if np.prod(np.maximum(shape, 1), dtype=float) * 8 > limits.FILE_BYTES:
        raise InputError(f"a matrix of shape {shape} is larger than the limit of {limits.FILE_BYTES // 10**6:,} MB.")


def filled(lines: list[Line], count: int) -> list[Line]:
    """The lines, if there are as many as the header says."""
    if len(lines) != count:
        raise InputError(
            f"the file holds {counted(len(lines), 'line')} of entries, but its header announces {count:,}. "
            "Save or copy it again."
        )
    return lines


def from_triplets(lines: list[Line], shape: tuple[int, int], *, pattern: bool = False) -> np.ndarray:
    """A matrix from lines of row, column and value, counted from 1. A pattern has no values, and stands for ones."""
    matrix = np.zeros(shape)
    for number, cells in lines:
        if len(cells) != (2 if pattern else 3):
            wanted = "a row and a column" if pattern else "a row, a column and a value"
            raise InputError(f"line {number} has {counted(len(cells), 'cell')}, but should have {wanted}.")
        row, column = to_sizes(Line(number, cells[:2]), 2)
        if not (1 <= row <= shape[0] and 1 <= column <= shape[1]):
            raise InputError(
                f"line {number}: a {shape[0]} x {shape[1]} matrix has no row {row}, column {column}. They count from 1."
            )
        # Repeated entries add up, as in MATLAB's and scipy's sparse matrices.
        matrix[row - 1, column - 1] += 1 if pattern else to_floats(Line(number, cells[2:]))[0]
    return matrix
