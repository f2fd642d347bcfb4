"""Gains that solve the invariant equations, before they are checked; and the cases with a closed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.basic import Scalar, Vector, largest, nonzero, norm, pick, unit
from ...tolerances import CLEAR, EPS
from .invariants import Equations

_NOISE = 64 * EPS


class Candidates(NamedTuple):
    gains: Array
    """(d, m, p), with NaN where there is none."""
    exhaustive: Scalar
    """Whether there is no other real gain."""
    complex_exist: Scalar
    evident: Scalar
    """If there are no gains: whether that is so beyond what rounding could have done."""


def linear_gain(system: Equations, m: int, p: int) -> Candidates:
    """With one input or one output, w(K) is K itself."""
    K = jnp.where(system.inconsistent, jnp.nan, system.particular.reshape(1, m, p))
    return Candidates(
        K, system.inconsistent | (system.clear & (system.rank == m * p)), jnp.array(False), system.trusted
    )


def _mixed_determinant(v: Vector, w: Vector) -> Scalar:
    return (v[0] * w[3] + w[0] * v[3] - v[1] * w[2] - w[1] * v[2]) / 2


def quadratic_gains(system: Equations) -> Candidates:
    """With two inputs and two outputs, w = (K, det K): the line of solutions of L w = f meets a quadric.

    If L has rank 5 the line is a point, and the quadratic a constant.
    """
    w = system.particular
    null = jnp.eye(5) - system.rows.T @ system.rows
    v = jnp.where(system.rank < 5, unit(null @ pick(largest((null * jnp.eye(5)).sum(1)), null)), 0)
    a, b, c = _mixed_determinant(v, v), 2 * _mixed_determinant(v, w) - v[4], _mixed_determinant(w, w) - w[4]

    noise, size = _NOISE / system.smallest, 1 + norm(w)
    noise_a, noise_b, noise_c = noise * norm(v[:4]), noise * size, noise * size * (1 + norm(w[:4]))
    is_quadratic, is_linear = abs(a) > noise_a + noise**2, abs(b) > noise_b
    discriminant = b * b - 4 * a * c
    blur = 2 * abs(b) * noise_b + 4 * (abs(a) * noise_c + abs(c) * noise_a)
    double = abs(discriminant) <= blur
    real = double | (discriminant > 0)
    q = -(b + jnp.where(b < 0, -1, 1) * jnp.sqrt(jnp.where(double, 0, abs(discriminant)))) / 2
    no_root = abs(c) > CLEAR * size * (1 + norm(w[:4])) + noise_c
    first = jnp.where(
        is_quadratic, jnp.where(real, q / a, jnp.nan), jnp.where(is_linear, -c / b, jnp.where(no_root, jnp.nan, 0))
    )
    second = jnp.where(is_quadratic & real & ~double, c / nonzero(q), jnp.nan)

    steps = jnp.where(system.inconsistent, jnp.nan, jnp.stack([first, second]))
    gains = (w + steps[:, None] * v)[:, :4].reshape(2, 2, 2).transpose(0, 2, 1)
    decided = system.clear & (system.rank >= 4) & (is_quadratic | is_linear | no_root | (system.rank == 5))
    no_real_root = is_quadratic & (discriminant < -blur * (1 + system.noise / _NOISE))
    evident = system.trusted & (system.inconsistent | (system.rank == 5) | no_real_root)
    return Candidates(gains, system.inconsistent | decided, ~system.inconsistent & is_quadratic & ~real, evident)
