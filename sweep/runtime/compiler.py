"""A function made ready for arguments of one shape: compiled for a device, or traced for NumPy.

Equal keys must mean equal functions, since both kinds are cached.
"""

import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from sweep_kernels.tracing.deadline import clock_stopped
from sweep_kernels.tracing.host import HostFunction, on_host

from . import cache
from .guard import Comparison

_WITH_PRODUCTS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Each core runs calls of its own. Sharing out a single small loop as well would cost more than the loop."""
_WITH_OWN_LOOPS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
"""For the batch-last layout: sums in XLA's own loops, not in its matrix library; and barriers that outlast fusion."""
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_WRONG_WHEN_WIDE = re.compile(r"hlo\.a(tan|sin|cos)")
"""JAX 0.10.2 gets atan wrong in seven lanes of eight, and builds the other two from it."""

programs, traces = cache.Memory(), cache.Memory()


class Miscompiled(RuntimeError):
    """A compiled program disagrees with the host, even without special options."""


def on_the_host(results: Any) -> Any:
    """Whatever comes back from a device comes through here."""
    return jax.tree.map(np.asarray, results)


def _shapes(arguments: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((np.shape(x), x.dtype) for x in leaves)


def lowered_for(function: Callable[..., Any], arguments: Any, device: Any) -> Any:
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments)
    return jax.jit(function, out_shardings=sharding).lower(*shapes)


def _compile(function: Callable[..., Any], arguments: Any, device: Any, options: dict[str, Any] | None) -> Any:
    """With no options, just as `jax.jit` would."""
    lowered = lowered_for(function, arguments, device)
    if options is not None and device.platform == "cpu":
        # Another release may not know an option. And XLA cannot leave a barrier in a loop that it finds small.
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options | ({} if _WRONG_WHEN_WIDE.search(lowered.as_text()) else _WIDE_VECTORS))
    return lowered.compile()


class Program:
    """A compiled function whose results are not used, and which is not stored, until the host has agreed with it."""

    comparing = 0.0
    """The seconds that all programs have spent on that."""

    def __init__(self, key: Any, build: Callable[[Any], Any], options: dict[str, Any]) -> None:
        self._key, self._build, self._lock = key, build, threading.Lock()
        # A program that JAX takes from a cache of its own is serialised without its machine code.
        self._storable = not jax.config.values.get("jax_compilation_cache_dir")
        self._untried: list[Any] = [options, None]
        self._compared = 0.0
        self.executable: Any = cache.load(key, self._unpack)
        self._stored = self.executable is not None
        if not self._stored:
            self.executable = build(self._untried.pop(0))

    def _unpack(self, packed: Any) -> Any:
        device, (code, inputs, outputs) = self._key[-1], packed
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )

    @property
    def on_trial(self) -> bool:
        return self._compared < 1

    def __call__(self, arguments: Any, compare: Callable[[Any], Comparison]) -> Any:
        """The results, still on the device. compare(results in NumPy) is asked until it has seen a full sample."""
        if self.on_trial:
            with self._lock, clock_stopped():
                if self.on_trial:
                    return self._tried(arguments, compare)
        return self.executable(*arguments)

    def _tried(self, arguments: Any, compare: Callable[[Any], Comparison]) -> Any:
        while True:
            try:
                results = self.executable(*arguments)
                fetched = on_the_host(results)
            except jax.errors.JaxRuntimeError:
                if not self._stored:
                    raise
            else:
                started = time.perf_counter()
                comparison = compare(fetched)
                Program.comparing += time.perf_counter() - started
                if comparison.agrees:
                    break
            self._replace()
        self._compared += comparison.weight
        if not self.on_trial and self._storable and not self._stored:
            cache.store(self._key, self._packed)
        return results

    def _packed(self) -> Any:
        if "callback" in self.executable.as_text():
            raise ValueError("a program that calls Python is of no use to another process")
        return serialize_executable.serialize(self.executable)

    def _replace(self) -> None:
        cache.discard(self._key)
        self._stored, self._compared = False, 0.0
        if not self._untried:
            programs.forget(self._key)
            raise Miscompiled(
                f"JAX {jax.__version__} compiled a program for the {self._key[-1].platform.upper()} whose results "
                "differ from NumPy's, also without special options, so they were not used. "
                "Unset XLA_FLAGS, or try another device or release of JAX."
            )
        with programs.making():
            self.executable = self._build(self._untried.pop(0))


def compiled(key: str, function: Callable[..., Any], arguments: Any, device: Any, *, matrix_products: bool) -> Program:
    whole_key = key, _shapes(arguments), device.device_kind, device
    options = _WITH_PRODUCTS if matrix_products else _WITH_OWN_LOOPS

    def build(options: dict[str, Any] | None) -> Any:
        return _compile(function, arguments, device, options)

    return programs.get(whole_key, lambda: Program(whole_key, build, options))


def interpreted(key: str, function: Callable[..., Any], *arguments: Any, lapack: bool = True) -> HostFunction:
    whole_key = key, _shapes(arguments), lapack

    def make() -> HostFunction:
        if (stored := cache.load(whole_key)) is not None:
            return stored
        traced = on_host(function, *arguments, lapack=lapack)
        cache.store(whole_key, lambda: traced)
        return traced

    return traces.get(whole_key, make)
