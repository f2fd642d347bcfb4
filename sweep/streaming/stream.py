"""A sweep of any size, as a stream of chunks that are made, counted and stored in order."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.batch import Batched, Layout, padded
from ..runtime.compiler import compiled
from ..runtime.devices import Runner, in_parallel
from ..runtime.guard import Comparison, compare_rows
from .cluster import on_cluster
from .sampling import Sampler
from .tally import Bins, Tally, merge

_CALLS_IN_A_CHUNK = 16
_CHUNK_BYTES = 2**25


class Task(Protocol):
    """What is done at each sample. It must be picklable, to reach other machines."""

    @property
    def key(self) -> str: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def arguments(self) -> Any: ...
    @property
    def outcomes(self) -> int: ...
    @property
    def success(self) -> int: ...
    @property
    def lasting(self) -> bool: ...

    @property
    def small(self) -> int:
        """A sweep of no more samples than this is not compiled."""

    @property
    def quantities(self) -> tuple[str, ...]:
        """The fields to map, if the kernel has them."""

    def kernel(self, theta: list[jax.Array], arguments: Any) -> dict[str, jax.Array]:
        """The fields of one sample, "outcome" among them."""

    def settle(self, found: dict[str, np.ndarray], points: Callable[[np.ndarray], np.ndarray]) -> int:
        """Finish on the host what the kernel left open, in place. Returns how many samples that was."""

    def stored(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What is kept of each sample."""


@runtime_checkable
class SelfChecking(Protocol):
    """A task with a check of its own for compiled outcomes. Any other has its kernel interpreted."""

    def compare(self, points: Callable[[np.ndarray], np.ndarray], outcomes: np.ndarray) -> Comparison: ...


