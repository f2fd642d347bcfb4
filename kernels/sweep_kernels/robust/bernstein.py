"""Proof that one or two polynomials have no common zero on the part of a box that lies in a ball.

The values of a polynomial on a box are averages of its Bernstein coefficients there. So if some fixed combination of
the polynomials has only positive coefficients, they never vanish together. Inside the ball a linear function
`outside` is negative, so a positive multiple of it may be added. docs/radius.md has the whole argument.

The last variable is a frequency on [0, inf], written as the ratio u / v.
"""

import functools
from math import comb, prod

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg.basic import Matrix, Scalar, Vector, nonzero, norm
from ..linalg.factor import inverse
from ..tolerances import EPS, TINY

_NEWTON_STEPS = 14


@functools.cache
def _blossom_weights(degree: int) -> np.ndarray:
    """[i, j, l]: the share of the ways to pick j of `degree` factors that take l of them from a given i."""
    indices = range(degree + 1)
    return np.array(
        [
            [
                [comb(i, l) * comb(degree - i, j - l) / comb(degree, j) if l <= j else 0 for l in indices]
                for j in indices
            ]
            for i in indices
        ]
    )


def _powers(x: Scalar, degree: int) -> Vector:
    values = [jnp.ones_like(x)]
    for _ in range(degree):
        values.append(values[-1] * x)
    return jnp.stack(values)


def _at(powers: Vector, exponents: np.ndarray) -> Array:
    return jnp.tensordot(exponents[..., None] == np.arange(len(powers)), powers, 1)


def to_bernstein(degree: int, u: Vector, v: Vector | None = None) -> Matrix:
    """Takes power coefficients to Bernstein coefficients on the interval from u[0] / v[0] to u[1] / v[1]."""
    i, j, l = np.ogrid[: degree + 1, : degree + 1, : degree + 1]
    terms = _blossom_weights(degree) * _at(_powers(u[1], degree), l) * _at(_powers(u[0], degree), j - l)
    if v is not None:
        terms = terms * _at(_powers(v[1], degree), i - l) * _at(_powers(v[0], degree), degree - i - j + l)
    return terms.sum(2)


def _separating_direction(points: Matrix) -> Vector:
    """mu with mu @ points > 0, if there is one: Newton's method on the sum of exp(-mu @ point)."""
    identity = jnp.eye(len(points))

    def step(mu: Vector, _: None) -> tuple[Vector, None]:
        heights = mu @ points
        heights = heights - heights.min()
        weighted = points * jnp.exp(-heights)
        curvature = weighted @ points.T
        change = inverse(curvature * (1 + 1e-13 * identity) + 1e-30 * identity) @ weighted.sum(1)
        # No point may fall far below the lowest, or the steps that follow are spent on bringing it back.
        return mu + change / jnp.maximum((-(change @ points) / (heights + 1.5)).max(), 1), None

    return lax.scan(step, jnp.zeros(len(points)), length=_NEWTON_STEPS)[0]


def _coarse(values: Array) -> Matrix:
    """The coefficients at the ends and the middle of each axis. What suits them best nearly suits all."""
    for axis, size in enumerate(values.shape[1:], 1):
        if size > 3:
            values = jnp.concatenate(
                [lax.slice_in_dim(values, i, i + 1, axis=axis) for i in (0, size // 2, size - 1)], axis
            )
    return values.reshape(len(values), -1)


def _variation(values: Array, axis: int) -> Scalar:
    """How much the polynomials change along an axis, each relative to its largest coefficient."""
    if values.shape[axis] == 1:
        return jnp.array(0.0)
    slabs = values.reshape(len(values), -1, values.shape[axis], prod(values.shape[axis + 1 :]))
    steps = abs(jnp.diff(slabs, axis=2)).reshape(len(values), -1)
    return (values.shape[axis] - 1) * (steps.max(1)).sum()


def exclude_zero(
    coefficients: Array, magnitudes: Array, roundings: int, box: Matrix, frequencies: Vector, outside: Vector | None
) -> tuple[Scalar, Vector]:
    """Whether there is no common zero, and how much each variable is to blame if that is not proved.

    `coefficients` is (polynomial, degree in each parameter..., degree in frequency). `magnitudes`, (polynomial, total
    degree, degree in frequency), sums the sizes of the terms that formed them in at most `roundings` operations.
    `box` is (parameter, 2). `outside` holds the slopes of the linear function by the box's own coordinates in [-1, 1],
    and then its constant.
    """
    count, *sizes = coefficients.shape
    larger = jnp.maximum(frequencies, 1)
    transforms = [to_bernstein(size - 1, ends) for size, ends in zip(sizes, box)]
    transforms.append(to_bernstein(sizes[-1] - 1, jnp.minimum(frequencies, 1), 1 / larger))
    values = jnp.moveaxis(coefficients, 0, -1)
    for transform in transforms:
        values = values.reshape(len(transform), -1).T @ transform.T
    values = values.reshape(count, *sizes)
    reach = _powers(abs(box).max(), magnitudes.shape[1] - 1)
    errors = (reach @ magnitudes) @ transforms[-1].T * (roundings + 4 * sum(sizes) + 8) * EPS + TINY * reach.max()

    scales = 1 / nonzero(abs(values).reshape(count, -1).max(1))
    values, errors = values * scales.reshape(-1, *[1] * len(sizes)), errors * scales[:, None]
    rows, wall = values, None
    if outside is not None:
        wall = outside[-1] + sum(
            (slope * np.linspace(-1, 1, size) if size > 1 else -abs(slope)[None]).reshape(
                -1, *[1] * (len(sizes) - 1 - axis)
            )
            for axis, (slope, size) in enumerate(zip(outside[:-1], sizes))
        )
        wall = jnp.broadcast_to(wall / nonzero(abs(outside).sum()), sizes)
        rows = jnp.concatenate([values, wall[None]])
    points = _coarse(rows)
    points = points / nonzero(norm(points, 0))
    if wall is not None:
        points = jnp.concatenate([points, np.eye(count + 1)[:, -1:]], axis=1)
    mu = _separating_direction(points) if len(points) > 1 else jnp.sign(points[:, 0])
    mu = jnp.where(np.arange(len(mu)) < count, mu, jnp.maximum(mu, 0))
    slack = abs(mu[:count]) @ errors + (4 + len(sizes)) * EPS * abs(mu[count:]).sum()
    proved = (jnp.tensordot(mu, rows, 1) > slack).all()
    return proved, jnp.stack([_variation(values, axis) for axis in range(1, values.ndim)])
