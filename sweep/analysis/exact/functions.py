"""Rational functions of several variables in exact arithmetic, and the determinant of a matrix of them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from sweep_kernels.tracing.deadline import check_time
from sweep_kernels.tracing.operations import compute

Polynomial = dict[int, int]
"""Whole coefficients by monomial. A monomial packs its exponents into _BITS bits each."""
_BITS = 10
_HIGHEST_POWER = 60
_Factor = frozenset[tuple[int, int]]


class TooHard(Exception):
    """The function is not rational, or its expansion is too large."""


def exponents(monomial: int, variables: int) -> list[int]:
    return [(monomial >> (_BITS * i)) & (2**_BITS - 1) for i in range(variables)]


class Rational(NamedTuple):
    """scale times a product of powers of polynomials. Staying factored lets equal factors cancel."""

    scale: Fraction
    factors: dict[_Factor, int]


class Exact:
    """The arithmetic, within an allowance of coefficient products. It notes all that is divided by."""

    def __init__(self, allowance: int, variables: int) -> None:
        self.allowance = allowance
        self.divisors: dict[_Factor, None] = {}
        self._overflow = sum(1 << (_BITS * i + _BITS - 1) for i in range(variables))

    def accumulate(self, total: defaultdict[int, int], p: Polynomial, q: Polynomial, sign: int = 1) -> None:
        self.allowance -= len(p) * len(q)
        if self.allowance < 0 or any(monomial & self._overflow for monomial in (*p, *q)):
            raise TooHard
        for a, x in q.items():
            check_time()
            x *= sign
            for b, y in p.items():
                total[a + b] += x * y

    def _expanded(self, scale: int, factors: Iterable[tuple[_Factor, int]]) -> Polynomial:
        product = {0: scale}
        for factor, power in factors:
            if power > _HIGHEST_POWER:
                raise TooHard
            for _ in range(power):
                total: defaultdict[int, int] = defaultdict(int)
                self.accumulate(total, product, dict(factor))
                product = total
        return product

    def over_common_denominator(self, values: Sequence[Rational]) -> tuple[list[Polynomial], Rational]:
        """Whole polynomials, and the one multiplier that turns them back into the values."""
        denominator = math.lcm(*(value.scale.denominator for value in values))
        lowest = {f: min(0, *(value.factors.get(f, 0) for value in values)) for value in values for f in value.factors}
        polynomials = [
            self._expanded(int(x.scale * denominator), ((f, x.factors.get(f, 0) - low) for f, low in lowest.items()))
            if x.scale
            else {}
            for x in values
        ]
        return polynomials, Rational(Fraction(1, denominator), {f: low for f, low in lowest.items() if low})

    @staticmethod
    def of(x: Any) -> Rational:
        if isinstance(x, Rational):
            return x
        if not math.isfinite(x):
            raise TooHard
        return Rational(Fraction(x), {})

    @staticmethod
    def variable(index: int) -> Rational:
        return Rational(Fraction(1), {frozenset({(1 << (_BITS * index), 1)}): 1})

    def __call__(self, op: str, *arguments: Any) -> Rational:
        x = self.of(arguments[0])
        if op == "provided":
            # What the condition divides by was noted when it was formed.
            return x
        if op == "neg":
            return Rational(-x.scale, x.factors)
        if op == "integer_pow":
            if abs(power := arguments[1]) > _HIGHEST_POWER or (power < 0 and not x.scale):
                raise TooHard
            self.divisors |= dict.fromkeys(f for f, own in x.factors.items() if own > 0 > power)
            return Rational(x.scale**power, {f: own * power for f, own in x.factors.items() if power})
        if op not in ("add", "mul", "div"):
            values = list(map(self.of, arguments))
            if any(value.factors for value in values):
                raise TooHard
            # A function of constants, such as sqrt(2), stands at its float64 value.
            return self.of(compute(op, *(float(value.scale) for value in values)))
        y = self.of(arguments[1])
        if op == "add":
            return self._add(x, y)
        y = self("integer_pow", y, -1) if op == "div" else y
        factors = {f: x.factors.get(f, 0) + y.factors.get(f, 0) for f in x.factors | y.factors}
        return Rational(x.scale * y.scale, {f: power for f, power in factors.items() if power and x.scale and y.scale})

    def _add(self, x: Rational, y: Rational) -> Rational:
        (p, q), multiplier = self.over_common_denominator([x, y])
        total = {monomial: c for monomial in p.keys() | q.keys() if (c := p.get(monomial, 0) + q.get(monomial, 0))}
        if not total:
            return self.of(0)
        content = math.gcd(*total.values()) * (1 if total[max(total)] > 0 else -1)
        factor = {frozenset((monomial, c // content) for monomial, c in total.items()): 1} if max(total) else {}
        return self("mul", multiplier, Rational(Fraction(content), factor))

    def determinant(self, rows: list[list[Polynomial]]) -> Polynomial:
        """By minors, row after row. It makes no term that must cancel later, and a sparse matrix has few minors."""
        minors: dict[int, Polynomial] = {0: {0: 1}}
        for number, row in enumerate(rows):
            reachable = {j for later in rows[number + 1 :] for j, entry in enumerate(later) if entry}
            required = sum(1 << j for j in range(len(rows)) if j not in reachable)
            larger: dict[int, defaultdict[int, int]] = defaultdict(lambda: defaultdict(int))
            for columns, minor in minors.items():
                for j, entry in enumerate(row):
                    if entry and not columns >> j & 1 and not required & ~(columns | 1 << j):
                        self.accumulate(
                            larger[columns | 1 << j], minor, entry, -1 if (columns >> j).bit_count() % 2 else 1
                        )
            minors = {columns: {m: c for m, c in minor.items() if c} for columns, minor in larger.items()}
        return next(iter(minors.values()), {})
