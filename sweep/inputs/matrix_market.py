"""Matrices in the Matrix Market exchange format.

scipy's reader is not used, because it passes over damage: it reads 1,5 as 1 and 1.5D+02 as 1.5, and fills up an
array that is cut short with zeros.
"""

import re

import numpy as np

from .errors import InputError, counted, quoted
from .numerals import Line, check_size, filled, from_triplets, to_floats, to_sizes

_BANNER = re.compile(r"(?:%%MatrixMarket|MatrixMarket(?=[ \t]+matrix[ \t]+(?:coordinate|array)))(.*)", re.IGNORECASE)
_BANNER_REACH = 4096
"""It is looked for beyond the first line, since a file with something before it must not pass for a table either."""
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


def matches(text: str) -> bool:
    return bool(_BANNER.search(text, 0, _BANNER_REACH))


def read_matrix(text: str) -> np.ndarray:
    layout, field, symmetry = _kind(text)
    split = (Line(number, line.partition("%")[0].split()) for number, line in enumerate(text.split("\n"), 1))
    lines = [line for line in split if line.cells]
    if not lines:
        raise InputError("this Matrix Market file ends before the size of its matrix. Save or copy it again.")
    rows, columns, *count = to_sizes(lines[0], 3 if layout == "coordinate" else 2)
    check_size((rows, columns))
    sign = _MIRROR_SIGNS[symmetry]
    if sign and rows != columns:
        raise InputError(f"line {lines[0].number}: a {symmetry} matrix must be square, not {rows} x {columns}.")
    if layout == "array":
        matrix = _array(lines[1:], rows, columns, sign)
    else:
        matrix = from_triplets(filled(lines[1:], count[0]), (rows, columns), pattern=field == "pattern")
    return _mirrored(matrix, sign, symmetry) if sign else matrix


def _kind(text: str) -> list[str]:
    banner = _BANNER.search(text, 0, _BANNER_REACH)
    words = banner[1].lower().split() if banner else []
    if "complex" in words:
        raise InputError("this Matrix Market file holds a complex matrix. The entries must be real.")
    known = (("matrix",), ("coordinate", "array"), _FIELDS, _MIRROR_SIGNS)
    if len(words) != len(known) or not all(word in choices for word, choices in zip(words, known)):
        raise InputError(
            f"this Matrix Market file is of the unknown kind {quoted(' '.join(words))}. "
            'Its first line should be like "%%MatrixMarket matrix coordinate real general".'
        )
    return words[1:]


def _array(lines: list[Line], rows: int, columns: int, sign: int) -> np.ndarray:
    """Column by column: all of each, or what lies on and below the diagonal, or what lies below it."""
    values = [value for line in lines for value in to_floats(line)]
    count = rows * (rows + sign) // 2 if sign else rows * columns
    if len(values) != count:
        raise InputError(
            f"the file holds {counted(len(values), 'entry', 'entries')}, but its header announces {count:,}. "
            "Save or copy it again."
        )
    if not sign:
        return np.reshape(values, (columns, rows)).T.copy()
    transposed = np.zeros((rows, rows))
    transposed[np.triu_indices(rows, int(sign < 0))] = values
    return transposed.T


def _mirrored(half: np.ndarray, sign: int, symmetry: str) -> np.ndarray:
    mirror = sign * half.T
    if sign > 0:
        np.fill_diagonal(mirror, 0)
    if len(twice := np.argwhere((half != 0) & (mirror != 0))):
        raise InputError(
            f"row {twice[0, 0] + 1}, column {twice[0, 1] + 1}: a {symmetry} file lists only one triangle, but this "
            'entry is its mirror image too. If the file lists every entry, write "general" in its first line.'
        )
    return half + mirror
