"""Exact polynomials, and the state-space blocks that are rounded from them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_poly


class Block(NamedTuple):
    """diag(mass) dx/dt = A x + B u, y = C x + D u."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    mass: np.ndarray

    def transposed(self) -> "Block":
        return Block(self.A.T, self.C.T, self.B.T, self.D.T, self.mass)


class Ratio(NamedTuple):
    numerator: fmpq_poly
    denominator: fmpq_poly


def exact(x: float) -> fmpq:
    return fmpq(*float(x).as_integer_ratio())


def polynomial(coefficients: Sequence[float]) -> fmpq_poly:
    """From floats, the highest power first."""
    return fmpq_poly([exact(x) for x in reversed(coefficients)])


def rounded(values: Iterable[fmpq]) -> np.ndarray:
    """The nearest floats. Python rounds a quotient of integers correctly, and raises OverflowError beyond the range."""
    return np.array([int(x.p) / int(x.q) for x in values], float)


def diagonal(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The block diagonal of square matrices, some of which may be empty."""
    ends = np.cumsum([0, *map(len, matrices)])
    whole = np.zeros((ends[-1], ends[-1]))
    for matrix, start, end in zip(matrices, ends, ends[1:]):
        whole[start:end, start:end] = matrix
    return whole


def parallel(blocks: Sequence[Block]) -> Block:
    """The sum of systems that have the same inputs and outputs."""
    A, B, C, D, mass = zip(*blocks)
    return Block(diagonal(A), np.vstack(B), np.hstack(C), np.sum(D, axis=0), np.concatenate(mass))
