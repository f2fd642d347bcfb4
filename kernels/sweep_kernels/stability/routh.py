"""The verdict for small matrices: Berkowitz's characteristic polynomial and Routh's table, with error bounds.

Everything is unrolled over scalar entries, so under vmap XLA makes SIMD loops of it, and known zeros cost nothing.
The bounds are componentwise, and so do not depend on the units of the states. docs/accuracy.md has the proof.
"""

from collections.abc import Sequence
from functools import reduce

from ..linalg.basic import Scalar
from ..linalg.entries import Entry, absolute, add, dot, is_zero, library, multiply, negate, subtract
from ..linalg.stages import after, stored
from ..tolerances import EPS, TINY

Rows = Sequence[Sequence[Entry]]
_Bounded = tuple[Entry, Entry]
ONE_STAGE = 5
"""Above this many states, the coefficients, their bounds and the table are a stage each."""


def _berkowitz(A: Rows, magnitudes: bool = False) -> list[Entry]:
    """The coefficients of det(sI - A), highest power first. With `magnitudes`, subtractions become additions."""
    coefficients: list[Entry] = [1.0]
    for k in range(len(A)):
        moments, column = [A[k][k]], [A[i][k] for i in range(k)]
        for power in range(k):
            moments.append(dot(A[k][:k], column))
            if power < k - 1:
                column = [dot(A[i][:k], column) for i in range(k)]
        terms = [dot(moments[: i + 1], coefficients[i::-1]) for i in range(k + 1)]
        combine = add if magnitudes else subtract
        coefficients = [1.0, *map(combine, [*coefficients[1:], 0.0], terms)]
        if ONE_STAGE <= k + 1 < len(A):
            coefficients = stored(coefficients, on_cpu=False)
    return coefficients


def _bounded_coefficients(A: Rows, sizes: Rows | None, roundings: int) -> list[_Bounded]:
    n = len(A)
    sizes = sizes or [[absolute(a) for a in row] for row in A]
    # With no entry below this floor no product of magnitudes underflows, so the relative bound covers underflow too.
    floor = 2.0 ** -(960 // n)
    magnitudes = _berkowitz([[0.0 if is_zero(size) else add(size, floor) for size in row] for row in sizes], True)
    if n > ONE_STAGE:
        magnitudes = stored(magnitudes)
        values = stored(_berkowitz([[after(magnitudes[-1], A[0][0]), *A[0][1:]], *A[1:]]))
    else:
        values = _berkowitz(A)
    # A term of coefficient i passes through at most (n + 1) i + n roundings here, of EPS / 2 each.
    errors = [multiply(magnitude, ((n + 1 + roundings) * i + n) * EPS) for i, magnitude in enumerate(magnitudes)]
    return [(1.0, 0.0), *list(zip(values, errors))[1:]]


def _next_row(upper: list[_Bounded], lower: list[_Bounded]) -> list[_Bounded]:
    """The next row of Routh's table. Its bounds hold if both leading entries are proved positive."""
    (a, error_a), (b, error_b) = upper[0], lower[0]
    xp = library(a, b, error_a, error_b)
    # Both quotients are positive wherever they matter. Taking |.| gives each division a single user, without which
    # XLA cuts the loop here and computes everything before the cut again.
    q = abs(xp.divide(a, b))
    error_q = abs(xp.divide(error_a + q * error_b + TINY, b - error_b)) * (1 + 4 * EPS) + 2 * EPS * q + TINY
    row = []
    for (x, error_x), (y, error_y) in zip(upper[1:], lower[1:]):
        value = subtract(x, multiply(q, y))
        inherited = add(error_x, add(multiply(q + error_q, error_y), multiply(error_q, absolute(y))))
        row.append((value, inherited * (1 + 4 * EPS) + EPS * abs(value) + TINY))
    return row + upper[len(lower) :]


def routh_test(A: Rows, sizes: Rows | None = None, roundings: int = 0) -> tuple[Scalar, Scalar]:
    """Whether A is proved Hurwitz, and whether it is proved not to be.

    If the entries were formed from terms of these `sizes`, in so many `roundings`, the proof is of their exact values.
    """
    coefficients = _bounded_coefficients(A, sizes, roundings)
    xp = library(*(x for pair in coefficients for x in pair))
    refuted = reduce(xp.logical_or, [xp.less(value, negate(error)) for value, error in coefficients[1:]])
    proved = xp.array(True)
    upper, lower = coefficients[0::2], coefficients[1::2]
    while lower:
        pivot, error = lower[0]
        refuted = refuted | (proved & xp.less(pivot, negate(error)))
        proved = proved & xp.greater(pivot, error)
        upper, lower = lower, _next_row(upper, lower) if len(upper) > 1 else []
    return proved, refuted


def operations(pattern: Sequence[Sequence[bool]]) -> int:
    """How many products Berkowitz's recurrence needs for a matrix with these nonzero entries."""
    count = 0
    for k in range(len(pattern)):
        column = [pattern[i][k] for i in range(k)]
        for _ in range(k):
            products = [sum(a and b for a, b in zip(pattern[i], column)) for i in range(k)]
            count += sum(products)
            column = [bool(product) for product in products]
        count += k * k
    return count
