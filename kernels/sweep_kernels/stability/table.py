"""Routh's table with a running bound on its errors, in any basis with R[k+1] = s R[k] + b[k] R[k-1].

With b = 0 that is the powers of s. With the rows of a nearby polynomial's own table as the basis, little is left to
cancel, so that even lightly damped loops of high order are decided. docs/accuracy.md has the proof.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from ..linalg.basic import Scalar
from ..linalg.entries import Entry, add, library, multiply, negate, subtract
from ..linalg.stages import stored
from ..tolerances import EPS, TINY

Bounded = tuple[Entry, Entry]
"""A value, and a bound on its error."""
_MOST_DOUBT = 0.4
"""Below a half, 1 / (1 - doubt) is at most 1 + doubt (1 + 2 doubt)."""
_STAGE_ROWS = 3
_ONE: Bounded = (1.0, 2 * EPS)
"""Each row is divided by its first entry. Like the others, that carries enough error for the next row's roundings."""


class _Divisor(NamedTuple):
    """The first entry of a row. Unless it `is_clear` of zero, the bounds after it mean nothing."""

    reciprocal: Entry
    relative_error: Entry
    is_clear: Scalar

    def divide(self, x: Entry, error: Entry) -> Bounded:
        value = x * self.reciprocal
        return value, error * (self.reciprocal * (self.relative_error + 1)) + abs(value) * self.relative_error + TINY


def _divisor(pivot: Entry, error: Entry, xp: Any) -> _Divisor:
    # Taking |.| gives the division a single user, without which XLA cuts the loop here and computes all before again.
    reciprocal = abs(xp.divide(1.0, pivot))
    doubt = multiply(error, reciprocal)
    return _Divisor(
        reciprocal, doubt * (2 * doubt + 1 + 8 * EPS) + 8 * EPS, (doubt < _MOST_DOUBT) & (reciprocal > TINY)
    )


def _judged(proved: Scalar, refuted: Scalar, pivot: Bounded, divisor: _Divisor, xp: Any) -> tuple[Scalar, Scalar]:
    """After one more pivot. The first that is not proved positive refutes, if it is proved negative."""
    return proved & divisor.is_clear & xp.greater(pivot[0], 0.0), refuted | (
        proved & xp.less(pivot[0], negate(pivot[1]))
    )


def row_weights(b: np.ndarray) -> np.ndarray:
    """(row, entry): the b[k] of each entry's R[k]. None may be negative."""
    n = len(b)
    k = n - 1 - np.arange(n)[:, None] - 2 * np.arange(n // 2 + 1)
    return np.where(k > 0, b[np.maximum(k, 0)], 0)


def unrolled_table_test(coefficients: Sequence[Bounded], weights: Any = None) -> tuple[Scalar, Scalar]:
    """Whether a polynomial is proved Hurwitz, and whether it is proved not to be.

    The coefficients are those of R[n], R[n-1], ..., as separate entries. The first must be positive.
    """
    xp = library(*(x for pair in coefficients for x in pair))
    divisor = _divisor(*coefficients[0], xp)
    upper, row = [divisor.divide(*x) for x in coefficients[2::2]], list(coefficients[1::2])
    proved, refuted = divisor.is_clear, xp.array(False)
    for step in range(len(coefficients) - 1):
        divisor = _divisor(*row[0], xp)
        proved, refuted = _judged(proved, refuted, row[0], divisor, xp)
        lower, row = [divisor.divide(*x) for x in row[1:]], []
        for j, ((x, error_x), (y, error_y), (z, error_z)) in enumerate(
            zip(upper, [*lower, (0.0, 0.0)], [_ONE, *lower])
        ):
            b = 0.0 if weights is None else weights[step][j]
            row.append((add(subtract(x, y), multiply(b, z)), add(add(error_x, error_y), multiply(b, error_z))))
        upper = lower
        if step % _STAGE_ROWS == _STAGE_ROWS - 1 and len(row) > 2:
            flat = stored([proved, refuted, *(x for pair in upper + row for x in pair)], on_cpu=False)
            proved, refuted, pairs = flat[0], flat[1], list(zip(flat[2::2], flat[3::2]))
            upper, row = pairs[: len(upper)], pairs[len(upper) :]
    return proved, refuted


def table_test(values: Any, errors: Any, weights: Any) -> tuple[Scalar, Scalar]:
    """The same in a loop, on arrays whose first axis runs over the coefficients."""
    xp, width = library(values), weights.shape[1]

    def filled(rows: Any) -> Any:
        """A loop in JAX needs rows of one length. In NumPy they shrink."""
        return rows if xp is np else lax.pad(rows, 0.0, [(0, width - len(rows), 0)])

    def difference(x: Any, y: Any, first: float, b: Any, sign: float) -> Any:
        """x + sign y + b (first, y), where y lacks an entry in NumPy if the degree is even."""
        if xp is not np:
            return x + sign * y + b * lax.pad(y, first, [(1, -1, 0)])
        result = x.copy()
        result[: len(y)] += sign * y
        result[:1] += b[0] * first
        result[1:] += b[1 : len(x), None] * y[: len(x) - 1]
        return result

    def step(state: tuple[Any, ...], b: Any) -> tuple[tuple[Any, ...], None]:
        (x, error_x), (row, error), proved, refuted = state
        divisor = _divisor(row[0], error[0], xp)
        y, error_y = map(filled, divisor.divide(row[1:], error[1:]))
        below = difference(x, y, _ONE[0], b, -1.0), difference(error_x, error_y, _ONE[1], b, 1.0)
        return ((y, error_y), below, *_judged(proved, refuted, (row[0], error[0]), divisor, xp)), None

    divisor = _divisor(values[0], errors[0], xp)
    upper = tuple(map(filled, divisor.divide(values[2::2], errors[2::2])))
    state: Any = upper, (filled(values[1::2]), filled(errors[1::2])), divisor.is_clear, xp.array(False)
    if xp is not np:
        return lax.scan(step, state, weights)[0][2:]
    for b in weights:
        state = step(state, b)[0]
    return state[2:]
