"""Belozyorov's invariant equations L w(K) = f, in which w lists every minor of K."""

import operator
from collections.abc import Callable
from itertools import combinations
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...boundary import InputError, kernel
from ...linalg.basic import Matrix, Scalar, Vector, generic, in_first_pass, nonzero, norm, power_of_two
from ...linalg.factor import row_basis
from ...linalg.hessenberg import characteristic_polynomial
from ...linalg.polynomial import from_roots, powers, series_quotient, toeplitz
from ...linalg.units import balanced_units, natural_units, plant_rate, typical
from ...loops.system import System
from ...tolerances import CLEAR, EPS

MOST_MINORS = 300
"""L has a column for each minor, and 5 x 5 gains have 251."""
_HEADROOM = 100
_NOISY_ROW = 1e-3
"""Rows are scaled up no further than this allows, so that rounding noise does not pass for rank."""


def expand_minors(
    entry: Callable[[int, int], Any], m: int, p: int, times: Callable[[Any, Any], Any], one: Any
) -> list[Any]:
    """Every minor of an m x p matrix, by size, then columns, then rows; each expanded along its first column."""
    known: dict[tuple[tuple[int, ...], tuple[int, ...]], Any] = {((), ()): one}
    for size in range(1, min(m, p) + 1):
        for columns in combinations(range(p), size):
            for rows in combinations(range(m), size):
                terms = [
                    times(entry(row, columns[0]), known[rows[:i] + rows[i + 1 :], columns[1:]])
                    for i, row in enumerate(rows)
                ]
                known[rows, columns] = sum((-term if i % 2 else term for i, term in enumerate(terms[1:], 1)), terms[0])
    return list(known.values())[1:]


def minors(K: Matrix) -> Vector:
    """w(K), the Plücker coordinates of a gain."""
    return jnp.stack(expand_minors(lambda i, j: K[i, j], K.shape[0], K.shape[1], operator.mul, 1.0))


def invariant_matrix(markov: Array) -> Matrix:
    """L from the Markov parameters C A^i B, (n, p, m): its columns are the series of the minors of -T(s)."""
    n, p, m = markov.shape
    products = toeplitz(jnp.concatenate([jnp.zeros((1, p, m)), -markov]))

    def times(product: Matrix, series: Vector | None) -> Vector:
        return product[:, 0] if series is None else product @ series

    return jnp.stack(expand_minors(lambda i, j: products[:, :, j, i], m, p, times, None), axis=1)[1:]


class Scaled(NamedTuple):
    """A plant with time, inputs and outputs rescaled to sizes near 1. Its gain K stands for K * units."""

    plant: System
    poles: Vector
    units: Matrix
    markov: Array
    magnitudes: Vector
    """The size of the terms that were added to form each Markov parameter."""


def _coarse(x: Vector) -> Vector:
    """A power of 16 near x / max(x), so that channels of like size keep a common unit."""
    return power_of_two(1.9 * jnp.sqrt(jnp.sqrt(x / nonzero(x.max())))) ** 4


def scale_plant(A: Matrix, B: Matrix, C: Matrix, poles: Vector, own_rate: Scalar | float = 1.0) -> Scaled:
    """`own_rate` stands in for that of the poles if they are all zero."""
    n = len(A)
    # Poor units only leave the ranks unclear, and a kernel in a first pass then concludes nothing.
    natural = (balanced_units if in_first_pass() else natural_units)(A, B, C, typical(abs(poles), own_rate)).coarse()
    A, B, C = natural.plant(A, B, C)
    rate = power_of_two(jnp.where((A == 0).all(), abs(poles).max(), 1.5 * norm(A) / n**0.5))
    A = A / rate
    markov, magnitudes = C @ powers(A, B, n), abs(C) @ powers(abs(A), abs(B), n)
    reach = (magnitudes / nonzero(magnitudes.max((1, 2), keepdims=True))).sum(0)
    outputs = _coarse(reach.max(1))[:, None]
    inputs = _coarse((reach / outputs).max(0))
    inputs = inputs * power_of_two((jnp.maximum(abs(markov), CLEAR * magnitudes) / outputs / inputs).max())
    channels = outputs * inputs
    plant = System(A, B / inputs, C / outputs)
    return Scaled(
        plant, poles / rate, rate * natural.gain / channels.T, markov / channels, (magnitudes / channels).max((1, 2))
    )


