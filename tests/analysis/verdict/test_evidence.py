"""Loops whose verdict float64 alone gets wrong, in either direction."""

from fractions import Fraction
from math import comb

import control
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from flint import fmpq, fmpq_poly
from scipy import linalg, signal

import sweep
from oracles import exactly_stable, unit_parameters
from sweep.analysis.exact import roots as exact_roots
from sweep.analysis.verdict.second_pass import second_verdicts
from sweep_kernels.stability.region import Region
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tolerances import EPS
from sweep_kernels.tracing.host import on_host
from sweep_kernels.tracing.rounding import with_slack

pytestmark = pytest.mark.filterwarnings("ignore:parameters.*is not used", "ignore:JAX cannot trace")
X = unit_parameters("x")
exact = np.frompyfunc(Fraction, 1, 1)


def share_stable(plant, controller=None, count=1, **keys):
    return sweep.verify(plant, controller, sweep.Samples(count=count), **keys).summary["probability"]


def companion(coefficients):
    return linalg.companion(coefficients)[::-1, ::-1]


def cancelling_loop(a):
    """A gain of 1e15 that leaves poles of size 1: the rounded closed loop is all noise."""
    A, b = companion(np.poly([-a] * 3)), np.array([2.9, 0.7])
    return A, np.outer([0, 0, 1], b), np.outer(b / 8.9, (A - companion(np.poly([-0.5] * 3)))[2])


def test_the_last_resort_works_on_the_gain_as_given():
    truths, rounded = [], []
    for a in range(199232, 199244):
        A, B, K = cancelling_loop(float(a))
        truths.append(exactly_stable(exact(A) - exact(B) @ exact(K)))
        rounded.append(exactly_stable(A - B @ K))
        results = sweep.run({"plant": {"A": A, "B": B}, "controller": {"law": "state", "gain": K}, "verify": {}})
        nominal = results["controller"].summary
        assert results["verify"].summary["stable"] == nominal["stable"] == (nominal["poles"][0][0] < 0) == truths[-1]
    assert truths != rounded and any(truths) and not all(truths)


@pytest.mark.slow
def test_no_radius_is_proved_round_a_loop_that_only_rounding_makes_stable():
    A, B, K = next(
        (A, B, K)
        for A, B, K in map(cancelling_loop, np.arange(199232.0, 199300))
        if exactly_stable(A - B @ K) and not exactly_stable(exact(A) - exact(B) @ exact(K))
    )
    plant, controller = sweep.Plant(A, B, parameters=X), sweep.Controller(law="state", gain=K)
    assert sweep.radius(plant, controller).summary["status"] == "unstable_nominal"
    assert share_stable(plant, controller, 1500) == 0


C = 1 - 1e-7


@pytest.mark.parametrize(
    "keys",
    [
        {"A": np.diag([-0.9999999, 0.5]), "dt": 1},
        {"A": np.diag([-0.9999, 0.999999]), "dt": 1},
        {"A": np.diag([-1 + 2.0**-53, 1 - 2.0**-53]), "dt": 1},
        {"polynomial": signal.butter(6, 0.97)[1], "dt": 1},
        {"A": -np.eye(2), "E": [[1, C], [C, 1]]},
        {"A": -np.eye(2), "E": [[1, 1 - 2.0**-53], [1 - 2.0**-53, 1]]},
        {"A": np.diag(-np.geomspace(1e-20, 1e20, 12)) + np.eye(12, k=1)},
    ],
)
def test_what_one_test_cannot_decide_goes_to_the_next(keys):
    assert share_stable(sweep.Plant(**keys, parameters=X)) == 1


@pytest.mark.parametrize("keys", [{"A": np.diag([-0.9999999, 0.5]), "dt": 1}, {"A": -np.eye(2), "E": [[1, C], [C, 1]]}])
def test_nor_does_the_compiled_test_refute_them(keys):
    assert share_stable(sweep.Plant(**keys, parameters=X), count=1500) == 1


