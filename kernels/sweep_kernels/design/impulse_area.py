"""An upper bound on the integral of |C expm(A t) B| over t >= 0, entry by entry, for a stable A.

Over a step of length h, Cauchy-Schwarz bounds the integral of |g| by sqrt(h * integral of g^2), which a Gramian
gives exactly. |integral of g| bounds it from below. Steps double while the two stay close, so they follow the fastest
mode that is still alive, and the result is an upper bound whatever steps were taken.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..linalg.basic import Matrix, Scalar, choose, norm
from ..linalg.exponential import Flow, short_flow
from ..linalg.units import is_triangular
from ..tolerances import EPS, INTEGRAL_GAP

_RUN = 8
_MOST_RUNS = 2**20
_MOST_DOUBLINGS = 50
"""Over a longer time, rounding alone could make an undamped mode seem to die."""
_MOST_TRIANGULAR_DOUBLINGS = 200
"""The modes of a triangular matrix are its diagonal, and the rounding of fast ones never reaches the slow."""
_DECAYED = 1e-10
_TAIL = 5e-4
_NEGLIGIBLE = 1e-6
"""An entry this far below the size of its terms is zero but for rounding, and need not be resolved."""


def _cauchy_schwarz(flow: Flow, X: Matrix) -> Matrix:
    return jnp.sqrt(flow.h * jnp.maximum(((flow.gramians @ X) * X).sum(1), 0) + 1e-300)


def _term_sizes(flow: Flow, X: Matrix) -> Matrix:
    """What `_cauchy_schwarz` would be if nothing cancelled."""
    diagonals = (flow.gramians * jnp.eye(len(X))).sum(2)
    return jnp.sqrt(flow.h * abs(diagonals) + 1e-300) @ abs(X)


def _horizon(flow: Flow, triangular: Scalar) -> tuple[Flow, Scalar]:
    """The flow over a time in which every mode dies away, and whether they do."""

    def alive(flow: Flow) -> Scalar:
        return norm(jnp.eye(len(flow.change)) + flow.change) > _DECAYED

    limit = flow.h * jnp.where(triangular, 2.0**_MOST_TRIANGULAR_DOUBLINGS, 2.0**_MOST_DOUBLINGS)
    flow = lax.while_loop(lambda flow: alive(flow) & (flow.h < limit), Flow.doubled, flow)
    return flow, jnp.isfinite(flow.change).all() & ~alive(flow)


class _Progress(NamedTuple):
    flow: Flow
    X: Matrix
    area: Matrix
    slack: Matrix
    """The sum of the term sizes so far, from which the rounding error follows."""
    runs: Scalar


def impulse_area(A: Matrix, B: Matrix, C: Matrix, antiderivative: Matrix) -> Matrix:
    """The bound, within about 0.3% of the integral; NaN unless A is stable. `antiderivative` is C inv(A)."""
    n = len(A)
    first, triangular = short_flow(A, C), is_triangular(A)
    whole, decays = _horizon(first, triangular)
    floor = _NEGLIGIBLE * _term_sizes(whole, B)

    def run(progress: _Progress) -> _Progress:
        flow = progress.flow

        def step(state: Any, _: None) -> tuple[Any, None]:
            X, upper, lower, sizes = state
            change = flow.change @ X
            bounds = upper + _cauchy_schwarz(flow, X), lower + abs(antiderivative @ change)
            return (X + change, *bounds, sizes + abs(X)), None

        zero = jnp.zeros_like(progress.area)
        X, upper, lower, sizes = lax.scan(step, (progress.X, zero, zero, jnp.zeros_like(B)), length=_RUN)[0]
        # The second term lets a response pass through zero, and one that has died be left behind.
        share = _RUN * flow.h / whole.h
        budget = upper + jnp.minimum(0.02, 4 * share + 1e-3) * progress.area + floor
        gap = ((upper - lower) / (INTEGRAL_GAP * budget)).max()
        advanced = _Progress(
            choose(gap < 0.25, flow.doubled(), flow),
            X,
            progress.area + upper,
            progress.slack + _term_sizes(flow, sizes),
            progress.runs + 1,
        )
        # Steps cannot be halved, so ringing that comes to the fore starts them again from the shortest.
        return choose((gap > 4) & (flow.h > first.h), progress._replace(flow=first, runs=progress.runs + 1), advanced)

    def unfinished(progress: _Progress) -> Scalar:
        long_tail = _cauchy_schwarz(whole, progress.X) > _TAIL * progress.area + floor / 10
        return decays & long_tail.any() & (progress.runs < _MOST_RUNS)

    zero = jnp.zeros((len(C), B.shape[1]))
    _, X, area, slack, _ = lax.while_loop(unfinished, run, _Progress(first, B, zero, zero, jnp.array(0)))
    beyond_horizon = 2 * _DECAYED * norm(X, 0) * _term_sizes(whole, jnp.ones((n, 1)))
    # A square root turns an error of eps in a Gramian's quadratic form into one of sqrt(eps).
    rounding = (16 * n * EPS) ** 0.5 * (slack + _term_sizes(whole, X))
    drift = jnp.where(triangular, 0, EPS * whole.h / first.h)
    bound = (area + _cauchy_schwarz(whole, X) + beyond_horizon + rounding) * (1 + 1e-6 + drift)
    return jnp.where(decays, bound, jnp.nan)
