"""Orthogonal reductions: Hessenberg form and its determinants, and the controllability staircase."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..tolerances import RANK
from .basic import Matrix, Scalar, Vector, largest, nonzero, norm, pick, square, unit


def reflector(x: Vector, k: Scalar | int) -> Vector:
    """v such that I - v v' zeroes x below entry k and leaves the entries above k alone."""
    index = jnp.arange(len(x))
    x = jnp.where(index >= k, x, 0)
    length = norm(x)
    return 2**0.5 * unit(jnp.where(index == k, x + jnp.where(x < 0, -length, length), x))


def reflect(A: Matrix, v: Vector) -> Matrix:
    """(I - v v') A (I - v v')."""
    A = A - jnp.outer(v, v @ A)
    return A - jnp.outer(A @ v, v)


def hessenberg(A: Matrix) -> Matrix:
    """An upper Hessenberg matrix orthogonally similar to the real matrix A."""
    if len(A) > 2:
        A = lax.fori_loop(0, len(A) - 2, lambda k, H: reflect(H, reflector(H[:, k], k + 1)), A)
    return jnp.triu(A, -1)


def _expand(H: Matrix, one: Array, times_s: Callable[[Array], Array]) -> tuple[Array, Array]:
    """det(sI - H) and the last row of its adjugate, by La Budde's recurrence, which does not divide."""
    n = len(H)
    index = jnp.arange(n)[:, None]

    def step(state: tuple[Array, Array], data: tuple[Array, Vector, Scalar]) -> tuple[tuple[Array, Array], None]:
        (minor, row), (k, column, subdiagonal) = state, data
        row = jnp.where(index == k, minor, row * subdiagonal)
        return (times_s(minor) - (column[:, None] * row).sum(0), row), None

    subdiagonal = (H * jnp.eye(n, k=-1)).sum(1)
    start = one, jnp.zeros((n, len(one)), one.dtype)
    return lax.scan(step, start, (jnp.arange(n), H.T, subdiagonal))[0]


def determinants(H: Matrix, points: Vector) -> tuple[Vector, Vector]:
    """det(zI - H) at each point z, and the length of the last row of adj(zI - H)."""
    values, rows = _expand(H, jnp.ones_like(points), lambda minor: points * minor)
    return values, norm(rows, 0)


def characteristic_polynomial(A: Matrix) -> Vector:
    """The coefficients of det(sI - A), highest power first."""
    one = jnp.eye(len(A) + 1)[-1]
    return _expand(hessenberg(A), one, lambda minor: jnp.append(minor[1:], 0.0))[0]


class Staircase(NamedTuple):
    """Q' A Q and Q' B, where the first `inputs` columns of Q span B and the first `order` the controllable space."""

    A: Matrix
    B: Matrix
    Q: Matrix
    inputs: Scalar
    order: Scalar
    links: Matrix
    """A mask of the entry of A through which each state is reached. Below it, its column is zero."""


def staircase(A: Matrix, B: Matrix, threshold: Scalar | float) -> Staircase:
    """The controllability staircase, one pivoted reflection at a time. With rank B = 1, A comes out Hessenberg.

    A should be balanced, and the columns of B of about equal length. A link below `threshold` times A is none.
    """
    n, m = B.shape
    index = jnp.arange(n)
    size_A, size_B = nonzero(square(A).sum()), nonzero(square(B).sum())

    def step(k: Scalar, form: Staircase) -> Staircase:
        below = (index >= k)[:, None]
        from_B = jnp.where(below, square(form.B), 0).sum(0) / size_B
        from_A = jnp.where(below & (index < k), square(form.A), 0).sum(0) / size_A
        is_input = (form.inputs == k) & (from_B.max() > RANK**2)
        reached = (form.order == k) & (is_input | (from_A.max() > threshold**2))
        link = largest(from_A) & reached & ~is_input
        column = jnp.where(is_input, pick(largest(from_B), form.B.T), pick(link, form.A.T))
        v = jnp.where(reached, reflector(column, k), 0)
        B, Q = form.B - jnp.outer(v, v @ form.B), form.Q - jnp.outer(form.Q @ v, v)
        links = form.links | ((index == k)[:, None] & link)
        return Staircase(reflect(form.A, v), B, Q, form.inputs + is_input, form.order + reached, links)

    form = lax.fori_loop(0, n, step, Staircase(A, B, jnp.eye(n), jnp.array(0), jnp.array(0), jnp.zeros((n, n), bool)))
    unreached = (index >= form.order)[:, None] & (index < form.order)
    return form._replace(A=jnp.where(unreached, 0, form.A), B=jnp.where((index < form.inputs)[:, None], form.B, 0))
