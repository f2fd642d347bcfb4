"""The studies, from Python. The keywords of each function are the keys of its table in a study file."""

import inspect
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sweep_kernels import Design
from sweep_kernels.tracing.host import on_host
from sweep_kernels.tracing.precision import float64

from .inputs.errors import InputError, at, in_file, quoted, suggestion
from .inputs.matrices import to_number
from .model.closed_loop import close_loop
from .model.controller import Controller
from .model.plant import Plant
from .model.samples import Samples, SamplesKeys
from .model.study import STAGES, Study, read_study, study_from_tables
from .report.answers import ANSWERS
from .report.results import Result, Results, read_outcomes
from .running import run_study
from .runtime.devices import Runner
from .studies.pipeline import run_tables

Folder = str | os.PathLike[str] | None


def _study(
    plant: Plant, controller: Controller | None, samples: Samples | None, region: Any, tables: Mapping[str, Any]
) -> Study:
    for name, value, kind in (
        ("plant", plant, Plant),
        ("controller", controller, Controller),
        ("samples", samples, Samples),
    ):
        if not isinstance(value, kind) and (value is not None or name == "plant"):
            hint = " Write Controller(law=..., gain=design.gain)." if isinstance(value, Design) else ""
            raise InputError(f"{name} must be a sweep.{kind.__name__}, not {type(value).__name__}.{hint}")
    for name, table in tables.items():
        for key in sorted(table.keys() & (SamplesKeys.model_fields.keys() - STAGES[name].model_fields.keys())):
            raise InputError(f"{name}.{key}: this is a key of the samples. Write samples=sweep.Samples({key}=...).")
    keys, sampling = None if controller is None else controller._keys, (samples or Samples())._keys
    stages = {name: STAGES[name].read(table, name) for name, table in tables.items()}
    record = (
        plant._tables
        | {"controller": keys and keys.as_given(), "samples": sampling.as_given(), "region": region}
        | dict(tables)
    )
    return Study(
        close_loop(plant._family, keys, region),
        sampling,
        stages,
        tables={k: v for k, v in record.items() if v is not None},
    )


def _warn(messages: Any, depth: int) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=depth + 1)


def _warn_caller(message: str) -> None:
    """A warning from deep within a run, shown at the line that started it."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__name__")).split(".")[0] in (__package__, "contextlib"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def _one(
    name: str, plant: Plant, controller: Controller | None, samples: Samples | None, keys: dict[str, Any]
) -> Result:
    region, out, device, scheduler = (keys.pop(key, None) for key in ("region", "out", "device", "scheduler"))
    study = _study(plant, controller, samples, region, {name: keys})
    _warn(study.loop.family.warnings, 3)
    outcomes = run_study(study, out and Path(out), device, scheduler, _warn_caller, nominal=name != "solvability")
    if (design := outcomes.get("controller")) and name != "tune":
        answer = ANSWERS["controller"](design.summary)
        if name not in outcomes:
            raise InputError(f"controller: there is no gain to study. {answer.sentence}")
        _warn([answer.sentence] * (design.summary["status"] not in (None, "solved")), 3)
        _warn(answer.warnings if design.summary["status"] and design.summary.get("stable") is False else (), 3)
    return Result(name, outcomes[name])


def verify(plant: Plant, controller: Controller | None = None, samples: Samples | None = None, **keys: Any) -> Result:
    """For which parameter values does one fixed gain work? Without a controller, A itself is judged.

    Like every study it takes `region`, a dict with `decay` and `damping`; `out`, a folder for the report and the data,
    from which an interrupted run resumes; `device`, "cpu" or "gpu"; and `scheduler`, a Dask address or client.
    """
    return _one("verify", plant, controller, samples, keys)


def solvability(plant: Plant, controller: Controller, samples: Samples | None = None, **keys: Any) -> Result:
    """For which parameter values can the controller be designed, and what is its gain there?"""
    return _one("solvability", plant, controller, samples, keys)


def tune(plant: Plant, controller: Controller, samples: Samples | None = None, **keys: Any) -> Result:
    """Which values of beta does Lunze's test certify, which are really stable, and which suits the family best?"""
    return _one("tune", plant, controller, samples, keys)


