"""Stiff loops of 9 to 30 states with parameters of low rank, against NumPy's eigenvalues on one core."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import sweep
from common import Row, seconds
from oracles import THIRD_PARTY
from real_plants import Loop, chain, compleib_loops, own_loops
from sweep.analysis.radius.bracket import bracket
from sweep.runtime.policy import forced
from tables import cell

_CHECKED = 1500
"""So many verdicts of each loop are compared with the peer's, which is timed on them."""
_ROUNDING = 1e-9
"""The peer cannot tell the side of a pole that is nearer the axis than this, relative to the largest."""
_SWEEP_ENTRIES, _STACK_ENTRIES = 2**30, 2**22


def _peer(closed: np.ndarray, stable: np.ndarray) -> tuple[float, int]:
    """Its seconds for one matrix, and on how many it contradicts our verdicts."""
    poles = np.linalg.eigvals(closed)
    abscissas = poles.real.max(1)
    wrong = ((abscissas < 0) != stable) & (abs(abscissas) > _ROUNDING * abs(poles).max(1))
    return seconds(lambda: np.linalg.eigvals(closed), 2) / len(closed), int(wrong.sum())


def _verify(loop: Loop) -> Row:
    study = partial(sweep.verify, loop.plant(), loop.controller())
    count = min(_SWEEP_ENTRIES // len(loop.A) ** 2, 2**23) // (1 if loop.count <= 4 else 2)
    started = time.perf_counter()
    data = study(sweep.Samples(count=count)).data.isel(sample=slice(_CHECKED))
    first = time.perf_counter() - started
    peer, wrong = _peer(loop.closed(data["theta"].values), data["stable"].values)
    ours = seconds(lambda: study(sweep.Samples(count=count, keep=False)), 2) / count
    return {"ratio": peer / ours, "wrong": wrong, "first call, s": first}


def _is_stable(loop: Loop) -> Row:
    closed, started = loop.closed(loop.points(_STACK_ENTRIES // len(loop.A) ** 2)), time.perf_counter()
    stable = sweep.is_stable(closed)
    first = time.perf_counter() - started
    peer, wrong = _peer(closed[:_CHECKED], stable[:_CHECKED])
    # As in a long job, where what gains by compiling has been compiled.
    with forced("compiled"):
        ours = seconds(lambda: sweep.is_stable(closed), 4) / len(closed)
    return {"ratio": peer / ours, "wrong": wrong, "first call, s": first}


def _summary(work: str, source: str, loops: list[Loop], measure: Callable[[Loop], Row], target: str) -> Row:
    rows = []
    for loop in loops:
        rows.append(measure(loop))
        print(f"  {loop.name}, n = {len(loop.A)}:", *(f"{k} {cell(k, x)};" for k, x in rows[-1].items()), flush=True)
    ratios = [row["ratio"] for row in rows]
    return {
        "work": work,
        "loops": f"{len(loops)} {source}",
        "median": float(np.median(ratios)),
        "least": min(ratios),
        "at": loops[int(np.argmin(ratios))].name,
        "target": target if source == "COMPleib" else None,
        "wrong": sum(row["wrong"] for row in rows),
        "first call, s": float(np.median([row["first call, s"] for row in rows])),
    }


def loops() -> Iterator[Row]:
    sources = {"own": own_loops}
    if (path := THIRD_PARTY / "compleib.json").exists():
        sources = {"COMPleib": partial(compleib_loops, json.loads(path.read_text())["plants"])} | sources
    for source, made in sources.items():
        yield _summary("`verify`, 4 parameters", source, made(4), _verify, "100; 20")
        yield _summary("`verify`, 8 parameters", source, made(8), _verify, "40")
        yield _summary("`is_stable`", source, made(4), _is_stable, "5; 1")


def chains() -> Iterator[Row]:
    """The proofs are given few boxes, and their time is taken off."""

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        try:
            return bracket(*arguments)
        finally:
            proving.append(time.perf_counter() - started)

    for masses, budget, target in ((5, 600, 20), (14, 240, None)):
        started, proving = time.perf_counter(), list[float]()
        with mock.patch("sweep.studies.refine.bracket", timed):
            best = sweep.refine(*chain(masses), boxes=1, budget=budget).data["progress"].max("start").values
        taken = best[np.isfinite(best)]
        yield {
            "states": 2 * masses + 2,
            "budget, s": budget,
            "steps": f"{len(taken)} of {len(best)}",
            "radius at the first step": float(taken[0]),
            "at the last": float(taken[-1]),
            "seconds": time.perf_counter() - started - sum(proving),
            "target": target,
        }
