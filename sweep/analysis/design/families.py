"""Designs that need the host as well as a kernel: one gain for a family, and gains that vary with time."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sweep_kernels as kernels
from sweep_kernels import Design, InputError, Status
from sweep_kernels.boundary import signatures
from sweep_kernels.design import time_varying
from sweep_kernels.design.controllability import Controllability, controllability_and_doubt
from sweep_kernels.design.output.search import STARTS
from sweep_kernels.design.stabilize import EVALUATIONS, gain_units, stabilize_all
from sweep_kernels.design.stabilize import STARTS as SEARCHES
from sweep_kernels.design.status import EQUATIONS, Reason
from sweep_kernels.loops.pencil import output_loop
from sweep_kernels.loops.system import System
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.host import on_host
from sweep_kernels.tracing.precision import float64

from ...runtime.kernel import Kernel, take
from ...runtime.layout import padded
from ...runtime.work import Work
from ..verdict import stacks
from .settling.fixed_modes import explicit_pair, fixed_modes, floats
from .settling.problem import name_modes, plant_of
from .settling.stabilizers import stable_as_given, unstable_fixed_modes

SEARCH_REPEATS = 30
"""A search for a stabilising gain is about so many times the work of a placement, for each start."""
_WORKING_SETS = (2, 8, 32)
_ROUNDS = 40


def output_paths(n: int, m: int, p: int) -> int:
    """How many gains `place_output` works on at once, in the usual case."""
    return 1 if min(m, p) == 1 or (m == p == 2 and n >= 4) else 4 * STARTS


def left_open(design: Design) -> list[np.ndarray]:
    """After a first pass. Those that need a search are kept apart, since every system in a tile waits for it."""
    searching = design.status == Status.not_found
    return [~design._conclusive & ~searching, ~design._conclusive & searching]


def stabilize_members(
    closed: Callable[[jax.Array, Any], jax.Array],
    members: Any,
    origin: np.ndarray,
    shortfall: Callable[[np.ndarray], np.ndarray],
    starts: int,
    evaluations: int,
) -> np.ndarray | None:
    """x that makes closed(x, member) stable for all members, or None. The search sees only those that have failed.

    shortfall(x) is the verdict on all of them: -inf where a member is stable, and otherwise its abscissa.
    """
    searches: dict[int, Callable[..., Any]] = {}
    x, working = origin, list[int]()
    for _ in range(_ROUNDS):
        failing = shortfall(x)
        if np.isneginf(failing).all():
            return x
        worst = int(np.argmax(np.nan_to_num(failing, nan=np.inf)))
        working = [*(i for i in working if i != worst), worst][-_WORKING_SETS[-1] :]
        size = next(size for size in _WORKING_SETS if size >= len(working))
        chosen = jax.tree.map(itemgetter(padded(np.array(working), size)), members)
        with float64():
            if size not in searches:
                searches[size] = on_host(
                    lambda chosen, x: stabilize_all(closed, chosen, x, starts, evaluations), chosen, x
                )
            x, found = searches[size](chosen, x)
        if not found:
            break
    return None


def _output_loops(arrays: dict[str, np.ndarray], gain: np.ndarray) -> np.ndarray:
    work = Work("aside", arrays["A"].shape[-1])
    return Kernel("output loops", lambda one, K: output_loop(System(**one), K).matrix, work)(arrays, gain)


def controllabilities(A: np.ndarray, B: np.ndarray) -> tuple[Controllability, np.ndarray]:
    """Of each pair along the leading axis, exactly where float64 is in doubt; and which stay in doubt."""
    test = Kernel("controllability", lambda pair, _: controllability_and_doubt(*pair), Work("design", A.shape[-1]))
    found, doubtful = test((A, B))
    for i in np.flatnonzero(doubtful):
        if (fixed := fixed_modes(A[i], B[i])) is not None:
            found.order[i], found.stabilizable[i], doubtful[i] = A.shape[-1] - len(fixed.modes), fixed.stable, False
            name_modes(found.fixed_poles, i, fixed.modes)
    return found, doubtful


def stabilize_family(arrays: dict[str, np.ndarray], starts: int = SEARCHES, evaluations: int = EVALUATIONS) -> Design:
    """One output gain for all these plants, which may have an E."""
    (count, _, m), p = arrays["B"].shape, arrays["C"].shape[1]
    if not count:
        raise InputError("the family is empty.")

    def verdict(reason: Reason, gain: Any = math.nan, error: Any = math.nan, **more: Any) -> Design:
        return Design(
            np.full((m, p), gain), np.int8(reason), np.float64(error), np.float64(math.nan), EQUATIONS["output"], **more
        )

    if not all(np.isfinite(X).all() for X in arrays.values()) or (explicit := _explicit(arrays)) is None:
        return verdict(Reason.not_finite)
    with float64():
        first = [explicit[name][0] for name in "ABC"]
        units = on_host(gain_units, *first)(*first)

    def shortfall(x: np.ndarray) -> np.ndarray:
        closed = _output_loops(explicit, gain := units * x.reshape(m, p))
        unstable = stacks.verdicts(closed) != Verdict.stable
        if not unstable.any():
            unstable = ~stable_as_given(plant_of(arrays), gain)
        failing = np.full(count, -np.inf)
        failing[unstable] = stacks.abscissas(closed[unstable])
        return failing

    def closed(x: jax.Array, plant: dict[str, jax.Array]) -> jax.Array:
        return output_loop(System(**plant), units * x.reshape(m, p)).matrix

    if (x := stabilize_members(closed, explicit, np.zeros(m * p), shortfall, starts, evaluations)) is not None:
        gain = units * x.reshape(m, p)
        return verdict(Reason.checked, gain, stacks.abscissas(_output_loops(explicit, gain)).max())
    for pair in ((explicit["A"], explicit["B"]), (explicit["A"].mT, explicit["C"].mT)):
        found, doubtful = controllabilities(*pair)
        for i in np.flatnonzero(~found.stabilizable & ~doubtful):
            if "E" not in arrays:
                return verdict(Reason.unstable_fixed_mode, fixed_poles=found.fixed_poles[i])
            if (fixed := unstable_fixed_modes(take(arrays, i))) is not None:
                name_modes(found.fixed_poles, i, fixed.modes)
                return verdict(Reason.unstable_fixed_mode, fixed_poles=found.fixed_poles[i])
    return verdict(Reason.not_stabilized)


def _explicit(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray] | None:
    """The plants with E divided out exactly, and then rounded; None if one is singular."""
    if "E" not in arrays:
        return arrays
    try:
        pairs = [tuple(map(floats, explicit_pair(*plant))) for plant in zip(*(arrays[name] for name in "ABE"))]
    except ZeroDivisionError:
        return None
    return {name: X for name, X in arrays.items() if name != "E"} | dict(zip("AB", map(np.array, zip(*pairs))))


def chain_lengths(pair_at: time_varying.PairAt, n: int, t: float) -> tuple[int, ...]:
    """The controllability indices of a time-varying pair at one instant."""
    depth = min(n, time_varying.LONGEST_CHAIN)
    with float64():
        indices = on_host(lambda t: time_varying.indices_at(pair_at, t, depth), np.float64(t))(np.float64(t))
    if indices.sum() < n:
        raise InputError(
            f"at t = {t:g} the pair is not controllable, or one input must reach more than {depth} states; "
            f"the inputs reach {indices.tolist()} of the {n}. The time-varying design does not apply."
        )
    return tuple(indices.tolist())


def schedule(A: Any, B: Any, poles: np.ndarray, times: Any, tolerance: float) -> Design:
    """K(t) of u = -K dx/dt at these times. A and B are functions of t, or constant."""
    times = np.asarray([] if times is None else times)
    if (
        times.dtype.kind not in "iuf"
        or times.ndim != 1
        or len(times) < 3
        or not (np.diff(times) > 0).all()
        or not np.isfinite(times).all()
    ):
        raise InputError("times must be three or more rising times, such as numpy.linspace(0, 10, 201).")
    times = times.astype(float)
    fit = signatures[kernels.place].fit

    def pair_at(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        pair = fit(
            {name: 1.0 * jnp.asarray(X(t) if callable(X) else X) for name, X in (("A", A), ("B", B))}, batched=False
        )
        return pair["A"], pair["B"]

    with float64():
        try:
            n = jax.eval_shape(pair_at, times[0])[0].shape[0]
        except jax.errors.JAXTypeError:
            raise InputError(
                "A and B must be written with jax.numpy, since their derivatives by t are needed."
            ) from None
        if poles.shape != (n,):
            raise InputError(f"poles has shape {poles.shape}, but A has {n} states.")
        indices = chain_lengths(pair_at, n, times[0])
        return on_host(
            lambda times: time_varying.place_time_varying(pair_at, jnp.asarray(poles), indices, times, tolerance), times
        )(times)
