"""The functions on arrays. Leading axes are batch axes and broadcast; each takes and returns NumPy."""

import inspect
import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

import sweep_kernels as kernels
from sweep_kernels import Design, InputError
from sweep_kernels.boundary import signatures
from sweep_kernels.design.blocks import BlockRanks
from sweep_kernels.design.controllability import Controllability
from sweep_kernels.design.output.invariants import Invariants
from sweep_kernels.design.stabilize import EVALUATIONS, STARTS
from sweep_kernels.design.status import Reason
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tolerances import PLACEMENT

from .analysis.design.families import (
    SEARCH_REPEATS,
    controllabilities,
    left_open,
    output_paths,
    schedule,
    stabilize_family,
)
from .analysis.design.settling.problem import Problem
from .analysis.design.settling.settle import settled
from .analysis.verdict import stacks
from .inputs.errors import at, quoted
from .inputs.matrices import to_array, to_poles
from .model.block_targets import check_conjugate
from .runtime.devices import Device, running_on
from .runtime.kernel import Kernel, take
from .runtime.work import Work

if TYPE_CHECKING:
    from .model.laws import Method

F = TypeVar("F", bound=Callable[..., Any])
Pair = ArrayLike | Callable[[Any], Any]
"""A matrix, or a function of t that gives one."""
_DEVICE = "    device: Where a large batch runs. By default JAX's own: a GPU, if it finds one."
_METHODS: dict[Any, "Method"] = {
    kernels.place: "state",
    kernels.place_derivative: "derivative",
    kernels.place_pd: "pd",
    kernels.place_output: "output",
    kernels.assign_blocks: "blocks",
    kernels.stabilize: "stabilize",
    kernels.tune_beta: "integral",
}


def _numbers(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        if isinstance(value, jax.core.Tracer):
            raise InputError(f"{name} is being traced. Under jit, vmap or grad, use sweep_kernels.")
        value = value.toarray() if hasattr(value, "toarray") else value
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length.") from None
    if array.dtype.kind not in "biufc":
        with at(name):
            return to_poles(value) if name == "poles" else to_array(value)
    return array.astype(complex if array.dtype.kind == "c" or name == "poles" else float, copy=False)


def _poles(value: Any) -> np.ndarray:
    poles = np.atleast_1d(_numbers("poles", value))
    with at("poles"):
        check_conjugate(poles)
    return poles


class _Stack(NamedTuple):
    arrays: dict[str, np.ndarray]
    """With one common leading axis."""
    shape: tuple[int, ...]
    """The batch axes that it stands for."""
    unbatched: dict[str, np.ndarray]
    """Those arrays that were given once for all, as they were given."""


def _stacked(kernel: Any, given: dict[str, Any]) -> _Stack:
    signature = signatures[kernel]
    arrays = {
        name: _poles(value) if name == "poles" else _numbers(name, value)
        for name, value in given.items()
        if value is not None
    }
    if "D" in arrays and arrays["D"].ndim == 0 and arrays["D"] == 0:
        del arrays["D"]
    arrays = signature.fit(arrays, batched=True)
    leading = {name: x.shape[: x.ndim - len(signature.axes[name])] for name, x in arrays.items()}
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{name} {axes}" for name, axes in leading.items() if axes)
        raise InputError(f"the batch axes do not broadcast: {listed}.") from None
    cores = {name: x.shape[len(leading[name]) :] for name, x in arrays.items()}
    stacked = {
        name: np.broadcast_to(x, shape + cores[name]).reshape(math.prod(shape), *cores[name])
        for name, x in arrays.items()
    }
    return _Stack(stacked, shape, {name: x for name, x in arrays.items() if not leading[name]})


def _check_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        kind: Any = int | float | np.floating if name == "tolerance" else int | np.integer
        if name != "method" and (not isinstance(value, kind) or isinstance(value, bool) or not 0 < value < math.inf):
            raise InputError(f"{name} is {quoted(value)}; it must be a positive number.")


def _run(kernel: Any, given: dict[str, Any], device: Device, *work: Any, **options: Any) -> Any:
    with running_on(device):
        return _results(kernel, given, *work, **options)


def _results(
    kernel: Any, given: dict[str, Any], paths: Callable[..., int] = lambda **_: 1, repeats: int = 1, **options: Any
) -> Any:
    """`paths` says how many matrices of the plant's size the kernel works on at once, and `repeats` how often."""
    _check_options(options)
    everything, shape, unbatched = _stacked(kernel, given)
    (n, m), p = everything["B"].shape[1:], everything.get("C", everything["A"]).shape[1]
    work = Work("design", n, paths(n=n, m=m, p=p), repeats)
    # Poles that are the same for all are then sorted and probed once a tile, not once a system.
    shared = {name: X for name, X in unbatched.items() if name == "poles"}
    arrays = {name: X for name, X in everything.items() if name not in shared}
    in_full = Kernel(
        f"{kernel.__name__} {options}",
        lambda one, shared: signatures[kernel].function(**one, **shared, **options),
        work,
    )
    has_rare_branches = work.matrices == 1 and "tolerance" in options
    results = replace(in_full, left_open=left_open if has_rare_branches else None)(arrays, shared)
    if kernel in _METHODS:
        problem = Problem(
            _METHODS[kernel],
            lambda rows: take(everything, rows),
            lambda others: replace(in_full, work=replace(work, kind="aside"))(
                {name: others[name] for name in arrays}, shared
            ),
            options.get("tolerance", PLACEMENT),
            discrete=None if _METHODS[kernel] in ("state", "output", "blocks") else False,
            fewer_poles="poles" in everything and everything["poles"].shape[1] < n,
        )
        results = settled(results, problem)
    return _unstacked(results, shape)


def _unstacked(results: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:])[()], results)


