"""Closed loops in rational arithmetic. Every float64 is a fraction, so nothing here is rounded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from sweep_kernels.loops.interconnection import Interconnection


def fraction(x: Any) -> fmpq:
    """The exact value of a finite float. A fraction is passed through."""
    return x if isinstance(x, fmpq) else fmpq(*float(x).as_integer_ratio())


def fractions(X: Any) -> fmpq_mat:
    """A matrix of finite floats or fractions."""
    rows, columns = np.shape(X)
    return fmpq_mat(rows, columns, list(map(fraction, np.ravel(X))))


def pencil(connection: Interconnection) -> tuple[fmpq_mat | None, fmpq_mat]:
    """left and right of left dx/dt = right x, for a loop whose matrices are NumPy's. left = None is the identity.

    With feedthrough, u follows dx/dt among the unknowns, as in `Pencil`.
    """
    A, B, C, D, E = connection.plant
    left, right = None if E is None else fractions(E), fractions(A)
    if connection.output is not None and D is not None:
        K = fractions(connection.output)
        mass, algebraic = identity(len(A)) if left is None else left, identity(K.nrows()) - K * fractions(D)
        upper = [x + y for x, y in zip(mass.tolist(), (-fractions(B)).tolist())]
        lower = [[0] * len(A) + row for row in algebraic.tolist()]
        return fmpq_mat(upper + lower), fmpq_mat(right.tolist() + (K * fractions(C)).tolist())
    if connection.output is not None:
        right += fractions(B) * fractions(connection.output) * fractions(C)
    if connection.state is not None:
        right -= fractions(B) * fractions(connection.state)
    if connection.derivative is not None:
        left = (identity(len(A)) if left is None else left) - fractions(B) * fractions(connection.derivative)
    return left, right


def solved(left: fmpq_mat | None, right: fmpq_mat) -> fmpq_mat | None:
    """The closed-loop matrix of a pencil, or None if the loop is ill posed."""
    if left is None:
        return right
    try:
        return fmpq_mat(left.solve(right).tolist()[: right.ncols()])
    except ZeroDivisionError:
        return None


def identity(n: int) -> fmpq_mat:
    return fmpq_mat(n, n, [int(i == j) for i in range(n) for j in range(n)])


def interpolated(values: Sequence[fmpq], first: int = 1) -> fmpq_poly:
    """The polynomial with these values at first, first + 1, ..."""
    count = len(values)
    powers = fmpq_mat([[(first + x) ** j for j in range(count)] for x in range(count)])
    return fmpq_poly(powers.solve(fmpq_mat(count, 1, list(values))).entries())
