"""The verdict from a characteristic polynomial whose coefficients are tabulated by monomials in a few variables.

It works on scalars in JAX, and on rows with one value a system in NumPy.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from ..linalg.basic import Scalar
from ..linalg.entries import Entry, dot, library, multiply
from ..linalg.stages import stored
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

    terms, term_sizes = (monomial_entries(monomials, stored(y, on_cpu=False)) for y in (x, sizes))
    values, errors = [dot(row, terms) for row in entries(table[0])], [dot(row, term_sizes) for row in entries(table[1])]
    values, errors = stored(values, on_cpu=False), stored(errors, on_cpu=False)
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
    return _all_tested((table @ terms, errors @ term_sizes, weights) for table, errors, weights in tables)


def _all_tested(polynomials: Iterable[tuple[Any, Any, Any]]) -> tuple[Scalar, Scalar]:
    posed, proved, refuted = cast(list[Any], [np.True_, np.True_, np.False_])
    for values, errors, weights in polynomials:
        if len(values) == 1:
            posed = (abs(values[0]) > errors[0]) & posed
            continue
        stable, unstable = table_test(values * library(values).where(values[0] < 0, -1.0, 1.0), errors, weights)
        proved, refuted = stable & proved, unstable | refuted
    return proved & posed, refuted & posed


class GroupedTables:
    """For NumPy and runs of systems that share their last variables, from `split` on. Those are summed once a run.

    No term passes through more roundings than in `expanded_test`, so the same errors hold.
    """

    def __init__(self, tables: Sequence[Any], monomials: Sequence[Monomial], split: int) -> None:
        self._split = split
        self.own = [m[:split] for m in monomials if not any(m[split:])]
        self._shared = [m[split:] for m in monomials if not any(m[:split])]
        rows, columns = ({m: i for i, m in enumerate(some)} for some in (self.own, self._shared))
        places = slice(None), [rows[m[:split]] for m in monomials], [columns[m[split:]] for m in monomials]

        def spread(table: np.ndarray) -> np.ndarray:
            result = np.zeros((len(table), len(rows), len(columns)))
            result[places] = table
            return result

        self._tables = [(spread(values), spread(errors), weights) for values, errors, weights in tables]

    def test(self, x: Sequence[Any], sizes: Sequence[Any], starts: np.ndarray) -> tuple[Scalar, Scalar]:
        """As `expanded_test`, for runs that begin at these rows."""
        runs = list(map(slice, starts, [*starts[1:], None]))

        def terms(y: Sequence[Any]) -> tuple[Any, Any]:
            shared = [row[starts] for row in y[self._split :]]
            return monomial_array(self.own, y[: self._split]), monomial_array(self._shared, shared)

        def summed(table: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
            for_each = (shared.T @ table.reshape(-1, len(shared)).T).reshape(len(runs), len(table), -1)
            return np.concatenate([small @ own[:, run] for small, run in zip(for_each, runs)], axis=1)

        of_x, of_sizes = terms(x), terms(sizes)
        return _all_tested((summed(values, *of_x), summed(errors, *of_sizes), b) for values, errors, b in self._tables)
