"""Rational functions of several variables in exact arithmetic, and the determinant of a matrix of polynomials."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from flint import fmpq_mpoly, fmpq_mpoly_ctx

from sweep_kernels.tracing.deadline import check_time
from sweep_kernels.tracing.operations import compute

from .rational import fraction

_HIGHEST_POWER = 60
_LONGEST_PRODUCT = 4_000_000
"""In products of coefficients. A budget cannot cut one multiplication short."""
_LONGEST_FACTORED = 200
"""A divisor with more terms is not split into its factors."""
_OVERHEAD = 30
"""A call of FLINT takes as long as so many products of coefficients."""


class TooHard(Exception):
    """The function is not rational, or its expansion is too large."""


class Rational(NamedTuple):
    """In lowest terms."""

    numerator: fmpq_mpoly
    denominator: fmpq_mpoly


class RationalFunctions:
    """Their arithmetic, within an allowance of products of coefficients. It notes all that is divided by."""

    def __init__(self, variables: int, allowance: int) -> None:
        self.ring, self._allowance = fmpq_mpoly_ctx.get(("x", variables)), allowance
        self._one = self.ring.constant(1)
        self._divisors: dict[str, fmpq_mpoly] = {}

    @property
    def divisors(self) -> list[fmpq_mpoly]:
        return list(self._divisors.values())

    def product(self, p: fmpq_mpoly, q: fmpq_mpoly) -> fmpq_mpoly:
        check_time()
        self._allowance -= len(p) * len(q) + _OVERHEAD
        if self._allowance < 0 or len(p) * len(q) > _LONGEST_PRODUCT:
            raise TooHard
        return p * q

    def power(self, p: fmpq_mpoly, exponent: int) -> fmpq_mpoly:
        if exponent > _HIGHEST_POWER or exponent * p.total_degree() > _HIGHEST_POWER**2:
            raise TooHard
        result = self._one
        for _ in range(exponent):
            result = self.product(result, p)
        return result

    def of(self, x: Any) -> Rational:
        if isinstance(x, Rational):
            return x
        if isinstance(x, float) and not math.isfinite(x):
            raise TooHard
        return Rational(self.ring.constant(fraction(x)), self._one)

    def variable(self, index: int) -> Rational:
        return Rational(self.ring.gen(index), self._one)

    def _reduced(self, numerator: fmpq_mpoly, denominator: fmpq_mpoly) -> Rational:
        common = self._one if denominator.is_constant() else numerator.gcd(denominator)
        common = common * denominator.leading_coefficient()
        return Rational(numerator / common, denominator / common)

    def _reciprocal(self, x: Rational) -> Rational:
        divisor = x.numerator
        if divisor.is_zero():
            raise TooHard
        for factor, _ in divisor.factor()[1] if len(divisor) <= _LONGEST_FACTORED else [(divisor, 1)]:
            self._divisors[str(factor)] = factor
        return self._reduced(x.denominator, divisor)

    def over_common_denominator(self, values: Sequence[Rational]) -> tuple[list[fmpq_mpoly], fmpq_mpoly]:
        common = self._one
        for _, denominator in values:
            if not denominator.is_one():
                common = self.product(common, denominator / common.gcd(denominator))
        if common.is_one():
            return [x.numerator for x in values], common
        return [self.product(x.numerator, common / x.denominator) for x in values], common

    def __call__(self, op: str, *arguments: Any) -> Rational:
        """An operation of a graph."""
        x = self.of(arguments[0])
        match op:
            case "provided":
                # What the condition divides by was noted when it was formed.
                return x
            case "neg":
                return Rational(-x.numerator, x.denominator)
            case "integer_pow":
                base = self._reciprocal(x) if arguments[1] < 0 else x
                return Rational(*(self.power(part, abs(arguments[1])) for part in base))
            case "add":
                (p, q), denominator = self.over_common_denominator([x, self.of(arguments[1])])
                return self._reduced(p + q, denominator)
            case "mul" | "div":
                y = self.of(arguments[1])
                return self._reduced(*map(self.product, x, self._reciprocal(y) if op == "div" else y))
        values = list(map(self.of, arguments))
        if not all(part.is_constant() for value in values for part in value):
            raise TooHard
        # A function of constants, such as sqrt(2), stands at its float64 value.
        return self.of(compute(op, *(float(sum(value.numerator.coeffs())) for value in values)))

    def determinant(self, rows: list[list[fmpq_mpoly]]) -> fmpq_mpoly:
        """By minors, row after row. It makes no term that must cancel later, and a sparse matrix has few minors."""
        minors = {0: self._one}
        for number, row in enumerate(rows):
            reachable = {j for later in rows[number + 1 :] for j, entry in enumerate(later) if entry}
            required = sum(1 << j for j in range(len(rows)) if j not in reachable)
            larger: dict[int, fmpq_mpoly] = {}
            for columns, minor in minors.items():
                for j, entry in enumerate(row):
                    if entry and not columns >> j & 1 and not required & ~(wider := columns | 1 << j):
                        term = self.product(minor, -entry if (columns >> j).bit_count() % 2 else entry)
                        larger[wider] = larger[wider] + term if wider in larger else term
            minors = larger
        return next(iter(minors.values()), self.ring.constant(0))


def by_power(p: fmpq_mpoly, degree: int) -> list[fmpq_mpoly]:
    """The coefficients of the powers of the first variable, from 0 to `degree`."""
    coefficients, x = [], p.context().gen(0)
    for _ in range(degree + 1):
        p, remainder = divmod(p, x)
        coefficients.append(remainder)
    return coefficients
