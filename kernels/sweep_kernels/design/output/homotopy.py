"""Every gain when m p = n, by a parameter homotopy from one generic problem whose solutions are known.

Paths run in a generic chart of the Grassmannian, where a gain that is huge or infinite is an ordinary point.
"""

import functools
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...linalg.basic import Matrix, Scalar, generic, norm
from ...linalg.factor import inverse, row_basis
from .candidates import Candidates
from .invariants import Equations, minor_count
from .start_solutions import START_SOLUTIONS
from .tracking import newton, track

_CONVERGED = 1e-9
_DISTINCT = 1e-6
_REAL = 1e-7
_NEARLY_REAL = 1e-4
_INFINITE = 1e10


def start_equations(m: int, p: int, seed: int = 0) -> np.ndarray:
    """Generic complex equations with orthonormal rows."""
    real, imaginary = generic(2, minor_count(m, p) + 1, m * p, seed=seed + 10)
    Q, R = np.linalg.qr(real + 1j * imaginary)
    return (Q * np.sign(np.diag(R).real)).T


@functools.cache
def _chart(m: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """A unitary R, and the matrix T with det(V) [1; w(U inv V)] = T [1; w(Z)] for [U; V] = R [Z; I]."""

    def coordinates(K: np.ndarray) -> list[complex]:
        pairs = ((I, J) for r in range(m + 1) for J in combinations(range(p), r) for I in combinations(range(m), r))
        return [np.linalg.det(K[np.ix_(I, J)]) for I, J in pairs]

    R = np.linalg.qr(generic(m + p, m + p, seed=2) + 1j * generic(m + p, m + p, seed=3))[0]
    points = generic(3 * minor_count(m, p), m, p, seed=4)
    frames = [R @ np.vstack([Z, np.eye(p)]) for Z in points]
    images = [np.linalg.det(X[m:]) * np.array(coordinates(X[:m] @ np.linalg.inv(X[m:]))) for X in frames]
    return R, np.linalg.lstsq(np.array([coordinates(Z) for Z in points]), np.array(images))[0].T


def homotopy_gains(system: Equations, m: int, p: int) -> Candidates:
    """For 2 <= m <= p in START_SOLUTIONS."""
    R, T = _chart(m, p)
    start = jnp.asarray(start_equations(m, p))
    solutions = np.array(START_SOLUTIONS[m, p].split(), float).view(complex).reshape(-1, m, p)
    real_equations = jnp.concatenate([-system.f[:, None], system.L], axis=1)
    end = row_basis(lax.stop_gradient(real_equations / norm(real_equations, 1)[:, None])).Q @ T

    def follow(Z: Matrix) -> tuple[Matrix, Scalar, Matrix, Scalar]:
        Z, arrived = track(start, end, Z)
        polished, last_step = newton(end, Z, 3)
        Z = jnp.where(last_step < _NEARLY_REAL, polished, Z)
        frame = R @ jnp.concatenate([Z, jnp.eye(p)])
        K = frame[:m] @ inverse(frame[m:])
        # Newton's method on the real equations sharpens the gain, and is what carries its derivative.
        sharp, last_real_step = newton(real_equations, K.real, 2)
        imaginary = jnp.where(norm(K) < _INFINITE, norm(K.imag) / (1 + norm(K)), jnp.nan)
        return Z, arrived & (last_step < _CONVERGED), jnp.where(last_real_step < _REAL, sharp, K.real), imaginary

    Z, converged, gains, imaginary = jax.vmap(follow)(jnp.asarray(solutions))
    flat = Z.reshape(len(Z), -1)
    distinct = (norm(flat[:, None] - flat, 2) + jnp.eye(len(Z)) > _DISTINCT).all()
    in_doubt = (imaginary > _REAL) & (imaginary < _NEARLY_REAL)
    exhaustive = converged.all() & distinct & ~in_doubt.any() & system.clear & (system.rank == m * p)
    # Gains beyond _INFINITE may be finite after all, so a problem with no others is not called impossible.
    exhaustive &= ~jnp.isnan(imaginary).all()
    real = (imaginary < _NEARLY_REAL) & ~system.inconsistent
    complex_exist = (converged & (imaginary >= _NEARLY_REAL)).any() & ~system.inconsistent
    evident = system.trusted & (system.inconsistent | ~jnp.isnan(imaginary).any())
    gains = jnp.where(real[:, None, None], gains, jnp.nan)
    return Candidates(gains, system.inconsistent | exhaustive, complex_exist, evident)
