"""Stabilising feedback with one tuning parameter. Lunze (1984), with the test corrected.

A stable part dx/dt = A x + B u, y = C x + D u drives a measured part dz/dt = F z + G y, and u = K z. K puts every pole
of F + G Ks K at -beta, where Ks is the static gain. The small-gain theorem then certifies the loop if rho(M W) < 1:
M is the area between step response and final value, and W bounds |jw K inv(jw I - F - G Ks K) G|.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..boundary import InputError, kernel
from ..linalg.balance import rescale
from ..linalg.basic import Matrix, Scalar, Vector, all_finite, highest, nonzero, norm
from ..linalg.factor import RowBasis, regular_inverse, row_basis
from ..linalg.polynomial import powers
from ..linalg.units import equilibration, natural_plant, natural_rate, natural_units, unless_alike
from ..loops.pencil import output_loop
from ..loops.system import System, with_filter
from ..stability.verdict import stable_by_eigenvalues
from ..tolerances import EPS, ROUNDING
from .frobenius import frobenius, repeated_pole_gain
from .impulse_area import impulse_area
from .result import Design, conclude, first_reason
from .status import Reason

_SQUARINGS = 22
_GRID = np.geomspace(1e-7, 1e3, 256)
_ZOOMS = 5


def _perron_bound(X: Matrix) -> Scalar:
    """The root of the norm of a high power: above the spectral radius of a nonnegative matrix, by about 1e-5."""

    def step(X: Matrix, _: None) -> tuple[Matrix, Scalar]:
        size = nonzero(X.sum())
        X = X / size + 1e-150
        return X @ X, size

    sizes = lax.scan(step, X, length=_SQUARINGS)[1]
    return jnp.where((X == 0).all(), 0, jnp.exp(jnp.log(sizes) @ 0.5 ** np.arange(_SQUARINGS)) * (1 + 1e-12))


class BetaGains(NamedTuple):
    """The gains K(beta) of one plant, and their tests."""

    gain: Callable[[Scalar], Matrix]
    test: Callable[[Scalar], Scalar]
    defect: Callable[[Scalar], Scalar]
    """How far rounding leaves F + G Ks K from having all its poles at -beta."""
    rate: Scalar
    """Near which beta the test changes."""
    proportional: bool
    """Whether the test is beta / rate."""
    obstacle: Scalar
    """The reason why the method does not apply, or `checked`."""
    conditioning: Scalar


def _right_inverse(M: Matrix, size: Matrix) -> tuple[Matrix, RowBasis]:
    """And the basis behind it, whose pivots are relative to the `size` of the terms, in any units."""
    rows, columns = equilibration(size)
    rows = rows * nonzero((size / rows[:, None] / columns).max(1))
    basis = row_basis(M / rows[:, None] / columns, 1.0)
    return basis.right_inverse / rows / columns[:, None], basis


def beta_gains(part: System, F: Matrix | None = None, G: Matrix | None = None) -> BetaGains:
    """Without F and G, integral control: F = 0 and G = I."""
    A, B, C = natural_plant(part.A, part.B, part.C)
    D = jnp.zeros((len(C), B.shape[1])) if part.D is None else part.D
    A_inverse = regular_inverse(A)
    slope = C @ A_inverse
    static, static_size = D - slope @ B, abs(D) + abs(C) @ abs(A_inverse) @ abs(B)
    right_inverse, basis = _right_inverse(static, static_size)
    M = impulse_area(A, B, slope, slope @ A_inverse)
    rounding = 4 * len(A) * EPS * _perron_bound(static_size @ abs(right_inverse))
    rate = jnp.maximum(1 - rounding, 0) / _perron_bound(M @ abs(right_inverse))
    unstable = (~all_finite(M), Reason.unstable_part)
    beyond_rounding = (basis.pivots > ROUNDING * len(A)).sum()
    singular = jnp.where(beyond_rounding > basis.rank, Reason.unclear_static_gain, Reason.zero_static_gain)
    if F is None or G is None:
        obstacle = first_reason(unstable, (basis.rank < len(C), singular))
        return BetaGains(
            lambda b: -b * right_inverse,
            lambda b: b / rate,
            lambda _: rounding,
            rate,
            True,
            obstacle,
            1 / basis.smallest,
        )

    order, identity = len(F), jnp.eye(len(F))
    outputs = unless_alike(equilibration(static_size)[0])
    pace = natural_rate(F, jnp.where((rate > 0) & jnp.isfinite(rate), lax.stop_gradient(rate), 1))
    # All outputs drive z as one input would, so that parts of F that are not coupled get like scales.
    states = natural_units(F, abs(G * outputs).max(1, keepdims=True), None, pace).states
    F, G = rescale(F, states), G / states[:, None]
    reach = G @ static @ right_inverse * outputs
    direct, form = row_basis(reach), frobenius(F, reach, pace)
    weights = np.array([1.0] + [k ** (k / 2) / (k + 1) ** ((k + 1) / 2) for k in range(1, order)])

    def scaled_gain(beta: Scalar) -> Matrix:
        at_once = direct.right_inverse @ (F + beta * identity)
        return -(right_inverse * outputs) @ jnp.where(direct.rank == order, at_once, repeated_pole_gain(form, -beta))

    def nilpotent(beta: Scalar) -> Matrix:
        return (F + G @ static @ scaled_gain(beta)) / beta + identity

    def defect(beta: Scalar) -> Scalar:
        return highest(abs(powers(nilpotent(beta), identity, order + 1)[-1]).sum(1)) + rounding

    def test(beta: Scalar) -> Scalar:
        K, N = scaled_gain(beta), nilpotent(beta)
        terms = powers(N, G, 2 * order)
        # The series is cut off where the powers should vanish. What rounding leaves of them is a geometric tail.
        tail = abs(K).sum(1)[:, None] * abs(terms[order:]).max(1).sum(0) / (1 - defect(beta))
        W = jnp.tensordot(weights, abs(K @ terms[:order]), 1) + tail
        return jnp.where(defect(beta) < 1e-4, _perron_bound(M @ W) / (1 - rounding), jnp.inf)

    stuck = (F == 0).all() & (direct.rank < order)
    obstacle = first_reason(unstable, (stuck, singular), (~form.controllable, Reason.not_controllable))
    scale = jnp.where(jnp.isfinite(rate), rate, norm(A))
    return BetaGains(
        lambda b: scaled_gain(b) / states,
        test,
        defect,
        jnp.maximum(scale, norm(F)),
        False,
        obstacle,
        1 / basis.smallest,
    )


def _last_below(test: Callable[[Scalar], Scalar], grid: Vector, level: Scalar | float) -> Scalar:
    """The largest beta at which the test is below a level, sought on the grid and then on ever finer ones."""

    def zoom(grid: Vector, _: None) -> tuple[Vector, Scalar]:
        values = jnp.nan_to_num(jax.vmap(test)(grid), nan=jnp.inf)
        best = jnp.where(values < level, grid, 0).max()
        centre = jnp.where(best > 0, best, jnp.where(values == values.min(), grid, 0).max())
        return centre * (grid[1] / grid[0]) ** jnp.linspace(-1, 1, len(grid)), best

    return lax.scan(zoom, grid, length=_ZOOMS)[1].max()


def _choose_beta(gains: BetaGains) -> tuple[Scalar, Scalar]:
    """A certified beta, halfway up from the test's least value to 1, and the largest; NaN if there is none."""
    if gains.proportional:
        return jnp.where(jnp.isfinite(gains.rate), gains.rate / 2, 1.0), gains.rate * (1 - 4 * EPS)
    grid = gains.rate * _GRID
    least = jnp.fmin(jnp.nanmin(jax.vmap(gains.test)(grid)), 1)
    levels = jnp.stack([(1 + least) / 2, 1.0])
    found = jax.vmap(lambda level: _last_below(gains.test, grid, level))(levels)
    middle, top = jnp.where(found > 0, found, jnp.nan)
    return middle, top


