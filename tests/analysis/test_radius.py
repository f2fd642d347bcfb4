import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from oracles import affine_plant, cases, margin_plant, random_family, unit_parameters
from sweep.analysis.exact.functions import TooHard
from sweep.analysis.radius import boxes, enclosures
from sweep.analysis.radius.witness import Witnesses
from sweep.analysis.verdict.verifier import Verifier

MARGINS = cases("margins")
XY = unit_parameters("x", "y")


def assert_brackets(summary, radius, tolerance=0.01):
    assert summary["status"] == "closed" and summary["lower"] <= radius <= summary["upper"] * (1 + 1e-9)
    assert summary["upper"] - summary["lower"] <= tolerance * summary["upper"]


@pytest.fixture(params=["polynomials", "lyapunov"])
def each_route(request, monkeypatch):
    def refuse(*_):
        raise TooHard

    if request.param == "lyapunov":
        monkeypatch.setattr("sweep.analysis.radius.prover.guardians", refuse)


@pytest.mark.parametrize("name", [name for name in MARGINS if name != "ackermann_isolated_point"])
@pytest.mark.slow
def test_published_margins(name):
    problem = MARGINS[name]
    tolerance = {"two_mass_spring_robstab": 1e-3, "ackermann_unstable_disc": 1e-3, "fiat_dedra": 0.1}.get(name, 0.01)
    summary = sweep.radius(margin_plant(problem), norm="inf", tolerance=tolerance, budget=300).summary
    assert_brackets(summary, problem["reference"], tolerance)
    assert summary["cause"] == ("undefined" if name == "fiat_dedra" else "unstable")


@pytest.mark.slow
def test_roots_that_only_touch_the_axis_end_the_proof():
    summary = sweep.radius(margin_plant(MARGINS["ackermann_isolated_point"]), norm="inf", boxes=5000).summary
    assert 0.35 < summary["lower"] < 4 / 11


@pytest.mark.slow
def test_an_isolated_failure_is_found_with_few_exact_verdicts(monkeypatch):
    asked, exact = [], Verifier.exact
    monkeypatch.setattr(Verifier, "exact", lambda self, theta, K: asked.append(len(theta)) or exact(self, theta, K))
    summary = sweep.radius(margin_plant(MARGINS["ackermann_isolated_point"]), norm="inf", budget=300).summary
    assert_brackets(summary, 4 / 11)
    assert summary["witness"] == {"q1": 1, "q2": 1}
    assert sum(asked) < summary["boxes"] / 10


@pytest.mark.parametrize("name", ["radius-closed-form", "radius-example-1-K1", "radius-example-1-K2"])
def test_belozyorov(each_route, name):
    given, expected = (cases("output-feedback")[name][part] for part in ("inputs", "expected"))
    constants = dict(zip(("A0", "A1", "A2"), [given["A"], *given["dA_dtheta"]]))
    plant = sweep.Plant("A0 + x*A1 + y*A2", given["B"], given["C"], parameters=XY, constants=constants)
    summary = sweep.radius(plant, sweep.Controller(law="output", gain=given["K"]), budget=300).summary
    assert_brackets(summary, expected["radius"] * (1 - 1e-8))
    assert summary["upper"] == pytest.approx(expected["radius"], rel=1e-5)
    assert list(summary["witness"].values()) == pytest.approx(expected["critical_theta"], abs=2e-3)


def test_a_crossing_between_grid_frequencies():
    summary = sweep.radius(sweep.Plant(polynomial=[1, 3, 2, "4 + d"], parameters=unit_parameters("d"))).summary
    assert_brackets(summary, 2)
    assert summary["frequency"] == pytest.approx(2**0.5) and summary["alone"]["d"] == pytest.approx([-4, 2], rel=1e-5)


@pytest.mark.slow
def test_dense_affine_family_of_eight_states(rng):
    A = random_family(rng, 8, 4)
    summary = sweep.radius(affine_plant(A), budget=300).summary
    directions = rng.standard_normal((20_000, 4))
    inside = summary["lower"] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert summary["status"] == "closed" and np.linalg.eigvals(A[0] + np.tensordot(inside, A[1:], 1)).real.max() < 0
    assert np.linalg.eigvals(A[0] + np.tensordot(list(summary["witness"].values()), A[1:], 1)).real.max() > -1e-12