@pytest.mark.slow
def test_a_witness_is_not_stable():
    plant = sweep.Plant(
        polynomial=[f"{comb(6, i)}*a^{i}" for i in range(7)], dt=1, parameters={"a": {"nominal": 0.5, "scale": 0.1}}
    )
    summary = sweep.radius(plant, boxes=2000).summary
    assert summary["lower"] <= 5 and summary["witness"]["a"] >= 1 and summary["upper"] == pytest.approx(5, rel=1e-6)


@pytest.mark.slow
def test_a_value_that_only_float64_cannot_hold_is_no_witness():
    summary = sweep.radius(sweep.Plant(A="-exp(100*x)", parameters=X), boxes=300).summary
    assert summary["upper"] is None and summary["witness"] is None


RANGES = {name: {"range": [0.1, 2]} for name in "abc"}


def free_masses(a, b, c):
    K = np.array([[a, -a, 0], [-a, a + b, -b], [0, -b, b]]) / np.array([[c], [3], [7]])
    return control.ss(np.block([[0 * K, np.eye(3)], [-K, -0.1 * K - np.eye(3)]]), np.ones((6, 1)), np.eye(6), 0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sweep.Plant(A="[-(a+b) a b; a -(a+c) c; b c -(b+c)]", parameters=RANGES),
        lambda: sweep.Plant(A="[-0.8*a 0.1*a 0.7*a; 0.1 -0.4 0.3; 0.7 0.3 -1]", parameters=RANGES),
        lambda: sweep.Plant(A="[-(0.1+0.2)*a/3 0.1*a/3 0.2*a/3; b -b 0; c 0 -c]", parameters=RANGES),
        lambda: sweep.Plant(A="[cos(a) sin(a); -sin(a) cos(a)]", dt=1, parameters=RANGES),
        lambda: sweep.Plant(A="(a + b)^2 - a^2 - 2*a*b - b^2", parameters=RANGES),
        lambda: sweep.Plant(A="sin(a)^2 + cos(a)^2 - 1", parameters=RANGES),
        lambda: sweep.Plant.from_function(
            lambda a, b, c: {"A": jnp.array([[jnp.log(jnp.exp(a) * b) - a - jnp.log(b), 0], [1, -c]])}, RANGES
        ),
        lambda: sweep.Plant.from_function(free_masses, RANGES),
    ],
)
def test_a_pole_that_is_on_the_border_but_for_rounding_is_not_stable(make):
    assert share_stable(make(), count=60) == 0


def test_a_grid_point_on_the_border_is_not_stable():
    plant = sweep.Plant(A="a*b - c*c", parameters=RANGES)
    data = sweep.verify(plant, samples=sweep.Samples(method="grid", count=[12] * 3)).data
    a, b, c = exact(data["theta"].values.T)
    assert (a * b == c * c).any() and (data["stable"] == (a * b < c * c)).all()


def tiny_but_positive(a, b, c):
    return (a + b) - c - 2.0**-70


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda a, b, c: (1 - jnp.cos(a)) ** 0.25 - 1e-6, [7e-9, 0, 0]),
        (lambda a, b, c: jnp.prod(jnp.array([tiny_but_positive(a, b, c), a])), [1, 2.0**-60, 1]),
        (lambda a, b, c: jnp.array([[tiny_but_positive(a, b, c)]]).at[0, 0].multiply(2.0), [1, 2.0**-60, 1]),
        (lambda a, b, c: a * a * b * b - 1, [1e-170, 2e170, 0]),
        (lambda a, b, c: jnp.exp(((a + b) - c) * 2.0**67 - 100) - 1, [1, 2.0**-60, 1]),
        (lambda a, b, c: jnp.exp(-a) - jnp.exp(-b), [6000, 7005, 0]),
        (lambda a, b, c: jnp.exp(-a) - jnp.exp(-b), [6e9, 7e9, 0]),
    ],
)
def test_a_positive_entry_that_float64_loses_is_not_stable(function, point):
    plant = sweep.Plant.from_function(lambda a, b, c: {"A": function(a, b, c)}, unit_parameters(*"abc"))
    assert sweep.verify(plant, samples=sweep.Samples(points=[point])).summary["counts"]["unstable"] == 1


