"""NumPy versions of the primitives that only move data. They work on arrays of any type, objects included."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Rule = Callable[..., Any]


def _window(shape: tuple[int, ...], starts: Sequence[Any], sizes: tuple[int, ...]) -> tuple[slice, ...]:
    firsts = [min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, shape, sizes)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes))


def _update(operand: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    result = np.array(operand)
    result[_window(result.shape, starts, np.shape(update))] = update
    return result


def _after_first(axes: tuple[int, ...]) -> tuple[int, ...]:
    """With an axis in front, a reduction gives an array, and never a bare object."""
    return tuple(axis + 1 for axis in axes)


def _pad(operand: np.ndarray, value: Any, configuration: Any) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(configuration):
        length = max((operand.shape[axis] - 1) * (interior + 1) + 1, 0)
        before = (slice(None),) * axis
        total = max(low, 0) + length + max(high, 0)
        padded = np.full((*operand.shape[:axis], total, *operand.shape[axis + 1 :]), value, operand.dtype)
        padded[(*before, slice(max(low, 0), max(low, 0) + length, interior + 1))] = operand
        operand = padded[(*before, slice(max(-low, 0), total + min(high, 0)))]
    return operand


def _contract(equation: Any) -> Rule:
    """dot_general as one stacked matrix product."""
    contracted, batch = equation.params["dimension_numbers"]
    shapes = [variable.aval.shape for variable in equation.invars]
    free = [[i for i in range(len(s)) if i not in (*c, *b)] for s, c, b in zip(shapes, contracted, batch)]
    orders = [*batch[0], *free[0], *contracted[0]], [*batch[1], *contracted[1], *free[1]]
    stack, rows, inner = (int(np.prod([shapes[0][i] for i in axes])) for axes in (batch[0], free[0], contracted[0]))
    columns, shape = int(np.prod([shapes[1][i] for i in free[1]])), equation.outvars[0].aval.shape
    return lambda x, y: np.matmul(
        x.transpose(orders[0]).reshape(stack, rows, inner), y.transpose(orders[1]).reshape(stack, inner, columns)
    ).reshape(shape)


def is_single_window(equation: Any) -> bool:
    """Whether a gather or scatter has just one window, which is what vmap makes of a dynamic slice."""
    single = equation.invars[1].aval.ndim == 1 and not equation.params["dimension_numbers"].operand_batching_dims
    # A scatter with a function of its own is what .at[].apply makes.
    plain = equation.params.get("update_jaxpr") is None
    return single and plain and equation.params["mode"].name != "FILL_OR_DROP"


def window_corner(equation: Any, indices: Any) -> list[Any]:
    numbers, rank = equation.params["dimension_numbers"], equation.invars[0].aval.ndim
    axes = numbers.start_index_map if equation.primitive.name == "gather" else numbers.scatter_dims_to_operand_dims
    return [indices[axes.index(axis)] if axis in axes else indices[0] * 0 for axis in range(rank)]


def window_shape(equation: Any) -> tuple[int, ...]:
    if equation.primitive.name == "gather":
        return equation.params["slice_sizes"]
    sizes, inserted = iter(equation.invars[2].aval.shape), equation.params["dimension_numbers"].inserted_window_dims
    return tuple(1 if axis in inserted else next(sizes) for axis in range(equation.invars[0].aval.ndim))


def structural_rule(equation: Any) -> Rule | None:
    """The NumPy function for this equation, or None if it does arithmetic other than sums of products."""
    options, output = equation.params, equation.outvars[0].aval
    match equation.primitive.name:
        case "copy" | "copy_p" | "stop_gradient":
            return lambda x: x
        case "reshape" if options.get("dimensions") is None:
            return lambda x: x.reshape(output.shape)
        case "squeeze" | "expand_dims":
            return lambda x: x.reshape(output.shape)
        case "transpose":
            return lambda x: x.transpose(options["permutation"])
        case "rev":
            return lambda x: np.flip(x, options["dimensions"])
        case "concatenate":
            return lambda *xs: np.concatenate(xs, options["dimension"])
        case "stack":
            return lambda *xs: np.stack(xs, options["axis"])
        case "unstack":
            return lambda x: [np.moveaxis(x, options["axis"], 0)[i, ...] for i in range(len(equation.outvars))]
        case "split":
            return lambda x: np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"])
        case "tile":
            return lambda x: np.tile(x, options["reps"])
        case "slice":
            strides = options["strides"] or [1] * output.ndim
            window = (*map(slice, options["start_indices"], options["limit_indices"], strides), ...)
            return lambda x: x[window]
        case "broadcast_in_dim":
            sizes = dict(zip(options["broadcast_dimensions"], equation.invars[0].aval.shape))
            shape = tuple(sizes.get(axis, 1) for axis in range(output.ndim))
            if shape == output.shape:
                return lambda x: x.reshape(shape)
            return lambda x: np.full(output.shape, x.reshape(shape), x.dtype)
        case "pad":
            return lambda x, value: _pad(x, value, options["padding_config"])
        case "dynamic_slice":
            return lambda x, *starts: x[(*_window(x.shape, starts, output.shape), ...)]
        case "dynamic_update_slice":
            return _update
        case "gather" if is_single_window(equation):
            return lambda x, at: x[
                (*_window(x.shape, window_corner(equation, at), window_shape(equation)), ...)
            ].reshape(output.shape)
        case "scatter" if is_single_window(equation):
            return lambda x, at, update: _update(
                x, update.reshape(window_shape(equation)), *window_corner(equation, at)
            )
        case "dot_general" if np.result_type(*(x.aval.dtype for x in equation.invars)) == output.dtype:
            return _contract(equation)
        case "reduce_sum":
            return lambda x: np.add.reduce(x[None], _after_first(options["axes"])).reshape(output.shape)
        case "reduce_prod":
            return lambda x: np.multiply.reduce(x[None], _after_first(options["axes"])).reshape(output.shape)
    return None
