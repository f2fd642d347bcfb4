"""Throughput of the public functions, checks included, beside the fastest peer."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import optimize

import sweep
from common import Row, compare, eigvals_seconds, half_stable, random_family, seconds
from oracles import affine_plant
from sweep.runtime.policy import forced


def is_stable() -> Iterator[Row]:
    for n, count, target in (
        (4, 2**21, 30),
        (8, 2**19, 20),
        (10, 2**15, None),
        (16, 2**15, 4),
        (32, 2**12, 2.5),
        (64, 512, None),
        (200, 32, None),
    ):
        A = half_stable(count, n)
        yield compare(f"`is_stable`, n = {n}", partial(sweep.is_stable, A), count, partial(eigvals_seconds, A), target)


def verify() -> Iterator[Row]:
    for n, count, target in ((4, 2**25, 80), (8, 2**22, 40), (16, 2**16, 6), (200, 256, 1)):
        A = random_family(n, 4)
        ready = A[0] + np.tensordot(np.random.default_rng(0).uniform(-0.8, 0.8, (min(count, 20_000), 4)), A[1:], 1)
        ours = partial(sweep.verify, affine_plant(A, 0.8), samples=sweep.Samples(count=count, keep=False))
        yield compare(f"`verify`, n = {n}", ours, count, partial(eigvals_seconds, ready), target)


def abscissa() -> Iterator[Row]:
    for n in (4, 8):
        A = half_stable(2**19 // n, n)
        yield compare(f"`abscissa`, n = {n}", partial(sweep.abscissa, A), len(A), partial(eigvals_seconds, A), 3)


def _sb01bd_seconds(A: np.ndarray, B: np.ndarray, poles: np.ndarray) -> float:
    from slycot import exceptions, sb01bd

    warnings.simplefilter("ignore", exceptions.SlycotWarning)
    n = len(poles)
    return seconds(lambda: [sb01bd(n, 2, n, -1e9, a, b, poles, "C") for a, b in zip(A[:2000], B[:2000])]) / 2000


def place() -> Iterator[Row]:
    for n, target in ((4, 5), (8, 3)):
        random, count = np.random.default_rng(n), 2**17 // n
        A, B = random.standard_normal((count, n, n)), random.standard_normal((count, n, 2))
        poles = np.array([-1 + 1j, -1 - 1j, *-np.linspace(0.5, 3, n - 2)])
        yield compare(
            f"`place`, n = {n}", partial(sweep.place, A, B, poles), count, partial(_sb01bd_seconds, A, B, poles), target
        )


def place_output() -> Iterator[Row]:
    random, count, poles = np.random.default_rng(0), 2**16, [-1, -2, -3, -4]
    A, B, C = (random.standard_normal((count, *shape)) for shape in ((4, 4), (4, 2), (2, 4)))
    wanted = np.poly(poles)[1:]

    def one_start(i: int) -> None:
        optimize.root(lambda k: np.poly(A[i] + B[i] @ k.reshape(2, 2) @ C[i])[1:] - wanted, random.standard_normal(4))

    def peer() -> float:
        return seconds(lambda: list(map(one_start, range(100))), 2) / 100

    yield compare("`place_output`, 2 × 2", lambda: sweep.place_output(A, B, C, poles), count, peer, 1000)


def tune_beta() -> Iterator[Row]:
    import control

    random, count = np.random.default_rng(0), 2**13
    A, B, C = (random.standard_normal((count, *shape)) for shape in ((4, 4), (4, 2), (2, 4)))
    A -= (np.linalg.eigvals(A).real.max(1) + 0.5)[:, None, None] * np.eye(4)

    def peer() -> float:
        times = np.linspace(0, 24, 1024)
        return (
            seconds(lambda: [control.impulse_response(control.ss(A[i], B[i], C[i], 0), times) for i in range(20)]) / 20
        )

    yield compare("`tune_beta`, n = 4", lambda: sweep.tune_beta(A, B, C), count, peer, 100)


def radius() -> Iterator[Row]:
    random, A = np.random.default_rng(0), random_family(4, 2)
    B, gains = random.standard_normal((4, 2)), 0.2 * random.standard_normal((4000, 2, 4))
    gains = gains[sweep.is_stable(A[0] - B @ gains)][:1000]
    plant, controller = affine_plant(A, B=B), sweep.Controller(law="state", gain=gains)
    samples = A[0] + np.tensordot(random.uniform(-1, 1, (5000, 2)), A[1:], 1)

    def ours() -> None:
        assert sweep.radius(plant, controller).summary["closed"] == 1000

    yield compare(
        "`radius`, 1,000 gains", ours, 1000, lambda: seconds(lambda: np.linalg.eigvals(samples)), 1, repeats=1
    )


def throughput() -> Iterator[Row]:
    for n in (4, 8, 16, 32):
        A = half_stable(2**23 // n**2, n)
        for count in (size for size in 8 ** np.arange(7) if size <= len(A)):
            with forced("compiled" if count * n**2 > 2**14 else "host"):
                ours = seconds(partial(sweep.is_stable, A[:count]), 4)
            peer = seconds(partial(np.linalg.eigvals, A[:count]))
            yield {"n": n, "batch": int(count), "ours, per s": count / ours, "numpy, per s": count / peer}
