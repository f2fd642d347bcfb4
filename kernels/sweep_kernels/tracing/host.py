"""Run a traced function with NumPy, so that one small system is answered without waiting for the compiler."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any

import jax
import numpy as np

from .deadline import check_time, clock_stopped
from .lapack import STAND_INS
from .portable import portable
from .structure import Rule, structural_rule
from .walk import STAGE, Program, scan_layout

_SAME_NAME = (
    "add abs sign sqrt cbrt exp expm1 log log1p log2 sin cos tan sinh cosh tanh floor ceil square real imag conj"
)
_ELEMENTWISE: dict[str, Rule] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "complex": lambda x, y: np.stack(np.broadcast_arrays(x, y), axis=-1).view(complex)[..., 0],
}
_REDUCTIONS = {
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.logical_and,
    "reduce_or": np.logical_or,
}


def _saturated(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Whole numbers as XLA makes them. NumPy leaves open what becomes of NaN, and of numbers out of range."""
    limits = np.iinfo(dtype)
    whole = np.where(np.isnan(x), 0, np.maximum(x, limits.min)).astype(dtype)
    return np.where(x >= limits.max, dtype.type(limits.max), whole)


def _with_lapack(fast: Rule, general: Rule) -> Rule:
    def run(A: np.ndarray) -> Any:
        try:
            return [fast(A)]
        except np.linalg.LinAlgError:
            return general(A)

    return run


def _loop(equation: Any, keep: Container[str]) -> Rule:
    options = equation.params
    test, body = _interpret(options["cond_jaxpr"], keep), _interpret(options["body_jaxpr"], keep)
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def run(*arguments: Any) -> Any:
        state = arguments[second:]
        # Under vmap the test has one answer for each system, and a system that has stopped keeps its state.
        while (going := test(*arguments[:first], *state)[0]).any():
            check_time()
            updated = body(*arguments[first:second], *state)
            if going.ndim:
                masks = [going.reshape(going.shape + (1,) * (x.ndim - going.ndim)) for x in state]
                updated = [np.where(*choice) for choice in zip(masks, updated, state)]
            state = tuple(updated)
        return state

    return run


def _scan(equation: Any, keep: Container[str]) -> Rule:
    options = equation.params
    body = _interpret(options["jaxpr"], keep)
    constants, initial = scan_layout(equation)
    carried = initial.stop - initial.start

    def run(*arguments: Any) -> Any:
        state = arguments[initial]
        stacks = [np.empty(v.aval.shape, v.aval.dtype) for v in equation.outvars[carried:]]
        for i in range(options["length"])[:: -1 if options["reverse"] else 1]:
            check_time()
            outputs = body(*arguments[constants], *state, *(x[i] for x in arguments[initial.stop :]))
            state = tuple(outputs[:carried])
            for stack, value in zip(stacks, outputs[carried:]):
                stack[i] = value
        return [*state, *stacks]

    return run


def _branch(equation: Any, keep: Container[str]) -> Rule:
    branches = [_interpret(branch, keep) for branch in equation.params["branches"]]
    return lambda index, *arguments: branches[int(index)](*arguments)


def _own_rule(equation: Any, keep: Container[str] = ()) -> Rule | None:
    name, options, output = equation.primitive.name, equation.params, equation.outvars[0].aval
    if options.get("out_dtype") is not None or (name == "complex" and output.dtype != complex):
        return None
    if rule := structural_rule(equation) or _ELEMENTWISE.get(name):
        return rule
    match name:
        case "while":
            return _loop(equation, keep)
        case "scan":
            return _scan(equation, keep)
        case "cond" if options.get("branches_platforms") is None:
            return _branch(equation, keep)
        case "div" if output.dtype.kind in "fc":
            return np.divide
        case "div":
            return lambda x, y: np.where(y == 0, ~(y * 0), (x - np.fmod(x, y)) // y)
        case "rem" if output.dtype.kind == "f":
            return np.fmod
        case "rem":
            return lambda x, y: np.where(y == 0, x, np.fmod(x, y))
        case "jit" | "pjit" if options["name"] == STAGE:
            return lambda *values: values
        case "jit" | "pjit" if options["name"] in STAND_INS and len(equation.invars) == len(equation.outvars) == 1:
            return _with_lapack(STAND_INS[options["name"]], _interpret(options["jaxpr"], keep))
        case "jit" | "pjit":
            return _interpret(options["jaxpr"], keep)
        case "integer_pow":
            return lambda x: x ** options["y"]
        case "select_n" if equation.invars[0].aval.dtype == bool:
            return lambda which, if_false, if_true: np.where(which, if_true, if_false)
        case "convert_element_type" if output.dtype.kind in "iu" and equation.invars[0].aval.dtype.kind == "f":
            return lambda x: _saturated(x, output.dtype)
        case "convert_element_type":
            return lambda x: x.astype(output.dtype)
        case "bitcast_convert_type" if equation.invars[0].aval.shape == output.shape:
            return lambda x: np.array(x).view(output.dtype)
        case "iota":
            indices = np.indices(output.shape, output.dtype)[options["dimension"]]
            return lambda: indices
        case "cumsum" if not options["reverse"]:
            return lambda x: np.cumsum(x, options["axis"], output.dtype)
        case _ if name in _REDUCTIONS and equation.invars[0].aval.size:
            return lambda x: _REDUCTIONS[name].reduce(x, options["axes"])
    return None


def host_rule(equation: Any, keep: Container[str] = ()) -> Rule:
    """The NumPy function for an equation. What has none here is passed to JAX."""
    if equation.primitive.name == "pure_callback":
        # Through JAX it would run on a thread where float64 is off.
        return lambda *xs: [np.asarray(y) for y in equation.params["callback"](*xs)]
    return _own_rule(equation, keep) or (
        lambda *xs: jax.tree.map(np.asarray, equation.primitive.bind(*xs, **equation.params))
    )


def _interpret(closed: Any, keep: Container[str]) -> Callable[..., list[Any]]:
    """`keep` names the kernels that have a rule of their own."""
    return Program(closed, keep).interpreter(partial(host_rule, keep=keep), np.asarray)


class HostFunction:
    """A traced function that takes, uses and returns NumPy. It can be pickled if it passes nothing to JAX."""

    def __init__(self, closed: Any, structure: Any, lapack: bool = True) -> None:
        self._closed, self._structure, self._lapack = closed, structure, lapack
        self._keep = (STAGE, *STAND_INS) if lapack else (STAGE,)
        self._interpreter = _interpret(closed, self._keep)

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            results = self._interpreter(*map(np.asarray, jax.tree.leaves(arguments)))
        return jax.tree.unflatten(self._structure, [np.array(result) for result in results])

    def __reduce__(self) -> tuple[Any, ...]:
        return HostFunction, (portable(self._closed, self._keep, _own_rule), self._structure, self._lapack)


@clock_stopped()
def on_host(function: Callable[..., Any], *examples: Any, lapack: bool = True) -> HostFunction:
    """Trace a function for arguments like these. Without `lapack` it does just what its compiled form does."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return HostFunction(closed, jax.tree.structure(shapes), lapack)
