"""A traced function as a graph of scalar operations, with its known entries as plain floats.

The graph can be evaluated in any arithmetic: JAX scalars for the unrolled stability test, exact polynomials or affine
forms for the proof of a radius. Operations on known numbers alone are done at once, in float64; or, for a proof that
must not round, only where float64 holds their result exactly.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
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

    def __init__(self, graph: "Graph", op: str, args: tuple[Any, ...], rounded: float | None = None) -> None:
        self.graph, self.op, self.args = graph, op, args
        self.rounded = rounded
        """Its value in float64, if it depends on no input."""


class _Term:
    """An entry whose sums and products, which NumPy forms with + and *, go through the graph."""

    def __init__(self, graph: "Graph", entry: Any) -> None:
        self.graph, self.entry = graph, entry

    def __add__(self, other: "_Term") -> "_Term":
        return _Term(self.graph, self.graph.apply("add", self.entry, other.entry))

    def __mul__(self, other: "_Term") -> "_Term":
        return _Term(self.graph, self.graph.apply("mul", self.entry, other.entry))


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
_SUMS_OF_PRODUCTS = ("dot_general", "reduce_sum", "reduce_prod", "scatter-add")
_ELEMENTWISE = ("add", "mul", "neg", "integer_pow", *FUNCTIONS, *_REWRITES)
_HIGHEST_EXACT_POWER = 1100
"""Only the powers of 0 and 1 stay within float64 beyond it."""


def compute(op: str, *args: Any) -> float:
    """An operation of a graph on numbers."""
    if op in ("add", "mul"):
        return float(args[0] + args[1] if op == "add" else args[0] * args[1])
    with np.errstate(all="ignore"):
        return float(in_numpy()(op, *map(float, args)))


def _is_exact(result: float, op: str, x: float, y: float = 0.0) -> bool:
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


class Graph:
    """The graph of function(*arrays). `inputs` and `outputs` are object arrays of nodes and floats.

    Without `fold`, an operation on known numbers stays a node unless its result is exact. Only what a graph cannot
    hold, such as a comparison or a loop, is then still done on rounded numbers.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, fold: bool = True) -> None:
        self._fold = fold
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
        rounded = None
        if op != "input" and None not in (numbers := list(map(_rounded, args))):
            rounded = compute(op, *numbers)
            if not any(isinstance(x, Node) for x in args) and (self._fold or _is_exact(rounded, op, *args)):
                return rounded
        if op in ("add", "mul"):
            x, y = args[::-1] if isinstance(args[1], Node) and not isinstance(args[0], Node) else args
            if is_zero(y):
                return x if op == "add" else 0.0
            if op == "mul" and is_known(y) and abs(y) == 1:
                return x if y > 0 else self.apply("neg", x)
            args = x, y
        if op == "pow" and is_known(args[1]) and args[1].is_integer():
            op, args = "integer_pow", (args[0], int(args[1]))
        return self._nodes.setdefault((op, *args), Node(self, op, args, rounded))

    def _rule(self, equation: Any) -> Rule:
        name, options = equation.primitive.name, equation.params

        in_float64 = all(x.aval.dtype == np.float64 for x in equation.outvars)
        may_round = in_float64 and name in (*_ELEMENTWISE, *_SUMS_OF_PRODUCTS)

        def on_numbers(*values: np.ndarray) -> Any:
            with np.errstate(all="ignore"):
                return host_rule(equation)(*values)

        def run(*values: np.ndarray) -> Any:
            if all(np.asarray(x).dtype != object for x in values) and (self._fold or not may_round):
                return on_numbers(*values)
            try:
                return on_entries(*values)
            except Unsupported:
                if any(_rounded(entry) is None for x in values for entry in np.asarray(x).flat):
                    raise
            rounded = np.frompyfunc(_rounded, 1, 1)
            return on_numbers(*(np.asarray(rounded(x), v.aval.dtype) for x, v in zip(values, equation.invars)))

        def on_entries(*values: np.ndarray) -> Any:
            operands = [_objects(x) if np.asarray(x).dtype.kind in "fO" else x for x in values]
            if name == "scatter-add" and values[1].dtype != object:
                return _entries(_indexed(equation, self._terms(values[0]), values[1], self._terms(values[2])))
            if rule := structural_rule(equation):
                return _entries(rule(*map(self._terms, values))) if name in _SUMS_OF_PRODUCTS else rule(*operands)
            if name == "convert_element_type" and equation.outvars[0].aval.dtype == np.float64:
                return operands[0]
            if name == "select_n" and np.asarray(values[0]).dtype == bool:
                return np.where(values[0], operands[2], operands[1])
            if name in ("gather", "scatter") and values[1].dtype != object:
                return _indexed(equation, *operands)
            if name in _ELEMENTWISE:
                extra = (options["y"],) if name == "integer_pow" else ()
                function = np.frompyfunc(lambda *xs: self.apply(name, *xs, *extra), len(values), 1)
                return np.asarray(function(*map(_objects, operands)), object)
            raise Unsupported(name)

        return run

    def _terms(self, x: Any) -> np.ndarray:
        return np.asarray(np.frompyfunc(lambda entry: _Term(self, entry), 1, 1)(_objects(x)), object)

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


def _rounded(x: Any) -> Any:
    return x.rounded if isinstance(x, Node) else x


def _entries(terms: np.ndarray) -> np.ndarray:
    """An empty sum or product is a plain number."""
    return np.asarray(np.frompyfunc(lambda x: x.entry if isinstance(x, _Term) else float(x), 1, 1)(terms), object)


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