def simulate(plant: Plant, controller: Controller | None = None, samples: Samples | None = None, **keys: Any) -> Result:
    """Responses to an `initial` state and to steps, with the control effort, for `count` samples over a `duration`."""
    return _one("simulate", plant, controller, samples, keys)


def radius(plant: Plant, controller: Controller | None = None, samples: Samples | None = None, **keys: Any) -> Result:
    """How far may the parameters move? The answer is a proved `lower` bound and the `upper` bound of a witness.

    Keys: `norm` (2 or "inf"), `tolerance`, `limit`, `budget` in seconds, `boxes`, `at_samples`. Ctrl-C returns the
    bracket so far. A gain with a leading axis stands for that many controllers.
    """
    return _one("radius", plant, controller, samples, keys)


def refine(plant: Plant, controller: Controller, samples: Samples | None = None, **keys: Any) -> Result:
    """Which gain tolerates the most uncertainty? The result is never worse than the start.

    Keys: those of `radius`; `objective` ("radius", "share" or "decay"); the constraints `max_gain`, `fixed`,
    `structure` and `keep_poles`; and `starts`, `steps`, `seed` and `optimizer`, which may be any of optax's.
    """
    return _one("refine", plant, controller, samples, keys)


def run(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: Folder = None,
    *,
    device: str | None = None,
    scheduler: Any = None,
) -> Results:
    """Run a study file, or a dict of the same shape. Nothing is written unless `out` names a folder.

    If the nominal design gives no gain, the tables that need one are absent from the results.
    """
    read = read_study(Path(study)) if isinstance(study, str | os.PathLike) else study_from_tables(study)
    _warn(read.loop.family.warnings, 2)
    return Results(run_study(read, None if out is None else Path(out), device, scheduler, _warn_caller))


def load(folder: str | os.PathLike[str]) -> Results:
    """What an earlier run stored. Of an interrupted run, the tables that it finished.

    Damaged results raise `InputError`: at once, or for a changed bit in a large array when that part is read.
    """
    return Results(read_outcomes(Path(folder)))


def closed_loop(plant: Plant, controller: Controller | None = None, theta: Mapping[str, float] | None = None) -> Any:
    """The closed loop as a python-control system from the reference v to y, at the nominal point or at `theta`.

    For integral control v is the set point; for the other laws it is added to u.
    """
    try:
        import control
    except ImportError:
        raise ImportError("closed_loop returns a python-control system: pip install control") from None
    study = _study(plant, controller, None, None, {})
    loop, family = study.loop, study.loop.family
    point = dict(zip(family.names, family.nominal))
    if not isinstance(theta, Mapping | None):
        raise InputError(f"theta must be a dict of values by name ({', '.join(point)}), not {type(theta).__name__}.")
    for name, value in (theta or {}).items():
        with at("theta"), in_file(quoted(name)):
            if name not in point:
                raise InputError(f"unknown parameter. {suggestion(name, point, 'The parameters are')}")
            point[name] = to_number(value)
    design = dict(run_tables(study, Runner())).get("controller")
    if design and design.summary["gain"] is None:
        raise InputError(
            f"controller: there is no gain to close the loop with. {ANSWERS['controller'](design.summary).sentence}"
        )
    gains = {name: np.array(design.summary[name]) for name in loop.gain_shapes} if design else {}
    if family.time_varying or any(gain.ndim > 2 for gain in gains.values()):
        raise InputError("a python-control system needs one gain, and a plant that does not depend on t.")
    with float64():
        values = np.array(list(point.values()), float)
        A, B, C, D, _ = on_host(loop.driven, values, gains)(values, gains)
    if not all(np.isfinite(X).all() for X in (A, B, C, D)):
        raise InputError("theta: at this point the plant is not finite, or the loop is ill posed.")
    return control.ss(A, B, C[: family.outputs], D[: family.outputs], loop.dt or 0)
