"""Diagonal similarities by powers of two. They change no eigenvalue and add no rounding error."""

import jax.numpy as jnp
from jax import lax

from .basic import Matrix, Scalar, Vector, power_of_two

_SWEEPS = 200
_BALANCED = 2.0


def balancing(A: Matrix, floor: Scalar | float = 0.0) -> Vector:
    """Scales d for which each row of inv(diag d) A diag(d) is about as large as its column.

    All states move at once, by half of Osborne's step. `floor` is added to each sum, which leaves alone whatever is
    already smaller than that.
    """
    magnitude = lax.stop_gradient(abs(A))
    floor = lax.stop_gradient(floor)

    def imbalance(scaled: Matrix) -> Vector:
        rows, columns = scaled.sum(1) + floor, scaled.sum(0) + floor
        return jnp.where((rows > 0) & (columns > 0), rows / columns, 1)

    def unbalanced(state: tuple[int, Vector, Vector]) -> Scalar:
        sweeps, _, ratio = state
        return (sweeps < _SWEEPS) & ((ratio > _BALANCED) | (ratio < 1 / _BALANCED)).any()

    def sweep(state: tuple[int, Vector, Vector]) -> tuple[int, Vector, Vector]:
        sweeps, d, ratio = state
        d = d * jnp.sqrt(jnp.sqrt(ratio))
        return sweeps + 1, d, imbalance(rescale(magnitude, d))

    start = 0, jnp.ones(len(A)), imbalance(magnitude)
    return power_of_two(2**0.5 * lax.while_loop(unbalanced, sweep, start)[1])


def rescale(A: Matrix, d: Vector) -> Matrix:
    """inv(diag d) A diag(d)."""
    return A * d * (1 / d)[:, None]


def balance(A: Matrix) -> Matrix:
    return rescale(A, balancing(A))
