"""A local search for gains with the wanted characteristic polynomial, for the cases that algebra does not settle."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linalg.basic import Matrix, Scalar, Vector, choose, generic, nonzero, norm, square
from ...linalg.factor import solve
from ...linalg.polynomial import from_roots
from .invariants import Scaled, coefficient_jacobian

STARTS = 16
_STEPS = 150
_SHRINKING_STEPS = 60
_ON_TARGET = 1e-8
_LEAST_DAMPING = 1e-15


def search(scaled: Scaled, seeds: Array) -> Array:
    """Gains found by damped Gauss-Newton from the finite seeds and from generic starts; NaN where it failed.

    If the gain has entries to spare, each solution is then slid along the set of solutions towards zero.
    """
    (n, m), p = scaled.plant.B.shape, len(scaled.plant.C)
    wanted = from_roots(scaled.poles)[1:]
    sizes = abs(scaled.poles)
    weights = 1 / from_roots(-jnp.where(sizes == 0, nonzero(sizes.max()), sizes))[1:]

    def linearise(K: Matrix) -> tuple[Vector, Matrix]:
        coefficients, jacobian = coefficient_jacobian(scaled.plant, K)
        return weights * (coefficients - wanted), weights[:, None] * jacobian

    def least_step(jacobian: Matrix, right: Vector, damping: Scalar | float) -> Matrix:
        gram = jacobian @ jacobian.T
        diagonal = (gram * jnp.eye(n)).sum(1)
        return (solve(gram + damping * jnp.diag(nonzero(diagonal)), right) @ jacobian).reshape(m, p)

    def descend(K: Matrix) -> Matrix:
        def step(state: Any) -> Any:
            count, damping, K, residual, jacobian = state
            trial = K - least_step(jacobian, residual, damping)
            new = trial, *linearise(trial)
            better = square(new[1]).sum() < square(residual).sum()
            damping = jnp.where(better, jnp.maximum(damping / 8, _LEAST_DAMPING), damping * 4)
            return count + 1, damping, *choose(better, new, (K, residual, jacobian))

        def unfinished(state: Any) -> Scalar:
            return (state[0] < _STEPS) & (state[1] < 1e8) & (norm(state[3]) > _ON_TARGET)

        return lax.while_loop(unfinished, step, (jnp.array(0), jnp.array(1e-3), K, *linearise(K)))[2]

    def project(K: Matrix, pull: Scalar | float) -> tuple[Matrix, Scalar]:
        """Pull K towards zero along the solutions and return to them by Newton's method."""

        def step(K: Matrix, pull: Scalar) -> tuple[Matrix, Scalar]:
            residual, jacobian = linearise(K)
            correction = least_step(jacobian, residual - pull * jacobian @ K.ravel(), _LEAST_DAMPING)
            return (1 - pull) * K - correction, norm(residual)

        K, misses = lax.scan(step, K, pull * jnp.eye(5)[0])
        return K, misses[-1]

    def shrink(state: Any) -> Any:
        count, pull, K, miss = state
        trial, new_miss = project(K, jnp.where(count == 0, 0, pull))
        better = (new_miss < _ON_TARGET) & ((count == 0) | (norm(trial) < norm(K)))
        pull = jnp.where(better, jnp.minimum(1.5 * pull, 0.8), pull / 3)
        gained = (count == 0) | ~better | (norm(trial) < 0.9999 * norm(K))
        return count + 1, jnp.where(gained, pull, 0), *choose(better, (trial, new_miss), (K, miss))

    def run(K: Matrix) -> Matrix:
        turns = _SHRINKING_STEPS if m * p > n else 1
        K = descend(K)
        start = jnp.array(0), jnp.array(0.3), K, norm(linearise(K)[0])
        _, _, K, miss = lax.while_loop(lambda state: (state[0] < turns) & (state[1] > 1e-3), shrink, start)
        return jnp.where(miss < 100 * _ON_TARGET, K, jnp.nan)

    count = max(STARTS, len(seeds))
    magnitudes = np.append(0, np.geomspace(0.2, 20, count - 1))[:, None, None]
    starts = magnitudes * generic(count, m, p) * jnp.maximum(sizes.max(), 1)
    seeds = jnp.pad(seeds, ((count - len(seeds), 0), (0, 0), (0, 0)), constant_values=jnp.nan)
    return jax.vmap(run)(jnp.where(jnp.isfinite(seeds), seeds, starts))
