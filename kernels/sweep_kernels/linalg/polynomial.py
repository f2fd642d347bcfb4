"""Polynomials, highest power first, and truncated power series, lowest first."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .basic import Matrix, Scalar, Vector


def from_roots(roots: Vector, included: Vector | None = None) -> Vector:
    """The real part of the monic polynomial with these roots. A root that is not included counts as zero."""

    def step(coefficients: Vector, root: Scalar) -> tuple[Vector, None]:
        return coefficients - root * jnp.append(0, coefficients[:-1]), None

    roots = roots if included is None else jnp.where(included, roots, 0)
    return lax.scan(step, jnp.eye(len(roots) + 1, dtype=roots.dtype)[0], roots)[0].real


def toeplitz(series: Array) -> Array:
    """The lower triangular Toeplitz matrix, on the first two axes, that multiplies by a truncated series."""
    n = len(series)
    padded = jnp.concatenate([jnp.zeros_like(series), series])
    return jnp.stack([padded[n - shift : 2 * n - shift] for shift in range(n)], axis=1)


def powers(A: Matrix, start: Matrix, count: int) -> Array:
    """start, A start, A^2 start, ... stacked on a new first axis."""
    return lax.scan(lambda X, _: (A @ X, X), start, length=count)[1]


def companion(coefficients: Array) -> Matrix:
    """The block companion matrix of s^n I + s^(n-1) G_1 + ... + G_n, from the (n, s, s) array of the G_i."""
    n, s, _ = coefficients.shape
    last = -coefficients[::-1].transpose(1, 0, 2).reshape(s, n * s)
    return jnp.concatenate([np.eye((n - 1) * s, n * s, k=s), last])


def series_quotient(numerator: Vector, denominator: Vector) -> Vector:
    """The truncated series numerator / denominator, for a denominator that starts with 1."""

    def step(rest: Vector, _: None) -> tuple[Vector, Scalar]:
        return jnp.append((rest - rest[0] * denominator)[1:], 0), rest[0]

    return lax.scan(step, numerator, length=len(numerator))[1]
