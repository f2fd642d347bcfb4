"""Tables of numbers, as spreadsheets and people save them."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from . import limits
from .errors import InputError, counted, quoted
from .numerals import NUMBER, Line, to_float
from .other_formats import refuse_other_formats
from .text_files import read_bytes, table_text
from .tokens import FULL_WIDTH

_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AVD]|N/?A|n/a|NULL|Err:\d+")
_CELL_LENGTH = 100
"""Enough of a cell to choose advice by."""
_FENCE = "```"
"""Left round a table that was copied from Markdown."""
_SEPARATORS = ("\t", ";", "|", ",")
_NUMERAL_LIKE = re.compile(
    r"[-+(\[{$€£'\s\xad]*[.,]?\d[-+*/^%$€£()\[\]{}.,;'’\s\dedij]*|[-+]?\d*\.\d+ ?[^\s\d]{1,4}", re.IGNORECASE
)
_ROW_LABEL = re.compile(r"\[\d+,?\]|\[,\d+\]|\(\d+\)|\d+\)|\d+[a-z]|\d+([-/.])\d+\1\d+.*|\d+-\d+", re.IGNORECASE)
"""Labels, dates and ranges, though they are made of the same characters as numerals."""
_ADVICE = (
    (r"#[A-Z/0]+[!?]|#N/?[AVD]|Err:\d+|#+", "It is a spreadsheet's error. Mend the formula, or delete the row."),
    (r"n/?a|n\.a\.|null|none|missing|<NA>|[-—?.]+", "It marks a missing value. Fill it in, or delete the row."),
    (r"\*+", "The value did not fit its field. Write the file with a wider format."),
    (r"=.*", "It is a formula. Save its value."),
    (r"[-+\d., ]+%", "Write a percentage as a fraction of 1."),
    (r"\(?[-+\d.e ]*\d[ij]\)?", "The entries must be real."),
    (
        r"\d+([-/.])\d\d?\1\d+|\d+:\d\d.*|\d+[-. ]+[a-z]{3}-\d+",
        "It looks like a date or a time. Format the cell as a number.",
    ),
    (r"[-+]?[\d.]+ ?/ ?[\d.]+", "Write the fraction as a decimal number."),
    (r"\([\d.,]+\)|[\d.,]+-", "If it is negative, put a minus sign in front."),
    (r"[-+]?\d{1,3}(?:[.,'’\s]\d{2,3})*[.,'’\s]\d{3}(?:[.,]\d+)?", "Remove the thousands separators."),
    (r"[-+]?[\d.,]*\d\s*(?:[^\W\d]|[°$€£]).*|[-+]?[$€£].*\d", "Remove the unit."),
)


def _clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return (
        cell.translate(FULL_WIDTH)
        .replace("\u200b", "")
        .replace("\ufeff", "")
        .strip()
        .replace("−", "-")
        .replace("–", "-")
    )


def _split(text: str, separator: str) -> list[Line]:
    if separator == " ":
        text = re.sub(r"[^\S\n]+$", "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        lines = [Line(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Is a quotation mark left open?") from None
    kept, in_data = [], False
    for number, cells in (line for line in lines if any(line.cells) and not line.cells[0].startswith(_FENCE)):
        comment = cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(cells[0])
        # numpy.savetxt writes the headings as a comment.
        line = Line(number, [*filter(None, [cells[0].lstrip("#% ")]), *cells[1:]] if comment else cells)
        if not comment or (line.cells and not in_data and not has_number(line)):
            kept.append(line)
            in_data |= has_number(line)
    return kept


def read_lines(path: Path, decimal: str | None) -> tuple[list[Line], str]:
    """The cells of each line that may hold headings or data, and the separator between them."""
    return _lines(table_text(read_bytes(path, limits.FILE_BYTES)), decimal)


def _lines(text: str, decimal: str | None) -> tuple[list[Line], str]:
    refuse_other_formats(text)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return _split("\n" + text[declared.end() :], declared[1]), declared[1]
    head = "\n".join(text.split("\n", 200)[:200])

    def numbers(separator: str) -> int:
        """How many lines this separator splits into several cells of which one is a number."""
        lines = _split(head, separator)
        return sum(len(cells) > 1 and any(NUMBER.fullmatch(cell) for cell in cells) for _, cells in lines)

    scores = {s: numbers(s) for s in _SEPARATORS if not (s == "," and decimal == "," and '"' not in head)}
    best = max(scores.values())
    # Decimal commas also look like separators, so any other separator that does nearly as well wins.
    separator = next(s for s, score in scores.items() if 2 * score >= best) if best else " " if numbers(" ") else "\t"
    return _split(text, separator), separator


def _is_meant_as_number(cell: str) -> bool:
    """Whether it is one, or something like 1/2 or 5%, which must not be skipped as a title or a label."""
    return bool(NUMBER.fullmatch(cell) or _NUMERAL_LIKE.fullmatch(cell) and not _ROW_LABEL.fullmatch(cell))


def has_number(line: Line) -> bool:
    """Or what stands in place of one, which must not pass for a title."""
    if any(NUMBER.fullmatch(cell) or _SPREADSHEET_ERROR.fullmatch(cell) for cell in line.cells):
        return True
    return any(line.cells) and all(map(_is_meant_as_number, filter(None, line.cells)))


def _why_no_number(cell: str) -> str:
    if not cell:
        return "the cell is empty. Fill it in, or delete the row."
    fitting = (advice for pattern, advice in _ADVICE if re.fullmatch(pattern, cell[:_CELL_LENGTH], re.IGNORECASE))
    return f"{quoted(cell)} is not a number. {next(fitting, 'Write one like -1.5 or 2e-3.')}"


def to_numbers(lines: list[Line], columns: list[int], separator: str, decimal: str | None) -> np.ndarray:
    """These columns as numbers. The decimal mark is the one that the file itself shows, unless it is given."""
    cells = [(number, column, row[column] if column < len(row) else "") for number, row in lines for column in columns]
    marked: dict[str, tuple[int, int, str]] = {}
    certain = {"."} if separator != ";" else set()
    for number, column, cell in cells:
        if not NUMBER.fullmatch(cell):
            raise InputError(f"line {number}, column {column + 1}: {_why_no_number(cell)}")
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
    return np.array([to_float(cell) for _, _, cell in cells]).reshape(len(lines), len(columns))


def _may_be_numbered(lines: list[Line]) -> bool:
    """Whether 0, 1, ... stands above rows written as floats. Only [0 1] is a common first row of a real matrix."""
    first, below = lines[0].cells, [cell for line in lines[1:] for cell in line.cells]
    if len(first) < 2 or not below or first != [str(i) for i in range(len(first))]:
        return False
    floats = all(re.search("[.,e]", cell) for cell in below)
    return floats and (len(first) > 2 or any(cell.endswith((".0", ",0")) for cell in below))


def read_matrix(text: str, decimal: str | None) -> np.ndarray:
    """A block of numbers. Text above it is skipped, and so are labels, or row numbers under an empty heading."""
    lines, separator = _lines(text, decimal)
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
    leading = [line.cells[first] for line in body if len(line.cells) > first]
    numeric = any(map(_is_meant_as_number, leading)) or all(map(_SPREADSHEET_ERROR.fullmatch, leading))
    labelled = width > first + 1 and not numeric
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
