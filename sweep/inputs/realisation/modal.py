"""A transfer matrix pole by pole, each as often as the rank of its Laurent coefficients asks (Gilbert, Ho and Kalman).

Every number carries a bound on its noise, and counts as zero below it. Ranks therefore do not depend on units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .blocks import Block, parallel
from .poles import Denominator, Pole, Tolerance, gather, margin

ROUNDING = 1e-15
RESPONSE_TOLERANCE = (1e-8, 1e-4)
"""The relative error allowed in the response of an entry: what `ROUNDING` of its denominator does, within these."""
RESPONSE_FLOOR = 1e-13
"""And relative to its peak: far above its poles, the terms of a modal form cancel."""
NEAREST_PROBE = 1e-3
"""The distance from a pole on the boundary at which the response is compared, relative to the pole's size."""
SPREADS_TO_PROBE = 1e4
"""And at least this many times the distance by which rounding can scatter it."""


class TransferMatrix(NamedTuple):
    numerators: np.ndarray
    """(output, input, coefficient), over monic denominators, the highest power first."""
    denominators: Sequence[Denominator]
    which: np.ndarray
    """(output, input): the index of each entry's denominator."""
    direct: np.ndarray
    discrete: bool


class Modal(NamedTuple):
    block: Block
    poles: list[Pole]


class _Part(NamedTuple):
    """C (sI - pole - N)⁻¹ B, where N is strictly lower triangular, so that the pole is exact."""

    N: np.ndarray
    B: np.ndarray
    C: np.ndarray
    visible: np.ndarray
    """(output, input): the pole's multiplicity in each entry, after cancellation."""


def modal_form(G: TransferMatrix, tolerance: Tolerance) -> Modal:
    """The least realisation if the coefficients may be wrong by this tolerance, and the poles that entries cancel."""
    poles = gather(G.denominators, tolerance, G.discrete)
    upper = [pole for pole in poles if pole.value.imag >= 0]
    noise = tolerance.relative * (
        _with_neighbours(abs(G.numerators), G.which) if tolerance.zeros else abs(G.numerators)
    )
    parts = [_least_part(*_laurent(G, noise, pole, poles)) for pole in upper]
    # A conversion from state space puts the characteristic polynomial under every entry, cancelled or not.
    characteristic = sum(len(denominator.roots) > 0 for denominator in G.denominators) == 1 and all(
        len(part.N) <= pole.counts.max() for pole, part in zip(upper, parts)
    )
    blocks = []
    for pole, part in zip(upper, parts):
        hidden = pole.counts.max() - len(part.N) if characteristic else _hidden(pole.counts[G.which], part.visible)
        blocks.append(_real_block(pole.value, part, hidden))
    return Modal(parallel(blocks)._replace(D=G.direct), poles)


def is_faithful(block: Block, G: TransferMatrix, poles: list[Pole]) -> bool:
    """Whether the block has the response of G beside each pole, as near to it as the boundary of stability comes."""
    A, B, C, D, _ = block
    given, errors, allowed = [], [], []
    for pole in poles:
        distance = abs(margin(pole.value, G.discrete))
        if distance <= pole.spread:
            distance = max(NEAREST_PROBE * pole.size, SPREADS_TO_PROBE * pole.spread) or 1.0
        point = pole.value + distance * np.exp(1j)
        below = np.array([np.prod(point - denominator.roots) for denominator in G.denominators])
        response = _taylor(G.numerators, point, 1)[0] / below[G.which]
        terms = np.array([np.polyval(abs(denominator.coefficients), abs(point)) for denominator in G.denominators])
        allowed.append(np.clip(ROUNDING * terms / abs(below), *RESPONSE_TOLERANCE)[G.which])
        given.append(_with_neighbours(abs(response), G.which))
        errors.append(abs(C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D - response))
    sizes = np.array(given)
    return bool((np.array(errors) <= np.array(allowed) * sizes + RESPONSE_FLOOR * sizes.max(axis=0)).all())


