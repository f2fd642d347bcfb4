"""The fast verdict from a characteristic polynomial that was expanded once, for parameters of low rank."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.linalg.entries import library
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.stability.expanded import GroupedTables, expanded_test, monomial_entries
from sweep_kernels.stability.verdict import verdict_code
from sweep_kernels.tracing.deadline import check_time
from sweep_kernels.tracing.graph import Graph, Unsupported, in_jax
from sweep_kernels.tracing.rounding import with_slack
from sweep_kernels.tracing.templates import ScalarTemplate

from ...inputs.plain_data import fingerprint
from ...model.laws import Gains
from ...runtime.kernel import take
from ...runtime.work import Work
from ..exact.functions import TooHard
from ..exact.interpolation import PolynomialPencil
from ..exact.readings import OutOfRange, Reading, Undefined
from .atoms import Atoms, FreeEntry, placed
from .enclosure import Points, points_of
from .expansion import ATOM_ROUNDINGS, Expansion
from .routes import all_are_finite, scalar_inputs
from .written import WrittenLoop

_FARTHEST = 2.0**40
"""An atom that is more of its units than this from its centre is left to another route."""
_LARGEST_MONOMIAL = 2.0**200
"""Up to this, no sum of a table's terms overflows."""
_RUN_SECONDS, _CALL_SECONDS = 1e-5, 5e-4
"""What each run of points with one gain adds in NumPy; and what a compiled call costs, however few it is given."""
_GROUPED_POINTS = 4096


def table_seconds(degree: int, monomials: int) -> float:
    """For one sample, compiled, on one core."""
    return 3e-10 * degree**2 + (1e-9 + 1.5e-10 * degree) * monomials


def _gain_entries(written: WrittenLoop, typical: Points, free: np.ndarray) -> tuple[Interconnection, np.ndarray]:
    """The loop's gains, with a `FreeEntry` for each of these flat positions; and the centre and unit of each."""
    shapes = dict(sorted(written.loop.gain_shapes.items()))
    flat = np.concatenate([np.zeros((0, len(typical.theta))), *scalar_inputs(typical)[1:]])
    centres, units = placed(flat[free]) if len(free) else (np.zeros(0), np.zeros(0))
    # A law only moves and negates the entries of its gains, so their numbers show where each ends up.
    ends = np.cumsum([1, *(rows * columns for rows, columns in shapes.values())])
    labels = {
        name: np.arange(a, b, dtype=float).reshape(shape) for (name, shape), a, b in zip(shapes.items(), ends, ends[1:])
    }

    def entry(label: float) -> Any:
        position, sign = int(abs(label)) - 1, int(np.sign(label))
        if position not in free:
            return sign * float(flat[position, 0])
        index = free.tolist().index(position)
        return FreeEntry(index, centres[index], units[index], sign)

    plant, *gains = take(written.connections(points_of(typical.theta[:1], labels)), 0)
    entries = (None if K is None else np.frompyfunc(entry, 1, 1)(K) for K in gains)
    return Interconnection(plant, *entries), np.array([centres, units])


def _fewest_terms(written: WrittenLoop, typical: Points, gains: Interconnection, most: int) -> tuple[Atoms, Any]:
    """The choice of atoms that gives the shorter expansion, and reading -> its pencil."""
    assert written.graph is not None
    best, tried = None, []
    for expand in (True, False):
        with suppress(TooHard):
            atoms = Atoms(written.graph, typical.theta, expand=expand)
            if atoms.nodes in tried:
                continue
            tried.append(atoms.nodes)

            def pencil(reading: Reading, atoms: Atoms = atoms) -> PolynomialPencil:
                return atoms.pencil(gains, reading, cache(partial(written.constant, reading)))

            most, best = len(pencil(Reading()).monomials(most)) - 1, (atoms, pencil)
    if best is None:
        raise TooHard
    return best


def _variables(written: WrittenLoop, atoms: Atoms, free: np.ndarray) -> ScalarTemplate:
    """(theta, gains) -> the atoms and the free entries of the gains, their slacks, and the slacks of what may fail."""

    def values(theta: jax.Array) -> list[Any]:
        return list(atoms.graph.evaluate([np.array([*atoms.nodes, *atoms.watched], object)], in_jax(list(theta)))[0])

    def with_slacks(theta: jax.Array, gains: Gains) -> list[Any]:
        found, slacks = with_slack(values, theta)
        entries = jnp.concatenate([jnp.zeros(0), *(K.ravel() for K in jax.tree.leaves(gains))])
        chosen, count = [entries[i] for i in free.tolist()], len(atoms.nodes)
        parts = [*found[:count], *chosen], [*slacks[:count], *map(abs, chosen)], slacks[count:]
        return [jnp.stack(part) if part else jnp.zeros(0) for part in parts]

    graph = Graph(with_slacks, written.loop.family.nominal, written.loop.example_gains)
    return ScalarTemplate(graph, graph.outputs)


