"""The one place that decides how a kernel runs: on the host or compiled, in one pass or two, and in what pieces."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from sweep_kernels.stability.verdict import DENSE_UNROLLED

from .layout import Layout
from .pacing import Pace
from .work import Work

_FEW_MATRICES = 64
"""For so few, a second pass costs more in tracing than the first saves."""
_LEFT_OPEN_SHARE = 1 / 64
"""Of the systems, about so many need a second pass."""
_GPU_GROWTH, _GPU_STEP, _GPU_BYTES = 64, 8, 2**28
"""A call on a GPU is one tile. Its size is a CPU's times a power of the step, up to this growth and these bytes."""

Path = Literal["host", "compiled"]
_forced: list[Path] = []


@contextmanager
def forced(path: Path) -> Iterator[None]:
    """For tests and benchmarks: every kernel that has both paths takes this one, on all threads."""
    _forced.append(path)
    try:
        yield
    finally:
        _forced.pop()


@dataclass
class History:
    """What this process has learnt of one kernel."""

    host_seconds: float = 0.0
    seconds_each: float | None = None
    """On the host, in a full piece."""
    compiled: bool = False
    pace: Pace = field(default_factory=Pace)


def in_two_passes(work: Work, count: int) -> bool:
    """For a kernel with rare branches: whether all systems go without them first."""
    return count * work.matrices > _FEW_MATRICES


def second_pass_total(total: int | None) -> int | None:
    return total and math.ceil(total * _LEFT_OPEN_SHARE)


def should_compile(work: Work, device: Any, left: int, history: History | None) -> bool:
    """Whether to compile for the `left` systems still to do.

    A kernel is compiled once the host's time, past and foreseen, exceeds the wait. So the two together are never much
    more than twice the least that foresight could have managed. Without a history only the count decides.
    """
    if work.kind == "aside" or (device.platform == "cpu" and not work.gains_by_compiling):
        return False
    if _forced:
        return _forced[-1] == "compiled"
    history = history or History()
    foreseen = left * (history.seconds_each or work.host_seconds)
    return history.compiled or history.host_seconds + foreseen > work.compile_seconds


def shares_cores(work: Work) -> bool:
    """Whether the host's work is in libraries that let other threads run meanwhile. A worker's cores are busy."""
    return (
        work.kind in ("eigenvalues", "products")
        and not work.calls_python
        and threading.current_thread() is threading.main_thread()
    )


def most_unrolled(device: Any) -> int:
    """The most states of a dense matrix whose test is unrolled. With one more, a GPU would run out of registers."""
    return DENSE_UNROLLED if device.platform == "cpu" else DENSE_UNROLLED - 1


def host_size(work: Work, count: int) -> int:
    """How many systems a trace for NumPy is made for. Each size is traced anew, so there are few."""
    return min(4 ** math.ceil(math.log(count, 4) - 1e-9), work.host_piece)


def layout_on(device: Any, layout: Layout, count: int, bytes_each: int) -> Layout:
    """The layout for a job of so many systems, from that for a CPU."""
    if device.platform == "cpu":
        return layout
    size = layout.size
    while size < min(count, _GPU_GROWTH * layout.size) and _GPU_STEP * size * bytes_each <= _GPU_BYTES:
        size *= _GPU_STEP
    while size >= _GPU_STEP * count:
        size //= _GPU_STEP
    return Layout(layout.kind, size)
