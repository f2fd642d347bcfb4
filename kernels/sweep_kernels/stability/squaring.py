"""The verdict for larger matrices: square an approximation of expm(A h) until it vanishes or its trace explodes.

It needs matrix products only, and compiles in the same time at any size. docs/accuracy.md has the proof.
"""

from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Scalar, norm, power_of_two
from ..tolerances import EPS, TINY

_TRUNCATION = 1e-6
"""For |z| <= 1, the Taylor polynomial q of degree 9 has | log |q(z)| - Re z | below this."""
_FIRST_SQUARINGS = 3
_LAST_POWER = 2.0**19
_UNDERFLOW = TINY**0.5


class _Power(NamedTuple):
    """X is within `error` of q(A h)^exponent, in the Frobenius norm."""

    X: Matrix
    size: Scalar
    error: Scalar
    exponent: Scalar

    def squared(self) -> "_Power":
        X, n = self.X @ self.X, len(self.X)
        error = (2 * self.size + self.error) * self.error * (1 + (n * n + 4) * EPS) + n * EPS * self.size**2
        return _Power(X, norm(X) + _UNDERFLOW, error, 2 * self.exponent)


def _first_power(A: Matrix, uncertainty: Scalar | float = 0.0) -> _Power:
    """For every matrix within `uncertainty` of A."""
    n, scale = len(A), power_of_two(norm(A))
    A, uncertainty = A / scale, uncertainty / scale
    size = norm(A) + uncertainty
    A2 = A @ A
    A3 = A2 @ A
    cube_error = (4 * n * EPS * size + 3 * uncertainty) * size**2
    # The spectral radius is at most |A^3|^(1/3), which is far below |A| for most matrices.
    h = 1 / jnp.cbrt(norm(A3) * (1 + 2 * n * n * EPS) + cube_error + _UNDERFLOW) * (1 - 2.0**-30)

    def terms(first: int) -> Matrix:
        c0, c1, c2 = (h**i / factorial(i) for i in range(first, first + 3))
        return c0 * jnp.eye(n) + c1 * A + c2 * A2

    X = terms(0) + A3 @ (terms(3) + A3 @ (terms(6) + h**9 / factorial(9) * A3))
    # Both A^3 and its computed value are within 1 / h^3, and they differ by less than n EPS |A|^3. Each `terms(i)`
    # is within h^i / i! times `reach`, so what multiplies A^3 is within a fifth of it.
    reach = n**0.5 + h * size + (h * size) ** 2 / 2
    error = (n + 16) * EPS * reach * (3 + (h * size) ** 3 / 4)
    # The uncertainty moves h A by h times as much, its square by 2 h |A| times that, and its cube by 3 (h |A|)^2.
    error += h * uncertainty * (2 * (1 + h * size) + reach * (h * size) ** 2)
    return _Power(X, norm(X), error, jnp.array(1.0))


def _decide(power: _Power) -> tuple[Scalar, Scalar]:
    n = len(power.X)
    allowance = jnp.exp(_TRUNCATION * power.exponent) * (1 + 2.0**-20)
    proved = (power.size + power.error) * allowance < 1
    # Some eigenvalue is at least trace / n in size.
    trace = power.X.ravel()[:: n + 1].sum()
    return proved, abs(trace) - n**0.5 * (power.error + n * EPS * power.size) > n * allowance


def squaring_test(A: Matrix, sizes: Matrix | None = None, roundings: int = 0) -> tuple[Scalar, Scalar]:
    """Whether A is proved Hurwitz, and whether it is proved not to be. The arguments are those of `routh_test`."""

    def undecided(state: tuple[_Power, Scalar, Scalar]) -> Scalar:
        power, proved, refuted = state
        return ~proved & ~refuted & (power.error < power.size) & (power.exponent < _LAST_POWER)

    def advance(state: tuple[_Power, Scalar, Scalar]) -> tuple[_Power, Scalar, Scalar]:
        power = state[0].squared().squared()
        return power, *_decide(power)

    d = balancing(A)
    uncertainty = 0.0 if sizes is None else roundings * EPS * (norm(rescale(sizes, d)) + _UNDERFLOW)
    power = _first_power(rescale(A, d), uncertainty)
    for _ in range(_FIRST_SQUARINGS):
        power = power.squared()
    return lax.while_loop(undecided, advance, (power, jnp.array(False), jnp.array(False)))[1:]
