"""Run a function of one system over any batch, in the way that `policy` chooses."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.linalg.basic import first_pass
from sweep_kernels.tracing.deadline import check_time, time_left
from sweep_kernels.tracing.precision import float64

from . import policy
from .compiler import Program, compiled, interpreted, on_the_host
from .devices import find_devices, in_parallel, on_cores
from .guard import Comparison, compare_rows
from .layout import Layout, padded
from .work import Work

_TASK_BYTES = 2**22
_histories: defaultdict[Any, policy.History] = defaultdict(policy.History)
_staging = threading.local()
# Until it has freed a large block, glibc hands every piece's arrays back to the system, and pays again for each page.
np.empty(2**24, np.uint8)

Systems = Callable[[Any], Any]
"""Gives some rows of a batch, in NumPy."""


@dataclass(frozen=True)
class Drawn:
    """A batch that is made where it is used: draw(indices, arguments, numpy or jax.numpy) for a range of indices."""

    key: str
    draw: Callable[[Any, Any, Any], Any]
    arguments: Any
    indices: range


def count_of(batch: Any) -> int:
    return len(batch.indices) if isinstance(batch, Drawn) else len(jax.tree.leaves(batch)[0])


def take(batch: Any, rows: Any) -> Any:
    """Some rows of a batch, in NumPy."""
    if not isinstance(batch, Drawn):
        return jax.tree.map(itemgetter(rows), batch)
    indices = np.asarray(batch.indices[rows]) if isinstance(rows, slice) else batch.indices.start + rows
    return batch.draw(indices, batch.arguments, np)


def joined(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *xs: np.concatenate(xs), *parts)


def _rest(batch: Any, start: int) -> Any:
    return (
        replace(batch, indices=batch.indices[start:]) if isinstance(batch, Drawn) else take(batch, slice(start, None))
    )


def _aligned(name: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """This thread's buffer. XLA reads an array in place only if it starts on a multiple of 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    buffers = _staging.__dict__
    if name not in buffers or len(buffers[name]) < size + 64:
        buffers[name] = np.empty(size + 64, np.uint8)
    offset = -buffers[name].ctypes.data % 64
    return buffers[name][offset : offset + size].view(dtype).reshape(shape)


def _staged(batch: Any, start: int, size: int) -> Any:
    """What a compiled call gets for these rows."""
    if isinstance(batch, Drawn):
        return np.array(batch.indices[start]), batch.arguments
    leaves, structure = jax.tree.flatten(take(batch, slice(start, start + size)))
    return jax.tree.unflatten(
        structure, (padded(x, size, _aligned(i, (size, *x.shape[1:]), x.dtype)) for i, x in enumerate(leaves))
    )


