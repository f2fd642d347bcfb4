"""The stability of a closed loop at many parameter values: fast routes, a second pass, and a last resort."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.precision import float64

from ...inputs.plain_data import fingerprint
from ...model.closed_loop import ClosedLoop
from ...model.laws import Gains
from ...runtime.cache import Memory
from ...runtime.devices import find_devices
from ...runtime.guard import Comparison, compare_verdicts, verdict_rows
from ...runtime.kernel import Kernel, Systems, in_pieces, joined, take
from ...runtime.policy import is_gpu
from ...runtime.work import Work
from ..symbolic import SymbolicLoop, Unprovable
from . import second_pass
from .choice import TRIAL, choose_routes
from .enclosure import Points, points_of, roundings, sized
from .last_resort import exact_matrix, source_verdict
from .polynomial_route import ByPolynomial
from .routes import Route
from .stacks import closed_verdicts
from .written import WrittenLoop

_COMPARED_CALLS = 16
"""The guard's sample for a plant that calls Python, which may be slow."""
_ACCURATE_MATRIX = 1e-8
"""A closed loop that may be further off than this, relative to its size, is formed exactly before its poles are."""
_FEW_POINTS = 8
"""So few are given to the second pass at once, whatever routes are left."""
_chosen = Memory(16)


class Verifier:
    """The stability of one closed loop, as a function of the parameters and the gains."""

    def __init__(self, loop: ClosedLoop, device: str | None = None) -> None:
        self.loop, self.device, self.written = loop, device, WrittenLoop(loop)
        self._hardware = find_devices(device)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Verifier, (self.loop, self.device)

    @cached_property
    def formulas(self) -> SymbolicLoop | Unprovable:
        """The loop as formulas, or why it cannot be written so."""
        try:
            return SymbolicLoop(self.loop)
        except Unprovable as obstacle:
            return obstacle

    def routes(self, typical: Points, count: int) -> list[Route]:
        """For about `count` points like these. An entry of a gain that is the same at all of them must stay so."""
        key = fingerprint(self.loop.key, self.loop.family.literals, typical, count, is_gpu(self._hardware))
        with float64():
            return _chosen.recalled(key, lambda: choose_routes(self.written, typical, count, self._hardware))

    def typical(self, gains: Gains) -> Points:
        """The nominal point and some within a scale of it, with each of these gains in turn."""
        family = self.loop.family
        delta = np.random.default_rng(0).uniform(-1, 1, (TRIAL, len(family.parameters)))
        delta[0] = 0
        gains = {name: K.reshape(-1, *K.shape[-2:]) for name, K in gains.items()}
        # Each entry's extremes are among them, so that none that varies is taken for fixed.
        picked = {
            name: np.concatenate([K[:1], [K.min(0), K.max(0)], K[np.arange(3, TRIAL) % len(K)]])
            for name, K in gains.items()
        }
        return Points(family.nominal + family.scale * delta, picked)

    def _enclosed(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The closed-loop matrices, a bound on their errors, and whether the plant and the gains are finite."""
        loop = self.loop

        def closed(point: Points, coefficients: Any) -> tuple[jax.Array, ...]:
            formed = sized(loop.with_coefficients(coefficients), *point)
            enclosed, (finite, defined) = formed.pencil.enclosed(roundings(loop)), formed.soundness(point.gains)
            return jnp.where(finite, enclosed.matrix, jnp.nan), jnp.where(defined, enclosed.error, jnp.nan), finite

        work = Work("aside", loop.order, calls_python=loop.family.calls_python)
        return Kernel(f"matrix {loop.form}", closed, work)(points, loop.family.coefficients)

    def _second_pass(self, points: Points) -> np.ndarray:
        closed, error, finite = self._enclosed(points)
        codes = second_pass.second_verdicts(closed, error, self.loop.region)
        return np.where(finite, codes, np.int8(Verdict.invalid))

    def exact(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """The last resort."""
        ask = partial(source_verdict, region=self.loop.region)
        return np.array(self.written.exactly(ask, points_of(theta, gains)), np.int8)

    def compare(self, points: Systems, codes: np.ndarray) -> Comparison:
        """Compiled verdicts against the second pass. points(rows) gives the parameters and gains of some."""
        rows = _COMPARED_CALLS if self.loop.family.calls_python else verdict_rows(self.loop.order)
        return compare_verdicts(lambda rows: self._second_pass(points(rows)), codes, rows)

    def _by_route(self, route: Route, points: Points) -> np.ndarray:
        if isinstance(route, ByPolynomial) and (codes := route.by_gains(points)) is not None:
            return codes
        return Kernel(
            f"probe {route.key}",
            lambda point, arguments: route.code(list(point.theta), point.gains, arguments),
            replace(route.work, in_search=True),
            self.device,
            in_numpy=lambda points, _: route.in_numpy(points),
            compare=lambda points, _, codes: self.compare(points, codes),
        )(points, route.arguments)

    def evidence(self, points: Points, routes: Sequence[Route], *, exact: bool = True) -> np.ndarray:
        """Each route in turn, the second pass, and perhaps the last resort. What none can show stays undecided."""
        if not len(points.theta):
            return np.zeros(0, np.int8)
        if routes:
            codes = self._by_route(routes[0], points)
            if len(rows := np.flatnonzero(codes == Verdict.undecided.value)):
                codes[rows] = self.evidence(
                    take(points, rows), routes[1:] if len(rows) > _FEW_POINTS else (), exact=exact
                )
            return codes
        codes = joined(list(map(self._second_pass, in_pieces(points, self.loop.order))))
        if exact and (undecided := codes == Verdict.undecided.value).any():
            codes[undecided] = self.exact(*take(points, undecided))
        return codes

    def verdicts(self, theta: np.ndarray, gains: Gains, routes: Sequence[Route] = ()) -> np.ndarray:
        """Gains have a leading axis or none. Without routes there is nothing to set up, which suits a few points."""
        return closed_verdicts(self.evidence(points_of(theta, gains), routes))

    def matrices(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """The closed-loop matrices; NaN where the plant is not finite or the loop is ill posed."""
        closed, error, finite = self._enclosed(points := points_of(theta, gains))
        with np.errstate(all="ignore"):
            # These sums do not depend on the units of the states.
            doubt, size = (error * (abs(closed) + error).mT).sum((1, 2)), abs(closed * closed.mT).sum((1, 2))
            rows = np.flatnonzero(finite & ~(doubt <= _ACCURATE_MATRIX * size))
        for row, matrix in zip(rows, self.written.exactly(exact_matrix, take(points, rows))):
            closed[row] = matrix
        return closed

    def poles(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        return second_pass.eigenvalues(self.matrices(theta, gains))

    def excess(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """How far the worst pole is outside the region: the abscissa, if no region is given."""
        return self.loop.region.excess(self.poles(theta, gains)).max(-1)
