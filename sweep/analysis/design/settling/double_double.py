"""Characteristic polynomials of many small loops at once, to about 32 digits and with a bound on the error.

This settles most doubts far sooner than rational arithmetic. Each number is a sum of two floats (Dekker 1971).
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from sweep_kernels.loops.interconnection import Interconnection

_MOST_STATES = 6
_MOST_CHANNELS = 16
_RANGE = 2.0**40
"""With entries this near to 1, no product in a loop of that size overflows or underflows."""
_ERROR = 2.0**-94
"""Relative to the size of its terms: no term of a coefficient meets 400 operations, each right to 2^-103."""
_SPLITTER = 2.0**27 + 1


def _two_sum(x: Any, y: Any) -> tuple[Any, Any]:
    """x + y, and what rounding it lost."""
    total = x + y
    part = total - x
    return total, (x - (total - part)) + (y - part)


def _halves(x: Any) -> tuple[Any, Any]:
    """Two floats of 26 bits, whose products are exact."""
    spread = _SPLITTER * x
    high = spread - (spread - x)
    return high, x - high


@dataclass(frozen=True, slots=True)
class _Number:
    """high + low, for each loop of a batch; and the sum of the sizes of the terms that formed it."""

    high: Any
    low: Any
    size: Any

    def __neg__(self) -> "_Number":
        return _Number(-self.high, -self.low, self.size)

    def __add__(self, other: "_Number") -> "_Number":
        high, low = _two_sum(self.high, other.high)
        return _Number(*_two_sum(high, low + (self.low + other.low)), self.size + other.size)

    def __mul__(self, other: "_Number") -> "_Number":
        high, (a, b), (c, d) = self.high * other.high, _halves(self.high), _halves(other.high)
        low = a * c - high + a * d + b * c + b * d
        return _Number(high, low + (self.high * other.low + self.low * other.high), self.size * other.size)


def _numbers(X: Any) -> np.ndarray:
    """A stack of matrices as one matrix of numbers."""
    return np.array([[_Number(x, 0.0, abs(x)) for x in row] for row in np.moveaxis(X, 0, -1).copy()])


def _berkowitz(M: np.ndarray) -> list[_Number]:
    """The coefficients of det(sI - M) after the leading 1, by a recurrence that does not divide."""
    coefficients: list[_Number] = []
    for k in range(len(M)):
        series, column = [-M[k, k]], M[:k, k]
        for power in range(k):
            column = M[:k, :k] @ column if power else column
            series.append(-(M[k, :k] @ column))
        coefficients = [
            reduce(add, [*coefficients[i : i + 1], *(coefficients[j] * series[i - 1 - j] for j in range(i))], series[i])
            for i in range(k + 1)
        ]
    return coefficients


def close_polynomials(connections: Interconnection) -> np.ndarray:
    """(loop, 3, n): the coefficients after the leading 1 as two floats each, and a bound on their errors.

    NaN for a loop that is too large or too badly scaled, or that needs a linear solve.
    """
    (A, B, C, D, E), state, derivative, output = connections
    factors: list[Any] = [B, -state] if state is not None else [B, output, C]
    explicit = E is None and derivative is None and (D is None or output is None)
    if not explicit or A.shape[1] > _MOST_STATES or max(np.shape(factors[1])[1:]) > _MOST_CHANNELS:
        return np.full((len(A), 3, A.shape[1]), np.nan)
    with np.errstate(all="ignore"):
        closed = _numbers(A) + reduce(np.matmul, map(_numbers, factors))
        found = np.array([[c.high, c.low, _ERROR * c.size] for c in _berkowitz(closed)]).T
    entries = abs(np.hstack([np.reshape(X, (len(A), -1)) for X in (A, *factors)]))
    in_range = ((entries == 0) | ((entries > 1 / _RANGE) & (entries < _RANGE))).all(1)
    return np.where(in_range[:, None, None], found, np.nan)
