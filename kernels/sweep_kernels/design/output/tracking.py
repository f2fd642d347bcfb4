"""Following solutions of `equations` [1; w(Z)] = 0 while the equations move along a straight line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...linalg.basic import Matrix, Scalar, Vector, norm
from ...linalg.factor import solve
from .invariants import minors

_MOST_STEPS = 800
_SHORTEST_STEP = 1e-11
_PREDICTION_ERROR = 2e-3
"""What a step aims at, relative to 1 + |Z|. Four times as much is refused, lest the path jump to a neighbour."""


def coordinates(Z: Matrix) -> Vector:
    return jnp.append(1, minors(Z))


def correction(equations: Matrix, right: Matrix, Z: Matrix) -> Matrix:
    """-inv(J) `right` [1; w(Z)], with J the Jacobian of the equations: a Newton step if `right` is `equations`."""
    jacobian = jax.jacfwd(coordinates, holomorphic=jnp.iscomplexobj(Z))(Z).reshape(-1, Z.size)
    return -solve(equations @ jacobian, right @ coordinates(Z)).reshape(Z.shape)


def newton(equations: Matrix, Z: Matrix, steps: int) -> tuple[Matrix, Scalar]:
    """Z after some Newton steps, and the relative size of the last."""

    def step(Z: Matrix, _: None) -> tuple[Matrix, Scalar]:
        change = correction(equations, equations, Z)
        return Z + change, norm(change) / (1 + norm(Z))

    Z, changes = lax.scan(step, Z, length=steps)
    return Z, changes[-1]


class _Path(NamedTuple):
    Z: Matrix
    remaining: Scalar
    h: Scalar
    steps: Scalar


def track(start: Matrix, end: Matrix, Z: Matrix) -> tuple[Matrix, Scalar]:
    """Where a solution Z of `start` ends up, and whether it got all the way. Midpoint rule, then two Newton steps."""

    def advance(path: _Path) -> _Path:
        h = jnp.minimum(path.h, path.remaining)

        def stage(Z: Matrix, item: tuple[Scalar, Scalar]) -> tuple[Matrix, Scalar]:
            elapsed, reach = item
            predicting = reach > 0
            now = end + (path.remaining - elapsed * h) * (start - end)
            change = correction(now, jnp.where(predicting, reach * h * (end - start), now), Z)
            return jnp.where(predicting, path.Z, Z) + change, norm(change) / (1 + norm(path.Z))

        Z, changes = lax.scan(stage, path.Z, (jnp.array([0, 0.5, 1, 1]), jnp.array([0.5, 1, 0, 0])))
        missed, left = changes[2], changes[3]
        accepted = (missed < 4 * _PREDICTION_ERROR) & (left < 0.05 * missed + 1e-9)
        growth = jnp.where(accepted, jnp.minimum(0.9 * (_PREDICTION_ERROR / missed) ** (1 / 3), 2), 0.4)
        return _Path(jnp.where(accepted, Z, path.Z), path.remaining - accepted * h, h * growth, path.steps + 1)

    def unfinished(path: _Path) -> Scalar:
        return (path.remaining > 0) & (path.h > _SHORTEST_STEP) & (path.steps < _MOST_STEPS)

    path = lax.while_loop(unfinished, advance, _Path(Z, jnp.array(1.0), jnp.array(0.02), jnp.array(0)))
    return path.Z, path.remaining == 0
