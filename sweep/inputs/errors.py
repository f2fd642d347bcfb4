"""Messages that name the place, the cause and the way out."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sweep_kernels import InputError

_QUOTED = 40
_doubts: ContextVar[list[str]] = ContextVar("doubts")


class PlacedError(InputError):
    """An error whose place grows from the inside out: `row 3` becomes `plant.B, row 3`."""

    def __init__(self, place: str, cause: str, *, is_key: bool = True) -> None:
        super().__init__(f"{place}: {cause}")
        self.place, self.cause, self.is_key = place, cause, is_key

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


@contextmanager
def at(place: str, *, is_key: bool = True) -> Iterator[None]:
    """Put a key, or some other place such as a row, in front of any input error."""
    try:
        yield
    except PlacedError as error:
        joint = "." if error.is_key and is_key else ", "
        raise PlacedError(place + joint + error.place, error.cause, is_key=is_key) from None
    except InputError as error:
        raise PlacedError(place, str(error), is_key=is_key) from None


@contextmanager
def in_file(name: object) -> Iterator[None]:
    """Put the file's name in front of any input error, and the doubts about the file behind it."""
    token = _doubts.set([])
    try:
        yield
    except InputError as error:
        raise InputError(" ".join([f"{name}: {error}", *dict.fromkeys(_doubts.get())])) from None
    finally:
        _doubts.reset(token)


def doubt(sentence: str) -> None:
    """Note something about the file that is being read which may be harmless, but would explain an error in it."""
    _doubts.get([]).append(sentence)


def quoted(text: object) -> str:
    """The user's text, shortened, with nothing that a terminal would act on."""
    shown = printable(str(text))
    return f'"{shown[:_QUOTED]}..."' if len(shown) > _QUOTED + 3 else f'"{shown}"'


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def suggestion(word: str, known: Iterable[str], label: str = "Known") -> str:
    """A sentence that offers the nearest known word, or else lists some."""
    known = list(known)
    lowered = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower()[:100], lowered, 1):
        return f"Did you mean {quoted(lowered[close[0]])}?"
    listed = ", ".join(map(printable, known[:16])) + (", ..." if len(known) > 16 else "")
    return f"{label}: {listed}." if known else ""


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
