"""Share out a budget: do as much of a piece of work as the time allows."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TypeVar

from sweep_kernels.tracing.deadline import OutOfTime, check_time, regardless, time_left, within

T = TypeVar("T")
_GRACE, _GRACE_SHARE = 0.6, 0.1
_PIECE_SECONDS = 0.1
_FIRST_PIECE = 4
_SAFE_SHARE = 0.6
"""Of the time left, this much is planned for, since the cost of a point varies."""
_FOREVER = 1e9


def with_grace(budget: float) -> AbstractContextManager[None]:
    """The limit of a whole table. What explains its answer may run on for a moment after the budget."""
    return within(budget + max(_GRACE, _GRACE_SHARE * budget))


@contextmanager
def for_at_most(seconds: float) -> Iterator[None]:
    """Leave the block when this time is up, and go on after it."""
    with suppress(OutOfTime), within(seconds):
        yield


class Stopwatch:
    """On the clock of the budget, which stands still for the compiler. It must be read where it was started."""

    def __init__(self) -> None:
        self._limited = time_left() < _FOREVER
        self._start = self._now()

    def _now(self) -> float:
        return -time_left() if self._limited else time.monotonic()

    @property
    def seconds(self) -> float:
        return max(self._now() - self._start, 1e-6)

    def repeats(self) -> float:
        """How many times over the work since the start can safely be done in the time that is left."""
        return _SAFE_SHARE * min(max(time_left(), 0), _FOREVER) / self.seconds


def leading_part(work: Callable[[slice], T], count: int, seconds: float) -> list[T]:
    """work(rows) for consecutive rows from the first, as far as the time allows. The first few are always done."""
    with within(min(seconds, _FOREVER / 2)):
        done, watch = min(_FIRST_PIECE, count), Stopwatch()
        with regardless():
            results = [work(slice(done))]
        with suppress(OutOfTime):
            while (size := min(int(done * watch.repeats()), count - done)) > 0:
                results.append(work(slice(done, done + size)))
                done += size
    return results


class Pace:
    """Cuts work that cannot be interrupted, and whose cost is not known, into pieces that end soon."""

    def __init__(self) -> None:
        self._size = 1

    def pieces(self, count: int, most: int) -> Iterator[slice]:
        start = 0
        while start < count:
            check_time()
            size, started = min(self._size, most, count - start), time.monotonic()
            yield slice(start, start + size)
            # By the real clock: a piece during which the budget's stood still would seem to have cost nothing.
            seconds = max(time.monotonic() - started, 1e-6)
            fitting = max(int(size * _PIECE_SECONDS / seconds), 1)
            self._size = fitting if seconds > _PIECE_SECONDS else max(self._size, fitting)
            start += size
