"""Devices, threads and progress. Nothing here changes a global setting of JAX."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import jax

from sweep_kernels.tracing.precision import float64

from ..inputs.errors import InputError, quoted

T = TypeVar("T")
R = TypeVar("R")
Device = Literal["cpu", "gpu"] | None
Progress = Callable[[str, float, float], None]
"""Told what is being done, how much is done, and how much there is."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(kind: str | None) -> list[Any]:
    """Every local device of this kind, or of the best kind there is; unless `jax.default_device` names one of them."""
    if kind not in (None, "cpu", "gpu"):
        raise InputError(f'device is {quoted(kind)}; it must be "cpu" or "gpu".')
    default = jax.default_device.value
    if not isinstance(default, str | None) and kind in (None, default.platform):
        return [default]
    kind = kind or default
    try:
        return list(jax.local_devices(backend=kind))
    except RuntimeError:
        if kind == "cpu":
            raise InputError('device: JAX may not use the CPU. Add "cpu" to JAX_PLATFORMS, or unset that.') from None
        raise InputError(
            "device: JAX finds no GPU. On Linux with an NVIDIA card, install the extra `cuda`, or `cuda12`: "
            'pip install ".[cuda]" in the gainsweep folder. Or use the device "cpu".'
        ) from None


def running_on(kind: str | None) -> AbstractContextManager[Any]:
    """Within this, a kernel that names no device runs on those of this kind."""
    if kind is None:
        return nullcontext()
    devices = find_devices(kind)
    return jax.default_device(devices[0] if len(devices) == 1 else kind)


@dataclass(frozen=True)
class Runner:
    """Where a study runs, and who is told how far it is."""

    device: str | None = None
    client: Any = None
    progress: Progress = field(default=lambda *_: None)
    worker_device: str | None = None

    @property
    def devices(self) -> list[Any]:
        return find_devices(self.device)


def slots(devices: list[Any]) -> list[Any]:
    """A device for each worker thread. A CPU gets a thread a core; a GPU two, so that the host's share overlaps."""
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return [devices[i % len(devices)] for i in range(count)]


def in_order(submit: Callable[[T], Any], items: Iterable[T], window: int) -> Iterator[Any]:
    """The results of futures in the order of their items, with no more than `window` under way at once."""
    pending: deque[Future[Any]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _on_threads(work: Callable[[T, Any], R], items: Iterable[T], places: list[Any]) -> Iterator[R]:
    default = jax.default_device.value

    def run(numbered: tuple[int, T]) -> R:
        with float64(), jax.default_device(default):
            return work(numbered[1], places[numbered[0] % len(places)])

    pool = ThreadPoolExecutor(len(places))
    try:
        yield from in_order(lambda numbered: pool.submit(run, numbered), enumerate(items), 2 * len(places))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_parallel(work: Callable[[T, Any], R], items: Iterable[T], devices: list[Any]) -> Iterator[R]:
    """work(item, device) for each item, in order, on all the threads that the devices can use."""
    return _on_threads(work, items, slots(devices))


def on_cores(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """The same for work in NumPy, which needs no device."""
    return _on_threads(lambda item, _: work(item), items, [None] * cores())
