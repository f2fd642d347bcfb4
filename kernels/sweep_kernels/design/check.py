"""The check that every placement must pass: how far the poles of a closed loop are from the wanted ones.

With p the loop's characteristic polynomial and d the wanted one, a simple pole z is off by p(z) / d'(z) to first
order. A pole wanted k times is judged by how much its factor of p differs from (s - z)^k, on k points round z. No
eigenvalues are computed and no order is assumed. What rounding can hide is added, so that a loop too sensitive to
confirm is not passed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.balance import balance, balancing, rescale
from ..linalg.basic import Matrix, Scalar, Vector, generic, highest, in_first_pass, nonzero, norm, when
from ..linalg.factor import eliminate
from ..linalg.hessenberg import determinants, hessenberg
from ..tolerances import EPS, ON_BORDER, SAME_POLE

_CAUTION = 3
"""One column of the adjugate may understate its size, so an estimate from it is allowed this much more rounding."""
_UNDERSTATED = 100
"""And rarely by this much more. If that would change the outcome, the whole adjugate is computed."""
_FLOOR = 0.01
"""Balancing leaves alone what is below this share of the largest pole, and shrinks one-way couplings to it."""
_OFFSET = 1e-9 * (0.6 + 0.8j)
"""Where the resolvent is taken beside a simple pole."""


class Check(NamedTuple):
    error: Scalar
    conditioning: Scalar
    passed: Scalar
    """The error is within tolerance, and too small to have moved a stable pole across the border."""


class Probes(NamedTuple):
    """For each wanted pole: a point at which to compare the polynomials, and the number of poles that it stands for."""

    points: Any
    multiplicity: Any
    others: Any
    """The product of the distances from the point to the poles outside its cluster."""
    gaps: Any
    """The distances between the poles; infinite within a cluster."""


def probes(poles: Any, same: Any, xp: Any = jnp) -> Probes:
    """Poles within `same` of each other are one cluster. `xp` is jax.numpy or NumPy."""
    gaps = abs(poles[:, None] - poles)
    together = gaps <= xp.maximum(xp.reshape(same, (-1, 1)), same)
    gaps, multiplicity = xp.where(together, xp.inf, gaps), together.sum(1)
    turn = (together & xp.tri(len(poles), k=-1, dtype=bool)).sum(1) / multiplicity
    radius = xp.minimum(xp.where(poles == 0, 1, abs(poles)), gaps.min(1)) / 2
    points = poles + xp.where(multiplicity > 1, radius * xp.exp(2j * xp.pi * turn), 0)
    return Probes(points, multiplicity, xp.where(together, 1, abs(points[:, None] - poles)).prod(1), gaps)


def border_distances(poles: Any, slack: Any, discrete: bool | None, xp: Any = jnp) -> tuple[Any, Any]:
    """How far each pole is left of the axis, and inside the unit circle; infinite where it need not stay so.

    A pole within `slack` of a border is on it. If the kind of time is not known, poles that are all on the left are
    taken for continuous, so that the unit of time does not matter, and others must keep to both borders.
    """
    slack = slack + ON_BORDER * abs(poles)
    left, inside = -poles.real > slack, 1 - abs(poles) > slack
    if discrete is None:
        inside = inside & inside.all() & ~left.all()
    else:
        left, inside = left & (not discrete), inside & discrete
    return xp.where(left, -poles.real, xp.inf), xp.where(inside, 1 - abs(poles), xp.inf)


def _turned(H: Matrix) -> Matrix:
    """A Hessenberg matrix with the same poles, whose adjugate has the first column of H's for its last row."""
    return H[::-1, ::-1].T


def _hessenberg_form(balanced: Matrix) -> Matrix:
    """In a generic basis. That makes the first column of its adjugate a fair sample, but not the last row."""
    Q = np.linalg.qr(generic(len(balanced), len(balanced)))[0]
    return hessenberg(Q.T @ balanced @ Q)


