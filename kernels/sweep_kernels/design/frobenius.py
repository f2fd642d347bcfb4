"""The Frobenius (controller) form of a pair with several inputs, after Abdelaziz and Valášek (2005)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linalg.basic import Matrix, Scalar, Vector, nonzero, norm, unit
from ..linalg.factor import inverse, row_basis
from ..linalg.polynomial import from_roots, powers
from ..linalg.units import natural_units
from ..tolerances import CONJUGATE, RANK


def controllability_indices(A: Matrix, B: Matrix) -> Vector:
    """How many of b_j, A b_j, ... each input keeps, scanning b_1 ... b_m, A b_1 ... A b_m, ... for independence."""
    return independent_columns(powers(A / nonzero(norm(A)), B, len(A)))


def independent_columns(blocks: Array) -> Vector:
    """For blocks (levels, n, m): the length of each input's chain of columns independent of all earlier ones."""

    def column(projector: Matrix, item: tuple[Vector, Scalar]) -> tuple[Matrix, Scalar]:
        x, alive = item
        rest = projector @ (projector @ x)
        kept = alive & (norm(rest) > RANK * norm(x))
        return projector - kept * jnp.outer(unit(rest), unit(rest)), kept

    def level(state: tuple[Matrix, Vector], block: Matrix) -> tuple[tuple[Matrix, Vector], Vector]:
        projector, kept = lax.scan(column, state[0], (block.T, state[1]))
        return (projector, kept), kept

    _, n, m = blocks.shape
    return lax.scan(level, (jnp.eye(n), jnp.ones(m, bool)), blocks)[1].sum(0)


class Frobenius(NamedTuple):
    """Coordinates z = T x in which input j drives the end of a chain of indices[j] integrators."""

    indices: Vector
    rows: Array
    """rows[i, j] is q_j A^i."""
    steering: Matrix
    """The inverse of the matrix with rows q_j A^(indices[j] - 1) B."""

    @property
    def controllable(self) -> Scalar:
        return self.indices.sum() == self.rows.shape[2]

    @property
    def owner(self) -> Matrix:
        """A mask, (state, input), of the chain that each state of z belongs to."""
        return _places(self.indices, self.rows.shape[2]).any(1)

    @property
    def T(self) -> Matrix:
        return jnp.tensordot(_places(self.indices, self.rows.shape[2]).astype(float), self.rows[:-1], 2)


def _places(indices: Vector, n: int) -> Array:
    """A mask, (state, power, input), of the place of each vector of each chain."""
    power = jnp.arange(n)[:, None]
    return (jnp.arange(n)[:, None, None] == jnp.cumsum(indices) - indices + power) & (power < indices)


def _at_power(rows: Array, exponents: Vector) -> Matrix:
    return jnp.where((jnp.arange(len(rows))[:, None] == exponents)[:, :, None], rows, 0).sum(0)


def frobenius(A: Matrix, B: Matrix, rate: Scalar) -> Frobenius:
    """`rate` is that of the motion which matters. The rank tests are made in the natural units for it."""
    n, units = len(A), natural_units(A, B, None, rate).coarse()
    A, B = units.pair(A, B)
    indices = controllability_indices(A, B)
    R = jnp.einsum("sij,inj->ns", _places(indices, n).astype(float), powers(A, B, n))
    ends = (jnp.arange(n) == (jnp.cumsum(indices) - 1)[:, None]) & (indices > 0)[:, None]
    rows = powers(A.T, (ends @ inverse(R)).T, n + 1).transpose(0, 2, 1)
    # This matrix is unit triangular, however large its other entries: its pivots are measured against 1.
    steering = row_basis(_at_power(rows, indices - 1) @ B, 1.0).right_inverse
    return Frobenius(indices, rows / units.states, units.inputs[:, None] * steering)


def _evaluate(form: Frobenius, polynomials: Matrix) -> Matrix:
    """The rows q_j D_j(A), where row j of `polynomials` starts with the coefficients of D_j."""
    n = form.rows.shape[2]
    position = form.indices[:, None, None] - jnp.arange(n + 1)[:, None] == jnp.arange(n + 1)
    return jnp.einsum("ji,ijn->jn", (position * polynomials[:, None, :]).sum(2), form.rows)


def repeated_pole_gain(form: Frobenius, pole: Scalar) -> Matrix:
    """K for which A - B K - pole I is nilpotent, of the least possible index."""
    chains = jax.vmap(from_roots, (None, 1))(jnp.full(form.rows.shape[2], pole), form.owner)
    return form.steering @ _evaluate(form, chains)


def frobenius_gain(form: Frobenius, poles: Vector) -> Matrix:
    """K of u = -K x that gives the first indices[0] poles to the first chain, the next to the second, and so on.

    If such a group is not closed under conjugation, the chains are joined into one.
    """
    n = len(poles)
    groups = jax.vmap(from_roots, (None, 1))(poles, form.owner)
    near = abs(poles[:, None] - poles) <= CONJUGATE * abs(poles)
    mirrored = abs(poles[:, None] - poles.conj()) <= CONJUGATE * abs(poles)
    separable = ((near.astype(float) - mirrored) @ form.owner * form.owner == 0).all()
    joined = jnp.concatenate([jnp.eye(n - 1, n, k=1), -from_roots(poles)[None, :0:-1]])
    ends = (jnp.arange(n) == (jnp.cumsum(form.indices) - 1)[:, None]) & (form.indices > 0)[:, None]
    one_chain = _at_power(form.rows, form.indices) - ends @ joined @ form.T
    return form.steering @ jnp.where(separable, _evaluate(form, groups), one_chain)
