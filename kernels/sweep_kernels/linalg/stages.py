"""Cut unrolled code into stages. As one piece it is more than a compiler makes a vector loop of, or a GPU can hold."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .entries import Entry, is_known, library


def _in_one_loop(*values: Array) -> tuple[Array, ...]:
    """A loop on a CPU has one output, and each would compute all that the values share. So they become one array."""
    position, row = jnp.arange(len(values)), values[0]
    for i, value in enumerate(values[1:], 1):
        row = jnp.where(position == i, value, row)
    # JAX 0.10 drops the barrier before it forms its loops, but does not move a division into one that reads it twice.
    row = lax.optimization_barrier(row / jnp.where(row == row, 1.0, 0.0))
    return tuple(row[i] for i in range(len(values)))


@partial(jax.jit, static_argnames="on_cpu")
def end_of_stage(*values: Array, on_cpu: bool) -> tuple[Array, ...]:
    """The identity. The interpreters in `tracing` know it by this name."""
    cpu = _in_one_loop if on_cpu else lambda *xs: xs
    return lax.platform_dependent(*values, cpu=cpu, default=lambda *xs: lax.optimization_barrier(xs))


def stored(entries: Sequence[Entry], *, on_cpu: bool = True) -> list[Entry]:
    """The same entries, written to memory before anything reads them.

    A GPU needs more stages than a CPU: its compiler copies a formula for each use, and takes long to undo that.
    """
    traced = [x for x in entries if not is_known(x)]
    if len(traced) < 2 or library(*traced) is not jnp:
        return list(entries)
    results = iter(end_of_stage(*traced, on_cpu=on_cpu))
    return [x if is_known(x) else next(results) for x in entries]


def after(bound: Entry, x: Entry) -> Entry:
    """x, unless the bound is NaN. A GPU's compiler joins stages that read the same, unless one waits for the other."""
    return jnp.where(jnp.isnan(bound), jnp.nan, x) if library(bound) is jnp else x
