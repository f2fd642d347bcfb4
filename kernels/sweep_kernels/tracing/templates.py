"""Functions with their numbers taken out, so that one compiled program serves for any values of them."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .deadline import clock_stopped
from .graph import Graph, Node
from .operations import in_jax, in_numpy
from .walk import Program

_STRICT = ("apart", "provided")
_OPAQUE = ("jaxpr", "lambda", "0x", "rray(")
"""An option whose text holds one of these is not determined by that text."""


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


class ScalarTemplate:
    """Some outputs of a graph. Zeros and ones stay in place, since arithmetic on entries skips them."""

    def __init__(self, graph: Graph, outputs: Sequence[np.ndarray]) -> None:
        nodes, numbers = graph.nodes(x for array in outputs for x in array.flat), list[float]()
        positions = {node: i for i, node in enumerate(nodes)}

        def reference(x: Any) -> tuple[str, Any]:
            if isinstance(x, Node):
                return "node", positions[x]
            if not isinstance(x, float) or abs(x) in (0, 1) or not math.isfinite(x):
                return "fixed", x
            numbers.append(x)
            return "number", len(numbers) - 1

        self._steps = [(node.op, list(map(reference, node.args))) for node in nodes]
        self._outputs = [(array.shape, list(map(reference, array.flat))) for array in outputs]
        self.numbers, self.key = np.array(numbers, float), _digest(self._steps, self._outputs)

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, numbers: Any, *inputs: Any) -> list[np.ndarray]:
        """Object arrays of entries. In JAX each input is a flat sequence of scalars; in NumPy it has a row for each."""
        on_host = isinstance(numbers, np.ndarray)
        operate, values = (in_numpy if on_host else in_jax)(*inputs), list[Any]()
        sources = {
            "node": values,
            "number": numbers.tolist() if on_host else jax.numpy.unstack(numbers) if len(numbers) else [],
        }

        def read(kind: str, x: Any) -> Any:
            return x if kind == "fixed" else sources[kind][x]

        for op, arguments in self._steps:
            values.append(operate(op, *(read(*x) for x in arguments)))
        results = [np.empty(len(entries), object) for _, entries in self._outputs]
        for result, (_, entries) in zip(results, self._outputs):
            for i, x in enumerate(entries):
                result[i] = read(*x)
        return [result.reshape(shape) for result, (shape, _) in zip(results, self._outputs)]


class Template:
    """A function of arrays. `key` is None if it has loops, branches or callbacks, whose insides a key would miss."""

    @clock_stopped()
    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._program, self._structure = Program(closed, _STRICT), jax.tree.structure(shapes)
        program = self._program
        used = {*program.results, *(slot for step in program.steps for slot in step.inputs)}
        constants = {slot: np.asarray(x) for slot, x in enumerate(program.slots) if x is not None and slot in used}
        self._slots = [slot for slot, x in constants.items() if x.dtype == np.float64 and np.isfinite(x).all()]
        self.numbers = [constants.pop(slot) for slot in self._slots]
        steps = [(str(step.equation.primitive), _options(step.equation), *step[1:]) for step in program.steps]
        fixed = [(slot, x.dtype, x.shape, x.tobytes()) for slot, x in constants.items()]
        layout = program.arguments, program.results, self._slots, [x.shape for x in self.numbers], self._structure
        is_plain = not any(mark in options for _, options, *_ in steps for mark in _OPAQUE)
        self.key = _digest(steps, fixed, layout) if is_plain else None

    def __call__(self, numbers: Sequence[Any], *arguments: Any) -> Any:
        def rule(equation: Any) -> Callable[..., Any]:
            return lambda *values: equation.primitive.bind(*values, **equation.params)

        run = self._program.interpreter(rule, lambda x: x, dict(zip(self._slots, numbers)))
        return jax.tree.unflatten(self._structure, run(*jax.tree.leaves(arguments)))


def _options(equation: Any) -> str:
    return equation.params["name"] if equation.params.get("name") in _STRICT else repr(sorted(equation.params.items()))
