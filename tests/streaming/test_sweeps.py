"""verify, solvability and simulate; samples and statistics."""

import tomllib

import control
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy import linalg, signal, stats

import sweep
from oracles import ROOT, affine_plant, cases, random_family, unit_parameters
from sweep.inputs.plain_data import fingerprint
from sweep.model.parameters import read_parameters
from sweep.model.samples import SamplesKeys
from sweep.runtime import compiler
from sweep.streaming.sampling import SCRAMBLINGS, make_sampler
from sweep.studies.statistics import binomial_interval, scrambled_interval

PARAMETERS = {"k": {"range": [-1, 3]}, "c": {"range": [-1, 1]}}
SPRING = sweep.Plant(A="[0 1; -k -c]", B="[0; 1]", C="[1 0]", parameters=PARAMETERS)


def draw(parameters, **keys):
    return make_sampler(read_parameters(parameters), SamplesKeys.read(keys)).all_points()


@pytest.mark.parametrize("method", ["random", "sobol", "grid"])
def test_verify_matches_the_closed_form(method):
    result = sweep.verify(SPRING, None, sweep.Samples(method=method, count=40_000))
    theta, summary = result.data["theta"].values, result.summary
    assert np.allclose(theta, draw(PARAMETERS, method=method, count=40_000), rtol=0, atol=1e-15)
    assert (result.data["stable"] == (theta > 0).all(1)).all() and summary["stable"] == (theta > 0).all(1).sum()
    assert summary["interval"] is None if method == "grid" else summary["interval"][0] < 3 / 8 < summary["interval"][1]
    assert result.data["map_counts"].sum() == 40_000 and summary["drivers"][0]["parameter"] == "c"
    distances = np.linalg.norm((theta - [1, 0]) / [2, 1], axis=1)[~result.data["stable"]]
    assert [entry["distance"] for entry in summary["worst"]] == pytest.approx(np.sort(distances)[:10])


def test_a_second_call_compiles_nothing(compiled):
    def run(gain, **keys):
        plant = sweep.Plant(A="[0 1; -k -c]", B="[0; 1]", parameters=PARAMETERS)
        return sweep.verify(plant, sweep.Controller(law="state", gain=gain), sweep.Samples(**keys)).summary["stable"]

    run([1, 1], count=5000)
    sweep.is_stable(np.zeros((5000, 2, 2)))
    before = compiler.programs.seconds
    assert run([2, 3], count=70_001, seed=5) == 70_001 and not sweep.is_stable(np.zeros((70_001, 2, 2))).any()
    assert compiler.programs.seconds == before


@pytest.mark.parametrize(("n", "k", "count"), [(4, 4, 20_000), (5, 6, 5000), (12, 2, 2000), (200, 64, 6)])
def test_dense_families_agree_with_lapack(rng, n, k, count):
    A = random_family(rng, n, k, 0.5 if n < 200 else 0.15)
    result = sweep.verify(affine_plant(A, (2.5 if n < 200 else 1.1) / k**0.5), samples=sweep.Samples(count=count))
    stable = np.linalg.eigvals(A[0] + np.tensordot(result.data["theta"].values, A[1:], 1)).real.max(1) < 0
    assert 0 < stable.mean() < 1 and (result.data["stable"] == stable).all()
    assert (result.data["map_counts"].sum(("cell_x", "cell_y"))[:, 1] == stable.sum()).all()
    assert result.plot().axes


def test_results_do_not_depend_on_the_chunk_size():
    results = [
        sweep.verify(SPRING, None, sweep.Samples(count=150_000, chunk=chunk, method="sobol")) for chunk in (None, 7001)
    ]
    assert results[0].summary == results[1].summary and results[0].data.identical(results[1].data)
    lean = sweep.verify(SPRING, None, sweep.Samples(count=150_000, method="sobol", keep=False))
    assert lean.summary == results[0].summary and "sample" not in lean.data.dims


