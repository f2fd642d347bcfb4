"""Operations that keep a formula's meaning from XLA's simplifier, which takes log(x^y) for y log|x|, and the like."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

REWRITTEN = ("exp", "log", "sqrt", "rsqrt", "pow")
"""The simplifier merges these with the operations round them, whatever that does to the domain or to overflow."""


@jax.jit
def apart(x: Array) -> Array:
    """x, in a form that the simplifier cannot see through. Unlike a barrier, it leaves the loop in one piece."""
    return jnp.where(jnp.isnan(x), jnp.nan, x)


@jax.jit
def provided(x: Array, condition: Array) -> Array:
    """x where the condition is finite, and NaN elsewhere."""
    return jnp.where(jnp.isfinite(condition), x, jnp.nan)


def strictly(name: str, operation: Callable[..., Any], *arguments: Any) -> Any:
    """operation(*arguments), which is the primitive of this name, just as it is written."""
    if name == "sqrt":
        # sqrt(x x) would become |x|.
        arguments = tuple(map(apart, arguments))
    result = operation(*arguments)
    return apart(result) if name in REWRITTEN else result
