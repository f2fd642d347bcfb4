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
_NONE, _POSITION = np.iinfo(np.int64).max, 0xFFFFFFFF


class _News(NamedTuple):
    """What is fetched after every call."""

    nearest: Any
    """Of the nearest failures: the bits of each one's distance, above its position."""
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


def _sift(
    bins: Bins, quantities: tuple[str, ...], opens: Callable[[Found], Any], sums: Tally, found: Found, *span: Any
) -> tuple[Tally, _News, list[tuple[Any, Found]]]:
    """The sums with these samples added, the news, and the lists of the open samples."""
    (start, count), size = span, len(found["outcome"])
    positions = jnp.arange(size, dtype=jnp.int32)
    is_open = opens(found) & (positions < count)
    counted, ranks = ~is_open & (positions < count), jnp.cumsum(is_open, dtype=jnp.int32)
    rows = jnp.zeros_like(positions).at[jnp.where(is_open, ranks - 1, size)].set(positions, mode="drop")
    nearest = _nearest(found["distance"], counted & (found["outcome"] != bins.success))
    return (
        jax.tree.map(jnp.add, sums, _counts(bins, quantities, found, counted, start)),
        _News(nearest, found["outcome"][nearest & _POSITION], ranks[-1]),
        [(rows[:most], take(found, rows[:most])) for most in [*_LIST_SIZES[size > _LIST_SIZES], size]],
    )


def _fetched(indices: range, news: _News, lists: list[tuple[Any, Found]]) -> tuple[Tally, np.ndarray, Found]:
    keys, outcomes, count = on_the_host(news)
    distances = (keys >> 32).astype(np.int32).view(np.float32)
    nearest = np.column_stack([distances, indices.start + (keys & _POSITION), outcomes])[keys != _NONE]
    shortest = on_the_host(next(entry for entry in lists if len(entry[0]) >= count))
    rows, found = jax.tree.map(np.array, take(shortest, slice(count)))
    return {"nearest": nearest}, indices.start + rows.astype(int), found


class DeviceTally:
    """For fewer than 2^31 samples. is_open(found) says, in JAX or NumPy, which the host must still look at."""

    def __init__(self, key: str, bins: Bins, quantities: tuple[str, ...], is_open: Callable[[Found], Any]) -> None:
        self._bins, self._quantities, self._is_open = bins, quantities, is_open
        self._key = f"tally {key} {bins.sizes} {bins.sampler.method} {bins.is_joint or bins.mapped_samples}"
        self._sums: Tally = {}

    def add(self, indices: range, found: Found, device: Any) -> tuple[Tally, np.ndarray, Found]:
        """Count the samples that are done with. Gives their nearest failures, and the others' indices and results."""
        start, count = np.array(indices.start), np.array(len(indices))
        if not self._sums:
            counted = jax.ShapeDtypeStruct(found["outcome"].shape, bool)
            shapes = jax.eval_shape(partial(_counts, self._bins, self._quantities), found, counted, start)
            self._sums = {name: np.zeros(x.shape, x.dtype) for name, x in shapes.items()}
        arguments = self._sums, found, start, count
        sift = partial(_sift, self._bins, self._quantities, self._is_open)
        program = compiled(self._key, sift, arguments, device, matrix_products=True)
        self._sums, news, lists = program(arguments, partial(self._comparison, indices, found))
        return _fetched(indices, news, lists)

    def totals(self) -> Tally:
        return {name: x.astype(float if x.dtype.kind == "f" else int) for name, x in on_the_host(self._sums).items()}

    def _comparison(self, indices: range, found: Found, results: Any) -> Comparison:
        (sums, news, lists), before = results, self.totals()
        found = take(on_the_host(found), slice(len(indices)))
        is_open, everyone = self._is_open(found), np.arange(indices.start, indices.stop)
        if news.open_count != is_open.sum():
            return Comparison(False, 0.0)
        counts = self._bins.count(everyone[~is_open], take(found, ~is_open), self._quantities)
        expected = {"nearest": counts.pop("nearest")}, everyone[is_open], take(found, is_open)
        pairs = zip(jax.tree.leaves(_fetched(indices, news, lists)), jax.tree.leaves(expected))
        # Only sums of floats depend on the order of adding.
        return Comparison(
            all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)
            and all(np.allclose(sums[k], before[k] + x, 1e-9 * (x.dtype.kind == "f"), 0) for k, x in counts.items()),
            1.0,
        )
