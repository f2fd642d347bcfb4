"""A design is solved exactly if its gain is good, on the plant as given."""

import jax
import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag

import sweep
import sweep_kernels as kernels
from exact_loops import DIGITS, exact, exact_error, exact_poles, polynomial_of
from oracles import status
from sweep import Status
from sweep.analysis.design.settling.double_double import close_polynomials
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.system import System
from sweep_kernels.tracing.host import on_host


def gaussian(rng, count, *shapes):
    return (rng.standard_normal((count, *shape)) for shape in shapes)


def assert_solved_if_good(ok, errors, reported=None, tolerance=1e-6):
    errors = np.array(errors)
    assert ok.tolist() == (errors <= tolerance).tolist()
    assert reported is None or (errors[ok] <= 1.001 * reported[ok] + 1e-15).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m", "step", "share"), [(10, 2, 6, 0.9), (6, 1, 6, 0.9), (4, 1, 600, 0.2)])
def test_fast_poles_are_solved_if_the_gain_is_good(rng, n, m, step, share):
    (A, B), poles = gaussian(rng, 16, (n, n), (n, m)), -step * np.arange(1, n + 1)
    design = sweep.place(A, B, poles)
    errors = [exact_error(poles, a, b, K) for a, b, K in zip(A, B, design.gain)]
    assert_solved_if_good(design.ok, errors, design.error)
    assert design.ok.mean() > share


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-6, 1e-11])
def test_derivative_and_pd_gains(rng, tolerance):
    (A, B), poles = gaussian(rng, 16, (6, 6), (6, 1)), -3 * np.array([1 + 1j, 1 - 1j, 2, 3, 4, 5])
    design = sweep.place_derivative(A, B, poles / 9, tolerance=tolerance)
    errors = [exact_error(poles / 9, a, b, derivative=-K) for a, b, K in zip(A, B, design.gain)]
    assert_solved_if_good(design.ok, errors, design.error, tolerance)
    design = sweep.place_pd(A, B, poles, tolerance=tolerance)
    errors = [exact_error(poles, *loop) for loop in zip(A, B, design.gain, design.derivative_gain)]
    assert_solved_if_good(design.ok, errors, design.error, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("feedthrough", [False, True])
def test_every_good_output_gain_is_listed(rng, feedthrough):
    (A, B, C), poles = gaussian(rng, 16, (4, 4), (4, 2), (2, 4)), -8.0 * np.arange(1, 5)
    D = np.full((2, 2), 1e-4) if feedthrough else None
    design, lenient = (sweep.place_output(A, B, C, poles, D=D, tolerance=tolerance) for tolerance in (1e-6, 1e3))
    for i in np.flatnonzero(lenient.count == 2):
        good = [K for K in lenient.gains[i] if exact_error(poles, A[i], B[i], output=K, C=C[i], D=D) <= 1e-6]
        assert design.ok[i] == bool(good)
        if good:
            assert np.array_equal(design.gains[i, : design.count[i]], good) and design.complete[i] == (len(good) == 2)
    assert (design.count[design.ok] == 2).sum() >= 4


@pytest.mark.parametrize("factor", [1, 1 + 0.5j])
def test_block_gains(rng, factor):
    A, B = gaussian(rng, 16, (6, 6), (6, 2))
    A, poles = factor * A * np.kron(np.tri(3, k=1), np.ones((2, 2))), -40.0 * np.arange(1, 7)
    B[:, :4] = 0
    design = sweep.assign_blocks(A, B, np.eye(6), sweep.block_coefficients(poles, block_size=2))
    errors = [exact_error(poles, a, b, -K) for a, b, K in zip(A, B, design.gain)]
    assert_solved_if_good(design.ok, errors)
    assert design.ok.mean() > 0.8


def test_repeated_poles_are_settled_by_their_polynomial(rng):
    A, B = gaussian(rng, 16, (6, 6), (6, 1))
    design = sweep.place(A, B, [-20] * 6)
    for a, b, K in zip(A[design.ok], B[design.ok], design.gain[design.ok]):
        assert np.poly(exact_poles(a, b, K) / 20 + 1) == pytest.approx(np.eye(7)[0], abs=2e-5)
    assert design.ok.mean() > 0.8 and not sweep.place(A, B, [-2000] * 6).ok.any()


@pytest.mark.parametrize("poles", [[-1e-14 + 1j, -1e-14 - 1j], [-2e-15 + 1j, -2e-15 - 1j]])
def test_a_barely_damped_target_is_solved_only_by_a_stable_loop(rng, poles):
    A, B = (scale * X for scale, X in zip((30, 1), gaussian(rng, 16, (2, 2), (2, 1))))
    design = sweep.place(A, B, poles)
    stable = [exact_poles(a, b, K).real.max() < 0 for a, b, K in zip(A, B, design.gain)]
    assert not (design.ok & ~np.array(stable)).any() and design.ok.any()


@pytest.mark.parametrize("n", [1, 3, 6])
def test_double_doubles_hold_the_exact_polynomial(rng, n):
    A, B, C, K = gaussian(rng, 4, (n, n), (n, 2), (2, n), (2, 2))
    close = close_polynomials(Interconnection(System(A, B, C), output=1e4 * K))
    with mpmath.workdps(DIGITS):
        for i, (high, low, bound) in enumerate(close):
            coefficients = polynomial_of(exact(A[i]) + exact(B[i]) @ exact(1e4 * K[i]) @ exact(C[i]))[1:]
            assert (abs(exact(high) + exact(low) - coefficients) <= bound).all() and bound[0] < 1e-21


def test_a_deadbeat_loop_that_is_all_rounding_is_solved(rng):
    assert sweep.place(*gaussian(rng, 16, (2, 2), (2, 2)), [0, 0]).ok.all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("poles", [-np.geomspace(0.01, 100, 5), -np.array([1, 1 + 3e-6, 2, 3, 40])])
def test_the_kernel_never_understates_an_error(rng, poles):
    A, B = gaussian(rng, 48, (5, 5), (5, 1))
    design = on_host(jax.vmap(lambda A, B: kernels.place(A, B, poles, tolerance=1e-3)), A, B)(A, B)
    errors = np.array([exact_error(poles, a, b, K) for a, b, K in zip(A, B, design.gain)])
    assert design.ok.any() and (errors <= design.error)[design.ok].all()


def study(rng, count, chunk=None, **more):
    A, B = (X[0] for X in gaussian(rng, 1, (4, 4), (4, 1)))
    plant = {"A": "k * A0", "B": B}
    tables = {"constants": {"A0": A}, "parameters": {"k": {"range": [0.5, 2]}}, "plant": plant}
    tables["controller"] = {"law": "state", "poles": -150.0 * np.arange(1, 5)}
    tables["samples"] = {"count": count} | ({"chunk": chunk} if chunk else {})
    return A, B, tables["controller"]["poles"], sweep.run(tables | more)


@pytest.mark.slow
@pytest.mark.parametrize("count", [16, 200])
def test_studies_settle_each_sample_whatever_its_chunk(count):
    A, B, poles, results = study(np.random.default_rng(1), count, solvability={})
    data = results["solvability"].data
    errors = [exact_error(poles, k * A, B, K) for (k,), K in zip(data["theta"].values, data["gain"].values)]
    assert_solved_if_good(data["ok"].values, errors)
    assert results["solvability"].summary["solved"] == data["ok"].sum() > 0
    chunked = study(np.random.default_rng(1), count, 5, solvability={})[-1]
    assert np.array_equal(chunked["solvability"].data["status"], data["status"])
    summary = results["controller"].summary
    assert (summary["status"] == "solved") == (exact_error(poles, 1.25 * A, B, summary["gain"]) <= 1e-6)


def controller(plant, **keys):
    return sweep.run({"plant": plant, "controller": keys})["controller"].summary


def descriptor(rng, condition):
    U, V = np.linalg.qr(rng.standard_normal((2, 3, 3)))[0]
    return {"A": rng.standard_normal((3, 3)), "B": rng.standard_normal((3, 1)), "E": U * [1, 1, 1 / condition] @ V}


@pytest.mark.parametrize("law", ["state", "derivative", "pd", "output"])
@pytest.mark.parametrize("condition", [30, 1e12])
def test_placement_is_checked_with_E_as_given(rng, law, condition):
    plant, poles = descriptor(rng, condition), np.array([-1.0, -2, -3])
    summary = controller(plant, law=law, poles=poles)
    if law == "output" and summary["gain"] is None:
        assert condition > 1e6 and summary["status"] == "not_found"
        return
    K = np.array(summary["gain"])
    gains = {"derivative": {"derivative": -K}, "output": {"state": -K}}.get(law, {"state": K})
    gains |= {"derivative": summary["derivative_gain"]} if law == "pd" else {}
    good = exact_error(poles, plant["A"], plant["B"], E=plant["E"], **gains) <= 1e-6
    assert summary["status"] == ("solved" if good else "ill_conditioned") and good == (condition < 1e6)


def test_a_nearly_singular_E_is_not_invalid():
    E, A, B = np.array([[1, 1], [1, 1 + 2.0**-52]]), -np.eye(2), np.eye(2)
    summary = controller({"A": A, "B": B, "E": E}, law="state", poles=[-1, -2])
    good = exact_error([-1, -2], A, B, summary["gain"], E=E) <= 1e-6
    assert summary["status"] == ("solved" if good else "ill_conditioned")
    assert controller({"A": A, "B": B, "E": np.ones((2, 2))}, law="state", poles=[-1, -2])["status"] == "invalid"


@pytest.mark.parametrize("keys", [{"law": "integral", "beta": "auto"}, {"law": "output", "stabilize": True}])
def test_stability_is_confirmed_with_E_as_given(keys):
    c = 1 - 1e-9
    plant = {"A": -np.eye(2), "B": [[1], [1]], "C": [[1, 0]], "E": [[1, c], [c, 1]]}
    summary = controller(plant, **keys)
    assert summary["status"] == "solved"
    A, B, C, E = (np.array(plant[name]) for name in "ABCE")
    if keys["law"] == "integral":
        A, E = np.block([[A, 0 * B], [C, 0]]), block_diag(E, 1)
        B, C = np.vstack([B, 0]), np.eye(3)[2:]
    assert exact_poles(A, B, output=summary["gain"], C=C, E=E).real.max() < 0


def test_one_gain_for_a_family_with_E():
    plant = {"A": "[k 0; 0 -1]", "B": "[1; 0]", "C": "[1 0]", "E": "[2 1; 1 1]"}
    tables = {"parameters": {"k": {"range": [1, 3]}}, "plant": plant, "samples": {"count": 16}}
    summary = sweep.run(tables | {"controller": {"law": "output", "stabilize": "family"}})["controller"].summary
    assert summary["status"] == "solved" and summary["gain"][0][0] < -2.8


def test_a_discrete_target_on_the_left_keeps_inside_the_circle(rng):
    A, B = (X[0] for X in gaussian(rng, 1, (6, 6), (6, 1)))
    for law in ("state", "output"):
        summary = controller({"A": A, "B": B, "dt": 1}, law=law, poles=[-0.9999] * 6)
        assert summary["status"] == "ill_conditioned" and not summary["stable"]
    assert status(sweep.place(A, B, [-0.9999] * 6)) == "solved"


def test_a_batch_with_poles_of_its_own_agrees_with_its_members(rng):
    A, B = gaussian(rng, 4, (6, 6), (6, 1))
    poles = -np.outer([1, 6, 7, 600], np.arange(1, 7))
    alone = [sweep.place(*one).status for one in zip(A, B, poles)]
    assert sweep.place(A, B, poles).status.tolist() == alone == [Status.solved] * 3 + [Status.ill_conditioned]
