"""A matrix of transfer functions, in which a pole that entries share is one pole."""

import warnings
from collections.abc import Sequence

import numpy as np
from flint import fmpq_poly

from .blocks import Block, Ratio, rounded
from .companion import by_columns, companion
from .modal import TransferMatrix, is_faithful, modal_form
from .poles import Tolerance, solve

SHARED = (Tolerance(1e-15, zeros=False), Tolerance(2e-13, zeros=False), Tolerance(2e-13, zeros=True))
"""Poles are shared if such a change of the coefficients makes them so. The least that saves states is taken."""
NEARLY_SHARED = Tolerance(1e-9, zeros=True)
"""If only this larger change does, the copies are kept, which is the safe side, and an unstable one is reported."""


def realise(entries: Sequence[Sequence[Ratio]], discrete: bool) -> Block:
    """Companion forms wherever they need no more states than the modal form, since their poles are exact."""
    if len(entries) == len(entries[0]) == 1:
        return companion([entries[0][0].numerator], entries[0][0].denominator)
    by_rows = by_columns(list(zip(*entries))).transposed()
    plain = min(by_columns(entries), by_rows, key=lambda block: len(block.A))
    least = max(entry.denominator.degree() for row in entries for entry in row)
    if len(plain.A) == least:
        return plain
    G = _in_floats(entries, plain.D, discrete)
    best, loosest = plain, modal_form(G, SHARED[-1])
    for tolerance in SHARED:
        if len(best.A) <= len(loosest.block.A):
            break
        modal = loosest if tolerance == SHARED[-1] else modal_form(G, tolerance)
        if len(modal.block.A) < len(best.A) and is_faithful(modal.block, G, loosest.poles):
            best = modal.block
    unstable = _unstable_in(best, discrete)
    if len(best.A) > least and unstable > 1 and _unstable_in(modal_form(G, NEARLY_SHARED).block, discrete) < unstable:
        warnings.warn(
            "Entries of the transfer matrix nearly share a pole that is not stable, but not to within rounding. "
            "It is kept more than once, and feedback can hardly move the copy. If it is one pole, give the system "
            "in state-space form.",
            stacklevel=2,
        )
    return best


def _unstable_in(block: Block, discrete: bool) -> int:
    """About how many poles are not clearly stable."""
    poles = np.linalg.eigvals(block.A / block.mass[:, None])
    slack = NEARLY_SHARED.relative * abs(poles).max()
    return int((abs(poles) >= 1 - slack if discrete else poles.real >= -slack).sum())


def _in_floats(entries: Sequence[Sequence[Ratio]], direct: np.ndarray, discrete: bool) -> TransferMatrix:
    length = 1 + max(entry.denominator.degree() for row in entries for entry in row)
    numerators, which = np.zeros((*direct.shape, length)), np.zeros(direct.shape, int)
    distinct: list[fmpq_poly] = []
    for i, j in np.ndindex(direct.shape):
        numerator, denominator = (part / entries[i][j].denominator.leading_coefficient() for part in entries[i][j])
        if denominator not in distinct:
            distinct.append(denominator)
        numerators[i, j] = rounded(numerator[power] for power in reversed(range(length)))
        which[i, j] = distinct.index(denominator)
    return TransferMatrix(numerators, [solve(denominator) for denominator in distinct], which, direct, discrete)
