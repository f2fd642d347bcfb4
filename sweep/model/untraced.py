"""A family whose matrices come from a call to Python for each sample."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.loops.system import System
from sweep_kernels.tracing.deadline import regardless
from sweep_kernels.tracing.precision import float64

from ..inputs.errors import InputError
from ..inputs.plain_data import fingerprint
from .differences import with_differences
from .family import Family, check_shapes, complete
from .frozen import freeze
from .parameters import Parameter

NEEDS_JAX = "a function of t must be written with jax.numpy, since its derivatives are needed."
_NOTE = "JAX cannot trace the plant's function, so it is called once a sample. That is slow, and proves no radius."
_PROBES = 6
_SAME, _NOISE = 1e-9, 1e-14
"""How far two evaluations may differ, relative to an entry and to the largest: another machine rounds differently."""
Evaluate = Callable[[np.ndarray, float], dict[str, np.ndarray]]


def probes(parameters: tuple[Parameter, ...]) -> np.ndarray:
    """The nominal point, and some round it."""
    nominal, scale = np.array([(p.nominal, p.scale) for p in parameters], float).reshape(-1, 2).T
    return nominal + scale * np.sin(np.outer(range(_PROBES + 1), range(1, len(scale) + 1)))


@regardless()  # A deadline must not end in the middle of a compiled program.
def _entries(evaluate: Evaluate, shapes: dict[str, tuple[int, ...]], theta: np.ndarray, t: float = 0.0) -> np.ndarray:
    """Those of all matrices in one row; NaN where the function is undefined."""
    try:
        with np.errstate(all="ignore"), float64():
            matrices = evaluate(theta, t)
    except (ArithmeticError, ValueError):
        matrices = {}
    if {key: X.shape for key, X in matrices.items()} != shapes:
        return np.full(sum(map(np.prod, shapes.values())), np.nan)
    return np.concatenate([matrices[key].ravel() for key in shapes])


def _gives(evaluate: Evaluate, shapes: dict[str, tuple[int, ...]], points: np.ndarray, wanted: np.ndarray) -> bool:
    found = np.array([_entries(evaluate, shapes, theta) for theta in points])
    slack = _NOISE * abs(wanted).max(1, initial=0, where=np.isfinite(wanted), keepdims=True)
    return bool(np.isclose(found, wanted, _SAME, slack, equal_nan=True).all())


@dataclass(frozen=True, eq=False)
class Untraced:
    """(theta, t) -> the system."""

    evaluate: Evaluate
    shapes: dict[str, tuple[int, ...]]
    parameters: tuple[Parameter, ...]
    time_varying: bool
    probed: np.ndarray
    """The entries at the probes, when the plant was made."""

    def __call__(self, theta: jax.Array, t: Any) -> System:
        matrices = self._matrices(jnp.asarray(theta, float), jnp.asarray(t if self.time_varying else 0.0, float))
        return complete(dict(zip(self.shapes, matrices)))

    def check(self) -> None:
        """Raise if something that could not be frozen has changed the function."""
        if not _gives(self.evaluate, self.shapes, probes(self.parameters), self.probed):
            raise InputError(
                "plant: its function no longer gives the values that it gave when the plant was made. It reads "
                "something that has changed and cannot be copied, such as a module's variable, a class or a file. "
                "Make the plant again, or give the function those values as arguments, with functools.partial."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.evaluate, self.shapes, self.parameters, self.time_varying, self.probed)

    def _callback(self, bits: Any) -> np.ndarray:
        # Callbacks run on threads where float64 is off, so the numbers cross as pairs of integers.
        points = np.ascontiguousarray(bits).view(np.float64)[..., 0]
        distinct, where = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
        rows = np.array([_entries(self.evaluate, self.shapes, point[:-1], float(point[-1])) for point in distinct])
        return rows[where.ravel()].view(np.uint32).reshape(*points.shape[:-1], -1, 2)

    @cached_property
    def _matrices(self) -> Callable[..., list[jax.Array]]:
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()])

        @jax.custom_jvp
        def matrices(theta: jax.Array, t: jax.Array) -> list[jax.Array]:
            point = jax.lax.bitcast_convert_type(jnp.append(theta, t), jnp.uint32)
            shape = jax.ShapeDtypeStruct((int(ends[-1]), 2), jnp.uint32)
            bits = jax.pure_callback(self._callback, shape, point, vmap_method="expand_dims")
            parts = jnp.split(jax.lax.bitcast_convert_type(bits, jnp.float64), ends[:-1])
            return [part.reshape(shape) for part, shape in zip(parts, self.shapes.values())]

        @matrices.defjvp
        def refuse(primals: Any, tangents: Any) -> Any:
            raise InputError(f"plant: {NEEDS_JAX}")

        return with_differences(matrices, np.array([p.scale for p in self.parameters], float))


def _received(*fields: Any) -> Untraced:
    function = Untraced(*fields)
    function.check()
    return function


def untraced_family(
    evaluate: Evaluate, parameters: tuple[Parameter, ...], dt: float | None, *, time_varying: bool = False
) -> Family:
    """evaluate(theta, t) gives the matrices in NumPy, at the nominal point without fail."""
    points = probes(parameters)
    shapes = {key: X.shape for key, X in evaluate(points[0], 0.0).items()}
    n, m, p = check_shapes(shapes)
    frozen, digest = freeze(evaluate, lambda function: function(points[0], 0.0))
    probed = np.array([_entries(evaluate, shapes, theta) for theta in points])
    if not _gives(frozen, shapes, points, probed):
        # A copy cannot stand in for an object that is recognised by its identity.
        frozen, digest = evaluate, None
    function, unique = Untraced(frozen, shapes, parameters, time_varying, probed), uuid.uuid4().hex
    # Its code, variables and a few values identify it well enough to resume a run. A program holds the very function.
    code_identity = fingerprint("untraced", dt, shapes, probed, digest or unique)
    return Family(parameters, function, n, m, p, dt, unique, time_varying, code_identity, notes=(_NOTE,))
