"""How the systems of a batch are arranged for one call of a compiled program."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.tracing.lanes import vmap_last


def _vmap_of_columns(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """XLA would fuse the transposition into each reader. The operand of a branch is written to memory first."""

    def batched(tile: Any) -> Any:
        columns, whole = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tile), jax.vmap(function, -1)
        unused = jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), jax.eval_shape(whole, columns))
        return jax.lax.cond(jax.lax.optimization_barrier(True), whole, lambda _: unused, columns)

    return batched


_MAPS: dict[str, Any] = {"lanes": vmap_last, "leading": jax.vmap, "columns": _vmap_of_columns}


@dataclass(frozen=True)
class Layout:
    """`tiles` tiles of `tile` systems to a call."""

    kind: Literal["lanes", "leading", "columns"]
    """Where the batch axis is: last for loops on small matrices; first for unrolled code and for matrix products;
    or last in a copy of each tile, for long unrolled code that reads each entry of a stack many times."""
    tile: int
    tiles: int = 1

    @property
    def size(self) -> int:
        return self.tile * self.tiles

    def apply(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """(batch, shared) -> results, from (one, shared) -> result."""

        def batched(batch: Any, shared: Any) -> Any:
            over_tile = _MAPS[self.kind](lambda one: function(one, shared))
            if self.tiles == 1:
                return over_tile(batch)
            results = jax.lax.map(
                over_tile, jax.tree.map(lambda x: x.reshape(self.tiles, self.tile, *x.shape[1:]), batch)
            )
            return jax.tree.map(lambda y: y.reshape(self.size, *y.shape[2:]), results)

        return batched


def padded(x: np.ndarray, size: int, into: np.ndarray | None = None) -> np.ndarray:
    """x, filled up with copies of its last system, which make no loop run longer."""
    result = np.empty((size, *x.shape[1:]), x.dtype) if into is None else into
    result[: len(x)], result[len(x) :] = x, x[-1]
    return result
