"""`impossible`, `complex_only` and `stabilizable` need evidence."""

import mpmath
import numpy as np
import pytest

import sweep
import sweep_kernels as kernels
from exact_loops import DIGITS, exact, exact_error
from oracles import status
from sweep import Status
from sweep_kernels.tracing.host import on_host


def hidden_mode():
    A = np.diag([1000.0, -1, -2, -3, -4])
    A[1:, 0] = 1
    return A, np.array([[0.0], [1], [1], [1], [1]])


@pytest.mark.usefixtures("x64")
def test_a_fast_mode_that_nothing_reaches():
    A, B = hidden_mode()
    for found in (sweep.controllability(A, B), on_host(kernels.controllability, A, B)(A, B)):
        assert found.order == 4 and not found.stabilizable and found.fixed_poles[0] == 1000
    assert "Fixed modes: +1000" in str(sweep.place(A, B, -np.arange(1, 6)))
    assert status(sweep.stabilize(A, B, np.eye(5), evaluations=1)) == "impossible"


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("exactly", [True, False])
def test_the_same_mode_in_other_coordinates(rng, exactly):
    A, B = hidden_mode()
    if exactly:
        T = np.tri(5) @ np.tri(5).T
        inverse = np.linalg.inv(T).round()
    else:
        inverse = (T := np.linalg.qr(rng.standard_normal((5, 5)))[0]).T
    A, B = T @ A @ inverse, T @ B
    found = sweep.controllability(A, B)
    assert found.order == 4 and not found.stabilizable and found.fixed_poles[0] == pytest.approx(1000)
    assert not on_host(kernels.controllability, A, B)(A, B).stabilizable
    assert "Fixed modes: +1000" in str(sweep.place(A, B, -np.arange(5, 10)))
    poles = [1000, -5, -6, -7, -8]
    design = sweep.place(A, B, poles)
    assert design.ok and exact_error(poles, A, B, design.gain) < 1e-6


@pytest.mark.parametrize(
    ("A", "B"),
    [
        (np.diag([1, 2]), [1, 1e-30]),
        ([[1, 1], [1e-20, 2]], [1, 0]),
        (np.diag([1, 1 + 1e-12]), [1, 1]),
        ([[2, 1], [1, 2]], [1, 1 + 1e-12]),
        (np.diag([-1e14, 1, 2]), [1, 1, 1]),
        (np.zeros((2, 2)), [[1, 1], [1, 1 + 1e-12]]),
    ],
)
@pytest.mark.slow
def test_a_weak_coupling_is_not_impossible(A, B):
    found = sweep.controllability(A, B)
    assert found.order == len(A) and found.stabilizable
    assert sweep.place(A, B, -np.arange(3, 3 + len(A))).status != Status.impossible
    assert sweep.stabilize(A, B, np.eye(len(A)), evaluations=1).status != Status.impossible


@pytest.mark.parametrize(
    ("block", "stable"),
    [
        ([[-1e-30, 0], [0, -1]], True),
        ([[0, 0], [0, -1]], False),
        ([[-1e-20, 1], [-1, 0]], True),
        ([[0, 1], [-1, 0]], False),
    ],
)
def test_fixed_modes_beside_the_axis(block, stable):
    A, B = np.ones((3, 3)), [1, 0, 0]
    A[1:, 0], A[1:, 1:] = 0, block
    assert sweep.controllability(A, B).stabilizable == stable
    assert status(sweep.place(A, B, [-1])) == ("solved" if stable else "impossible")


@pytest.mark.parametrize(("mode", "expected"), [(0.5, "solved"), (-2, "impossible"), (-1, "impossible")])
def test_the_fixed_mode_of_a_discrete_plant(mode, expected):
    tables = {
        "plant": {"A": [[2, 1], [0, mode]], "B": [[1], [0]], "dt": 1},
        "controller": {"law": "state", "poles": [0.1]},
    }
    assert sweep.run(tables)["controller"].summary["status"] == expected


