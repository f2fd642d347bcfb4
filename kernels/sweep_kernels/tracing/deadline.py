"""A time limit that any long loop on the host can honour, however deep in the call stack it is.

The clock stands still while something is traced or compiled, so a cold run gets as far as a warm one.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class OutOfTime(BaseException):
    """The limit has passed. Like an interrupt, it must get past handlers that are meant for faults."""


@dataclass
class _Limit:
    end: float
    outer: "_Limit | None"


_limit: ContextVar[_Limit | None] = ContextVar("limit", default=None)


def time_left() -> float:
    """In seconds; infinite if no limit is set."""
    limit = _limit.get()
    return math.inf if limit is None else limit.end - time.monotonic()


def check_time() -> None:
    if time_left() < 0:
        raise OutOfTime


@contextmanager
def _under(limit: _Limit | None) -> Iterator[None]:
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Limit a block to this time, or to what is left of an enclosing limit if that is less."""
    with _under(_Limit(time.monotonic() + min(seconds, time_left()), _limit.get())):
        yield


@contextmanager
def regardless() -> Iterator[None]:
    """For the little work without which there is no answer. It uses up time, but is not cut short."""
    with _under((outer := _limit.get()) and _Limit(math.inf, outer)):
        yield


@contextmanager
def clock_stopped() -> Iterator[None]:
    """The time that this block takes counts against no limit."""
    started = time.monotonic()
    try:
        with _under(None):
            yield
    finally:
        limit, elapsed = _limit.get(), time.monotonic() - started
        while limit is not None:
            limit.end, limit = limit.end + elapsed, limit.outer
