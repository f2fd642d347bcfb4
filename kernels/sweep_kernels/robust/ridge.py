"""The direction of ascent on a soft minimum of linear pieces.

Its plain gradient zigzags across a ridge where pieces meet. With the pieces weighed as they are after the best step of
a given length, not before it, the gradient runs along the ridge.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ..linalg.basic import Matrix, Scalar, Vector, unit

_AVERAGINGS = 150


def along_ridge(values: Vector, slopes: Matrix, reach: Scalar, walls: Vector) -> tuple[Vector, Matrix]:
    """Pieces whose plain gradient is that direction. An entry may not move towards the sign that it has in `walls`."""

    def movable(weights: Vector) -> Vector:
        return (weights @ slopes) * walls <= 0

    def average(i: Scalar, weights: Vector) -> Vector:
        step = reach * unit((weights @ slopes) * movable(weights))
        return weights + (jax.nn.softmax(-values - slopes @ step) - weights) / (i / 2 + 2)

    weights = lax.fori_loop(0, _AVERAGINGS, average, jax.nn.softmax(-values))
    return -jnp.log(weights + 1e-300), slopes * movable(weights)
