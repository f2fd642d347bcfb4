"""The check that every placement must pass: how far the poles of a closed loop are from the wanted ones.

With p the loop's characteristic polynomial and d the wanted one, a simple pole z is off by p(z) / d'(z) to first
order. A pole wanted k times is judged by how much its factor of p differs from (s - z)^k, on k points round z. No
eigenvalues are computed and no order is assumed. What rounding can hide is added, so that a loop too sensitive to
confirm is not passed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Scalar, Vector, generic, highest, nonzero, norm, when
from ..linalg.factor import eliminate
from ..linalg.hessenberg import determinants, hessenberg
from ..tolerances import CONJUGATE, EPS, SAME_POLE

_CAUTION = 3
"""One row of the adjugate may understate its size, so an estimate from it is allowed this much more rounding."""
_MARGIN = 1e-2
"""A loop that passes by less than this factor has its sensitivity computed, not estimated."""
_OFFSET = 1e-9 * (0.6 + 0.8j)
"""Where the resolvent is taken beside a simple pole."""


class Check(NamedTuple):
    error: Scalar
    conditioning: Scalar
    passed: Scalar
    """The error is within tolerance, and too small to have moved a stable pole across the border."""


class _Probes(NamedTuple):
    """For each wanted pole: a point at which to compare the polynomials, and the number of poles that it stands for."""

    points: Vector
    multiplicity: Vector
    others: Vector
    """The product of the distances from the point to the poles outside its cluster."""


def _probes(poles: Vector, same: Scalar | Vector | float) -> _Probes:
    gaps = abs(poles[:, None] - poles)
    together = gaps <= jnp.maximum(jnp.reshape(same, (-1, 1)), same)
    multiplicity = together.sum(1)
    turn = (together & jnp.tri(len(poles), k=-1, dtype=bool)).sum(1) / multiplicity
    radius = jnp.minimum(nonzero(abs(poles)), jnp.where(together, jnp.inf, gaps).min(1)) / 2
    points = poles + jnp.where(multiplicity > 1, radius * jnp.exp(2j * jnp.pi * turn), 0)
    return _Probes(points, multiplicity, jnp.where(together, 1, abs(points[:, None] - poles)).prod(1))


def _prepare(closed: Matrix, size: Matrix, scale: Scalar) -> tuple[Matrix, Scalar]:
    """The Hessenberg form of the balanced loop in a generic basis, and the size of its terms."""
    d = balancing(closed)
    Q = np.linalg.qr(generic(len(closed), len(closed)))[0]
    return hessenberg(Q.T @ rescale(closed / scale, d) @ Q), norm(rescale(size / scale, d))


def pole_sensitivity(closed: Matrix, poles: Vector) -> Vector:
    """An estimate of how far rounding may have moved each computed eigenvalue of a matrix."""
    scale = nonzero(abs(poles).max())
    H, terms = _prepare(closed, abs(closed), scale)
    probes = _probes(poles / scale, 0.0)
    return scale * EPS * terms * determinants(H, probes.points)[1] / probes.others


def check_poles(closed: Matrix, size: Matrix, poles: Vector, tolerance: float, same: Vector | None = None) -> Check:
    """Compare a closed loop, whose entries are sums of terms of this `size`, with the wanted poles.

    Poles within `same` of each other count as one repeated pole.
    """
    closed, size, poles = jax.lax.stop_gradient((closed, size, poles.astype(complex)))
    scale = nonzero(abs(poles).max())
    poles = poles / scale
    # Poles that are all zero have no scale, so a small loop is judged on its own.
    shrink = jnp.where((poles == 0).all(), jnp.minimum(nonzero(norm(closed)), 1), 1)
    H, terms = _prepare(closed, size, scale * shrink)
    noise = len(H) * EPS * terms
    points, multiplicity, others = _probes(poles, SAME_POLE * abs(poles) + (0 if same is None else same / scale))
    values, adjugate_rows = determinants(H, points)
    mismatch = abs(values - (points[:, None] - poles).prod(1))

    # The poles may be meant for continuous time or for discrete, and must not cross the border of either.
    to_circle = 1 / scale - abs(poles)
    room = jnp.where(poles.real < -CONJUGATE * abs(poles), -poles.real, jnp.inf)
    room = jnp.where((to_circle * scale > CONJUGATE).all(), jnp.minimum(room, to_circle), room)

    def judge(adjugates: Vector) -> tuple[Scalar, Scalar]:
        """The error, and the largest share of a stable pole's distance from the border that it may have used up."""
        change = (mismatch + noise * adjugates) / others
        used = change * shrink ** len(H) / (room / 2) ** multiplicity
        return highest(change / nonzero(abs(poles)) ** (multiplicity - 1)), highest(used)

    def adjugate_norm(z: Scalar) -> Scalar:
        """The determinant must be the loop's own: the wanted polynomial is far smaller this near its roots."""
        identity = jnp.eye(len(H), dtype=complex)
        resolvent, pivots = eliminate(z * identity - H, identity)
        return norm(resolvent) * abs(pivots).prod()

    estimates = len(H) ** 0.5 * adjugate_rows
    error, used = judge(_CAUTION * estimates)
    close_call = ((error > _MARGIN * tolerance) | (used > _MARGIN)) & (error <= 10 * tolerance)
    beside = points + _OFFSET * nonzero(abs(poles))
    adjugates = when(close_call, lambda: jnp.fmax(jax.vmap(adjugate_norm)(beside), adjugate_rows), estimates)
    error, used = judge(jnp.where(close_call, 1, _CAUTION) * adjugates)
    conditioning = terms * (adjugates / others / nonzero(abs(poles)) ** (multiplicity - 1)).max()
    return Check(jnp.where(jnp.isnan(error), jnp.inf, error), conditioning, (error <= tolerance) & (used < 1))
