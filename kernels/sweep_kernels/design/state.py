"""Pole placement by state feedback, u = -K x: the core of derivative and PD feedback too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..boundary import InputError, kernel
from ..linalg.basic import Matrix, Scalar, Vector, all_finite, choose, in_first_pass, nonzero, norm, square
from ..linalg.hessenberg import Staircase
from ..linalg.polynomial import from_roots
from ..linalg.units import typical
from ..loops.pencil import Pencil, state_loop
from ..loops.system import System
from ..tolerances import PLACEMENT, ROUNDING
from .check import Check, check_poles
from .controllability import Split, split
from .eigenvectors import eigenvector_gain
from .result import Design, conclude, first_reason
from .status import Reason
from .targets import match, paired, spread

_NEARER = 10.0
"""Misses within this factor of each other differ by the luck of rounding."""
_NEARLY_REPEATED = 1e-3
_SPREAD = 0.05

Realise = Callable[[Matrix], tuple[Any, Pencil]]
"""Turns a state feedback into the gains of a control law, and gives their closed loop."""


class Placement(NamedTuple):
    gains: Any
    check: Check
    reason: Scalar
    fixed_poles: Vector
    weakest_link: Scalar

    def design(self, law: str, **values: Any) -> Design:
        error, conditioning, _ = self.check
        values |= {"error": error, "conditioning": conditioning, "fixed_poles": self.fixed_poles}
        return conclude(law, self.reason, _notes={"weakest_link": self.weakest_link}, **values)


def _single_input_gain(form: Staircase, poles: Vector, free: Vector) -> Matrix:
    """Ackermann's formula on the Hessenberg form, where the controllability matrix is triangular."""
    n = len(poles)
    index = jnp.arange(n)
    subdiagonal = jnp.where(index == 0, 1, (form.A * jnp.eye(n, k=-1)).sum(1))
    divisors = jnp.where(index == (form.order - jnp.cumsum(free))[:, None], subdiagonal, 0).sum(1)

    def multiply(row: Vector, item: tuple[Scalar, Scalar, Scalar]) -> tuple[Vector, None]:
        pole, is_free, divisor = item
        return jnp.where(is_free, (row @ form.A - pole * row) / divisor, row), None

    row = lax.scan(multiply, (index == form.order - 1).astype(complex), (poles, free, divisors))[0]
    return jnp.outer(form.B[0] / nonzero(square(form.B[0]).sum()), jnp.where(index < form.order, row.real, 0))


def _search(pair: Split, poles: Vector, free: Vector, attempt: Callable[[Matrix], tuple[Any, Check]]) -> Any:
    """The first of these that passes the check. If both miss, the first, unless the second is much nearer.

    0. Independent eigenvectors in the user's states.
    1. The same in natural units, with repeated poles spread and then drawn together.
    With one independent input there is no choice, and the Hessenberg formula is the most accurate.
    """
    unique = _single_input_gain(pair.form, poles, free)
    if pair.form.B.shape[1] == 1:
        return attempt(unique)
    if in_first_pass():
        return attempt(
            jnp.where(pair.form.inputs > 1, eigenvector_gain(pair.form, poles, None, free, pair.states), jnp.nan)
        )

    def tried(stage: Scalar) -> tuple[Any, Check]:
        apart = jnp.where(stage == 0, poles, spread(poles, free, _NEARLY_REPEATED, _SPREAD))
        gain = eigenvector_gain(pair.form, poles, apart, free, jnp.where(stage == 0, pair.states, 1))
        return attempt(jnp.where(pair.form.inputs > 1, gain, unique))

    def improve(state: tuple[Scalar, Any]) -> tuple[Scalar, Any]:
        stage, best = state
        new = tried(stage)
        return stage + 1, choose((stage == 0) | new[1].passed | (_NEARER * new[1].error < best[1].error), new, best)

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, unique))
    return lax.while_loop(lambda state: (state[0] < 2) & ~state[1][1].passed, improve, (jnp.array(0), nothing))[1]