def _placed(design: Design, poles: Any) -> Design:
    if np.size(design._reason) and np.all(design._reason == Reason.wrong_count):
        n, given = design.gain.shape[-1], _poles(poles).shape[-1]
        raise InputError(f"poles has {given} entries, but A has {n} states. {Reason.wrong_count.advice}")
    return design


def _matrices(A: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    arrays, shape, _ = _stacked(kernels.is_stable, {"A": np.asarray(None) if A is None else A})
    return arrays["A"], shape


def is_stable(A: ArrayLike, *, device: Device = None) -> Any:
    """Whether every eigenvalue of A has a negative real part. One on the axis, or a NaN entry, gives False.

    A fast test with a bound on its rounding error decides nearly every matrix; the rest get a careful second pass.

    Args:
        A: (..., n, n).
        device: Where a large batch runs. By default JAX's own: a GPU, if it finds one.

    Returns:
        A boolean for each matrix.

    Example:
        >>> import sweep
        >>> sweep.is_stable([[[0, 1], [-2, -3]], [[0, 1], [-2, 0]]])
        array([ True, False])
    """
    stack, shape = _matrices(A)
    with running_on(device):
        return (stacks.verdicts(stack) == Verdict.stable.value).reshape(shape)[()]


def abscissa(A: ArrayLike, *, device: Device = None) -> Any:
    """The largest real part of the eigenvalues of A; NaN if A is not finite.

    Args:
        A: (..., n, n).
        device: Where a large batch runs. By default JAX's own: a GPU, if it finds one.

    Returns:
        A number for each matrix.

    Example:
        >>> import sweep
        >>> sweep.abscissa([[[-1, 5], [0, -2]], [[3, 0], [0, 1]]])
        array([-1.,  3.])
    """
    stack, shape = _matrices(A)
    with running_on(device):
        return stacks.abscissas(stack).reshape(shape)[()]


def _like(kernel: Any) -> Callable[[F], F]:
    """Document a function as its kernel is, with its own further text, further arguments and example."""

    def sections(function: Any) -> defaultdict[str, str]:
        text, *parts = re.split(r"^\s*(Args|Returns|Example):\n", inspect.getdoc(function) or "", flags=re.MULTILINE)
        bodies = (textwrap.indent(textwrap.dedent(body).strip(), "    ") for body in parts[1::2])
        return defaultdict(str, zip(["text", *parts[::2]], [text.strip(), *bodies]))

    def document(function: F) -> F:
        given, own = sections(kernel), sections(function)
        paragraphs = [
            given["text"],
            own["text"],
            "Leading axes of the arrays are batch axes. They broadcast, and lead every field of the result.",
            "\n".join(filter(None, ["Args:", given["Args"], own["Args"], _DEVICE])),
            f"Returns:\n{given['Returns']}",
            f"Example:\n{own['Example']}",
        ]
        function.__doc__ = "\n\n".join(filter(None, paragraphs))
        return function

    return document


@_like(kernels.place)
def place(
    A: ArrayLike, B: ArrayLike, poles: ArrayLike, *, tolerance: float = PLACEMENT, device: Device = None
) -> Design:
    """Example:
    >>> import sweep
    >>> sweep.place([[0, 1], [-2, -3]], [0, 1], [-4, -5]).gain.round(9).tolist()
    [[18.0, 6.0]]
    """
    return _placed(_run(kernels.place, {"A": A, "B": B, "poles": poles}, device, tolerance=tolerance), poles)


@_like(kernels.place_derivative)
def place_derivative(
    A: Pair,
    B: Pair,
    poles: ArrayLike,
    *,
    method: Literal["robust", "frobenius"] = "robust",
    times: ArrayLike | None = None,
    tolerance: float = PLACEMENT,
    device: Device = None,
) -> Design:
    """For a plant that varies with time, give A and B as functions of t, written with jax.numpy, and evenly spaced
    `times`. The construction is then the paper's, `gain` is K at each time, and the status judges the whole span.

    Args:
        times: For a plant that varies with time.

    Example:
        >>> import sweep
        >>> sweep.place_derivative([[-1]], [1], [-0.5]).gain.round(9).tolist()
        [[1.0]]
    """
    if callable(A) or callable(B) or times is not None:
        _check_options({"tolerance": tolerance})
        with running_on(device):
            return schedule(A, B, _poles(poles), times, tolerance)
    return _placed(
        _run(kernels.place_derivative, {"A": A, "B": B, "poles": poles}, device, method=method, tolerance=tolerance),
        poles,
    )


@_like(kernels.place_pd)
def place_pd(
    A: ArrayLike,
    B: ArrayLike,
    poles: ArrayLike,
    *,
    X: ArrayLike | None = None,
    S: ArrayLike | None = None,
    method: Literal["state", "transformed"] = "state",
    tolerance: float = PLACEMENT,
    device: Device = None,
) -> Design:
    """Example:
    >>> import sweep
    >>> sweep.place_pd([[1]], [1], [-2]).gain.round(9).tolist()
    [[2.0]]
    """
    given = {"A": A, "B": B, "poles": poles, "X": X, "S": S}
    return _placed(_run(kernels.place_pd, given, device, method=method, tolerance=tolerance), poles)


@_like(kernels.place_output)
def place_output(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    poles: ArrayLike,
    *,
    D: ArrayLike | None = None,
    tolerance: float = PLACEMENT,
    device: Device = None,
) -> Design:
    """Example:
    >>> import sweep
    >>> sweep.place_output([[1]], [1], [2], [-3]).gain.round(9).tolist()
    [[-2.0]]
    """
    given = {"A": A, "B": B, "C": C, "poles": poles, "D": D}
    return _run(kernels.place_output, given, device, output_paths, tolerance=tolerance)


@_like(kernels.assign_blocks)
def assign_blocks(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    coefficients: ArrayLike,
    *,
    tolerance: float = PLACEMENT,
    device: Device = None,
) -> Design:
    """Example:
    >>> import sweep
    >>> sweep.assign_blocks([[1]], [[1]], [[1]], [[[3]]]).gain.round(9).tolist()
    [[-4.0]]
    """
    return _run(
        kernels.assign_blocks, {"A": A, "B": B, "C": C, "coefficients": coefficients}, device, tolerance=tolerance
    )


@_like(kernels.tune_beta)
def tune_beta(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    *,
    D: ArrayLike | None = None,
    F: ArrayLike | None = None,
    G: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    proportional: ArrayLike | None = None,
    device: Device = None,
) -> Design:
    """Example:
    >>> import sweep
    >>> sweep.tune_beta([[-1]], [1], [1], beta=0.25).gain.round(9).tolist()
    [[-0.25]]
    """
    beta = None if isinstance(beta, str) and beta == "auto" else beta
    if beta is not None and (_numbers("beta", beta).real <= 0).any():
        raise InputError("beta must be positive.")
    given = {"A": A, "B": B, "C": C, "D": D, "F": F, "G": G, "beta": beta, "proportional": proportional}
    return _run(kernels.tune_beta, given, device, lambda **_: 1 if F is None else 32)


@_like(kernels.stabilize)
def stabilize(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    *,
    D: ArrayLike | None = None,
    family: bool = False,
    starts: int = STARTS,
    evaluations: int = EVALUATIONS,
    device: Device = None,
) -> Design:
    """With `family`, one gain is sought that stabilises every plant of the batch.

    Args:
        family: Whether one gain must suit the whole batch.

    Example:
        >>> import sweep
        >>> bool(sweep.stabilize([[1]], [1], [1]).gain[0, 0] < -1)
        True
    """
    given, options = {"A": A, "B": B, "C": C, "D": D}, {"starts": starts, "evaluations": evaluations}
    if family:
        _check_options(options)
        with running_on(device):
            return stabilize_family(_stacked(kernels.stabilize, given).arrays, **options)
    return _run(kernels.stabilize, given, device, lambda **_: starts, SEARCH_REPEATS, **options)


@_like(kernels.controllability)
def controllability(A: ArrayLike, B: ArrayLike, *, device: Device = None) -> Controllability:
    """Example:
    >>> import sweep
    >>> int(sweep.controllability([[1, 0], [0, -2]], [1, 0]).order)
    1
    """
    pairs, shape, _ = _stacked(kernels.controllability, {"A": A, "B": B})
    with running_on(device):
        return _unstacked(controllabilities(**pairs)[0], shape)


@_like(kernels.output_invariants)
def output_invariants(
    A: ArrayLike, B: ArrayLike, C: ArrayLike, poles: ArrayLike | None = None, *, device: Device = None
) -> Invariants:
    """Example:
    >>> import sweep
    >>> int(sweep.output_invariants([[0, 1], [-2, -3]], [0, 1], [1, 0]).rank)
    1
    """
    return _run(kernels.output_invariants, {"A": A, "B": B, "C": C, "poles": poles}, device)


@_like(kernels.block_ranks)
def block_ranks(A: ArrayLike, B: ArrayLike, C: ArrayLike, *, block_size: int, device: Device = None) -> BlockRanks:
    """Example:
    >>> import sweep
    >>> int(sweep.block_ranks([[1]], [[1]], [[1]], block_size=1).rank)
    1
    """
    return _run(kernels.block_ranks, {"A": A, "B": B, "C": C}, device, block_size=block_size)
