"""Text that is full of numbers but is no table of them, and would be misread as one."""

import re

from . import matrix_market, octave_files
from .errors import InputError

_HEAD_LINES = 200
_LINE_LENGTH = 2000
"""Enough of a line to recognise a format by."""
_SAVE = "Save the full matrix with numpy.savetxt, MATLAB's writematrix, or as a .mat file."
_FORMATS = (
    (
        r"^[RCPIQ][SUHZR][AE] +\d+ +\d+ +\d+.*\n *\(\d*I\d+\)",
        "a Harwell-Boeing or Rutherford-Boeing file",
        "Convert it to Matrix Market, as with scipy.io.hb_read and mmwrite.",
    ),
    (r"\AARMA_\w+_TXT", "Armadillo's arma_ascii format", "Save it as csv_ascii."),
    (r"^ *\(\d+, ?\d+\)[ \t]+(?:-> )?[-+]?[\d.]\S*(?: *\n *\(\d+, ?\d+\)|\s*\Z)", "a printed sparse matrix", _SAVE),
    (
        r"^ *(?:Columns \d+ (?:through|and) \d+:?|\d[\d.]*e[-+]\d+ \*) *$",
        "a matrix as MATLAB or Octave displays it, with few digits",
        _SAVE,
    ),
    (
        # R's row labels, such as [1,], are no brackets round numbers.
        r"^ *(?:\w+ *= *)?(?:[\w.]+\()?(?!\[\d+,?\](?:[ \t,;]|$))"
        r"[\[{][\[{\s]*[-+]?\.?\d[-+\d.ej,; \t\[\]{}()]*(?:dtype.*)?$",
        "an array in brackets, as NumPy prints it or as it is written in JSON or MATLAB",
        f"{_SAVE} Or put it into the study itself.",
    ),
)


def refuse_other_formats(text: str) -> None:
    head = "\n".join(line[:_LINE_LENGTH] for line in text.split("\n", _HEAD_LINES)[:_HEAD_LINES])
    if matrix_market.matches(head):
        raise InputError("this is a Matrix Market file, which has no headings. Save the table as CSV.")
    if octave_files.matches(head):
        raise InputError('this is a file of Octave\'s variables, not a table. End its name with ".mat".')
    if _is_printed_frame(head):
        raise InputError("this is a table as pandas prints it, with row numbers. Save it with to_csv(index=False).")
    if _has_row_names(head):
        raise InputError("this is a table from R, whose row names have no heading. Save it with row.names = FALSE.")
    for pattern, name, advice in _FORMATS:
        if re.search(pattern, head, re.MULTILINE | re.IGNORECASE):
            raise InputError(f"this is {name}, not a plain table. {advice}")


def _is_printed_frame(head: str) -> bool:
    """Rows numbered from 0, under indented headings that end where the other columns do."""
    heading, *rows = head.rstrip().split("\n")
    return (
        heading.startswith(" ")
        and bool(rows)
        and all(
            row.startswith(f"{index} ") and len(row) == len(heading) and len(row.split()) == len(heading.split()) + 1
            for index, row in enumerate(rows)
        )
    )


def _has_row_names(head: str) -> bool:
    """Quoted headings, over a row that starts with "1" and has one cell more."""
    found = re.match(r'("[^\n]+")\n"1"([ ,;\t])([^"\n]+)', head)
    return found is not None and found[1].count('"') == 2 * len(found[3].split(found[2]))