class Chunk(NamedTuple):
    number: int
    tally: Tally
    arrays: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Sweep:
    task: Task
    sampler: Sampler
    keep: bool
    chunk: int | None = None

    @cached_property
    def bins(self) -> Bins:
        return Bins(self.sampler, self.task.outcomes, self.task.success)

    @cached_property
    def chunk_size(self) -> int:
        """It does not depend on the machine, so that a run can be resumed on another."""
        within_memory = 2 ** int(math.log2(_CHUNK_BYTES / (8 * len(self.sampler.parameters) + 16)))
        default = max(self.task.layout.size, min(_CALLS_IN_A_CHUNK * self.task.layout.size, within_memory))
        return min(self.chunk or default, self.sampler.count)

    @property
    def chunks(self) -> int:
        return -(-self.sampler.count // self.chunk_size)

    @property
    def _interpreted(self) -> bool:
        return self.sampler.count <= self.task.small

    @property
    def _given_points(self) -> bool:
        return self.sampler.table is not None or self._interpreted

    def _place(self, point: Any, shared: Mapping[str, Any]) -> dict[str, jax.Array]:
        theta = list(point)
        found = self.bins.locate(theta, shared["bins"])
        return found | {"theta": jnp.stack(theta)} if self.keep and not self._given_points else found

    def _sample(self, point: Any, shared: Mapping[str, Any]) -> dict[str, jax.Array]:
        return self.task.kernel(list(point), shared["task"]) | self._place(point, shared)

    def _comparison(self, key: str, shared: Any, indices: range, found: dict[str, np.ndarray]) -> Comparison:
        """The host draws the samples anew, so the compiled sampler is checked as well."""

        def points(rows: np.ndarray) -> np.ndarray:
            return self.sampler.points(indices.start + rows)

        task, count = self.task, len(indices)
        if not isinstance(task, SelfChecking):
            kernel = Batched(key, self._sample, task.layout, lasting=task.lasting)
            return compare_rows(kernel.host_twin(shared), points, found, count)
        kernel = Batched(f"places {key}", self._place, task.layout, lasting=task.lasting)
        places = {name: values for name, values in found.items() if name != "outcome"}
        placed = compare_rows(kernel.host_twin(shared), points, places, count)
        return task.compare(points, found["outcome"][:count]) if placed.agrees else placed

    def _compute(self, start: int, stop: int, device: Any) -> dict[str, np.ndarray]:
        task = self.task
        key = f"sweep {task.key} {self._given_points or (self.sampler.key, self.keep)} {self.bins.logarithmic}"
        shared = {"task": task.arguments, "bins": self.bins.arguments}
        if self._interpreted:
            kernel = Batched(key, self._sample, task.layout, task.small, lasting=task.lasting)
            return kernel(self.sampler.points(np.arange(start, stop)), shared)
        layout = task.layout.on(device)
        size, over_batch = layout.size, layout.apply(self._sample)
        shared |= {} if self._given_points else {"sampler": self.sampler.arguments}

        def batch(first: int) -> np.ndarray:
            if self.sampler.table is not None:
                return padded(self.sampler.table[first : first + size], size)
            return np.array(first)

        def function(batch: jax.Array, shared: Any) -> Any:
            if self._given_points:
                return over_batch(batch, shared)
            # Drawn inside the loop over tiles, a sample would be drawn again for each entry of its matrix.
            return over_batch(self.sampler.draw(batch + jnp.arange(size), shared["sampler"], jnp), shared)

        options = {"matrix_products": layout.kind == "leading", "lasting": task.lasting}
        program = compiled(f"{key} {layout}", function, (batch(start), shared), device, **options)
        shapes = program.executable.out_info
        found = {name: np.empty((stop - start, *y.shape[1:]), y.dtype) for name, y in shapes.items()}
        on_device = jax.device_put(shared, device)
        for first in range(start, stop, size):
            compare = partial(self._comparison, key, shared, range(first, min(first + size, stop)))
            for name, values in program((batch(first), on_device), compare).items():
                found[name][first - start : first - start + size] = values[: stop - first]
        return found

    def run_chunk(self, number: int, device: Any) -> Chunk:
        start = number * self.chunk_size
        stop = min(start + self.chunk_size, self.sampler.count)
        found = self._compute(start, stop, device)
        settled = self.task.settle(found, lambda positions: self.sampler.points(start + positions))
        tally = self.bins.count(start, found, self.task.quantities) | {"settled": np.array([settled])}
        if not self.keep:
            return Chunk(number, tally, {})
        theta = found["theta"] if "theta" in found else self.sampler.points(np.arange(start, stop))
        return Chunk(number, tally, {"theta": theta} | self.task.stored(found))

    def stream(self, numbers: Any, runner: Runner) -> Iterator[Chunk]:
        if runner.client is not None:
            return on_cluster(runner.client, replace(self), numbers, runner.worker_device)
        return in_parallel(self.run_chunk, numbers, runner.devices)


class Sink(Protocol):
    """Where the samples of a sweep go, and where an interrupted one is found again."""

    def resume(self, sweep: Sweep) -> tuple[int, Tally, list[int]]:
        """How many chunks are counted already, their tally, and which of them must be written again."""

    def write(self, sweep: Sweep, chunk: Chunk) -> None: ...

    def record(self, done: int, tally: Tally, *, final: bool = False) -> None: ...

    def arrays(self) -> dict[str, np.ndarray]:
        """What was written, if it is held in memory."""


def run_sweep(label: str, sweep: Sweep, sink: Sink, runner: Runner) -> Tally:
    done, tally, damaged = sink.resume(sweep)
    for chunk in sweep.stream(damaged, runner) if damaged else ():
        sink.write(sweep, chunk)
    total = sweep.sampler.count
    runner.progress(label, min(done * sweep.chunk_size, total), total)
    for chunk in sweep.stream(range(done, sweep.chunks), runner):
        sink.write(sweep, chunk)
        merge(tally, chunk.tally)
        sink.record(chunk.number + 1, tally, final=chunk.number + 1 == sweep.chunks)
        runner.progress(label, min((chunk.number + 1) * sweep.chunk_size, total), total)
    return tally
