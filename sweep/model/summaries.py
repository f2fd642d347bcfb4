"""What each table's summary holds, as `studies` writes it and `report` reads it. docs/results.md explains the fields.

Users get plain dicts. When a summary is stored, arrays become lists, and a number that is not finite becomes None.
"""

from typing import Literal, NotRequired, TypedDict

Number = float | None
Rows = list[list[float]]
Point = dict[str, Number]
"""By the name of each parameter."""


class GainFields(TypedDict, total=False):
    """Absent without a controller. A gain is None if the design gave none."""

    equation: str
    gain: Rows | None
    derivative_gain: Rows | None
    proportional: Rows | None


class Bounds(TypedDict):
    lower: Number
    upper: Number


class Ranked(Bounds):
    index: int


class Listing(TypedDict, total=False):
    """Where output feedback has several gains."""

    gains: list[Rows]
    complete: bool
    ranking: list[Ranked]
    selected: int


class DesignFields(Listing, total=False):
    reason: str
    horizon: float
    error: Number
    conditioning: Number
    beta: Number
    beta_max: Number
    rank: int


class ControllerSummary(GainFields, DesignFields):
    law: str
    status: str | None
    """None if the gain was supplied."""
    warnings: list[str]
    poles: NotRequired[Rows]
    stable: NotRequired[bool]


class TuneSummary(GainFields):
    beta: Number
    certified_intervals: Rows
    stable_intervals: Rows
    status: str
    reason: str
    warnings: NotRequired[list[str]]
    beta_max: NotRequired[Number]
    samples: NotRequired[int]
    share_stable: NotRequired[float]
    worst_decay: NotRequired[Number]


class BracketFields(Bounds):
    witness: Point | None
    frequency: Number
    status: str
    cause: str | None


class Performance(BracketFields, total=False):
    """Of one gain, before or after refinement."""

    share: float
    decay: Number


class RefineSummary(GainFields):
    before: Performance
    after: Performance
    improved: bool
    objective: str
    norm: Literal[2, "inf"]
    max_gain: Number
    samples: int
    warnings: list[str]


class DesignPoint(BracketFields):
    theta: Point


class DesignPoints(TypedDict):
    samples: int
    solved: int
    closed: NotRequired[int]
    best: NotRequired[DesignPoint]


class RadiusSummary(BracketFields, GainFields):
    norm: Literal[2, "inf"]
    limit: float
    boxes: int
    obstacle: str | None
    at_samples: NotRequired[DesignPoints]
    controllers: NotRequired[int]
    best: NotRequired[int]
    closed: NotRequired[int]
    importance: NotRequired[dict[str, float]]
    alone: NotRequired[dict[str, list[Number]]]
    interrupted: NotRequired[bool]


class Driver(TypedDict):
    parameter: str
    score: float


class Failure(TypedDict):
    sample: int
    outcome: str
    distance: Number
    theta: Point
    excess: NotRequired[Number]


class SweepFields(TypedDict):
    samples: int
    counts: dict[str, int]
    probability: float
    interval: list[float] | None
    confidence: Number
    method: str
    drivers: list[Driver]
    worst: list[Failure]


class VerifySummary(SweepFields, GainFields):
    stable: int
    invalid: int
    second_pass: int


class SolvabilitySummary(SweepFields):
    solved: int
    equation: str


class SimulateSummary(GainFields):
    samples: int
    duration: float
    initial: list[float]
    peaks: dict[str, dict[str, Number]]
    warnings: list[str]
