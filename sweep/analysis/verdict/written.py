"""A closed loop as the user wrote it, with no constant rounded and nothing divided out."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.system import System
from sweep_kernels.tracing.graph import Graph, Unsupported
from sweep_kernels.tracing.precision import float64

from ...model.closed_loop import ClosedLoop
from ...model.laws import Gains
from ...runtime.kernel import aside, in_pieces, take
from ..exact.readings import Reading, entrywise
from .enclosure import Points
from .last_resort import Source

_LARGEST_GRAPH = 400_000
"""States squared times parameters. Beyond it the entries are taken as float64 evaluates them."""


class WrittenLoop:
    def __init__(self, loop: ClosedLoop) -> None:
        self.loop = loop

    def _connection(self, theta: jax.Array, gains: Gains) -> Interconnection:
        return self.loop.connect(self.loop.family.as_written(theta), gains)

    def connections(self, points: Points) -> Interconnection:
        """In floats, with a leading axis."""
        loop = self.loop
        return aside(
            f"as written {loop.key}",
            lambda x: self._connection(*x),
            points,
            loop.order,
            calls_python=loop.family.calls_python,
        )

    @cached_property
    def graph(self) -> Graph | None:
        """Of the plant, with any states of its controller."""
        loop, family = self.loop, self.loop.family
        if not family.parameters or loop.order**2 * len(family.parameters) > _LARGEST_GRAPH:
            return None
        try:
            with float64():
                return Graph(lambda x: self._connection(x, loop.example_gains).plant, family.nominal, fold=False)
        except Unsupported:
            return None

    @cached_property
    def _literals(self) -> set[float]:
        return set(self.loop.family.literals.tolist())

    def constant(self, reading: Reading, x: Any) -> Any:
        """A number in the plant's formulas as a fraction. Anything else is passed through."""
        if not isinstance(x, float):
            return x
        return reading.given(x) if abs(x) in self._literals else reading.computed(x)

    def _read(self, theta: np.ndarray, connection: Interconnection, reading: Reading) -> Interconnection:
        """The loop at one point in fractions. `connection` is the same in floats."""
        constant = partial(self.constant, reading)

        def operate(op: str, *arguments: Any) -> Any:
            if op == "input":
                return reading.given(theta[arguments[1]])
            return reading.operate(op, *map(constant, arguments))

        plant = connection.plant
        if self.graph is not None:
            matrices, structure = jax.tree.flatten(self.graph.outputs)
            plant = jax.tree.unflatten(structure, self.graph.evaluate(matrices, operate))
        gains = (entrywise(reading.given, K) for K in (connection.state, connection.derivative, connection.output))
        return Interconnection(System(*(entrywise(constant, X) for X in plant)), *gains)

    def exactly(self, ask: Callable[[Source], Any], points: Points) -> list[Any]:
        """What `ask` says of the loop in fractions, at each point."""
        answers = []
        for piece in in_pieces(points, self.loop.order):
            connections = self.connections(piece)
            answers += [ask(partial(self._read, x, take(connections, i))) for i, x in enumerate(piece.theta)]
        return answers
