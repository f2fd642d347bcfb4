"""What every place for the samples of a sweep shares, and that which keeps them in memory."""

import os

import numpy as np

from ..inputs.errors import PlacedError
from .stream import Chunk, Sweep
from .tally import Tally

DIMENSIONS = {"theta": ("parameter",), "gain": ("input", "column"), "derivative_gain": ("input", "column")}
"""Of the per-sample arrays that have more axes than `sample`."""


def check_room(sweep: Sweep, chunk: Chunk, room: float, where: str, advice: str) -> None:
    needed = sweep.sampler.count * sum(array[0].nbytes for array in chunk.arrays.values())
    if needed > room:
        raise PlacedError(
            "samples.keep",
            f"keeping every sample takes {needed / 1e9:,.1f} GB, more than {where} has room for. {advice}",
        )


class MemorySink:
    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def resume(self, sweep: Sweep) -> tuple[int, Tally, list[int]]:
        return 0, {}, []

    def write(self, sweep: Sweep, chunk: Chunk) -> None:
        if not self._arrays and chunk.arrays:
            memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**34
            check_room(sweep, chunk, memory / 2, "memory", "Set it to false, or give a folder as `out`.")
            self._arrays = {
                name: np.empty((sweep.sampler.count, *x.shape[1:]), x.dtype) for name, x in chunk.arrays.items()
            }
        for name, values in chunk.arrays.items():
            self._arrays[name][chunk.number * sweep.chunk_size :][: len(values)] = values

    def record(self, done: int, tally: Tally, *, final: bool = False) -> None:
        """There is nothing to resume from."""

    def arrays(self) -> dict[str, np.ndarray]:
        return self._arrays


class ChunkDiffersError(Exception):
    """A chunk that was made again has other verdicts than those that were counted, so the sweep must begin anew."""
