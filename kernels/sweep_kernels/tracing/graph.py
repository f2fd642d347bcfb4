"""A traced function as a graph of scalar operations, with its known entries as plain floats.

The graph can be evaluated in any arithmetic: JAX scalars for the unrolled stability test, exact polynomials or affine
forms for the proof of a radius. Operations on known numbers alone are done at once, in float64; or, for a proof that
must not round, only where float64 holds their result exactly.

Products with zero vanish, but 0 sqrt(x) is still undefined for negative x. So an output that no longer shows such a
term gets one entry provided(entry, term): each output has an entry that is not finite wherever the function's has.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..linalg.entries import is_known, is_zero
from .deadline import check_time, clock_stopped
from .host import host_rule
from .operations import FUNCTIONS, HIGHEST_MULTIPLIED_POWER, compute, exposed, in_jax, in_numpy, is_exact, is_partial
from .structure import Rule, structural_rule
from .walk import Program

__all__ = ["FUNCTIONS", "Graph", "Node", "Unsupported", "compute", "in_jax", "in_numpy"]

_REWRITES: dict[str, Callable[..., Any]] = {
    "add_any": lambda apply, x, y: apply("add", x, y),
    "sub": lambda apply, x, y: apply("add", x, apply("neg", y)),
    "square": lambda apply, x: apply("integer_pow", x, 2),
    "rsqrt": lambda apply, x: apply("div", 1.0, apply("sqrt", x)),
    "log2": lambda apply, x: apply("div", apply("log", x), apply("log", 2.0)),
    "clamp": lambda apply, low, x, high: apply("min", apply("max", x, low), high),
    "logistic": lambda apply, x: apply("div", 1.0, apply("add", 1.0, apply("exp", apply("neg", x)))),
    "apart": lambda apply, x: x,
}
"""Each keeps the domain and the relative accuracy of what it replaces."""
_STRICT = ("apart", "provided")
_ELEMENTWISE = ("add", "mul", "neg", "integer_pow", "provided", *FUNCTIONS, *_REWRITES)
_SUMS_OF_PRODUCTS = ("dot_general", "reduce_sum", "reduce_prod")
_SCATTERS = {
    "scatter-add": "add",
    "scatter-sub": "sub",
    "scatter-mul": "mul",
    "scatter-min": "min",
    "scatter-max": "max",
}
_OVERFLOWING = ("exp", "expm1", "sinh", "cosh")


class Unsupported(Exception):
    """The function uses this primitive, which a graph cannot hold."""


class Node:
    """An operation on earlier nodes and floats. Equal operations are one node."""

    def __init__(self, op: str, args: tuple[Any, ...], rounded: float | None = None) -> None:
        self.op, self.args = op, args
        self.rounded = rounded
        """Its value in float64, if it depends on no input."""
        inherited = any(x.may_fail if isinstance(x, Node) else not math.isfinite(x) for x in args)
        self.may_fail: bool = rounded is None and (inherited or op in _OVERFLOWING or is_partial(op, args[-1]))
        """Whether it can be infinite or NaN for inputs of ordinary size."""


@dataclass(frozen=True)
class _Conditional:
    """An entry that is defined only where some nodes, which it need not depend on, are finite."""

    entry: Any
    conditions: int
    """A bit for each such node."""


class _Term:
    """An entry whose sums and products, which NumPy forms with + and *, go through the graph."""

    def __init__(self, apply: Callable[..., Any], entry: Any) -> None:
        self.apply, self.entry = apply, entry

    def __add__(self, other: "_Term") -> "_Term":
        return _Term(self.apply, self.apply("add", self.entry, other.entry))

    def __mul__(self, other: "_Term") -> "_Term":
        return _Term(self.apply, self.apply("mul", self.entry, other.entry))


class Graph:
    """The graph of function(*arrays). `inputs` and `outputs` are object arrays of nodes and floats.

    Without `fold`, an operation on known numbers stays a node unless its result is exact. Only what a graph cannot
    hold, such as a comparison or a loop, is then still done on rounded numbers.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, fold: bool = True) -> None:
        self._fold = fold
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._bits: dict[Node, int] = {}
        with clock_stopped():
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.inputs = [
            np.array([self._node("input", (i, j)) for j in range(aval.size)], object).reshape(aval.shape)
            for i, aval in enumerate(closed.in_avals)
        ]
        results = Program(closed, _STRICT).interpreter(self._rule, np.asarray)(*self.inputs)
        self.outputs = jax.tree.unflatten(jax.tree.structure(shapes), [self._settled(_objects(x)) for x in results])

    def _node(self, op: str, args: tuple[Any, ...], rounded: float | None = None) -> Node:
        if (key := (op, *args)) not in self._nodes:
            check_time()
            self._nodes[key] = Node(op, args, rounded)
        return self._nodes[key]

    def apply(self, op: str, *args: Any) -> Any:
        """The node or float for an operation on nodes and floats."""
        if op in _REWRITES:
            return _REWRITES[op](self.apply, *args)
        rounded = None
        if None not in (numbers := list(map(_rounded, args))):
            rounded = compute(op, *numbers)
            if not any(isinstance(x, Node) for x in args) and (self._fold or is_exact(rounded, op, *args)):
                return rounded
        if op in ("add", "mul"):
            x, y = args[::-1] if isinstance(args[1], Node) and not isinstance(args[0], Node) else args
            if is_zero(y):
                return x if op == "add" else 0.0
            if op == "mul" and is_known(y) and abs(y) == 1:
                return x if y > 0 else self.apply("neg", x)
            args = x, y
        if op == "pow" and is_known(args[1]) and args[1].is_integer() and abs(args[1]) <= HIGHEST_MULTIPLIED_POWER:
            op, args = "integer_pow", (args[0], int(args[1]))
        return self._node(op, args, rounded)

    def _tracked(self, op: str, *args: Any) -> Any:
        """`apply`, on entries that may be conditional."""
        conditions, entries = 0, list(args)
        for i, x in enumerate(args):
            if isinstance(x, _Conditional):
                conditions, entries[i] = conditions | x.conditions, x.entry
        if op == "provided":
            result, lost = entries[0], entries[1:]
            if (known := _rounded(lost[0])) is not None and not math.isfinite(known):
                return math.nan
        else:
            result = self.apply(op, *entries)
            lost = [] if isinstance(result, Node) else entries
        for x in lost:
            if isinstance(x, Node) and x.may_fail:
                conditions |= self._bits.setdefault(x, 1 << len(self._bits))
        return _Conditional(result, conditions) if conditions else result

    def _settled(self, output: np.ndarray) -> np.ndarray:
        """An output without conditional entries. One entry takes on the conditions that none shows by itself."""
        conditions, entries = 0, output.ravel().copy()
        for i, x in enumerate(entries):
            if isinstance(x, _Conditional):
                conditions, entries[i] = conditions | x.conditions, x.entry
        if conditions:
            shown = {x for x in entries if isinstance(x, Node)}
            for node in reversed(self._nodes.values()):
                if node in shown:
                    shown.update(x for x in node.args[exposed(node.op, node.args[-1])] if isinstance(x, Node))
            carrier = next((i for i, x in enumerate(entries) if not is_zero(x)), 0)
            for node, bit in self._bits.items():
                if conditions & bit and node not in shown:
                    entries[carrier] = self._node("provided", (entries[carrier], node))
        return entries.reshape(output.shape)

    def _rule(self, equation: Any) -> Rule:
        name = equation.params["name"] if equation.primitive.name in ("jit", "pjit") else equation.primitive.name
        is_real = all(x.aval.dtype.kind != "c" for x in equation.invars)
        in_float64 = is_real and all(x.aval.dtype == np.float64 for x in equation.outvars)
        may_round = in_float64 and name in (*_ELEMENTWISE, *_SUMS_OF_PRODUCTS, *_SCATTERS)

        def on_numbers(*values: np.ndarray) -> Any:
            with np.errstate(all="ignore"):
                return host_rule(equation)(*values)

        def run(*values: Any) -> Any:
            values = tuple(map(np.asarray, values))
            if all(x.dtype != object for x in values) and (self._fold or not may_round):
                return on_numbers(*values)
            try:
                if not in_float64:
                    raise Unsupported(name)
                result = self._on_entries(name, equation, values)
                return [result] if name in _STRICT else result
            except Unsupported:
                if any(_rounded(entry) is None for x in values for entry in x.flat):
                    raise
            rounded = np.frompyfunc(_rounded, 1, 1)
            return on_numbers(*(np.asarray(rounded(x), v.aval.dtype) for x, v in zip(values, equation.invars)))

        return run

    def _on_entries(self, name: str, equation: Any, values: Sequence[np.ndarray]) -> Any:
        operands = [_objects(x) if x.dtype.kind in "fO" else x for x in values]
        if rule := structural_rule(equation):
            if name not in _SUMS_OF_PRODUCTS:
                return rule(*operands)
            terms = rule(*(_each(lambda x: _Term(self._tracked, x), _objects(x)) for x in values))
            # An empty sum or product is a plain number.
            return _each(lambda x: x.entry if isinstance(x, _Term) else float(x), terms)
        if name in _ELEMENTWISE:
            extra = (equation.params["y"],) if name == "integer_pow" else ()
            return _each(lambda *xs: self._tracked(name, *xs, *extra), *map(_objects, values))
        if name == "convert_element_type":
            return operands[0]
        if name == "select_n" and values[0].dtype == bool:
            return np.where(values[0], operands[2], operands[1])
        if name == "gather":
            return _gathered(equation, *operands)
        if name in _SCATTERS:
            return _scattered(equation, lambda old, new: self._tracked(_SCATTERS[name], old, new), *operands)
        if name == "scatter" and equation.params["update_jaxpr"] is None:
            return _scattered(equation, lambda _, new: new, *operands)
        raise Unsupported(".at[].apply" if name == "scatter" else name)

    def nodes(self, outputs: Iterable[Any]) -> list[Node]:
        """The nodes that these entries depend on, each after its arguments."""
        needed = {x for x in outputs if isinstance(x, Node)}
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(x for x in node.args if isinstance(x, Node))
        return [node for node in self._nodes.values() if node in needed]

    def evaluate(self, outputs: Sequence[np.ndarray], operate: Callable[..., Any]) -> list[np.ndarray]:
        """The outputs in the arithmetic operate(op, *values). An input is operate("input", array, flat position)."""
        values: dict[Node, Any] = {}

        def value(x: Any) -> Any:
            return values[x] if isinstance(x, Node) else x

        for node in self.nodes(x for array in outputs for x in array.flat):
            check_time()
            values[node] = operate(node.op, *map(value, node.args))
        results = [np.empty(array.shape, object) for array in outputs]
        for array, result in zip(outputs, results):
            for position in np.ndindex(array.shape):
                result[position] = value(array[position])
        return results