def test_a_discrete_loop_with_a_singular_e_is_ill_posed():
    plant = sweep.Plant(A=np.eye(2) / 2, E="[1 1; 1 x]", dt=1, parameters=X)
    assert sweep.verify(plant, samples=sweep.Samples(points=[1, 1.01, 9])).summary["counts"] == dict.fromkeys(
        ("unstable", "stable", "invalid"), 1
    )


def test_typed_decimals_mean_what_was_typed():
    A = [[-0.8, 0.1, 0.7], [0.1, -0.4, 0.3], [0.7, 0.3, -1]]
    assert exactly_stable(A) and not sweep.is_stable(A)
    assert share_stable(sweep.Plant(polynomial=[1, 1.8, 9]), region={"damping": 0.3}) == 0
    singular = sweep.verify(sweep.Plant(A=-np.eye(2), E=[[0.1, 0.3], [0.3, 0.9]])).summary
    assert singular["invalid"] == 1


@pytest.mark.parametrize("n", [2, 5, 12])
def test_is_stable_is_exact_within_rounding_of_the_axis_in_any_units(rng, n):
    A = rng.standard_normal((40, n, n))
    offsets = rng.choice([-1, 1], 40) * 10 ** rng.uniform(-18, -12, 40)
    A += (offsets - np.linalg.eigvals(A).real.max(1))[:, None, None] * np.eye(n)
    truth, units = list(map(exactly_stable, A)), 2.0 ** rng.integers(-200, 200, (40, n, 1))
    assert 5 < sum(truth) < 35
    assert sweep.is_stable(A).tolist() == sweep.is_stable(2.0**-300 * A * units / units.mT).tolist() == truth


@pytest.mark.parametrize("region", [Region(), Region(0.3), Region(0.1, 0.4), Region(0.2, 0, 0.5)])
@pytest.mark.parametrize("n", [3, 12])
def test_the_second_pass_holds_for_every_matrix_within_its_bound(rng, region, n):
    """Jordan blocks in a skewed basis, which give the discs the least to go on."""
    centre = (0.5 if region.dt else -1) + rng.uniform(-1, 1.2, (150, 1, 1))
    T = np.eye(n) + rng.standard_normal((150, n, n)) * 10 ** rng.uniform(-2, 0, (150, 1, 1))
    J = centre * np.eye(n) + np.eye(n, k=1) * 10 ** rng.uniform(-3, 0, (150, 1, 1))
    A = T @ J @ np.linalg.inv(T)
    error = abs(A) * 10 ** rng.uniform(-14, -2, (150, 1, 1))
    codes = second_verdicts(A, error, region)
    assert {Verdict.stable, Verdict.unstable, Verdict.undecided} == set(codes)
    for _ in range(20):
        stable = region.excess(np.linalg.eigvals(A + error * rng.choice([-1, 1], A.shape))).max(1) < 0
        assert stable[codes == Verdict.stable].all() and not stable[codes == Verdict.unstable].any()


def test_exact_tests_of_polynomials_with_known_roots(rng):
    for _ in range(300):
        pairs = [(fmpq(int(x), 4), fmpq(int(y), 4)) for x, y in rng.integers([-5, 0], [1, 5], (rng.integers(1, 7), 2))]
        p = fmpq_poly([1])
        for x, y in pairs:
            p *= fmpq_poly([x * x + y * y, -2 * x, 1] if y else [-x, 1])
        decay, radius, damping = fmpq(1, 4), fmpq(5, 4), fmpq(3, 5)
        assert exact_roots.is_hurwitz(exact_roots.shifted(p, decay)) == all(x < -decay for x, _ in pairs)
        assert exact_roots.is_hurwitz(exact_roots.unfolded(p, radius)) == all(x**2 + y**2 < radius**2 for x, y in pairs)
        assert exact_roots.is_hurwitz(exact_roots.turned(p.coeffs(), fmpq_poly([0, 1]), damping)) == all(
            -4 * x > 3 * y for x, y in pairs
        )


