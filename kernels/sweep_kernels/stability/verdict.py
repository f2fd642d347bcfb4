"""The fast test, and the eigenvalue test that settles what it cannot."""

from enum import IntEnum

from ..boundary import kernel
from ..linalg.balance import balance
from ..linalg.basic import Matrix, Scalar, highest, norm
from ..linalg.eigen import eigenvalues
from ..linalg.entries import library
from ..tolerances import STABILITY_BAND
from .routh import Rows, routh_test
from .squaring import Frame, squaring_test

DENSE_UNROLLED = 8
"""Routh's test is unrolled up to this many states."""
SPARSE_UNROLLED = 14
"""And up to this many, if known zeros make it no more work than that."""


class Verdict(IntEnum):
    unstable = 0
    stable = 1
    invalid = 2
    undecided = 3


def verdict_code(proved: Scalar, refuted: Scalar) -> Scalar:
    xp = library(proved, refuted)
    return xp.where(proved, Verdict.stable, xp.where(refuted, Verdict.unstable, Verdict.undecided)).astype(xp.int8)


def verdict(
    A: Matrix,
    sizes: Matrix | None = None,
    roundings: int = 0,
    most_unrolled: int = DENSE_UNROLLED,
    frame: Frame | None = None,
) -> Scalar:
    """The fast test. A matrix that is not finite is never called stable.

    If A was formed from terms of these `sizes` in so many `roundings`, the verdict is that of its exact value.
    """
    if len(A) > most_unrolled:
        return verdict_code(*squaring_test(A, sizes, roundings, frame))
    return unrolled_verdict(_rows(A), None if sizes is None else _rows(sizes), roundings)


def _rows(X: Matrix) -> Rows:
    return [[X[i, j] for j in range(len(X))] for i in range(len(X))]


def unrolled_verdict(A: Rows, sizes: Rows | None = None, roundings: int = 0) -> Scalar:
    """The fast test on separate entries, some of them known numbers."""
    return verdict_code(*routh_test(A, sizes, roundings))


def stable_by_eigenvalues(A: Matrix) -> Scalar:
    """Whether every eigenvalue is left of the axis by more than rounding could move a well-conditioned one."""
    A = balance(A)
    return highest(eigenvalues(A).real) < -STABILITY_BAND * len(A) * norm(A)


@kernel(A="nn")
def is_stable(A: Matrix) -> Scalar:
    """True only where the fast test proves that every eigenvalue of A has a negative real part.

    False means unstable, or too close to the axis to prove. `sweep.is_stable` gives those a second pass.

    Args:
        A: (n, n).

    Returns:
        A boolean.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     bool(sweep_kernels.is_stable([[0, 1], [-2, -3]]))
        True
    """
    return verdict(A) == Verdict.stable


@kernel(A="nn")
def abscissa(A: Matrix) -> Scalar:
    """The largest real part of the eigenvalues of A; NaN if A is not finite.

    Args:
        A: (n, n).

    Returns:
        A number.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     round(float(sweep_kernels.abscissa([[0, 1], [-2, -3]])), 9)
        -1.0
    """
    return highest(eigenvalues(A).real)
