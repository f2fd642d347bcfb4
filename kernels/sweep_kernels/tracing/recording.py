"""A traced function as plain data, with its primitives by name. It can be pickled and digested, and JAX can run it.

Calls are inlined, so a custom derivative gives way to that of the code itself, and what only has an effect is dropped.
"""

import enum
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .walk import Program, scan_layout

CALLBACKS = ("pure_callback", "io_callback")
SCATTERS = ("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
_PLACEMENTS = ("device_put", "sharding_constraint", "name", "optimization_barrier")
"""These say where or when a value is computed, and return it unchanged."""


class Unrecordable(Exception):
    """The function uses this primitive, which plain data cannot describe."""


class Operation(NamedTuple):
    name: str
    options: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    inner: tuple["Recording", ...] = ()
    """The branches of a choice, the test and body of a loop, or the function of a reduction or scatter."""


class Recording(NamedTuple):
    """Operations that read and write numbered slots. Slots 0, 1, ... hold the arguments."""

    constants: dict[int, np.ndarray]
    operations: tuple[Operation, ...]
    results: tuple[int, ...]

    def names(self) -> Iterator[str]:
        for operation in self.operations:
            yield operation.name
            for inner in operation.inner:
                yield from inner.names()

    def reads(self, slot: int) -> bool:
        return slot in self.results or any(slot in operation.inputs for operation in self.operations)


@functools.cache
def primitives() -> dict[str, core.Primitive]:
    """Those that JAX makes public."""
    modules = core.primitives, jax.lax, jax.lax.linalg
    return {x.name: x for module in modules for x in vars(module).values() if isinstance(x, core.Primitive)}


class _Expanded(Program):
    """A program that also spells out each primitive which only wraps other code."""

    def expanded(self, equation: Any, inputs: Sequence[int]) -> Sequence[int] | None:
        name, options = equation.primitive.name, equation.params
        if any(hasattr(x.aval, "inner_aval") for x in equation.outvars) or name in ("get", "swap", "addupdate"):
            raise Unrecordable("a mutable array")
        if name in _PLACEMENTS:
            return inputs
        if name == "custom_linear_solve":
            lengths = options["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            own = inputs[first : first + lengths.solve]
            return self.inline(options["jaxprs"].solve, [*own, *inputs[sum(lengths) :]])
        if name == "cond" and (platforms := options.get("branches_platforms")):
            # The CPU's branch runs on every device, so that the function means the same on all.
            chosen = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            return self.inline(options["branches"][chosen], inputs[1:])
        if name == "call_hi_primitive":
            shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
            return self.inline(jax.make_jaxpr(lambda *xs: equation.primitive.to_lojax(*xs, **options))(*shapes), inputs)
        return super().expanded(equation, inputs)


def _is_plain(x: Any) -> bool:
    if isinstance(x, tuple | list):
        return all(map(_is_plain, x))
    return x is None or isinstance(x, int | float | complex | str | enum.Enum | np.dtype | np.generic)


def _is_array(x: Any) -> bool:
    """Whether NumPy can hold a value. It cannot hold a random key."""
    return isinstance(jax.typeof(x).dtype, np.dtype)


def _described(equation: Any) -> tuple[dict[str, Any], list[Any]]:
    """The options of an equation, and the jaxprs inside it."""
    name, options = equation.primitive.name, dict(equation.params)

    def only(*keys: str) -> dict[str, Any]:
        return {key: options[key] for key in keys}

    if name in CALLBACKS:
        return only("callback") | {"results": [(x.aval.shape, x.aval.dtype) for x in equation.outvars]}, []
    match name:
        case "cond":
            return {}, options["branches"]
        case "while":
            return only("cond_nconsts", "body_nconsts"), [options["cond_jaxpr"], options["body_jaxpr"]]
        case "scan":
            carried = scan_layout(equation)[1]
            return only("length", "reverse") | {"carried": (carried.start, carried.stop)}, [options["jaxpr"]]
        case "reduce":
            return only("dimensions"), [options["jaxpr"]]
        case _ if name in SCATTERS and not options["update_consts"]:
            applied = [options["update_jaxpr"]] if name == "scatter" and options["update_jaxpr"] is not None else []
            return only("dimension_numbers", "indices_are_sorted", "unique_indices", "mode"), applied
    options |= {key: None for key in ("sharding", "out_sharding") if key in options}
    if primitives().get(name) is not equation.primitive or not _is_plain(list(options.values())):
        raise Unrecordable(name)
    return options, []


def record(closed: Any) -> Recording:
    """The recording of a jaxpr. It shares no array with it, and only a callback in it is not plain data."""
    program = _Expanded(closed)
    known = {slot: value for slot, value in enumerate(program.slots) if value is not None}
    operations = []
    for equation, inputs, outputs in program.steps:
        try:
            if not all(isinstance(x.aval.dtype, np.dtype) for x in (*equation.invars, *equation.outvars)):
                raise Unrecordable(equation.primitive.name)
            options, inner = _described(equation)
            operations.append(Operation(equation.primitive.name, options, inputs, outputs, tuple(map(record, inner))))
        except Unrecordable:
            # What depends on no argument, such as a draw from a fixed key, is recorded by its value.
            if not known.keys() >= set(inputs):
                raise
            values = equation.primitive.bind(*(known[slot] for slot in inputs), **equation.params)
            known.update(zip(outputs, values if equation.primitive.multiple_results else [values]))
    read = {slot for operation in operations for slot in operation.inputs} | set(program.results)
    constants = {slot: value for slot, value in known.items() if slot in read}
    if not all(map(_is_array, constants.values())):
        raise Unrecordable("a random key")
    return Recording({slot: np.array(x) for slot, x in constants.items()}, tuple(operations), tuple(program.results))