FORMULAS = [
    lambda m, a, b: (a + b) ** 2 - a * a - 2 * a * b,
    lambda m, a, b: 1 / (a * a - b * b) + (a / 3 - b / 3) ** -3,
    lambda m, a, b: m.sqrt(abs(a * a - b * b)) * m.log(a / b),
    lambda m, a, b: m.exp(30 * a - 29 * b) - m.cos(1000 * a * b),
    lambda m, a, b: m.tan(a / b * 1.5707) + m.sinh(a * b) - m.cosh(a * b),
    lambda m, a, b: (a / b) ** (1e6 * a) + m.tanh(1e9 * (a / 3 - b / 3)),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_slack_of_a_formula_bounds_its_rounding(x64, rng, formula):
    a = rng.uniform(0.5, 2, 30)
    b = a * (1 + 10 ** rng.uniform(-12, -6, 30))
    values, slack = on_host(lambda a, b: with_slack(lambda a, b: formula(jnp, a, b), a, b), a, b)(a, b)
    true = [formula(sympy, sympy.Float(x, 60), sympy.Float(y, 60)) for x, y in zip(a, b)]
    used = np.array([float(abs(sympy.Float(value, 60) - x)) for value, x in zip(values, true)]) / (EPS * slack)
    assert 1e-3 < used.max() < 1


@pytest.mark.slow
def test_tune_reports_infinity_only_where_it_has_looked():
    stiff = sweep.Plant(A=[[-1, 1], [0, -1e5]], B=[0, 1e5], C=[1, 0])
    assert sweep.tune(stiff, sweep.Controller(law="integral")).summary["stable_intervals"] == [
        [0, pytest.approx(100_001, rel=1e-6)]
    ]
    lag = sweep.tune(sweep.Plant(A=-1, B=1, C=1), sweep.Controller(law="integral")).summary
    assert lag["stable_intervals"] == [[0, None]]
    slow = sweep.tune(sweep.Plant(A=-1, B=1, C=1), sweep.Controller(law="integral"), region={"decay": 1e-9}).summary
    assert slow["stable_intervals"] == [[pytest.approx(1e-9, rel=1e-6), None]]


def test_tune_finds_an_unstable_window_narrower_than_its_grid():
    """The loop is s^3 + (1 + b) s^2 + (1 + b) s + c b, which is unstable where (1 + b)^2 < c b."""
    c = 4 + 1e-6
    plant = sweep.Plant(A=[[0, 1], [-1, -1]], B=[0, 1], C=[c - 1, 0], D=1)
    (zero, low), (high, infinity) = sweep.tune(plant, sweep.Controller(law="integral")).summary["stable_intervals"]
    assert (zero, infinity) == (0, None) and [high, low] == pytest.approx(c * np.roots([1, 2 - c, 1]), rel=1e-6)


@pytest.mark.parametrize("norm", [2, "inf"])
def test_a_radius_with_seventy_parameters(norm):
    names = [f"p{i}" for i in range(70)]
    summary = sweep.radius(sweep.Plant(A="p3 + p68 - 1", parameters=unit_parameters(*names)), norm=norm, boxes=3000)
    assert 0 < summary.summary["lower"] <= (0.5**0.5 if norm == 2 else 0.5) <= summary.summary["upper"]


def test_the_proof_does_not_round_a_constant_entry_after_the_shift():
    """A + I has the determinant 3 - x. With 2^54 - 1 rounded to 2^54, it would be 4 - x."""
    plant = sweep.Plant(A=[[-(2.0**54), 1], ["c + x", -2]], constants={"c": 2.0**54 - 4}, parameters=X)
    summary = sweep.radius(plant, region={"decay": 1}).summary
    assert 2.9 < summary["lower"] <= 3 <= summary["upper"] < 3.01