def _among(poles: Vector, pair: Split, tolerance: float) -> Scalar:
    """Whether the fixed modes may be among the poles. If repeated they are inaccurate, but their polynomial is not."""
    scale, fixed = nonzero(abs(poles).max()), pair.fixed
    wanted = from_roots(poles / scale, match(poles, pair.fixed_poles, fixed))
    present = from_roots(pair.fixed_poles / scale, fixed)
    slack = fixed.sum() * (tolerance + ROUNDING * len(fixed) * norm(pair.A) / scale)
    return ~(norm(wanted - present) > slack * norm(present))


def place_through(
    A: Matrix, B: Matrix, poles: Vector, realise: Realise, tolerance: float, discrete: bool | None = False
) -> Placement:
    """Place the poles by state feedback, and check the loop that `realise` makes of it."""
    n, given = len(A), len(poles)
    if given > n:
        raise InputError(f"poles has {given} entries, but A has {n} states.")
    finite = all_finite(A, B, poles)
    ordered, conjugate = paired(poles)
    pair = split(
        A, B, typical(abs(lax.stop_gradient(poles))), lambda pair: given < n or _among(ordered, pair, tolerance)
    )
    fixed = pair.fixed
    if given < n:
        poles, free = jnp.concatenate([ordered, pair.fixed_poles[given:]]), ~fixed
        stable, unstable = pair.fixed_stability(discrete=bool(discrete))
        obstacles: list[tuple[Any, Any]] = [
            (pair.form.order != given, jnp.where(pair.evident, Reason.wrong_count, Reason.unclear_mode)),
            (unstable, Reason.unstable_fixed_mode),
            (~stable, Reason.inaccurate),
        ]
    else:
        poles, free = ordered, ~fixed if in_first_pass() else ~match(ordered, pair.fixed_poles, fixed)
        obstacles = []

    def attempt(gain: Matrix) -> tuple[Any, Check]:
        gains, loop = realise(pair.original(gain))
        return gains, check_poles(*loop.solved(), poles, tolerance, discrete=discrete)

    gains, check = _search(pair, poles, free, attempt)
    missing = ~_among(poles, pair, tolerance) if given == n and not in_first_pass() else jnp.array(False)
    reason = first_reason(
        (~finite, Reason.not_finite),
        (~conjugate, Reason.not_conjugate),
        *obstacles,
        (check.passed, Reason.checked),
        (missing, jnp.where(pair.evident, Reason.fixed_mode, Reason.unclear_mode)),
        (all_finite(gains), Reason.inaccurate),
        otherwise=Reason.search_failed,
    )
    weakest_link = jnp.zeros(()) if in_first_pass() else jnp.where(pair.evident, pair.weakest_link, 0)
    return Placement(gains, check, reason, pair.fixed_poles[::-1], weakest_link)


def place_state(A: Matrix, B: Matrix, poles: Vector, tolerance: float, discrete: bool | None) -> Design:
    """`place`, for a caller who may know whether time is discrete."""
    plant = System(A, B, jnp.eye(len(A)))
    placement = place_through(A, B, poles, lambda K: (K, state_loop(plant, K)), tolerance, discrete)
    return placement.design("state", gain=placement.gains)


@kernel(A="nn", B="nm", poles="q")
def place(A: Matrix, B: Matrix, poles: Vector, *, tolerance: float = PLACEMENT) -> Design:
    """The gain K of u = -K x that gives A - B K the wanted poles.

    Poles may be complex and repeated, and B may lack full rank. With several inputs the spare freedom makes the
    poles insensitive. Modes that no input can move must be among the poles; or give poles for the controllable
    modes alone, and the others, if stable, stay where they are.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        poles: Real, or in conjugate pairs.
        tolerance: The largest error of a solved design, relative to the largest pole.

    Returns:
        A `Design`, with `fixed_poles`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     sweep_kernels.place([[0, 1], [-2, -3]], [0, 1], [-4, -5]).gain.round(9).tolist()
        [[18.0, 6.0]]
    """
    return place_state(A, B, poles, tolerance, None)
