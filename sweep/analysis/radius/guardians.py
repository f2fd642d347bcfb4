"""The polynomials that must vanish for a loop that is rational in its parameters to lose stability.

They are the divisors, the first and last coefficients of the characteristic polynomial p, and the pair that vanishes
where p has a root on the edge of the region. All are formed exactly. Their variables are s or the frequency, then the
distance of each parameter from its nominal value, and then the entries in which the loops' gains differ.
"""

from contextlib import suppress
from typing import Any

import jax
import numpy as np
from flint import fmpq, fmpq_mpoly

from ..exact.functions import Rational, RationalFunctions, TooHard, by_power
from ..exact.interpolation import PolynomialPencil
from ..exact.rational import fraction
from ..symbolic import Entries, SymbolicLoop, flat_inputs
from .balls import Balls
from .zero_exclusion import ZeroExclusion

_PRODUCTS = 40_000_000
"""Of coefficients, for one expansion. They take a few seconds."""
_MINORS_STATES, _MOST_MONOMIALS = 6, 4096
"""A larger loop is expanded by interpolation, if its polynomial has no more monomials than this; else by minors."""


class _Expansion:
    """A loop's formulas as rational functions. One expansion serves the gains of all the balls."""

    def __init__(self, formulas: SymbolicLoop, balls: Balls) -> None:
        self._formulas, self._family = formulas, formulas.loop.family
        self._gains = flat_inputs(balls.centres, balls.gains)[1:]
        self._varying = [(i, j) for i, gain in enumerate(self._gains) for j, row in enumerate(gain) if np.ptp(row)]
        self.gain_entries = np.array([self._gains[i][j] for i, j in self._varying]).reshape(-1, balls.count).T
        """(ball, variable)."""
        self._first_gain = 1 + balls.dimensions
        self._exact = RationalFunctions(self._first_gain + len(self._varying), _PRODUCTS)

    def _operate(self, op: str, *arguments: Any) -> Rational:
        exact = self._exact
        if op != "input":
            return exact(op, *arguments)
        array, j = arguments
        if array == 0:
            return exact("add", self._family.nominal[j], exact("mul", self._family.scale[j], exact.variable(1 + j)))
        if (array - 1, j) in self._varying:
            return exact.variable(self._first_gain + self._varying.index((array - 1, j)))
        return exact.of(self._gains[array - 1][j][0])

    def divisors(self) -> list[fmpq_mpoly]:
        self._formulas.graph.evaluate(self._formulas.plant, self._operate)
        return self._exact.divisors

    def characteristic(self, pencil: Entries) -> list[fmpq_mpoly]:
        """The coefficients of det(s left - right), lowest power first, each row taken times its denominators."""
        leaves, structure = jax.tree.flatten(pencil)
        left, right = jax.tree.unflatten(structure, self._formulas.graph.evaluate(leaves, self._operate))
        (rows, n), exact = right.shape, self._exact
        left, polynomials = np.eye(rows) if left is None else left, np.empty((rows, rows + n), object)
        for i in range(rows):
            for j, entry in enumerate(exact.over_common_denominator(list(map(exact.of, [*left[i], *right[i]])))[0]):
                polynomials[i, j] = entry
        left, right = polynomials[:, :rows], polynomials[:, rows:]
        if n > _MINORS_STATES:
            with suppress(TooHard):
                loop = PolynomialPencil(left, right)
                return by_power(loop.characteristic(loop.monomials(_MOST_MONOMIALS)), n)
        # The unknowns of an algebraic loop have no s.
        s = exact.ring.gen(0)
        matrix = [[*(s * x - y for x, y in zip(left[i], right[i])), *left[i, n:]] for i in range(rows)]
        return by_power(exact.determinant(matrix), n)


def _typical_frequency(coefficients: list[fmpq_mpoly]) -> fmpq:
    """A power of two near the geometric mean of the roots."""
    ratio = max(map(abs, coefficients[0].coeffs())) / max(map(abs, coefficients[-1].coeffs()))
    return fmpq(2) ** ((ratio.p.bit_length() - ratio.q.bit_length()) // (len(coefficients) - 1))


def _on_edge(coefficients: list[fmpq_mpoly], damping: float) -> list[fmpq_mpoly]:
    """The remainder of p after division by s^2 + 2 damping w s + w^2, as two polynomials in w of one degree.

    w counts in typical frequencies. Without damping they are even, and are written in its square.
    """
    w, unit, stride = coefficients[0].context().gen(0), _typical_frequency(coefficients), 1 if damping else 2
    chebyshev = [fmpq(-1), fmpq(0)]
    for _ in coefficients:
        chebyshev.append(-2 * fraction(damping) * chebyshev[-1] - chebyshev[-2])
    pair: list[Any] = [
        sum(
            (
                c * (chebyshev[j + lag] * unit**j) * w ** ((j - lag) // stride)
                for j, c in enumerate(coefficients)
                if chebyshev[j + lag]
            ),
            0 * w,
        )
        for lag in (0, 1)
    ]
    # Multiplying by 1 + w raises the degree without adding a zero, not even at infinity.
    degree = max(part.degrees()[0] for part in pair)
    return [part * (1 + w) ** (degree - part.degrees()[0]) for part in pair]


def _crossings(coefficients: list[fmpq_mpoly], damping: float) -> list[list[fmpq_mpoly]]:
    """What vanishes where a root passes through infinity, through zero, and across the edge."""
    if not coefficients[0] or not coefficients[-1]:
        raise TooHard
    return [
        [coefficients[-1]],
        [coefficients[0]],
        *([_on_edge(coefficients, damping)] if len(coefficients) > 2 else []),
    ]


def guardians(formulas: SymbolicLoop, balls: Balls) -> list[ZeroExclusion]:
    """A test for each. Raises TooHard if the loop is not rational, or too large to expand."""
    region, expansion = formulas.loop.region, _Expansion(formulas, balls)
    conditions = [[divisor] for divisor in expansion.divisors()]
    if region.damping:
        conditions += _crossings(expansion.characteristic(formulas.equations), region.damping)
    if region.decay or not region.damping:
        conditions += _crossings(expansion.characteristic(formulas.shifted), 0.0)
    can_vanish = (condition for condition in conditions if len(condition) > 1 or not condition[0].is_constant())
    return [ZeroExclusion(condition, balls, expansion.gain_entries) for condition in can_vanish]
