"""Linear systems, ranks and pseudoinverses, real or complex."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..tolerances import EPS, RANK
from .basic import (
    Matrix,
    Scalar,
    Vector,
    batch_first,
    highest,
    largest,
    nonzero,
    norm,
    pick,
    power_of_two,
    square,
    unit,
)

_BLOCK = 8
"""Blocks whose size is a multiple of this fill whole vectors."""


def eliminate(A: Matrix, B: Matrix) -> tuple[Matrix, Vector]:
    """inv(A) B by Gauss-Jordan elimination with row pivoting, and the pivots, signed so that they multiply to det A."""
    n = len(A)
    index = jnp.arange(n)

    def step(table: Matrix, k: Scalar) -> tuple[Matrix, Scalar]:
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        chosen = largest(jnp.where(index >= k, square(column), -1))
        pivot = pick(chosen, column)
        row = pick(chosen, table) / pivot
        displaced = lax.dynamic_index_in_dim(table, k, 0, keepdims=False) - column[k] * row
        table = jnp.where(chosen[:, None], displaced, table - column[:, None] * row)
        return jnp.where((index == k)[:, None], row, table), jnp.where(chosen[k], pivot, -pivot)

    table, pivots = lax.scan(step, jnp.concatenate([A, B], axis=1), index)
    return table[:, n:], pivots


def solve(A: Matrix, B: Matrix | Vector) -> Matrix | Vector:
    """inv(A) B. A singular A gives huge or non-finite entries."""
    return eliminate(A, B.reshape(len(B), -1))[0].reshape(B.shape)


@batch_first
def inverse(A: Matrix) -> Matrix:
    return solve(A, jnp.eye(len(A), dtype=A.dtype))


def unpivoted_inverse(A: Matrix, halvings: int = 2) -> Matrix:
    """A quarter of the work of `inverse`. A small pivot spoils it, so its user must check the residual."""
    if halvings and (h := len(A) // (2 * _BLOCK) * _BLOCK):
        # By Schur's complement, most of the work is in matrix products.
        P = unpivoted_inverse(A[:h, :h], halvings - 1)
        U = P @ A[:h, h:]
        Q = unpivoted_inverse(A[h:, h:] - A[h:, :h] @ U, halvings - 1)
        L = Q @ (A[h:, :h] @ P)
        return jnp.block([[P + U @ L, -(U @ Q)], [-L, Q]])
    index = jnp.arange(len(A))

    def step(k: Scalar, X: Matrix) -> Matrix:
        column, row = (lax.dynamic_index_in_dim(X, k, axis, keepdims=False) for axis in (1, 0))
        here = index == k
        row = jnp.where(here, 1, row) / row[k]
        return jnp.where(here[:, None], row, jnp.where(here, 0, X) - jnp.outer(column, row))

    return lax.fori_loop(0, len(A), step, A)


def regular_inverse(A: Matrix, magnitude: Matrix | None = None) -> Matrix:
    """inv(A), or NaN if rounding errors in its entries could make A singular.

    `magnitude` is the size of the terms that were added to form A. The test is rho(|inv A| magnitude) < 1 / (4 n eps),
    which does not depend on the units of rows or columns.
    """
    magnitude = abs(A) if magnitude is None else magnitude
    rows = 1 / power_of_two(magnitude.max(1))
    result = inverse(rows[:, None] * A) * rows
    amplification = abs(result) @ magnitude
    weights = amplification @ (amplification @ amplification.sum(1))
    return jnp.where(highest(amplification @ weights / weights) * 4 * len(A) * EPS < 1, result, jnp.nan)


class RowBasis(NamedTuple):
    """Q = T M, where the first `rank` rows of Q are an orthonormal basis of the rows of M and the rest are zero."""

    Q: Matrix
    T: Matrix
    pivots: Vector
    """Falling estimates of the singular values of M, relative to the first."""

    @property
    def rank(self) -> Scalar:
        return (self.pivots > RANK).sum()

    @property
    def right_inverse(self) -> Matrix:
        """Maps b to the least-norm solution of M x = b, if there is one."""
        return self.Q.conj().T @ self.T

    @property
    def smallest(self) -> Scalar:
        """The last pivot that counts as nonzero."""
        return jnp.where(self.pivots > RANK, self.pivots, 1).min()


def row_basis(M: Matrix, scale: Scalar | float | None = None) -> RowBasis:
    """Gram-Schmidt with pivoting, applied twice. Pivots are relative to `scale`, by default the longest row."""
    rows, columns = M.shape
    count = min(rows, columns)
    reference = nonzero(norm(M, 1).max()) if scale is None else scale

    def step(state: tuple[Matrix, Matrix], k: Scalar) -> tuple[tuple[Matrix, Matrix], Scalar]:
        rest, basis = state
        row = pick(largest(square(rest[:, :columns]).sum(1)), rest)
        row = row - (basis[:, :columns].conj() @ row[:columns]) @ basis
        length = norm(row[:columns])
        row = jnp.where(length > RANK * reference, row / length, 0)
        rest = rest - jnp.outer(rest[:, :columns] @ row[:columns].conj(), row)
        return (rest, jnp.where((jnp.arange(count) == k)[:, None], row, basis)), length / reference

    table = jnp.concatenate([M, jnp.eye(rows, dtype=M.dtype)], axis=1)
    (_, basis), pivots = lax.scan(step, (table, jnp.zeros_like(table[:count])), jnp.arange(count))
    return RowBasis(basis[:, :columns], basis[:, columns:], pivots)


def pinv(M: Matrix) -> Matrix:
    """The Moore-Penrose inverse, for any rank."""
    V = row_basis(M).Q.conj().T
    return V @ row_basis((M @ V).T).right_inverse.T


def orthonormal(M: Matrix) -> Matrix:
    """Gram-Schmidt, applied twice, for rows that are independent or exactly zero."""

    def step(k: Scalar, basis: Matrix) -> Matrix:
        row = lax.dynamic_index_in_dim(M, k, keepdims=False)
        for _ in range(2):
            row = row - (basis.conj() @ row) @ basis
        return lax.dynamic_update_index_in_dim(basis, unit(row), k, 0)

    return lax.fori_loop(0, len(M), step, jnp.zeros_like(M))