def tuned(
    law: str, gains: BetaGains, beta: Scalar | None, realise: Callable[[Matrix], tuple[Matrix, Matrix]], finite: Scalar
) -> Design:
    """The design at beta, or at one chosen here. `realise` gives the gain to apply and its closed-loop matrix."""
    automatic, beta_max = _choose_beta(gains)
    chosen = automatic if beta is None else beta
    K, closed = realise(gains.gain(chosen))
    test, applies = gains.test(chosen), finite & (gains.obstacle == Reason.checked)
    reason = first_reason(
        (~finite, Reason.not_finite),
        (~applies, gains.obstacle),
        (~((test < 1) & (chosen > 0)), Reason.no_beta if beta is None else Reason.test_fails),
        (~stable_by_eigenvalues(lax.stop_gradient(closed)), Reason.unconfirmed),
    )
    keep = applies & (beta is not None)
    certified = {"gain": K, "error": gains.defect(chosen), "conditioning": gains.conditioning}
    return conclude(
        law,
        reason,
        keep_gain=keep,
        **certified,
        beta=jnp.where(keep | (reason == Reason.checked), chosen, jnp.nan),
        beta_max=jnp.where(
            applies & (reason != Reason.unconfirmed), beta_max, jnp.where(reason == Reason.zero_static_gain, 0, jnp.nan)
        ),
        test=jnp.where(applies, test, jnp.nan),
        _notes=certified | {"beta": chosen, "beta_max": beta_max},
    )


