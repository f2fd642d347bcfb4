"""What the keys of a study mean, however they are written. A key at its default counts as absent, so that a release
can add keys without changing any study's identity.
"""

import uuid
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from sweep_kernels.tracing.precision import float64

from ..inputs.plain_data import fingerprint
from ..inputs.schema import Table
from .samples import DEFAULT_COUNT, SamplesKeys

_SOURCES = ("file", "points", "name", "decimal")


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and bool(np.array_equal(value, default))


def chosen(keys: Table) -> dict[str, Any]:
    """The keys whose values are not their defaults."""
    fields = type(keys).model_fields
    return {key: value for key, value in keys if not _is_default(value, fields[key].default)}


def chosen_fields(value: Any) -> dict[str, Any]:
    """The same for a named tuple."""
    defaults = value._field_defaults
    return {key: item for key, item in value._asdict().items() if key not in defaults or item != defaults[key]}


def chosen_samples(keys: SamplesKeys) -> dict[str, Any]:
    """Listed samples are known by their values, so the keys that say where to find them are left out."""
    unused = set(_SOURCES)
    if keys.count == DEFAULT_COUNT:
        unused.add("count")
    if keys.method == "grid" or keys.given("file", "points"):
        unused |= {"seed", "confidence"}
    return {key: value for key, value in chosen(keys).items() if key not in unused}


def optimizer_key(optimizer: Any, most_entries: int) -> str:
    """A digest of the program of an optax optimiser's start and step. Its settings are hidden in closures, but they
    are constants of that program. One that cannot be traced equals no other.
    """
    import optax

    def start(x: jax.Array) -> Any:
        return optimizer.init(x)

    def step(x: jax.Array, gradient: jax.Array, value: jax.Array, state: Any) -> Any:
        update = optax.with_extra_args_support(optimizer).update
        return update(gradient, state, x, value=value, grad=gradient, value_fn=lambda y: (y**2).sum())

    # It may hold an array with a value for each free entry of the gain, whose number is not known yet.
    for entries in range(most_entries, 0, -1):
        x = np.zeros(entries)
        with suppress(Exception), float64():
            state = jax.eval_shape(start, x)
            return fingerprint(jax.jit(start).lower(x).as_text(), jax.jit(step).lower(x, x, x[0], state).as_text())
    return uuid.uuid4().hex
