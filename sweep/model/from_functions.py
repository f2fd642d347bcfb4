"""A family from a Python function of the parameters, or from another library's state-space object."""

import inspect
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.design.loops import System
from sweep_kernels.tracing.host import HostFunction
from sweep_kernels.tracing.walk import Program, digest_parts

from . import limits
from .errors import InputError, PlacedError, at
from .family import Family, check_shapes, complete
from .parameters import Parameter
from .precision import float64
from .schema import fingerprint
from .systems import matrices_of

_PROBES = 6
_SAME = 1e-9
_DIFFERENCE = 1e-6


def _shaped(matrices: Mapping[str, Any], xp: Any) -> dict[str, Any]:
    if "A" not in matrices:
        raise PlacedError("A", "the function must return it.")
    shaped: dict[str, Any] = {}
    for key, value in matrices.items():
        array = xp.asarray(value)
        if array.dtype.kind not in "biuf" or array.ndim > 2 or array.size == 0:
            raise PlacedError(key, f"it must be a real matrix, not an array of {array.dtype} and shape {array.shape}.")
        if max(array.shape, default=1) > limits.STATES:
            raise PlacedError(key, f"it has more than {limits.STATES:,} rows or columns, which is the limit.")
        if xp is jnp and array.dtype.kind == "f" and array.dtype != np.float64 and isinstance(array, jax.core.Tracer):
            raise PlacedError(key, f"it is computed in {array.dtype}. Verdicts need float64.")
        flat_input = key == "B" and array.ndim == 1 and np.size(shaped.get("A", 0)) != 1
        shaped[key] = (array[:, None] if flat_input else xp.atleast_2d(array)).astype(float)
        if key == "D" and array.ndim == 0 and isinstance(value, int | float) and value == 0:
            del shaped[key]
    return shaped


def _probes(parameters: tuple[Parameter, ...]) -> np.ndarray:
    """The nominal point, and some round it."""
    nominal, scale = np.array([(p.nominal, p.scale) for p in parameters], float).reshape(-1, 2).T
    return nominal + scale * np.sin(np.outer(range(_PROBES + 1), range(1, len(scale) + 1)))


