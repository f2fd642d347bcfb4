"""[simulate]: the response to an initial state and to a step in each reference, with the control effort."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.loops.system import System
from sweep_kernels.measures.response import constant_response, varying_response
from sweep_kernels.stability.verdict import Verdict

from ..analysis.design.designing import Designing
from ..inputs.errors import PlacedError
from ..inputs.plain_data import fingerprint
from ..model.study import SimulateKeys
from ..model.summaries import SimulateSummary
from ..runtime.guard import Comparison, compare_rows
from ..runtime.kernel import Kernel, Systems
from ..runtime.work import Work
from ..streaming.outcome import Arrays
from .context import Context

_TIME_CONSTANTS = 7.0
_AGREEMENT = 1e-7
_MOST_SUBSTEPS = 256
_STEPS_IN_A_REPEAT, _VARYING_REPEATS = 16, 500
"""How steps in time compare with the usual work of a kernel, and those of a plant that depends on t with them."""
_COMPARED_STEPS = 8
"""Of a plant that depends on t, the host takes too long over all the steps. Each runs the same compiled code."""
_MOST_VALUES = 2e8
_MOST_DISCRETE_STEPS = 100_000


def _duration(context: Context, designing: Designing | None) -> float:
    if designing is not None:
        return float(designing.times[-1])
    poles, dt = context.verifier.poles(context.family.nominal[None], context.gains)[0], context.loop.dt
    rates = np.log(poles + 1e-9) / dt if dt else poles
    slowest, fastest = rates.real.max(), abs(rates).max()
    if not fastest > 0:
        return 10.0
    duration = _TIME_CONSTANTS / max(-slowest, 2 * slowest, 0) if abs(slowest) > 1e-9 * fastest else 30 / fastest
    return float(np.clip(duration, 20 * dt, 2000 * dt) if dt else duration)


def run(context: Context, keys: SimulateKeys) -> tuple[SimulateSummary, Arrays]:
    family, loop, controller = context.family, context.loop, context.controller
    designing = Designing(loop) if family.time_varying and controller and controller.target != "gain" else None
    if keys.initial is not None and keys.initial.size != family.states:
        raise PlacedError("simulate.initial", f"give one value for each of the {family.states} states.")
    initial = np.ones(family.states) if keys.initial is None else keys.initial.ravel()
    duration = keys.duration or _duration(context, designing)
    points = round(duration / loop.dt) + 1 if loop.dt else max(keys.points, 2)
    times = (
        np.arange(points) * loop.dt
        if loop.dt and points <= _MOST_DISCRETE_STEPS
        else np.linspace(0, duration, min(points, 10**6))
    )
    theta = np.concatenate([family.nominal[None], context.sampler.fewer(keys.count).all_points()])
    if (
        len(times) < points
        or len(theta) * points * (family.outputs + family.inputs) * (1 + family.inputs) > _MOST_VALUES
    ):
        raise PlacedError("simulate", "the responses would be too large to keep. Lower count, points or duration.")

    gains = context.gains
    if designing is not None:
        designing.prepare()

    def respond(points: int, theta: jax.Array, shared: Any) -> jax.Array:
        gains, initial, h, substeps, coefficients = shared
        loop = context.loop.with_coefficients(coefficients)

        def loop_at(t: Any) -> System:
            return loop.driven(theta, gains if designing is None else {"gain": designing.gain_at()(t)}, t)

        if family.time_varying and loop.dt:
            raise PlacedError("plant.dt", "a discrete plant that depends on t cannot be simulated.")
        if family.time_varying:
            return varying_response(loop_at, initial, h, points, substeps)
        return constant_response(loop_at(jnp.array(0.0)), initial, h, points, discrete=bool(loop.dt))

    repeats = points * (_VARYING_REPEATS if family.time_varying else 1) // _STEPS_IN_A_REPEAT + 1
    work = Work("loops", loop.order, repeats=repeats, serial_steps=points * family.time_varying)

    def over(points: int) -> Kernel:
        key = f"simulate {fingerprint(loop.form, designing and designing.key, points)}"
        return Kernel(key, partial(respond, points), work, context.runner.device)

    def compare(systems: Systems, shared: Any, found: np.ndarray) -> Comparison:
        start = found[:, :_COMPARED_STEPS]
        return compare_rows(over(start.shape[1]).twin(shared), systems, start, len(start))

    kernel = replace(over(points), compare=compare if family.time_varying else None)
    h, substeps, warnings = times[min(1, points - 1)], 1, []
    response = kernel(theta, (gains, initial, h, substeps, family.coefficients))
    while family.time_varying:
        coarse, substeps = response, 2 * substeps
        response = kernel(theta, (gains, initial, h, substeps, family.coefficients))
        sizes = np.fmax.reduce(abs(response), axis=1, keepdims=True)
        if not (abs(response - coarse) > _AGREEMENT * (sizes + 1e-4 * sizes.max(2, keepdims=True))).any():
            break
        if substeps >= _MOST_SUBSTEPS:
            warnings.append("The responses did not converge. Raise points, or look for a gain that escapes.")
            break

    response = response[..., : None if family.inputs else 1]
    signals = [f"y{i + 1}" for i in range(family.outputs)] + [f"u{i + 1}" for i in range(family.inputs)]
    experiments = ["initial state", *(f"step in v{i + 1}" for i in range(response.shape[-1] - 1))]
    axes = ("time", "signal", "experiment")
    variables = {
        "theta": (("sample", "parameter"), theta[1:]),
        "response": (("sample", *axes), response[1:]),
        "nominal_response": (axes, response[0]),
    }
    if not family.time_varying:
        stable = context.verifier.verdicts(theta[1:], gains) == Verdict.stable
        variables["stable"] = ("sample",), stable
        if not stable.all():
            failing = f"{(~stable).sum():,} of the simulated samples"
            warnings.append(f"The loop is unstable, or outside the region, at {failing}. The peaks include them.")
    peaks = np.fmax.reduce(abs(response), axis=(0, 1))
    summary: SimulateSummary = {
        "samples": len(theta) - 1,
        "duration": times[-1],
        "initial": initial.tolist(),
        "peaks": {name: dict(zip(signals, column)) for name, column in zip(experiments, peaks.T)},
        "warnings": warnings,
        **context.describe_gains(context.gains),
    }
    data = context.dataset(variables, time=times, signal=np.array(signals), experiment=np.array(experiments))
    return summary, data