def _rounded(x: Any) -> Any:
    """The value of an entry that depends on no input, and otherwise None."""
    return x.rounded if isinstance(x, Node) else None if isinstance(x, _Conditional) else x


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _objects(x: Any) -> np.ndarray:
    x = np.asarray(x)
    return x if x.dtype == object else x.astype(float).astype(object)


def _gathered(equation: Any, operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """A gather at known indices. JAX says where each entry comes from."""
    positions = np.arange(operand.size, dtype=float).reshape(operand.shape)
    sources = np.asarray(equation.primitive.bind(positions, indices, **equation.params | {"fill_value": np.nan}))
    if not np.isfinite(sources).all():
        raise Unsupported("an index out of range")
    return np.asarray(operand.ravel()[sources.astype(int)], object)


def _scattered(
    equation: Any, combine: Callable[[Any, Any], Any], operand: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """A scatter at known indices. One that adds is linear, so its transpose says where each update goes."""

    def added(x: jax.Array) -> jax.Array:
        numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
        return jax.lax.scatter_add(np.zeros(operand.shape), indices, x, numbers, mode=mode)

    positions = np.arange(1.0, operand.size + 1).reshape(operand.shape)
    (targets,) = jax.vjp(added, np.zeros(updates.shape))[1](positions)
    result = operand.copy().ravel()
    for target, update in zip(np.asarray(targets).astype(int).ravel(), updates.ravel()):
        if target:
            result[target - 1] = combine(result[target - 1], update)
    return result.reshape(operand.shape)
