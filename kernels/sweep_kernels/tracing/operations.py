"""The operations of a graph, and what they do to numbers."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from .strict import apart, provided, strictly

FUNCTIONS = (
    *("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("abs", "div", "pow", "min", "max"),
)
"""With add, mul, neg, integer_pow and provided, the operations of a graph."""
HIGHEST_MULTIPLIED_POWER = 64
"""Repeated squaring loses as many bits as the exponent has, so a higher power is left to pow."""
_HIGHEST_EXACT_POWER = 1100
"""Only the powers of 0 and 1 stay within float64 beyond it."""
_PARTIAL = ("div", "pow", "sqrt", "log", "log1p", "tan", "asin", "acos")
_KEEP_INFINITY = (
    "add",
    "mul",
    "neg",
    "abs",
    "sqrt",
    "log",
    "log1p",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "sinh",
    "cosh",
)
_NUMPY: dict[str, Callable[..., Any]] = {
    "mul": np.multiply,
    "neg": np.negative,
    "div": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "integer_pow": np.power,
    "provided": lambda x, condition: np.where(np.isfinite(condition), x, np.nan),
}


def is_partial(op: str, exponent: Any = None) -> bool:
    """Whether the operation is undefined for some real arguments. `exponent` is that of integer_pow."""
    return exponent < 0 if op == "integer_pow" else op in _PARTIAL


def exposed(op: str, exponent: Any = None) -> slice:
    """The arguments that cannot be infinite or NaN unless the result is. 1/x, atan(x) and min(x, 1) expose none."""
    if op == "div" or (op == "integer_pow" and exponent > 0):
        return slice(1)
    return slice(None if op in (*_KEEP_INFINITY, "provided") else 0)


def compute(op: str, *args: Any) -> float:
    """An operation on numbers."""
    if op in ("add", "mul"):
        return float(args[0] + args[1] if op == "add" else args[0] * args[1])
    with np.errstate(all="ignore"):
        return float(in_numpy()(op, *map(float, args)))


def is_exact(result: float, op: str, x: float, y: float = 0.0) -> bool:
    """Whether float64 did this operation without rounding."""
    if op in ("neg", "abs", "min", "max") or not all(map(math.isfinite, (result, x, y))):
        return True
    match op:
        case "add":
            return result - x == y and result - y == x
        case "mul":
            return x in (0, 1) or y in (0, 1) or Fraction(x) * Fraction(y) == result
        case "div":
            return Fraction(result) * Fraction(y) == x
        case "sqrt":
            return Fraction(result) ** 2 == x
        case "pow" | "integer_pow":
            return x in (0, 1) or (y == int(y) and abs(y) <= _HIGHEST_EXACT_POWER and Fraction(x) ** int(y) == result)
    return x in (0, 1) and result in (0, 1)


def in_numpy(*inputs: Any) -> Callable[..., Any]:
    """The arithmetic that evaluates a graph at many points. Each input has a row of values for each of its entries."""
    return lambda op, *args: inputs[args[0]][args[1]] if op == "input" else (_NUMPY.get(op) or getattr(np, op))(*args)


def in_jax(*inputs: Any) -> Callable[..., Any]:
    """The arithmetic that evaluates a graph on JAX scalars. Each input is a flat sequence of them."""
    quotients: dict[int, Any] = {}

    def operate(op: str, *args: Any) -> Any:
        if op == "input":
            return inputs[args[0]][args[1]]
        if op == "provided":
            return provided(*args)
        divides = op == "div" or (op == "integer_pow" and args[1] < 0)
        if divides:
            # The simplifier would take a/(b/c) for a c/b.
            args = tuple(apart(x) if id(x) in quotients else x for x in args)
        result = strictly(op, getattr(jax.lax, op), *args)
        if divides:
            quotients[id(result)] = result
        return result

    return operate
