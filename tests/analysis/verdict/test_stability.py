import subprocess
import sys

import jax
import numpy as np
import pytest
from flint import fmpq_mat

import sweep
import sweep_kernels
from oracles import exactly_stable, fraction, third_party
from sweep.analysis.verdict.stacks import fast_verdicts
from sweep_kernels.stability import squaring
from sweep_kernels.stability.verdict import Verdict, verdict


def qr_abscissa(A):
    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(sweep_kernels.abscissa))(A))


def shifted(A, abscissa):
    return A + (abscissa - np.linalg.eigvals(A).real.max(-1))[..., None, None] * np.eye(A.shape[-1])


@pytest.mark.parametrize("n", [1, 2, 3, 4, 6, 8, 9, 16, 40])
def test_random_matrices_agree_with_lapack_and_take_the_fast_path(rng, n):
    count = 3000 if n < 20 else 200
    abscissas = rng.choice([-1, 1], count) * 10 ** rng.uniform(-2, 0, count)
    A = shifted(rng.standard_normal((count, n, n)), abscissas)
    assert (sweep.is_stable(A) == (abscissas < 0)).all()
    assert (fast_verdicts(A) == Verdict.undecided).mean() < (0.02 if n < 20 else 0.5)


@pytest.mark.slow
def test_the_unrolled_test_compiles_to_a_loop_a_stage_without_options():
    """Cut into pieces by the compiler, it is thirty times slower."""
    with jax.enable_x64():
        program = jax.jit(jax.vmap(verdict)).lower(np.zeros((1000, 8, 8))).compile()
    assert program.as_text().count(" fusion(") == 3


@pytest.mark.parametrize("n", [2, 4, 6, 9])
def test_the_fast_test_is_never_wrong_within_rounding_of_the_axis(rng, n, monkeypatch):
    monkeypatch.setattr("sweep.analysis.verdict.stacks._LEAST_DECIDED", 0)  # or it is not even tried on such a stack
    count = 400 if n < 9 else 260
    A = shifted(rng.standard_normal((count, n, n)), rng.choice([-1, 1], count) * 10 ** rng.uniform(-17, -3, count))
    units = 10 ** rng.uniform(-6, 6, (count, n))
    A = A * units[:, :, None] / units[:, None, :]
    codes = fast_verdicts(A)
    decided = codes != Verdict.undecided
    assert 0.05 < decided.mean() < 0.99
    assert [code == Verdict.stable for code in codes[decided]] == [exactly_stable(X) for X in A[decided]]


@pytest.mark.parametrize("skew", [0, 1e2, 1e4])
@pytest.mark.parametrize("sloppiness", [0, 1e-10])
def test_the_powers_of_the_cayley_transform_are_within_their_bounds(rng, skew, sloppiness):
    """Skew makes the powers cancel. The bound must hold for a poor inverse too."""
    n, rate = 9, 2.0
    u, v = np.linalg.qr(rng.standard_normal((n, 2)))[0].T
    A = rng.standard_normal((n, n)) / (1 + skew) + skew * np.outer(u, v) - np.eye(n)

    def exact(X):
        return fmpq_mat([list(map(fraction, row)) for row in X])

    def invert(M):
        return np.linalg.inv(M) * (1 + sloppiness * rng.standard_normal(M.shape))

    power = squaring.cayley(A[None], np.zeros(1), np.array([rate]), invert)
    true = (exact(np.eye(n)) - exact(A / rate)).inv() * 2 - exact(np.eye(n))
    for _ in range(3):
        assert 0 < np.linalg.norm([float(x) for x in (true - exact(power.X[0])).entries()]) < power.error[0] < np.inf
        power, true = power.squared(), true * true


def test_an_ill_conditioned_eigenvalue_on_the_axis_is_not_stable(rng):
    """Integer matrices that are exactly singular, and whose zero LAPACK puts well to one side or the other."""
    T = (np.tril(rng.integers(-6, 7, (300, 4, 4)), -1) + np.eye(4)) @ (
        np.triu(rng.integers(-6, 7, (300, 4, 4)), 1) + np.eye(4)
    )
    A = T @ np.diag([0.0, -1, -2, -3]) @ np.linalg.inv(T).round()
    assert (np.linalg.eigvals(A).real.max(1) < -1e-9).any()
    assert not sweep.is_stable(A).any()


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e-40, 1e40, 1e150, 1e300])
@pytest.mark.parametrize("n", [4, 9])
def test_extreme_scales(rng, n, scale):
    abscissas = rng.choice([-0.3, 0.3], 300)
    assert (sweep.is_stable(scale * shifted(rng.standard_normal((300, n, n)), abscissas)) == (abscissas < 0)).all()


