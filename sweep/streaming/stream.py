"""A sweep of any size, as a stream of chunks that are made, counted and stored in order."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import policy
from ..runtime.devices import Runner, in_parallel
from ..runtime.guard import Comparison, compare_rows
from ..runtime.kernel import Drawn, Kernel, Systems, count_of, take
from ..runtime.work import Work
from .cluster import on_cluster
from .device_tally import DeviceTally
from .sampling import Sampler
from .tally import Bins, Tally, merge

_CALLS_IN_A_CHUNK = 16
_CHUNK_BYTES = 2**25
_KEPT_CHUNKS = 4
"""Of samples that are kept, a GPU makes at most so many chunks at once, since the host must hold them."""


class Task(Protocol):
    """What is done at each sample. It must be picklable, to reach other machines."""

    @property
    def key(self) -> str: ...
    @property
    def work(self) -> Work: ...
    @property
    def arguments(self) -> Any: ...
    @property
    def outcomes(self) -> int: ...
    @property
    def success(self) -> int: ...
    @property
    def left_open(self) -> Callable[[dict[str, np.ndarray]], list[np.ndarray]] | None:
        """As for `Kernel`."""

    @property
    def quantities(self) -> tuple[str, ...]:
        """The fields to map, if the kernel has them."""

    def kernel(self, theta: list[jax.Array], arguments: Any) -> dict[str, jax.Array]:
        """The fields of one sample, "outcome" among them."""

    def is_open(self, found: dict[str, Any]) -> Any:
        """In JAX or NumPy, for many samples: those whose fields a second pass or `settle` might change."""

    def settle(self, found: dict[str, np.ndarray], points: Callable[[np.ndarray], np.ndarray]) -> int:
        """Finish on the host what the kernel left open, in place. Returns how many samples that was."""

    def stored(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What is kept of each sample."""


