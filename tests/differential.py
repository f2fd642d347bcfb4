"""Random studies against exact arithmetic. `python tests/differential.py FIRST LAST` runs those seeds."""

import copy
import gc
import os
import pickle
import sys
import traceback
import warnings
from collections import Counter

import numpy as np
import sympy

import sweep
from each_route import by_each_route
from oracles import exactly_stable
from random_studies import PARAMETERS, ROUNDED_KINDS, STUDIES_OF_A_PLANT, draw, exact
from sweep.runtime.policy import forced

NOMINAL = np.array([parameter["nominal"] for parameter in PARAMETERS.values()])
COMPILED = 1100
"""The points are spread among so many samples, so that they fall in every lane of a vector."""
ROUTES = ("polynomial", "powers", "modes")
"""Those that so few points would not be given to."""


def points_of(study, rng):
    """Some anywhere, and some on either side of the border, down to a rounding from it."""
    anywhere = NOMINAL + rng.standard_normal((40, 2)) * 10 ** rng.uniform(-1, 0.7, (40, 1))
    stable = np.array([study.roughly_stable(point) for point in anywhere])
    if stable.all() or not stable.any():
        return anywhere[:8]
    start, end, low, high = anywhere[stable.argmax()], anywhere[stable.argmin()], 0.0, 1.0
    for _ in range(52):
        middle = (low + high) / 2
        low, high = (middle, high) if study.roughly_stable(start + middle * (end - start)) else (low, middle)
    # Where a formula ends or blows up, or is only known rounded, the border is no sharper than float64 makes it.
    at_edge = study.truth(start + (high + 1e-9) * (end - start)) == "invalid"
    at_edge |= not abs(study.rough_poles(start + low * (end - start))).max() < 1e9 * abs(study.rough_poles(start)).max()
    nearest = -9 if study.kind in ROUNDED_KINDS or at_edge else -16
    offsets = np.outer(10 ** np.linspace(nearest, -3, 4), [-1, 1]).reshape(-1, 1)
    near = start + (low + offsets) * (end - start)
    # A short decimal that is exactly on the border counts as on it, though its float is not.
    is_short = [any(float(f"{x:.12g}") == x for x in point) for point in near]
    return np.concatenate([anywhere[:6], [start, end], near[~np.array(is_short)]])


def verdicts(study, plant, points, *, compiled=False):
    rows = np.arange(len(points)) * (61 if compiled else 1)
    table = np.full((COMPILED if compiled else len(points), 2), np.nan)
    table[rows] = points
    with forced("compiled" if compiled else "host"):
        data = sweep.verify(plant, study.controller(), sweep.Samples(points=table), region=study.region).data
    return np.select([data["stable"], data["invalid"]], ["stable", "invalid"], "unstable")[rows].tolist()


def check_radius(study, plant, rng):
    norm = rng.choice([2, np.inf])
    summary = sweep.radius(plant, study.controller(), region=study.region, norm=norm, boxes=100, limit=8).summary
    assert (summary["status"] == "unstable_nominal") == (study.truth(NOMINAL) != "stable"), "the nominal verdict"
    if summary["lower"]:
        directions = [*rng.standard_normal((8, 2))]
        directions += [list(summary["witness"].values()) - NOMINAL] if summary["witness"] else []
        for direction in directions:
            inside = NOMINAL + summary["lower"] * (1 - 1e-9) * direction / np.linalg.norm(direction, norm)
            assert study.truth(inside) == "stable", f"{inside} is inside the proved ball"
    if summary["upper"] and summary["cause"] == "unstable":
        beyond = 1 + 1e-9 * (study.kind in ROUNDED_KINDS)
        witness = np.array(list(summary["witness"].values()))
        witness = witness if beyond == 1 else NOMINAL + (witness - NOMINAL) * beyond
        assert study.truth(witness) != "stable", f"the witness {witness} is stable"


def check_design(study, twin, rng):
    """Pole placement for the constant parts of A and B, which must end alike in both sets of units."""
    (A, B), (other_A, other_B) = ((x.layers["A"][0], x.layers["B"][0]) for x in (study, twin))
    if "E" in study.layers or len(A) > 4 or not A.any():
        return False
    rate, other_rate = (np.sqrt(abs(X * X.T).max()) or 1.0 for X in (A, other_A))
    poles = -np.arange(1, len(A) + 1) * rng.uniform(0.5, 2)
    design, other = sweep.place(A, B, rate * poles), sweep.place(other_A, other_B, other_rate * poles)
    assert design.status == other.status or not (A * A.T).any(), f"in other units: {design} against {other}"
    assert not design.ok or exactly_stable(exact(A) - exact(B) @ exact(design.gain)), "a solved loop is unstable"
    reach = np.hstack([np.linalg.matrix_power(exact(A), i) @ exact(B) for i in range(len(A))])
    assert design.status != sweep.Status.impossible or sympy.Matrix(reach.astype(str)).rank() < len(A), (
        "a wrong impossible"
    )
    return True


def check(seed, *, twinned=True, compiled=True, radius=True):
    """Raises if the study gets a wrong answer. Returns how much was compared."""
    warnings.simplefilter("ignore")
    study, rng = draw(seed), np.random.default_rng([seed, 1])
    plant, points = study.plant(), points_of(study, rng)
    truth, twin = (
        list(map(study.truth, points)),
        study.in_other_units(np.random.default_rng(seed // STUDIES_OF_A_PLANT), 40),
    )
    found = {"on the host": verdicts(study, plant, points)}
    if twinned:
        found["in other units"] = verdicts(twin, copy.deepcopy(twin.plant()), points)
    if study.kind not in ROUNDED_KINDS:
        found["as a copy"] = verdicts(study, pickle.loads(pickle.dumps(plant)), points)
    if compiled:
        found["compiled"] = verdicts(study, plant, points, compiled=True)
    for path, answers in found.items():
        wrong = [(point.tolist(), x, y) for point, x, y in zip(points, answers, truth) if x != y]
        assert not wrong, f"{path}: (point, found, true) = {wrong}"
    decided = Counter()
    for route, answers in by_each_route(plant, study.controller(), study.region, points, only=ROUTES).items():
        wrong = [(point.tolist(), x, y) for point, x, y in zip(points, answers, truth) if x not in (y, "undecided")]
        assert not wrong, f"by {route}: (point, found, true) = {wrong}"
        decided[f"by {route}"] = int((answers != "undecided").sum())
    if radius:
        check_radius(study, plant, rng)
    designs = check_design(study, twin, rng)
    checks = Counter(studies=1, twins=twinned, compiled=compiled, radii=radius, designs=designs)
    return Counter(truth) + decided + checks


def main(first, last):
    """Each study is judged on the host. Tracing and compiling take most of the time, so the other checks take turns."""
    gc.set_threshold(100_000)
    os.environ["SWEEP_CACHE_DIR"] = ""
    totals = Counter()
    for seed in range(first, last):
        try:
            plant = seed // STUDIES_OF_A_PLANT
            totals += check(seed, twinned=plant % 5 == 0, compiled=plant % 5 == 2, radius=seed % 41 == 3)
        except Exception:
            totals["failed"] += 1
            print(f"seed {seed}: {traceback.format_exc(-2)}", flush=True)
        if seed % 200 == 199 or seed == last - 1:
            print(f"up to seed {seed}: {dict(totals)}", flush=True)
    return bool(totals["failed"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
