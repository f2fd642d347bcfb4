"""Responses over time of a closed loop."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Scalar, Vector
from ..linalg.exponential import expm
from ..loops.system import System

_GAUSS = 0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6


def _held(loop: System) -> Matrix:
    """The dynamics of (x, v) for a constant input v."""
    return jnp.pad(jnp.concatenate([loop.A, loop.B], axis=1), ((0, loop.B.shape[1]), (0, 0)))


def _exponential(X: Matrix) -> Matrix:
    d = balancing(X)
    return rescale(expm(rescale(X, d)), 1 / d)


def _read(loop: System, state: Matrix) -> Matrix:
    return jnp.concatenate([loop.C, jnp.asarray(loop.D)], axis=1) @ state


def _start(loop: System, initial: Vector) -> Matrix:
    """Columns (x, v): first the initial state with no input, then a unit step in each input from rest."""
    n, m = loop.B.shape
    return jnp.concatenate([jnp.pad(initial, (0, n + m - len(initial)))[:, None], jnp.eye(n + m, m, k=-n)], axis=1)


def constant_response(loop: System, initial: Vector, h: Scalar, points: int, *, discrete: bool) -> Matrix:
    """(time, signal, experiment) at steps of h. Each step is exact, so a stiff loop needs no short ones."""
    n, m = loop.B.shape
    step = _held(loop) + jnp.diag(jnp.arange(n + m) >= n) if discrete else _exponential(h * _held(loop))
    return lax.scan(lambda state, _: (step @ state, _read(loop, state)), _start(loop, initial), length=points)[1]


def varying_response(
    loop_at: Callable[[Scalar], System], initial: Vector, h: Scalar, points: int, substeps: Scalar
) -> Matrix:
    """The same for a loop that varies with time, by a fourth-order product of exponentials (Blanes and Moan 2006)."""
    short, nodes = h / substeps, jnp.array(_GAUSS)
    weights = jnp.array([[nodes[1] - 0.25, nodes[0] - 0.25], [nodes[0] - 0.25, nodes[1] - 0.25]])

    def advance(state: Matrix, t: Scalar) -> tuple[Matrix, Matrix]:
        def substep(i: Scalar, state: Matrix) -> Matrix:
            generators = jax.vmap(lambda node: _held(loop_at(t + (i + node) * short)))(nodes)
            first, second = jax.vmap(_exponential)(short * jnp.tensordot(weights, generators, 1))
            return second @ (first @ state)

        return lax.fori_loop(0, substeps, substep, state), _read(loop_at(t), state)

    return lax.scan(advance, _start(jax.eval_shape(loop_at, h), initial), h * jnp.arange(points))[1]
