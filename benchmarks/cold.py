"""A few thousand systems in a new process with no cache, against a process that imports JAX and loops over a peer."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from common import Row, seconds

_DATA = """
import numpy as np
random = np.random.default_rng(0)
stack = random.standard_normal((10_000, 8, 8)) - 2.5 * np.eye(8)
layers = random.standard_normal((5, 8, 8)) / 4 - np.eye(5)[0, :, None, None] * np.eye(8)
A, B, C = (random.standard_normal((5000, *shape)) for shape in ((4, 4), (4, 2), (2, 4)))
poles = np.array([-1.0, -2, -3, -4])
"""
_SLYCOT = """
import warnings, slycot
warnings.simplefilter("ignore")
[slycot.sb01bd(4, 2, 4, -1e9, a, b, poles, "C") for a, b in zip(A, B)]
"""
_VERIFY = """
plant = sweep.Plant(
    A="A0 + q1*A1 + q2*A2 + q3*A3 + q4*A4",
    constants={f"A{i}": X for i, X in enumerate(layers)},
    parameters={f"q{i}": {"range": [-1, 1]} for i in range(1, 5)},
)
sweep.verify(plant, samples=sweep.Samples(count=10_000))
"""
_CASES = {
    "`is_stable`, 10,000 of 8 states": (
        "sweep.is_stable(stack)",
        "[np.linalg.eigvals(X).real.max() < 0 for X in stack]",
        1.5,
    ),
    "`verify`, 10,000 of 8 states": (
        _VERIFY,
        "[np.linalg.eigvals(layers[0] + np.tensordot(q, layers[1:], 1)).real.max() < 0"
        " for q in random.uniform(-1, 1, (10_000, 4))]",
        2.5,
    ),
    "`place`, 5,000 of 4 states": ("sweep.place(A, B, poles)", _SLYCOT, 3),
    "`place_output`, 5,000 of 4 states": ("sweep.place_output(A, B, C, poles)", _SLYCOT, 3),
}


def processes() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as bytecode:
        # An installed package has its bytecode, and the first of the runs makes it.
        environment = os.environ | {"SWEEP_CACHE_DIR": "", "PYTHONPYCACHEPREFIX": bytecode}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def timed(script: str) -> float:
            return seconds(
                lambda: subprocess.run([sys.executable, "-c", _DATA + script], env=environment, check=True), 4
            )

        for case, (ours, peer, target) in _CASES.items():
            own, theirs = timed(f"import sweep\n{ours}"), timed(f"import jax\n{peer}")
            yield {"case": case, "ours, s": own, "peer, s": theirs, "times as long": own / theirs, "target": target}
