"""The abscissa of a small matrix from its characteristic polynomial, wherever that is known to be accurate.

Aberth's iteration moves all roots at once and never branches, so it batches better than the QR iteration does.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..linalg.balance import balance
from ..linalg.basic import Matrix, Scalar, Vector, norm, power_of_two
from ..linalg.hessenberg import characteristic_polynomial
from ..tolerances import EPS

_ACCURACY = 3e-11
_Complex = tuple[Vector, Vector]
"""Real and imaginary parts. XLA does not vectorise its own complex type on a CPU."""


def _evaluate(coefficients: Vector, x: Vector, y: Vector) -> tuple[_Complex, _Complex]:
    """A polynomial and its derivative at x + jy."""
    a, b, c, d = jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in coefficients[1:]:
        a, b, c, d = a * x - b * y + coefficient, a * y + b * x, c * x - d * y + a, c * y + d * x + b
    return (a, b), (c, d)


def quick_abscissa(A: Matrix) -> Scalar:
    """The abscissa, or NaN unless its error is estimated to be below _ACCURACY of its size."""
    n, A = len(A), balance(A)
    scale = power_of_two(abs(A).max())
    coefficients, size = characteristic_polynomial(A / scale), norm(A / scale)

    def step(roots: _Complex, _: None) -> tuple[_Complex, None]:
        x, y = roots
        (a, b), (c, d) = _evaluate(coefficients, x, y)
        dx, dy = x - x[:, None], y - y[:, None]
        weights = 1 / (dx * dx + dy * dy + np.eye(n))
        u, v = (dx * weights).sum(0), -(dy * weights).sum(0)
        c, d = c - (a * u - b * v), d - (a * v + b * u)
        shrink = 1 / (c * c + d * d)
        return (x - (a * c + b * d) * shrink, y - (b * c - a * d) * shrink), None

    ring = 0.7 / n**0.5 * np.exp(2j * np.pi * (np.arange(n) + 0.37) / n)
    x, y = lax.scan(step, (size * ring.real - coefficients[1] / n, size * ring.imag), length=5 + n)[0]
    # Discs of n times Weierstrass's correction hold all the roots. Rounding in the coefficients widens them.
    (a, b), _ = _evaluate(coefficients, x, y)
    apart = jnp.sqrt(((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2 + np.eye(n)).prod(0))
    rounding = 2 * EPS * size * (size / n**0.5 + jnp.sqrt(x * x + y * y)) ** (n - 1)
    radii = n * (abs(a) + abs(b) + rounding) / apart
    return jnp.where((x + radii <= x.max() + _ACCURACY * abs(x.max())).all(), scale * x.max(), jnp.nan)
