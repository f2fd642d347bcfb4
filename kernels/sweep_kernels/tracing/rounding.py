"""A traced function together with a running bound on its rounding errors.

An entry such as a b - c d may be no more than the rounding of its terms, and then not even its sign is known. Each
value carries a `slack`: it is within EPS times that of what the formula gives in exact arithmetic, with its numbers
read as binary or as the decimals that were typed. EPS is two roundings, which also covers second-order terms.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..tolerances import EPS, TINY
from .walk import Program

_LIBRARY = 16.0
"""The slack of an elementary function, relative to its result."""
_CONSTANT = 17.0
"""That of a constant, which arithmetic may have rounded before. The exact test moves such a one by 16."""
_UNDERFLOW = TINY / EPS
_SMALLEST = 2.0**-1020
_FIRST_ORDER = 2.0**-10
"""The largest change of an argument, relative to where its function bends, that a slope accounts for."""
_MOVES = (
    "copy copy_p stop_gradient optimization_barrier reshape squeeze expand_dims transpose rev concatenate stack "
    "unstack split tile slice broadcast_in_dim pad dynamic_slice dynamic_update_slice select_n gather"
)
"""These only move entries, so they move each slack in the same way."""


class _Rounded(NamedTuple):
    value: Any
    slack: Any
    is_given: bool = False
    """Then the slack is at most _CONSTANT times the size."""


def _clearance(x: Any, slack: Any) -> Any:
    """How far x is sure to be above zero. As a divisor of its slack, it gives 0 for an exact x and inf if in doubt."""
    return jnp.maximum(x - EPS * slack, jnp.maximum(_SMALLEST - slack, 0))


def _bending(change: Any) -> Any:
    """A factor that is about 1 while a slope accounts for this change, and infinite once it does not."""
    return 1 / jnp.maximum(1 - change * (1 / _FIRST_ORDER), 0)


def _underflow(z: Any) -> float:
    """Arrays are not charged for it, since that would fill in their zeros."""
    return 0.0 if np.ndim(z) else _UNDERFLOW


def _integer_power(x: _Rounded, z: Any, power: int) -> Any:
    if power > 0:
        return power * ((abs(x.value) + EPS * x.slack) ** (power - 1) * x.slack + abs(z)) + _underflow(z)
    relative = -power * x.slack / _clearance(abs(x.value), x.slack)
    return (abs(z) + TINY) * (relative * _bending(EPS * relative) - power)


def _power(x: _Rounded, y: _Rounded, z: Any) -> Any:
    by_base = abs(y.value) * x.slack / _clearance(abs(x.value), x.slack)
    relative = by_base + abs(jnp.log(abs(x.value) + _SMALLEST)) * y.slack
    return (abs(z) + TINY) * (relative * _bending(EPS * relative) + _LIBRARY) + _UNDERFLOW


def _without_rule(inputs: list[_Rounded], z: Any) -> Any:
    """The result is taken to be as doubtful as all the inputs together. That is no bound for, say, a linear solve."""
    relative = sum(jnp.sum(x.slack / _clearance(abs(x.value), x.slack)) for x in inputs if x.slack is not None)
    return jax.tree.map(lambda value: abs(value) * (_LIBRARY + relative), z)


def _extreme(choose: Callable[..., Any], x: _Rounded, y: _Rounded) -> Any:
    """Monotone in both arguments, so one that is clearly not chosen adds nothing."""
    low, high = (choose(x.value + step * x.slack, y.value + step * y.slack) for step in (-2 * EPS, 2 * EPS))
    return (high - low) * (1 / EPS)


_SLOPES: dict[str, Callable[[_Rounded, Any], Any]] = {
    **dict.fromkeys(("sin", "cos", "atan", "tanh", "logistic", "asinh", "erf"), lambda x, z: 1.0),
    **dict.fromkeys(("sinh", "cosh", "expm1"), lambda x, z: (1 + abs(z)) * _bending(EPS * x.slack)),
    **dict.fromkeys(("asin", "acos"), lambda x, z: 1 / jnp.sqrt(_clearance(1 - abs(x.value), x.slack))),
    **dict.fromkeys(("exp", "exp2"), lambda x, z: (abs(z) + TINY) * _bending(EPS * x.slack)),
    "tan": lambda x, z: (1 + z * z) * _bending(EPS * x.slack * (1 + abs(z))),
    "sqrt": lambda x, z: 1 / jnp.sqrt(_clearance(x.value, x.slack)),
    "rsqrt": lambda x, z: z / _clearance(x.value, x.slack),
    "log": lambda x, z: 1 / _clearance(x.value, x.slack),
    "log1p": lambda x, z: 1 / _clearance(1 + x.value, x.slack),
}
"""Bounds on the slope of z = f(x) near x. They are infinite where x may be at the edge of the domain."""


def _slack(equation: Any, inputs: list[_Rounded], z: Any) -> Any:
    if not inputs:
        return abs(z)
    name = equation.params["name"] if equation.primitive.name in ("jit", "pjit") else equation.primitive.name
    x, y = inputs[0], inputs[min(1, len(inputs) - 1)]

    def same(*values: Any) -> Any:
        return equation.primitive.bind(*values, **equation.params)

    def summed(terms: _Rounded, count: float) -> Any:
        return terms.slack + count * abs(terms.value)

    match name:
        case _ if name in _MOVES.split() or (name == "scatter" and equation.params.get("update_jaxpr") is None):
            moved = same(*(value if slack is None else slack for value, slack, _ in inputs))
            # A gather out of range gives its fill value, which may be negative.
            return abs(moved) if name == "gather" else moved
        case "apart":
            return x.slack
        case "provided":
            return same(x.slack, y.slack)
        case "neg" | "abs" if x.slack is not None:
            return x.slack
        case "convert_element_type" if x.slack is not None:
            return x.slack
        case "add" | "add_any" | "sub":
            return x.slack + y.slack + abs(z)
        case "mul":
            return (abs(x.value) + EPS * x.slack) * y.slack + abs(y.value) * x.slack + abs(z) + _underflow(z)
        case "div":
            return (x.slack + abs(z) * y.slack) / _clearance(abs(y.value), y.slack) + abs(z) + _underflow(z)
        case "integer_pow" | "square":
            return _integer_power(x, z, equation.params.get("y", 2))
        case "pow" if y.slack is not None:
            return _power(x, y, z)
        case "max" | "min":
            return _extreme(same, x, y)
        case "reduce_sum" | "cumsum":
            return same(summed(x, x.value.size))
        case "scatter-add":
            return same(summed(x, inputs[2].value.size), y.value, summed(inputs[2], inputs[2].value.size))
        case "dot_general" if x.slack is not None and y.slack is not None:
            count = math.prod(x.value.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
            if y.is_given:
                return same(summed(x, count + _CONSTANT), abs(y.value))
            return same(summed(x, count), abs(y.value)) + same(abs(x.value) + EPS * x.slack, y.slack)
        case _ if name in _SLOPES:
            return _SLOPES[name](x, z) * x.slack + _LIBRARY * abs(z) + _UNDERFLOW * name.startswith("exp")
    return _without_rule(inputs, z)


def _given(value: Any, slack: float = _CONSTANT) -> _Rounded:
    value = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    return _Rounded(value, slack * abs(value) if value.dtype == np.float64 else None, True)


def with_slack(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """function(*arguments), and a tree like it that holds the slack of each entry."""

    def rule(equation: Any) -> Callable[..., Any]:
        def run(*inputs: _Rounded) -> Any:
            z = equation.primitive.bind(*(x.value for x in inputs), **equation.params)
            values = jax.tree.leaves(z)
            floats = [value.dtype == np.float64 for value in values]
            slacks = jax.tree.leaves(_slack(equation, list(inputs), z)) if any(floats) else values
            results = [_Rounded(x, slack if real else None) for x, slack, real in zip(values, slacks, floats)]
            return results if equation.primitive.multiple_results else results[0]

        return run

    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = (_given(x, 1.0) for x in jax.tree.leaves(arguments))
    results = Program(closed, ("apart", "provided")).interpreter(rule, _given)(*inputs)
    structure = jax.tree.structure(shapes)
    return jax.tree.unflatten(structure, [x.value for x in results]), jax.tree.unflatten(
        structure, [x.slack for x in results]
    )
