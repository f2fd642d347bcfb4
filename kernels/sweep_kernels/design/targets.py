"""Wanted poles, put in the order that the methods need."""

import jax.numpy as jnp
from jax import lax

from ..linalg.basic import Scalar, Vector, arrange, largest, nonzero, ranks
from ..tolerances import CONJUGATE


def paired(poles: Vector) -> tuple[Vector, Scalar]:
    """The poles sorted, each complex one followed by its exact conjugate; and whether they were such a set."""
    poles = poles.astype(complex)
    slack = CONJUGATE * abs(poles)
    upper, lower = poles.imag > slack, poles.imag < -slack
    near = abs(poles[:, None] - poles) <= slack[:, None]
    mirrored = abs(poles[:, None] - poles.conj()) <= slack[:, None]
    closed = (near.sum(1) == mirrored.sum(1)).all() & (upper.sum() == lower.sum())
    order = ranks(lower, poles.real, poles.imag)
    widths = jnp.where(lower, 0, 1 + upper)
    first = ((order < order[:, None]) * widths).sum(1)
    slots = jnp.arange(len(poles))
    leading = arrange(jnp.where(lower, -1, first), jnp.where(upper, poles, poles.real))
    trailing = jnp.where(upper & (first + 1 == slots[:, None]), poles.conj(), 0).sum(1)
    return leading + trailing, closed


def match(poles: Vector, modes: Vector, present: Vector) -> Vector:
    """A mask of the poles that are nearest to the modes that are present, each pole used once."""

    def take(taken: Vector, item: tuple[Scalar, Scalar]) -> tuple[Vector, None]:
        mode, is_present = item
        return taken | (is_present & largest(jnp.where(taken, -jnp.inf, -abs(poles - mode)))), None

    return lax.scan(take, jnp.zeros(len(poles), bool), (modes, present))[0]


def spread(poles: Vector, movable: Vector, nearness: float, step: float) -> Vector:
    """Paired poles, with each repeat of an earlier pole moved along its ray by one more `step`."""
    scale = jnp.where(poles == 0, nonzero(abs(poles).max()), poles)
    repeats = (abs(poles[:, None] - poles) <= nearness * abs(scale)[:, None]) & movable
    copies = (repeats & jnp.tri(len(poles), k=-1, dtype=bool)).sum(1)
    moved = poles + jnp.where(movable, step * copies * scale, 0)
    return jnp.where(poles.imag < 0, jnp.roll(moved, 1).conj(), moved)
