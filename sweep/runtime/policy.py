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
from .work import Work, power_of_two

_FEW_MATRICES = 64
"""For so few, a second pass costs more in tracing than the first saves."""
_LEFT_OPEN_SHARE = 1 / 64
"""Of the systems, about so many need a second pass."""
_FEWEST_CALLS = 20
"""Only the last call of a sweep is padded, so with this many less than 5% of the work is discarded."""
_CALLS_IN_A_PART = 64
_GPU_UNROLLED = 6
"""With one more state, an A100 runs out of registers."""
_GPU_STEP = 8
"""Other calls on a GPU have a power of this as their size, so that there are few programs."""

Path = Literal["host", "compiled"]
_forced: list[Path] = []
_rehearsals: list[None] = []


@contextmanager
def forced(path: Path) -> Iterator[None]:
    """For tests and benchmarks: every kernel that has both paths takes this one, on all threads."""
    _forced.append(path)
    try:
        yield
    finally:
        _forced.pop()


@contextmanager
def as_on_gpu() -> Iterator[None]:
    """For tests and `make gpu-check`: a CPU is given the programs and the calls that a GPU would get."""
    _rehearsals.append(None)
    try:
        yield
    finally:
        _rehearsals.pop()


def is_gpu(device: Any) -> bool:
    return device.platform != "cpu" or bool(_rehearsals)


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
    if not (work.suits_gpu if is_gpu(device) else work.gains_by_compiling):
        return False
    if _forced:
        return _forced[-1] == "compiled"
    history = history or History()
    foreseen = work.host_overhead + left * (history.seconds_each or work.host_seconds)
    return history.compiled or history.host_seconds + foreseen > work.compile_seconds


def shares_cores(work: Work) -> bool:
    """Whether the host's work is in libraries that let other threads run meanwhile. A worker's cores are busy."""
    return (
        work.kind in ("eigenvalues", "products")
        and not work.calls_python
        and threading.current_thread() is threading.main_thread()
    )


def most_unrolled(device: Any) -> int:
    """The most states of a dense matrix whose test is unrolled."""
    return _GPU_UNROLLED if is_gpu(device) else DENSE_UNROLLED


def host_size(work: Work, count: int) -> int:
    """How many systems a trace for NumPy is made for. Each size is traced anew, so there are few."""
    size = 4 ** math.ceil(math.log(count, 4) - 1e-9)
    # A search calls so often that a closer fit repays its trace.
    return min(3 * size // 4 if work.in_search and size / 2 < count <= 3 * size // 4 else size, work.host_piece)


def sweep_part(work: Work, total: int) -> int:
    """The most samples of a sweep that a GPU works through before its totals are fetched."""
    return min(_CALLS_IN_A_PART * work.gpu_call, power_of_two(total / _FEWEST_CALLS))


def layout_on(device: Any, work: Work, layout: Layout, count: int, total: int | None = None) -> Layout:
    """From the layout for a CPU. On a GPU a call is one tile.

    Given the `total` of a sweep, `count` is the size of its parts, and the calls fill each of those evenly.
    """
    if not is_gpu(device):
        return layout
    if total is None:
        size = min(work.gpu_call, _GPU_STEP ** int(math.log(count + 0.5, _GPU_STEP)))
    else:
        size = math.ceil(count / math.ceil(count / min(work.gpu_call, sweep_part(work, total))))
    # Of an even number XLA would give each thread several systems, and unrolled code has no registers to spare.
    return Layout("lanes" if layout.kind == "lanes" else "leading", size | work.is_unrolled)