def test_compleib_plants_just_either_side_of_the_axis():
    plants = [np.array(plant["A"]) for plant in third_party("compleib.json")["plants"]]
    for n in sorted({len(A) for A in plants}):
        A = np.array(
            [
                shifted(A, np.array(d * abs(np.linalg.eigvals(A)).max(initial=1)))
                for A in plants
                if len(A) == n
                for d in (-1e-3, 1e-3, -1e-6, 1e-6)
            ]
        )
        truth = np.array([exactly_stable(X) for X in A]) if n <= 12 else np.linalg.eigvals(A).real.max(1) < 0
        copies = 300 // len(A) + 1 if n in (3, 4, 6, 8, 9, 10, 12, 21) else 1
        found = sweep.is_stable(np.tile(A, (copies, 1, 1))).reshape(copies, -1)
        assert (found == truth).all(), n


def test_hard_inputs():
    assert sweep.is_stable([[-1, 1], [1, -1 - 1e-8]])
    assert not sweep.is_stable([[-1, 1 + 4e-8], [1, -1 - 1e-8]])
    assert not sweep.is_stable([[0]])
    assert not sweep.is_stable([[0, 1], [-4, 0]])
    assert sweep.is_stable(np.eye(30, k=1) - 1e-3 * np.eye(30))
    assert sweep.is_stable([[[-1, np.nan], [0, -1]], [[-1, 0], [0, -1]], [[-np.inf, 0], [0, -1]]]).tolist() == [
        False,
        True,
        False,
    ]


def test_batch_axes_and_empty_batches(rng):
    A = rng.standard_normal((2, 3, 4, 4))
    assert sweep.is_stable(A).shape == sweep.abscissa(A).shape == (2, 3)
    assert sweep.is_stable(A[:0]).shape == sweep.abscissa(A[:0]).shape == (0, 3)


@pytest.mark.parametrize("A", [[[1, 2, 3], [4, 5, 6]], [1, 2], [[1, 2], [3]], [[1j]], [["a"]], None, np.zeros((0, 0))])
def test_bad_matrices_are_refused(A):
    with pytest.raises(sweep.InputError, match="A"):
        sweep.is_stable(A)


@pytest.mark.parametrize("n", [2, 4, 7])
@pytest.mark.parametrize("route", ["engine", "kernel"])
@pytest.mark.slow
def test_own_eigenvalue_iterations(rng, n, route, compiled):
    A = rng.standard_normal((5000, n, n))
    A[:1000] = rng.integers(-1, 2, (1000, n, n)) * (rng.random((1000, n, n)) < 0.4)
    A[0], A[1], A[2], A[3] = np.roll(np.eye(n), 1, 0), 0, np.eye(n, k=1), np.nan
    A[1000:2000] *= (units := 10 ** rng.uniform(-8, 8, (1000, n)))[:, :, None] / units[:, None, :]
    found = sweep.abscissa(A) if route == "engine" else qr_abscissa(A)
    assert np.isnan(found[3]) and found[:3] == pytest.approx([1, 0, 0], abs=1e-14)
    assert found[1000:] == pytest.approx(np.linalg.eigvals(A[1000:]).real.max(1), abs=1e-10)
    # Sparse integer matrices have Jordan blocks, which any method resolves only to a root of eps.
    assert found[4:1000] == pytest.approx(np.linalg.eigvals(A[4:1000]).real.max(1), abs=10 * 2e-16 ** (1 / n))


def test_no_global_setting_changes_and_kernels_ask_for_float64():
    program = """
import sys, sweep
assert "jax" not in sys.modules
import jax, pytest
before = dict(jax.config.values)
assert sweep.is_stable([[-1, 1], [1, -1 - 1e-8]]) and before == jax.config.values
import sweep_kernels
with pytest.raises(RuntimeError, match="float64"):
    sweep_kernels.is_stable(-jax.numpy.eye(2))
def inside(A):
    with jax.enable_x64():
        return sweep_kernels.is_stable(A)
with pytest.raises(RuntimeError, match="already rounded"):
    jax.jit(inside)(-jax.numpy.eye(2))
"""
    subprocess.run([sys.executable, "-c", program], check=True)
