"""State, state-derivative and PD feedback."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg
from scipy.interpolate import CubicSpline

import sweep
from exact_loops import exact_error, exact_poles
from oracles import cases, pole_error, poles_of, random_poles, status, third_party

DERIVATIVE, PD = cases("state-derivative"), cases("pd-feedback")


def chain(n):
    return np.eye(n, k=1), np.eye(n)[:, -1:]


@pytest.mark.parametrize(
    ("A", "B", "poles", "gain"),
    [
        (*chain(3), [-2, -2, -2], [[8, 12, 6]]),
        ([[0, 1], [1, 0]], [1, 1], [-1, -3], [[2, 2]]),
        (*(1e6 * X for X in chain(4)), -1e6 * np.arange(1, 5), [[24, 50, 35, 10]]),
        (*chain(2), [-(0.1 + 0.2) + 1j, -0.3 - 1j], [[1.09, 0.6]]),
        ([[0, 1], [-2, -3]], [0, 1], [-4, -5], [[18, 6]]),
        (np.eye(2, k=1, dtype=int), np.array([[0], [2]]), [-1, -2], [[1, 1.5]]),
        (chain(3)[0], np.tile(chain(3)[1], 2), [-1, -2, -3], [[3, 5.5, 3]] * 2),
        (*chain(3), ["-1±2j", -1], [[5, 7, 3]]),
    ],
)
def test_hard_inputs(A, B, poles, gain):
    design = sweep.place(A, B, poles)
    assert design.ok and design.error < 1e-12 and design.gain == pytest.approx(np.array(gain))


def test_a_fixed_mode_is_named():
    design = sweep.place([[-1, 2], [2, -1]], [1, -1], [-2, -4])
    assert status(design) == "impossible" and np.isnan(design.gain).all()
    assert "Fixed modes: +1" in str(design) and "u = -K x" in str(design)


def test_hopeless_sensitivity_is_reported_with_the_gain():
    design = sweep.place(np.diag(np.arange(1, 13)), np.ones(12), -np.arange(1, 13))
    assert status(design) == "ill_conditioned" and design.gain[0, 0] == pytest.approx(-156)


def test_a_stable_target_is_never_solved_by_an_unstable_loop(rng):
    A, B = rng.standard_normal((2, 16, 2, 2))
    design = sweep.place(A, B[..., :1], [-1e-17, -1e3])
    stable = [exact_poles(*loop).real.max() < 0 for loop in zip(A, B[..., :1], design.gain)]
    assert design.ok.tolist() == stable and not all(stable)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*chain(2), [-1 + 1j, -2]), "conjugate"),
        ((*chain(2), [-1]), "1 entries, but A has 2 states"),
        ((*chain(2), [-1, -2, -3]), "3 entries"),
        ((chain(2)[0], [[0, 1]], [-1, -2]), "B has shape"),
        ((np.zeros((3, 2, 2)), np.zeros((2, 2, 1)), [-1, -2]), "broadcast"),
    ],
)
def test_bad_targets_and_shapes(arguments, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.place(*arguments)


def test_classical_problems():
    for problem in third_party("placement.json")["problems"]:
        A, B, poles = np.array(problem["A"]), np.array(problem["B"]), poles_of(problem["poles"])
        design = sweep.place(A, B, poles)
        if B.shape[1] == 1:
            assert np.linalg.norm(design.gain - problem["K_exact"]) < 1e-6 * np.linalg.norm(problem["K_exact"]), (
                problem["name"]
            )
        else:
            assert np.linalg.cond(np.linalg.eig(A - B @ design.gain)[1]) < 2 * problem["scipy"]["cond2_eigenvectors"], (
                problem["name"]
            )
        assert not design.ok or pole_error(A - B @ design.gain, poles) < 1e-6, problem["name"]


@pytest.mark.parametrize("poles", [[-2] * 6, [-2 + 1j, -2 - 1j] * 3, [-1, -1, -1, -2, -2, -3], [0, 0, 0, 0, 0, 0]])
def test_repeated_poles_with_several_inputs(rng, poles):
    A, B = rng.standard_normal((16, 6, 6)), rng.standard_normal((16, 6, 2))
    A[0], B[0] = linalg.block_diag(chain(5)[0], 0), linalg.block_diag(chain(5)[1], 1)
    design = sweep.place(A, B, poles)
    assert design.ok.all()
    assert np.array([np.poly(X) for X in A - B @ design.gain]) == pytest.approx(
        np.tile(np.poly(poles), (16, 1)), rel=1e-6, abs=1e-6
    )


@pytest.mark.slow
def test_uncontrollable_rank_deficient_and_badly_scaled_pairs(rng):
    A, B = rng.standard_normal((16, 6, 6)), rng.standard_normal((16, 6, 2)) @ rng.standard_normal((2, 3))
    A[:, 4:], B[:, 4:] = np.array([[0, 0, 0, 0, -1, 2], [0, 0, 0, 0, -2, -1]]), 0
    Q = np.linalg.qr(rng.standard_normal((16, 6, 6)))[0]
    T = 2.0 ** rng.integers(-20, 20, (16, 6, 1)) * Q
    A, B, poles = T @ A @ np.linalg.inv(T), T @ B, np.array([-2, -3, -1 + 1j, -1 - 1j, -1 + 2j, -1 - 2j])
    found = sweep.controllability(A, B)
    assert (found.order == 4).all() and found.stabilizable.all()
    for design in (sweep.place(A, B, poles), sweep.place(A, B, poles[:4])):
        assert design.ok.all() and max(pole_error(X, poles) for X in A - B @ design.gain) < 1e-6
    assert (sweep.place(A, B, poles - 1).status == sweep.Status.impossible).all()


@pytest.mark.parametrize(
    ("method", "n", "m"),
    [
        ("place", 4, 2),
        ("place", 9, 1),
        pytest.param("place_derivative", 7, 1, marks=pytest.mark.slow),
        ("place_pd", 4, 2),
    ],
)
@pytest.mark.slow
def test_no_solved_design_fails_an_independent_check(rng, method, n, m):
    A, B, poles = rng.standard_normal((2000, n, n)), rng.standard_normal((2000, n, m)), random_poles(rng, 2000, n)
    A[0, 0, 0] = np.nan
    design = getattr(sweep, method)(A, B, poles)
    assert design.status[0] == sweep.Status.invalid
    assert design.ok.mean() > 0.995 if m > 1 else 0.01 < design.ok.mean() < 0.99
    A, B, K, poles = A[design.ok], B[design.ok], design.gain[design.ok], poles[design.ok]
    left = (
        np.eye(n) + {"place": 0, "place_derivative": B @ K}[method]
        if method != "place_pd"
        else np.eye(n) - B @ design.derivative_gain[design.ok]
    )
    closed = np.linalg.solve(left, A if method == "place_derivative" else A - B @ K)
    errors, reported = np.array(list(map(pole_error, closed, poles))), design.error[design.ok]
    # LAPACK cannot confirm a sensitive loop. Of those, the nearest to the tolerance are taken to 120 digits.
    doubted = np.flatnonzero((errors >= 1e-6) | ((errors > reported) & (reported > 1e-7)))
    for i in doubted[np.argsort(-reported[doubted])[:40]]:
        gains = (None, -K[i]) if method == "place_derivative" else (K[i],)
        gains += (design.derivative_gain[design.ok][i],) if method == "place_pd" else ()
        assert exact_error(poles[i], A[i], B[i], *gains) <= reported[i] * 1.001
    assert reported.max() <= 1e-6


@pytest.mark.parametrize(
    "name", [name for name, case in DERIVATIVE.items() if "A" in case["inputs"] and "K" not in case["inputs"]]
)
def test_state_derivative_examples(name):
    given, expected = DERIVATIVE[name]["inputs"], DERIVATIVE[name]["expected"]
    A, B = np.array(given["A"]), np.array(given["B"])
    poles = poles_of(
        sum(given["pole_groups"], []) if "pole_groups" in given else given.get("poles", [[-1, 0], [-2, 0]])
    )
    design = sweep.place_derivative(A, B, poles)
    if "outcome" in expected:
        advice = {"singular_A": "PD feedback", "zero_pole": "nonzero poles", "not_stabilisable": "Fixed modes: +3"}
        assert status(design) == "impossible" and advice[expected["outcome"]] in str(design)
        return
    assert (
        design.ok
        and pole_error(
            np.linalg.solve(np.eye(len(A)) + B @ design.gain, A), poles_of(expected.get("poles") or given["poles"])
        )
        < 1e-9
    )
    if "K" in expected and "T" not in given:
        assert sweep.place_derivative(A, B, poles, method="frobenius").gain == pytest.approx(
            np.array(expected["K"]), abs=1e-9
        )
    if name == "unstable-under-lag":
        assert design.fragility == 2 and "lag" in str(design)
    if name == "near-index-change":
        assert np.linalg.norm(design.gain) < 100 and not sweep.place_derivative(A, B, poles, method="frobenius").ok


def test_a_supplied_gain_that_is_ill_posed():
    given = DERIVATIVE["ill-posed-gain"]["inputs"]
    result = sweep.verify(sweep.Plant(given["A"], given["B"]), sweep.Controller(law="derivative", gain=given["K"]))
    assert (result.summary["stable"], result.summary["invalid"]) == (0, 1)


def varying_A(t):
    return 0.1 * jnp.array([[jnp.exp(-2 * t), -1, 0], [1, 1, jnp.exp(-t)], [jnp.exp(-t), 0, 1]])


def varying_B(t):
    return 0.1 * jnp.array([[0, 0], [1, jnp.exp(-t)], [0, 1]])


def test_time_varying_example():
    design = sweep.place_derivative(varying_A, varying_B, [-2 - 1j, -2 + 1j, -3], times=np.linspace(0, 5, 11))
    assert design.ok.all()
    for sample in DERIVATIVE["example-2-time-varying"]["expected"]["samples"]:
        assert design.gain[int(2 * sample["t"])] == pytest.approx(np.array(sample["K"]))
        assert design.similarity[int(2 * sample["t"])] == pytest.approx(np.array(sample["Q_inv"]))


def test_a_gain_that_escapes_between_the_times_is_caught():
    design = sweep.place_derivative(varying_A, varying_B, [-0.5, -0.2, -3], times=np.linspace(0, 5, 11))
    assert not design.ok.any() and "escapes" in str(design)


def test_an_unbounded_transformation_is_caught():
    design = sweep.place_derivative(
        [[1]], lambda t: jnp.exp(-t * t / 8).reshape(1, 1), [-1], times=np.linspace(0, 10, 41)
    )
    assert not design.ok.any() and "grows" in str(design)


def test_time_varying_loop_follows_its_constant_form():
    def A(t):
        return jnp.array([[1 + 0.2 * jnp.sin(t), 1, 0], [0, 0.5, 2 + 0.2 * jnp.cos(t)], [1, 0, 1]])

    times, B = np.linspace(0, 2, 401), np.array([[0], [0], [1.0]])
    design = sweep.place_derivative(A, B, [-2, -3, -4], times=times)
    closed = CubicSpline(times, np.linalg.solve(np.eye(3) + B @ design.gain, np.array([A(t) for t in times], float)))
    x = integrate.solve_ivp(lambda t, x: closed(t) @ x, (0, 2), [1, 0, 0], rtol=1e-9, atol=1e-12).y[:, -1]
    Z = [[0, 1, 0], [0, 0, 1], [-24, -26, -9]]
    assert design.ok.all() and design.similarity[-1] @ x == pytest.approx(
        linalg.expm(2 * np.array(Z)) @ design.similarity[0][:, 0], rel=1e-4
    )


@pytest.mark.parametrize("name", PD)
@pytest.mark.parametrize("method", ["state", "transformed"])
def test_pd_examples(name, method):
    given, expected = PD[name]["inputs"], PD[name]["expected"]
    A, B = np.array(given["A"]), np.array(given["B"])
    poles = poles_of(given.get("poles", [[-1, 0], [-2, 0]]))
    design = sweep.place_pd(A, B, poles, X=given.get("X", given.get("X_reduced")), S=given.get("S"), method=method)
    if "outcome" in expected:
        assert status(design) == {"ill_posed": "not_applicable", "not_stabilisable": "impossible"}[expected["outcome"]]
        assert sweep.controllability(A, B).stabilizable == (expected["outcome"] == "ill_posed")
        return
    F, D = design.gain, design.derivative_gain
    assert design.ok and pytest.approx(np.array(expected["D"])) == D
    assert np.poly(np.linalg.solve(np.eye(len(A)) - B @ D, A - B @ F)) == pytest.approx(expected["char_poly"])
    if "target_block" not in given:
        assert pytest.approx(np.array(expected["F"])) == F
    elif method == "transformed":
        assert F[:, 2] == pytest.approx(0)
    if "stable_with_lag" in expected:
        assert design.fragility == (0 if expected["stable_with_lag"] else 2)
    if "naive_X" in given:
        assert status(sweep.place_pd(A, B, poles, X=given["naive_X"], method=method)) == "not_applicable"


def test_poles_inside_the_unit_circle_are_never_solved_by_a_loop_outside_it(rng):
    A, B = rng.standard_normal((16, 6, 6)) / 6**0.5, rng.standard_normal((16, 6, 1))
    for pole, solvable in ((0.5, True), (0.999, False)):
        design = sweep.place(A, B, [pole] * 6)
        assert design.ok.any() == solvable and (abs(np.linalg.eigvals((A - B @ design.gain)[design.ok])) < 1).all()
