"""No status depends on the units of states, inputs, outputs or time, or on the order of the states."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
import sweep_kernels as kernels
from exact_loops import exact_error, exact_poles, in_other_units, plants_of_each_kind
from sweep_kernels.tracing.host import on_host

POLES = np.array([-1 + 1j, -1 - 1j, -2.5, -3.5])


@pytest.mark.usefixtures("x64")
def test_the_kernels_alone_on_a_small_unit():
    A, B = np.diag([1.0, 2]), np.array([[1e6], [1e-7]])
    design = on_host(lambda A: kernels.place(A, B, jnp.array([-1, -2])), A)(A)
    assert design.ok and design.gain == pytest.approx(np.array([[-6e-6, 12e7]]), rel=1e-12)
    design = on_host(lambda A: kernels.tune_beta(-A, np.diag([1, 1e-12]), np.eye(2), beta=0.1), A)(A)
    assert design.ok and np.diag(design.gain) == pytest.approx([-0.1, -0.2e12])


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("place", None),
        ("place_derivative", "robust"),
        ("place_derivative", "frobenius"),
        ("place_pd", "state"),
        ("place_pd", "transformed"),
    ],
)
@pytest.mark.slow
def test_state_feedback(rng, name, method, m):
    A, B, C = plants_of_each_kind(rng, 4, m, 1)
    A[-4:] += np.eye(4) * (name == "place_derivative")
    A, B, _, rate = in_other_units(rng, A, B, C)
    design = getattr(sweep, name)(A, B, rate * POLES, **({"method": method} if method else {}))
    assert design.ok.all()
    for i in range(0, 16, 4):
        K, D = design.gain[i], None if design.derivative_gain is None else design.derivative_gain[i]
        assert exact_error(rate[i] * POLES, A[i], B[i], *((None, -K) if name == "place_derivative" else (K, D))) < 1e-6


@pytest.mark.slow
def test_controllability(rng):
    A, B, C = plants_of_each_kind(rng, 5, 2, 1)
    assert (sweep.controllability(*in_other_units(rng, A, B, C)[:2]).order == 5).all()
    A[:, -1], B[:, -1], B[-4:, -2] = [0, 0, 0, 0, 0.7], 0, 1
    A, B, _, rate = in_other_units(rng, A, B, C)
    found = sweep.controllability(A, B)
    assert (found.order == 4).all() and not found.stabilizable.any()
    assert found.fixed_poles[:, 0] / rate[:, 0] == pytest.approx(0.7)
    assert sweep.place(A, B, rate * np.append(POLES, 0.7)).ok.all()


@pytest.mark.parametrize(("n", "m", "p"), [(4, 2, 2), (4, 1, 4), (3, 2, 2)])
@pytest.mark.slow
def test_output_feedback(rng, n, m, p):
    plant = plants_of_each_kind(rng, n, m, p)
    *scaled, rate = in_other_units(rng, *plant)
    plain, design = sweep.place_output(*plant, POLES[:n]), sweep.place_output(*scaled, rate * POLES[:n])
    for field in ("status", "count", "complete"):
        assert np.array_equal(getattr(design, field), getattr(plain, field))
    ranks, expected = sweep.output_invariants(*scaled), sweep.output_invariants(*plant)
    assert np.array_equal(ranks.rank, expected.rank) and np.array_equal(ranks.jacobian_rank, expected.jacobian_rank)
    assert plain.ok.mean() > 0.5


@pytest.mark.slow
def test_blocks(rng):
    A, B, _ = plants_of_each_kind(rng, 4, 2, 1)
    A[4:] += np.eye(4, k=2)
    B[:, :2], B[:, 2:] = 0, rng.standard_normal((16, 2, 2))
    C, coefficients = np.tile(np.eye(4), (16, 1, 1)), sweep.block_coefficients([-1, -2, -3, -4], block_size=2)
    A, B, C, rate = in_other_units(rng, A, B, C, reorder=False)
    design = sweep.assign_blocks(A, B, C, (rate ** [1, 2])[:, :, None, None] * coefficients)
    assert design.ok.all() and (design.rank == 8).all() and (sweep.block_ranks(A, B, C, block_size=2).rank == 8).all()
    for i in range(0, 16, 4):
        assert exact_error(-rate[i] * [1, 2, 3, 4], A[i], B[i], output=design.gain[i], C=C[i]) < 1e-6
    A, B, C, rate = in_other_units(rng, np.ones((4, 3, 3)), *np.ones((2, 4, 3, 3)), reorder=False)
    refused = sweep.assign_blocks(A, B, C, (rate ** [1, 2, 3])[:, :, None, None])
    assert (refused.status == sweep.Status.not_applicable).all()


def test_integral_control(rng):
    A, B, C = plants_of_each_kind(rng, 4, 2, 2)
    A[-4:] -= np.eye(4)
    *scaled, rate = in_other_units(rng, A, B, C)
    design = sweep.tune_beta(*scaled)
    assert design.ok.all() and design.beta_max / rate[:, 0] == pytest.approx(
        sweep.tune_beta(A, B, C).beta_max, rel=0.01
    )


@pytest.mark.parametrize("rate", [1e-12, 1, 1e12])
@pytest.mark.slow
def test_a_servo_and_a_decomposition(rate):
    B, C = np.diag([1e9, 1e-9]), np.diag([1e-12, 1e3])
    F, G = np.kron(np.eye(2), [[0, 1], [-(rate**2), 0]]), np.kron(np.eye(2), [[0], [1]])
    design = sweep.tune_beta(-10 * rate * np.eye(2), B, C, F=F, G=G)
    expected = sweep.tune_beta(-10, 10, 1, F=[[0, 1], [-1, 0]], G=[0, 1])
    assert design.ok and design.beta_max / rate == pytest.approx(expected.beta_max, rel=0.01)
    plant = {"A": rate * np.diag([1, -20]), "B": [[1e12], [1e-12]], "C": [[1e-12, 1e12]]}
    summary = sweep.run({"plant": plant, "controller": {"law": "output", "beta": "auto"}})["controller"].summary
    assert summary["status"] == "solved" and summary["stable"]


@pytest.mark.parametrize("fast", [1e-13, 1e-16, 1e-30])
def test_a_stiff_stable_plant_is_tuned(fast):
    design = sweep.tune_beta([[-1, 1], [0, -1 / fast]], [0, 1 / fast], [1, 0])
    assert design.ok and 0.99 < design.beta_max <= 1
    A = [[0, 1, 0], [-1, -1, 1], [0, 0, -1e4 / fast]]
    design = sweep.tune_beta(A, [0, 0, 1], [1, 0, 0])
    assert design.status == sweep.Status.not_certified and "too stiff" in str(design)
    assert sweep.stabilize(A, [0, 0, 1], [1, 0, 0], evaluations=1).ok


def test_stabilize(rng):
    A, B, C = plants_of_each_kind(rng, 3, 2, 3, each=1)
    A, B, C, _ = in_other_units(rng, -A, B, C)
    for a, b, c in zip(A, B, C):
        design = sweep.stabilize(a, b, c, evaluations=200)
        assert design.ok and exact_poles(a, b, output=design.gain, C=c).real.max() < 0
    for rate in (1e-12, 1e12):
        assert sweep.stabilize([[0, rate], [0, 0]], [0, 1e-9], [1, 1], evaluations=100).ok


@pytest.mark.parametrize("rate", [1e-9, 1e9])
def test_a_plant_that_varies_with_time(rate):
    def design(states, rate):
        def A(t):
            return rate * states[:, None] * jnp.array([[1 + 0.2 * jnp.sin(rate * t), 1], [0, 2]]) / states

        return sweep.place_derivative(A, states * [0, 1], rate * POLES[:2], times=np.linspace(0, 2, 9) / rate)

    states = np.array([1e12, 1e-9])
    plain, scaled = design(np.ones(2), 1), design(states, rate)
    assert scaled.ok.all() and scaled.gain * states == pytest.approx(plain.gain, rel=1e-9)
    T = scaled.similarity * states / [[1], [rate]]
    assert T / T[0, 0, 0] == pytest.approx(plain.similarity / plain.similarity[0, 0, 0], abs=1e-9)
