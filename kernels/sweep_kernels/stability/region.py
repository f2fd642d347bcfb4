"""What "stable" must mean. Every region is reduced to the left half-plane, so that one test serves them all."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from ..linalg.basic import Matrix, Scalar, all_finite
from ..linalg.entries import library
from ..loops.pencil import Pencil
from .squaring import Frame
from .verdict import DENSE_UNROLLED, Verdict, verdict


class Region(NamedTuple):
    """Poles left of -decay with a damping ratio above `damping`; or, with dt, inside the circle exp(-decay dt)."""

    decay: float = 0.0
    damping: float = 0.0
    dt: float | None = None

    @property
    def circle(self) -> float:
        return math.exp(-self.decay * (self.dt or 0.0))

    @property
    def edge(self) -> complex:
        """The direction of the upper edge of the damping sector. A rounding of `damping` turns it by EPS / imag."""
        return complex(-self.damping, math.sqrt((1 - self.damping) * (1 + self.damping)))

    @property
    def turn(self) -> np.ndarray:
        """The rotation that takes that edge to the imaginary axis."""
        return np.array([[self.edge.imag, self.edge.real], [-self.edge.real, self.edge.imag]])

    def excess(self, poles: Any) -> Any:
        """How far each pole is outside the region; negative inside."""
        if self.dt:
            return abs(poles) - self.circle
        shifted = poles.real + self.decay
        if not self.damping:
            return shifted
        turned = poles.real * self.edge.imag - abs(poles.imag) * self.edge.real
        return (shifted + turned + abs(shifted - turned)) / 2

    def half_plane(self, pencil: Pencil) -> Pencil:
        """A pencil that is Hurwitz exactly if this one meets the decay rate: a shift, or with dt a bilinear map."""
        if not self.decay and not self.dt:
            return pencil
        rows, n = pencil.right.shape
        left = jnp.eye(rows) if pencil.left is None else pencil.left
        left_size = abs(left) if pencil.left_size is None else pencil.left_size
        factor = self.circle if self.dt else self.decay
        mass, size = factor * left[:, :n], pencil.right_size + factor * left_size[:, :n]
        if not self.dt:
            return pencil._replace(right=pencil.right + mass, right_size=size)
        joined = jnp.concatenate([pencil.right + mass, left[:, n:]], axis=1)
        return Pencil(pencil.right - mass, size, joined, jnp.concatenate([size, left_size[:, n:]], axis=1))

    def sector(self, pencil: Pencil) -> Pencil:
        """The loop with its poles turned both ways, which is Hurwitz exactly if this one is damped enough."""
        doubled = (None if X is None else jnp.kron(X, np.eye(2)) for X in (pencil.left, pencil.left_size))
        sizes = abs(self.turn) + np.eye(2) * (self.damping**2 / self.edge.imag)
        return Pencil(jnp.kron(pencil.right, self.turn), jnp.kron(pencil.right_size, sizes), *doubled)

    def pencils(self, pencil: Pencil) -> list[Pencil]:
        """Pencils that are all Hurwitz exactly if the poles of this one are in the region."""
        if not self.damping:
            return [self.half_plane(pencil)]
        return [self.sector(pencil), self.half_plane(pencil)] if self.decay > 0 else [self.sector(pencil)]

    def matrix(self, pencil: Pencil) -> Matrix:
        """One matrix that is Hurwitz exactly if the poles of the loop are in the region."""
        return block_diag(*(part.matrix for part in self.pencils(pencil)))


def in_both(first: Any, second: Any) -> Any:
    """The verdict for the overlap of two regions."""
    return library(first, second).where((first == Verdict.unstable) | (second == Verdict.stable), first, second)


def is_posed(pencil: Pencil, region: Region, roundings: int) -> Scalar:
    """False if the bilinear map may have taken the infinite pole of an ill-posed loop for an unstable one."""
    return all_finite(pencil.enclosed(roundings).sizes if region.dt and pencil.left is not None else None)


def pencil_verdict(
    pencil: Pencil,
    region: Region,
    roundings: int,
    most_unrolled: int = DENSE_UNROLLED,
    frames: Sequence[Frame | None] = (None, None),
) -> Scalar:
    """The fast test of a loop whose entries took so many roundings to form, those of the region included.

    There is a frame for each of the region's pencils.
    """
    parts = zip(region.pencils(pencil), frames)
    codes = (verdict(*part.enclosed(roundings), most_unrolled, frame) for part, frame in parts)
    return jnp.where(is_posed(pencil, region, roundings), reduce(in_both, codes), jnp.int8(Verdict.undecided))
