"""The tests for a loop that is rational in its parameters: polynomials that must vanish for stability to be lost.

They are the divisors, the first and last coefficients of the characteristic polynomial p, and the pair that vanishes
where p has a root on the edge of the region. All are formed exactly.
"""

import math
from collections import defaultdict
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from sweep_kernels.robust.bernstein import exclude_zero
from sweep_kernels.tolerances import EPS
from sweep_kernels.tracing.deadline import check_time

from ...runtime.batch import Batched, Layout
from ..exact.functions import Exact, Polynomial, TooHard, exponents
from ..symbolic import Entries, SymbolicLoop, flat_inputs
from .balls import Balls
from .boxes import Boxes, beyond_ball

_PRODUCTS = 12_000_000
_LARGEST_TENSOR = 3_000_000
_LARGEST_TABLE = 60_000_000
_SMALL_TENSOR = 1500
_Terms = dict[tuple[int, ...], Fraction]
"""Coefficients by the exponents of (frequency, parameters..., gain entries...)."""


class Guardian:
    """The test that one or two polynomials have no common zero."""

    def __init__(self, polynomials: list[_Terms], balls: Balls, gain_entries: np.ndarray) -> None:
        check_time()
        self.balls, k = balls, balls.dimensions
        powers = np.array([key for terms in polynomials for key in terms]).reshape(-1, 1 + k + gain_entries.shape[1])
        part = np.repeat(np.arange(len(polynomials)), [len(terms) for terms in polynomials])
        # Only the parameters that occur get an axis, since an array has no more than 64.
        self._occurring = powers[:, 1 : k + 1].max(0, initial=0) > 0
        self._occurring[0] |= not self._occurring.any()
        axes = powers[:, [*np.flatnonzero(self._occurring) + 1, 0]]
        shape = (len(polynomials), *(axes.max(0, initial=0) + 1).tolist())
        monomials, which = np.unique(powers[:, k + 1 :], axis=0, return_inverse=True)
        self.size = math.prod(shape)
        if self.size > _LARGEST_TENSOR or self.size * len(monomials) > _LARGEST_TABLE or not len(powers):
            raise TooHard
        largest = [max(map(abs, terms.values()), default=1) for terms in polynomials]
        values = np.array([float(c / top) for terms, top in zip(polynomials, largest) for c in terms.values()])
        if abs(values).min() < 1e-200:
            raise TooHard
        self._coefficients = np.zeros((len(monomials), *shape))
        self._coefficients[which.ravel(), part, *axes.T] = values
        degrees = powers[:, 1 : k + 1].sum(1)
        self._magnitudes = np.zeros((len(monomials), shape[0], degrees.max() + 1, shape[-1]))
        np.add.at(self._magnitudes, (which.ravel(), part, degrees, powers[:, 0]), abs(values))
        self._weights = np.prod(gain_entries[:, None] ** monomials, axis=2)
        roundings = len(monomials) + 4 * int(monomials.sum(1).max()) + 2

        self.highest_frequency = np.inf if shape[-1] > 1 else 0.0
        self.cost = 4e-6 + self.size * 2e-7
        small = self.size <= _SMALL_TENSOR
        self.batch = 1024 if small else max(1, min(64, 4 ** int(math.log(2e6 / self.size, 4))))
        layout = Layout("lanes", 64, 4) if small else Layout("leading", self.batch)
        on_cpu = balls.verifier.devices[0].platform == "cpu"
        self._kernel = Batched(
            f"guardian {roundings}",
            lambda box, _: exclude_zero(box[0], box[1], roundings, *box[2:]),
            layout,
            small=self.batch if on_cpu else 0,
            patience=1.0 if small else math.inf,
            device=balls.verifier.device,
        )

    def __call__(self, boxes: Boxes, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        family = self.balls.family
        offset = (self.balls.centres[boxes.owner] - family.nominal) / family.scale
        # The margin covers the rounding of the offset and of the box's ends.
        middle, half_width = boxes.middle, boxes.half_width
        half_width = half_width + 4 * EPS * (abs(offset) + abs(middle) + half_width)
        ends = (offset + middle)[:, :, None] + half_width[:, :, None] * [-1, 1]
        outside, axes = None, np.append(self._occurring, True)
        if self.balls.norm.euclidean:
            outside = beyond_ball(middle, half_width, radius)
            outside[:, -1] -= 16 * EPS * (abs(middle) * (abs(offset) + abs(middle) + half_width)).sum(1)
            # Along the other parameters the function is taken at its least. Its slack covers the rounding of this sum.
            outside[:, -1] -= abs(outside[:, :-1][:, ~self._occurring]).sum(1)
            outside = outside[:, axes]
        frequencies = np.column_stack([boxes.low[:, -1] * (1 - 4 * EPS), boxes.high[:, -1] * (1 + 4 * EPS)])
        weights = self._weights[boxes.owner]
        coefficients, magnitudes = (
            np.tensordot(weights, self._coefficients, 1),
            np.tensordot(abs(weights), self._magnitudes, 1),
        )
        blame = np.zeros(boxes.low.shape)
        proved, blame[:, axes] = self._kernel(
            (coefficients, magnitudes, ends[:, self._occurring], frequencies, outside)
        )
        return proved, blame


def _characteristic(exact: Exact, left: np.ndarray | None, right: np.ndarray) -> Polynomial:
    """det(s left - right), each row times its denominators. Unknowns of an algebraic loop have no s."""
    rows, n = right.shape
    left = np.eye(rows) if left is None else left
    s, matrix = exact.variable(0), []
    for i in range(rows):
        entries = [exact("add", exact("mul", s, left[i, j]), exact("neg", right[i, j])) for j in range(n)]
        matrix.append(exact.over_common_denominator([*entries, *map(exact.of, left[i, n:])])[0])
    return exact.determinant(matrix)


def _on_edge(terms: _Terms, order: int, damping: float, unit: Fraction) -> list[_Terms]:
    """The remainder of p after division by s^2 + 2 damping w s + w^2, as two polynomials in w / unit of one degree.

    Without damping they are even, and are written in its square.
    """
    chebyshev = [Fraction(-1), Fraction(0)]
    for _ in range(order):
        chebyshev.append(-2 * Fraction(damping) * chebyshev[-1] - chebyshev[-2])
    stride, pair = 1 if damping else 2, []
    for lag in (0, 1):
        part = {
            ((j - lag) // stride, *rest): c * chebyshev[j + lag] * unit**j
            for (j, *rest), c in terms.items()
            if chebyshev[j + lag]
        }
        pair.append(part)
    degree = max(key[0] for part in pair for key in part)
    for i, part in enumerate(pair):
        # Multiplying by 1 + w raises the degree without adding a zero, not even at infinity.
        while part and max(key[0] for key in part) < degree:
            raised: defaultdict[tuple[int, ...], Fraction] = defaultdict(Fraction, part)
            for (j, *rest), c in part.items():
                raised[j + 1, *rest] += c
            pair[i] = part = {key: c for key, c in raised.items() if c}
    return pair


def guardians(formulas: SymbolicLoop, balls: Balls) -> list[Guardian]:
    """Raises TooHard if the loop is not rational, or too large to expand."""
    family, region = formulas.loop.family, formulas.loop.region
    k = len(family.parameters)
    gains = flat_inputs(balls.centres, balls.gains)[1:]
    # A gain entry that differs between the loops is one more variable, so that one expansion serves them all.
    varying = [(i, j) for i, gain in enumerate(gains) for j, row in enumerate(gain) if np.ptp(row)]
    gain_entries = np.array([gains[i][j] for i, j in varying]).reshape(-1, balls.count).T
    variables = 1 + k + len(varying)
    exact = Exact(_PRODUCTS, variables)

    def operate(op: str, *arguments: Any) -> Any:
        if op != "input":
            return exact(op, *arguments)
        i, j = arguments
        if i == 0:
            return exact("add", family.nominal[j], exact("mul", family.scale[j], exact.variable(1 + j)))
        return (
            exact.variable(1 + k + varying.index((i - 1, j))) if (i - 1, j) in varying else exact.of(gains[i - 1][j][0])
        )

    def terms_of(polynomial: Any) -> _Terms:
        terms = {}
        for monomial, c in dict(polynomial).items():
            check_time()
            terms[tuple(exponents(monomial, variables))] = Fraction(c)
        return terms

    def conditions(pencil: Entries, damping: float) -> list[list[_Terms]]:
        leaves, structure = jax.tree.flatten(pencil)
        terms = terms_of(
            _characteristic(exact, *jax.tree.unflatten(structure, formulas.graph.evaluate(leaves, operate)))
        )
        order = pencil[1].shape[1]
        first, last = ({(0, *rest): c for (j, *rest), c in terms.items() if j == power} for power in (order, 0))
        if not first or not last:
            raise TooHard
        ratio = max(map(abs, last.values())) / max(map(abs, first.values()))
        unit = Fraction(2) ** ((ratio.numerator.bit_length() - ratio.denominator.bit_length()) // order)
        return [[first], [last], *([_on_edge(terms, order, damping, unit)] if order > 1 else [])]

    formulas.graph.evaluate(formulas.plant, operate)
    found = conditions(formulas.equations, region.damping) if region.damping else []
    found += conditions(formulas.shifted, 0.0) if region.decay or not region.damping else []
    found = [[terms_of(divisor)] for divisor in exact.divisors] + found
    constant = [(0,) * variables]
    return [Guardian(pair, balls, gain_entries) for pair in found if len(pair) > 1 or list(pair[0]) != constant]
