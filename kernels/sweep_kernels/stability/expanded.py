"""The verdict from a characteristic polynomial whose coefficients are tabulated by monomials in a few variables.

It works on scalars in JAX, and on rows with one value a system in NumPy.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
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


@lru_cache(maxsize=64)
def _blocks(monomials: tuple[Monomial, ...]) -> list[tuple[int, int, np.ndarray]]:
    """For each power of each variable: the variable, the power, and the rows that are multiplied by it once more.

    For a first power those count from the very first monomial, and otherwise from the first of the block before.
    """
    rows, members = {m: i for i, m in enumerate(monomials)}, defaultdict(list)
    for m in monomials[1:]:
        j = max(j for j, power in enumerate(m) if power)
        members[j, m[j]].append(rows[(*m[:j], m[j] - 1, *m[j + 1 :])])
    return [(j, power, np.array(parents) - parents[0]) for (j, power), parents in members.items()]


def monomial_array(monomials: Sequence[Monomial], x: Sequence[Any]) -> Any:
    """The same as one array. They must be ordered by the exponent of the last variable, then of the one before."""
    xp = library(*x)
    blocks = [xp.ones((1, *xp.shape(x[0])))]
    for j, power, parents in _blocks(tuple(monomials)):
        # The blocks are joined only when they must be, since that copies them.
        if power == 1 and parents[-1] >= len(blocks[0]):
            blocks = [xp.concatenate(blocks)]
        source = blocks[0 if power == 1 else -1]
        blocks.append((source[: len(parents)] if parents[-1] == len(parents) - 1 else source[parents]) * x[j])
    return xp.concatenate(blocks)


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
