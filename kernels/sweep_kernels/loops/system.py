"""A plant E dx/dt = A x + B u, y = C x + D u. E and D may be None."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.basic import Matrix
from ..linalg.factor import regular_inverse


class System(NamedTuple):
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix | None = None
    E: Matrix | None = None

    @property
    def mass(self) -> Matrix:
        return jnp.eye(len(self.A)) if self.E is None else self.E

    def explicit(self) -> "System":
        """The same plant with E = I; NaN if E is singular."""
        if self.E is None:
            return self
        inverse = regular_inverse(self.E)
        return System(inverse @ self.A, inverse @ self.B, self.C, self.D)


def with_filter(plant: System, F: Matrix, G: Matrix, *, keep_outputs: bool = False) -> System:
    """The plant in series with dz/dt = F z + G y. Its outputs are z, or (y, z).

    A controller with states of its own is such a filter and a static gain.
    """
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
