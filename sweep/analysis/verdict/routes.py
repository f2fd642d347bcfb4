"""The ways to a fast verdict. Each proves what it says, so they differ only in cost and in what they leave open."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.linalg.entries import Entry, is_known, is_zero, library
from sweep_kernels.linalg.stages import stored
from sweep_kernels.loops.system import System
from sweep_kernels.stability.region import in_both, is_posed, pencil_verdict
from sweep_kernels.stability.routh import operations
from sweep_kernels.stability.squaring import Frame
from sweep_kernels.stability.verdict import SPARSE_UNROLLED, Verdict, unrolled_verdict
from sweep_kernels.tolerances import EPS
from sweep_kernels.tracing.deadline import clock_stopped
from sweep_kernels.tracing.graph import Graph, Node, Unsupported
from sweep_kernels.tracing.templates import ScalarTemplate

from ...model.closed_loop import ClosedLoop
from ...model.laws import Gains
from ...runtime import policy
from ...runtime.kernel import Kernel
from ...runtime.work import Work
from .enclosure import Points, roundings, sized
from .squarings import frame_for, modal_verdicts, squaring_verdicts
from .stacks import unrolled_verdicts

_FORMULAS_IN_ONE_STAGE = 500
"""With more operations than this, the sizes of a loop's entries are stored before the unrolled test reads them."""
_SECONDS_AN_OPERATION = 1.5e-10
"""Compiled, on one core."""


class Route(Protocol):
    key: str
    """Determines `code`."""
    work: Work
    seconds: float
    """About what one sample takes on one core, at its best."""

    @property
    def arguments(self) -> Any:
        """The numbers that `code` takes."""

    def code(self, theta: Sequence[jax.Array], gains: Gains, arguments: Any) -> jax.Array:
        """The kernel: the verdict at one point."""

    def in_numpy(self, points: Points) -> np.ndarray:
        """The same for many, with nothing to compile."""


def all_are_finite(entries: Iterable[Entry], xp: Any) -> Any:
    """As for arrays, a sum of products with zero is less work than a test of each."""
    return xp.isfinite(sum(0.0 * x for x in entries))


def scalar_inputs(points: Points) -> list[np.ndarray]:
    """For a graph: a row for each parameter, and for each entry of each gain."""
    gains = (K.reshape(len(K), -1).T for K in jax.tree.leaves(points.gains))
    return [np.ascontiguousarray(points.theta.T), *gains]


def _qualified(code: Any, finite: Any, defined: Any) -> Any:
    xp = library(code, finite, defined)
    return xp.where(finite, xp.where(defined, code, np.int8(Verdict.undecided)), np.int8(Verdict.invalid))


def _doubtful_entries(plant: System, wanted: Callable[[Node], bool] = lambda _: True) -> np.ndarray:
    """The distinct entries of a graph's plant that may not be finite."""
    entries = (x for matrix in jax.tree.leaves(plant) for x in matrix.flat)
    return np.array(list({x: None for x in entries if (not np.isfinite(x) if is_known(x) else wanted(x))}), object)


class ByEntries:
    """Routh's test, unrolled over the entries of a loop that is small or sparse and needs no linear solve.

    It raises Unsupported for a loop that is more work than a dense one of `most` states.
    """

    @clock_stopped()
    def __init__(self, loop: ClosedLoop, most: int) -> None:
        if loop.order > SPARSE_UNROLLED or loop.region.damping or loop.dt or loop.family.calls_python:
            raise Unsupported("this loop")

        def entries(theta: jax.Array, gains: Gains) -> tuple[Any, ...]:
            pencil, plant, sizes = sized(loop, theta, gains)
            pencil = loop.region.half_plane(pencil)
            if pencil.left is not None:
                raise Unsupported("a linear solve")
            return pencil.right, pencil.right_size, plant, sizes

        graph = Graph(entries, loop.family.nominal, loop.example_gains)
        right, right_size, plant, sizes = graph.outputs
        products = operations([[not is_zero(x) for x in row] for row in right_size])
        if products > operations([[True] * most] * most):
            raise Unsupported("so many entries")
        checked = _doubtful_entries(plant), _doubtful_entries(sizes, lambda x: x.may_fail)
        self._entries, self._roundings = ScalarTemplate(graph, [right, right_size, *checked]), roundings(loop)
        self._is_staged = len(graph.nodes(right_size.flat)) > _FORMULAS_IN_ONE_STAGE
        self.key, self.arguments = f"entries {self._entries.key} {self._roundings}", self._entries.numbers
        self.work = Work("entries", min(loop.order, round((4 * products) ** 0.25) + 1))
        self.seconds = _SECONDS_AN_OPERATION * (2 * products + len(self._entries) + 4 * loop.order**2)

    def _verdict(self, numbers: Any, theta: Any, *gains: Any) -> Any:
        stage, xp = partial(stored, on_cpu=self._is_staged), library(numbers)
        closed, sizes, *checked = self._entries(numbers, stage(theta) if self._is_staged else theta, *gains)
        rows = [stored(row, on_cpu=False) for row in closed.tolist()]
        code = unrolled_verdict(rows, list(map(stage, sizes.tolist())), self._roundings)
        return _qualified(code, *(all_are_finite(x, xp) for x in checked))

    def code(self, theta: Sequence[jax.Array], gains: Gains, arguments: Any) -> jax.Array:
        return self._verdict(arguments, theta, *(K.ravel() for K in jax.tree.leaves(gains)))

    def in_numpy(self, points: Points) -> np.ndarray:
        return np.full(len(points.theta), self._verdict(self.arguments, *scalar_inputs(points)), np.int8)


