import numpy as np
import pytest
from scipy import integrate

import sweep
from oracles import cases, pole_error, poles_of, status

LUNZE = cases("lunze")
BLOCK_FORM = [name for name, case in LUNZE.items() if "F" in case["inputs"]]


def tune(given, **options):
    return sweep.tune_beta(
        *(given[x] for x in "ABC"), **{x: given[x] for x in "DFG"}, proportional=given.get("K1"), **options
    )


@pytest.mark.parametrize("name", BLOCK_FORM)
def test_examples(name):
    given, expected = LUNZE[name]["inputs"], LUNZE[name]["expected"]
    designs = expected.get("designs", [])
    found = tune(given, beta=np.resize([design["beta"] for design in designs] or [1], 2))
    for i, design in enumerate(designs[:2]):
        assert np.allclose(found.gain[i], design["K"]) and found.ok[i] == (design["series_test"] < 1)
        assert design["series_test"] * (1 - 1e-12) <= found.test[i] <= 1.01 * design["series_test"]
        assert design["stable"] or found.status[i] == sweep.Status.not_certified
    intervals = expected.get("certified_beta", expected.get("series_certified_beta"))
    if top := expected.get("beta_bar") or (intervals and intervals[-1][1]):
        assert 0.99 * top < found.beta_max[0] <= top
    else:
        assert not found.ok.any() and not found.beta_max[0] > 0
    if name == "zero-static-gain":
        assert (found.status == sweep.Status.impossible).all()


@pytest.mark.parametrize("name", ["beta-two-intervals", "beta-interval-away-from-zero", "theorem-2-false"])
def test_the_automatic_beta_is_certified(name):
    design, intervals = tune(LUNZE[name]["inputs"]), LUNZE[name]["expected"].get("certified_beta")
    if intervals:
        assert design.ok and any(low < design.beta < high for low, high in intervals)
    else:
        assert status(design) == "not_certified" and np.isnan(design.gain).all()


@pytest.mark.parametrize("zeta", [0.7, 0.03, 0.003])
def test_the_integral_of_a_ringing_plant(zeta):
    h = zeta / np.sqrt(1 - zeta**2)
    area = 2 / 5 * (zeta + np.exp(-h * (np.pi - np.arccos(zeta))) / (1 - np.exp(-h * np.pi)))
    assert 0.99 < area * sweep.tune_beta([[0, 1], [-25, -10 * zeta]], [0, 25], [1, 0]).beta_max <= 1


@pytest.mark.parametrize("fast", [1e-3, 1e-6, 1e-9])
def test_the_integral_of_a_stiff_plant(fast):
    design = sweep.tune_beta([[-1, 1], [0, -1 / fast]], [0, 1 / fast], [1, 0])
    assert design.ok and 0.99 < (1 + fast) * design.beta_max <= 1


def test_ringing_that_outlasts_a_larger_smooth_mode():
    A, B, C = np.array([[-0.3, 0, 0], [0, -0.05, 20], [0, -20, -0.05]]), np.array([1, 0, 1]), np.array([1, 4, 0])
    modes, vectors = np.linalg.eig(A)
    t, residues = np.linspace(0, 400, 2_000_001), (C @ vectors) * np.linalg.solve(vectors, B) / modes
    area = integrate.trapezoid(abs((np.exp(t[:, None] * modes) @ residues).real), t)
    assert 0.99 < sweep.tune_beta(A, B, C).beta_max * area / abs(residues.sum()) <= 1


@pytest.mark.slow
def test_no_false_certificate(rng):
    count = 2000
    A, B, C, D = (rng.standard_normal((count, *shape)) for shape in ((4, 4), (4, 2), (2, 4), (2, 2)))
    A -= (np.linalg.eigvals(A).real.max(1) + rng.uniform(0.05, 2, count))[:, None, None] * np.eye(4)
    design = sweep.tune_beta(A, B, C, D=D)
    K = design.gain * (design.beta_max / design.beta)[:, None, None]
    assert design.ok.all() and (np.linalg.eigvals(np.block([[A, B @ K], [C, D @ K]])).real < 0).all()

    B, C, G = B[..., :1], C[:, :1], np.array([[0], [1]])
    F = np.array([[[0, 1], [-w * w, 0]] for w in 10 ** rng.uniform(-2, 0.5, count)])
    design = sweep.tune_beta(A, B, C, F=F, G=G, beta=10 ** rng.uniform(-2, 0, count))
    stable = (np.linalg.eigvals(np.block([[A, B @ design.gain], [G @ C, F]])).real < 0).all(1)
    assert 0.05 < design.ok.mean() < stable.mean() < 0.95 and stable[design.test < 1].all()


def test_an_unstable_plant_is_not_applicable():
    assert (sweep.tune_beta([[[1]], [[0]]], [[1]], [[1]]).status == sweep.Status.not_applicable).all()
    assert status(sweep.tune_beta([[0, 5], [-5, 0]], [0, 1], [1, 0])) == "not_applicable"


def stabilise(name, beta):
    given = LUNZE[name]["inputs"]
    plant = {letter: given[f"{letter}_plant"] for letter in "ABC"}
    return sweep.run({"plant": plant, "controller": {"law": "output", "beta": beta}})["controller"].summary


def test_decomposition():
    summary, expected = stabilise("decompose", 1), LUNZE["decompose"]["expected"]
    assert (
        summary["status"] == "solved"
        and np.allclose(summary["gain"], [[-6]])
        and 0.99 * 3.5 < summary["beta_max"] <= 3.5
    )
    assert pole_error(np.diag(poles_of(summary["poles"])), poles_of(expected["designs"][0]["poles"])) < 1e-9
    assert stabilise("decompose-refused", "auto")["status"] == "not_applicable"


def test_tune_reports_certified_beside_stable_intervals():
    lag = sweep.Plant(A=[[-1.5, -0.5], [1, 0]], B=["k", 0], C=[0, 0.5], parameters={"k": {"range": [0.5, 1.5]}})
    result = sweep.tune(lag, sweep.Controller(law="integral"), count=100)
    ((low, certified),), ((_, stable),) = result.summary["certified_intervals"], result.summary["stable_intervals"]
    assert low == 0 and 0.33 < certified <= 1 / 3 and stable == pytest.approx(1.5, rel=1e-6)
    assert 0 < result.summary["beta"] < certified and result.summary["share_stable"] == 1
    # The loop is stable for 0 < k beta < 1.5.
    data = result.data
    assert np.allclose(data["upper"], np.clip((1.5 / data["beta"] - 1) / 0.5, 0, 2), rtol=2e-3)
    assert (data["share_stable"][data["beta"] < 1] == 1).all() and data["share_stable"][-1] < 0.3


@pytest.mark.slow
def test_tune_for_a_servo():
    plant = sweep.Plant(A=-10, B=10, C=1)
    summary = sweep.tune(plant, sweep.Controller(law="integral", frequencies=[1])).summary
    ((low, high),), expected = summary["certified_intervals"], LUNZE["oscillator-certified"]["expected"]
    ((true_low, true_high),) = expected["series_certified_beta"]
    assert true_low <= low < 1.01 * true_low and 0.99 * true_high < high <= true_high
    assert summary["stable_intervals"][-1][1] == pytest.approx(expected["stability_limit"], rel=1e-6)