@pytest.mark.parametrize("count", [11, 2001])
def test_invalid_samples_are_counted(count):
    plant = sweep.Plant(A=-1, B="1/m", parameters={"m": {"range": [-1, 1], "nominal": 1}})
    samples = sweep.Samples(method="grid", count=count)
    summary = sweep.verify(plant, sweep.Controller(law="state", gain=0), samples).summary
    assert (summary["samples"], summary["stable"], summary["invalid"]) == (count, count - 1, 1)
    result = sweep.solvability(plant, sweep.Controller(law="state", poles=[-3]), samples)
    assert result.summary["counts"] == {"solved": count - 1, "invalid": 1}
    assert np.allclose(
        result.data["gain"][result.data["ok"]].values.ravel(),
        2 * result.data["theta"][result.data["ok"]].values.ravel(),
    )


@pytest.mark.parametrize(
    ("keys", "region", "inside"),
    [
        ({}, {"decay": 0.2}, lambda s: s.real < -0.2),
        ({}, {"damping": 0.3, "decay": 0.1}, lambda s: (s.real < -0.3 * abs(s)) & (s.real < -0.1)),
        ({"dt": 2}, {"decay": 0.1}, lambda z: abs(z) < np.exp(-0.2)),
    ],
)
def test_regions(keys, region, inside):
    data = sweep.verify(sweep.Plant(A="[0 1; -k -c]", parameters=PARAMETERS, **keys), region=region).data
    assert (data["stable"] == [inside(np.roots([1, c, k])).all() for k, c in data["theta"].values]).all()


@pytest.mark.parametrize("name", cases("plants"))
def test_physical_plants_take_the_fast_path(name):
    case = cases("plants")[name]
    parameters = {
        key: {"nominal": case["values"][key], "scale": 0.3 * abs(case["values"][key]) or 0.3} for key in case["study"]
    }
    constants = {key: value for key, value in case["values"].items() if key not in parameters}
    plant = sweep.Plant(**{key: case[key] for key in "ABCD" if key in case}, parameters=parameters, constants=constants)
    assert np.allclose(
        np.sort_complex(sweep.closed_loop(plant).poles()),
        np.sort_complex([complex(*z) for z in case["poles"]]),
        atol=1e-6,
    )
    assert sweep.verify(plant).summary["second_pass"] == 0


def test_the_map_of_real_gains_agrees_with_the_exact_discriminant():
    study = tomllib.loads((ROOT / "configs" / "discriminant.toml").read_text())
    data = sweep.run(study | {"samples": {"count": 3000}})["solvability"].data
    a, b, s, *k = sympy.symbols("a b s k:4")
    A, B, C = (
        [[a, 1, 0, 0], [0, b, 1, -1], [0, 0, -1, 1], [0, 1, -1, 0]],
        [[0, 0], [1, 0], [0, 0], [0, 1]],
        [[1, 1, 1, 0], [0, 0, 1, 0]],
    )
    closed = sympy.Matrix(A) + sympy.Matrix(B) * sympy.Matrix(2, 2, k) * sympy.Matrix(C)
    target = sympy.Poly(sympy.prod(s - sympy.Rational(pole) for pole in study["controller"]["poles"]), s).all_coeffs()
    equations = [x - y for x, y in zip(closed.charpoly(s).all_coeffs()[1:], target[1:])]
    quadratic = sympy.Poly(
        sympy.groebner(equations, *k[::2], k[3], k[1], domain=sympy.QQ[a, b].get_field()).exprs[-1], k[1]
    )
    discriminant = sympy.lambdify((a, b), quadratic.discriminant())(*data["theta"].values.T)
    assert quadratic.degree() == 2 and 0.1 < (discriminant < 0).mean() < 0.9
    assert ((data["status"] == sweep.Status.complex_only) == (discriminant < 0)).all()
    assert (data["count"][(discriminant > 0) & data["complete"].values] == 2).all() and data["complete"].mean() > 0.99


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"range": [2, 5]}, stats.uniform(2, 3)),
        ({"nominal": 10, "percent": 20}, stats.uniform(8, 4)),
        ({"nominal": 1, "scale": 2, "distribution": "normal"}, stats.norm(1, 2)),
        ({"nominal": 1, "scale": 2, "range": [0, 5], "distribution": "normal"}, stats.truncnorm(-0.5, 2, 1, 2)),
        ({"nominal": 0, "scale": 1, "range": [9, 11], "distribution": "truncated normal"}, stats.truncnorm(9, 11)),
        ({"range": [0.01, 100], "distribution": "loguniform"}, stats.loguniform(0.01, 100)),
        ({"nominal": 4, "scale": 1, "distribution": "log-normal"}, stats.lognorm(0.25, scale=4)),
    ],
)
@pytest.mark.parametrize("method", ["random", "sobol"])
def test_distributions(keys, law, method):
    points = draw({"a": keys, "b": keys}, count=20_000, method=method)
    assert all(stats.kstest(column, law.cdf).pvalue > 1e-3 for column in points.T)
    assert abs(stats.spearmanr(*points.T).statistic) < 0.03


