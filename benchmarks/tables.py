"""Rows of figures as Markdown tables, kept under named marks in the manual."""

import re
from pathlib import Path

from common import Row


def cell(name: str, value: object) -> str:
    if isinstance(value, float):
        digits = 5 if name in ("lower", "upper", "reference") else 3
        if value >= 10**digits:
            return f"{value:,.0f}"
        return f"{value:.{digits}g}" if value >= 0.001 or not value else f"{value:.1e}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def markdown(rows: list[Row]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([cell(*item) for item in row.items()] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def publish(name: str, rows: list[Row], page: Path) -> None:
    text, count = re.subn(f"(<!-- {name} -->\n)(\\|.*\n)*", lambda found: found[1] + markdown(rows), page.read_text())
    if not count:
        raise SystemExit(f"{page} has no place for the table {name}.")
    page.write_text(text)
