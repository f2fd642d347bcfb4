"""The characteristic polynomial of a pencil whose entries are polynomials, from its values at as few points as it has
terms. Parameters of low rank give few terms, however many states there are.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_poly

from sweep_kernels.tracing.deadline import check_time

from . import rational
from .functions import TooHard

Monomial = tuple[int, ...]
"""The exponent of each variable."""
_Vectors = list[list[fmpq]]


def _basis(matrix: fmpq_mat) -> _Vectors:
    echelon, rank = matrix.rref()
    return echelon.tolist()[:rank]


def _rank(vectors: _Vectors) -> int:
    return len(vectors) if len(vectors) < 2 else fmpq_mat(vectors).rank()


def _raised(monomial: Monomial, j: int, by: int) -> Monomial:
    return (*monomial[:j], monomial[j] + by, *monomial[j + 1 :])


def _layers(matrix: np.ndarray, side: int) -> dict[Monomial, fmpq_mat]:
    """The square matrix that multiplies each monomial, with zeros for any columns that are missing."""
    layers: dict[Monomial, fmpq_mat] = defaultdict(lambda: fmpq_mat(side, side))
    for (i, j), entry in np.ndenumerate(matrix):
        for monomial, c in entry.terms():
            layers[tuple(map(int, monomial))][i, j] = c
    return dict(layers)


def determinant_polynomial(left: fmpq_mat | None, right: fmpq_mat, states: int) -> fmpq_poly:
    """det(left S - right), where S is diagonal with s for each state and then 1 for each algebraic unknown."""
    if left is None:
        return right.charpoly()
    side = left.nrows()
    if scale := left.det():
        solved = left.solve(right)
        return (
            scale
            * (solved if side == states else fmpq_mat([row[:states] for row in solved.tolist()[:states]])).charpoly()
        )
    values = []
    for s in range(states + 1):
        weights = fmpq_mat(side, side, [(s if i < states else 1) * (i == j) for i in range(side) for j in range(side)])
        values.append((left * weights - right).det())
    return rational.interpolated(values, first=0)


class PolynomialPencil:
    """left [dx/dt; w] = right x, as in `Pencil`. The entries are polynomials of one ring, free of its first variable.

    That variable stands for s in the result.
    """

    def __init__(self, left: np.ndarray | None, right: np.ndarray) -> None:
        self.ring, (self._side, self.states) = right[0, 0].context(), right.shape
        self._left, self._right = None if left is None else _layers(left, self._side), _layers(right, self._side)
        self._constant = (0,) * self.ring.nvars()
        if self._left == {self._constant: rational.identity(self.states)}:
            self._left = None
        self._directions = [
            (monomial, _basis(X), _basis(X.transpose()))
            for layers in (self._left or {}, self._right)
            for monomial, X in layers.items()
            if any(monomial)
        ]
        self._highest_degree = cache(self._degree_bound)

    def _degree_bound(self, variables: tuple[int, ...]) -> int:
        """A bound on the determinant's total degree in these variables.

        In a basis that suits the column spaces of the terms of each degree or more, so many rows can have that degree.
        The same goes for the row spaces.
        """
        degrees = [sum(monomial[j] for j in variables) for monomial, *_ in self._directions]
        bounds = [0, 0]
        steps = sorted({0, *degrees})
        for below, degree in zip(steps, steps[1:]):
            spaces = [spaces for own, (_, *spaces) in zip(degrees, self._directions) if own >= degree]
            for k, bases in enumerate(zip(*spaces)):
                full = any(len(basis) == self._side for basis in bases)
                bounds[k] += (degree - below) * (self._side if full else _rank([v for basis in bases for v in basis]))
        return min(bounds)

    def monomials(self, most: int) -> list[Monomial]:
        """All that the determinant can have, with all their divisors. Raises TooHard if there are more than `most`."""
        variables = [j for j in range(len(self._constant)) if any(monomial[j] for monomial, *_ in self._directions)]
        found, layer = {self._constant: None}, [self._constant]
        while layer:
            candidates = dict.fromkeys(_raised(m, j, 1) for m in layer for j in variables if not any(m[j + 1 :]))
            layer = []
            for monomial in candidates:
                check_time()
                support = tuple(j for j in variables if monomial[j])
                divisors_found = all(_raised(monomial, j, -1) in found for j in support)
                if divisors_found and sum(monomial) <= self._highest_degree(support):
                    layer.append(monomial)
                if len(found) + len(layer) > most:
                    raise TooHard
            found |= dict.fromkeys(layer)
        return list(found)

    def _at(self, point: Sequence[int]) -> fmpq_poly:
        check_time()

        def summed(layers: dict[Monomial, fmpq_mat]) -> fmpq_mat:
            total = fmpq_mat(self._side, self._side)
            for monomial, X in layers.items():
                if weight := math.prod(map(pow, point, monomial)):
                    total += X if weight == 1 else X * weight
            return total

        return determinant_polynomial(
            None if self._left is None else summed(self._left), summed(self._right), self.states
        )

    def characteristic(self, monomials: list[Monomial]) -> fmpq_mpoly:
        """Newton's interpolation, one variable after another. Each monomial's exponents are also its point."""
        values = {monomial: self._at(monomial) for monomial in monomials}
        for line in _lines(monomials):
            for k in range(1, len(line)):
                for i in range(len(line) - 1, k - 1, -1):
                    values[line[i]] = (values[line[i]] - values[line[i - 1]]) / k
        for line in _lines(monomials):
            for k in range(len(line) - 2, 0, -1):
                for i in range(k, len(line) - 1):
                    values[line[i]] = values[line[i]] - k * values[line[i + 1]]
        terms: dict[Monomial, Any] = {
            (power, *monomial[1:]): c for monomial, p in values.items() for power, c in enumerate(p.coeffs()) if c
        }
        result = self.ring.from_dict(terms)
        elsewhere = [-3 - 2 * j for j in range(len(self._constant))]
        assert result(*map(fmpq, elsewhere)) == self._at(elsewhere)(elsewhere[0]), "a term was missed"
        return result


def _lines(monomials: list[Monomial]) -> Iterator[list[Monomial]]:
    """For each variable in turn, the runs of monomials that differ in it alone, lowest first."""
    for j in range(len(monomials[0])):
        runs = defaultdict(list)
        for monomial in monomials:
            runs[_raised(monomial, j, -monomial[j])].append(monomial)
        yield from (sorted(run) for run in runs.values() if len(run) > 1)
