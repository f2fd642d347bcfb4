"""Answers as text, and progress bars that stay out of piped output."""

import io
import sys
import time
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from ..inputs.errors import printable
from ..runtime.devices import Progress
from .answers import Answer, Grid

_QUIET_SECONDS = 0.5
_PIPED_WIDTH = 120
_IN_ASCII = {"±": "+/-", "∞": "inf", "…": "..."}


def _spelled(character: str) -> str:
    if character in _IN_ASCII:
        return _IN_ASCII[character]
    match unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.capitalize()
    return character.encode("ascii", "backslashreplace").decode()


def encodable(text: str, encoding: str) -> str:
    """The text, with whatever the encoding lacks spelled out."""
    return "".join(c if c.encode(encoding, "ignore").decode(encoding, "ignore") == c else _spelled(c) for c in text)


def _in_encoding(answer: Answer, encoding: str) -> Answer:
    """Done before the layout, so that columns stay aligned."""

    def each(texts: Iterable[str]) -> list[str]:
        return [encodable(text, encoding) for text in texts]

    return Answer(
        encodable(answer.title, encoding),
        encodable(answer.sentence, encoding),
        [(encodable(label, encoding), encodable(value, encoding)) for label, value in answer.facts],
        [Grid(encodable(g.caption, encoding), each(g.headings), list(map(each, g.rows))) for g in answer.grids],
        each(answer.warnings),
    )


def console(*, stderr: bool = False) -> Console:
    found = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not found.is_terminal:
        found.width = _PIPED_WIDTH
    return found


def show(answer: Answer, out: Console) -> None:
    answer = _in_encoding(answer, out.encoding)
    out.print(Text.assemble((f"{answer.title}. ", "bold"), printable(answer.sentence)), soft_wrap=not out.is_terminal)
    facts = Table.grid(padding=(0, 2))
    for label, value in answer.facts:
        facts.add_row(Text(label, "dim"), Text(value))
    if answer.facts:
        out.print(Padding.indent(facts, 2))
    for grid in answer.grids:
        table = Table(box=None, show_header=bool(grid.headings), header_style="dim", pad_edge=False)
        for heading in grid.headings or [""] * len(grid.rows[0]):
            table.add_column(Text(heading), justify="left" if grid.headings else "right", overflow="fold")
        for row in grid.rows:
            table.add_row(*map(Text, row))
        out.print(Padding.indent(Text(f"{grid.caption}:", "dim"), 2), Padding.indent(table, 4))
    for warning in answer.warnings:
        out.print(Padding.indent(Text(f"warning: {warning}", "yellow"), 2))


def as_text(answers: Iterable[Answer]) -> str:
    """Text that `print` can write to standard output, whatever its encoding."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    out = Console(file=(buffer := io.StringIO()), width=_PIPED_WIDTH, force_jupyter=False, force_terminal=False)
    for answer in answers:
        show(_in_encoding(answer, encoding), out)
        out.print()
    # The layout adds an ellipsis to a word that is too long.
    return encodable("\n".join(line.rstrip() for line in buffer.getvalue().strip().splitlines()), encoding)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar on standard error for work that takes a while, if that is a terminal."""
    out = console(stderr=True)
    columns = (
        progress.SpinnerColumn("line" if out.options.ascii_only else "dots"),
        "{task.description}",
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    bars = progress.Progress(*columns, console=out, transient=True, redirect_stdout=False, refresh_per_second=4)
    task, begun = bars.add_task(""), time.monotonic()

    def update(label: str, done: float, total: float) -> None:
        if label != bars.tasks[0].description:
            bars.reset(task, description=label)
        bars.update(task, completed=done, total=total)
        if done >= total:
            bars.live.stop()
        elif time.monotonic() - begun > _QUIET_SECONDS:
            bars.start()

    try:
        yield update if out.is_terminal and not out.is_dumb_terminal else lambda *_: None
    finally:
        bars.live.stop()
