"""Designs that only have to be stable: Lunze's, and those of `stabilize`."""

from typing import Any

import numpy as np

from sweep_kernels import Design
from sweep_kernels.design.confirm import fast_verdict
from sweep_kernels.design.status import Reason
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.pencil import output_loop
from sweep_kernels.loops.system import System
from sweep_kernels.stability.verdict import Verdict

from ....runtime.kernel import aside, take
from ...exact.rational import fractions
from ...verdict.last_resort import exact_verdict
from .exact_poles import MOST_STATES, roots
from .fixed_modes import Fixed, explicit_pair, fixed_modes, floats, on_border
from .problem import Given, Problem, each, has_reason, plant_of, refuse


def stable_as_given(plants: System, gains: np.ndarray) -> np.ndarray:
    """Whether each finite plant along the leading axis is stable under u = K y, with nothing rounded."""
    gains = np.broadcast_to(gains, (len(plants.A), *gains.shape[-2:]))
    codes = aside(
        "output verdict", lambda one: fast_verdict(output_loop(*one), one[0]), (plants, gains), plants.A.shape[-1]
    )
    for i in np.flatnonzero(codes == Verdict.undecided):
        codes[i] = exact_verdict(Interconnection(take(plants, i), output=gains[i]))
    return codes == Verdict.stable


def _beside(X: np.ndarray, Y: Any) -> np.ndarray:
    """diag(X, Y), for stacks."""
    (_, rows, columns), (more_rows, more_columns) = X.shape, Y.shape[-2:]
    joined = np.pad(X, ((0, 0), (0, more_rows), (0, more_columns)))
    joined[:, rows:, columns:] = Y
    return joined


def _with_measured_part(given: Given, K: np.ndarray) -> tuple[System, np.ndarray]:
    """u = P y + K z and dz/dt = F z + G y, as one output feedback in which no product has been formed."""
    A, B, C, D, E = (given.get(name) for name in "ABCDE")
    (count, m, order), p = K.shape, given["C"].shape[1]
    F, G, identity = given.get("F", np.zeros((p, p))), given.get("G", np.eye(p)), np.eye(order)
    parts = zip((A, B, C, D, E), (F, G, identity, np.zeros((order, p)), identity))
    gains = np.zeros((count, m + p, p + order))
    gains[:, :m, :p], gains[:, :m, p:], gains[:, m:, :p] = given.get("proportional", 0), K, np.eye(p)
    return System(*(None if X is None else _beside(X, Y) for X, Y in parts)), gains  # type: ignore[arg-type]


def _has_static_gain(given: Given) -> bool:
    """Whether it has full row rank, exactly. Neither E nor a proportional gain changes that."""
    A, B, C = (given[name] for name in "ABC")
    system = np.block([[A, B], [C, given.get("D", np.zeros((len(C), B.shape[1])))]])
    return bool(fractions(system).rank() == len(system))


def settle_lunze(design: Design, problem: Problem) -> None:
    notes, integral = design._notes, problem.method == "integral"
    if len(rows := np.flatnonzero(has_reason(design, Reason.unconfirmed) & np.isfinite(notes["gain"]).all((1, 2)))):
        given, K = problem.given(rows), notes["gain"][rows]
        rows = rows[stable_as_given(*(_with_measured_part(given, K) if integral else (plant_of(given), K)))]
        design._reason[rows] = Reason.checked
        for name, values in notes.items():
            getattr(design, name)[rows] = values[rows]
    if integral and len(rows := np.flatnonzero(has_reason(design, Reason.unstable_part))):
        given = problem.given(rows)
        P = given.get("proportional", np.zeros((given["B"].shape[2], given["C"].shape[1])))
        design._reason[rows[stable_as_given(plant_of(given), P)]] = Reason.too_stiff
    for row, given in each(problem, has_reason(design, Reason.zero_static_gain) & problem.implicit):
        if _has_static_gain(given):
            design._reason[row], design.beta_max[row] = Reason.unclear_static_gain, np.nan


def unstable_fixed_modes(plant: Given) -> Fixed | None:
    """The modes that no input moves, or else those that no output shows, if one of them is not stable."""
    A, B, C, E = plant["A"], plant["B"], plant["C"], plant.get("E")
    for pair in ((A, B, E), (A.T, C.T, None if E is None else E.T)):
        if (fixed := fixed_modes(*pair)) is not None and not fixed.stable:
            return fixed
    return None


def settle_stabilize(design: Design, problem: Problem) -> None:
    if len(rows := np.flatnonzero(design.ok)):
        refuse(design, rows[~stable_as_given(plant_of(problem.given(rows)), design.gain[rows])], Reason.not_stabilized)
    claimed = has_reason(design, Reason.unstable_fixed_mode) & (problem.implicit | on_border(design.fixed_poles))
    for row, given in each(problem, claimed | has_reason(design, Reason.not_stabilized)):
        if (fixed := unstable_fixed_modes(given)) is not None:
            refuse(design, row, Reason.unstable_fixed_mode, fixed.modes)
            continue
        refuse(design, row, Reason.not_stabilized)
        # A plant may be stable as it is, and too stiff for the search to see it.
        if stable_as_given(plant_of(take(given, None)), zero := np.zeros(design.gain.shape[1:]))[0]:
            A = explicit_pair(given["A"], given["B"], given.get("E"))[0]
            modes = roots(A.charpoly()) if A.nrows() <= MOST_STATES else np.linalg.eigvals(floats(A))
            design._reason[row], design.gain[row], design.error[row] = Reason.checked, zero, modes.real.max()