class Equations(NamedTuple):
    """L w = f, with each row scaled by the size of its rounding errors, and what linear algebra says of it."""

    L: Matrix
    f: Vector
    rows: Matrix
    """An orthonormal basis of the rows of L, padded with zeros."""
    particular: Vector
    """The w of least norm."""
    rank: Scalar
    smallest: Scalar
    """The smallest pivot that counts as nonzero."""
    inconsistent: Scalar
    """Whether f is clearly outside the range of L."""
    rank_is_sure: Scalar
    """Whether no pivot was taken for zero, other than those of rows and columns that are zero."""
    noise: Scalar
    """The rounding error of f, relative to 1 + |f|."""

    @property
    def clear(self) -> Scalar:
        """Whether the rank is beyond doubt."""
        return self.smallest > CLEAR

    @property
    def trusted(self) -> Scalar:
        """Whether what is clear of these equations holds for the exact ones too."""
        return self.rank_is_sure & (_HEADROOM * self.noise < CLEAR)


def equations(scaled: Scaled) -> Equations:
    L = invariant_matrix(scaled.markov)
    a = characteristic_polynomial(scaled.plant.A)
    f = series_quotient(from_roots(scaled.poles), a)[1:]
    terms = series_quotient(from_roots(-abs(scaled.poles)) + 1, jnp.append(1, -abs(a[1:])))[1:]
    possible = jnp.minimum(((scaled.magnitudes > 0) | (L != 0).any(1)).sum(), (L != 0).any(0).sum())
    sizes = nonzero(jnp.maximum(scaled.magnitudes, abs(L).max(1)))
    L, f = L / sizes[:, None], f / sizes
    basis = row_basis(L, 1.0)
    w = basis.right_inverse @ f
    w = w + basis.right_inverse @ (f - L @ w)
    missed = norm(L @ w - f) > CLEAR * (1 + norm(f) + norm(w))
    inconsistent, noise = missed & (basis.smallest > CLEAR), len(f) * EPS * norm(terms / sizes) / (1 + norm(f))
    return Equations(L, f, basis.Q, w, basis.rank, basis.smallest, inconsistent, basis.rank == possible, noise)


def coefficient_jacobian(plant: System, K: Matrix) -> tuple[Vector, Matrix]:
    """d_1 ... d_n of det(sI - A - B K C), and their derivatives by the entries of K, row by row."""
    closed = plant.A + plant.B @ K @ plant.C
    coefficients = characteristic_polynomial(closed)

    def term(adjugate_B: Matrix, coefficient: Scalar) -> tuple[Matrix, Vector]:
        return closed @ adjugate_B + coefficient * plant.B, -(plant.C @ adjugate_B).T.ravel()

    return coefficients[1:], lax.scan(term, plant.B, coefficients[1:])[1]


class Invariants(NamedTuple):
    """det(sI - A - B K C) = a(s) (1 + f_1 / s + f_2 / s^2 + ...), where f = L w(K)."""

    a: Any
    """The open-loop characteristic polynomial."""
    L: Any
    """For two outputs, [-G, H] in the paper's letters."""
    f: Any
    """The right-hand side for the wanted poles; None without them."""
    rank: Any
    """The rank of L. Below n, almost every target is impossible; rank n alone promises nothing."""
    pivots: Any
    """The estimates of singular values behind that rank, after scaling."""
    jacobian_rank: Any
    """The generic rank of the map from gains to coefficients. If n, almost every target has a complex gain."""


@kernel(A="nn", B="nm", C="pn", poles="n")
def output_invariants(A: Matrix, B: Matrix, C: Matrix, poles: Vector | None = None) -> Invariants:
    """The invariant equations of u = K y and their rank tests.

    w(K) lists the minors of K by size, then by set of columns, then by set of rows.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        C: (p, n); a vector is one row.
        poles: Real, or in conjugate pairs.

    Returns:
        `a`, `L` and `f` of the equations, their `rank` and `pivots`, and `jacobian_rank`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     int(sweep_kernels.output_invariants([[0, 1], [-2, -3]], [0, 1], [1, 0]).rank)
        1
    """
    (n, m), p = B.shape, len(C)
    if minor_count(m, p) > MOST_MINORS:
        raise InputError(f"B and C give a {m} x {p} gain, which has more than {MOST_MINORS} minors.")
    a = characteristic_polynomial(A)
    scaled = scale_plant(A, B, C, jnp.zeros(n), plant_rate(A, B, C))
    basis = row_basis(equations(scaled).L, 1.0)

    def jacobian_rank(K: Matrix) -> Scalar:
        jacobian = coefficient_jacobian(scaled.plant, K)[1]
        return row_basis(jacobian / nonzero(norm(jacobian, 1) + _NOISY_ROW * norm(jacobian))[:, None]).rank

    f = None if poles is None else series_quotient(from_roots(poles), a)[1:]
    L = invariant_matrix(C @ powers(A, B, n))
    return Invariants(a, L, f, basis.rank, basis.pivots, jax.vmap(jacobian_rank)(generic(3, m, p)).max())


def minor_count(m: int, p: int) -> int:
    return comb(m + p, m) - 1
