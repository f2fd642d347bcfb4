"""What a sweep remembers without keeping its samples: counts, maps, and the failures nearest the nominal point."""

import itertools
import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .sampling import SCRAMBLINGS, Sampler

LISTED = 10
_JOINT = 4
"""Up to this many parameters, one joint histogram is cheaper than one for each pair."""
_ALL_PAIRS = 8
_PAIR_SAMPLES = 2**17
"""With more than _ALL_PAIRS parameters, maps and ranking rest on this many samples."""

Tally = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Bins:
    """Equal cells over the range of each parameter, or of its logarithm. Samples beyond it count to the outer cells."""

    sampler: Sampler
    outcomes: int
    success: int

    @property
    def dimensions(self) -> int:
        return len(self.sampler.parameters)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        k, sampler = self.dimensions, self.sampler
        most = {1: 256, 2: 128}.get(k, 16 if k <= _ALL_PAIRS else 8)
        if sampler.method == "grid":
            return tuple(min(size, 2 * most if k <= 2 else most) for size in sampler.axes)
        return (int(np.clip((sampler.count / 12) ** (1 / min(max(k, 1), 2)), 2, most)),) * k

    @cached_property
    def logarithmic(self) -> list[bool]:
        return [p.logarithmic and bool(low > 0) for p, low in zip(self.sampler.parameters, self.sampler.box[0])]

    @cached_property
    def arguments(self) -> dict[str, np.ndarray]:
        low, high = np.where(self.logarithmic, np.log(abs(self.sampler.box) + 1e-300), self.sampler.box)
        if self.sampler.method == "grid":
            margin = (high - low) / 2 / np.maximum(np.array(self.sampler.axes) - 1, 1)
            low, high = low - margin, high + margin
        nominal, scale = np.array([(p.nominal, p.scale) for p in self.sampler.parameters]).reshape(-1, 2).T
        sizes = np.array(self.sizes, np.int32)
        return {"low": low, "density": sizes / (high - low), "sizes": sizes, "nominal": nominal, "weight": 1 / scale}

    def edges(self, j: int) -> np.ndarray:
        edges = self.arguments["low"][j] + np.arange(self.sizes[j] + 1) / self.arguments["density"][j]
        return np.exp(edges) if self.logarithmic[j] else edges

    def locate(self, theta: list[Any], arguments: Any, xp: Any) -> dict[str, Any]:
        """The cell of a sample, and its squared distance from the nominal point. `xp` is numpy or jax.numpy."""
        cells, cell, distance = [], xp.zeros((), xp.int32), xp.zeros(())
        with np.errstate(all="ignore"):
            for j, x in enumerate(theta):
                position = ((xp.log(x) if self.logarithmic[j] else x) - arguments["low"][j]) * arguments["density"][j]
                size = arguments["sizes"][j]
                cells.append(xp.minimum(xp.where(position > 0, position, 0), size - 1).astype(xp.int32))
                cell = cell * size + cells[-1]
                distance = distance + ((x - arguments["nominal"][j]) * arguments["weight"][j]) ** 2
            return {
                "cell": cell if len(theta) <= _JOINT else xp.stack(cells, -1).astype(xp.uint8),
                "distance": distance.astype(xp.float32),
            }

    @property
    def pairs(self) -> list[tuple[int, ...]]:
        """The parameters of each map."""
        return list(itertools.combinations(range(self.dimensions), min(self.dimensions, 2))) if self.dimensions else []

    @property
    def is_joint(self) -> bool:
        return self.dimensions <= _JOINT

    @property
    def cells(self) -> int:
        return math.prod(self.sizes)

    @property
    def mapped_samples(self) -> int:
        """The maps count the samples before this one."""
        return np.iinfo(np.int64).max if self.dimensions <= _ALL_PAIRS else _PAIR_SAMPLES

    def averaged(self, found: dict[str, Any], quantities: tuple[str, ...]) -> list[str]:
        """The quantities that get a map of their mean."""
        return [name for name in quantities if name in found and 0 < self.dimensions <= 2]

    def count(self, indices: range | np.ndarray, found: dict[str, np.ndarray], quantities: tuple[str, ...]) -> Tally:
        """The tally of the samples with these indices, which must ascend."""
        outcome, cell = found["outcome"], found["cell"]
        succeeded = outcome == self.success
        tally = {}
        if self.is_joint:
            cells = np.bincount(cell * self.outcomes + outcome, minlength=self.cells * self.outcomes)
            tally["cells"] = cells.reshape(self.cells, -1)
        else:
            tally["outcomes"] = np.bincount(outcome, minlength=self.outcomes)
            if used := bisect_left(indices, self.mapped_samples):
                tally["pairs"] = self._count_pairs(cell[:used], succeeded[:used])
        if self.sampler.method == "sobol":
            tally["scramblings"] = _by_scrambling(indices, succeeded)
        for name in self.averaged(found, quantities):
            known = np.isfinite(found[name])
            tally[f"sum {name}"] = np.array(
                [np.bincount(cell[known], weights, self.cells) for weights in (found[name][known], None)], float
            )
        return tally | _nearest(indices, found["distance"], ~succeeded, outcome)

    def _count_pairs(self, cell: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
        side, columns = max(self.sizes), np.ascontiguousarray(cell.T, np.int16)
        last = 2 * columns + succeeded
        counts = [np.bincount(2 * side * columns[i] + last[j], minlength=2 * side * side) for i, j in self.pairs]
        return np.reshape(counts, (-1, side, side, 2))

    def totals(self, tally: Tally) -> np.ndarray:
        return tally["cells"].sum(0) if "cells" in tally else tally["outcomes"]

    def maps(self, tally: Tally) -> np.ndarray:
        """(map, cell, cell, failed or succeeded), padded with zeros to the largest number of cells."""
        if "pairs" in tally:
            return tally["pairs"]
        cells = tally["cells"].reshape(*self.sizes, -1)
        joint = np.stack([cells.sum(-1) - cells[..., self.success], cells[..., self.success]], axis=-1)
        side = max(self.sizes)
        maps = np.zeros((len(self.pairs), side, side if self.dimensions > 1 else 1, 2), np.int64)
        for target, pair in zip(maps, self.pairs):
            counts = joint.sum(tuple(set(range(self.dimensions)) - set(pair))).reshape(self.sizes[pair[0]], -1, 2)
            target[: len(counts), : counts.shape[1]] = counts
        return maps


def _by_scrambling(indices: range | np.ndarray, succeeded: np.ndarray) -> np.ndarray:
    if not isinstance(indices, range):
        return np.bincount(indices[succeeded] % SCRAMBLINGS, minlength=SCRAMBLINGS)
    turns = (succeeded[(r - indices.start) % SCRAMBLINGS :: SCRAMBLINGS] for r in range(SCRAMBLINGS))
    return np.array(list(map(np.count_nonzero, turns)))


def _nearest(indices: range | np.ndarray, distance: np.ndarray, failed: np.ndarray, outcome: np.ndarray) -> Tally:
    # The nearest few of a short stretch bound the distance of those worth sorting.
    early = np.sort(distance[:4096][failed[:4096]])
    bound = early[LISTED - 1] if len(early) >= LISTED else np.inf
    candidates = np.flatnonzero(failed & ~(distance > bound))
    best = candidates[np.argsort(distance[candidates], kind="stable")[:LISTED]]
    return {"nearest": np.column_stack([distance[best], [indices[i] for i in best], outcome[best]])}


def merge(total: Tally, part: Tally) -> Tally:
    """Add a part to the total, in place."""
    for name, value in part.items():
        if name not in total:
            total[name] = value.copy()
        elif name == "nearest":
            rows = np.concatenate([total[name], value])
            total[name] = rows[np.lexsort((rows[:, 1], rows[:, 0]))[:LISTED]]
        else:
            total[name] += value
    return total
