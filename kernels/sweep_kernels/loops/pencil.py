"""The equations of a closed loop, for each kind of static gain."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.basic import Matrix
from ..linalg.factor import regular_inverse
from ..tolerances import EPS, TINY
from .system import System

_SOLVING = 32
"""A solved loop is charged this many times the roundings, so that the sizes stay near the entries themselves."""


class Enclosed(NamedTuple):
    """A computed matrix that is no larger than `sizes`, and within `error` of the exact one, entry by entry."""

    matrix: Matrix
    sizes: Matrix
    roundings: int

    @property
    def error(self) -> Matrix:
        return self.roundings * EPS / 2 * self.sizes


class Pencil(NamedTuple):
    """left [dx/dt; w] = right x, where w are any unknowns of an algebraic loop. left = None is the identity.

    Nothing has been inverted, so the entries are polynomial in the plant's. The `size` fields hold the magnitudes
    of the terms that were added to form each entry.
    """

    right: Matrix
    right_size: Matrix
    left: Matrix | None = None
    left_size: Matrix | None = None

    def solved(self) -> tuple[Matrix, Matrix]:
        """The closed-loop matrix, NaN if the loop is ill posed, and the scale of its rounding errors."""
        if self.left is None:
            return self.right, self.right_size
        n = self.right.shape[1]
        left_size = abs(self.left) if self.left_size is None else self.left_size
        inverse = regular_inverse(self.left, left_size)
        solution = inverse @ self.right
        return solution[:n], (abs(inverse) @ (self.right_size + left_size @ abs(solution)))[:n]

    def enclosed(self, roundings: int) -> Enclosed:
        """The closed-loop matrix with a proved bound on its error, if each entry here took so many roundings.

        The bound comes from the residual, so it holds however the inverse was found. It is NaN unless `left` is
        proved regular.
        """
        if self.left is None:
            return Enclosed(self.right, self.right_size, roundings)
        rows, n = self.right.shape
        left_size = abs(self.left) if self.left_size is None else self.left_size
        inverse = regular_inverse(self.left, left_size)
        solution, noise = inverse @ self.right, (roundings + rows + 2) * EPS
        residual = abs(self.right - self.left @ solution) + noise * (self.right_size + left_size @ abs(solution))
        # Any entry of either side may have underflowed.
        first = abs(inverse) @ (residual + TINY * (1 + abs(solution).sum(0))) + TINY
        defect = abs(jnp.eye(rows) - inverse @ self.left) + abs(inverse) @ (noise * left_size + TINY)
        # The error is at most first + defect @ error. If defect halves some positive weights, that series converges.
        weights = first.sum(1)
        weights = weights + 4 * defect @ weights
        error = first + 2 * jnp.outer(defect @ weights, (first / weights[:, None]).max(0))
        error = jnp.where((defect @ weights <= weights / 2).all(), error, jnp.nan)
        count = _SOLVING * (roundings + rows)
        return Enclosed(solution[:n], (abs(solution) + error * (4 / (count * EPS)))[:n], count)

    @property
    def matrix(self) -> Matrix:
        return self.solved()[0]


def open_loop(plant: System) -> Pencil:
    return Pencil(plant.A, abs(plant.A), plant.E)


def state_loop(plant: System, K: Matrix) -> Pencil:
    """u = -K x."""
    return Pencil(plant.A - plant.B @ K, abs(plant.A) + abs(plant.B) @ abs(K), plant.E)


def pd_loop(plant: System, F: Matrix | None, D: Matrix) -> Pencil:
    """u = -F x + D dx/dt."""
    E = plant.mass
    loop = open_loop(plant) if F is None else state_loop(plant, F)
    return loop._replace(left=E - plant.B @ D, left_size=abs(E) + abs(plant.B) @ abs(D))


def derivative_loop(plant: System, K: Matrix) -> Pencil:
    """u = -K dx/dt."""
    return pd_loop(plant, None, -K)


def output_loop(plant: System, K: Matrix) -> Pencil:
    """u = K y."""
    A, B, C, D, E = plant
    if D is None:
        return Pencil(A + B @ (K @ C), abs(A) + abs(B) @ (abs(K) @ abs(C)), E)
    identity, zero = jnp.eye(len(K)), jnp.zeros_like(B.T)
    return Pencil(
        jnp.concatenate([A, K @ C]),
        jnp.concatenate([abs(A), abs(K) @ abs(C)]),
        jnp.block([[plant.mass, -B], [zero, identity - K @ D]]),
        jnp.block([[abs(plant.mass), abs(B)], [zero, identity + abs(K) @ abs(D)]]),
    )


def through_feedthrough(K: Matrix, D: Matrix | None) -> Matrix:
    """The gain that does to y = C x + D u what K does to y = C x; NaN if there is none."""
    if D is None:
        return K
    identity = jnp.eye(len(K))
    return regular_inverse(identity + K @ D, identity + abs(K) @ abs(D)) @ K
