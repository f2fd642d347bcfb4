"""Placements that the cheap check has refused, and claims that there is none."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from numpy.linalg import norm

from sweep_kernels import Design
from sweep_kernels.design.blocks import cluster_radii, real_form
from sweep_kernels.design.output.invariants import minor_count
from sweep_kernels.design.output.place import MOST_MINORS_TESTED, Trials, listing
from sweep_kernels.design.status import Reason
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.tolerances import ROUNDING
from sweep_kernels.tracing.precision import float64

from ....runtime.compiler import interpreted
from ....runtime.kernel import aside, take
from ...exact.rational import fractions
from .double_double import close_polynomials
from .exact_output import exact_gains
from .exact_poles import MOST_STATES, Target, error_bounds, loop_polynomials, pole_errors, roots, target
from .fixed_modes import (
    BENIGN,
    WEAK_LINK,
    Fixed,
    explicit_pair,
    fixed_modes,
    floats,
    is_stable_polynomial,
    magnification,
    on_border,
)
from .problem import Given, Problem, each, has_reason, plant_of, put, refuse

_HOPELESS = 1e16
"""The cheap check has not been seen to overstate an error by a hundredth of this. Beyond it no more is tried."""
_SAME_FIXED_MODE = 1e-3
"""Computed fixed modes this close may be one repeated mode, so they are judged by their polynomial."""


def _worth_checking(error: np.ndarray, gains: np.ndarray, tolerance: float) -> np.ndarray:
    """An infinite estimate says only that float64 could not form the loop."""
    return np.isfinite(gains).all((-2, -1)) & ~((error > _HOPELESS * tolerance) & np.isfinite(error))


def _scale(poles: np.ndarray, given: Given) -> float:
    """The largest pole. Poles that are all zero have no scale, so a slow plant is judged by its own."""
    if poles.any():
        return float(abs(poles).max())
    A = floats(explicit_pair(given["A"], given["B"], given.get("E"))[0])
    return min(abs(np.linalg.eigvals(np.nan_to_num(abs(A)))).max(), 1.0) or 1.0


def _block_target(given: Given, discrete: bool | None) -> Target:
    n, s, _ = (coefficients := given["coefficients"]).shape
    matrix = np.vstack([np.eye((n - 1) * s, n * s, k=s), -np.hstack(list(coefficients[::-1]))])
    matrix = real_form(matrix, np) if np.iscomplexobj(matrix) else matrix
    poles = roots(fractions(matrix).charpoly())
    with float64():
        radii = interpreted("cluster radii", cluster_radii, matrix, poles)(matrix, poles)
    return target(poles, radii, discrete, _scale(poles, given))


def _target(given: Given, fixed: np.ndarray, discrete: bool | None) -> Target:
    if "coefficients" in given:
        return _block_target(given, discrete)
    poles = np.append(given["poles"], fixed)
    radii = np.append(np.zeros(len(given["poles"])), _SAME_FIXED_MODE * abs(fixed))
    return target(poles, radii, discrete, _scale(poles, given))


def _errors(
    connections: Interconnection, given: Given, problem: Problem, fixed: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The error of each loop, and whether it passes. `fixed` are the modes that complete the poles."""
    wanted = given["coefficients" if "coefficients" in given else "poles"]
    fixed = np.zeros((len(wanted), 0)) if fixed is None else fixed
    groups = defaultdict(list)
    for i, scaled in enumerate(np.count_nonzero(wanted.reshape(len(wanted), -1), axis=1)):
        groups[wanted[i].tobytes() + fixed[i].tobytes() if scaled else i].append(i)
    errors, passed = np.full(len(wanted), np.inf), np.zeros(len(wanted), bool)
    close = close_polynomials(connections)
    for rows in map(np.array, groups.values()):
        goal = _target(take(given, rows[0]), fixed[rows[0]], problem.discrete)
        errors[rows], passed[rows], doubtful = error_bounds(close[rows], goal, problem.tolerance)
        rows = rows[doubtful]
        exact = {i: p for i, p in zip(rows, loop_polynomials(take(connections, rows))) if p is not None}
        if exact:
            errors[list(exact)], passed[list(exact)] = pole_errors(list(exact.values()), goal, problem.tolerance)
    return errors, passed


