"""A plant and its gains at one point, with nothing multiplied out."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.basic import Matrix
from ..linalg.factor import regular_inverse
from .pencil import Pencil, open_loop, output_loop, pd_loop, state_loop
from .system import System


class Channels(NamedTuple):
    """Signals w that drive a loop, and signals z that are read from it.

    Bw w adds to E dx/dt, Duw w to u, and Dyw w to what the controller measures. z = Cz x + Dzu u + Dzw w.
    """

    Bw: Matrix
    Duw: Matrix
    Cz: Matrix
    Dzu: Matrix
    Dyw: Matrix | None = None
    Dzw: Matrix | None = None


class Interconnection(NamedTuple):
    """A plant, with any states of its controller added, under u = -state x + derivative dx/dt + output y."""

    plant: System
    state: Matrix | None = None
    derivative: Matrix | None = None
    output: Matrix | None = None

    def pencil(self) -> Pencil:
        if self.output is not None:
            return output_loop(self.plant, self.output)
        if self.derivative is not None:
            return pd_loop(self.plant, self.state, self.derivative)
        return open_loop(self.plant) if self.state is None else state_loop(self.plant, self.state)

    def closed(self, channels: Channels) -> System:
        """The closed loop from w to z."""
        A, B, C, D, _ = self.plant
        Bw, Duw, Cz, Dzu, Dyw, Dzw = channels
        (n, m), p = B.shape, len(C)
        D = jnp.zeros((p, m)) if D is None else D
        state, derivative, output = (
            jnp.zeros((m, width)) if gain is None else gain for gain, width in zip(self[1:], (n, n, p))
        )
        # The unknowns are dx/dt and u, each as a function of x and w.
        left = jnp.block([[self.plant.mass, -B], [-derivative, jnp.eye(m) - output @ D]])
        right = jnp.block([[A, Bw], [output @ C - state, Duw if Dyw is None else Duw + output @ Dyw]])
        solution = regular_inverse(left) @ right
        rates, through_u = solution[:n], Dzu @ solution[n:]
        direct = through_u[:, n:] if Dzw is None else through_u[:, n:] + Dzw
        return System(rates[:, :n], rates[:, n:], Cz + through_u[:, :n], direct)