@pytest.mark.slow
def test_a_rounded_fixed_mode_is_found_whatever_its_neighbours(rng):
    A, B = rng.standard_normal((64, 8, 8)), rng.standard_normal((64, 8, 1))
    A[:, -1], B[:, -1] = 3 * np.eye(8)[-1], 0
    Q = np.linalg.qr(rng.standard_normal((64, 8, 8)))[0]
    A, B = Q @ A @ Q.mT, Q @ B
    found = sweep.controllability(A, B)
    assert (found.order == 7).all() and not found.stabilizable.any() and found.fixed_poles[:, 0] == pytest.approx(3)
    assert (sweep.place(A, B, -np.arange(1, 9) / 4).status == Status.impossible).all()


def test_inverting_E_proves_nothing_impossible():
    c = 1 - 2.0**-48
    tables = {"plant": {"A": np.diag([1, 2]), "B": [[1], [0]], "E": [[1, c], [c, 1]]}}
    summary = sweep.run(tables | {"controller": {"law": "state", "poles": [-1, -2]}})["controller"].summary
    assert summary["status"] in ("solved", "ill_conditioned", "not_found")
    tables = {"plant": {"A": [[3, 2], [1, 2]], "B": [[3], [1]], "E": [[3, 1], [1, 1]]}}
    summary = sweep.run(tables | {"controller": {"law": "state", "poles": [-1, -3]}})["controller"].summary
    assert summary["status"] == "impossible" and "Fixed modes: +2" in summary["reason"]


@pytest.mark.parametrize("fast", [1e3, 1e6, 1e14])
def test_a_stiff_plant_whose_states_are_all_measured_is_not_impossible(rng, fast):
    A, B, C = np.diag([-fast, 1, 2, -3]), rng.standard_normal((16, 4, 1)), rng.standard_normal((16, 4, 4))
    poles = [-fast, -1, -2, -4]
    design = sweep.place_output(A, B, C, poles)
    assert not (design.status == Status.impossible).any() and (fast > 1e3 or design.ok.any())
    assert all(exact_error(poles, A, B[i], output=design.gain[i], C=C[i]) < 1e-6 for i in np.flatnonzero(design.ok))


@pytest.mark.parametrize("fast", [1, 1e5, 1e7])
def test_no_real_gain_is_claimed_only_if_the_discriminant_is_negative(rng, fast):
    modes, poles = np.array([-fast - 1, 1, 2, -3]), np.array([-fast, -1.5, -2.5, -4])
    B, C = rng.standard_normal((16, 4, 2)), rng.standard_normal((16, 2, 4))
    design = sweep.place_output(np.diag(modes), B, C, poles)
    assert not (design.status == Status.impossible).any() and design.ok.any()
    with mpmath.workdps(DIGITS):
        for i in np.flatnonzero(design.status == Status.complex_only):
            # At each pole, det(I - K T) = 1 - trace(K T) + det(K) det(T) = 0. That gives K as a line in t = det K.
            T = [exact(C[i]) / (exact(z) - exact(modes)) @ exact(B[i]) for z in poles]
            inverse = mpmath.matrix([X.T.ravel().tolist() for X in T]) ** -1
            w, v = inverse * mpmath.ones(4, 1), inverse * mpmath.matrix([determinant(X.ravel()) for X in T])
            a, c = determinant(v), determinant(w)
            assert (determinant(v + w) - a - c - 1) ** 2 < 4 * a * c
    assert fast > 1 or (design.status == Status.complex_only).any()


def determinant(entries):
    return entries[0] * entries[3] - entries[1] * entries[2]


def test_a_static_gain_that_is_weak_but_real():
    weak, none = (sweep.tune_beta(-np.eye(2), [[1, 1], [1, 1 + gap]], np.eye(2)) for gap in (5e-13, 0))
    assert status(weak) == "not_certified" and status(none) == "impossible"
