"""State-derivative feedback u = -K(t) dx/dt for a plant that varies with time. Abdelaziz and Valášek (2005).

In coordinates z = T(t) x the closed loop is dz/dt = Z z for a constant Z with the wanted poles. That proves
stability only while T, its inverse and K stay bounded; the eigenvalues of the frozen loop prove nothing.
Matrices that depend on time are held as Taylor series about the present instant, (order, rows, columns).
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg.basic import Matrix, Scalar, Vector, all_finite, highest, nonzero, norm
from ..linalg.factor import eliminate, inverse, row_basis
from ..linalg.polynomial import companion, from_roots, powers, toeplitz
from ..linalg.units import natural_rate, natural_units, time_unit, typical
from ..loops.pencil import derivative_loop
from ..loops.system import System
from ..tolerances import CLEAR, CONJUGATE
from .derivative import derivative_gain
from .fragility import fragility
from .frobenius import independent_columns
from .result import Design, conclude, first_reason
from .status import Reason

PairAt = Callable[[Scalar], tuple[Matrix, Matrix]]
LONGEST_CHAIN = 4
"""A chain of this length needs seven nested derivatives of the plant, and each doubles the work of tracing."""
_GROWTH = 30.0
"""T counts as unbounded if its condition grows by this factor from the first half of the time span to the second."""


def _taylor(pair_at: PairAt, t: Scalar, order: int) -> tuple[Array, Array]:
    def derivatives(t: Scalar, count: int) -> list[tuple[Matrix, Matrix]]:
        if count == 0:
            return [pair_at(t)]
        values, slopes = jax.jvp(lambda t: derivatives(t, count - 1), (t,), (jnp.ones_like(t),))
        return [*values, slopes[-1]]

    A, B = (jnp.stack([X / factorial(k) for k, X in enumerate(series)]) for series in zip(*derivatives(t, order)))
    return A, B


def _times(X: Array, Y: Array) -> Array:
    return jnp.einsum("ijab,jbc->iac", toeplitz(X), Y)


def _rate(X: Array) -> Array:
    """d/dt. The last term is not known, and is set to zero."""
    return jnp.concatenate([X[1:] * np.arange(1, len(X))[:, None, None], jnp.zeros_like(X[:1])])


def _invert(X: Array) -> Array:
    first = inverse(X[0])
    step = -first @ X.at[0].set(0)
    constant = jnp.zeros_like(X).at[0].set(first)
    return lax.fori_loop(0, len(X), lambda _, Y: constant + _times(step, Y), constant)


def _columns(A: Array, B: Array, count: int) -> list[Array]:
    blocks = [B]
    while len(blocks) < count:
        blocks.append(_times(A, blocks[-1]) - _rate(blocks[-1]))
    return blocks


def indices_at(pair_at: PairAt, t: Scalar, depth: int) -> Vector:
    """The controllability indices at one instant, as far as `depth`."""
    A, B = _taylor(pair_at, t, depth - 1)
    states = natural_units(A[0], B[0], None, natural_rate(A[0])).states
    return independent_columns(jnp.stack(_columns(A, B, depth))[:, 0] / states[:, None])


def _target(poles: Vector, indices: tuple[int, ...]) -> tuple[Matrix, Vector]:
    """Z, and each state's place in its block.

    There is a companion block for each input's group of poles, or one for all if a group is not self-conjugate.
    """
    groups = [group for group in jnp.split(poles, np.cumsum(indices)[:-1]) if len(group)]
    separate = jax.scipy.linalg.block_diag(*(companion(from_roots(group)[1:, None, None]) for group in groups))
    real = jnp.stack([(abs(g[:, None] - g.conj()).min(1) <= CONJUGATE * abs(g)).all() for g in groups]).all()
    places = jnp.where(real, np.concatenate([np.arange(index) for index in indices]), np.arange(len(poles)))
    return jnp.where(real, separate, companion(from_roots(poles)[1:, None, None])), places


class Instant(NamedTuple):
    gain: Matrix
    transformation: Matrix
    """T."""
    sizes: Vector
    """The norms of T and of its inverse, in natural units."""
    error: Scalar
    """The relative residual of T closed + dT/dt = Z T."""
    conditioning: Scalar
    determinants: Vector
    """Of the controllability matrix, of A - B K_S and of A. None may pass through zero."""
    fragility: Scalar


def design_at(
    pair_at: PairAt, poles: Vector, indices: tuple[int, ...], t: Scalar, start: Scalar | float = 0.0
) -> Instant:
    """The work is done in the units that are natural at the `start`."""
    longest, ends = max(indices), np.cumsum(indices)[np.array(indices) > 0] - 1
    A, B = _taylor(pair_at, t, 2 * longest - 1)
    rate = typical(abs(poles))
    units, pace = natural_units(*pair_at(jnp.asarray(start)), None, rate).coarse(), time_unit(rate)
    paces = powers(pace.reshape(1, 1), jnp.ones((1, 1)), max(len(A), len(poles)))
    A, B = jax.vmap(units.pair)(A / pace / paces[: len(A)], B / paces[: len(A)])
    poles, blocks = poles / pace, _columns(A, B, longest)
    R = jnp.stack([blocks[i][:, :, j] for j, index in enumerate(indices) for i in range(index)], axis=2)
    rows = [jnp.stack([row for i, row in enumerate(_invert(R).transpose(1, 0, 2)) if i in ends], axis=1)]
    while len(rows) < longest:
        rows.append(_times(rows[-1], A) + _rate(rows[-1]))
    series = jnp.stack([rows[i][:, j] for j, index in enumerate(filter(None, indices)) for i in range(index)], axis=1)
    T, T_rate, (Z, places), A, B = series[0], series[1], _target(poles, indices), A[0], B[0]

    last = np.eye(len(A))[ends]
    state_gain = row_basis(last @ T @ B, 1.0).right_inverse @ last @ (T @ A + T_rate - Z @ T)
    K = derivative_gain(A, B, state_gain)
    closed = derivative_loop(System(A, B, T), K).matrix
    error = norm(T @ closed + T_rate - Z @ T) / nonzero(norm(Z @ T) + norm(T_rate))
    determinants = jax.vmap(lambda X: eliminate(X, X[:, :1])[1].prod())(jnp.stack([R[0], A - B @ state_gain, A]))
    conditioning = (norm(T) + norm(T_rate) / nonzero(abs(poles).max())) * norm(inverse(T))
    row_units = units.inputs.max() * (places[:, None] == np.arange(len(paces))) @ paces[:, 0]
    gain, transformation = units.inputs[:, None] * K / units.states, row_units * T / units.states
    sizes = jnp.stack([norm(T), norm(inverse(T))])
    return Instant(gain, transformation, sizes, error, conditioning, determinants, fragility(-K @ B))


def place_time_varying(
    pair_at: PairAt, poles: Vector, indices: tuple[int, ...], times: Vector, tolerance: float
) -> Design:
    """K(t) at each time, as a design whose status, the same at all times, judges the whole span."""
    design = jax.vmap(lambda t: design_at(pair_at, poles, indices, t, times[0]))(times)
    determinants = design.determinants
    vanishes = ~(determinants * determinants[0] > 0).all(0)
    # A determinant may also touch zero between two times: then the parabola through three of them dips to it.
    left, middle, right = abs(determinants[:-2]), abs(determinants[1:-1]), abs(determinants[2:])
    curvature = left + right - 2 * middle
    dip = middle - (right - left) ** 2 / (8 * nonzero(curvature))
    vanishes |= ((middle < left) & (middle <= right) & (dip < 0.05 * curvature)).any(0)

    sizes = jnp.concatenate([design.conditioning[:, None], design.sizes], axis=1)
    half = (len(times) + 1) // 2
    grows = (sizes.max(0) > _GROWTH * sizes[:half].max(0)).any() | (design.conditioning.max() * CLEAR**2 > 1)
    reason = first_reason(
        (~all_finite(jax.vmap(pair_at)(times), poles), Reason.not_finite),
        (vanishes[0], Reason.rank_lost),
        (vanishes[2], Reason.singular_plant),
        ((poles == 0).any() | vanishes[1], Reason.gain_escapes),
        (grows, Reason.unbounded_transformation),
        (~(highest(design.error) <= tolerance), Reason.inaccurate),
    )

    def at_one_time(instant: Instant) -> Design:
        values = {"error": instant.error, "conditioning": instant.conditioning, "fragility": instant.fragility}
        return conclude("derivative", reason, gain=instant.gain, similarity=instant.transformation, **values)

    return jax.vmap(at_one_time)(design)
