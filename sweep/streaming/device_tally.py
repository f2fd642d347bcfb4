"""The tally of a sweep, made on a GPU, so that only totals and the samples that are still open come back."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..runtime.compiler import compiled, on_the_host
from ..runtime.guard import Comparison
from ..runtime.kernel import take
from .sampling import SCRAMBLINGS
from .tally import LISTED, Bins, Tally

Found = dict[str, Any]
_LIST_SIZES = 16 ** np.arange(1, 8)
"""The open samples are listed several times over, and only the shortest list that holds them all is fetched."""
_NONE = np.iinfo(np.int64).max


class _Sums(NamedTuple):
    tally: Tally
    """Without the nearest failures."""
    nearest: Any
    """The bits of each one's distance, above its position."""
    outcomes: Any
    open_count: Any


def _histogram(index: Any, counted: Any, size: int, weights: Any = None) -> Any:
    weights = np.int32(1) if weights is None else weights
    return jnp.zeros(size, weights.dtype).at[jnp.where(counted, index, size)].add(weights, mode="drop")


def _nearest(distance: Any, failed: Any) -> Any:
    """Floats that are not negative are ordered as their bits are. Each minimum is one pass, where a sort is many."""
    bits = lax.bitcast_convert_type(distance, jnp.int32) & 0x7FFFFFFF
    keys, found = jnp.where(failed, (bits.astype(int) << 32) | jnp.arange(len(failed)), _NONE), [jnp.array(-1)]
    for _ in range(LISTED):
        found.append(jnp.where(keys > found[-1], keys, _NONE).min())
    return jnp.stack(found[1:])


def _counts(bins: Bins, quantities: tuple[str, ...], found: Found, counted: Any, start: Any) -> Tally:
    """As `Bins.count`."""
    outcome, cell = found["outcome"].astype(jnp.int32), found["cell"].astype(jnp.int32)
    succeeded, indices, tally = outcome == bins.success, start + jnp.arange(len(outcome)), {}
    if bins.is_joint:
        cells = _histogram(cell * bins.outcomes + outcome, counted, bins.cells * bins.outcomes)
        tally["cells"] = cells.reshape(bins.cells, -1)
    else:
        tally["outcomes"] = jnp.stack([(counted & (outcome == code)).sum() for code in range(bins.outcomes)])
        side, used, (first, second) = max(bins.sizes), bins.mapped_samples, np.transpose(bins.pairs)
        index = ((np.arange(len(first)) * side + cell[:used, first]) * side + cell[:used, second]) * 2
        mapped = (counted & (indices < used))[:used, None]
        pairs = _histogram(index + succeeded[:used, None], mapped, 2 * side**2 * len(first))
        tally["pairs"] = pairs.reshape(-1, side, side, 2)
    if bins.sampler.method == "sobol":
        turns = indices % SCRAMBLINGS
        tally["scramblings"] = jnp.stack([(counted & succeeded & (turns == r)).sum() for r in range(SCRAMBLINGS)])
    for name in bins.averaged(found, quantities):
        known = counted & jnp.isfinite(found[name])
        sums = (_histogram(cell, known, bins.cells, x.astype(float)) for x in (found[name], np.ones(())))
        tally[f"sum {name}"] = jnp.stack(list(sums))
    return tally


class DeviceTally:
    """is_open(found) says, in JAX or NumPy, which samples the host must still look at."""

    def __init__(self, key: str, bins: Bins, quantities: tuple[str, ...], is_open: Callable[[Found], Any]) -> None:
        self._bins, self._quantities, self._is_open = bins, quantities, is_open
        self._key = f"tally {key} {bins.sizes} {bins.sampler.method} {bins.is_joint or bins.mapped_samples}"

    def _sift(self, found: Found, start: Any, count: Any) -> tuple[_Sums, list[tuple[Any, Found]]]:
        size = len(found["outcome"])
        positions = jnp.arange(size, dtype=jnp.int32)
        is_open = self._is_open(found) & (positions < count)
        counted, ranks = ~is_open & (positions < count), jnp.cumsum(is_open, dtype=jnp.int32)
        rows = jnp.zeros_like(positions).at[jnp.where(is_open, ranks - 1, size)].set(positions, mode="drop")
        nearest = _nearest(found["distance"], counted & (found["outcome"] != self._bins.success))
        tally = _counts(self._bins, self._quantities, found, counted, start)
        lists = [(rows[:most], take(found, rows[:most])) for most in [*_LIST_SIZES[size > _LIST_SIZES], size]]
        return _Sums(tally, nearest, found["outcome"][nearest & 0xFFFFFFFF], ranks[-1]), lists

    def _fetched(self, indices: range, results: Any) -> tuple[Tally, np.ndarray, Found]:
        sums, lists = on_the_host(results[0]), results[1]
        listed = sums.nearest != _NONE
        distances, positions = (sums.nearest >> 32).astype(np.int32).view(np.float32), sums.nearest & 0xFFFFFFFF
        tally = {name: x.astype(float if x.dtype.kind == "f" else int) for name, x in sums.tally.items()}
        tally["nearest"] = np.column_stack([distances, indices.start + positions, sums.outcomes])[listed]
        shortest = on_the_host(next(entry for entry in lists if len(entry[0]) >= sums.open_count))
        rows, found = jax.tree.map(np.array, take(shortest, slice(sums.open_count)))
        return tally, indices.start + rows.astype(int), found

    def _comparison(self, indices: range, found: Found, results: Any) -> Comparison:
        found = take(on_the_host(found), slice(len(indices)))
        is_open, everyone = self._is_open(found), np.arange(indices.start, indices.stop)
        if results[0].open_count != is_open.sum():
            return Comparison(False, 0.0)
        counts = self._bins.count(everyone[~is_open], take(found, ~is_open), self._quantities)
        tally, *left = self._fetched(indices, results)
        expected = everyone[is_open], take(found, is_open)
        agrees = all(map(partial(np.array_equal, equal_nan=True), jax.tree.leaves(left), jax.tree.leaves(expected)))
        for name, x in counts.items():
            # Only sums of floats depend on the order of adding.
            close = partial(np.allclose, rtol=1e-9 * name.startswith("sum"), atol=0, equal_nan=True)
            agrees &= x.shape == tally[name].shape and close(x, tally[name])
        return Comparison(agrees, 1.0)

    def __call__(self, indices: range, found: Found, device: Any) -> tuple[Tally, np.ndarray, Found]:
        """The tally of the samples that are done with; and the indices and the results of the others."""
        arguments = found, np.array(indices.start), np.array(len(indices))
        program = compiled(self._key, self._sift, arguments, device, matrix_products=True)
        return self._fetched(indices, program(arguments, partial(self._comparison, indices, found)))
