"""Which modes feedback can move."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..boundary import kernel
from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Scalar, Vector, all_finite, norm, power_of_two, when
from ..linalg.eigen import eigenvalues_in_place
from ..linalg.hessenberg import Staircase, staircase
from ..tolerances import STABILITY_BAND


class Split(NamedTuple):
    """A pair in balanced staircase form: x = diag(states) Q z, and u = v / inputs."""

    form: Staircase
    states: Vector
    inputs: Vector
    fixed_poles: Vector
    """The uncontrollable modes, in the positions of their states; NaN elsewhere."""

    @property
    def unstable_fixed_mode(self) -> Scalar:
        band = STABILITY_BAND * len(self.states) * norm(self.form.A)
        return (self.fixed_poles.real >= -band).any()

    def original(self, gain: Matrix) -> Matrix:
        """A state feedback of the staircase form, for the pair as it was given."""
        return (gain @ self.form.Q.T) / self.states / self.inputs[:, None]


def split(A: Matrix, B: Matrix, floor: Scalar | float = 0.0) -> Split:
    states = balancing(A, floor)
    B = B / states[:, None]
    inputs = power_of_two(abs(B).max(0))
    form = staircase(rescale(A, states), B / inputs)
    fixed = jnp.arange(len(A)) >= form.order
    block = lax.stop_gradient(jnp.where(fixed[:, None] & fixed, form.A, 0))
    modes = when(fixed.any(), lambda: eigenvalues_in_place(block), jnp.zeros(len(A), complex))
    return Split(form, states, inputs, jnp.where(fixed, modes, jnp.nan))


class Controllability(NamedTuple):
    order: Any
    """The dimension of the controllable subspace."""
    fixed_poles: Any
    """The modes that no input can move, padded with NaN."""
    stabilizable: Any


@kernel(A="nn", B="nm")
def controllability(A: Matrix, B: Matrix) -> Controllability:
    """The controllable order, the fixed modes, and whether state or PD feedback can stabilise the pair.

    Decided by an orthogonal staircase, not by the rank of [B, AB, ...].
    """
    pair = split(A, B)
    return Controllability(pair.form.order, pair.fixed_poles[::-1], all_finite(A, B) & ~pair.unstable_fixed_mode)