class ByPolynomial:
    """The entries of the gains that are equal at all the `typical` points must have that value at every point.

    It raises TooHard if there are more than `most` monomials, if nothing varies, or if the formulas allow none.
    """

    def __init__(self, written: WrittenLoop, typical: Points, most: int) -> None:
        if written.graph is None or not all(np.isfinite(K).all() for K in typical.gains.values()):
            raise TooHard
        free = np.flatnonzero([np.ptp(row) for K in scalar_inputs(typical)[1:] for row in K])
        try:
            gains, of_gains = _gain_entries(written, typical, free)
            atoms, pencil = _fewest_terms(written, typical, gains, most)
            if not (atoms.nodes or len(free)):
                raise TooHard
            self._expansion = Expansion(pencil, written.loop.region, most)
            self._variables = _variables(written, atoms, free)
        except (Undefined, OutOfRange, Unsupported):
            raise TooHard from None
        centres, units = np.hstack([atoms.placement, of_gains])
        self._monomials, degrees = self._expansion.monomials, self._expansion.degrees
        # With no size below this floor no monomial of them underflows, so the relative bound covers underflow too.
        highest = max(1, *map(sum, self._monomials))
        self._floor = 2.0 ** -(900 // highest)
        self._farthest = min(_FARTHEST, _LARGEST_MONOMIAL ** (1 / highest))
        self.key = f"polynomial {self._variables.key} {fingerprint(np.array(self._monomials), degrees)}"
        self.work = Work("table", max(degrees), len(self._monomials))
        self.seconds = sum(table_seconds(degree, len(self._monomials)) for degree in degrees)
        self.arguments: Any = self._variables.numbers, centres, 1 / units, None
        self._atoms, self._grouped = len(atoms.nodes), cast(GroupedTables | None, None)

    def about(self, point: Points | None) -> "ByPolynomial":
        """With tables in the basis that suits this one point; or, if None, in the powers of s."""
        near = None
        if point is not None:
            with np.errstate(all="ignore"):
                x = self._placed(self.arguments, *scalar_inputs(point))[0]
                near = np.array([np.ravel(value)[0] for value in monomial_entries(self._monomials, x)])
            if not np.isfinite(near).all():
                raise TooHard
        route = copy.copy(self)
        route.arguments = *self.arguments[:3], self._expansion.tables(near)
        if 0 < self._atoms < len(self._monomials[0]):
            route._grouped = GroupedTables(route.arguments[3], self._monomials, self._atoms)
        return route

    def by_gains(self, points: Points) -> np.ndarray | None:
        """The verdicts, if the points come in such long runs with one gain that summing its terms once pays."""
        if (grouped := self._grouped) is None:
            return None
        inputs, degree = scalar_inputs(points), self.work.states
        changes = np.any([(K[:, 1:] != K[:, :-1]).any(0) for K in inputs[1:]], axis=0)
        saved = len(points.theta) * (self.seconds - Work("table", degree, len(grouped.own)).host_seconds)
        if saved < (1 + changes.sum()) * _RUN_SECONDS - _CALL_SECONDS:
            return None
        codes = []
        for rows in np.array_split(np.arange(len(points.theta)), -(-len(points.theta) // _GROUPED_POINTS)):
            with np.errstate(all="ignore"):
                x, sizes, defined = self._placed(self.arguments, *(X[:, rows[0] : rows[-1] + 1] for X in inputs))
                proved, refuted = grouped.test(x, sizes, np.flatnonzero(np.append(True, changes[rows[:-1]])))
            codes.append(verdict_code(defined & proved, defined & refuted))
            check_time()
        return np.concatenate(codes)

    def _placed(self, arguments: Any, *inputs: Any) -> tuple[list[Any], list[Any], Any]:
        """The variables, their sizes, and whether the plant is sure to be defined."""
        numbers, centres, densities, _ = arguments
        (values, slacks, watched), xp = self._variables(numbers, *inputs), library(numbers)
        x = [(value - centre) * density for value, centre, density in zip(values, centres, densities)]
        sizes = [
            abs(y) + (slack * density * (1 / ATOM_ROUNDINGS) + self._floor)
            for y, slack, density in zip(x, slacks, densities)
        ]
        return x, sizes, all_are_finite(list(watched), xp) & (sum(sizes) < self._farthest)

    def _verdict(self, arguments: Any, *inputs: Any) -> Any:
        x, sizes, defined = self._placed(arguments, *inputs)
        proved, refuted = expanded_test(arguments[3], self._monomials, x, sizes)
        return verdict_code(defined & proved, defined & refuted)

    def code(self, theta: Sequence[jax.Array], gains: Gains, arguments: Any) -> jax.Array:
        return self._verdict(arguments, theta, *(K.ravel() for K in jax.tree.leaves(gains)))

    def in_numpy(self, points: Points) -> np.ndarray:
        return np.full(len(points.theta), self._verdict(self.arguments, *scalar_inputs(points)), np.int8)
