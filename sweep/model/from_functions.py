"""A family from a Python function of the parameters. The function is traced once, and only its recording is kept."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.loops.system import System
from sweep_kernels.tracing.host import HostFunction, on_host
from sweep_kernels.tracing.precision import float64
from sweep_kernels.tracing.recording import CALLBACKS, Recording, Unrecordable, record
from sweep_kernels.tracing.replay import is_elementary, replay, replay_as_traced

from ..inputs import limits
from ..inputs.errors import InputError, PlacedError, at
from ..inputs.plain_data import fingerprint
from ..inputs.systems import matrices_of
from .differences import with_differences
from .family import Family, check_shapes, complete
from .parameters import Parameter
from .untraced import NEEDS_JAX, probes, untraced_family

_SAME = 1e-9
_TIME = 1
"""The slot of t in a recording, after that of theta."""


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


@dataclass(frozen=True)
class _Call:
    """The user's function, called by position."""

    function: Callable[..., Any]
    names: list[str]
    timed: bool

    def __call__(self, theta: Any, t: Any) -> tuple[dict[str, Any], float | None]:
        keywords = dict(zip(self.names, theta)) | ({"t": t} if self.timed else {})
        matrices, dt = matrices_of(self.function(**keywords))
        return dict(sorted(matrices.items())), dt

    def on_numbers(self, theta: np.ndarray, t: float) -> dict[str, np.ndarray]:
        return _shaped(self(theta.tolist(), t)[0], np)

    def on_arrays(self, theta: np.ndarray, t: float) -> dict[str, np.ndarray]:
        return _shaped(self(jnp.asarray(theta), jnp.asarray(t, float))[0], np)


@dataclass(frozen=True, eq=False)
class _Traced:
    """(theta, t) -> the system, as the function was when the plant was made."""

    recording: Recording
    keys: list[str]
    scale: np.ndarray | None
    """Set if JAX cannot differentiate the recording."""

    def __call__(self, theta: jax.Array, t: Any) -> System:
        run = partial(replay, self.recording)
        matrices = run if self.scale is None else with_differences(run, self.scale)
        return complete(dict(zip(self.keys, matrices(jnp.asarray(theta, float), jnp.asarray(t, float)))))


@dataclass(frozen=True, eq=False)
class _CallingBack:
    """A recording with callbacks in it, run on the host, where they get and give float64 one sample at a time."""

    recording: Recording
    keys: list[str]
    dimensions: int

    @cached_property
    def _run(self) -> HostFunction:
        return on_host(partial(replay, self.recording), np.zeros(self.dimensions), np.zeros(()))

    def __call__(self, theta: np.ndarray, t: float) -> dict[str, np.ndarray]:
        return dict(zip(self.keys, self._run(theta, t)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _CallingBack, (self.recording, self.keys, self.dimensions)


def _agree(recording: Recording, keys: list[str], call: _Call, points: np.ndarray) -> bool:
    """Whether the trace gives what the function does for plain numbers. It may not if the function tests their type."""
    traced = on_host(partial(replay_as_traced, recording), points[0], np.zeros(()))
    for theta in points:
        try:
            with np.errstate(all="ignore"):
                plain = call.on_numbers(theta, 0.0)
        except Exception:  # The function needs JAX's arrays, or is undefined here.
            continue
        for key, X in zip(keys, traced(theta, 0.0)):
            slack = _SAME * abs(X).max(initial=0, where=np.isfinite(X))
            Y = plain.get(key, np.zeros(0))
            # Where the trace is undefined the sample is invalid, even if XLA has simplified a plain call into a number.
            if Y.shape != X.shape or not (np.isclose(Y, X, _SAME, slack) | np.isnan(X)).all():
                return False
    return True


def _is_differentiable(recording: Recording, nominal: np.ndarray) -> bool:
    if is_elementary(recording):
        return True
    try:
        jax.eval_shape(jax.grad(lambda theta: sum(X.sum() for X in replay(recording, theta, jnp.zeros(())))), nominal)
    except Exception:  # Each primitive refuses with an error of its own choice.
        return False
    return True


def _by_position(function: Callable[..., Any], names: list[str]) -> _Call:
    try:
        signature = inspect.signature(function)
        timed = "t" in signature.parameters and "t" not in names
        signature.bind(**dict.fromkeys(names + ["t"] * timed))
    except TypeError as error:
        raise InputError(f"the function must take each parameter by name ({', '.join(names)}): {error}.") from None
    return _Call(function, names, timed)


def _trace(call: _Call, nominal: np.ndarray) -> tuple[Any, dict[str, Any], float | None] | None:
    """The jaxpr, the shapes of the matrices, and the function's own sampling time; None if JAX cannot trace it."""
    own_dt = None

    def matrices(theta: jax.Array, t: jax.Array) -> dict[str, Any]:
        nonlocal own_dt
        given, own_dt = call(theta, t)
        return _shaped(given, jnp)

    try:
        with _complaints() as swallowed:
            closed, shapes = jax.make_jaxpr(matrices, return_shape=True)(nominal, np.zeros(()))
    except InputError:
        raise
    except Exception:  # Whatever cannot be traced is called with numbers, and raises again there if it is at fault.
        return None
    return None if swallowed else (closed, shapes, own_dt)


def _called_with_numbers(call: _Call, parameters: tuple[Parameter, ...], dt: float | None) -> Family:
    if call.timed:
        raise InputError(NEEDS_JAX)
    return untraced_family(call.on_numbers, parameters, dt or call([p.nominal for p in parameters], 0.0)[1])


def family_from_function(function: Callable[..., Any], parameters: tuple[Parameter, ...], dt: float | None) -> Family:
    call, points = _by_position(function, [parameter.name for parameter in parameters]), probes(parameters)
    with at("plant"), float64():
        if (trace := _trace(call, points[0])) is None:
            return _called_with_numbers(call, parameters, dt)
        closed, shapes, own_dt = trace
        n, m, p = check_shapes({key: x.shape for key, x in shapes.items()})
        keys, dt = list(shapes), dt or own_dt
        try:
            recording = record(closed)
        except Unrecordable:
            return untraced_family(call.on_arrays, parameters, dt, time_varying=call.timed)
        time_varying = recording.reads(_TIME)
        if not set(CALLBACKS).isdisjoint(recording.names()):
            evaluate = _CallingBack(recording, keys, len(parameters))
            return untraced_family(evaluate, parameters, dt, time_varying=time_varying)
        if not _agree(recording, keys, call, points):
            return _called_with_numbers(call, parameters, dt)
        scale = None if _is_differentiable(recording, points[0]) else np.array([p.scale for p in parameters], float)
    key = fingerprint(len(parameters), dt, keys, recording, scale)
    return Family(parameters, _Traced(recording, keys, scale), n, m, p, dt, key, time_varying)
