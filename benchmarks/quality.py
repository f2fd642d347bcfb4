"""How far the proofs and searches get, and how long they take."""

import json
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import optimize

import sweep
from common import Row, random_family
from oracles import ROOT, THIRD_PARTY, affine_plant, cases, exactly_stable, margin_plant
from sweep.runtime import compiler


def _bracket(plant: sweep.Plant, **keys: object) -> Row:
    started = time.perf_counter()
    summary = sweep.radius(plant, **keys).summary
    lower, upper = summary["lower"], summary["upper"]
    return {
        "lower": lower,
        "upper": upper,
        "gap, %": upper and 100 * (1 - lower / upper),
        "seconds": time.perf_counter() - started,
    }


def margins() -> Iterator[Row]:
    for name, problem in cases("margins").items():
        sizes = {
            "problem": name,
            "n": len(problem["A"]),
            "k": len(problem["parameters"]),
            "reference": problem["reference"],
        }
        yield sizes | _bracket(margin_plant(problem), norm="inf")


def dense() -> Iterator[Row]:
    for n, k in ((4, 2), (4, 8), (8, 4), (8, 6), (8, 8), (16, 2), (16, 4), (16, 8)):
        yield {"n": n, "k": k} | _bracket(affine_plant(random_family(n, k)))


def _ray_radius(closed: np.ndarray, directions: np.ndarray) -> float:
    """The peer's objective: the first crossing along each of some rays, from the eigenvalues of Kronecker sums."""
    if (worst := np.linalg.eigvals(closed).real.max()) >= 0:
        return -worst
    identity = np.eye(len(closed))
    modes = np.linalg.eigvals(-np.linalg.solve(np.kron(closed, identity) + np.kron(identity, closed), directions))
    return 1 / max(abs(modes.real[abs(modes.imag) < 1e-9]).max(initial=0), 0.01)


def refine() -> Iterator[Row]:
    for seed in range(5):
        A, random = random_family(4, 2, seed), np.random.default_rng(seed)
        B, C = random.standard_normal((4, 2)), random.standard_normal((2, 4))
        rays = [np.cos(angle) * A[1] + np.sin(angle) * A[2] for angle in np.linspace(0, np.pi, 32, endpoint=False)]
        directions = np.array([np.kron(E, np.eye(4)) + np.kron(np.eye(4), E) for E in rays])
        plant, start = affine_plant(A, B=B, C=C), sweep.Controller(law="output", gain=np.zeros((2, 2)))
        started, before = time.perf_counter(), compiler.programs.seconds
        ours = sweep.refine(plant, start, max_gain=5).summary["after"]["lower"]
        middle, compiling = time.perf_counter(), compiler.programs.seconds - before
        found = optimize.differential_evolution(
            lambda k, A, B, C, rays: -_ray_radius(A + B @ k.reshape(2, 2) @ C, rays),
            [(-5, 5)] * 4,
            (A[0], B, C, directions),
            rng=seed,
        )
        peer_seconds = time.perf_counter() - middle
        theirs = sweep.radius(plant, sweep.Controller(law="output", gain=found.x.reshape(2, 2))).summary["lower"]
        yield {
            "family": seed,
            "ours": ours,
            "peer": theirs,
            "share, %": 100 * ours / theirs,
            "ours, s": middle - started,
            "of which compiling": compiling,
            "peer, s": peer_seconds,
        }


def example() -> Iterator[Row]:
    study = tomllib.loads((ROOT / "configs" / "belozyorov.toml").read_text())
    tables = {name: study[name] for name in ("parameters", "plant", "controller")} | {"refine": {"max_gain": 5}}
    started = time.perf_counter()
    summary = sweep.run(tables)["refine"].summary
    yield {name: summary[name]["lower"] for name in ("before", "after")} | {"seconds": time.perf_counter() - started}


def _scipy_bfgs(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray | None:
    def abscissa(k: np.ndarray) -> tuple[float, np.ndarray]:
        modes, right = np.linalg.eig(A + B @ k.reshape(B.shape[1], -1) @ C)
        i = modes.real.argmax()
        if modes[i].real < -1e-6:
            raise StopIteration(k.reshape(B.shape[1], -1))
        return modes[i].real, np.outer(np.linalg.pinv(right)[i] @ B, C @ right[:, i]).real.ravel()

    random = np.random.default_rng(0)
    try:
        for size in np.geomspace(1e-2, 1e2, 24):
            optimize.minimize(abscissa, size * random.standard_normal(B.shape[1] * len(C)), jac=True, method="BFGS")
    except StopIteration as found:
        return np.array(found.value)
    return None


def _ours(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray | None:
    design = sweep.stabilize(A, B, C)
    return design.gain if design.ok else None


def stabilize() -> Iterator[Row]:
    path = Path(THIRD_PARTY / "compleib.json")
    if not path.exists():
        return
    plants = [
        [np.array(p[x]) for x in "ABC"] for p in json.loads(path.read_text())["plants"] if p["hinfstruct"] is not None
    ]
    for name, method in (("`stabilize`", _ours), ("scipy BFGS, 24 starts", _scipy_bfgs)):
        times, confirmed = [], 0
        for A, B, C in plants:
            started = time.perf_counter()
            gain = method(A, B, C)
            times.append(time.perf_counter() - started)
            confirmed += gain is not None and exactly_stable(A + B @ gain @ C)
        yield {
            "method": name,
            "plants": len(plants),
            "confirmed": confirmed,
            "median, s": np.median(times),
            "total, s": sum(times),
        }
