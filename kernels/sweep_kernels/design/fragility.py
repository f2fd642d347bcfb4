"""Whether a loop that feeds back a derivative survives a small lag or delay."""

import jax.numpy as jnp
from jax import Array

from ..linalg.basic import Scalar
from ..linalg.eigen import eigenvalues
from .status import Fragility


def fragility(direct: Array) -> Scalar:
    """A `Fragility` code for a loop in which u = direct u + terms in x.

    A lag tau adds poles near eig(direct - I) / tau, and a delay needs a spectral radius below 1.
    """
    modes = eigenvalues(direct)
    delay = jnp.where(abs(modes).max() >= 1, Fragility.delay, Fragility.none)
    return jnp.where(modes.real.max() >= 1, Fragility.lag, delay).astype(jnp.int8)
