"""Compare a sample of a compiled program's results with what the host computes for the same systems."""

import time
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tolerances import EPS

_ROWS = 16
"""As many as the widest vector has lanes, twice over."""
_SECONDS = 0.3
"""After this long a slow kernel is compared on no further rows, unless one has differed."""
_VERDICT_ENTRIES, _VERDICT_ROWS = 2**15, 512
_SAME = 1e-6
_JOLTS = np.geomspace(1e-15, 1e-10, 8)
"""Relative changes of the input that stand for a different order of rounding."""
_AMPLIFIED = 1e3
_RESIDUAL = EPS / 64, 16 * EPS
"""A relative residual differs by about a rounding of 1, even where the host's own is 0 under every jolt."""


class Comparison(NamedTuple):
    agrees: bool
    weight: float
    """The share of a full sample that the call had to offer. Below 1, all its systems were compared."""


def spread_rows(count: int, wanted: int) -> np.ndarray:
    """Rows from all over a batch. Their step is odd, so they fall in every lane of a vector."""
    if count <= wanted:
        return np.arange(count)
    step = (count - 1) // (wanted - 1)
    return np.arange(wanted) * (step - 1 + step % 2) + (count - 1) % (wanted - 1)


def _differences(found: Any, expected: Any) -> np.ndarray:
    """For each field, the largest difference. It is infinite between a number and NaN."""
    with np.errstate(all="ignore"):
        gaps = [
            np.where((x == y) | (~np.isfinite(x) & ~np.isfinite(y)), 0, abs(x.astype(complex) - y)).max(initial=0)
            for x, y in zip(*(map(np.asarray, jax.tree.leaves(tree)) for tree in (found, expected)), strict=True)
        ]
    return np.nan_to_num(np.array(gaps, float), nan=np.inf, posinf=np.inf)


def _jolted(system: Any) -> Iterator[Any]:
    random = np.random.default_rng(0)

    def jolt(x: np.ndarray, size: float, spill: bool) -> np.ndarray:
        if x.dtype.kind not in "fc":
            return x
        reach = abs(x) + spill * (abs(x).max(initial=0, where=np.isfinite(x)) or 1.0)
        with np.errstate(all="ignore"):
            return np.asarray(x + size * reach * random.standard_normal(x.shape), x.dtype)

    for turn, size in enumerate(_JOLTS):
        leaves, structure = jax.tree.flatten(system)
        yield jax.tree.unflatten(structure, [jolt(np.asarray(x), size, turn % 2 == 1) for x in leaves])


def _row_agrees(host: Callable[[Any], Any], system: Any, found: Any) -> bool:
    """A difference is excused if rounding-sized changes of the input move the host's own result about as much."""
    expected = host(system)
    sizes = [
        abs(x).max(initial=0, where=np.isfinite(x)) if x.dtype.kind in "fc" else 0 for x in jax.tree.leaves(expected)
    ]
    differences = _differences(found, expected)
    unexplained = differences > _SAME * np.array(sizes, float)
    unexplained &= (differences < _RESIDUAL[0]) | (differences > _RESIDUAL[1])
    for jolted in _jolted(system):
        if not unexplained.any():
            break
        unexplained &= differences / _AMPLIFIED > _differences(host(jolted), expected)
    return not unexplained.any()


def compare_rows(
    host: Callable[[Any], Any], systems: Callable[[np.ndarray], Any], found: Any, count: int
) -> Comparison:
    """host(one system) against the first `count` rows of `found`. systems(rows) gives the inputs of some.

    One row alone may sit on a threshold of the kernel, so it takes two to condemn a program.
    """
    rows, started, differing = spread_rows(count, 2 * _ROWS), time.perf_counter(), 0
    inputs = systems(rows)
    for i, row in enumerate(rows):
        differing += not _row_agrees(host, jax.tree.map(itemgetter(i), inputs), jax.tree.map(itemgetter(row), found))
        if differing >= min(2, count):
            return Comparison(False, 0.0)
        if not differing and (i + 1 >= _ROWS or time.perf_counter() - started > _SECONDS):
            return Comparison(True, 1.0)
    return Comparison(True, count / _ROWS)


def verdict_rows(states: int) -> int:
    """How many verdicts of each kind to compare."""
    return int(np.clip(_VERDICT_ENTRIES // states**2, 2, _VERDICT_ROWS))


def compare_verdicts(host: Callable[[np.ndarray], np.ndarray], codes: np.ndarray, wanted: int) -> Comparison:
    """host(rows), by a method of its own, against a fast test's codes. Both are proofs, so any conflict counts."""
    kinds = [np.flatnonzero(codes == code) for code in (Verdict.stable, Verdict.unstable, Verdict.invalid)]
    rows = np.concatenate([kind[spread_rows(len(kind), wanted)] for kind in kinds])
    expected = host(rows) if len(rows) else rows
    agrees = ((expected == codes[rows]) | (expected == Verdict.undecided)).all() and codes.max() <= Verdict.undecided
    return Comparison(bool(agrees and codes.min() >= 0), len(codes) / wanted)
