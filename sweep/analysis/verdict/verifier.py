"""The stability of a closed loop at many parameter values: a fast test, a second pass, and a last resort."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.linalg.basic import all_finite
from sweep_kernels.linalg.entries import is_known, is_zero
from sweep_kernels.linalg.stages import stored
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.pencil import Pencil
from sweep_kernels.loops.system import System
from sweep_kernels.stability.region import pencil_verdict
from sweep_kernels.stability.verdict import DENSE_UNROLLED, SPARSE_UNROLLED, Verdict, can_unroll, unrolled_verdict
from sweep_kernels.tracing.deadline import clock_stopped
from sweep_kernels.tracing.graph import Graph, Node, Unsupported, in_jax
from sweep_kernels.tracing.precision import float64
from sweep_kernels.tracing.rounding import with_slack

from ...model.closed_loop import ClosedLoop
from ...model.laws import Gains
from ...runtime.devices import find_devices
from ...runtime.guard import Comparison, compare_verdicts, verdict_rows
from ...runtime.kernel import Kernel, Systems, aside
from ...runtime.work import Work
from ..exact.readings import Reading, entrywise
from ..symbolic import SymbolicLoop, Unprovable
from . import second_pass
from .last_resort import Source, exact_matrix, source_verdict
from .stacks import closed_verdicts

_ENTRY_ROUNDINGS = 64
"""Charged to each entry of the plant. Its size is raised until so many cover its formula's error."""
_FORMULAS_IN_ONE_STAGE = 500
"""With more operations than this, the sizes of a loop's entries are stored before the unrolled test reads them."""
_LARGEST_GRAPH = 400_000
"""States squared times parameters. Beyond it the last resort takes the entries as float64 evaluates them."""
_COMPARED_CALLS = 16
"""The guard's sample for a plant that calls Python, which may be slow."""
_ACCURATE_MATRIX = 1e-8
"""A closed loop that may be further off than this, relative to its size, is formed exactly before its poles are."""


def _for_each(theta: np.ndarray, gains: Gains) -> Gains:
    return {name: np.broadcast_to(gain, (len(theta), *np.shape(gain)[-2:])) for name, gain in gains.items()}


def _rows(theta: np.ndarray, gains: Gains, rows: Any) -> tuple[np.ndarray, Gains]:
    return theta[rows], {name: gain[rows] for name, gain in _for_each(theta, gains).items()}


def _entries(plant: System, wanted: Callable[[Node], bool] = lambda _: True) -> np.ndarray:
    """The distinct entries of a graph's plant that may not be finite."""
    entries = (x for matrix in jax.tree.leaves(plant) for x in matrix.flat)
    return np.array(list({x: None for x in entries if (not np.isfinite(x) if is_known(x) else wanted(x))}), object)