@runtime_checkable
class SelfChecking(Protocol):
    """A task whose outcomes are proved, and which has its own code for the host. Any other's kernel is interpreted."""

    def in_numpy(self, theta: np.ndarray) -> np.ndarray: ...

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
        call = self.task.work.layout(first_pass=self.task.left_open is not None).size
        default = max(call, min(_CALLS_IN_A_CHUNK * call, within_memory))
        return min(self.chunk or default, self.sampler.count)

    @property
    def chunks(self) -> int:
        return -(-self.sampler.count // self.chunk_size)

    def _place(self, point: Any, shared: Mapping[str, Any], xp: Any = jnp) -> dict[str, Any]:
        theta = list(point)
        found = self.bins.locate(theta, shared["bins"], xp)
        return found | {"theta": xp.stack(theta, -1)} if self.keep and self.sampler.table is None else found

    def _in_numpy(self, points: Any, shared: Mapping[str, Any]) -> dict[str, np.ndarray]:
        theta = self._stacked(points)
        places = {name: x if x.ndim else np.full(len(theta), x) for name, x in self._place(theta.T, shared, np).items()}
        return places | {"outcome": cast(SelfChecking, self.task).in_numpy(theta)}

    def _sample(self, point: Any, shared: Mapping[str, Any]) -> dict[str, jax.Array]:
        return self.task.kernel(list(point), shared["task"]) | self._place(point, shared)

    def _comparison(self, points: Systems, shared: Any, found: dict[str, np.ndarray]) -> Comparison:
        places = {name: values for name, values in found.items() if name != "outcome"}
        placed = compare_rows(lambda point: self._place(point, shared, np), points, places, count_of(found))
        if not placed.agrees:
            return placed
        return cast(SelfChecking, self.task).compare(lambda rows: self._stacked(points(rows)), found["outcome"])

    def _stacked(self, points: Any) -> np.ndarray:
        return np.transpose(points) if self.sampler.table is None else points

    @property
    def _places_key(self) -> str:
        return f"{self.keep and self.sampler.table is None} {self.bins.logarithmic}"

    def _kernel(self, device: Any, part: int) -> Kernel:
        task = self.task
        return Kernel(
            f"sweep {task.key} {self._places_key}",
            self._sample,
            task.work,
            device,
            self.sampler.count,
            part,
            in_numpy=self._in_numpy if isinstance(task, SelfChecking) else None,
            compare=self._comparison if isinstance(task, SelfChecking) else None,
            left_open=task.left_open,
        )

    @property
    def _shared(self) -> dict[str, Any]:
        return {"task": self.task.arguments, "bins": self.bins.arguments}

    def _indices(self, numbers: range) -> range:
        return range(self.sampler.count)[numbers.start * self.chunk_size : numbers.stop * self.chunk_size]

    def _batch(self, indices: range) -> Any:
        if (sampler := self.sampler).table is not None:
            return sampler.table[indices.start : indices.stop]
        return Drawn(sampler.key, sampler.draw, sampler.arguments, indices)

    def _counted(self, indices: range | np.ndarray, found: dict[str, np.ndarray]) -> Tally:
        """Once the host has settled them, in place."""

        def points(rows: np.ndarray) -> np.ndarray:
            return self.sampler.points(indices.start + rows if isinstance(indices, range) else indices[rows])

        settled = self.task.settle(found, points)
        return self.bins.count(indices, found, self.task.quantities) | {"settled": np.array([settled])}

    def _chunk(self, number: int, found: dict[str, np.ndarray]) -> Chunk:
        indices = self._indices(range(number, number + 1))
        tally = self._counted(indices, found)
        if not self.keep:
            return Chunk(number, tally, {})
        theta = found["theta"] if "theta" in found else self.sampler.points(np.asarray(indices))
        return Chunk(number, tally, {"theta": theta} | self.task.stored(found))

    def _counted_on_device(self, kernel: Kernel, indices: range) -> Tally:
        task, total = self.task, {"settled": np.array([0])}
        counter = DeviceTally(task.key, self.bins, task.quantities, task.is_open)
        for called, results in kernel.left_on_device(self._batch(indices), self._shared):
            nearest, rows, found = counter.add(called, results, kernel.device)
            merge(total, nearest)
            if len(rows):
                found = kernel.completed(found, take(self._batch(called), rows - called.start), self._shared)
                merge(total, self._counted(rows, found))
        return merge(total, counter.totals())

    def run_chunks(self, numbers: range, device: Any) -> list[Chunk]:
        """Consecutive chunks; any past the end are padding. If only totals are kept, one may stand for all."""
        indices, kernel = self._indices(numbers), self._kernel(device, len(numbers) * self.chunk_size)
        numbers = range(numbers.start, min(numbers.stop, self.chunks))
        if self._uses_gpu(device) and not self.keep and self.sampler.table is None:
            return [Chunk(numbers[-1], self._counted_on_device(kernel, indices), {})]
        found, size = kernel(self._batch(indices), self._shared), self.chunk_size
        return [self._chunk(number, take(found, slice(i * size, (i + 1) * size))) for i, number in enumerate(numbers)]

    def _uses_gpu(self, device: Any) -> bool:
        return policy.is_gpu(device) and policy.should_compile(self.task.work, device, self.sampler.count, None)

    def stream(self, numbers: range | list[int], runner: Runner) -> Iterator[Chunk]:
        if runner.client is not None:
            return on_cluster(runner.client, replace(self), numbers, runner.worker_device)
        together = 1
        if isinstance(numbers, range) and self._uses_gpu(runner.devices[0]):
            # A GPU wants more at once than a chunk, whose size is the same on every machine.
            most = policy.sweep_part(self.task.work, self.sampler.count) // self.chunk_size
            together = max(1, min(most, _KEPT_CHUNKS) if self.keep else most)
        stretches = (range(number, number + together) for number in numbers[::together])
        return chain.from_iterable(in_parallel(self.run_chunks, stretches, runner.devices))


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
