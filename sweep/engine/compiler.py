"""A function made ready for arguments of one shape: compiled for a device, or traced for NumPy.

Equal keys must mean equal functions, since both kinds are cached.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from sweep_kernels.tracing.host import HostFunction, on_host

from .cache import Cache
from .fusion import wide_fusions

_WITH_PRODUCTS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
"""Each core runs calls of its own. Sharing out a single small loop as well would cost more than the loop."""
_WITH_OWN_LOOPS = _WITH_PRODUCTS | {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
"""For the batch-last layout: sums in XLA's own loops, not in its matrix library; and barriers that outlast fusion."""


def _load(key: Any, packed: Any) -> Any:
    device, (code, inputs, outputs) = key[-1], packed
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=device.client, execution_devices=[device]
    )


programs = Cache(serialize_executable.serialize, _load)
traces = Cache(lambda function: function, lambda _, function: function)


def _shapes(arguments: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((np.shape(x), x.dtype) for x in leaves)


def _compile(function: Callable[..., Any], arguments: Any, device: Any, matrix_products: bool) -> Any:
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments)
    lowered = jax.jit(function, out_shardings=sharding).lower(*shapes)
    if device.platform == "cpu":
        try:
            with wide_fusions():
                return lowered.compile(_WITH_PRODUCTS if matrix_products else _WITH_OWN_LOOPS)
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
    return lowered.compile()


def compiled(
    key: str, function: Callable[..., Any], arguments: Any, device: Any, *, matrix_products: bool, lasting: bool
) -> Any:
    return programs.get(
        (key, _shapes(arguments), device.device_kind, device),
        lambda: _compile(function, arguments, device, matrix_products),
        lasting=lasting,
    )


def interpreted(key: str, function: Callable[..., Any], *arguments: Any, lasting: bool = True) -> HostFunction:
    return traces.get((key, _shapes(arguments)), lambda: on_host(function, *arguments), lasting=lasting)