@contextmanager
def _complaints() -> Iterator[list[type]]:
    """Lists JAX's refusals to trace, also those that a function catches. Its fallback must not pass for the plant."""
    raised: list[type] = []

    def watch(frame: Any, event: str, argument: Any) -> Any:
        if event == "exception" and issubclass(argument[0], jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            raised.append(argument[0])
        frame.f_trace_lines = False
        return None if str(frame.f_globals.get("__name__")).split(".")[0] == "jax" else watch

    debugger = sys.gettrace()
    sys.settrace(debugger or watch)
    try:
        yield raised
    finally:
        sys.settrace(debugger)


def _agree(traced: HostFunction, call: Callable[..., Any], parameters: tuple[Parameter, ...]) -> bool:
    """Whether the trace gives what the function does for plain numbers. It may not if the function tests their type."""
    for theta in _probes(parameters):
        try:
            with np.errstate(all="ignore"):
                plain = _shaped(call(theta.tolist(), 0.0)[0], np)
        except Exception:  # The function needs JAX's arrays, or is undefined here.
            continue
        for key, X in traced(theta, 0.0).items():
            slack = _SAME * abs(X).max(initial=0, where=np.isfinite(X))
            Y = plain.get(key, np.zeros(0))
            if Y.shape != X.shape or not np.allclose(Y, X, _SAME, slack, equal_nan=True):
                return False
    return True


def family_from_function(function: Callable[..., Any], parameters: tuple[Parameter, ...], dt: float | None) -> Family:
    names = [parameter.name for parameter in parameters]
    try:
        signature = inspect.signature(function)
        timed = "t" in signature.parameters and "t" not in names
        signature.bind(**dict.fromkeys(names + ["t"] * timed))
    except TypeError as error:
        raise InputError(f"the function must take each parameter by name ({', '.join(names)}): {error}.") from None

    def call(theta: Any, t: Any) -> tuple[dict[str, Any], float | None]:
        matrices, own_dt = matrices_of(function(**dict(zip(names, theta)), **({"t": t} if timed else {})))
        return dict(sorted(matrices.items())), own_dt

    nominal = np.array([parameter.nominal for parameter in parameters], float)
    with at("plant"), float64():
        try:
            with _complaints() as swallowed:
                trace = jax.make_jaxpr(lambda *point: _shaped(call(*point)[0], jnp), return_shape=True)
                closed, shapes = trace(nominal, 0.0)
        except InputError:
            raise
        except Exception:  # Whatever cannot be traced is called with numbers, and raises again there if it is at fault.
            return _untraced(call, parameters, dt, timed)
        if swallowed or not _agree(HostFunction(closed, jax.tree.structure(shapes)), call, parameters):
            return _untraced(call, parameters, dt, timed)
        n, m, p = check_shapes({key: x.shape for key, x in shapes.items()})
        dt = dt or call(jnp.asarray(nominal), jnp.array(0.0))[1]
        program = Program(closed)
        run = program.interpreter(lambda step: partial(step.primitive.bind, **step.params), np.array)

    def traced(theta: jax.Array, t: Any) -> System:
        """The function as it was when the plant was made, whatever its variables hold by now."""
        return complete(dict(zip(shapes, map(jnp.asarray, run(jnp.asarray(theta), jnp.asarray(t, float))))))

    read = {slot for step in program.steps for slot in step.inputs} | set(program.results)
    key = fingerprint(dt, list(shapes), digest_parts(closed))
    return Family(parameters, _Picklable(traced, function, parameters, dt), n, m, p, dt, key, time_varying=1 in read)


class _Picklable:
    """A traced function that another process remakes from the user's own, since a jaxpr cannot be sent."""

    def __init__(self, traced: Callable[..., System], *recipe: Any) -> None:
        self.traced, self.recipe = traced, recipe

    def __call__(self, theta: jax.Array, t: Any) -> System:
        return self.traced(theta, t)

    def __reduce__(self) -> tuple[Any, ...]:
        return _remake, self.recipe


def _remake(*recipe: Any) -> Callable[..., System]:
    return family_from_function(*recipe).function


def _untraced(call: Callable[..., Any], parameters: tuple[Parameter, ...], dt: float | None, timed: bool) -> Family:
    """A family that calls the function from the host, once for each sample."""
    if timed:
        raise InputError("a function of t must be written with jax.numpy, since its derivatives are needed.")
    nominal, scale = (np.array([getattr(p, name) for p in parameters], float) for name in ("nominal", "scale"))
    first, own_dt = call(nominal.tolist(), 0.0)
    first = _shaped(first, np)
    n, m, p = check_shapes({key: x.shape for key, x in first.items()})
    sizes = [x.size for x in first.values()]

    def flat(theta: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"), float64():
                matrices = _shaped(call(theta.tolist(), 0.0)[0], np)
        except (ArithmeticError, ValueError):
            return np.full(sum(sizes), np.nan)
        if any(key not in matrices or matrices[key].shape != x.shape for key, x in first.items()):
            return np.full(sum(sizes), np.nan)
        return np.concatenate([matrices[key].ravel() for key in first])

    def callback(bits: Any) -> np.ndarray:
        # Callbacks run on threads where float64 is off, so the numbers cross as pairs of integers.
        points = np.ascontiguousarray(bits).view(np.float64)[..., 0]
        distinct, where = np.unique(points.reshape(-1, len(nominal)), axis=0, return_inverse=True)
        return (
            np.array([flat(theta) for theta in distinct])[where.ravel()]
            .view(np.uint32)
            .reshape(*points.shape[:-1], -1, 2)
        )

    @jax.custom_jvp
    def entries(theta: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct((sum(sizes), 2), jnp.uint32)
        bits = jax.pure_callback(
            callback, shape, jax.lax.bitcast_convert_type(theta, jnp.uint32), vmap_method="expand_dims"
        )
        return jax.lax.bitcast_convert_type(bits, jnp.float64)

    @entries.defjvp
    def by_differences(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        steps = _DIFFERENCE * np.diag(scale)
        slopes = jax.vmap(entries)(primals[0] + steps) - jax.vmap(entries)(primals[0] - steps)
        return entries(*primals), (tangents[0] / (2 * _DIFFERENCE * scale)) @ slopes

    def function(theta: jax.Array, t: Any) -> System:
        parts = jnp.split(entries(theta) if parameters else flat(nominal), np.cumsum(sizes)[:-1])
        return complete({key: part.reshape(x.shape) for (key, x), part in zip(first.items(), parts)})

    note = "JAX cannot trace the plant's function, so it is called once a sample. That is slow, and proves no radius."
    # A few values identify the plant well enough to resume a run, but not to share a program that calls it.
    likeness = fingerprint("untraced", dt or own_dt, first, [flat(theta) for theta in _probes(parameters)])
    return Family(parameters, function, n, m, p, dt or own_dt, uuid.uuid4().hex, likeness=likeness, notes=(note,))
