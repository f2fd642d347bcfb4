"""The verdict in exact arithmetic, on the plant and the gain as they were given. docs/accuracy.md has the rules."""

from collections.abc import Callable, Iterator
from functools import cached_property

import jax
import numpy as np
import scipy
from flint import fmpq_mat, fmpq_poly

from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.stability.region import Region
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import check_time

from ..exact import rational, roots
from ..exact.readings import OutOfRange, Reading, Undefined, entrywise

LARGEST_BLOCK = 300
"""Of states that all act on each other. The exact polynomial of so many takes about a minute."""
_NUDGES = (1, -1, 2, -2, 3, -3)

Source = Callable[[Reading], Interconnection]
"""Gives a loop whose matrices are arrays of fractions."""


def half_plane_polynomials(p: fmpq_poly, region: Region, reading: Reading) -> Iterator[fmpq_poly]:
    """All are Hurwitz exactly if the roots of p are in the region."""
    if region.dt:
        yield roots.unfolded(p, reading.given(region.circle))
    elif region.decay or not region.damping:
        yield roots.shifted(p, reading.given(region.decay))
    if region.damping:
        yield roots.turned(p.coeffs(), fmpq_poly([0, 1]), reading.given(region.damping))


class _ExactLoop:
    def __init__(self, source: Source, region: Region, reading: Reading) -> None:
        check_time()
        self.region, self.reading = region, reading
        self.left, self.right = rational.pencil(source(reading))

    @cached_property
    def orientation(self) -> int:
        """The sign of the determinant that makes the loop well posed."""
        determinant = 1 if self.left is None else self.left.det()
        return (determinant > 0) - (determinant < 0)

    @cached_property
    def blocks(self) -> list[fmpq_mat]:
        """The diagonal blocks of the loop's matrix, with its states in an order that makes it block triangular."""
        matrix = rational.solved(self.left, self.right)
        assert matrix is not None
        entries = np.array(matrix.tolist(), object)
        count, labels = scipy.sparse.csgraph.connected_components(entries != 0, connection="strong")
        blocks = [fmpq_mat(entries[np.ix_(labels == i, labels == i)].tolist()) for i in range(count)]
        return sorted(blocks, key=fmpq_mat.nrows)

    def polynomials(self) -> Iterator[fmpq_poly]:
        """Those of every block. Blocks that are too large are left out."""
        for block in self.blocks:
            check_time()
            if block.nrows() <= LARGEST_BLOCK:
                yield from half_plane_polynomials(block.charpoly(), self.region, self.reading)

    @property
    def is_stable(self) -> bool:
        return all(map(roots.is_hurwitz, self.polynomials()))


def _verdict(source: Source, region: Region) -> Verdict:
    loop = _ExactLoop(source, region, reading := Reading())
    if not loop.orientation:
        return Verdict.invalid
    stable = loop.is_stable
    if not stable and loop.left is None:
        return Verdict.unstable
    typed = [_ExactLoop(source, region, Reading(decimal=True))] if reading.met_decimal else []
    nudged = [_ExactLoop(source, region, Reading(nudge=nudge)) for nudge in _NUDGES if reading.met_inexact]
    if not all(other.orientation for other in typed) or any(other.orientation != loop.orientation for other in nudged):
        return Verdict.invalid
    if not stable or any(roots.has_mirrored_roots(p) for other in typed for p in other.polynomials()):
        return Verdict.unstable
    if loop.blocks[-1].nrows() > LARGEST_BLOCK or not all(other.is_stable for other in nudged):
        return Verdict.undecided
    return Verdict.stable


def source_verdict(source: Source, region: Region) -> Verdict:
    """Undecided only if the loop or a value is too large, or the verdict hangs on digits that were already lost."""
    try:
        return _verdict(source, region)
    except Undefined:
        return Verdict.invalid
    except OutOfRange:
        return Verdict.undecided


def exact_matrix(source: Source) -> np.ndarray | float:
    """The closed-loop matrix with each entry rounded once; NaN if the loop is undefined or ill posed."""
    try:
        matrix = rational.solved(*rational.pencil(source(Reading())))
        return np.nan if matrix is None else np.array([[int(x.p) / int(x.q) for x in row] for row in matrix.tolist()])
    except (Undefined, OutOfRange, OverflowError):
        return np.nan


def exact_verdict(connection: Interconnection, region: Region = Region()) -> Verdict:  # noqa: B008
    """For a loop of NumPy matrices, each entry taken as given."""
    return source_verdict(lambda reading: jax.tree.map(lambda X: entrywise(reading.given, X), connection), region)