class ByMatrices:
    """Any loop: its matrix is formed, and then squared, or if it is small given to Routh's test.

    `typical` are points whose units suit all. Without them each batch is judged in the modes of one of its own.
    """

    def __init__(self, loop: ClosedLoop, device: Any, typical: Points | None) -> None:
        most_unrolled = policy.most_unrolled(device)
        self._loop, self._roundings, self._most_unrolled = loop, roundings(loop), most_unrolled
        n, calls_python = loop.order * (2 if loop.region.damping else 1), loop.family.calls_python
        self.key = f"matrices {loop.form} {most_unrolled} {typical is None}"
        kind: Any = "aside" if typical is None else "loops" if n <= most_unrolled else "products"
        self.work = Work(kind, n, calls_python=calls_python)
        self.seconds = Work("products", n).host_seconds if n > most_unrolled else _SECONDS_AN_OPERATION * 4 * n**4
        forming = Work("formulas", n, calls_python=calls_python)
        self._parts = Kernel(f"half planes {loop.form}", self._half_planes, forming, device)
        self._typical = typical

    @cached_property
    def arguments(self) -> tuple[Any, list[Frame | None]]:
        """The plant's numbers, and a frame for each of the region's pencils."""
        coefficients = self._loop.family.coefficients
        if self._typical is None or self.work.kind == "loops":
            return coefficients, [None, None]
        return coefficients, [frame_for(A) for A, _ in self._parts(self._typical, coefficients)[0]]

    def code(self, theta: Sequence[jax.Array], gains: Gains, arguments: Any) -> jax.Array:
        (coefficients, frames), point = arguments, jnp.stack(theta) if len(theta) else jnp.zeros(0)
        loop = sized(self._loop.with_coefficients(coefficients), point, gains)
        code = pencil_verdict(loop.pencil, self._loop.region, self._roundings, self._most_unrolled, frames)
        return _qualified(code, *loop.soundness(gains))

    def _half_planes(self, point: Points, coefficients: Any) -> Any:
        loop, region = sized(self._loop.with_coefficients(coefficients), *point), self._loop.region
        finite, defined = loop.soundness(point.gains)
        parts = [part.enclosed(self._roundings) for part in region.pencils(loop.pencil)]
        return (
            [(part.matrix, part.error) for part in parts],
            finite,
            defined & is_posed(loop.pencil, region, self._roundings),
        )

    def _verdicts(self, A: np.ndarray, error: np.ndarray, frame: Frame | None) -> np.ndarray:
        if self._typical is None:
            return modal_verdicts(A, error)
        if A.shape[-1] <= self._most_unrolled:
            return unrolled_verdicts(A, abs(A) + error * (2 / (self._roundings * EPS)), self._roundings + 1)
        return squaring_verdicts(A, error, frame)

    def in_numpy(self, points: Points) -> np.ndarray:
        parts, finite, defined = self._parts(points, self.arguments[0])
        codes = (self._verdicts(A, error, frame) for (A, error), frame in zip(parts, self.arguments[1]))
        return _qualified(reduce(in_both, codes), finite, defined)
