"""Run a recording in JAX, so that what is undefined in it stays undefined in its results.

A pole gives an infinity, which 1/x, atan(x) or min(x, 1) would turn into a number again. Where that can happen it is
made NaN. A function that compares or rounds a value, or passes it over with `where`, has dealt with the case itself.
"""

import enum
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .recording import CALLBACKS, SCATTERS, Operation, Recording, primitives
from .strict import apart, provided, strictly

_POLES = ("div", "log", "log1p", "log2", "pow", "rsqrt", "atanh", "lgamma", "digamma")
_DECISIONS = ("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "floor", "ceil", "round", "sign", "argmax", "argmin")
_OPEN = (
    *("add", "add_any", "sub", "mul", "neg", "abs", "square", "sqrt", "log", "sin", "cos", "tan", "dot_general"),
    *("reduce_sum", "cumsum", "select_n", "convert_element_type", "copy", "stop_gradient", "broadcast_in_dim"),
    *("reshape", "squeeze", "transpose", "rev", "concatenate", "stack", "unstack", "split", "tile", "slice", "pad"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "scatter-sub"),
)
"""These give an infinity or NaN for each that they use."""
_DIFFERENTIABLE = (
    *_POLES,
    *_DECISIONS,
    *_OPEN,
    "integer_pow",
    "exp",
    "tanh",
    "atan",
    "min",
    "max",
    "iota",
    "and",
    "or",
)


class _Path(enum.IntEnum):
    """How a value reaches the results."""

    none = 0
    open = 1
    hidden = 2


def is_elementary(recording: Recording) -> bool:
    """Whether it has only operations that JAX is known to differentiate, forwards and backwards."""
    return all(operation.name in _DIFFERENTIABLE and not operation.inner for operation in recording.operations)


def _varying(recording: Recording, arguments: int) -> set[int]:
    slots = set(range(arguments))
    for operation in recording.operations:
        if slots.intersection(operation.inputs):
            slots.update(operation.outputs)
    return slots


def _paths(recording: Recording, varying: set[int], of_results: _Path) -> dict[int, _Path]:
    paths = defaultdict(lambda: _Path.none, dict.fromkeys(recording.results, of_results))
    for name, options, inputs, outputs, inner in reversed(recording.operations):
        path = max(paths[slot] for slot in outputs)
        if name in _DECISIONS or path == _Path.none:
            continue
        is_open = (
            (name in _OPEN and not inner)
            or (name == "div" and inputs[1] not in varying)
            or (name == "integer_pow" and options["y"] > 0)
        )
        for slot in inputs:
            paths[slot] = max(paths[slot], path if is_open else _Path.hidden)
    return paths


def _loop(options: dict[str, Any], test: Callable[..., Any], body: Callable[..., Any], values: Sequence[Any]) -> Any:
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def turn(state: list[Any]) -> list[Any]:
        going, updated = test(*values[:first], *state)[0], body(*values[first:second], *state)
        if not going.ndim:
            return updated
        # A loop that was under vmap has a test for each of its members, and one that has stopped keeps its state.
        masks = [lax.broadcast_in_dim(going, x.shape, range(going.ndim)) for x in state]
        return list(map(lax.select, masks, updated, state))

    return lax.while_loop(lambda state: test(*values[:first], *state)[0].any(), turn, list(values[second:]))


def _scan(options: dict[str, Any], body: Callable[..., Any], values: Sequence[Any]) -> list[Any]:
    start, stop = options["carried"]

    def turn(state: list[Any], scanned: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*values[:start], *state, *scanned)
        return outputs[: stop - start], outputs[stop - start :]

    state, stacks = lax.scan(turn, list(values[start:stop]), list(values[stop:]), options["length"], options["reverse"])
    return [*state, *stacks]


def _call_back(options: dict[str, Any], values: Sequence[Any]) -> list[Any]:
    shapes = [jax.ShapeDtypeStruct(*result) for result in options["results"]]

    def call(*arguments: Any) -> list[Any]:
        results = zip(options["callback"](*map(jnp.asarray, arguments)), options["results"], strict=True)
        return [np.asarray(y, dtype).reshape(shape) for y, (shape, dtype) in results]

    return jax.pure_callback(call, shapes, *values, vmap_method="sequential")


def _run(operation: Operation, inner: Sequence[Callable[..., Any]], *values: Any) -> Any:
    name, options = operation.name, operation.options
    match name:
        case "cond":
            return lax.switch(values[0], inner, *values[1:])
        case "while":
            return _loop(options, inner[0], inner[1], values)
        case "scan":
            return _scan(options, inner[0], values)
        case "reduce":
            operands, starts = list(values[: len(values) // 2]), list(values[len(values) // 2 :])
            return lax.reduce(operands, starts, lambda xs, ys: inner[0](*xs, *ys), options["dimensions"])
        case "scatter" if inner:
            operand, indices, updates = values
            return lax.scatter_apply(
                operand, indices, lambda x: inner[0](x, x)[0], update_shape=updates.shape, **options
            )
        case _ if name in SCATTERS:
            return getattr(lax, name.replace("-", "_"))(*values, **options)
        case _ if name in CALLBACKS:
            return _call_back(options, values)
    return primitives()[name].bind(*values, **options)


def _guarded(recording: Recording, operation: Operation, varying: set[int], path: _Path, *values: Any) -> Any:
    """The result of an operation without inner recordings, some input of which varies."""
    name, options, inputs = operation[:3]
    result = strictly(name, partial(_run, operation, []), *values)
    if isinstance(result, list | tuple) or not jnp.issubdtype(result.dtype, jnp.inexact):
        return result
    if name == "convert_element_type" and values[0].dtype == bool:
        # A product with it would become a choice, which passes over NaN.
        return apart(result)
    if path == _Path.none:
        return result
    # x^0 and 1^y are 1, even where x or y is undefined.
    if name == "integer_pow" and options["y"] == 0:
        return provided(result, values[0])
    if name == "pow":
        for own, other, neutral in ((0, 1, 0), (1, 0, 1)):
            if inputs[own] in varying and np.any(recording.constants.get(inputs[other], neutral) == neutral):
                result = provided(result, values[own])
    has_pole = options["y"] < 0 if name == "integer_pow" else name in _POLES and (name != "div" or inputs[1] in varying)
    return provided(result, result) if has_pole and path == _Path.hidden else result


def _replay(recording: Recording, of_results: _Path | None, *arguments: Any) -> list[Any]:
    slots: dict[int, Any] = dict(enumerate(arguments)) | recording.constants
    varying = _varying(recording, len(arguments))
    paths = None if of_results is None else _paths(recording, varying, of_results)
    for operation in recording.operations:
        values = [slots[slot] for slot in operation.inputs]
        if paths is None or operation.inner or varying.isdisjoint(operation.inputs):
            inner = [partial(_replay, x, None if paths is None else _Path.hidden) for x in operation.inner]
            result = _run(operation, inner, *values)
        else:
            result = _guarded(recording, operation, varying, paths[operation.outputs[0]], *values)
        slots.update(zip(operation.outputs, result if isinstance(result, list | tuple) else [result], strict=True))
    return [jnp.asarray(slots[slot]) for slot in recording.results]


def replay(recording: Recording, *arguments: Any) -> list[jax.Array]:
    """The results, with NaN or an infinity wherever one depends on something undefined."""
    return _replay(recording, _Path.open, *arguments)


def replay_as_traced(recording: Recording, *arguments: Any) -> list[jax.Array]:
    """The results in plain floating-point arithmetic, as the function itself gives them."""
    return _replay(recording, None, *arguments)
