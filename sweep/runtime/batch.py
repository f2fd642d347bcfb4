"""Run a function of one system over any batch: with NumPy if it is small, else compiled for one fixed size."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Literal

import jax
import numpy as np

from sweep_kernels import Status
from sweep_kernels.linalg.basic import hurry
from sweep_kernels.tracing.deadline import check_time
from sweep_kernels.tracing.lanes import vmap_last
from sweep_kernels.tracing.precision import float64

from .compiler import compiled, interpreted
from .devices import find_devices, in_parallel
from .guard import Comparison, compare_rows

_GPU_BATCH = 64
"""A GPU gets this many times the CPU's batch, as one tile, within _GPU_BYTES of input."""
_GPU_BYTES = 2**28
_TASK_BYTES = 2**22
_HURRIED_TILE, _HURRIED_TILES = 256, 8
"""A tile in a hurry is done so soon that starting a call for each would add a third."""
_LEFT_OPEN, _LEFT_OPEN_SECONDS = 1024, 1.0


@dataclass(frozen=True)
class Layout:
    """How a kernel is batched on a CPU: `tiles` tiles of `tile` systems to a call."""

    kind: Literal["lanes", "leading"]
    """Where the batch axis is: last for loops on small matrices; first for unrolled code and for matrix products."""
    tile: int
    tiles: int = 1

    def on(self, device: Any, bytes_each: int = 8) -> "Layout":
        if device.platform == "cpu":
            return self
        return Layout(self.kind, max(self.size, min(_GPU_BATCH * self.size, _GPU_BYTES // bytes_each)))

    @property
    def size(self) -> int:
        return self.tile * self.tiles

    def apply(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """(batch, shared) -> results, from (one, shared) -> result."""

        def batched(batch: Any, shared: Any) -> Any:
            over_tile = (vmap_last if self.kind == "lanes" else jax.vmap)(lambda one: function(one, shared))
            if self.tiles == 1:
                return over_tile(batch)
            results = jax.lax.map(
                over_tile, jax.tree.map(lambda x: x.reshape(self.tiles, self.tile, *x.shape[1:]), batch)
            )
            return jax.tree.map(lambda y: y.reshape(self.size, *y.shape[2:]), results)

        return batched


def layout_for(n: int, paths: int = 1) -> Layout:
    """For a kernel that loops over n x n matrices, `paths` at a time. A tile's working set should fit in cache."""
    tile = 2 ** int(math.log2(max(2**13 / (n * n * paths), 1)))
    return Layout("lanes", min(tile, 512)) if tile >= 8 else Layout("leading", tile)


_host_seconds: dict[Any, float] = {}
"""What each kernel that may lose patience has spent on the host."""
_staging = threading.local()


def _aligned(name: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """This thread's buffer. XLA reads an array in place only if it starts on a multiple of 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    buffers = _staging.__dict__
    if name not in buffers or len(buffers[name]) < size + 64:
        buffers[name] = np.empty(size + 64, np.uint8)
    offset = -buffers[name].ctypes.data % 64
    return buffers[name][offset : offset + size].view(dtype).reshape(shape)


def padded(x: np.ndarray, size: int, into: np.ndarray | None = None) -> np.ndarray:
    """x, filled up with copies of its last system, which make no loop run longer."""
    result = np.empty((size, *x.shape[1:]), x.dtype) if into is None else into
    result[: len(x)], result[len(x) :] = x, x[-1]
    return result


@dataclass(frozen=True)
class Batched:
    """function(one, shared) over the leading axis of a pytree of arrays."""

    key: str
    function: Callable[[Any, Any], Any]
    layout: Layout
    small: int = 16
    """Batches up to this size run on the host, with no wait for the compiler."""
    patience: float = math.inf
    """After this many seconds on the host, small batches are compiled as well."""
    lasting: bool = True
    device: str | None = None
    compare: Callable[[Any, Any], Comparison] | None = None
    """Judges (batch, results) of a compiled call. By default the function itself is interpreted on some rows."""

    def __call__(self, batch: Any, shared: Any = None) -> Any:
        leaves, structure = jax.tree.flatten(batch)
        count = len(leaves[0])
        shared = jax.tree.map(np.asarray, shared)
        with float64():
            if count == 0:
                one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
                return jax.tree.map(
                    lambda y: np.zeros((0, *y.shape), y.dtype), jax.eval_shape(self.function, one, shared)
                )
            kernel = self.key, tuple(x.shape[1:] for x in leaves)
            if count <= self.small and _host_seconds.get(kernel, 0.0) < self.patience:
                results, seconds = self._on_host(batch, shared, count)
                if self.patience < math.inf:
                    _host_seconds[kernel] = _host_seconds.get(kernel, 0.0) + seconds
                return results
            return self._on_devices(leaves, structure, shared)

    def in_two_passes(self, batch: Any, shared: Any) -> Any:
        """For designs: a large batch in a hurry first, and then in full whatever that left open."""
        if len(jax.tree.leaves(batch)[0]) <= self.small:
            return self(batch, shared)
        layout = replace(self.layout, tile=min(self.layout.tile, _HURRIED_TILE), tiles=_HURRIED_TILES)
        design = replace(self, key=f"hurried {self.key}", function=hurry()(self.function), layout=layout)(batch, shared)
        in_full, left_open = replace(self, small=_LEFT_OPEN, patience=_LEFT_OPEN_SECONDS), ~design._conclusive
        # Those that need a search are kept apart, since every system in a tile waits for it.
        searching = design.status == Status.not_found
        for rows, kernel in ((left_open & ~searching, in_full), (left_open & searching, self)):
            if rows.any():
                again = kernel(jax.tree.map(itemgetter(rows), batch), shared)
                for whole, part in zip(*map(jax.tree.leaves, (design, again))):
                    whole[rows] = part
        return design

    def one(self, system: Any, shared: Any = None) -> Any:
        return jax.tree.map(lambda y: y[0], self(jax.tree.map(lambda x: np.asarray(x)[None], system), shared))

    def _on_host(self, batch: Any, shared: Any, count: int) -> tuple[Any, float]:
        size = min(4 ** math.ceil(math.log(count, 4) - 1e-9), self.small)
        batch = jax.tree.map(lambda x: x[0] if size == 1 else padded(x, size), batch)
        function = self.function if size == 1 else jax.vmap(self.function, (0, None))
        run = interpreted(f"{self.key} {size}", function, batch, shared, lasting=self.lasting)
        started = time.perf_counter()
        results = jax.tree.map(lambda y: y[None] if size == 1 else y[:count], run(batch, shared))
        return results, time.perf_counter() - started

    def host_twin(self, shared: Any) -> Callable[[Any], Any]:
        """The function of one system, doing in NumPy just what its compiled form does."""

        def run(one: Any) -> Any:
            return interpreted(self.key, self.function, one, shared, lasting=self.lasting, lapack=False)(one, shared)

        return run

    def _comparison(self, batch: Any, shared: Any, results: Any) -> Comparison:
        count = len(jax.tree.leaves(batch)[0])
        results = jax.tree.map(lambda y: y[:count], results)
        if self.compare is not None:
            return self.compare(batch, results)
        return compare_rows(self.host_twin(shared), lambda rows: jax.tree.map(itemgetter(rows), batch), results, count)

    def _on_devices(self, leaves: list[np.ndarray], structure: Any, shared: Any) -> Any:
        count, devices = len(leaves[0]), find_devices(self.device)
        bytes_each = max(sum(x[0].nbytes for x in leaves), 1)
        layout = self.layout.on(devices[0], bytes_each)
        size = layout.size
        example = structure.unflatten([jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype) for x in leaves]), shared
        options = {"matrix_products": layout.kind == "leading", "lasting": self.lasting}
        used = devices[: -(-count // size)]
        programs = {
            d: compiled(f"{self.key} {layout}", layout.apply(self.function), example, d, **options) for d in used
        }
        shapes, result_structure = jax.tree.flatten(programs[used[0]].executable.out_info)
        results = [np.empty((count, *y.shape[1:]), y.dtype) for y in shapes]

        def run(starts: range, device: Any) -> None:
            for start in starts:
                parts = [x[start : start + size] for x in leaves]
                staged = [padded(x, size, _aligned(i, (size, *x.shape[1:]), x.dtype)) for i, x in enumerate(parts)]
                compare = partial(self._comparison, structure.unflatten(parts), shared)
                found = programs[device]((structure.unflatten(staged), shared), compare)
                for result, y in zip(results, jax.tree.leaves(found)):
                    result[start : start + size] = y[: len(parts[0])]

        starts = range(0, count, size)
        if len(starts) == 1 or programs[used[0]].on_trial:
            # On this thread, where the clock of a budget stops for the comparison.
            run(starts[:1], used[0])
            starts = starts[1:]
        calls = max(1, min(_TASK_BYTES // (size * bytes_each), len(starts) // 16, 16))
        tasks = [starts[i : i + calls] for i in range(0, len(starts), calls)]
        for _ in in_parallel(run, tasks, used) if tasks else ():
            check_time()
        return jax.tree.unflatten(result_structure, results)
