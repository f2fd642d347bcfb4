"""Lyapunov equations by Smith's doubling: matrix products only."""

import jax.numpy as jnp
from jax import Array, lax

from .basic import Matrix, Scalar, nonzero, norm
from .factor import inverse

_DOUBLINGS = 60
_DECAYED = 1e-8


def lyapunov(A: Matrix, W: Array) -> Array:
    """P with A' P + P A = -W, for a stable A. W may have a leading axis."""
    identity = jnp.eye(len(A))
    shift = nonzero(norm(A)) / len(A)
    resolvent = inverse(shift * identity - A)

    def double(state: tuple[Scalar, Matrix, Array]) -> tuple[Scalar, Matrix, Array]:
        count, M, P = state
        return count + 1, M @ M, P + M.T @ P @ M

    start = jnp.array(0), 2 * shift * resolvent - identity, 2 * shift * resolvent.T @ W @ resolvent
    return lax.while_loop(lambda state: (state[0] < _DOUBLINGS) & (norm(state[1]) > _DECAYED), double, start)[2]
