"""A stabilising static gain from nothing: BFGS on the spectral abscissa, from many starts at once.

The abscissa is not smooth at its minimisers, but BFGS with a weak Wolfe line search copes with that (Lewis and Overton
2013). Failure proves nothing, unless a mode that feedback cannot move is unstable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary import InputError, kernel
from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Scalar, Vector, all_finite, choose, generic, largest, nonzero, norm, pick
from ..linalg.eigen import eigenvalues
from ..linalg.factor import inverse
from ..linalg.units import natural_plant, natural_units, plant_rate
from ..loops.pencil import output_loop, through_feedthrough
from ..loops.system import System
from ..tolerances import STABILITY_BAND
from .controllability import split
from .result import Design, conclude, first_reason
from .status import Reason

STARTS = 24
EVALUATIONS = 3000
_ENOUGH = 1e-3
"""The search ends at a decay rate of this share of the fastest pole, or _PATIENCE steps after the first success."""
_PATIENCE = 40
_LINE_SEARCH = 25


class Rightmost(NamedTuple):
    abscissa: Scalar
    gradient: Matrix
    """Of the abscissa, by the entries of the matrix."""
    error: Scalar
    """How far rounding may have moved it."""
    radius: Scalar


def rightmost(A: Matrix) -> Rightmost:
    """The resolvent just beside an eigenvalue is the product of its eigenvectors, which is its gradient."""
    d = balancing(A)
    A = rescale(A, d)
    modes, size = eigenvalues(A), nonzero(norm(A))
    critical = pick(largest(modes.real), modes)
    resolvent = inverse((critical + 1e-13 * size) * jnp.eye(len(A)) - A)
    projector = resolvent / (resolvent * jnp.eye(len(A))).sum()
    # Near a k-fold eigenvalue the first-order error overstates the true one, which is about its k-th root.
    error = STABILITY_BAND * len(A) * size * jnp.minimum(norm(projector), 1e9)
    return Rightmost(critical.real, rescale(projector.real.T, d), error, abs(modes).max())


class _Search(NamedTuple):
    """One start: the last accepted point, the state of the line search from it, and the best stable point seen."""

    x: Vector
    value: Scalar
    gradient: Vector
    hessian: Matrix
    """The inverse Hessian."""
    bracket: Vector
    step: Scalar
    tries: Scalar
    best: Vector
    margin: Scalar
    """The decay rate at `best`, relative to the fastest pole there."""


Objective = Callable[[Vector], tuple[Rightmost, Vector]]
"""Gives the rightmost eigenvalue at x, and its gradient by x."""


def _advance(objective: Objective, search: _Search, fresh: Vector) -> _Search:
    """One evaluation. A start whose line search fails begins again at `fresh`."""
    x, value, gradient, hessian, (low, high), step, tries, best, margin = search
    direction = -hessian @ gradient
    trial = x + step * direction
    found, new_gradient = objective(trial)
    new_margin = jnp.where(found.abscissa + found.error < 0, -found.abscissa / found.radius, 0)
    best, margin = choose(new_margin > margin, (trial, new_margin), (best, margin))

    slope = gradient @ direction
    decreased = (found.abscissa < value + 1e-4 * step * slope) & all_finite(new_gradient)
    flattened = new_gradient @ direction > 0.5 * slope
    s, y = trial - x, new_gradient - gradient
    identity = jnp.eye(len(x))
    shear = identity - jnp.outer(s, y) / (s @ y)
    first_guess = identity * (0.1 + norm(trial)) / nonzero(norm(new_gradient)) / 2
    updated = jnp.where(jnp.isinf(value), first_guess, shear @ hessian @ shear.T + jnp.outer(s, s) / (s @ y))
    open_bracket, one, zero = jnp.array([0, jnp.inf]), jnp.array(1.0), jnp.array(0)
    accepted = _Search(trial, found.abscissa, new_gradient, updated, open_bracket, one, zero, best, margin)

    low, high = jnp.where(decreased, step, low), jnp.where(decreased, high, step)
    step = jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2)
    searching = _Search(x, value, gradient, hessian, jnp.stack([low, high]), step, tries + 1, best, margin)
    waiting = choose((tries < _LINE_SEARCH) & jnp.isfinite(value), searching, _begin(fresh, best, margin))
    return choose(decreased & (flattened | jnp.isinf(value)), accepted, waiting)


def _begin(x: Vector, best: Vector, margin: Scalar) -> _Search:
    bracket = jnp.array([0, jnp.inf])
    return _Search(x, jnp.array(jnp.inf), 0 * x, jnp.eye(len(x)), bracket, jnp.array(1.0), jnp.array(0), best, margin)


def _find_stable(
    objective: Objective, origin: Vector, starts: int, evaluations: int, wanted: Scalar
) -> tuple[Vector, Scalar]:
    """A point at which the abscissa is negative, and whether one was found. Entries should be scaled to about 1."""
    magnitudes = np.append(0, np.geomspace(1e-2, 1e2, starts - 1))[:, None]
    phases = 1e3 * generic(starts, len(origin), seed=5)

    def points(count: Scalar) -> Matrix:
        return origin + jnp.where(count == 0, magnitudes, np.roll(magnitudes, -1) + 1) * jnp.sin(phases * (count + 1))

    def step(state: tuple[Scalar, Scalar, _Search]) -> tuple[Scalar, Scalar, _Search]:
        count, stable_for, searches = state
        searches = jax.vmap(lambda search, fresh: _advance(objective, search, fresh))(searches, points(count + 1))
        return count + 1, stable_for + (searches.margin.max() > 0), searches

    def unfinished(state: tuple[Scalar, Scalar, _Search]) -> Scalar:
        count, stable_for, searches = state
        return wanted & (count < evaluations) & (stable_for < _PATIENCE) & (searches.margin.max() < _ENOUGH)

    zero = jnp.array(0)
    first = jax.vmap(lambda x: _begin(x, x, jnp.array(0.0)))(points(zero))
    searches = lax.while_loop(unfinished, step, (zero, zero, first))[2]
    good = searches.margin >= jnp.minimum(searches.margin.max(), _ENOUGH)
    nearest = largest(jnp.where(good, -norm(searches.best - origin, 1), -jnp.inf))
    return pick(nearest, searches.best), searches.margin.max() > 0


def stabilize_all(
    closed: Callable[[Vector, Any], Matrix], members: Any, origin: Vector, starts: int, evaluations: int
) -> tuple[Vector, Scalar]:
    """x for which closed(x, member) is stable for every member along the leading axis, and whether one was found."""

    def objective(x: Vector) -> tuple[Rightmost, Vector]:
        matrices, pull_back = jax.vjp(lambda x: jax.vmap(closed, (None, 0))(x, members), x)
        found = jax.vmap(rightmost)(matrices)
        worst = largest(jnp.nan_to_num(found.abscissa + found.error, nan=jnp.inf))
        (gradient,) = pull_back(jnp.where(worst[:, None, None], found.gradient, 0))
        return jax.tree.map(lambda y: pick(worst, y), found), gradient

    return _find_stable(objective, origin, starts, evaluations, jnp.array(True))


def gain_units(A: Matrix, B: Matrix, C: Matrix) -> Array:
    """The size of each gain entry that changes the balanced plant by about its own spectral radius."""
    rate = plant_rate(A, B, C)
    units = natural_units(A, B, C, rate)
    A, B, C = units.plant(A, B, C)
    radius = abs(eigenvalues(A)).mean()
    return jnp.where(radius > 0, radius, rate) * units.gain / jnp.outer(nonzero(norm(B, 0)), nonzero(norm(C, 1)))


@kernel(A="nn", B="nm", C="pn", D="pm")
def stabilize(
    A: Matrix, B: Matrix, C: Matrix, *, D: Matrix | None = None, starts: int = STARTS, evaluations: int = EVALUATIONS
) -> Design:
    """Some gain K of u = K y that makes the loop round y = C x + D u stable.

    `error` is the closed loop's spectral abscissa. The search is local: `starts` runs of at most `evaluations` steps.
    The gain is a result of that search, not a smooth function of the plant, so its derivative is zero.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        C: (p, n); a vector is one row.
        D: (p, m); zero if None.
        starts: How many searches run side by side.
        evaluations: The most steps of each.

    Returns:
        A `Design`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     bool(sweep_kernels.stabilize([[1]], [1], [1]).gain[0, 0] < -1)
        True
    """
    if starts < 2 or evaluations < 1:
        raise InputError(f"starts is {starts} and evaluations is {evaluations}; they must be at least 2 and 1.")
    plant = lax.stop_gradient(System(A, B, C, D))
    finite, units = all_finite(plant), gain_units(*plant[:3])
    pairs = split(plant.A, plant.B), split(plant.A.T, plant.C.T)
    unmoved, unseen = (pair.fixed_stability()[1] for pair in pairs)
    fixed, hopeless = jnp.where(unmoved, pairs[0].fixed_poles, pairs[1].fixed_poles)[::-1], unmoved | unseen
    A, B, C = natural_plant(*plant[:3])
    plant = System(A, B, C, plant.D)

    def objective(x: Vector) -> tuple[Rightmost, Vector]:
        found = rightmost(A + B @ (units * x.reshape(units.shape)) @ C)
        return found, (units * (B.T @ found.gradient @ C.T)).ravel()

    x, succeeded = _find_stable(objective, jnp.zeros(units.size), starts, evaluations, finite & ~hopeless)
    K = through_feedthrough(units * x.reshape(units.shape), plant.D)
    closed = rightmost(output_loop(plant, K).matrix)
    reason = first_reason(
        (~finite, Reason.not_finite),
        (hopeless, Reason.unstable_fixed_mode),
        (succeeded & (closed.abscissa + closed.error < 0), Reason.checked),
        otherwise=Reason.not_stabilized,
    )
    return conclude(
        "output", reason, gain=K, error=closed.abscissa, conditioning=norm(closed.gradient), fixed_poles=fixed
    )
