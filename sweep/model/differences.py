"""Central differences in the parameters, for plants that JAX cannot differentiate. Only searches use them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

_STEP = 1e-6
"""In units of each parameter's scale."""
Entries = Callable[[jax.Array, jax.Array], list[jax.Array]]


def with_differences(function: Entries, scale: np.ndarray) -> Entries:
    """function(theta, t). Its derivatives in t enter designs, where differences are too rough, so they stay its own."""
    differenced = jax.custom_jvp(function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[jax.Array], list[jax.Array]]:
        (theta, t), (theta_change, t_change) = primals, tangents
        values = differenced(theta, t)
        changes = [jnp.zeros_like(X) for X in values]
        if not isinstance(t_change, SymbolicZero):
            changes = jax.jvp(lambda t: function(theta, t), (t,), (t_change,))[1]
        if not isinstance(theta_change, SymbolicZero):
            steps = _STEP * np.diag(scale)
            above, below = (jax.vmap(differenced, (0, None))(theta + sign * steps, t) for sign in (1, -1))
            weights = theta_change / (2 * _STEP * scale)
            changes = [change + jnp.tensordot(weights, X - Y, 1) for change, X, Y in zip(changes, above, below)]
        return values, changes

    differenced.defjvp(rule, symbolic_zeros=True)
    return differenced
