"""Remake sweep_kernels/design/output/start_solutions.py: every solution of one generic problem of each size.

One solution is planted in a neighbouring problem; tracking round loops of problems permutes the solutions, and so
finds the rest. Their number is known from Schubert calculus.
"""

import itertools
import textwrap
from pathlib import Path

import jax
import numpy as np

from sweep_kernels.design.output import start_solutions
from sweep_kernels.design.output.homotopy import start_equations
from sweep_kernels.design.output.tracking import coordinates, newton, track

COUNTS = {(2, 3): 5, (2, 4): 14, (3, 3): 42}


def collect(m: int, p: int, count: int) -> np.ndarray:
    home = start_equations(m, p)
    move = jax.jit(jax.vmap(lambda a, b, Z: newton(b, track(a, b, Z)[0], 4), (None, None, 0)))
    planted = np.random.default_rng(0).standard_normal((m, 2 * p)).view(complex)
    w = np.asarray(coordinates(planted))
    route, known = [home - np.outer(home @ w, w.conj()) / np.vdot(w, w), home], []
    for seed in itertools.count(1, 2):
        Z = np.resize(known or planted, (count, m, p))
        for a, b in itertools.pairwise(route):
            Z, last_steps = map(np.asarray, move(a, b, Z))
        for solution in Z[last_steps < 1e-11]:
            if all(np.linalg.norm(solution - other) > 1e-6 for other in known):
                known.append(solution)
        if len(known) == count:
            return np.array(known)
        route = [home, start_equations(m, p, seed), start_equations(m, p, seed + 1), home]
    raise AssertionError


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    lines = [
        '"""Every solution of `homotopy.start_equations(m, p)`, as real and imaginary parts.\n',
        'Written by tools/start_solutions.py.\n"""\n\nSTART_SOLUTIONS = {',
    ]
    for (m, p), count in COUNTS.items():
        numbers = " ".join(f"{x:.8g}" for x in collect(m, p, count).view(float).ravel())
        lines += [
            f'    ({m}, {p}): """',
            textwrap.indent(textwrap.fill(numbers, 112, break_on_hyphens=False), " " * 8),
            '    """,',
        ]
    Path(start_solutions.__file__).write_text("\n".join([*lines, "}\n"]))


if __name__ == "__main__":
    main()