def pole_sensitivity(closed: Matrix, poles: Vector) -> Vector:
    """An estimate of how far rounding may have moved each computed eigenvalue of a matrix."""
    scale = nonzero(abs(poles).max())
    balanced = balance(closed / scale)
    points, _, others, _ = probes(poles / scale, 0.0)
    return scale * EPS * norm(balanced) * determinants(_turned(_hessenberg_form(balanced)), points)[1] / others


def check_poles(
    closed: Matrix,
    size: Matrix,
    poles: Vector,
    tolerance: float,
    same: Vector | float = 0.0,
    *,
    discrete: bool | None = None,
) -> Check:
    """Compare a closed loop, whose entries are sums of terms of this `size`, with the wanted poles.

    Poles within `same` of each other count as one repeated pole.
    """
    closed, size, poles = jax.lax.stop_gradient((closed, size, poles.astype(complex)))
    largest_pole = abs(poles).max()
    d = balancing(size, _FLOOR * largest_pole)
    terms = norm(rescale(size, d))
    scale = nonzero(largest_pole)
    # Poles that are all zero have no scale, so a small loop is judged by its own terms.
    shrink = jnp.where(largest_pole > 0, 1, jnp.minimum(nonzero(terms), 1))
    room, poles = jnp.minimum(*border_distances(poles, same, discrete)) / scale, poles / scale
    H, terms = _hessenberg_form(rescale(closed / (scale * shrink), d)), terms / (scale * shrink)
    noise = len(H) * EPS * terms
    points, multiplicity, others, gaps = probes(poles, SAME_POLE * abs(poles) + same / scale)
    values, rows = determinants(H, points)
    mismatch = abs(values - (points[:, None] - poles).prod(1))
    per_pole, per_room = nonzero(abs(poles)) ** (1 - multiplicity), (room / 2) ** -multiplicity * shrink ** len(H)

    # At a simple pole the adjugate has rank one, so a row, a column and the entry where they meet give its norm.
    columns = determinants(_turned(H), points)[1]
    product = rows * columns / abs((H * jnp.eye(len(H), k=-1)).sum(1)[1:]).prod()
    guess = _CAUTION * len(H) ** 0.5 * columns
    known = (multiplicity == 1) & (product < _UNDERSTATED * guess)
    estimates = jnp.where(known, jnp.maximum(product, columns), guess)

    def change(adjugates: Vector) -> Vector:
        return (mismatch + noise * adjugates) / others

    # First order is not enough for poles that are off by as much as they are apart. Gershgorin's discs cap that.
    crowding = 1 + jnp.minimum(2 * ((1 / gaps) @ (change(estimates) * per_pole)), 2 * len(H))

    def judge(adjugates: Vector) -> tuple[Scalar, Scalar]:
        """The error, and whether it is within the tolerance and leaves each stable pole so."""
        bound = crowding * change(adjugates)
        return highest(bound * per_pole), ((bound * per_pole <= tolerance) & (bound * per_room < 1)).all()

    def adjugate_norm(z: Scalar) -> Scalar:
        """The determinant must be the loop's own: the wanted polynomial is far smaller this near its roots."""
        identity = jnp.eye(len(H), dtype=complex)
        resolvent, pivots = eliminate(z * identity - H, identity)
        return norm(resolvent) * abs(pivots).prod()

    least, most = jnp.where(known, estimates, columns), jnp.where(known, estimates, _UNDERSTATED * guess)
    if in_first_pass():
        adjugates, error, passed = estimates, judge(estimates)[0], judge(most)[1]
    else:
        close_call, beside = judge(least)[1] & ~judge(most)[1], points + _OFFSET * nonzero(abs(poles))
        adjugates = when(close_call, lambda: jnp.fmax(jax.vmap(adjugate_norm)(beside), least), estimates)
        error, passed = judge(adjugates)
    return Check(jnp.where(jnp.isnan(error), jnp.inf, error), terms * (adjugates / others * per_pole).max(), passed)
