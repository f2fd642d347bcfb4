"""The studies, from Python. The keywords of each function are the keys of its table in a study file."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sweep_kernels import Design
from sweep_kernels.tracing.host import on_host
from sweep_kernels.tracing.precision import float64

from .inputs.errors import InputError, at, in_file, quoted, suggestion
from .inputs.keywords import changed, keys_of
from .inputs.matrices import to_number
from .model.closed_loop import close_loop
from .model.controller import Controller
from .model.plant import Plant
from .model.samples import Samples, SamplesKeys
from .model.study import STAGES, Study, read_study, study_from_tables
from .report.answers import ANSWERS
from .report.results import Result, Results, read_outcomes
from .running import run_study
from .runtime.devices import Device, Runner
from .studies.pipeline import run_tables

if TYPE_CHECKING:
    import control
    import optax

Folder = str | os.PathLike[str] | None
_OF_SAMPLES = {
    key: f"this is a key of the samples. Write samples=sweep.Samples({key}=...)." for key in SamplesKeys.model_fields
}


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


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        _warn_caller(message)


def _warn_caller(message: str) -> None:
    """A warning from deep within a run, shown at the line that started it."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__name__")).split(".")[0] in (__package__, "contextlib"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def _one(function: Callable[..., Result], arguments: Mapping[str, Any]) -> Result:
    """Run the table that a public function is named after, with the arguments of its call."""
    name, keys = function.__name__, changed(function, arguments)
    plant, controller, samples = (arguments[key] for key in ("plant", "controller", "samples"))
    region, out, device, scheduler = (keys.pop(key, None) for key in ("region", "out", "device", "scheduler"))
    study = _study(plant, controller, samples, region, {name: keys})
    _warn(study.loop.family.warnings)
    outcomes = run_study(study, out and Path(out), device, scheduler, _warn_caller, nominal=name != "solvability")
    if (design := outcomes.get("controller")) and name != "tune":
        answer = ANSWERS["controller"](design.summary)
        if name not in outcomes:
            raise InputError(f"controller: there is no gain to study. {answer.sentence}")
        _warn([answer.sentence] * (design.summary["status"] not in (None, "solved")))
        _warn(answer.warnings if design.summary["status"] and design.summary.get("stable") is False else ())
    return Result(name, outcomes[name])


@keys_of("verify", _OF_SAMPLES)
def verify(
    plant: Plant,
    controller: Controller | None = None,
    samples: Samples | None = None,
    *,
    region: Mapping[str, float] | None = None,
    out: Folder = None,
    device: Device = None,
    scheduler: Any = None,
) -> Result:
    """For which parameter values does one fixed gain work?

    Args:
        plant: The family of plants.
        controller: Its gain is designed at the nominal point, unless it is given. If None, A itself is judged.
        samples: By default 10,000 random ones.
        region: What "stable" must mean: poles left of -`decay`, with a damping ratio above `damping`.
        out: A folder for the report and the data. An interrupted run resumes from it.
        device: By default JAX's own: a GPU, if it finds one.
        scheduler: A Dask address or client, to share the samples among machines.

    Returns:
        The counts, `probability` and nearest failures in `summary`; `theta` and `stable` for each sample in `data`.

    Example:
        >>> import sweep
        >>> plant = sweep.Plant(A="[0 1; -k -1]", B="[0; 1]", parameters={"k": {"nominal": 1, "scale": 2}})
        >>> sweep.verify(plant, samples=sweep.Samples(points=[[-1], [1], [2]])).data["stable"].values
        array([False,  True,  True])
    """
    return _one(verify, locals())


@keys_of("solvability", _OF_SAMPLES)
def solvability(
    plant: Plant,
    controller: Controller,
    samples: Samples | None = None,
    *,
    count: int | None = None,
    region: Mapping[str, float] | None = None,
    out: Folder = None,
    device: Device = None,
    scheduler: Any = None,
) -> Result:
    """For which parameter values can the controller be designed, and what is its gain there?

    Args:
        plant: The family of plants.
        controller: A law with a target, which is designed for anew at each sample.
        samples: By default 10,000 random ones.
        count: Use no more samples than this.
        region: What "stable" must mean: poles left of -`decay`, with a damping ratio above `damping`.
        out: A folder for the report and the data. An interrupted run resumes from it.
        device: By default JAX's own: a GPU, if it finds one.
        scheduler: A Dask address or client, to share the samples among machines.

    Returns:
        The count of each status in `summary`; `status` and `gain` for each sample in `data`.

    Example:
        >>> import sweep
        >>> plant = sweep.Plant(A="[0 1; -k -1]", B="[0; 1]", parameters={"k": {"nominal": 1, "scale": 2}})
        >>> sweep.solvability(plant, sweep.Controller(law="state", poles=[-1, -2]), count=10).summary["solved"]
        10
    """
    return _one(solvability, locals())


@keys_of("tune", _OF_SAMPLES)
def tune(
    plant: Plant,
    controller: Controller,
    samples: Samples | None = None,
    *,
    count: int = 1000,
    norm: Literal[2, "inf"] = 2,
    tolerance: float = 0.01,
    limit: float = 100.0,
    budget: float = 20.0,
    boxes: int | None = None,
    region: Mapping[str, float] | None = None,
    out: Folder = None,
    device: Device = None,
    scheduler: Any = None,
) -> Result:
    """Which values of beta does Lunze's test certify, which are really stable, and which suits the family best?

    Args:
        plant: The family of plants.
        controller: The integral law, or the output law with beta="auto".
        samples: By default 10,000 random ones.
        count: Use no more samples than this.
        norm: In which (theta - nominal) / scale is measured.
        tolerance: The relative gap at which a radius counts as closed.
        limit: The largest radius that is looked for.
        budget: In seconds, apart from compiling. What has been found by then is returned.
        boxes: The most boxes that a proof may test.
        region: What "stable" must mean: poles left of -`decay`, with a damping ratio above `damping`.
        out: A folder for the report and the data. An interrupted run resumes from it.
        device: By default JAX's own: a GPU, if it finds one.
        scheduler: A Dask address or client, to share the samples among machines.

    Returns:
        `beta`, its `gain`, and the certified and stable intervals in `summary`; curves against beta in `data`.

    Example:
        >>> import sweep
        >>> lag = sweep.Plant(A="[-1 1; 0 -1]", B="[0; 1]", C="[1 0]")
        >>> (low, high), = sweep.tune(lag, sweep.Controller(law="integral")).summary["stable_intervals"]
        >>> low, round(high, 4)
        (0.0, 2.0)
    """
    return _one(tune, locals())


@keys_of("simulate", _OF_SAMPLES)
def simulate(
    plant: Plant,
    controller: Controller | None = None,
    samples: Samples | None = None,
    *,
    count: int = 20,
    duration: float | None = None,
    points: int = 400,
    initial: ArrayLike | None = None,
    region: Mapping[str, float] | None = None,
    out: Folder = None,
    device: Device = None,
    scheduler: Any = None,
) -> Result:
    """The responses to an initial state and to a step in each reference, with the control effort.

    Args:
        plant: The family of plants.
        controller: Its gain is designed at the nominal point, unless it is given. If None, the loop is open.
        samples: By default 10,000 random ones.
        count: Use no more samples than this.
        duration: By default seven time constants of the slowest pole.
        points: In time, for a continuous plant.
        initial: The state to start from; all ones if None.
        region: What "stable" must mean: poles left of -`decay`, with a damping ratio above `damping`.
        out: A folder for the report and the data. An interrupted run resumes from it.
        device: By default JAX's own: a GPU, if it finds one.
        scheduler: A Dask address or client, to share the samples among machines.

    Returns:
        The `peaks` in `summary`; `response` for each sample and `nominal_response` in `data`.

    Example:
        >>> import sweep
        >>> data = sweep.simulate(sweep.Plant(A=-1), duration=1).data
        >>> data["nominal_response"].values[-1].round(4)
        array([[0.3679]])
    """
    return _one(simulate, locals())


@keys_of("radius", _OF_SAMPLES)
def radius(
    plant: Plant,
    controller: Controller | None = None,
    samples: Samples | None = None,
    *,
    norm: Literal[2, "inf"] = 2,
    tolerance: float = 0.01,
    limit: float = 100.0,
    budget: float = 60.0,
    boxes: int | None = None,
    at_samples: int | None = None,
    region: Mapping[str, float] | None = None,
    out: Folder = None,
    device: Device = None,
    scheduler: Any = None,
) -> Result:
    """How far may the parameters move before the loop fails? Ctrl-C returns the answer so far.

    Args:
        plant: The family of plants.
        controller: A gain with a leading axis stands for that many controllers. If None, A itself is judged.
        samples: Used only with `at_samples`.
        norm: In which (theta - nominal) / scale is measured.
        tolerance: The relative gap at which a radius counts as closed.
        limit: The largest radius that is looked for.
        budget: In seconds, apart from compiling. What has been found by then is returned.
        boxes: The most boxes that a proof may test.
        at_samples: Also take so many samples as design points, each with a gain and a radius of its own.
        region: What "stable" must mean: poles left of -`decay`, with a damping ratio above `damping`.
        out: A folder for the report and the data. An interrupted run resumes from it.
        device: By default JAX's own: a GPU, if it finds one.
        scheduler: A Dask address or client, to share the samples among machines.

    Returns:
        In `summary`, a proved `lower` bound, and the `upper` bound of a `witness` at which the loop fails.

    Example:
        >>> import sweep
        >>> plant = sweep.Plant(A="[0 1; -k -1]", B="[0; 1]", parameters={"k": {"nominal": 1, "scale": 2}})
        >>> summary = sweep.radius(plant).summary
        >>> summary["status"], round(summary["upper"], 6)
        ('closed', 0.5)
    """
    return _one(radius, locals())


@keys_of("refine", _OF_SAMPLES)
def refine(
    plant: Plant,
    controller: Controller,
    samples: Samples | None = None,
    *,
    objective: Literal["radius", "share", "decay"] = "radius",
    max_gain: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    structure: ArrayLike | None = None,
    keep_poles: bool = False,
    starts: int = 32,
    steps: int = 120,
    count: int = 512,
    seed: int = 0,
    optimizer: "optax.GradientTransformation | None" = None,
    norm: Literal[2, "inf"] = 2,
    tolerance: float = 0.01,
    limit: float = 100.0,
    budget: float = 240.0,
    boxes: int | None = None,
    region: Mapping[str, float] | None = None,
    out: Folder = None,
    device: Device = None,
    scheduler: Any = None,
) -> Result:
    """Which gain tolerates the most uncertainty? The result is never worse than the start.

    Args:
        plant: The family of plants.
        controller: Its gain, designed or given, is the start.
        samples: By default 10,000 random ones.
        objective: The robust radius, the share of samples that is stable, or their worst decay rate.
        max_gain: A bound on the size of every entry, or of each; ten times the start's largest if None.
        fixed: A mask of the entries that keep their value.
        structure: A mask of the entries that may differ from zero.
        keep_poles: Whether the nominal poles must stay where they are.
        starts: How many ascents run side by side.
        steps: Of each ascent.
        count: Use no more samples than this.
        seed: Of the starts and the searches.
        optimizer: Any of optax's, in place of gradient ascent with momentum.
        norm: In which (theta - nominal) / scale is measured.
        tolerance: The relative gap at which a radius counts as closed.
        limit: The largest radius that is looked for.
        budget: In seconds, apart from compiling. What has been found by then is returned.
        boxes: The most boxes that a proof may test.
        region: What "stable" must mean: poles left of -`decay`, with a damping ratio above `damping`.
        out: A folder for the report and the data. An interrupted run resumes from it.
        device: By default JAX's own: a GPU, if it finds one.
        scheduler: A Dask address or client, to share the samples among machines.

    Returns:
        In `summary`, the new `gain`, and the radius, share and decay rate `before` and `after`.

    Example:
        >>> import sweep
        >>> plant = sweep.Plant(A="[0 1; -k -1]", B="[0; 1]", parameters={"k": {"nominal": 1, "scale": 2}})
        >>> start = sweep.Controller(law="state", gain=[[1, 0]])
        >>> sweep.refine(plant, start, max_gain=3, starts=2, steps=20).summary["improved"]
        True
    """
    return _one(refine, locals())


def run(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: Folder = None,
    *,
    device: Device = None,
    scheduler: Any = None,
) -> Results:
    """Run every table of a study.

    Args:
        study: A study file, or a dict of the same shape.
        out: A folder for the report and the data. Nothing is written without one.
        device: By default JAX's own: a GPU, if it finds one.
        scheduler: A Dask address or client, to share the samples among machines.

    Returns:
        A `Result` for each table. If the nominal design gives no gain, those that need one are absent.

    Example:
        >>> import sweep
        >>> list(sweep.run({"plant": {"A": 1, "B": 1}, "controller": {"law": "state", "poles": [-2]}, "verify": {}}))
        ['controller', 'verify']
    """
    read = read_study(Path(study)) if isinstance(study, str | os.PathLike) else study_from_tables(study)
    _warn(read.loop.family.warnings)
    return Results(run_study(read, None if out is None else Path(out), device, scheduler, _warn_caller))


def load(folder: str | os.PathLike[str]) -> Results:
    """What an earlier run stored. Of an interrupted run, the tables that it finished.

    Damaged results raise `InputError`: at once, or for a changed bit in a large array when that part is read.

    Args:
        folder: The `out` of that run.

    Returns:
        A `Result` for each table.

    Example:
        >>> import sweep
        >>> _ = sweep.verify(sweep.Plant(A=-1), out="lag")
        >>> sweep.load("lag")["verify"].summary["stable"]
        1
    """
    return Results(read_outcomes(Path(folder)))


def closed_loop(
    plant: Plant, controller: Controller | None = None, theta: Mapping[str, float] | None = None
) -> "control.StateSpace":
    """The closed loop as a python-control system from the reference v to y, at the nominal point or at `theta`.

    For integral control v is the set point; for the other laws it is added to u.

    Args:
        plant: The family of plants.
        controller: Its gain is designed at the nominal point, unless it is given.
        theta: Values by name, for those parameters that are not to be nominal.

    Returns:
        The system, with the plant's states and then the controller's.

    Example:
        >>> import sweep
        >>> sweep.closed_loop(sweep.Plant(A=1, B=1), sweep.Controller(law="state", gain=3)).A
        array([[-2.]])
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