@dataclass(frozen=True)
class Kernel:
    """function(one, shared) over the leading axis of a pytree of arrays. Equal keys must mean equal functions."""

    key: str
    function: Callable[[Any, Any], Any]
    work: Work
    device: Any = None
    """A kind of device, or one device."""
    total: int | None = None
    """The size of the job that the calls are parts of, if it is known. Then nothing else decides how they run."""
    part: int | None = None
    """For a sweep: the size of each of those parts but the last."""
    in_numpy: Callable[[Any, Any], Any] | None = None
    """The function of (batch, shared) for the host, if there is one that needs no tracing."""
    compare: Callable[[Systems, Any, Any], Comparison] | None = None
    """Judges (systems, shared, results) of a compiled call. By default the function is interpreted on some rows."""
    left_open: Callable[[Any], Sequence[np.ndarray]] | None = None
    """For a function with rare branches: masks of the results that needed one. Each mask is run again apart."""

    def __call__(self, batch: Any, shared: Any = None) -> Any:
        count, shared = count_of(batch), jax.tree.map(np.asarray, shared)
        with float64():
            if count == 0:
                one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
                shapes = jax.eval_shape(self.function, one, shared)
                return jax.tree.map(lambda y: np.zeros((0, *y.shape), y.dtype), shapes)
            quick, layout = self._first_pass(count)
            results = quick._run(batch, shared, layout)
            return results if quick is self else self.completed(results, batch, shared)

    def _first_pass(self, count: int) -> tuple["Kernel", Layout]:
        if self.left_open is None or not policy.in_two_passes(self.work, self.total or count):
            return self, self.work.layout()
        quick = replace(self, key=f"first pass {self.key}", function=first_pass()(self.function))
        return quick, self.work.layout(first_pass=True)

    def completed(self, results: Any, batch: Any, shared: Any) -> Any:
        """The results of a first pass, with those that it left open replaced."""
        in_full = replace(self, total=policy.second_pass_total(self.total), part=None, left_open=None)
        for rows in map(np.flatnonzero, self.left_open(results) if self.left_open else ()):
            again = in_full(take(batch, rows), shared) if len(rows) else None
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(again)):
                whole[rows] = part
        return results

    def left_on_device(self, batch: Drawn, shared: Any) -> Iterator[tuple[range, Any]]:
        """For each compiled call of the first pass: its indices, and its results, with any padding and not fetched."""
        count, shared = count_of(batch), jax.tree.map(np.asarray, shared)
        quick, layout = self._first_pass(count)
        layout = self._layout_on(self.device, layout, count)
        program = quick._program(batch, shared, layout, self.device)
        for start in range(0, count, layout.size):
            compare = partial(quick._comparison, batch, start, shared)
            yield batch.indices[start:][: layout.size], program((_staged(batch, start, layout.size), shared), compare)

    def _layout_on(self, device: Any, layout: Layout, count: int) -> Layout:
        return policy.layout_on(device, self.work, layout, self.part or count, self.part and self.total)

    def twin(self, shared: Any) -> Callable[[Any], Any]:
        """The function of one system, doing in NumPy just what its compiled form does."""
        return lambda one: interpreted(self.key, self.function, one, shared, lapack=False)(one, shared)

    def _run(self, batch: Any, shared: Any, layout: Layout) -> Any:
        """On the host for as long as compiling would not pay, and compiled from there on."""
        count, parts = count_of(batch), []
        devices = find_devices(self.device) if isinstance(self.device, str | None) else [self.device]
        shapes = batch.key if isinstance(batch, Drawn) else tuple(x.shape[1:] for x in jax.tree.leaves(batch))
        layout = self._layout_on(devices[0], layout, count)
        history = _histories[self.key, shapes, layout, devices[0].platform]
        for rows in self._pieces(count, history):
            done = rows.start
            if policy.should_compile(
                self.work, devices[0], self.total or count - done, None if self.total else history
            ):
                history.compiled |= self.total is None
                # A call that waits for the user's function cannot be cut short, so under a budget it is given a piece.
                if self._is_paced:
                    parts.append(self._on_devices(take(batch, rows), shared, layout, devices))
                    continue
                return joined([*parts, self._on_devices(_rest(batch, done), shared, layout, devices)])
            if self.in_numpy and count - done > 2 * self.work.host_piece and policy.shares_cores(self.work):
                return joined([*parts, *self._on_threads(_rest(batch, done), shared, history)])
            size = policy.host_size(self.work, rows.stop - done if self._is_paced else count)
            parts.append(self._on_host(take(batch, rows), shared, size, history))
        return joined(parts)

    @property
    def _is_paced(self) -> bool:
        return self.work.calls_python and time_left() < math.inf

    def _pieces(self, count: int, history: policy.History) -> Iterator[slice]:
        most = self.work.host_piece
        if self._is_paced:
            yield from history.pace.pieces(count, most)
            return
        for start in range(0, count, most):
            check_time()
            yield slice(start, min(start + most, count))

    def _on_host(self, piece: Any, shared: Any, size: int, history: policy.History) -> Any:
        count, run = count_of(piece), self.in_numpy
        if run is None:
            piece = jax.tree.map(lambda x: x[0] if size == 1 else padded(x, size), piece)
            function = self.function if size == 1 else jax.vmap(self.function, (0, None))
            run = interpreted(f"{self.key} {size}", function, piece, shared)
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            results = run(piece, shared)
        seconds = time.perf_counter() - started
        history.host_seconds += seconds
        if count == self.work.host_piece:
            history.seconds_each = seconds / count
        return results if self.in_numpy else jax.tree.map(lambda y: y[None] if size == 1 else y[:count], results)

    def _on_threads(self, batch: Any, shared: Any, history: policy.History) -> Iterator[Any]:
        pieces = self._pieces(count_of(batch), history)
        return on_cores(lambda rows: self._on_host(take(batch, rows), shared, 0, history), pieces)

    def _comparison(self, batch: Any, start: int, shared: Any, results: Any) -> Comparison:
        """The host draws the samples anew, so a compiled sampler is checked as well."""
        results = take(results, slice(count_of(batch) - start))

        def systems(rows: np.ndarray) -> Any:
            return take(batch, start + rows)

        if self.compare is not None:
            return self.compare(systems, shared, results)
        return compare_rows(self.twin(shared), systems, results, count_of(results))

    def _program(self, batch: Any, shared: Any, layout: Layout, device: Any) -> Program:
        key, over_batch = f"{self.key} {layout}", layout.apply(self.function)
        products = layout.kind != "lanes"
        if not isinstance(batch, Drawn):
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((layout.size, *x.shape[1:]), x.dtype), batch)
            return compiled(key, over_batch, (shapes, shared), device, matrix_products=products)

        def function(source: Any, shared: Any) -> Any:
            # Drawn inside the loop over tiles, a sample would be drawn again for each entry of its matrix.
            drawn = batch.draw(source[0] + jnp.arange(layout.size), source[1], jnp)
            # A GPU's compiler would copy the sampler for each use of a parameter, and take long to undo that.
            return over_batch(jax.lax.optimization_barrier(drawn) if policy.is_gpu(device) else drawn, shared)

        example = _staged(batch, 0, layout.size), shared
        return compiled(f"{key} {batch.key}", function, example, device, matrix_products=products)

    def _on_devices(self, batch: Any, shared: Any, layout: Layout, devices: list[Any]) -> Any:
        count = count_of(batch)
        bytes_each = 8 if isinstance(batch, Drawn) else max(sum(x[0].nbytes for x in jax.tree.leaves(batch)), 1)
        starts = range(0, count, layout.size)
        programs = {device: self._program(batch, shared, layout, device) for device in devices[: len(starts)]}
        shapes, structure = jax.tree.flatten(programs[devices[0]].executable.out_info)
        results = [np.empty((count, *y.shape[1:]), y.dtype) for y in shapes]
        placed = {device: jax.device_put(shared, device) if len(starts) > 2 else shared for device in programs}

        def run(starts: range, device: Any) -> None:
            for start in starts:
                compare = partial(self._comparison, batch, start, shared)
                found = programs[device]((_staged(batch, start, layout.size), placed[device]), compare)
                for result, y in zip(results, jax.tree.leaves(on_the_host(found))):
                    result[start : start + layout.size] = y[: count - start]

        # A caller that names one device shares out the work itself.
        here = len(starts) if devices == [self.device] else int(len(starts) == 1 or programs[devices[0]].on_trial)
        # A trial is made on this thread, where the clock of a budget stops for it.
        run(starts[:here], devices[0])
        calls = max(1, min(_TASK_BYTES // (layout.size * bytes_each), len(starts) // 16, 16))
        tasks = [starts[i : i + calls] for i in range(here, len(starts), calls)]
        for _ in in_parallel(run, tasks, list(programs)) if tasks else ():
            check_time()
        return jax.tree.unflatten(structure, results)


def in_pieces(batch: Any, states: int) -> Iterator[Any]:
    """For work on the host that holds a matrix of this size for each system."""
    size = Work("aside", states).host_piece
    for start in range(0, count_of(batch), size):
        check_time()
        yield take(batch, slice(start, start + size))


def aside(key: str, function: Callable[[Any], Any], batch: Any, states: int, *, calls_python: bool = False) -> Any:
    """A function of one system over a batch, for work that is too little or too rare to compile."""
    return Kernel(key, lambda one, _: function(one), Work("aside", states, calls_python=calls_python))(batch)
