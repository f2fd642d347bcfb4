"""A whole study: its tables, read from a TOML file or a dict and checked against each other."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ..inputs import limits
from ..inputs.errors import InputError, PlacedError, at, in_file, quoted, suggestion
from ..inputs.matrices import files_beside, to_array
from ..inputs.plain_data import fingerprint
from ..inputs.schema import Count, Flag, Numbers, Positive, Share, Table, Whole, Word
from ..inputs.text_files import read_text
from .closed_loop import ClosedLoop, close_loop
from .controller import read_controller
from .from_expressions import family_from_expressions
from .identity import chosen, chosen_fields, chosen_samples, optimizer_key
from .parameters import read_parameters
from .samples import SamplesKeys


def _norm(value: Any) -> Any:
    if str(value).lower() in ("inf", "infinity", "max"):
        return "inf"
    if str(value) in ("2", "2.0"):
        return 2
    raise InputError(f'{quoted(value)} must be 2 or "inf".')


def _mask(value: Any) -> Any:
    def numeric(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [numeric(x) for x in item]
        return int(item) if isinstance(item, bool) else item

    return to_array(numeric(value.tolist() if isinstance(value, np.ndarray) else value)) != 0


class BallKeys(Table):
    norm: Annotated[Any, BeforeValidator(_norm)] = 2
    tolerance: Share = 0.01
    limit: Annotated[Positive, Field(ge=1e-30, le=1e30)] = 100.0
    budget: Positive = 60.0
    boxes: Count | None = None


class TuneKeys(BallKeys):
    count: Count = 1000
    budget: Positive = 20.0


class RefineKeys(BallKeys):
    budget: Positive = 240.0
    objective: Annotated[Literal["radius", "share", "decay"], Word] = "radius"
    max_gain: Numbers | None = None
    fixed: Annotated[Any, BeforeValidator(_mask)] = None
    structure: Annotated[Any, BeforeValidator(_mask)] = None
    keep_poles: Flag = False
    starts: Count = 32
    steps: Count = 120
    count: Count = 512
    seed: Whole = 0
    optimizer: Any = None

    def check(self) -> None:
        if self.max_gain is not None and (self.max_gain < 0).any():
            raise PlacedError("max_gain", "it bounds the size of each entry, so it must not be negative.")
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise PlacedError("optimizer", "it must be an optax optimiser, and can only be given from Python.")
        if not 0 <= self.seed < 2**64:
            raise PlacedError("seed", "it must be at least 0 and below 2^64.")


class RadiusKeys(BallKeys):
    at_samples: Count | None = None


class VerifyKeys(Table):
    pass


class SolvabilityKeys(Table):
    count: Count | None = None


class SimulateKeys(Table):
    count: Count = 20
    duration: Positive | None = None
    points: Count = 400
    initial: Numbers | None = None


STAGES: dict[str, type[Table]] = {
    "tune": TuneKeys,
    "refine": RefineKeys,
    "radius": RadiusKeys,
    "verify": VerifyKeys,
    "solvability": SolvabilityKeys,
    "simulate": SimulateKeys,
}
"""In running order, after the controller."""
TABLES = ("title", "parameters", "constants", "plant", "controller", "samples", "region", *STAGES)


@dataclass(frozen=True, eq=False)
class Study:
    loop: ClosedLoop
    samples: SamplesKeys
    stages: Mapping[str, Any]
    title: str = "Study"
    tables: Mapping[str, Any] = field(default_factory=dict)
    """The study as it was given, for the record."""
    text: str | None = None
    settings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        family, controller = self.loop.family, self.loop.controller
        target = controller and controller.target
        many = any(gain.ndim == 3 for gain in self.loop.supplied.values())
        for name, keys in self.stages.items():
            with at(name):
                if family.time_varying and name not in ("simulate", "solvability"):
                    raise InputError("the plant depends on t, so its frozen eigenvalues prove nothing. Use [simulate].")
                if name in ("radius", "refine") and not family.parameters:
                    raise InputError("the plant has no [parameters] to vary.")
                if name == "tune" and target != "beta":
                    raise InputError('it needs the integral law, or the output law with beta = "auto".')
                if (name == "solvability" or getattr(keys, "at_samples", None)) and target in (None, "gain"):
                    raise InputError(
                        "it designs anew at each sample, so it needs a [controller] with a target, not a gain."
                    )
                if name == "refine" and controller is None:
                    raise InputError("it needs a [controller] to start from.")
                if many and name != "radius":
                    raise InputError("it needs one gain, and controller.gain holds several. Only radius takes those.")
        if isinstance(self.samples.count, tuple) and len(self.samples.count) != len(family.parameters):
            raise PlacedError("samples.count", f"give one count for each of the {len(family.parameters)} parameters.")
        self.listed  # noqa: B018

    @cached_property
    def listed(self) -> np.ndarray | None:
        return self.samples.listed(self.loop.family.names)

    @cached_property
    def key(self) -> str:
        """Equal for two studies that must give the same results. Keys that are unused or at their defaults do not
        count.
        """
        loop, family = self.loop, self.loop.family
        stages = {name: chosen(keys) for name, keys in self.stages.items()}
        if "optimizer" in stages.get("refine", ()):
            entries = sum(rows * columns for rows, columns in loop.gain_shapes.values())
            stages["refine"]["optimizer"] = optimizer_key(stages["refine"]["optimizer"], entries)
        return fingerprint(
            family.code_identity or family.key,
            [chosen_fields(parameter) for parameter in family.parameters],
            None if loop.controller is None else chosen(loop.controller),
            chosen_fields(loop.region),
            (chosen_samples(self.samples), self.listed) if self._uses_samples else None,
            stages,
        )

    @property
    def _uses_samples(self) -> bool:
        controller = self.loop.controller
        if controller is not None and controller.stabilize == "family":
            return True
        return any(name != "radius" or keys.at_samples for name, keys in self.stages.items())


def study_from_tables(tables: Any, **record: Any) -> Study:
    if not isinstance(tables, Mapping):
        raise InputError(f"a study is a file name or a dict of tables, not {quoted(tables)}.")
    for key in tables:
        if key not in TABLES:
            raise PlacedError(
                quoted(key).strip('"'), f"unknown table. {suggestion(str(key), TABLES, 'The tables are')}"
            )
    if "plant" not in tables:
        raise PlacedError("plant", "this table is required.")
    if not isinstance(tables.get("title", ""), str):
        raise PlacedError("title", "it must be text.")
    family = family_from_expressions(
        tables["plant"], read_parameters(tables.get("parameters")), tables.get("constants")
    )
    controller = None if tables.get("controller") is None else read_controller(tables["controller"])
    stages = {name: keys.read(tables[name], name) for name, keys in STAGES.items() if tables.get(name) is not None}
    if not stages and controller is None:
        raise InputError(
            f"there is nothing to do. Add a [controller], or one of: {', '.join(f'[{name}]' for name in STAGES)}."
        )
    samples = SamplesKeys.read(tables.get("samples") or {}, "samples")
    record |= {"title": tables["title"]} if "title" in tables else {}
    return Study(close_loop(family, controller, tables.get("region")), samples, stages, tables=tables, **record)


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("brackets are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hints = (
            ("[“”‘’]", "Use plain quotation marks, \" or '."),
            (r'"[^"]*\\', "Write file names with /, or between single quotation marks."),
            ("=.*−", "Outside quotation marks, use a plain minus sign."),
            (r"^\s*%", "Comments start with #."),
            (r'=\s*"[^"]*$', 'Text that runs over several lines goes between """ and """.'),
            ("=", 'Expressions, words and MATLAB matrices go in quotation marks, as in A = "[0 1; -k -c]".'),
        )
        hint = (
            ""
            if "overwrite" in str(error) or "twice" in str(error)
            else next((h for pattern, h in hints if re.search(pattern, line)), "")
        )
        raise InputError(
            f"this is not valid TOML: {error}{f' in {quoted(line.strip())}' if line else ''}. {hint}".strip()
        ) from None


def _apply(tables: dict[str, Any], setting: str) -> None:
    path, equals, text = setting.partition("=")
    *parents, key = (part.strip() for part in path.split("."))
    if not equals or not key:
        raise InputError(f"--set {quoted(setting)}: write table.key=value, as in samples.count=1e6.")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(f"--set {quoted(setting)}: {quoted(parent)} is not a table.")
    try:
        tables[key] = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        tables[key] = text.strip()


def read_study(path: Path, settings: Sequence[str] = ()) -> Study:
    """The study in a file, with `table.key=value` settings applied."""
    with in_file(path), files_beside(path.parent):
        text = read_text(path, limits.STUDY_BYTES)
        tables = _toml(text.replace("\u00a0", " "))
        for setting in settings:
            _apply(tables, setting)
        return study_from_tables(tables, title=path.stem, text=text, settings=tuple(settings))
