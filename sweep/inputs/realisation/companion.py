"""Controller-canonical forms, which hold the coefficients of a denominator as they are."""

import math
from collections.abc import Sequence

import numpy as np
from flint import fmpq, fmpq_poly

from .blocks import Block, Ratio, exact, parallel, rounded


def companion(numerators: Sequence[fmpq_poly], denominator: fmpq_poly) -> Block:
    """One input, and an output for each numerator, in the coordinates of scipy's `tf2ss`.

    Dividing by the leading coefficient would move the poles, so it stays on the left, scaled by a power of two.
    """
    n, leading = denominator.degree(), denominator.leading_coefficient()
    exponent = math.frexp(rounded([leading])[0])[1]
    unit = fmpq(2) ** (1 - exponent) * (1 if leading > 0 else -1)
    coefficients = rounded(reversed((denominator * unit).coeffs()))
    A, B, mass = np.eye(n, k=-1), np.zeros((n, 1)), np.ones(n)
    A[:1] = 0.0 - coefficients[1:]
    B[:1] = mass[:1] = coefficients[0]
    divided = [divmod(numerator, denominator) for numerator in numerators]
    C = [rounded(rest[power] / leading for power in reversed(range(n))) for _, rest in divided]
    D = [rounded([direct[0]]) for direct, _ in divided]
    return Block(A, B, np.array(C), np.array(D), mass)


def by_columns(entries: Sequence[Sequence[Ratio]]) -> Block:
    """Companion forms for each input. A pole that several inputs share appears once for each."""
    inputs, blocks = np.eye(len(entries[0])), []
    for selector, column in zip(inputs, zip(*entries)):
        for denominator, rows in _groups(column):
            numerators = [
                entry.numerator * (denominator // entry.denominator) if row in rows else fmpq_poly()
                for row, entry in enumerate(column)
            ]
            block = companion(numerators, denominator)
            blocks.append(block._replace(B=block.B * selector, D=block.D * selector))
    return parallel(blocks)


def _groups(column: Sequence[Ratio]) -> list[tuple[fmpq_poly, set[int]]]:
    """Common denominators and their rows. Entries are joined if they share a factor and nothing must be rounded."""
    groups: list[tuple[fmpq_poly, set[int]]] = []
    for row in sorted(range(len(column)), key=lambda row: -column[row].denominator.degree()):
        own = column[row].denominator
        for index, (common, rows) in enumerate(groups):
            shared = common.gcd(own)
            extra = own // shared
            joined = common * extra / extra.leading_coefficient()
            if shared.degree() > 0 and [exact(x) for x in rounded(joined.coeffs())] == joined.coeffs():
                groups[index] = joined, rows | {row}
                break
        else:
            groups.append((own, {row}))
    return groups