@pytest.mark.parametrize("island", ["q - 1", "0.5 - exp(-q*log(2))", "tanh(sqrt(q) - 1)"])
@pytest.mark.parametrize("norm", [2, "inf"])
@pytest.mark.parametrize("blind", [False, True])
def test_the_lower_bound_never_passes_an_island(rng, monkeypatch, island, norm, blind):
    """The damping is negative in a disc a thousandth of the radius across. A blind proof gets no witnesses."""
    if blind:
        monkeypatch.setattr(Witnesses, "offer", lambda *_: None)
    x, y = np.random.default_rng(len(island)).uniform(0.4, 0.9, 2) * rng.choice([-1, 1], 2)
    size = 5e-4 * max(abs(x), abs(y))
    constants = {"q": f"((x - {x})^2 + (y - {y})^2) / {size}^2"}
    plant = sweep.Plant(A=[[0, 1], ["x - 2", f"-({island})"]], parameters=XY, constants=constants)
    summary = sweep.radius(plant, norm=norm, boxes=1500 if blind else 10**6, budget=300).summary
    radius = np.linalg.norm([x, y], float(norm)) - size
    assert 0.5 * radius < summary["lower"] <= radius
    if not blind:
        assert_brackets(summary, radius)


@pytest.mark.parametrize(
    ("entry", "radius", "cause"),
    [
        ("-1 - 1/(x - 2)^2", 2, "undefined"),
        ("-1 - sqrt(1.5 + x)", 1.5, "undefined"),
        ("-1 - log(3 - x)^2", 3, "undefined"),
        ("-1 - tan(x)^2", np.pi / 2, "undefined"),
        ("-5 + asin(x) + acos(x/2)", 1, "undefined"),
        ("sin(x) - 0.5*cos(x)", np.arctan(0.5), "unstable"),
        ("cosh(x) + sinh(x) - 3", np.log(3), "unstable"),
        ("max(abs(x - 0.5), atan(x), min(x, 0)) - 2", 1.5, "unstable"),
        ("2^x - 8", 3, "unstable"),
    ],
)
def test_every_function_and_where_it_ends(entry, radius, cause):
    summary = sweep.radius(sweep.Plant(A=entry, parameters=unit_parameters("x")), budget=300).summary
    assert_brackets(summary, radius)
    assert summary["cause"] == cause


@pytest.mark.parametrize("op", [*enclosures._RULES, 2, 3, -1, -2, 1.5])
def test_enclosures_hold_every_value(rng, op):
    count, names = 4000, {"mul": "multiply", "neg": "negative", "div": "divide", "min": "minimum", "max": "maximum"}
    e = np.clip(rng.uniform(-1.5, 1.5, (50, 2, count)), -1, 1)
    forms, values = [], []
    for _ in range(2 if op in ("add", "mul", "div", "pow", "min", "max") else 1):
        centre, slopes = (
            rng.standard_normal(count) * 10 ** rng.uniform(-1, 1, count),
            rng.standard_normal((2, count)) * 10 ** rng.uniform(-9, 1, count),
        )
        forms.append(enclosures.enclosure(centre, slopes, 0.0, abs(centre)))
        values.append(centre.astype(np.longdouble) + (slopes * e.astype(np.longdouble)).sum(1))
    with np.errstate(all="ignore"):
        result = enclosures.apply(op, *forms) if isinstance(op, str) else enclosures.apply("pow", *forms, op)
        true = getattr(np, names.get(op, op))(*values) if isinstance(op, str) else values[0] ** op
        holds = (
            (abs(true - result.centre - (result.slopes * e).sum(1)) <= result.radius)
            & (result.low <= true)
            & (true <= result.high)
        )
    defined = np.isfinite(result.radius)
    assert defined.mean() > 0.3 and holds[:, defined].all()


@pytest.mark.parametrize(
    ("plant", "controller", "region", "radius", "cause"),
    [
        ({"A": "x + y", "B": 1}, {"law": "state", "poles": [-2]}, None, 2**0.5, "unstable"),
        ({"A": "x + y", "B": 1}, {"law": "state", "poles": [-2]}, {"decay": 1}, 0.5**0.5, "unstable"),
        ({"A": "-9 + y", "B": "1 + x"}, {"law": "derivative", "gain": 1}, None, 2, "ill_posed"),
        ({"A": "-9 + y", "B": "1 + x"}, {"law": "pd", "gain": 0, "derivative_gain": 0.25}, None, 3, "ill_posed"),
        ({"A": "-9 + y", "B": 1, "C": 0, "D": "x"}, {"law": "output", "gain": 0.5}, None, 2, "ill_posed"),
        ({"A": "-1", "B": "2 + x + y", "C": 1}, {"law": "integral", "beta": 0.5}, None, 2**0.5, "unstable"),
        ({"A": "[-1 0; 0 -9 + y]", "E": "[1 x; x 4]"}, None, None, 2, "ill_posed"),
        ({"A": "[0 1; -4 -3+x+y]"}, None, {"damping": 0.5}, 0.5**0.5, "unstable"),
        ({"A": "[0 1; -4 -3+x+y]"}, None, {"damping": 0.5, "decay": 1.25}, 0.125**0.5, "unstable"),
        ({"A": "[0.5 x; -x y/100+0.5]", "dt": 0.1}, None, None, 0.8660110, "unstable"),
        ({"A": "-0.5 + x + y", "dt": 1}, None, {"decay": np.log(1.25)}, 0.3 / 2**0.5, "unstable"),
    ],
)
@pytest.mark.slow
def test_laws_regions_and_discrete_time(each_route, plant, controller, region, radius, cause):
    result = sweep.radius(
        sweep.Plant(**plant, parameters=XY), controller and sweep.Controller(**controller), region=region, budget=300
    )
    assert_brackets(result.summary, radius)
    assert result.summary["cause"] == cause


