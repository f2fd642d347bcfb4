"""The polynomials that are Hurwitz exactly if a loop is stable, expanded once in its atoms and rounded into tables."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq, fmpq_mat, fmpq_mpoly, fmpq_poly

from sweep_kernels.stability.region import Region
from sweep_kernels.stability.table import row_weights
from sweep_kernels.tolerances import EPS, TINY

from ..exact import roots
from ..exact.functions import TooHard, by_power
from ..exact.interpolation import Monomial, PolynomialPencil
from ..exact.rational import fraction
from ..exact.readings import Reading

ATOM_ROUNDINGS = 4
"""An atom's size is raised until so many times EPS of it cover its error."""
_NUDGES = (1, 2, 3)
_RANGE = 2.0**800


class Table(NamedTuple):
    """The coefficients of R[n], R[n-1], ... are `values` times the monomials, to within `errors` times their sizes."""

    values: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    """Of the basis."""


def other_readings(first: Reading) -> list[Reading]:
    """Those that the last resort would ask as well. A table's errors cover them, so that the two cannot disagree."""
    return [Reading(decimal=True)] * first.met_decimal + [Reading(nudge=x) for x in _NUDGES if first.met_inexact]


def _half_planes(p: fmpq_mpoly, order: int, region: Region, reading: Reading) -> Iterator[tuple[fmpq_mpoly, int]]:
    """Polynomials in s, with their degrees, that are all Hurwitz exactly if the roots of p are in the region."""
    s, coefficients = p.context().gen(0), by_power(p, order)
    if region.dt:
        z = reading.given(region.circle) * (1 + s)
        yield sum((c * z**k * (1 - s) ** (order - k) for k, c in enumerate(coefficients)), 0 * s), order
    elif region.decay or not region.damping:
        yield (p.compose(s - reading.given(region.decay), *p.context().gens()[1:]) if region.decay else p), order
    if region.damping:
        yield roots.turned(coefficients, s, reading.given(region.damping)), 2 * order


def _matrix(p: fmpq_mpoly, degree: int, columns: dict[Monomial, int]) -> fmpq_mat:
    """(power of s, monomial)."""
    matrix = fmpq_mat(degree + 1, len(columns))
    for (power, *monomial), c in p.terms():
        matrix[int(power), columns[tuple(map(int, monomial))]] = c
    return matrix


def with_divisors(monomials: set[Monomial]) -> list[Monomial]:
    """Ordered by the exponent of the last variable, then of the one before, and so on."""
    found, pending = set(monomials), list(monomials)
    while pending:
        m = pending.pop()
        lower = {(*m[:j], m[j] - 1, *m[j + 1 :]) for j in range(len(m)) if m[j]} - found
        found |= lower
        pending += lower
    return sorted(found, key=lambda m: m[::-1])


def _floats(X: fmpq_mat) -> np.ndarray:
    try:
        return np.array([int(x.p) / int(x.q) for x in X.entries()]).reshape(X.nrows(), X.ncols())
    except OverflowError:
        raise TooHard from None


def _log2(x: fmpq) -> int:
    return int(x.p.bit_length() - x.q.bit_length())


def _own_basis(coefficients: list[fmpq]) -> np.ndarray:
    """b for the rows of this polynomial's table, made positive if it is not stable. Lowest power first."""
    b, degree = np.zeros(len(coefficients) - 1), len(coefficients) - 1
    with roots.precision(64 + 16 * degree):
        upper, lower = ([arb(c) for c in coefficients[degree - i :: -2]] for i in (0, 1))
        upper = [x / upper[0] for x in upper]
        for k in range(degree - 1, 0, -1):
            lower = [x / lower[0] for x in lower]
            upper, lower = lower, [x - y for x, y in zip(upper[1:], [*lower[1:], arb(0)])]
            b[k] = abs(float(lower[0].mid())) if lower[0].is_finite() else 0.0
    return np.where(np.isfinite(b), b, 0)


def _to_basis(b: np.ndarray) -> fmpq_mat:
    """From the coefficients of 1, s, s^2, ... to those of R[n], R[n-1], ..."""
    n, s = len(b), fmpq_poly([0, 1])
    basis = [fmpq_poly([1]), s]
    for k in range(1, n):
        basis.append(s * basis[k] + fraction(b[k]) * basis[k - 1])
    return fmpq_mat([[p[power] for p in basis[::-1]] for power in range(n + 1)]).inv()


class Expansion:
    """pencil(reading) gives the loop. The first variable of its ring is s, and the others are the atoms."""

    def __init__(self, pencil: Callable[[Reading], PolynomialPencil], region: Region, most: int) -> None:
        def expand(reading: Reading) -> list[tuple[fmpq_mpoly, int]]:
            loop = pencil(reading)
            p = loop.characteristic(loop.monomials(most))
            # The loop is well posed where the leading coefficient is not zero. It is a polynomial of degree 0 in s.
            return [(by_power(p, loop.states)[-1], 0), *_half_planes(p, loop.states, region, reading)]

        readings = [expand(first := Reading())]
        readings += map(expand, other_readings(first))
        if any(not p for p, _ in readings[0]):
            raise TooHard
        leading = readings[0][0][0]
        if not region.dt or (leading.is_constant() and all(x[0][0] == leading for x in readings)):
            # In continuous time each polynomial's own leading coefficient shows it.
            readings = [polynomials[1:] for polynomials in readings]
        self.monomials = with_divisors({tuple(map(int, m[1:])) for x in readings for p, _ in x for m in p.monoms()})
        if len(self.monomials) > most:
            raise TooHard
        columns = {monomial: j for j, monomial in enumerate(self.monomials)}
        self._parts = [_rescaled([_matrix(p, degree, columns) for p, degree in alike]) for alike in zip(*readings)]
        self.degrees = [part[0].nrows() - 1 for part in self._parts]

    def tables(self, near: np.ndarray | None) -> list[Table]:
        """In the basis that suits the point with these values of the monomials; or, if None, in the powers of s."""
        highest = max(map(sum, self.monomials))
        roundings = (len(self.monomials) + 3) / 2 + (ATOM_ROUNDINGS + 1) * highest + 2
        tables = []
        for exact, *others in self._parts:
            b = np.zeros(exact.nrows() - 1)
            if near is not None and len(b):
                b = _own_basis((exact * fmpq_mat(len(near), 1, list(map(fraction, near)))).entries())
            change = _to_basis(b) if len(b) else fmpq_mat([[1]])
            values = _floats(change * exact)
            errors = roundings * EPS * abs(values) + TINY
            if others:
                errors += 2 * np.max([abs(_floats(change * (other - exact))) for other in others], axis=0)
            if not abs(values).max() < _RANGE:
                raise TooHard
            errors[:, 0] += len(self.monomials) * TINY
            tables.append(Table(values, errors, row_weights(b)))
        return tables


def _rescaled(readings: list[fmpq_mat]) -> list[Any]:
    """With s and the whole scaled by powers of two, so that the first and last coefficients are about 1."""
    sizes = [max(map(abs, row)) for row in readings[0].tolist()]
    degree = len(sizes) - 1
    if not sizes[-1]:
        raise TooHard
    lowest = next(k for k, size in enumerate(sizes) if size)
    unit = (_log2(sizes[lowest]) - _log2(sizes[-1])) // max(degree - lowest, 1)
    scaling = fmpq_mat(degree + 1, degree + 1)
    for k in range(degree + 1):
        scaling[k, k] = fmpq(2) ** (unit * (k - degree) - _log2(sizes[-1]))
    return [scaling * X for X in readings]
