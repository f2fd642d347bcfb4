"""Matrices known to lie in centre + sum of e_i slopes_i +- radius, for e in [-1, 1]^k. Rounding is included."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.balance import rescale
from ..linalg.basic import Matrix, Vector
from ..linalg.factor import inverse
from ..tolerances import EPS, TINY


class AffineMatrix(NamedTuple):
    centre: Matrix
    slopes: Array
    radius: Matrix

    @property
    def variation(self) -> Matrix:
        return abs(self.slopes).sum(0) + self.radius

    @property
    def magnitude(self) -> Matrix:
        return abs(self.centre) + self.variation

    def _rounding(self, terms: int) -> float:
        return 4 * (terms + (len(self.slopes) + 2) ** 2) * EPS

    def rescaled(self, d: Vector) -> "AffineMatrix":
        return AffineMatrix(*(rescale(X, d) for X in self))

    def rows(self, count: int) -> "AffineMatrix":
        return AffineMatrix(*(X[..., :count, :] for X in self))

    def after(self, Y: Matrix) -> "AffineMatrix":
        """Y @ self."""
        radius = abs(Y) @ (self.radius + self._rounding(Y.shape[1]) * self.magnitude) + TINY
        return AffineMatrix(Y @ self.centre, Y @ self.slopes, radius)

    def before(self, Y: Matrix) -> "AffineMatrix":
        """self @ Y."""
        radius = (self.radius + self._rounding(len(Y)) * self.magnitude) @ abs(Y) + TINY
        return AffineMatrix(self.centre @ Y, self.slopes @ Y, radius)

    def times(self, other: "AffineMatrix", *, plus_adjoint: bool = False) -> "AffineMatrix":
        """self @ other, or that plus its conjugate transpose."""

        def joined(X: Array) -> Array:
            return X + X.swapaxes(-1, -2).conj() if plus_adjoint else X

        k = len(self.slopes)
        second = joined(jnp.einsum("iab,jbc->ijac", self.slopes, other.slopes))
        # e_i^2 lies in [0, 1], and e_i e_j in [-1, 1].
        shares = (1 - np.eye(k) / 2)[:, :, None, None] / 2
        curved = (shares * abs(second + second.swapaxes(0, 1))).sum((0, 1))
        centre = joined(self.centre @ other.centre) + (np.eye(k)[:, :, None, None] * second).sum((0, 1)) / 2
        rounding = self._rounding(len(other.centre))
        inherited = self.radius @ other.magnitude + self.magnitude @ (other.radius + rounding * other.magnitude)
        slopes = joined(self.centre @ other.slopes + self.slopes @ other.centre)
        return AffineMatrix(centre, slopes, curved + joined(inherited) + TINY)


def dominated(gap: Vector, coupling: Matrix, right: Matrix) -> Matrix:
    """A positive Z with gap Z > coupling Z + right, or NaN. It exists only if diag(gap) - coupling is an M-matrix."""
    right = right + 1e-30 * right.max(0) + TINY
    Z = inverse(jnp.diag(gap) - coupling * (1 + 1e-9)) @ right * (1 + 1e-9)
    holds = (Z > 0) & (gap[:, None] * Z > (coupling @ Z + right) * (1 + 2 * (len(gap) + 2) * EPS))
    return jnp.where(holds.all(), Z, jnp.nan)


def solve(left: AffineMatrix, right: AffineMatrix) -> AffineMatrix:
    """inv(left) right; NaN unless `left` is proved nonsingular throughout."""
    Y, identity = inverse(left.centre), jnp.eye(len(left.centre))
    near_identity, target = left.after(Y), right.after(Y)
    guess = AffineMatrix(target.centre, target.slopes - near_identity.slopes @ target.centre, 0 * target.radius)
    product = near_identity.times(guess)
    residual = (
        abs(target.centre - product.centre)
        + abs(target.slopes - product.slopes).sum(0)
        + target.radius
        + product.radius
    )
    defect = abs(near_identity.centre - identity) + near_identity.variation
    return guess._replace(radius=dominated(jnp.ones(len(Y)), defect, residual))
