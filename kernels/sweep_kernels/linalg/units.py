"""Natural units for the states, inputs and outputs of a plant: the same scaled plant, whatever units it came in.

Balancing A alone leaves the scales of its decoupled and triangular parts as they were, so that a rank test would take
a small unit for a missing coupling. The scales are powers of two, and add no rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..tolerances import RANK
from .balance import balancing, rescale
from .basic import Matrix, Scalar, Vector, nonzero, power_of_two
from .factor import regular_inverse, solve
from .polynomial import powers

_RIDGE = 1e-9
"""A common factor of all connected units changes nothing. This picks the one nearest to the given units."""
_ALIKE = 64.0
"""Units that are natural to within this factor are kept, and with them the meaning of a least gain."""
_LARGEST_LOG = 300.0


class Units(NamedTuple):
    """x = states * x', u = inputs * u' and y = outputs * y', entry by entry."""

    states: Vector
    inputs: Vector
    outputs: Vector
    reached: Vector
    """A mask of the states to which nonzero entries lead from an input."""

    def coarse(self) -> "Units":
        """With one unit for all inputs if theirs are alike, and likewise for the outputs."""
        return self._replace(inputs=unless_alike(self.inputs), outputs=unless_alike(self.outputs))

    def pair(self, A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
        return rescale(A, self.states), B / self.states[:, None] * self.inputs

    def plant(self, A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        return *self.pair(A, B), C * self.states / self.outputs[:, None]

    @property
    def gain(self) -> Matrix:
        """The unit of each entry of K in u = K y."""
        return self.inputs[:, None] / self.outputs


def _scales(logs: Vector) -> Vector:
    return power_of_two(2**0.5 * jnp.exp(jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)))


def unless_alike(scales: Vector) -> Vector:
    """The scales; or one common scale, if they differ little."""
    largest = scales.max(initial=0)
    return jnp.where((largest <= _ALIKE * scales).all(), largest, scales)


def typical(rates: Vector, otherwise: Scalar | float = 1.0) -> Scalar:
    """The geometric mean of the rates that are not negligible."""
    counted = rates > RANK * rates.max()
    mean = jnp.log(jnp.where(counted, rates, 1)).sum() / nonzero(counted.sum())
    return jnp.where(counted.any(), jnp.exp(mean), otherwise)


def _fastest_cycle(A: Matrix) -> Scalar:
    """The largest geometric mean of |A| round a cycle, or 0 if there is none (Karp 1978)."""
    n, logs = len(A), jnp.log(abs(A))
    longest, shorter = lax.scan(lambda walks, _: ((logs + walks).max(1), walks), jnp.zeros(n), length=n)
    means = ((longest - shorter) / jnp.arange(n, 0, -1)[:, None]).min(0)
    return jnp.exp(jnp.where(jnp.isfinite(longest), means, -jnp.inf).max())


def is_triangular(A: Matrix) -> Scalar:
    """Whether it is so in some order of the states."""
    links = (A != 0) & ~jnp.eye(len(A), dtype=bool)
    return ~lax.fori_loop(0, len(A), lambda _, walks: (links & walks).any(1), jnp.ones(len(A), bool)).any()


def natural_rate(A: Matrix, otherwise: Scalar | float = 1.0) -> Scalar:
    """A typical rate of A that does not depend on the units of the states. A chain of integrators has none."""
    A = lax.stop_gradient(A)
    fastest, root = _fastest_cycle(A), jnp.sqrt(abs(A))
    return typical(jnp.append((root * root.T).max(1), fastest), otherwise)


def plant_rate(A: Matrix, B: Matrix, C: Matrix) -> Scalar:
    """The same, where a chain of integrators has the rate at which its paths from input to output are alike."""
    paths = lax.stop_gradient(abs(C) @ powers(abs(A), abs(B), len(A) + 1))
    return natural_rate(A, typical(jnp.where(paths[:-1] > 0, paths[1:] / nonzero(paths[:-1]), 0).ravel()))


def time_unit(rate: Scalar) -> Scalar:
    """A power of two near the rate; or 1, if that is near enough."""
    return jnp.where((rate < _ALIKE) & (rate > 1 / _ALIKE), 1, power_of_two(rate))


def _evened(X: Matrix) -> Vector:
    """Logarithms of d for which the nonzero entries of inv(diag d) X diag(d) are nearest to 1 (Ward 1981)."""
    present = (X != 0).astype(float)
    logs, edges = jnp.log(nonzero(abs(X))), present + present.T
    return solve(jnp.eye(len(X)) * (edges.sum(1) + _RIDGE) - edges, logs.sum(1) - logs.sum(0))


def _reach(A: Matrix, B: Matrix) -> tuple[Vector, Vector]:
    """The logarithm of the strongest path from an input to each state, with no link above 1; and which have one."""
    links = jnp.log(jnp.minimum(abs(A), 1))
    direct = jnp.log((abs(B) / nonzero(abs(B).max(0))).max(1))

    def extend(state: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        paths = jnp.maximum(state[0], (links + state[0]).max(1))
        return paths, (paths > state[0]).any()

    paths = lax.while_loop(lambda state: state[1], extend, (direct, jnp.array(True)))[0]
    reached = paths > -jnp.inf
    return jnp.where(reached, paths, jnp.where(reached, paths, 0).min()), reached


def natural_units(A: Matrix, B: Matrix, C: Matrix | None, rate: Scalar) -> Units:
    """Units in which A is balanced, its one-way couplings are near `rate`, and B and C are near 1.

    A least-squares fit of the logarithms forgets the given units. Entries that are rounding noise mislead it, so
    balancing then shrinks what is too large, and the strongest paths raise what is too small.
    """
    A, B, C, rate = lax.stop_gradient((A, B, C, rate))
    (n, m), A = B.shape, A / rate
    reads = jnp.zeros((0, n)) if C is None else C
    p = len(reads)
    graph = jnp.block([[A, B, jnp.zeros((n, p))], [jnp.zeros((m, n + m + p))], [reads, jnp.zeros((p, m + p))]])
    d = _scales(_evened(graph)[:n])
    d = d * balancing(rescale(A, d), 1.0)
    A = rescale(A, d)
    lift, reached = _reach(A, B / d[:, None])
    if C is not None:
        lift = (lift - _reach(A.T, (C * d).T)[0]) / 2
    d = unless_alike(d * _scales(lift))
    d = d / d.max()
    inputs = 1 / power_of_two(abs(B / d[:, None]).max(0))
    return Units(d, inputs, power_of_two(abs(reads * d).max(1)), reached)


def balanced_units(A: Matrix, B: Matrix, C: Matrix | None, floor: Scalar) -> Units:
    """A cheap stand-in for a kernel in a first pass: only A is balanced, and every state counts as reached."""
    states = balancing(A, floor)
    return Units(states, jnp.ones(B.shape[1]), jnp.ones(0 if C is None else len(C)), jnp.ones(len(A), bool))


def natural_plant(A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The same transfer function, with its states in natural units and A balanced."""
    d = natural_units(A, B, C, plant_rate(A, B, C)).states
    d = d * balancing(rescale(A, d))
    return rescale(A, d), B / d[:, None], C * d


def equilibration(size: Array) -> tuple[Vector, Vector]:
    """Divisors of the rows and of the columns of a matrix of magnitudes, which leave each a largest entry near 1."""
    size, (rows, columns) = lax.stop_gradient(size), size.shape
    logs = _evened(jnp.pad(size, ((0, columns), (rows, 0))))
    across = 1 / _scales(logs[rows:])
    down = power_of_two((size / across).max(1))
    across = unless_alike(power_of_two((size / down[:, None]).max(0)))
    return power_of_two((size / across).max(1)), across


def unit_free_inverse(A: Matrix, magnitude: Matrix | None = None) -> Matrix:
    """`regular_inverse`, with a choice of pivots that does not depend on the units of rows or columns."""
    magnitude = abs(A) if magnitude is None else magnitude
    rows, columns = equilibration(magnitude)
    scales = rows[:, None] * columns
    return regular_inverse(A / scales, magnitude / scales) / scales.T