class Verifier:
    """The stability of one closed loop, as a function of the parameters and the gains."""

    def __init__(self, loop: ClosedLoop, device: str | None = None) -> None:
        self.loop, self.device = loop, device
        find_devices(device)

    def __reduce__(self) -> tuple[Any, ...]:
        return Verifier, (self.loop, self.device)

    @cached_property
    def formulas(self) -> SymbolicLoop | Unprovable:
        """The loop as formulas, or why it cannot be written so."""
        try:
            return SymbolicLoop(self.loop)
        except Unprovable as obstacle:
            return obstacle

    @cached_property
    def _roundings(self) -> int:
        """How many may stand between the plant's formulas and an entry of the loop, in any region."""
        family = self.loop.family
        # A term is a product of two entries of the plant at most.
        return 2 * _ENTRY_ROUNDINGS + family.inputs + family.outputs + self.loop.order + 8

    def _loop(self, theta: jax.Array, gains: Gains) -> tuple[Pencil, System, System]:
        """The loop, with sizes that cover the rounding of the plant's own formulas; the plant; and its sizes.

        A size is not finite where rounding leaves it open whether the plant is defined.
        """
        plant, slack = with_slack(self.loop.family.system, theta)
        sizes = jax.tree.map(lambda X, bound: abs(X) + bound * (2 / _ENTRY_ROUNDINGS), plant, slack)
        pencil, of_sizes = self.loop.connect(plant, gains).pencil(), self.loop.connect(sizes, gains).pencil()
        left_size = of_sizes.left if of_sizes.left_size is None else of_sizes.left_size
        return pencil._replace(right_size=of_sizes.right_size, left_size=left_size), plant, sizes

    @cached_property
    def _graph(self) -> Graph | None:
        """The loop entry by entry, if it is small or sparse enough for the unrolled test and needs no linear solve."""
        loop = self.loop
        if loop.order > SPARSE_UNROLLED or loop.region.damping:
            return None

        def entries(theta: jax.Array, gains: Gains) -> tuple[Any, ...]:
            pencil, plant, sizes = self._loop(theta, gains)
            pencil = loop.region.half_plane(pencil)
            if pencil.left is not None:
                raise Unsupported("a linear solve")
            return pencil.right, pencil.right_size, plant, sizes

        try:
            with float64(), clock_stopped():
                graph = Graph(entries, loop.family.nominal, loop.example_gains)
        except Unsupported:
            return None
        return graph if can_unroll([[not is_zero(x) for x in row] for row in graph.outputs[1]]) else None

    @cached_property
    def work(self) -> Work:
        n, calls_python = self.loop.order * (2 if self.loop.region.damping else 1), self.loop.family.calls_python
        kind: Any = "entries" if self._graph is not None else "loops" if n <= DENSE_UNROLLED else "products"
        return Work(kind, n, calls_python=calls_python)

    def fast(self, theta: Sequence[jax.Array], gains: Gains) -> jax.Array:
        """The kernel: a verdict code at one point."""
        if self._graph is None:
            pencil, plant, sizes = self._loop(jnp.stack(theta) if len(theta) else jnp.zeros(0), gains)
            code = pencil_verdict(pencil, self.loop.region, self._roundings)
            finite, defined = all_finite(plant, gains), all_finite(sizes)
        else:
            flat = [gain.ravel() for gain in jax.tree.leaves(gains)]
            right, right_size, plant, sizes = self._graph.outputs
            outputs = [right, right_size, _entries(plant), _entries(sizes, lambda x: x.may_fail)]
            stage = stored if len(self._graph.nodes(right_size.flat)) > _FORMULAS_IN_ONE_STAGE else list
            closed, closed_sizes, *checked = self._graph.evaluate(outputs, in_jax(stage(theta), *flat))
            code = unrolled_verdict(closed.tolist(), list(map(stage, closed_sizes.tolist())), self._roundings)
            finite, defined = (reduce(jax.lax.bitwise_and, map(jax.lax.is_finite, x), jnp.array(True)) for x in checked)
        return jnp.where(finite, jnp.where(defined, code, jnp.int8(Verdict.undecided)), jnp.int8(Verdict.invalid))

    def _on_host(self, name: str, function: Callable[..., Any], theta: np.ndarray, gains: Gains) -> Any:
        loop, points = self.loop, (theta, _for_each(theta, gains))
        return aside(
            f"{name} {loop.key}", lambda x: function(*x), points, loop.order, calls_python=loop.family.calls_python
        )

    def _enclosed(self, theta: np.ndarray, gains: Gains) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The closed-loop matrices, a bound on their errors, and whether the plant and the gains are finite."""

        def closed(theta: jax.Array, gains: Gains) -> tuple[jax.Array, ...]:
            pencil, plant, sizes = self._loop(theta, gains)
            enclosed, finite = pencil.enclosed(self._roundings), all_finite(plant, gains)
            error = jnp.where(all_finite(sizes), enclosed.error, jnp.nan)
            return jnp.where(finite, enclosed.matrix, jnp.nan), error, finite

        return self._on_host("matrix", closed, theta, gains)

    def _second_pass(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        closed, error, finite = self._enclosed(theta, gains)
        codes = second_pass.second_verdicts(closed, error, self.loop.region)
        return np.where(finite, codes, np.int8(Verdict.invalid))

    def _as_written(self, theta: jax.Array, gains: Gains) -> Interconnection:
        return self.loop.connect(self.loop.family.as_written(theta), gains)

    @cached_property
    def _written(self) -> Graph | None:
        """Of the plant as it was written, with any states of its controller."""
        loop, family = self.loop, self.loop.family
        if not family.parameters or loop.order**2 * len(family.parameters) > _LARGEST_GRAPH:
            return None
        try:
            with float64():
                return Graph(lambda x: self._as_written(x, loop.example_gains).plant, family.nominal, fold=False)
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
        if self._written is not None:
            matrices, structure = jax.tree.flatten(self._written.outputs)
            plant = jax.tree.unflatten(structure, self._written.evaluate(matrices, operate))
        gains = (entrywise(reading.given, K) for K in (connection.state, connection.derivative, connection.output))
        return Interconnection(System(*(entrywise(constant, X) for X in plant)), *gains)

    def exactly(self, ask: Callable[[Source], Any], theta: np.ndarray, gains: Gains) -> list[Any]:
        """What `ask` says of the loop in fractions, at each point."""
        answers, size = [], Work("aside", self.loop.order).host_piece
        for start in range(0, len(theta), size):
            points, part = _rows(theta, gains, slice(start, start + size))
            connections = self._on_host("as written", self._as_written, points, part)
            for i, point in enumerate(points):
                answers.append(ask(partial(self._read, point, jax.tree.map(itemgetter(i), connections))))
        return answers

    def exact(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """The last resort."""
        return np.array(self.exactly(partial(source_verdict, region=self.loop.region), theta, gains), np.int8)

    def _settled(self, theta: np.ndarray, gains: Gains, *, exact: bool = True) -> np.ndarray:
        codes, size = np.empty(len(theta), np.int8), Work("aside", self.loop.order).host_piece
        for start in range(0, len(theta), size):
            codes[start : start + size] = self._second_pass(*_rows(theta, gains, slice(start, start + size)))
        if exact and (undecided := codes == Verdict.undecided.value).any():
            codes[undecided] = self.exact(*_rows(theta, gains, undecided))
        return codes

    def careful(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """The verdicts without the fast test, and so with nothing to compile. Gains have a leading axis or none."""
        return closed_verdicts(self._settled(theta, gains))

    def compare(self, points: Systems, codes: np.ndarray) -> Comparison:
        """Compiled verdicts against the second pass. points(rows) gives the parameters and gains of some."""
        rows = _COMPARED_CALLS if self.loop.family.calls_python else verdict_rows(self.loop.order)
        return compare_verdicts(lambda rows: self._second_pass(*points(rows)), codes, rows)

    @cached_property
    def _probe(self) -> Kernel:
        return Kernel(
            f"probe {self.loop.key}",
            lambda point, _: self.fast(list(point[0]), point[1]),
            replace(self.work, in_search=True),
            self.device,
            compare=lambda points, _, codes: self.compare(points, codes),
        )

    def evidence(self, theta: np.ndarray, gains: Gains, *, exact: bool = True) -> np.ndarray:
        """All three tests, or the first two. What they cannot show either way stays undecided."""
        codes = self._probe((theta, _for_each(theta, gains)))
        if (undecided := codes == Verdict.undecided.value).any():
            codes[undecided] = self._settled(*_rows(theta, gains, undecided), exact=exact)
        return codes

    def verdicts(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        return closed_verdicts(self.evidence(theta, gains))

    def matrices(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """The closed-loop matrices; NaN where the plant is not finite or the loop is ill posed."""
        closed, error, finite = self._enclosed(theta, gains)
        with np.errstate(all="ignore"):
            # These sums do not depend on the units of the states.
            accurate = (error * (abs(closed) + error).mT).sum((1, 2)) <= _ACCURATE_MATRIX * abs(closed * closed.mT).sum(
                (1, 2)
            )
        rows = np.flatnonzero(finite & ~accurate)
        for row, matrix in zip(rows, self.exactly(exact_matrix, *_rows(theta, gains, rows))):
            closed[row] = matrix
        return closed

    def poles(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        return second_pass.eigenvalues(self.matrices(theta, gains))

    def excess(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """How far the worst pole is outside the region: the abscissa, if no region is given."""
        return self.loop.region.excess(self.poles(theta, gains)).max(-1)
