"""Tables of numbers, as spreadsheets and people save them."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import limits
from .errors import InputError, counted, quoted
from .text_files import read_text

_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AVD]|N/?A|n/a|NULL")
_SEPARATORS = ("\t", ";", "|", ",")


class Line(NamedTuple):
    number: int
    cells: list[str]


def _clean(cell: str) -> str:
    return cell.replace("\u200b", "").replace("\ufeff", "").strip().replace("−", "-").replace("–", "-")


def _split(text: str, separator: str) -> list[Line]:
    if separator == " ":
        text = re.sub(r"[^\S\n]+$", "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        lines = [Line(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Is a quotation mark left open?") from None
    kept, in_data = [], False
    for number, cells in (line for line in lines if any(line.cells)):
        comment = cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(cells[0])
        # numpy.savetxt writes the headings as a comment.
        line = Line(number, [*filter(None, [cells[0].lstrip("#% ")]), *cells[1:]] if comment else cells)
        if not comment or (line.cells and not in_data and not has_number(line)):
            kept.append(line)
            in_data |= has_number(line)
    return kept


def read_lines(path: Path, decimal: str | None) -> tuple[list[Line], str]:
    """The cells of each line that may hold headings or data, and the separator between them."""
    text = read_text(path, limits.FILE_BYTES)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return _split("\n" + text[declared.end() :], declared[1]), declared[1]
    head = "\n".join(text.split("\n", 200)[:200])

    def numbers(separator: str) -> int:
        """How many lines this separator splits into several cells of which one is a number."""
        lines = _split(head, separator)
        return sum(len(cells) > 1 and any(_NUMBER.fullmatch(cell) for cell in cells) for _, cells in lines)

    scores = {s: numbers(s) for s in _SEPARATORS if not (s == "," and decimal == "," and '"' not in head)}
    best = max(scores.values())
    # Decimal commas also look like separators, so any other separator that does nearly as well wins.
    separator = next(s for s, score in scores.items() if 2 * score >= best) if best else " " if numbers(" ") else "\t"
    return _split(text, separator), separator


def has_number(line: Line) -> bool:
    """Or what a spreadsheet puts in place of one, which must not pass for a title."""
    return any(_NUMBER.fullmatch(cell) or _SPREADSHEET_ERROR.fullmatch(cell) for cell in line.cells)


def to_numbers(lines: list[Line], columns: list[int], separator: str, decimal: str | None) -> np.ndarray:
    """These columns as numbers. The decimal mark is the one that the file itself shows, unless it is given."""
    cells = [(number, column, row[column] if column < len(row) else "") for number, row in lines for column in columns]
    marked: dict[str, tuple[int, int, str]] = {}
    certain = {"."} if separator != ";" else set()
    for number, column, cell in cells:
        if not _NUMBER.fullmatch(cell):
            cause = (
                f"{quoted(cell)} is not a number. Remove units and thousands separators."
                if cell
                else "the cell is empty."
            )
            raise InputError(f"line {number}, column {column + 1}: {cause}")
        for mark in ".,":
            if mark in cell:
                marked.setdefault(mark, (number, column, cell))
                if mark not in certain and not _MAYBE_THOUSANDS.fullmatch(cell):
                    certain.add(mark)
    for mark, (number, column, cell) in marked.items():
        place = f"line {number}, column {column + 1}"
        if len(marked) > 1 and mark != (decimal or ".") or decimal not in (None, mark):
            raise InputError(
                f"{place}: {quoted(cell)} has another decimal mark than the rest. Remove thousands separators."
            )
        if decimal is None and mark not in certain and len(marked) == 1 and (mark == "." or separator != ";"):
            raise InputError(
                f'{place}: "{mark}" in {quoted(cell)} may mark decimals or thousands. '
                f'If decimals, add decimal = "{mark}".'
            )
    return np.array([float(cell.replace(",", ".")) for _, _, cell in cells]).reshape(len(lines), len(columns))


def _may_be_numbered(lines: list[Line]) -> bool:
    """Whether 0, 1, ... stands above rows written as floats. Only [0 1] is a common first row of a real matrix."""
    first, below = lines[0].cells, [cell for line in lines[1:] for cell in line.cells]
    if len(first) < 2 or not below or first != [str(i) for i in range(len(first))]:
        return False
    floats = all(re.search("[.,e]", cell) for cell in below)
    return floats and (len(first) > 2 or any(cell.endswith((".0", ",0")) for cell in below))


def read_matrix(path: Path, decimal: str | None) -> np.ndarray:
    """A block of numbers. Text above it is skipped, and so are labels, or row numbers under an empty heading."""
    lines, separator = read_lines(path, decimal)
    start = next((i for i, line in enumerate(lines) if has_number(line)), None)
    if start is None:
        raise InputError("the file holds no numbers.")
    heading, body = lines[start - 1] if start else None, lines[start:]
    counting = [str(i) for i in range(len(body[0].cells) - 1)]
    if len(body) > 1 and body[0].cells == ["", *counting] and body[1].cells[0]:
        heading, body = body[0], body[1:]
    if heading is None and _may_be_numbered(body):
        raise InputError(
            f"line {body[0].number} may be data, or the column numbers that pandas writes. "
            "Save with header=False, or write its entries as 0.0, 1.0 and so on."
        )
    width = max(max(i for i, cell in enumerate(line.cells) if cell) for line in body) + 1
    first = min(min(i for i, cell in enumerate(line.cells) if cell) for line in body)
    labelled = not any(_NUMBER.fullmatch(line.cells[first]) for line in body if len(line.cells) > first)
    indexed = (
        heading is not None
        and len(heading.cells) >= width
        and not heading.cells[first]
        and all(heading.cells[first + 1 : width])
    )
    for line in body:
        if len(line.cells) < width:
            raise InputError(f"line {line.number} has {counted(len(line.cells), 'cell')}, but others have {width}.")
    return to_numbers(body, list(range(first + (labelled or indexed), width)), separator, decimal)