def servo_model(outputs: int, frequencies: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """F and G with, for each output, an integrator for the frequency 0 and an oscillator for each other."""
    size = sum(2 if frequency else 1 for frequency in frequencies)
    F, G, at = np.zeros((size, size)), np.zeros((size, 1)), 0
    for frequency in frequencies:
        if frequency:
            F[at, at + 1], F[at + 1, at] = 1, -(frequency**2)
            at += 1
        G[at] = 1
        at += 1
    return np.kron(np.eye(outputs), F), np.kron(np.eye(outputs), G)


def with_proportional(plant: System, K: Matrix) -> System:
    """The plant as an added input sees it once u = K y is closed."""
    A, B, C, D, _ = plant
    if D is None:
        return System(A + B @ K @ C, B, C)
    identity = jnp.eye(len(K))
    loop = regular_inverse(identity - K @ D, identity + abs(K) @ abs(D))
    return System(A + B @ loop @ K @ C, B @ loop, C + D @ loop @ K @ C, D @ loop)


@kernel(A="nn", B="nm", C="pn", D="pm", F="zz", G="zp", beta="", proportional="mp")
def tune_beta(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    *,
    D: Matrix | None = None,
    F: Matrix | None = None,
    G: Matrix | None = None,
    beta: Scalar | None = None,
    proportional: Matrix | None = None,
) -> Design:
    """The gain K of u = K z, dz/dt = F z + G y, for a stable plant. Without F and G, integral control: dz/dt = y - v.

    `beta_max` is the largest beta that Lunze's test certifies, never overstated. `beta` defaults to one with room to
    spare: for integral control, half of that. With a `proportional` gain P the law is u = P y + K z, and it is the
    plant under P that must be stable. `error` is how far rounding leaves the slow poles from -beta.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        C: (p, n); a vector is one row.
        D: (p, m); zero if None.
        F: The dynamics of the controller; zero if None.
        G: How the outputs drive it; the identity if None.
        beta: A positive number, or None to have one chosen.
        proportional: P, (m, p).

    Returns:
        A `Design`, with `beta`, `beta_max` and `test`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     sweep_kernels.tune_beta([[-1]], [1], [1], beta=0.25).gain.round(9).tolist()
        [[-0.25]]
    """
    if (F is None) != (G is None):
        raise InputError("F and G go together: give both, or neither for integral control.")
    plant = System(A, B, C, D)
    part = plant if proportional is None else with_proportional(plant, proportional)
    measured = (jnp.zeros((len(C), len(C))), jnp.eye(len(C))) if F is None or G is None else (F, G)

    def realise(K: Matrix) -> tuple[Matrix, Matrix]:
        return K, output_loop(with_filter(part, *measured), K).matrix

    finite = all_finite(plant, F, G, beta, proportional)
    design = tuned("integral" if F is None else "measured", beta_gains(part, F, G), beta, realise, finite)
    return design if proportional is None else replace(design, equation=design.equation.replace("K z", "P y + K z"))