def test_repeated_poles_everywhere(each_route):
    assert_brackets(
        sweep.radius(sweep.Plant(A="[x+y-1 1; 0 x+y-1]", parameters=XY), tolerance=0.1, budget=300).summary,
        0.5**0.5,
        0.1,
    )


@pytest.mark.slow
def test_jax_functions_are_proved_unless_they_cannot_be_bounded():
    def smooth(x, y):
        return {
            "A": jnp.diag(jnp.array([-1.0, -2])).at[0, 0].add(jnp.sin(jnp.array([x, y])[jnp.array([1, 0])].sum()) * 2)
        }

    assert_brackets(sweep.radius(sweep.Plant.from_function(smooth, XY), budget=300).summary, np.pi / 6 / 2**0.5)
    summary = sweep.radius(sweep.Plant.from_function(lambda x, y: {"A": jnp.floor(x) - 1.5}, XY)).summary
    assert (summary["status"], summary["lower"]) == ("unprovable", None) and "floor" in summary["obstacle"]
    assert summary["upper"] == pytest.approx(2, rel=1e-4)


def test_the_ends_of_the_scale():
    unstable = sweep.radius(sweep.Plant(A="x + y + 1", parameters=XY)).summary
    assert (unstable["lower"], unstable["upper"], unstable["status"]) == (0, 0, "unstable_nominal")
    safe = sweep.radius(sweep.Plant(A="-1 - x^2 - y^2", parameters=XY), limit=50).summary
    assert (safe["lower"], safe["upper"], safe["witness"], safe["status"]) == (50, None, None, "beyond_limit")


def test_a_budget_or_an_interrupt_leaves_a_true_bracket(monkeypatch):
    plant = margin_plant(MARGINS["ackermann_unstable_disc"])
    summary = sweep.radius(plant, norm="inf", boxes=12).summary
    assert summary["status"] == "budget" and summary["lower"] < 3 / 11 <= summary["upper"] * (1 + 1e-9)
    calls, split = iter(range(8)), boxes._split

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return split(*arguments)

    monkeypatch.setattr(boxes, "_split", interrupted)
    summary = sweep.radius(plant, norm="inf").summary
    assert summary["status"] == "budget" and summary["interrupted"] and summary["lower"] < 3 / 11


@pytest.mark.slow
def test_many_gains_in_one_call(each_route, rng):
    gains = rng.uniform(-0.2, 4, (200, 1, 2))
    data = sweep.radius(
        sweep.Plant(A="[0 1; x x+y]", B="[0; 1]", parameters=XY),
        sweep.Controller(law="state", gain=gains),
        tolerance=0.05,
        budget=300,
    ).data
    radius = np.maximum(np.minimum(gains[:, 0, 0], gains[:, 0, 1] / 2**0.5), 0)
    assert (
        (data["lower"] <= radius).all()
        and (radius <= data["upper"]).all()
        and (data["lower"] >= 0.95 * data["upper"]).all()
    )


@pytest.mark.slow
def test_each_sample_as_the_design_point():
    plant = sweep.Plant(A=1, B="b", parameters={"b": {"range": [1, 3]}})
    data = sweep.radius(plant, sweep.Controller(law="state", poles=[-1]), at_samples=30).data
    radius = data["theta"].values[:, 0] / 2
    assert (data["sample_lower"] <= radius).all() and np.allclose(data["sample_upper"], radius, rtol=0.01)
    assert (data["sample_status"] == "closed").all()


def test_an_underflowed_curvature_still_counts():
    with np.errstate(all="ignore"):
        result = enclosures.apply("div", 1.0, enclosures.enclosure(np.array([2e110]), np.array([[1e110]]), 0.0, 2e110))
    assert result.low <= 1 / 3e110 and result.high >= 1e-110