def _check_state_gains(design: Design, rows: np.ndarray, problem: Problem) -> None:
    if not len(rows := rows[_worth_checking(design.error[rows], design.gain[rows], problem.tolerance)]):
        return
    given, K = problem.given(rows), design.gain[rows]
    if problem.method == "derivative":
        connections = Interconnection(plant_of(given), derivative=-K)
    else:
        connections = Interconnection(plant_of(given), K, take(design.derivative_gain, rows))
    discrete = bool(problem.discrete)
    fixed = design.fixed_poles[rows, : K.shape[2] - given["poles"].shape[1]]
    design.error[rows], passed = _errors(connections, given, problem, fixed)
    if problem.fewer_poles:
        for i, polynomial in zip(np.flatnonzero(passed), loop_polynomials(take(connections, passed))):
            assert polynomial is not None
            inside, rest_inside = (all(abs(z) < 1 if discrete else z.real < 0) for z in (given["poles"][i], fixed[i]))
            passed[i] = is_stable_polynomial(polynomial, discrete=discrete) if inside else rest_inside
    design._reason[rows[passed]] = Reason.checked


def _obstacle(fixed: Fixed, given: Given, problem: Problem) -> Reason | None:
    poles, n = given["poles"], len(given["A"])
    if problem.fewer_poles:
        if len(poles) + len(fixed.modes) != n:
            return Reason.wrong_count
        return None if fixed.stable else Reason.unstable_fixed_mode
    if not len(fixed.modes):
        return None
    # A mode that is fixed k times moves by the k-th root of a change, so only the polynomials can be compared.
    scale = max(abs(poles).max(), abs(fixed.modes).max()) or 1.0
    slack = problem.tolerance + ROUNDING * n + fixed.blur / scale
    nearest = poles[scipy.optimize.linear_sum_assignment(abs(fixed.modes[:, None] - poles))[1]]
    wanted, present = np.poly(nearest / scale), np.poly(fixed.modes / scale)
    return Reason.fixed_mode if norm(wanted - present) > len(nearest) * slack * norm(present) else None


def _place_again(design: Design, row: int, given: Given, fixed: Fixed, problem: Problem) -> None:
    """In coordinates where the fixed modes are cut off by exact zeros, which the kernel cannot miss."""
    A, B = map(floats, explicit_pair(given["A"], given["B"], given.get("E")))
    A, B, order = fixed.inverse @ A @ fixed.basis, fixed.inverse @ B, len(A) - len(fixed.modes)
    A[order:, :order], B[order:] = 0, 0
    arguments: dict[str, Any] = {name: X for name, X in given.items() if name != "E"} | {"A": A, "B": B}
    if "S" in arguments:
        arguments["S"] = fixed.inverse @ arguments["S"]
    again = problem.design(take(arguments, None))
    if has_reason(again, Reason.checked, Reason.inaccurate).all():
        derivative_gain = None if again.derivative_gain is None else again.derivative_gain @ fixed.inverse
        again = replace(again, gain=again.gain @ fixed.inverse, derivative_gain=derivative_gain)
        put(design, [row], replace(again, _reason=np.int8(Reason.inaccurate), error=np.inf))
        _check_state_gains(design, np.array([row]), problem)


def settle_state(design: Design, problem: Problem) -> None:
    """State, derivative and PD feedback."""
    if design.gain.shape[2] > MOST_STATES:
        if problem.implicit:
            refuse(design, has_reason(design, Reason.fixed_mode, Reason.unstable_fixed_mode), Reason.unclear_mode)
        return
    refused = has_reason(design, Reason.inaccurate)
    _check_state_gains(design, np.flatnonzero(refused), problem)
    failed = has_reason(design, Reason.inaccurate, Reason.search_failed, Reason.wrong_count)
    claimed = has_reason(design, Reason.fixed_mode, Reason.unstable_fixed_mode)
    doubtful = has_reason(design, Reason.unclear_mode) | (refused & problem.fewer_poles)
    doubtful |= failed | claimed if problem.implicit else failed & (design._notes["weakest_link"] < WEAK_LINK)
    if problem.fewer_poles and claimed.any():
        doubtful |= claimed & on_border(design.fixed_poles, discrete=bool(problem.discrete))
    for row, given in each(problem, doubtful):
        fixed = fixed_modes(given["A"], given["B"], given.get("E"), discrete=bool(problem.discrete))
        assert fixed is not None
        if (reason := _obstacle(fixed, given, problem)) is not None:
            refuse(design, row, reason, fixed.modes)
        elif design._reason[row] != Reason.checked:
            if design._reason[row] not in (Reason.inaccurate, Reason.search_failed):
                refuse(design, row, Reason.unclear_mode, fixed.modes)
            if fixed.basis is not None:
                _place_again(design, row, given, fixed, problem)
    if problem.implicit:
        for row, given in each(problem, has_reason(design, Reason.singular_plant, Reason.pole_at_zero)):
            if magnification(given["A"]) * ROUNDING < 1:
                refuse(design, row, Reason.search_failed)


