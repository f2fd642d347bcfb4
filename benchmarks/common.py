"""Timing and test data for the benchmarks. Every figure is a ratio to a peer in the same run."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.runtime import compiler
from sweep.runtime.policy import forced

Row = dict[str, Any]


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def compare(
    case: str, ours: Callable[[], Any], count: int, peer: Callable[[], float], target: float | None, repeats: int = 5
) -> Row:
    """peer() gives its seconds for one system. Our first run is not timed, but its compiling and guard are listed."""
    before = compiler.programs.seconds, compiler.Program.comparing
    # As in a long job, where what gains by compiling has been compiled.
    with forced("compiled"):
        ours()
        each = seconds(ours, repeats) / count
    compiling, guarding = compiler.programs.seconds - before[0], compiler.Program.comparing - before[1]
    theirs = peer()
    return {
        "case": case,
        "ours, µs": 1e6 * each,
        "peer, µs": 1e6 * theirs,
        "ratio": theirs / each,
        "target": target,
        "compile, s": compiling,
        "guard, s": guarding,
    }


def eigvals_seconds(A: np.ndarray) -> float:
    """For one matrix, by the faster of NumPy's and JAX's eigvals. JAX is given the matrices on its device already."""
    A = A[: max(64, 300_000 // A.shape[-1] ** 2)]
    with jax.enable_x64():
        jitted, placed = jax.jit(jnp.linalg.eigvals), jnp.asarray(A)
        jitted(placed).block_until_ready()
        return min(seconds(lambda: np.linalg.eigvals(A), 2), seconds(lambda: jitted(placed).block_until_ready())) / len(
            A
        )


def half_stable(count: int, n: int) -> np.ndarray:
    """Dense Gaussian matrices, all shifted alike so that half are stable."""
    A = np.random.default_rng(n).standard_normal((count, n, n))
    A -= np.median(np.linalg.eigvals(A[:500]).real.max(1)) * np.eye(n)
    return A


def random_family(n: int, k: int, seed: int = 0) -> np.ndarray:
    """A0 with abscissa -0.5, and k dense directions."""
    A = np.random.default_rng([n, k, seed]).standard_normal((k + 1, n, n)) / n**0.5
    A[0] -= (np.linalg.eigvals(A[0]).real.max() + 0.5) * np.eye(n)
    return A