def test_uniform_in_a_ball():
    points = draw(unit_parameters("x", "y", "z"), count=20_000, ball=2)
    assert stats.kstest((np.linalg.norm(points, axis=1) / 2) ** 3, "uniform").pvalue > 1e-3
    assert stats.kstest(points[:, 0] / np.linalg.norm(points, axis=1), stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_each_sobol_scrambling_is_a_net():
    points = (draw(unit_parameters("x", "y"), count=256 * SCRAMBLINGS, method="sobol")[3::SCRAMBLINGS] + 1) / 2
    for columns in (1, 16, 256):
        assert (np.histogram2d(*points.T, (columns, 256 // columns), [[0, 1]] * 2)[0] == 1).all()


@pytest.mark.parametrize("method", ["random", "sobol"])
@pytest.mark.parametrize("radius", [0.9, 0.05])
def test_intervals_cover_at_their_stated_rate(method, radius):
    covered, count, truth = 0, 2000, np.pi * radius**2 / 4
    for seed in range(400):
        hits = np.linalg.norm(draw(unit_parameters("x", "y"), count=count, method=method, seed=seed), axis=1) < radius
        counts = hits.reshape(-1, SCRAMBLINGS).sum(0)
        low, high = (
            binomial_interval(hits.sum(), count, 0.9) if method == "random" else scrambled_interval(counts, count, 0.9)
        )
        covered += low <= truth <= high
    assert stats.binomtest(covered, 400, 0.9, alternative="less").pvalue > 0.01


def test_accuracy_sets_the_count():
    summary = sweep.verify(SPRING, None, sweep.Samples(accuracy=0.01, confidence=0.99)).summary
    assert summary["samples"] == 26492 and np.ptp(summary["interval"]) < 0.02
    assert summary["interval"] == pytest.approx(stats.binomtest(summary["stable"], 26492).proportion_ci(0.99))


def test_too_many_samples_to_keep_are_refused():
    with pytest.raises(sweep.InputError, match="samples.keep"):
        sweep.verify(SPRING, None, sweep.Samples(count=10**13))


def test_responses_match_scipy():
    K = np.array([[3, 2]])
    data = sweep.simulate(SPRING, sweep.Controller(law="state", gain=K), count=3, initial=[1, -1], duration=5).data
    k, c = data["theta"].values[2]
    loop, t = (
        signal.StateSpace([[0, 1], [-k - 3, -c - 2]], [[0], [1]], np.vstack([[1, 0], -K]), [[0], [1]]),
        data["time"].values,
    )
    assert np.allclose(data["response"][2, :, :, 0], signal.lsim(loop, 0 * t, t, [1, -1])[1], atol=1e-9)
    assert np.allclose(data["response"][2, :, :, 1], signal.lsim(loop, 1 + 0 * t, t)[1], atol=1e-9)


def test_stiff_integral_and_discrete_responses():
    stiff = sweep.Plant(A=[[-1, 1], [0, -1e6]], B=[0, 1e6], C=[1, 0])
    data = sweep.simulate(stiff, sweep.Controller(law="integral", beta=0.25), duration=10).data
    t = data["time"].values
    assert np.allclose(
        data["nominal_response"].sel(signal="y1", experiment="step in v1"), 1 - (1 + t / 2) * np.exp(-t / 2), atol=1e-5
    )
    discrete = sweep.simulate(
        sweep.Plant(A=1, B=1, dt=0.5), sweep.Controller(law="state", poles=[0.5]), duration=3
    ).data
    assert np.allclose(discrete["nominal_response"][:, 0].T, [0.5 ** np.arange(7), 2 - 2 * 0.5 ** np.arange(7)])


@pytest.mark.slow
def test_time_varying_response():
    results = sweep.run(ROOT / "configs" / "time_varying.toml")
    response = results["simulate"].data["nominal_response"].sel(experiment="initial state")
    last = cases("state-derivative")["example-2-time-varying"]["expected"]["samples"][-1]
    assert np.allclose(response[-1, :3], last["x"], rtol=1e-5) and not results["simulate"].summary["warnings"]
    assert np.allclose(results["controller"].data["schedule"][-1], last["K"]) and results["controller"].plot().axes


def test_closed_loop_is_what_python_control_makes(rng):
    system, K = (
        control.ss(*(rng.standard_normal(shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))),
        rng.standard_normal((2, 2)),
    )
    ours, theirs = (
        sweep.closed_loop(sweep.Plant.from_system(system), sweep.Controller(law="output", gain=K)),
        control.feedback(system, K, sign=1),
    )
    assert all(np.allclose(getattr(ours, name), getattr(theirs, name)) for name in "ABCD")
    assert np.allclose(sweep.closed_loop(SPRING, theta={"k": 2}).A, linalg.companion([1, 0, 2])[::-1, ::-1])


@pytest.mark.parametrize("count", [10, 5000])
@pytest.mark.slow
def test_a_pole_that_only_rounding_moves_off_the_axis_is_not_stable(count):
    plant = sweep.Plant(A="[0.92 0; 0 -2-x]", B=[[0.6, 0.4, 0.3], [0, 0, 0]], parameters=unit_parameters("x"))
    controller = sweep.Controller(law="state", gain=[[0.9, 0], [0.8, 0], [0.2, 0]])
    assert sweep.verify(plant, controller, sweep.Samples(count=count)).summary["stable"] == 0
    assert sweep.radius(plant, controller).summary["status"] == "unstable_nominal"


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
def test_untraced_plants_that_agree_near_the_nominal_point_share_no_program():
    def stable(limit):
        plant = sweep.Plant.from_function(lambda x: {"A": 1 if x > limit else -1}, unit_parameters("x"))
        return sweep.verify(plant, samples=sweep.Samples(points=np.arange(2000.0))).summary["stable"]

    assert (stable(49.5), stable(1.5)) == (50, 2)


def test_an_index_out_of_range_reads_its_fill_value():
    def plant(k):
        return {"A": jnp.stack([-k, k]).at[jnp.array([7])].get(mode="fill", fill_value=0.0) + k - 1.5}

    result = sweep.verify(
        sweep.Plant.from_function(plant, unit_parameters("k")), samples=sweep.Samples(points=range(9))
    )
    assert result.summary["stable"] == 2


def test_keys_tell_apart_values_whose_digits_run_together():
    assert fingerprint((0.5, 12.0)) != fingerprint((0.51, 2.0))


def test_likely_slips_earn_a_warning():
    plant = sweep.Plant(A="k", B=1, dt=0.1, parameters={"k": {"nominal": 5, "range": [1, 2]}})
    with pytest.warns(UserWarning) as caught:
        result = sweep.simulate(plant, sweep.Controller(law="state", poles=[-2]), count=3, duration=1)
    assert all(words in " ".join(str(w.message) for w in caught) for words in ("outside the range", "exp(s dt)"))
    assert not result.data["stable"].any() and "3 of the simulated" in result.summary["warnings"][0]
    assert len(result.plot().legends[0].texts) == 3
