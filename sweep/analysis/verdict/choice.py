"""Which routes a job takes, and in what order: those that cost the least on a trial, their set-up included."""

from contextlib import suppress
from typing import Any

import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import time_left
from sweep_kernels.tracing.graph import Unsupported

from ...runtime import policy
from ...runtime.kernel import take
from ...runtime.pacing import for_at_most
from ..exact.functions import TooHard
from .enclosure import Points
from .polynomial_route import ByPolynomial, table_seconds
from .routes import ByEntries, ByMatrices, Route
from .written import WrittenLoop

TRIAL = 256
"""How many typical points are wanted."""
_MOST_MONOMIALS = 4096
_SET_UP_SECONDS = 0.05
"""Of any expansion, besides its characteristic polynomials."""
_SET_UP_SHARE = 0.25
"""Of the budget that is left."""
_BASES = 4
"""The most tables that are tried on a sample in turn."""
_HANDING_ON_SECONDS = 3e-7
"""For each sample that a route leaves open: to find it, draw it again, and bring it to the next."""


def _charpoly_seconds(order: int) -> float:
    """Exactly, in the two readings that most plants need."""
    return 2e-4 + 4e-7 * order**3


def _left_open(route: Route, points: Points) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.flatnonzero(route.in_numpy(points) == Verdict.undecided)


def _most_monomials(order: int, degree: int, count: int, rival_seconds: float) -> int:
    """With more than these, an expansion costs more than its rival."""
    spare = count * (rival_seconds - table_seconds(degree, 0)) - _SET_UP_SECONDS
    each = _charpoly_seconds(order) + count * (table_seconds(degree, 1) - table_seconds(degree, 0))
    return int(min(spare / each, _MOST_MONOMIALS, _SET_UP_SHARE * time_left() / _charpoly_seconds(order)))


def _in_turn(route: ByPolynomial, typical: Points) -> tuple[list[Route], float]:
    """The route in one basis after another, and the share of the points that all of them leave open.

    Each basis is the best for what those before leave open: that of the nominal point, of one of those points, or none.
    """
    chosen, rest = list[Route](), typical
    while len(chosen) < _BASES and len(rest.theta):
        trials = []
        for point in (take(rest, slice(1)), None, take(rest, slice(-1, None))):
            with suppress(TooHard):
                trials.append((_left_open(candidate := route.about(point), rest), candidate))
                if not len(trials[-1][0]):
                    break
        left_open, best = min(trials, key=lambda trial: len(trial[0]), default=(None, None))
        if best is None or left_open is None or len(left_open) == len(rest.theta):
            break
        chosen.append(best)
        rest = take(rest, left_open)
    return chosen, len(rest.theta) / len(typical.theta)


def choose_routes(written: WrittenLoop, typical: Points, count: int, device: Any) -> list[Route]:
    """For about `count` points like the typical ones, of which the first is the nominal point.

    Each route gets what those before it leave open.
    """
    loop, most_unrolled = written.loop, policy.most_unrolled(device)
    matrices = ByMatrices(loop, device, typical)
    routes: list[Route] = [matrices, ByMatrices(loop, device, None)]
    seconds, fallback = matrices.seconds, matrices.work.host_seconds + _HANDING_ON_SECONDS
    with suppress(Unsupported):
        entries = ByEntries(loop, most_unrolled)
        routes = [entries, *routes[loop.order <= most_unrolled :]]
        is_long = count * fallback > _SET_UP_SECONDS
        seconds = entries.seconds + (
            len(_left_open(entries, typical)) / len(typical.theta) * fallback if is_long else 0
        )
    degree = loop.order * (2 if loop.region.damping else 1)
    if (most := _most_monomials(loop.order, degree, count, seconds)) > 1:
        with suppress(TooHard), for_at_most(2 * _SET_UP_SHARE * time_left()):
            tables, left_open = _in_turn(ByPolynomial(written, typical, most), typical)
            if tables and tables[0].seconds + left_open * (seconds + _HANDING_ON_SECONDS) < seconds:
                return [*tables, *routes]
    return routes
