"""Confidence intervals for a share of samples, and which parameters drive failure."""

import math

import numpy as np
import scipy

from ..streaming.sampling import SCRAMBLINGS

_ENOUGH_EVENTS = 10 * SCRAMBLINGS


def binomial_interval(successes: int, count: int, confidence: float) -> list[float]:
    """Clopper and Pearson's, which covers at least as often as it says, whatever the probability."""
    tail, failures = (1 - confidence) / 2, count - successes
    low = scipy.special.betaincinv(successes, failures + 1, tail) if successes else 0.0
    return [float(low), float(scipy.special.betaincinv(successes + 1, failures, 1 - tail)) if failures else 1.0]


def scrambled_interval(successes: np.ndarray, count: int, confidence: float) -> list[float]:
    """Student's interval over independent scramblings, guarded for where their counts are too coarse to be normal."""
    total = int(successes.sum())
    exact = binomial_interval(total, count, confidence)
    if count < SCRAMBLINGS:
        return exact
    shares = successes / (count // SCRAMBLINGS + (np.arange(SCRAMBLINGS) < count % SCRAMBLINGS))
    spread = scipy.special.stdtrit(SCRAMBLINGS - 1, (1 + confidence) / 2) * shares.std(ddof=1) / SCRAMBLINGS**0.5
    # All scramblings may agree by chance. This is the share that so many samples could then have missed.
    spread += math.log(2 / (1 - confidence)) / count
    low, high = max(total / count - spread, 0.0), min(total / count + spread, 1.0)
    return [low, high] if min(total, count - total) >= _ENOUGH_EVENTS else [min(low, exact[0]), max(high, exact[1])]


def _explained(counts: np.ndarray) -> float:
    """The share of the outcome's variance that knowing the cell explains, less what chance alone would."""
    counts = counts.reshape(-1, 2)
    counts = counts[counts.sum(1) > 0].astype(float)
    sizes = counts.sum(1)
    overall = counts[:, 1].sum() / sizes.sum()
    if overall in (0, 1) or sizes.sum() == len(sizes):
        return 0.0
    within = (counts.prod(1) / sizes).sum() / (sizes.sum() - len(sizes))
    return max(1 - within / (overall * (1 - overall)), 0.0)


def drivers(maps: np.ndarray, pairs: list[tuple[int, ...]], dimensions: int) -> np.ndarray:
    """For each parameter, the most variance that it explains, alone or added to any one other."""
    scores = np.zeros(dimensions)
    for counts, pair in zip(maps, pairs):
        both, alone = _explained(counts), (_explained(counts.sum(1)), _explained(counts.sum(0)))
        for i, j in enumerate(pair):
            scores[j] = max(scores[j], alone[i], both - alone[1 - i])
    return scores
