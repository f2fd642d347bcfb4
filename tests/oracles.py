"""Checks that share no code with the product, and the cases to apply them to."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flint import fmpq
from scipy.optimize import linear_sum_assignment

import sweep

ROOT = Path(__file__).parents[1]
THIRD_PARTY = ROOT.parent / "shared" / "data"


def cases(name):
    """The papers' examples and counter-examples, by name."""
    return {case["name"]: case for case in json.loads((ROOT / "tests" / "examples" / f"{name}.json").read_text())}


def third_party(name):
    """A file that may not be shipped with the project."""
    if not (THIRD_PARTY / name).exists():
        pytest.skip(f"{name} is not beside the checkout")
    return json.loads((THIRD_PARTY / name).read_text()) if name.endswith(".json") else THIRD_PARTY / name


def poles_of(pairs):
    return np.array([complex(*pair) for pair in pairs])


def status(design):
    return sweep.Status(design.status).name


def pole_error(closed, poles):
    """The largest distance in the best matching of eigenvalues to poles, relative to the largest pole."""
    distances = abs(np.linalg.eigvals(closed)[:, None] - poles)
    return distances[linear_sum_assignment(distances)].max() / abs(np.asarray(poles)).max()


def random_poles(rng, count, n):
    poles = -rng.uniform(0.3, 3, (count, n)).astype(complex)
    poles[:, 0] += 1j * rng.uniform(0.2, 2, count)
    poles[:, 1] = poles[:, 0].conj()
    return poles


def fraction(x):
    """FLINT's fractions are far quicker than Python's. Only their four operations are used here."""
    return x if isinstance(x, fmpq) else fmpq(*x.as_integer_ratio())


def exactly_stable(A):
    """Hessenberg form by elimination, its determinant, and Routh's table, all in rational arithmetic."""
    H = np.array([[fraction(x) for x in row] for row in np.asarray(A).tolist()])
    n = len(H)
    for k in range(n - 2):
        if (pivot := next((i for i in range(k + 1, n) if H[i, k]), None)) is not None:
            H[[k + 1, pivot]] = H[[pivot, k + 1]]
            H[:, [k + 1, pivot]] = H[:, [pivot, k + 1]]
            for i in range(k + 2, n):
                if factor := H[i, k] / H[k + 1, k]:
                    H[i] -= factor * H[k + 1]
                    H[:, k + 1] += factor * H[:, i]
    minors = [np.array([fraction(0)] * n + [fraction(1)])]
    for k in range(n):
        minor, product = np.roll(minors[k], -1), fraction(1)
        for i in range(k, -1, -1):
            minor, product = minor - H[i, k] * product * minors[i], product * H[i, i - 1]
        minors.append(minor)
    upper, lower = list(minors[-1][::2]), list(minors[-1][1::2])
    while lower and lower[0] > 0:
        upper, lower = lower, [x - upper[0] / lower[0] * y for x, y in zip(upper[1:], lower[1:] + [0])]
    return not lower


def unit_parameters(*names):
    return {name: {"nominal": 0, "scale": 1} for name in names}


def affine_plant(A, scale=1.0, **matrices):
    """A[0] + q1 A[1] + q2 A[2] + ..."""
    return sweep.Plant(
        A=" + ".join(["A0", *(f"q{i}*A{i}" for i in range(1, len(A)))]),
        constants={f"A{i}": X for i, X in enumerate(A)},
        parameters={f"q{i}": {"nominal": 0, "scale": scale} for i in range(1, len(A))},
        **matrices,
    )


def random_family(rng, n, k, margin=0.5):
    A = rng.standard_normal((k + 1, n, n)) / n**0.5
    A[0] -= (np.linalg.eigvals(A[0]).real.max() + margin) * np.eye(n)
    return A


def margin_plant(problem):
    values = zip(problem["parameters"], problem["nominal"], problem["scale"])
    return sweep.Plant(A=problem["A"], parameters={name: {"nominal": x, "scale": s} for name, x, s in values})


def command(*arguments, **options):
    """The `sweep` command in a process of its own."""
    return subprocess.run(
        [sys.executable, "-m", "sweep", *map(str, arguments)], capture_output=True, text=True, **options
    )
