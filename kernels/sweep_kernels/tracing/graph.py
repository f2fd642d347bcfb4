"""A traced function as a graph of scalar operations, with its known entries as plain floats.

The graph can be evaluated in any arithmetic: JAX scalars for the unrolled stability test, exact polynomials or affine
forms for the proof of a radius. Operations on known numbers alone are done at once, in float64.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ..linalg.entries import is_known, is_zero
from .host import host_rule
from .structure import Rule, structural_rule
from .walk import Program

FUNCTIONS = (
    *("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "abs"),
    *("div", "pow", "min", "max"),
)
"""With add, mul, neg and integer_pow, the operations of a graph."""


class Unsupported(Exception):
    """The function uses this primitive, which a graph cannot hold."""


class Node:
    """An operation on earlier nodes and floats. Equal operations are one node."""

    def __init__(self, graph: "Graph", op: str, args: tuple[Any, ...]) -> None:
        self.graph, self.op, self.args = graph, op, args

    def __add__(self, other: Any) -> Any:
        return self.graph.apply("add", self, other)

    def __mul__(self, other: Any) -> Any:
        return self.graph.apply("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__


_REWRITES: dict[str, Callable[..., Any]] = {
    "add_any": lambda apply, x, y: apply("add", x, y),
    "sub": lambda apply, x, y: apply("add", x, apply("neg", y)),
    "square": lambda apply, x: apply("integer_pow", x, 2),
    "rsqrt": lambda apply, x: apply("div", 1.0, apply("sqrt", x)),
    "log1p": lambda apply, x: apply("log", apply("add", x, 1.0)),
    "expm1": lambda apply, x: apply("add", apply("exp", x), -1.0),
    "logistic": lambda apply, x: apply("div", 1.0, apply("add", 1.0, apply("exp", apply("neg", x)))),
}
_NUMPY = {
    "mul": "multiply",
    "neg": "negative",
    "div": "divide",
    "min": "minimum",
    "max": "maximum",
    "integer_pow": "pow",
}


def compute(op: str, *args: Any) -> float:
    """An operation of a graph on numbers."""
    with np.errstate(all="ignore"):
        return float(in_numpy()(op, *args))


class Graph:
    """The graph of function(*arrays). `inputs` and `outputs` are object arrays of nodes and floats."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.inputs = [
            np.array([self.apply("input", i, j) for j in range(aval.size)], object).reshape(aval.shape)
            for i, aval in enumerate(closed.in_avals)
        ]
        results = Program(closed).interpreter(self._rule, np.asarray)(*self.inputs)
        self.outputs = jax.tree.unflatten(jax.tree.structure(shapes), [_objects(x) for x in results])

    def apply(self, op: str, *args: Any) -> Any:
        if op in _REWRITES:
            return _REWRITES[op](self.apply, *args)
        if op != "input" and not any(isinstance(x, Node) for x in args):
            return compute(op, *args)
        if op in ("add", "mul"):
            x, y = args if isinstance(args[0], Node) else args[::-1]
            if is_zero(y):
                return x if op == "add" else 0.0
            if op == "mul" and is_known(y) and abs(y) == 1:
                return x if y > 0 else self.apply("neg", x)
            args = x, y
        if op == "pow" and is_known(args[1]) and args[1].is_integer():
            op, args = "integer_pow", (args[0], int(args[1]))
        return self._nodes.setdefault((op, *args), Node(self, op, args))

    def _rule(self, equation: Any) -> Rule:
        name, options = equation.primitive.name, equation.params

        def run(*values: np.ndarray) -> Any:
            if all(np.asarray(x).dtype != object for x in values):
                with np.errstate(all="ignore"):
                    return host_rule(equation)(*values)
            operands = [_objects(x) if np.asarray(x).dtype.kind in "fO" else x for x in values]
            if rule := structural_rule(equation):
                return rule(*operands)
            if name == "convert_element_type" and equation.outvars[0].aval.dtype == np.float64:
                return operands[0]
            if name == "select_n" and np.asarray(values[0]).dtype == bool:
                return np.where(values[0], operands[2], operands[1])
            if name in ("gather", "scatter", "scatter-add") and values[1].dtype != object:
                return _indexed(equation, *operands)
            if name in ("add", "mul", "neg", "integer_pow", *FUNCTIONS, *_REWRITES):
                extra = (options["y"],) if name == "integer_pow" else ()
                function = np.frompyfunc(lambda *xs: self.apply(name, *xs, *extra), len(values), 1)
                return np.asarray(function(*map(_objects, operands)), object)
            raise Unsupported(name)

        return run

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
            values[node] = operate(node.op, *map(value, node.args))
        results = [np.empty(array.shape, object) for array in outputs]
        for array, result in zip(outputs, results):
            for position in np.ndindex(array.shape):
                result[position] = value(array[position])
        return results


def _objects(x: Any) -> np.ndarray:
    x = np.asarray(x)
    return x if x.dtype == object else x.astype(float).astype(object)


def _indexed(equation: Any, operand: np.ndarray, indices: np.ndarray, updates: np.ndarray | None = None) -> np.ndarray:
    """A gather or scatter at known indices. Both are linear, so JAX can say where each entry goes."""

    def run(*arrays: Any) -> Any:
        marked = {"fill_value": np.nan} if updates is None else {}
        return equation.primitive.bind(arrays[0], indices, *arrays[1:], **equation.params | marked)

    if updates is None:
        sources = np.asarray(run(np.arange(operand.size, dtype=float).reshape(operand.shape)))
        if not np.isfinite(sources).all():
            raise Unsupported("an index out of range")
        return np.asarray(operand.ravel()[sources.astype(int)], object)
    positions = np.arange(1.0, operand.size + 1).reshape(operand.shape)
    _, backwards = jax.vjp(lambda x: run(np.zeros(operand.shape), x), np.zeros(updates.shape))
    result = operand.copy().ravel()
    for target, update in zip(np.asarray(backwards(positions)[0]).astype(int).ravel(), updates.ravel()):
        if target:
            result[target - 1] = update if equation.primitive.name == "scatter" else result[target - 1] + update
    return result.reshape(operand.shape)


def in_numpy(*inputs: Any) -> Callable[..., Any]:
    """The arithmetic that evaluates a graph at many points. Each input has a row of values for each of its entries."""
    return lambda op, *args: inputs[args[0]][args[1]] if op == "input" else getattr(np, _NUMPY.get(op, op))(*args)


def in_jax(*inputs: Any) -> Callable[..., Any]:
    """The arithmetic that evaluates a graph on JAX scalars. Each input is a flat sequence of them."""
    return lambda op, *args: inputs[args[0]][args[1]] if op == "input" else getattr(jax.lax, op)(*args)
