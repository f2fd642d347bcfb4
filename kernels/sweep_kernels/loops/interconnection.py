"""The closed loop of each control law around E dx/dt = A x + B u, y = C x + D u. E and D may be None."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.basic import Matrix
from ..linalg.factor import regular_inverse
from ..tolerances import EPS, TINY

_SOLVING = 32
"""A solved loop is charged this many times the roundings, so that the sizes stay near the entries themselves."""


class System(NamedTuple):
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix | None = None
    E: Matrix | None = None

    def explicit(self) -> "System":
        """The same plant with E = I; NaN if E is singular."""
        if self.E is None:
            return self
        inverse = regular_inverse(self.E)
        return System(inverse @ self.A, inverse @ self.B, self.C, self.D)


class Enclosed(NamedTuple):
    """A computed matrix that is no larger than `sizes`, and within `error` of the exact one, entry by entry."""

    matrix: Matrix
    sizes: Matrix
    roundings: int

    @property
    def error(self) -> Matrix:
        return self.roundings * EPS / 2 * self.sizes


class Loop(NamedTuple):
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
        first = abs(inverse) @ (residual + TINY) + TINY
        defect = abs(jnp.eye(rows) - inverse @ self.left) + noise * abs(inverse) @ left_size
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


def _mass(plant: System) -> Matrix:
    return jnp.eye(len(plant.A)) if plant.E is None else plant.E


def open_loop(plant: System) -> Loop:
    return Loop(plant.A, abs(plant.A), plant.E)


def state_loop(plant: System, K: Matrix) -> Loop:
    """u = -K x."""
    return Loop(plant.A - plant.B @ K, abs(plant.A) + abs(plant.B) @ abs(K), plant.E)


def pd_loop(plant: System, F: Matrix | None, D: Matrix) -> Loop:
    """u = -F x + D dx/dt."""
    E = _mass(plant)
    loop = open_loop(plant) if F is None else state_loop(plant, F)
    return loop._replace(left=E - plant.B @ D, left_size=abs(E) + abs(plant.B) @ abs(D))


def derivative_loop(plant: System, K: Matrix) -> Loop:
    """u = -K dx/dt."""
    return pd_loop(plant, None, -K)


def output_loop(plant: System, K: Matrix) -> Loop:
    """u = K y."""
    A, B, C, D, E = plant
    if D is None:
        return Loop(A + B @ (K @ C), abs(A) + abs(B) @ (abs(K) @ abs(C)), E)
    identity, zero = jnp.eye(len(K)), jnp.zeros_like(B.T)
    return Loop(
        jnp.concatenate([A, K @ C]),
        jnp.concatenate([abs(A), abs(K) @ abs(C)]),
        jnp.block([[_mass(plant), -B], [zero, identity - K @ D]]),
        jnp.block([[abs(_mass(plant)), abs(B)], [zero, identity + abs(K) @ abs(D)]]),
    )


def through_feedthrough(K: Matrix, D: Matrix | None) -> Matrix:
    """The gain that does to y = C x + D u what K does to y = C x; NaN if there is none."""
    if D is None:
        return K
    identity = jnp.eye(len(K))
    return regular_inverse(identity + K @ D, identity + abs(K) @ abs(D)) @ K


def with_filter(plant: System, F: Matrix, G: Matrix, *, keep_outputs: bool = False) -> System:
    """The plant in series with dz/dt = F z + G y. Its outputs are z, or (y, z)."""
    A, B, C, D, E = plant
    (n, m), p, order = B.shape, len(C), len(F)
    corner = jnp.zeros((n, order))
    reads = jnp.block([[C, jnp.zeros((p, order))], [corner.T, jnp.eye(order)]])
    return System(
        jnp.block([[A, corner], [G @ C, F]]),
        jnp.concatenate([B, jnp.zeros((order, m)) if D is None else G @ D]),
        reads if keep_outputs else reads[p:],
        jnp.concatenate([D, jnp.zeros((order, m))]) if keep_outputs and D is not None else None,
        None if E is None else jnp.block([[E, corner], [corner.T, jnp.eye(order)]]),
    )


class Wiring(NamedTuple):
    """A plant, with any states of its controller added, under u = -state x + derivative dx/dt + output y."""

    plant: System
    state: Matrix | None = None
    derivative: Matrix | None = None
    output: Matrix | None = None
    reference: Matrix | None = None
    """How the reference v enters dx/dt. If None, v is added to u."""

    def loop(self) -> Loop:
        if self.output is not None:
            return output_loop(self.plant, self.output)
        if self.derivative is not None:
            return pd_loop(self.plant, self.state, self.derivative)
        return open_loop(self.plant) if self.state is None else state_loop(self.plant, self.state)

    def driven(self) -> System:
        """The closed loop from v to (y, u)."""
        A, B, C, D, _ = self.plant
        (n, m), p = B.shape, len(C)
        D = jnp.zeros((p, m)) if D is None else D
        state, derivative, output = (
            jnp.zeros((m, width)) if gain is None else gain for gain, width in zip(self[1:4], (n, n, p))
        )
        entry = jnp.eye(n + m, m, k=-n) if self.reference is None else jnp.pad(self.reference, ((0, m), (0, 0)))
        left = jnp.block([[_mass(self.plant), -B], [-derivative, jnp.eye(m) - output @ D]])
        solution = regular_inverse(left) @ jnp.concatenate([jnp.concatenate([A, output @ C - state]), entry], axis=1)
        signals = jnp.concatenate([jnp.pad(C, ((0, 0), (0, entry.shape[1]))) + D @ solution[n:], solution[n:]])
        return System(solution[:n, :n], solution[:n, n:], signals[:, :n], signals[:, n:])