def _with_neighbours(sizes: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Entries over one denominator were computed together. One that is tiny in its row and its column is noise."""
    raised = sizes.copy()
    for index in np.unique(which):
        together = np.zeros_like(sizes)
        together[which == index] = sizes[which == index]
        floor = np.minimum(together.max(axis=0, keepdims=True), together.max(axis=1, keepdims=True))
        raised[which == index] = floor[which == index]
    return raised


def _taylor(coefficients: np.ndarray, point: complex, count: int) -> np.ndarray:
    """The first terms at a point of the polynomials along the last axis, by Horner's rule. They come on the first."""
    terms = np.zeros((count, *coefficients.shape[:-1]), type(point))
    for coefficient in np.moveaxis(coefficients, -1, 0):
        terms[1:] = terms[1:] * point + terms[:-1]
        terms[0] = terms[0] * point + coefficient
    return terms


def _laurent(G: TransferMatrix, noise: np.ndarray, pole: Pole, poles: list[Pole]) -> tuple[np.ndarray, np.ndarray]:
    """The matrices over (s - pole), (s - pole)², ..., and their noise."""
    counts = pole.counts[G.which]
    depth = counts.max()
    series = _taylor(G.numerators, pole.value, depth + 1)
    slopes = abs(series[1:]) * np.arange(1, depth + 1)[:, None, None]
    series, noise = series[:-1], _taylor(noise, float(pole.size), depth) + pole.drift * slopes
    for other in (other for other in poles if other is not pole):
        gap = pole.value - other.value
        for repeat in range(other.counts.max()):
            has = other.counts[G.which] > repeat
            term, bound = 0.0, 0.0
            for power in range(depth):
                term = (series[power, has] - term) / gap
                bound = (noise[power, has] + bound + abs(term) * (pole.drift + other.drift)) / abs(gap)
                series[power, has], noise[power, has] = term, bound
    powers = counts - 1 - np.arange(depth)[:, None, None]
    series, noise = (np.take_along_axis(X, np.maximum(powers, 0), axis=0) * (powers >= 0) for X in (series, noise))
    return series if pole.value.imag else series.real, noise


def _least_part(laurent: np.ndarray, noise: np.ndarray) -> _Part:
    """The states are a basis of the rows of the block Hankel matrix, taken from its last block row upwards."""
    depth, outputs, inputs = laurent.shape
    significant = abs(laurent) > noise
    visible = (significant * np.arange(1, depth + 1)[:, None, None]).max(axis=0)
    rows, row_noise = np.hstack(list(laurent * significant)), np.hstack(list(noise))
    basis: list[tuple[np.ndarray, np.ndarray, int]] = []
    couplings: list[np.ndarray] = []

    def shifted(X: np.ndarray, steps: int) -> np.ndarray:
        return np.hstack([X[:, steps * inputs :], np.zeros((len(X), steps * inputs))])

    def eliminate(X: np.ndarray, X_noise: np.ndarray, states: slice) -> np.ndarray:
        """Take these states out of the rows of X, in place, and return how much of each was taken."""
        weights = np.zeros((len(X), len(basis[states])), X.dtype)
        for k, (row, bound, pivot) in enumerate(basis[states]):
            weights[:, k] = X[:, pivot] / row[pivot]
            weight_noise = (X_noise[:, pivot] + abs(weights[:, k]) * bound[pivot]) / abs(row[pivot])
            X -= np.outer(weights[:, k], row)
            X_noise += np.outer(abs(weights[:, k]), bound) + np.outer(weight_noise, abs(row))
            X[:, pivot] = 0
        return weights

    for level in reversed(range(depth)):
        rest, rest_noise, deeper = shifted(rows, level), shifted(row_noise, level), slice(len(basis))
        eliminate(rest, rest_noise, deeper)
        while (candidates := abs(rest) * (abs(rest) > rest_noise)).any():
            i, j = np.unravel_index(candidates.argmax(), candidates.shape)
            basis.append((rest[i].copy(), rest_noise[i].copy(), int(j)))
            couplings.append(eliminate(shifted(rest[[i]], 1), shifted(rest_noise[[i]], 1), deeper)[0])
            eliminate(rest, rest_noise, slice(-1, None))
    N = np.zeros((len(basis), len(basis)), laurent.dtype)
    for k, coupling in enumerate(couplings):
        N[k, : len(coupling)] = coupling
    B = np.array([row[:inputs] for row, _, _ in basis]).reshape(len(basis), inputs)
    return _Part(N, B, eliminate(rows, row_noise, slice(None)), visible)


def _hidden(written: np.ndarray, visible: np.ndarray) -> int:
    """How often a pole is cancelled in an entry, and not accounted for by another of that row or column."""
    known, hidden = visible.copy(), 0
    for (i, j), count in np.ndenumerate(written):
        if (missing := count - max(known[i].max(), known[:, j].max())) > 0:
            hidden += missing
            known[i, j] = count
    return hidden


def _real_block(pole: complex, part: _Part, hidden: int) -> Block:
    """With the conjugate part, and with states that no input moves and no output shows."""
    A = pole * np.eye(len(part.N) + hidden) + np.pad(part.N, (0, hidden))
    B, C = np.pad(part.B, ((0, hidden), (0, 0))), np.pad(part.C, ((0, 0), (0, hidden)))
    if pole.imag:
        A = np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0, -1], [1, 0]])
        B = np.kron(B.real, [[1], [0]]) + np.kron(B.imag, [[0], [1]])
        C = np.kron(C.real, [[2, 0]]) + np.kron(C.imag, [[0, -2]])
    return Block(A.real, B.real, C.real, np.zeros((len(C), B.shape[1])), np.ones(len(A)))
