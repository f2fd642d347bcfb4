"""Choose the method by the sizes, check each gain on the closed loop, and say what is known of the rest."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...boundary import kernel
from ...linalg.basic import Matrix, Scalar, Vector, all_finite, choose, in_first_pass, norm, pick, ranks, when
from ...loops.pencil import output_loop, through_feedthrough
from ...loops.system import System
from ...tolerances import PLACEMENT
from ..check import Check, check_poles
from ..result import Design, conclude, first_reason
from ..status import Reason
from ..targets import paired
from .candidates import Candidates, linear_gain, quadratic_gains
from .homotopy import homotopy_gains
from .invariants import Scaled, equations, minor_count, scale_plant
from .search import STARTS, search
from .start_solutions import START_SOLUTIONS

MOST_MINORS_TESTED = 70
_SAME_GAIN = 1e-6
_NEAR_MISS = 1e-3
"""A gain that misses by less is the right one, and too sensitive for a search to do better."""


class Trials(NamedTuple):
    """Every gain that was checked, with NaN where there is none."""

    gains: Any
    units: Any
    error: Any
    conditioning: Any
    passed: Any
    all_found: Any
    """Whether there is no other real gain."""


def _algebra(scaled: Scaled) -> Candidates:
    """The gains that the invariant equations yield, for m <= p."""
    (n, m), p = scaled.plant.B.shape, len(scaled.plant.C)
    no = jnp.array(False)
    nothing = Candidates(jnp.full((STARTS if m * p == n else 1, m, p), jnp.nan), no, no, no)
    if m > 1 and minor_count(m, p) > MOST_MINORS_TESTED:
        return nothing
    system = equations(scaled)
    if m == 1:
        found = linear_gain(system, m, p)
    elif m == p == 2 and n >= 4:
        found = quadratic_gains(system)
    elif m * p == n and (m, p) in START_SOLUTIONS:
        found = homotopy_gains(system, m, p)
    else:
        found = nothing._replace(exhaustive=system.inconsistent, evident=system.trusted)
    return found


def _sizes(gains: Array) -> Vector:
    return jnp.nan_to_num(norm(gains.reshape(len(gains), -1), 1), nan=jnp.inf, posinf=jnp.inf)


def _order(keep: Vector, gains: Array, units: Matrix, count: int) -> Matrix:
    """A mask (slot, gain) that lists the kept gains by rising norm, less those that are alike in these units."""
    flat, sizes = (gains / units).reshape(len(gains), -1), _sizes(gains)
    keep = keep & jnp.isfinite(sizes)
    earlier = jnp.tri(len(gains), k=-1, dtype=bool) & keep
    keep = keep & ~(earlier & (norm(flat[:, None] - flat, 2) <= _SAME_GAIN * norm(flat, 1))).any(1)
    return keep & (ranks(jnp.where(keep, sizes, jnp.inf)) == jnp.arange(count)[:, None])


def _take(order: Matrix, values: Array) -> Array:
    return jax.vmap(lambda mask: jnp.where(mask.any(), pick(mask, values), jnp.nan))(order)


@kernel(A="nn", B="nm", C="pn", poles="n", D="pm")
def place_output(
    A: Matrix, B: Matrix, C: Matrix, poles: Vector, *, D: Matrix | None = None, tolerance: float = PLACEMENT
) -> Design:
    """Real gains K of u = K y that give the loop round y = C x + D u the wanted poles.

    `gains` holds `count` of them by rising Frobenius norm, padded with NaN; `gain` is the first. With m p = n, up to
    3 x 3 and 2 x 4, every real gain is sought, and `complete` says whether none is missing. With m p > n one gain of
    small norm is returned. If any gain passes the check, only those that pass are listed.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        C: (p, n); a vector is one row.
        poles: Real, or in conjugate pairs.
        D: (p, m); zero if None.
        tolerance: The largest error of a solved design, relative to the largest pole.

    Returns:
        A `Design`, with `gains`, `count` and `complete`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     sweep_kernels.place_output([[1]], [1], [2], [-3]).gain.round(9).tolist()
        [[-2.0]]
    """
    if B.shape[1] <= len(C):
        return _place_wide(A, B, C, poles, D, tolerance)
    dual = _place_wide(A.T, C.T, B.T, poles, None if D is None else D.T, tolerance)
    trials = dual._notes | {name: dual._notes[name].mT for name in ("gains", "units")}
    return replace(dual, gain=dual.gain.T, gains=dual.gains.mT, _notes=trials)


def _place_wide(A: Matrix, B: Matrix, C: Matrix, poles: Vector, D: Matrix | None, tolerance: float) -> Design:
    """The design for no more inputs than outputs."""
    plant = System(A, B, C, D)
    finite = all_finite(plant, poles)
    poles, conjugate = paired(poles)
    scaled = scale_plant(A, B, C, poles)
    found = _algebra(scaled)
    count = len(found.gains)

    def searched() -> Array:
        gains = search(scaled, found.gains)
        return _take(_order(jnp.array(True), gains * scaled.units, scaled.units, count), gains)

    def checked(K: Matrix) -> tuple[Matrix, Check]:
        K = through_feedthrough(K * scaled.units, D)
        return K, check_poles(*output_loop(plant, K).solved(), poles, tolerance)

    def attempt(state: tuple[Scalar, tuple[Array, Check]]) -> tuple[Scalar, tuple[Array, Check]]:
        stage, best = state
        new = jax.vmap(checked)(when(stage > 0, searched, found.gains))
        return stage + 1, choose(
            (stage == 0) | new[1].passed.any() | (new[1].error.min() < best[1].error.min()), new, best
        )

    def unsettled(state: tuple[Scalar, tuple[Array, Check]]) -> Scalar:
        stage, (_, check) = state
        settled = found.exhaustive | (check.error < _NEAR_MISS).any() | check.passed.any()
        return (stage == 0) | ((stage == 1) & ~settled & finite & conjugate)

    nothing = found.gains, Check(jnp.zeros(count), jnp.zeros(count), jnp.zeros(count, bool))
    first = jnp.array(0), nothing
    _, (gains, check) = attempt(first) if in_first_pass() else lax.while_loop(unsettled, attempt, first)

    solved = check.passed.any()
    candidates = jnp.isfinite(_sizes(gains))
    no_real_gain = found.exhaustive & jnp.isnan(found.gains).all()
    reason = first_reason(
        (~finite, Reason.not_finite),
        (~conjugate, Reason.not_conjugate),
        (solved, Reason.checked),
        (no_real_gain & ~found.evident, Reason.unclear_equations),
        (no_real_gain & found.complex_exist, Reason.complex_gains),
        (no_real_gain, Reason.unreachable),
        # A candidate that misses by the size of the poles themselves is rounding noise, unless it is known to exist.
        ((candidates & (found.exhaustive | (check.error < 1))).any(), Reason.inaccurate),
        otherwise=Reason.search_failed,
    )
    lost = (jnp.isfinite(_sizes(found.gains)) & ~candidates).any()
    trials = Trials(gains, scaled.units, *check, found.exhaustive & finite & ~lost & (found.evident | ~no_real_gain))
    return conclude("output", reason, _notes=trials._asdict(), **listing(trials))


def listing(trials: Trials) -> dict[str, Any]:
    """The fields of the design. If any gain has passed, only those that have are listed."""
    gains, units, error, conditioning, passed, all_found = trials
    shown = passed | ~passed.any()
    order = _order(shown, gains, units, len(gains))
    listed = _take(order, gains)
    return {
        "gain": listed[0],
        "gains": listed,
        "count": order.sum(),
        "complete": all_found & ~(jnp.isfinite(_sizes(gains)) & ~shown).any(),
        "error": pick(order[0], error),
        "conditioning": pick(order[0], conditioning),
    }