def _solve_exactly(design: Design, trials: Trials, problem: Problem) -> None:
    """Put exact conclusions, or exact gains to be checked, in the place of those that float64 could not reach."""
    _, _, m, p = trials.gains.shape
    claims = (Reason.unreachable, Reason.complex_gains) if problem.implicit else ()
    for row, given in each(problem, has_reason(design, Reason.unclear_equations, *claims)):
        reason, gains, all_found = Reason.unclear_equations, list[np.ndarray](), False
        if len(given["A"]) <= MOST_STATES and (min(m, p) == 1 or minor_count(m, p) <= MOST_MINORS_TESTED):
            reason, gains, all_found = exact_gains(plant_of(given), given["poles"])
        # The homotopy has no exact form. Its margins cover the inversion of a harmless E.
        by_homotopy = not (gains or all_found) and design._reason[row] == Reason.complex_gains
        if by_homotopy and magnification(given["E"]) < BENIGN:
            continue
        gains = gains[: trials.gains.shape[1]]
        design._reason[row], design.complete[row], trials.all_found[row] = reason, all_found and not gains, all_found
        trials.gains[row, : len(gains)], trials.error[row] = np.reshape(gains, (-1, m, p)), np.inf


def settle_output(design: Design, problem: Problem) -> None:
    trials = Trials(**design._notes)
    _solve_exactly(design, trials, problem)
    possible = has_reason(design, Reason.checked, Reason.inaccurate, Reason.search_failed, Reason.unclear_equations)
    rows, slots = np.nonzero(possible[:, None] & ~trials.passed & ~np.isnan(trials.gains[:, :, 0, 0]))
    worth = _worth_checking(trials.error[rows, slots], trials.gains[rows, slots], problem.tolerance)
    rows, slots = rows[worth], slots[worth]
    if not len(rows) or (given := problem.given(rows))["A"].shape[1] > MOST_STATES:
        return
    connections = Interconnection(plant_of(given), output=trials.gains[rows, slots])
    trials.error[rows, slots], trials.passed[rows, slots] = _errors(connections, given, problem)
    rows = np.unique(rows)
    design._reason[rows[has_reason(design, Reason.unclear_equations)[rows]]] = Reason.inaccurate
    design._reason[rows[trials.passed[rows].any(1)]] = Reason.checked
    if len(rows := rows[has_reason(design, Reason.checked, Reason.inaccurate)[rows]]):
        for name, values in aside("listing", listing, take(trials, rows), given["A"].shape[1]).items():
            getattr(design, name)[rows] = values


def settle_blocks(design: Design, problem: Problem) -> None:
    residual, states = design._notes["residual"], design.similarity.shape[1]
    refused = has_reason(design, Reason.inaccurate) & (residual <= problem.tolerance) & (states <= MOST_STATES)
    if not len(rows := np.flatnonzero(refused & _worth_checking(design.error, design.gain, problem.tolerance))):
        return
    given, K = problem.given(rows), design.gain[rows]
    if np.iscomplexobj(K):
        given = given | {name: real_form(given[name], np) for name in "ABC"}
        given, K = given | {"coefficients": given["coefficients"].astype(complex)}, real_form(K, np)
    errors, passed = _errors(Interconnection(plant_of(given), output=K), given, problem)
    design.error[rows], design._reason[rows[passed]] = np.maximum(errors, residual[rows]), Reason.checked
