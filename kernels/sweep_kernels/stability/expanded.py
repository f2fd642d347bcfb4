"""The verdict from a characteristic polynomial whose coefficients are tabulated by monomials in a few variables.

It works on scalars in JAX, and on rows with one value a system in NumPy.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..linalg.basic import Scalar
from ..linalg.entries import Entry, dot, library, multiply
from .table import table_test, unrolled_table_test

Monomial = tuple[int, ...]
_UNROLLED_PRODUCTS, _UNROLLED_DEGREE = 240, 14
"""Not far beyond these XLA stops making a vector loop of unrolled code, and then repeats its work exponentially."""


def monomial_entries(monomials: Sequence[Monomial], x: Sequence[Entry]) -> list[Entry]:
    """The value of each. They must come with all their divisors, and after them."""
    values: dict[Monomial, Entry] = {}
    for m in monomials:
        j = max((j for j, power in enumerate(m) if power), default=None)
        values[m] = 1.0 if j is None else multiply(values[(*m[:j], m[j] - 1, *m[j + 1 :])], x[j])
    return list(values.values())


def monomial_array(monomials: Sequence[Monomial], x: Sequence[Any]) -> Any:
    """The same as one array. They must be ordered by the exponent of the last variable, then of the one before."""
    xp, rows = library(*x), {m: i for i, m in enumerate(monomials)}
    values = xp.ones((1, *xp.shape(x[0])))
    for j, factor in enumerate(x):
        blocks, start = [values], 0
        for power in range(1, 1 + max(m[j] for m in monomials)):
            parents = [
                rows[(*m[:j], power - 1, *m[j + 1 :])] - start
                for m in monomials
                if m[j] == power and not any(m[j + 1 :])
            ]
            start += len(blocks[-1])
            is_run = parents == list(range(len(parents)))
            blocks.append((blocks[-1][: len(parents)] if is_run else blocks[-1][np.array(parents)]) * factor)
        values = xp.concatenate(blocks)
    return values


def is_unrolled(monomials: int, degree: int) -> bool:
    return monomials * (degree + 1) <= _UNROLLED_PRODUCTS and degree <= _UNROLLED_DEGREE


def _unrolled_test(table: Any, monomials: Sequence[Monomial], x: Sequence[Entry], sizes: Sequence[Entry]) -> Any:
    def entries(matrix: Any) -> list[list[Entry]]:
        flat = jnp.unstack(matrix.ravel())
        return [list(flat[i : i + matrix.shape[1]]) for i in range(0, len(flat), matrix.shape[1])]

    terms, term_sizes = monomial_entries(monomials, x), monomial_entries(monomials, sizes)
    values, errors = [dot(row, terms) for row in entries(table[0])], [dot(row, term_sizes) for row in entries(table[1])]
    sign = jnp.where(values[0] < 0, -1.0, 1.0)
    return unrolled_table_test([(sign * y, error) for y, error in zip(values, errors)], entries(table[2]))


def expanded_test(
    tables: Sequence[Any], monomials: Sequence[Monomial], x: Sequence[Entry], sizes: Sequence[Entry]
) -> tuple[Scalar, Scalar]:
    """Whether all the polynomials are proved Hurwitz, and whether one is proved not to be.

    Each table is (values, errors, weights). One of degree 0 must be proved not to be zero before either is said.
    """
    xp = library(tables[0][0])
    if xp is not np and len(tables) == 1 and is_unrolled(len(monomials), len(tables[0][0]) - 1):
        return _unrolled_test(tables[0], monomials, x, sizes)
    terms, term_sizes = monomial_array(monomials, x), monomial_array(monomials, sizes)
    posed, proved, refuted = xp.array(True), xp.array(True), xp.array(False)
    for table, error_table, weights in tables:
        values, errors = table @ terms, error_table @ term_sizes
        if len(values) == 1:
            posed = posed & (abs(values[0]) > errors[0])
            continue
        stable, unstable = table_test(values * xp.where(values[0] < 0, -1.0, 1.0), errors, weights)
        proved, refuted = proved & stable, refuted | unstable
    return posed & proved, posed & refuted
