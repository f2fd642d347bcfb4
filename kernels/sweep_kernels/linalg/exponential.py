"""The matrix exponential and finite-horizon Gramians, by a short series and repeated doubling.

A step is held as expm(A h) - I. Squaring expm(A h) itself would round away the slow modes of a stiff plant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .basic import Matrix, Scalar, nonzero, norm, power_of_two

_TERMS = 12
_SHORT = 0.125
"""With |A| h at most this, _TERMS terms of either series are exact to rounding."""


def short_step(A: Matrix) -> Scalar:
    """A step over which the series of this module converge."""
    return _SHORT / 2 / power_of_two(nonzero(norm(A)))


def _series(Ah: Matrix) -> Matrix:
    """expm(Ah) - I."""
    return lax.fori_loop(0, _TERMS, lambda i, X: (Ah + Ah @ X) / (_TERMS - i), jnp.zeros_like(Ah))


def expm(A: Matrix) -> Matrix:
    """The exponential of A; NaN if A is not finite."""
    h = jnp.minimum(short_step(A), 1.0)
    _, change = lax.while_loop(
        lambda state: (state[0] > 0) & (state[0] < 1),
        lambda state: (2 * state[0], 2 * state[1] + state[1] @ state[1]),
        (h, _series(A * h)),
    )
    return jnp.where(h > 0, jnp.eye(len(A)) + change, jnp.nan)


class Flow(NamedTuple):
    """What dx/dt = A x does over a step of length h, as seen by each row c of an output matrix."""

    h: Scalar
    change: Matrix
    """expm(A h) - I."""
    gramians: Array
    """For each output, W with x' W x = the integral of (c x(t))^2 over the step."""

    def doubled(self) -> "Flow":
        transition = jnp.eye(len(self.change)) + self.change
        gramians = self.gramians + transition.T @ self.gramians @ transition
        return Flow(2 * self.h, 2 * self.change + self.change @ self.change, gramians)


def short_flow(A: Matrix, C: Matrix) -> Flow:
    """The flow over `short_step(A)`."""
    h = short_step(A)
    weights = C[:, :, None] * C[:, None, :]

    def horner(i: Scalar, W: Array) -> Array:
        product = W @ (A * h)
        return weights + (product + product.transpose(0, 2, 1)) / (_TERMS + 1 - i)

    return Flow(h, _series(A * h), h * lax.fori_loop(0, _TERMS, horner, weights))
