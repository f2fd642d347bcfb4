"""Each kind of work on the host and compiled: what the estimates in `sweep/runtime/work.py` are checked against."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import sweep
from common import Row, half_stable, random_family, seconds
from oracles import affine_plant
from real_plants import own_loops
from sweep.runtime.policy import forced


def _cases() -> Iterator[tuple[str, int, Callable[[], Any]]]:
    def verify(count: int, *loop: Any) -> tuple[int, Callable[[], Any]]:
        return count, partial(sweep.verify, *loop, samples=sweep.Samples(count=count, keep=False))

    for n, count in ((3, 2**19), (7, 2**17), (11, 2**14)):
        yield f"`is_stable`, n = {n}", count, partial(sweep.is_stable, half_stable(count, n))
    yield "`abscissa`, n = 5", 2**15, partial(sweep.abscissa, half_stable(2**15, 5))
    yield "`verify`, dense, n = 5", *verify(2**20, affine_plant(random_family(5, 4), 0.8))
    for loop in own_loops(3)[::3]:
        yield f"`verify`, {loop.name}, n = {len(loop.A)}", *verify(2**20, loop.plant(), loop.controller())
    A, B = (np.random.default_rng(0).standard_normal((2**13, 5, m)) for m in (5, 2))
    yield "`place`, n = 5", len(A), partial(sweep.place, A, B, -np.arange(1, 6))


def paths() -> Iterator[Row]:
    for case, count, work in _cases():
        with forced("host"):
            host = seconds(work, 2)
        with forced("compiled"):
            started = time.perf_counter()
            work()
            first, compiled = time.perf_counter() - started, seconds(work, 2)
        yield {
            "case": case,
            "host, µs": 1e6 * host / count,
            "compiled, µs": 1e6 * compiled / count,
            "wait, s": first - compiled,
            "repaid from": float(f"{(first - compiled) * count / (host - compiled):.2g}") if host > compiled else None,
        }
