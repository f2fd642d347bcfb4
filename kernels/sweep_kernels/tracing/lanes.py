"""A vmap that keeps the batch on the last axis throughout, loops included.

Each entry of a small matrix is then a contiguous vector: SIMD lanes on a CPU, one thread a system on a GPU.
`jax.vmap(f, in_axes=-1)` does not do this, since most batching rules move the axis to the front.
A value here is batched if it has one axis more than the equation that reads it expects.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .structure import Rule, is_single_window, window_corner, window_shape
from .walk import STAGE, Program, scan_layout

_ELEMENTWISE = (
    "add add_any sub mul div rem neg abs sign sqrt rsqrt cbrt square integer_pow pow exp expm1 log log1p sin cos tan "
    "tanh floor ceil max min eq ne lt le gt ge and or xor not is_finite real imag conj complex select_n stop_gradient "
    "copy convert_element_type shift_left shift_right_logical"
)
_LARGE_TABLE = 200
"""A shared matrix with more entries is applied to the vectors of all the lanes as one matrix product."""
_KEEP_PARAMETERS = "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or cumsum rev squeeze split"


def _widen(x: Array, aval: Any, width: int) -> Array:
    """x as a batched value of this shape."""
    if jnp.ndim(x) > aval.ndim:
        return x
    return lax.broadcast_in_dim(x, (*aval.shape, width), range(aval.ndim))


def _batched_state(body: Program, flags: list[bool], state: slice) -> list[bool]:
    """Which carried values of a loop come to depend on the batch. A counter does not, and can still index."""
    while True:
        batched = {slot for slot, flag in enumerate(flags) if flag}
        for step in body.steps:
            if batched.intersection(step.inputs):
                batched.update(step.outputs)
        grown = [flag or slot in batched for flag, slot in zip(flags[state], body.results)]
        if grown == flags[state]:
            return grown
        flags[state] = grown


def _scan(equation: Any, values: Sequence[Array], flags: list[bool], width: int) -> list[Array]:
    options, (constants, state) = equation.params, scan_layout(equation)
    program, avals = Program(options["jaxpr"]), options["jaxpr"].out_avals
    carried = _batched_state(program, flags, state)

    def conform(xs: Sequence[Array]) -> list[Array]:
        return [_widen(x, aval, width) if flag else x for x, aval, flag in zip(xs, avals, carried)]

    def body(carry: list[Array], xs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        outputs = _interpret(program, width)(*values[constants], *carry, *xs)
        return conform(outputs), outputs[len(carried) :]

    carry, stacks = lax.scan(body, conform(values[state]), values[state.stop :], options["length"], options["reverse"])
    return [*carry, *stacks]


def _loop(equation: Any, values: Sequence[Array], width: int) -> list[Array]:
    options = equation.params
    test, body = (_interpret(Program(options[part]), width) for part in ("cond_jaxpr", "body_jaxpr"))
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def with_test(state: Sequence[Array]) -> tuple[Array, list[Array]]:
        state = [_widen(x, variable.aval, width) for x, variable in zip(state, equation.outvars)]
        return _widen(test(*values[:first], *state)[0], options["cond_jaxpr"].out_avals[0], width), state

    def keep_stopped(going: Array, new: Array, old: Array) -> Array:
        # A loop that was itself under vmap has leading axes on its test.
        return lax.select(lax.broadcast_in_dim(going, old.shape, (*range(going.ndim - 1), old.ndim - 1)), new, old)

    def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        going, state = carry
        updated = zip(body(*values[first:second], *state), state, equation.outvars)
        return with_test([keep_stopped(going, _widen(new, v.aval, width), old) for new, old, v in updated])

    def run(start: tuple[Array, list[Array]]) -> list[Array]:
        return lax.while_loop(lambda carry: carry[0].any(), turn, start)[1]

    start = with_test(values[second:])
    read = {slot for step in Program(options["body_jaxpr"]).steps for slot in step.inputs}
    if read.isdisjoint(range(second - first, len(values) - first)):
        # XLA would move a body that reads no state out of its loop, and so run a rare branch every time.
        return lax.cond(start[0].any(), run, lambda start: start[1], start)
    return run(start)


def _contract(equation: Any, values: Sequence[Array], width: int) -> Array:
    """dot_general as products and a sum, with axes (contracted, stacked, left, right, lanes)."""
    contracted, stacked = equation.params["dimension_numbers"]
    output, left_shape = equation.outvars[0].aval, equation.invars[0].aval.shape
    shape = (*(left_shape[axis] for axis in contracted[0]), *output.shape, width)
    shared = position = len(contracted[0]) + len(stacked[0])
    factors = []
    for x, variable, leading in zip(values, equation.invars, (c + s for c, s in zip(contracted, stacked))):
        rank = variable.aval.ndim
        free = [axis for axis in range(rank) if axis not in leading]
        x = lax.transpose(_widen(x, variable.aval, width), (*leading, *free, rank)).astype(output.dtype)
        factors.append(
            lax.broadcast_in_dim(x, shape, (*range(shared), *range(position, position + len(free)), len(shape) - 1))
        )
        position += len(free)
    return lax.reduce_sum(lax.mul(*factors), tuple(range(len(contracted[0]))))


def _worth_storing(x: Array, shape: tuple[int, ...]) -> bool:
    """XLA would compute an operand again for each entry that it is broadcast to, unless told to store it."""
    return isinstance(x, jax.core.Tracer) and x.ndim > 0 and x.size < math.prod(shape) and x.dtype != bool


def _batched(equation: Any, values: Sequence[Array], flags: list[bool], width: int) -> Any:
    name, options, output = equation.primitive.name, equation.params, equation.outvars[0].aval
    shape, rank, x = (*output.shape, width), output.ndim, values[0]

    def bind(*xs: Array) -> Any:
        return equation.primitive.bind(*xs, **options)

    def widened(count: int | None = None) -> list[Array]:
        return [_widen(x, variable.aval, width) for x, variable in zip(values[:count], equation.invars)]

    match name:
        case _ if name in _ELEMENTWISE.split() or (name == "bitcast_convert_type" and x.ndim == rank + 1):
            operands = [lax.optimization_barrier(x) if _worth_storing(x, shape) else x for x in values]
            operands = [_widen(x, variable.aval, width) for x, variable in zip(operands, equation.invars)]
            return bind(*(jnp.broadcast_to(x, shape) for x in operands))
        case _ if name in _KEEP_PARAMETERS.split() or name in ("concatenate", "stack", "unstack"):
            return bind(*widened())
        case "broadcast_in_dim":
            return lax.broadcast_in_dim(x, shape, (*options["broadcast_dimensions"], rank))
        case "reshape" if options.get("dimensions") is None:
            return lax.reshape(x, shape)
        case "transpose":
            return lax.transpose(x, (*options["permutation"], rank))
        case "slice":
            strides = options["strides"] and (*options["strides"], 1)
            return lax.slice(x, (*options["start_indices"], 0), (*options["limit_indices"], width), strides)
        case "pad" if not flags[1]:
            return lax.pad(x, values[1], (*options["padding_config"], (0, 0, 0)))
        case "dynamic_slice" if not any(flags[1:]):
            return lax.dynamic_slice(x, (*values[1:], jnp.zeros_like(values[1])), shape, allow_negative_indices=False)
        case "dynamic_update_slice" if not any(flags[2:]):
            starts = (*values[2:], jnp.zeros_like(values[2]))
            return lax.dynamic_update_slice(widened(1)[0], widened(2)[1], starts, allow_negative_indices=False)
        case "gather" if not flags[1] and is_single_window(equation):
            starts = (*window_corner(equation, values[1]), values[1][0] * 0)
            return lax.dynamic_slice(x, starts, (*window_shape(equation), width)).reshape(shape)
        case "scatter" if not flags[1] and is_single_window(equation):
            update = _widen(values[2], equation.invars[2].aval, width).reshape(*window_shape(equation), width)
            return lax.dynamic_update_slice(
                widened(1)[0], update, (*window_corner(equation, values[1]), values[1][0] * 0)
            )
        case "dot_general" if not flags[0] and x.size > _LARGE_TABLE and equation.invars[1].aval.ndim == 1:
            return bind(*values)
        case "dot_general":
            return _contract(equation, values, width)
        case "scan":
            return _scan(equation, values, flags, width)
        case "while":
            return _loop(equation, values, width)
    leading = [jnp.moveaxis(x, -1, 0) if flag else x for x, flag in zip(values, flags)]
    return jax.vmap(bind, [0 if flag else None for flag in flags], -1)(*leading)


def _interpret(program: Program, width: int) -> Callable[..., list[Array]]:
    def rule(equation: Any) -> Rule:
        def apply(*values: Array) -> Any:
            flags = [jnp.ndim(x) > variable.aval.ndim for x, variable in zip(values, equation.invars)]
            if any(flags):
                return _batched(equation, values, flags, width)
            return equation.primitive.bind(*values, **equation.params)

        return apply

    return program.interpreter(rule, lambda value: value)


def vmap_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same results as `jax.vmap(function)`, computed with the batch on the last axis."""

    def batched(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        width = len(leaves[0])
        single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
        results = _interpret(Program(closed, [STAGE]), width)(*(jnp.moveaxis(x, 0, -1) for x in leaves))
        results = [jnp.moveaxis(_widen(x, aval, width), -1, 0) for x, aval in zip(results, closed.out_avals)]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return batched
