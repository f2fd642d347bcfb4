"""The closed loop as formulas, and the places where those formulas break down."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from sweep_kernels.loops.pencil import Pencil
from sweep_kernels.loops.system import System
from sweep_kernels.tracing.graph import Graph, Node, Unsupported, in_numpy
from sweep_kernels.tracing.precision import float64

from ..model.closed_loop import ClosedLoop
from ..model.family import Family
from ..model.laws import Gains
from .exact.rational import fractions
from .exact.readings import Reading, Undefined

LARGEST_ORDER = 60
Entries = tuple[np.ndarray | None, np.ndarray]
"""The entries of `Pencil.left` and `Pencil.right`."""


class Unprovable(Exception):
    """Why no lower bound can be proved."""


class TooLate(Unprovable):
    """The budget ran out before the formulas were written down."""


def flat_inputs(theta: np.ndarray, gains: Gains) -> list[np.ndarray]:
    """The inputs of the graph for many points: for each argument, a row for each of its entries."""
    return [theta.T, *(gain.reshape(len(theta), -1).T for gain in jax.tree.leaves(gains))]


def _plant(family: Family, theta: jax.Array) -> System:
    """The plant as it was written. A diagonal E is divided out here, where the quotients are not rounded."""
    plant = family.as_written(theta)
    if family.undivided is None or plant.E is None:
        return plant
    reciprocals = 1 / (plant.E * np.eye(family.states)).sum(1, keepdims=True)
    return plant._replace(A=reciprocals * plant.A, B=reciprocals * plant.B, E=None)


def _sides(pencil: Pencil) -> Any:
    return pencil.left, pencil.right


class SymbolicLoop:
    """A closed loop with a formula in the parameters and gains for each entry. No constant in it has been rounded."""

    def __init__(self, loop: ClosedLoop) -> None:
        if loop.family.calls_python:
            raise Unprovable(
                "the plant's function cannot be traced by JAX. Write it with jax.numpy, or as expressions."
            )
        if loop.order > LARGEST_ORDER:
            raise Unprovable(f"the loop has more than {LARGEST_ORDER} states.")
        self.loop = loop

        def entries(theta: jax.Array, gains: Gains) -> dict[str, Any]:
            connection = loop.connect(_plant(loop.family, theta), gains)
            pencil, region = connection.pencil(), loop.region
            return {
                "plant": connection.plant,
                "equations": _sides(pencil),
                "shifted": _sides(region.half_plane(pencil)),
                "all": [_sides(part) for part in region.pencils(pencil)],
            }

        try:
            with float64():
                self.graph = Graph(entries, loop.family.nominal, loop.example_gains, fold=False)
        except Unsupported as error:
            raise Unprovable(f"the plant uses the operation `{error}`, which cannot be bounded.") from None
        outputs = self.graph.outputs
        self.plant: list[np.ndarray] = jax.tree.leaves(outputs["plant"])
        self.equations: Entries = outputs["equations"]
        self.shifted: Entries = outputs["shifted"]
        self.half_planes: list[Entries] = outputs["all"]

    @cached_property
    def nodes(self) -> list[Node]:
        return self.graph.nodes(x for matrix in self.plant for x in matrix.flat)

    @cached_property
    def used(self) -> np.ndarray:
        """Which parameters the plant depends on."""
        inputs = {node.args for node in self.nodes if node.op == "input"}
        return np.array([(0, j) in inputs for j in range(len(self.loop.family.parameters))])

    @cached_property
    def _divisors(self) -> np.ndarray:
        """The factors of all that is divided by. Where one changes sign it has passed through zero."""
        pending = []
        for node in self.nodes:
            if node.op == "div":
                pending.append(node.args[1])
            elif node.op == "log" or (
                node.op in ("integer_pow", "pow") and not isinstance(node.args[1], Node) and node.args[1] < 0
            ):
                pending.append(node.args[0])
            elif node.op == "log1p":
                pending.append(self.graph.apply("add", node.args[0], 1.0))
            elif node.op == "tan":
                pending.append(self.graph.apply("cos", node.args[0]))
        factors: dict[Node, None] = {}
        while pending:
            if isinstance(x := pending.pop(), Node) and x not in factors:
                factors[x] = None
                if x.op == "mul":
                    pending += x.args
                elif x.op in ("neg", "abs", "sqrt", "div") or (x.op == "integer_pow" and x.args[1]):
                    pending.append(x.args[0])
        return np.array(list(factors), object)

    @property
    def can_break(self) -> bool:
        return bool(self._divisors.size) or self.equations[0] is not None

    def signs(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """(point, test): the sign of each divisor, and last that of the determinant that makes the loop well posed."""
        left = np.ones((1, 1), object) if self.equations[0] is None else self.equations[0]
        with np.errstate(all="ignore"):
            divisors, left = self.graph.evaluate([self._divisors, left], in_numpy(*flat_inputs(theta, gains)))
            matrices = np.array([np.broadcast_to(x, len(theta)) for x in left.flat], float).T.reshape(-1, *left.shape)
            signs = (np.broadcast_to(np.sign(x), len(theta)) for x in divisors)
            return np.column_stack([*signs, np.linalg.slogdet(np.nan_to_num(matrices)).sign])

    def exact_signs(self, theta: np.ndarray, gains: Gains) -> list[int] | None:
        """The same at one point, in exact arithmetic. None if the plant is undefined there."""
        reading, inputs = Reading(), flat_inputs(theta[None], gains)

        def number(x: Any) -> Any:
            return reading.given(x) if isinstance(x, float) else x

        def operate(op: str, *arguments: Any) -> Any:
            if op == "input":
                return number(inputs[arguments[0]][arguments[1], 0])
            return reading.operate(op, *map(number, arguments))

        left = np.ones((1, 1), object) if self.equations[0] is None else self.equations[0]
        try:
            divisors, left, *_ = self.graph.evaluate([self._divisors, left, *self.plant], operate)
        except Undefined:
            return None
        return [(x > 0) - (x < 0) for x in (*divisors, fractions(left).det())]
