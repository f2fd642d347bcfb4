"""Each table's summary in words: a sentence that answers the question, then facts and small tables."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

from ..model.summaries import (
    Bounds,
    ControllerSummary,
    GainFields,
    RadiusSummary,
    RefineSummary,
    Rows,
    SimulateSummary,
    SolvabilitySummary,
    SweepFields,
    TuneSummary,
    VerifySummary,
)

Summary = Mapping[str, Any]
"""Of any table."""
_ROWS = 12


class Grid(NamedTuple):
    caption: str
    headings: list[str]
    rows: list[list[str]]


class Answer(NamedTuple):
    title: str
    sentence: str
    facts: list[tuple[str, str]]
    grids: list[Grid]
    warnings: list[str]


def number(x: float | None, digits: int = 4, absent: str = "none") -> str:
    return absent if x is None else f"{x + 0:.{digits}g}"


def _directed(x: float, rounding: Callable[[float], int], digits: int = 4) -> str:
    """A bound, rounded so that it still holds."""
    unit = 10.0 ** (math.floor(math.log10(x)) - digits + 1) if x > 1e-300 else 1.0
    return number(rounding(round(x / unit, 9)) * unit, digits)


def percent(share: float, rounding: Callable[[float], int] = round) -> str:
    """With enough digits that a rare event never reads as 0 or 100."""
    rare = min(share, 1 - share)
    places = max(2, 1 - math.floor(math.log10(100 * rare))) if rare > 0 else 0
    return f"{rounding(100 * share * 10**places) / 10**places:.{places}f}%"


def _point(theta: Mapping[str, float | None], digits: int = 5) -> str:
    shown = [f"{name} = {number(value, digits, 'NaN')}" for name, value in theta.items()]
    return ", ".join(shown[:16]) + (", ..." if len(shown) > 16 else "")


def _pole(real: float | None, imaginary: float | None) -> str:
    return number(real) + (f" ± {number(imaginary)}j" if imaginary else "")


def _gain_grids(s: GainFields) -> list[Grid]:
    gains = {
        "F" if "derivative_gain" in s else "K": s.get("gain"),
        "D": s.get("derivative_gain"),
        "P": s.get("proportional"),
    }
    at_start = "(0)" if "horizon" in s else ""
    return [
        Grid(f"{letter}{at_start} in {s['equation']}", [], [[number(x, 6) for x in row] for row in gain])
        for letter, gain in gains.items()
        if gain is not None and not isinstance(gain[0][0], list) and len(gain[0]) <= 2 * _ROWS
    ]


def _bracket(summary: Bounds) -> str:
    lower, upper = summary["lower"], summary["upper"]
    if upper == 0:
        return "0"
    if upper is None:
        return "unknown" if lower is None else f"at least {_directed(lower, math.floor)}"
    return (
        f"at most {_directed(upper, math.ceil, 5)}"
        if lower is None
        else f"between {_directed(lower, math.floor)} and {_directed(upper, math.ceil, 5)}"
    )


def _controller(s: ControllerSummary) -> Answer:
    facts = [("law", f"{s['law']}: {s['equation']}")]
    if s["status"] is None:
        endings = {True: ", and the nominal loop is stable.", False: ", and the nominal loop is not stable.", None: "."}
        sentence = f"The {s['law']} gain was supplied{endings[s.get('stable')]}"
    elif s["status"] == "solved":
        sentence = f"The {s['law']} design is solved, and checked on the closed loop."
    else:
        sentence = f"The nominal design ends as {s['status'].replace('_', ' ')}. {s['reason']}"
    if s.get("beta") is not None:
        unlimited = "any value" if s["status"] == "solved" else "none"
        top = unlimited if s["beta_max"] is None else _directed(s["beta_max"], math.floor)
        facts.append(("β", f"{number(s['beta'])}, certified up to {top}"))
    elif (error := s.get("error")) is not None:
        facts.append(("abscissa" if error < 0 else "error", number(error, 2)))
    if poles := [_pole(*pole) for pole in s.get("poles", []) if (pole[1] or 0) >= 0]:
        facts.append(("poles", ", ".join(poles[:_ROWS]) + (", ..." if len(poles) > _ROWS else "")))
    grids = _gain_grids(s)
    if "gains" in s:
        others = "which is all of them" if s["complete"] else "and there may be more"
        facts.append(("real gains", f"{len(s['gains'])}, {others}"))
    if "ranking" in s:
        rows = [
            [f"{entry['index']}" + " (used)" * (entry["index"] == s["selected"]), _bracket(entry)]
            for entry in s["ranking"][:_ROWS]
        ]
        grids.append(Grid("The gains by radius", ["index", "radius"], rows))
    return Answer("Controller", sentence, facts, grids, s["warnings"])


def _intervals(intervals: Rows) -> str:
    ends = [
        (_directed(low, math.ceil) if low else "0", "∞" if high is None else _directed(high, math.floor))
        for low, high in intervals
    ]
    return " and ".join(f"({low}, {high})" for low, high in ends[:_ROWS]) or "none"


def _tune(s: TuneSummary) -> Answer:
    facts = [
        ("certified β", _intervals(s["certified_intervals"])),
        ("really stable", _intervals(s["stable_intervals"])),
    ]
    if s["beta"] is None:
        return Answer("Tuning", f"No β could be certified. {s['reason']}", facts, [], s.get("warnings", []))
    stable = f"{percent(s['share_stable'])} of {s['samples']:,} samples stable"
    facts.append(("over the family", f"{stable}; worst decay rate {number(s['worst_decay'])}"))
    sentence = f"β = {number(s['beta'])} is the certified choice that suits the family best."
    return Answer("Tuning", sentence, facts, _gain_grids(s), s.get("warnings", []))


def _refine(s: RefineSummary) -> Answer:
    before, after = s["before"], s["after"]
    rows = [["radius", _bracket(before), _bracket(after)]]
    if "share" in before:
        rows += [
            ["share stable", percent(before["share"]), percent(after["share"])],
            ["worst decay rate", number(before["decay"]), number(after["decay"])],
        ]
    label, old, new = rows[min(("radius", "share", "decay").index(s["objective"]), len(rows) - 1)]
    sentence = (
        f"After refinement the {label} is {new}; it was {old}."
        if before != after
        else f"No better gain was found: the {label} stays {new}."
    )
    facts = [("largest entry allowed", number(s["max_gain"]))]
    return Answer(
        "Refinement",
        sentence,
        facts,
        [Grid("Before and after", ["", "before", "after"], rows), *_gain_grids(s)],
        s["warnings"],
    )


def _radius_sentence(s: RadiusSummary) -> str:
    subject = "The robust radius is"
    if "controllers" in s:
        subject = f"The best of {s['controllers']:,} gains, number {s['best']}, has a robust radius"
    stopped = "the work was interrupted" if s.get("interrupted") else "the budget ran out before the bracket closed"
    endings = {
        "closed": ".",
        "budget": f"; {stopped}.",
        "beyond_limit": ": the loop is proved stable out to the search limit.",
        "unprovable": f". No {'lower bound' if s['lower'] is None else 'more'} can be proved: {s['obstacle']}",
        "unstable_nominal": ": the loop fails at the nominal point.",
    }
    return f"{subject} {_bracket(s)}{endings[s['status']]}"


def _parameter_grid(s: RadiusSummary) -> Grid:
    rows, witness = [], s["witness"] or {}
    for name in sorted(s["importance"], key=s["importance"].__getitem__, reverse=True)[:_ROWS]:
        alone = [number(x, absent="-") for x in s["alone"][name]]
        rows.append([name, number(witness[name], 5), f"{s['importance'][name]:.0%}", *alone])
    return Grid(
        "What each parameter does", ["parameter", "at witness", "share", "alone, fails below", "or above"], rows
    )


def _radius(s: RadiusSummary) -> Answer:
    facts = [("distance", f"the {'2' if s['norm'] == 2 else 'max'}-norm of (θ - nominal) / scale")]
    if s["witness"] is not None and s["cause"]:
        event = {
            "unstable": f"a pole crosses at frequency {number(s['frequency'])}",
            "undefined": "the plant is undefined",
            "ill_posed": "the loop is ill posed",
        }
        facts += [
            ("witness", _point(s["witness"])),
            ("there", event[s["cause"]] if s["upper"] or s["cause"] != "unstable" else "a pole is outside the region"),
        ]
    if "controllers" in s:
        facts.append(("closed brackets", f"{s['closed']:,}"))
    if (designs := s.get("at_samples")) and "best" in designs:
        best = designs["best"]
        facts.append((f"best of {designs['solved']:,} design points", f"{_point(best['theta'])}: {_bracket(best)}"))
    return Answer("Robust radius", _radius_sentence(s), facts, [_parameter_grid(s)] if "importance" in s else [], [])


def _sweep(title: str, claim: str, success: str, successes: int, s: SweepFields) -> Answer:
    sentence = f"{claim} at {successes:,} of {s['samples']:,} samples ({percent(s['probability'])})."
    facts = [(name.replace("_", " "), f"{n:,}") for name, n in s["counts"].items() if n and name != success]
    grids, warnings = [], []
    if s["interval"] and s["confidence"]:
        ends = " to ".join(map(percent, s["interval"], (math.floor, math.ceil)))
        facts.append((f"{100 * s['confidence']:g}% interval", f"{ends} ({s['method']} samples)"))
    if s["drivers"]:
        drivers = [f"{d['parameter']} ({d['score']:.0%})" for d in s["drivers"][:5] if d["score"] >= 0.005]
        shares = f"{', '.join(drivers)}; these shares of its variance may overlap"
        facts.append(
            ("failure is driven by", shares if len(drivers) > 1 else "".join(drivers) or "no one or two parameters")
        )
    if s["worst"] and not s["worst"][0]["theta"]:
        if (excess := s["worst"][0].get("excess")) is not None:
            facts.append(("worst pole", f"{number(max(excess, 0))} beyond the border; one on it is not stable"))
    elif s["worst"]:
        rows = [
            [f"{w['sample']:,}", w["outcome"].replace("_", " "), number(w["distance"]), _point(w["theta"], 4)]
            for w in s["worst"][:5]
        ]
        headings = ["sample", "outcome", "distance", "parameters"]
        grids.append(Grid("The failures nearest the nominal point", headings, rows))
    if invalid := s["counts"].get("invalid"):
        warnings.append(
            f"At {invalid:,} samples the plant is not finite or the loop is ill posed. They count as failures."
        )
    return Answer(title, sentence, facts, grids, warnings)


def _verify(s: VerifySummary) -> Answer:
    return _sweep("Verification", "The loop is stable", "stable", s["stable"], s)


def _solvability(s: SolvabilitySummary) -> Answer:
    return _sweep("Solvability", "A new design succeeds", "solved", s["solved"], s)


def _simulate(s: SimulateSummary) -> Answer:
    signals = list(next(iter(s["peaks"].values())))[-_ROWS:]
    rows = [[signal, *(number(peaks[signal], absent="∞") for peaks in s["peaks"].values())] for signal in signals]
    sentence = f"The nominal loop and {s['samples']:,} samples were simulated up to t = {number(s['duration'])}."
    return Answer(
        "Simulation", sentence, [], [Grid("The largest magnitudes", ["signal", *s["peaks"]], rows)], s["warnings"]
    )


ANSWERS: dict[str, Callable[[Any], Answer]] = {
    "controller": _controller,
    "tune": _tune,
    "refine": _refine,
    "radius": _radius,
    "verify": _verify,
    "solvability": _solvability,
    "simulate": _simulate,
}


def headline(summaries: Mapping[str, Summary]) -> str:
    """The answer of a whole study."""
    if design_failed(summaries):
        name = "tune" if "tune" in summaries else "controller"
        return ANSWERS[name](summaries[name]).sentence
    names = [name for name in ("verify", "radius") if name in summaries]
    names = names or [
        next(name for name in ("refine", "solvability", "tune", "controller", "simulate") if name in summaries)
    ]
    first, *rest = (ANSWERS[name](summaries[name]).sentence for name in names)
    return f"{first[:-1]}, and {rest[0][0].lower()}{rest[0][1:]}" if rest else first


def design_failed(summaries: Mapping[str, Summary]) -> bool:
    last = summaries.get("tune") or summaries.get("controller") or {}
    return last.get("status") not in (None, "solved")


def gain_in_force(summaries: Mapping[str, Summary]) -> Answer | None:
    """The gain that the answer is about, if a later table replaced the nominal design."""
    for name in ("refine", "tune"):
        if (summary := summaries.get(name)) and summary["gain"] is not None:
            sentence = f"The {summaries['controller']['law']} law {summary['equation']}, with the gain from [{name}]."
            return Answer("Law and gain", sentence, [], _gain_grids(cast(GainFields, summary)), [])
    return None
