"""A formula has one meaning, and one domain, on the host, in compiled code and in the proof."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import linalg

import sweep
from sweep import Plant, Samples
from sweep.analysis.radius import enclosures
from sweep.inputs.values import FUNCTIONS
from sweep.runtime.kernel import Kernel
from sweep.runtime.policy import forced
from sweep.runtime.work import Work
from sweep_kernels.tracing.graph import Graph, in_jax, in_numpy

NEGATIVE = {"k": {"range": [-2, -1]}}
WIDTH = 1024
"""Enough for XLA's vector loops."""


def on_every_path(plant, points, *, graph=True):
    """A at each point: from the host, from both compiled layouts, and from the graph in NumPy and compiled."""
    family, points = plant._family, np.asarray(points, float).reshape(len(points), -1)
    batch = np.resize(points, (WIDTH, points.shape[1]))

    def run(name, function, kind="entries", path="compiled"):
        with forced(path):
            return Kernel(f"formula {name} {family.key}", function, Work(kind, 1))(batch)[: len(points)]

    found = {"host": run("whole", lambda theta, _: family.system(theta).A, path="host")}
    for kind in ("entries", "loops"):
        found[kind] = run("whole", lambda theta, _: family.system(theta).A, kind)
    if graph:
        with jax.enable_x64():
            entries = Graph(lambda theta: family.system(theta).A, family.nominal)

        def unrolled(theta, _):
            return jnp.array(entries.evaluate([entries.outputs], in_jax(list(theta)))[0].tolist())

        found["unrolled"] = run("unrolled", unrolled)
        with np.errstate(all="ignore"):
            found["graph"] = np.array([entries.evaluate([entries.outputs], in_numpy(x))[0] for x in points], float)
    return found


def spread(low, high):
    return np.random.default_rng(0).uniform(low, high, WIDTH)


WIDE = np.sign(spread(-1, 1))[::-1] * 10 ** spread(-12, 2.5)
WITHIN_ONE = np.sign(WIDE) * np.where(np.arange(WIDTH) % 2, 10 ** spread(-12, 0), 1 - 10 ** spread(-12, 0))
EXACT = {
    **{f"{name}(k)": (getattr(mpmath, name), abs(WIDE)) for name in ("sqrt", "log")},
    **{f"{name}(k)": (getattr(mpmath, name), WITHIN_ONE) for name in ("asin", "acos")},
    **{
        f"{name}(k)": (getattr(mpmath, name), WIDE)
        for name in ("exp", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
    },
    "abs(k)": (abs, WIDE),
    "min(k, 0.5, -k)": (lambda k: min(k, 0.5, -k), WIDE),
    "max(k, 0.5)": (lambda k: max(k, 0.5), WIDE),
    "3/k": (lambda k: 3 / k, WIDE),
    "k^-3": (lambda k: k**-3, WIDE),
    "k^1.5": (lambda k: k**1.5, abs(WIDE)),
    "k^101": (lambda k: k**101, spread(-3, 3) + 6 * np.sign(spread(-3, 3))),
    "k^1e9": (lambda k: k**10**9, 1 + spread(-1e-8, 1e-8)),
    "2^k": (lambda k: 2**k, WIDE),
    "log(k^2)": (lambda k: mpmath.log(k**2), spread(-9, -2)),
    "exp(k)/exp(k - 1)": (lambda k: mpmath.e, np.round(WIDE)),
}


def test_no_function_of_the_language_is_left_out():
    assert set(FUNCTIONS) - {text.split("(")[0] for text in EXACT} == {"eye", "zeros", "ones", "diag"}


@pytest.mark.parametrize("text", EXACT)
def test_each_function_has_its_value_on_every_path(text):
    function, points = EXACT[text]
    with mpmath.workdps(40):
        wanted = np.array([float(function(mpmath.mpf(x))) for x in points])
    # XLA forms sinh and cosh from exp(k - log 2), which rounds the argument once.
    roundings = 8 + abs(points) * text.startswith(("sinh", "cosh"))
    for path, A in on_every_path(Plant(A=text, parameters=NEGATIVE), points).items():
        assert (abs(A.ravel() - wanted) <= roundings * np.finfo(float).eps * abs(wanted)).all(), path


def test_the_functions_that_make_matrices():
    plant = Plant(A="k*eye(2) + ones(2)/k + zeros(2, 2) + diag([k^2 3])", parameters=NEGATIVE)
    for path, A in on_every_path(plant, [2, -4]).items():
        assert A.tolist() == [[[6.5, 0.5], [0.5, 5.5]], [[11.75, -0.25], [-0.25, -1.25]]], path


@pytest.mark.parametrize("name", ["log1p", "expm1"])
def test_log1p_and_expm1_keep_their_accuracy(name, x64):
    function = getattr(jnp, name)
    plant = Plant.from_function(lambda r: function(r * 1e-8) / 1e-8 - 0.5e-9, {"r": {"range": [1e-9, 2e-9]}})
    assert [sweep.verify(plant, samples=Samples(count=n)).summary["counts"]["unstable"] for n in (100, 5000)] == [
        100,
        5000,
    ]
    plant = Plant.from_function(lambda r: 0.5e-9 - function(r * 1e-8) / 1e-8, {"r": {"range": [1e-9, 2e-9]}})
    summary = sweep.radius(plant).summary
    assert 1.9 < summary["lower"] <= 2 <= summary["upper"] < 2.1
    for middle, reach in ((1e-17, 5e-18), (-0.9, 0.001), (0.0, 0.3), (5.0, 0.01)):
        box = enclosures.enclosure(np.array([middle]), np.array([[reach]]), 0.0, abs(middle))
        result = enclosures.apply(name, box)
        for e in np.linspace(-1, 1, 9):
            with mpmath.workdps(60):
                value = getattr(mpmath, name)(mpmath.mpf(middle) + mpmath.mpf(reach) * e)
            assert abs(value - (result.centre + result.slopes * e).item()) <= result.radius.item() < reach


UNDEFINED = [
    *("log(k^1.5)", "0*sqrt(k)", "sqrt(k) - sqrt(k)", "sqrt(k)*sqrt(k)", "sqrt(k)^2", "exp(log(k))", "(k^0.5)^4"),
    *("sqrt(k)^0", "1^sqrt(k)", "min(sqrt(k), 1)", "max(1, log(k))", "log(k)/log(k)", "0*asin(k)", "0/(k + 2)"),
    *("atan(1/(k + 2))", "3/(k/(k + 2))", "1/(k + 2)^-1", "exp(log(k + 2))", "min(1, 1/(k + 2))", "(k + 2)/(k + 2)"),
    *("tanh(1/(k + 2)^2)", "(1/(k + 2))^0"),
]
"""All at k = -2, and none at k = 0.5."""
IN_JAX = {name: getattr(jnp, name) for name in ("log", "sqrt", "exp", "asin", "atan", "tanh")}
IN_JAX |= {"min": jnp.minimum, "max": jnp.maximum}


def as_function(text):
    return lambda k: eval(text.replace("^", "**"), IN_JAX | {"k": k})


def assert_undefined_at_the_first(plant, **options):
    for path, A in on_every_path(plant, [-2, 0.5], **options).items():
        assert np.isfinite(A).all((1, 2)).tolist() == [False, True], path


@pytest.mark.parametrize("text", UNDEFINED)
@pytest.mark.slow
def test_undefined_stays_undefined(text):
    assert_undefined_at_the_first(Plant(A=f"[-100 + {text}, 1; 0, k]", parameters=NEGATIVE))
    function = as_function(text)
    plant = Plant.from_function(lambda k: jnp.array([[function(k) - 100, 1], [0, k]]), NEGATIVE)
    assert not plant._family.calls_python
    assert_undefined_at_the_first(plant)


@pytest.mark.parametrize(
    "keys",
    [
        {"A": "[-1 + 0*sqrt(k)]"},
        {"A": "-eye(2) + [zeros(2)]*sqrt(k)"},
        {"A": "-1", "B": "1", "D": "0*sqrt(k)"},
        {"A": "-eye(2)", "E": "[1 0*sqrt(k); 0 1]"},
        {"A": "[0 0; 0 -1]", "E": "diag([k+2 1])"},
        {"polynomial": [1, "2 + 0*sqrt(k)", 1]},
        {"A": "c - 1", "constants": {"c": "[d]", "d": "0*sqrt(k)"}},
    ],
)
def test_no_form_of_plant_drops_an_undefined_term(keys):
    assert_undefined_at_the_first(Plant(**keys, parameters=NEGATIVE))


def test_a_product_with_a_comparison_is_undefined():
    assert_undefined_at_the_first(Plant.from_function(lambda k: (k > 0) * jnp.sqrt(k), NEGATIVE), graph=False)


@pytest.mark.parametrize("text", ["-100 + log(k^1.5)", "-100 + 0*sqrt(k)"])
@pytest.mark.parametrize("states", [1, 14])
def test_an_undefined_plant_is_invalid_at_any_count(text, states):
    shape = np.eye(states) + np.ones((states, states)) / 100
    plants = [
        Plant(A=f"({text})*M", constants={"M": shape}, parameters=NEGATIVE),
        Plant.from_function(lambda k: as_function(text)(k) * shape, NEGATIVE),
    ]
    for plant in plants:
        assert [sweep.verify(plant, samples=Samples(count=n)).summary["invalid"] for n in (100, 5000)] == [100, 5000]


@pytest.mark.parametrize("text", ["0*sqrt(k)", "1/k - 1/k", "atan(1/k)", "0*log(k)", "min(1, 1/k^2)"])
def test_the_proof_stops_where_a_hidden_term_is_undefined(text):
    parameters, text = {"k": {"nominal": 3, "scale": 2}}, f"-100 + ({text})"
    for plant in (Plant(A=text, parameters=parameters), Plant.from_function(as_function(text), parameters)):
        assert 1.4 < sweep.radius(plant, budget=30).summary["lower"] <= 1.5


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda k: jnp.where(k > 0, jnp.sqrt(k), 7.0), 7),
        (lambda k: jnp.nan_to_num(jnp.log(k), nan=7.0), 7),
        (lambda k: 7 + 1 / (1 + jnp.exp(-1000 * k)), 7),
        (lambda k: jnp.maximum(7, jnp.ceil(jnp.log2(k + 2))), 7),
        (lambda k: jax.scipy.linalg.expm((k + 2) * jnp.eye(1)), 1),
        (lambda k: jnp.sinc(k + 2) + jnp.hypot(k + 2, 0), 1),
    ],
)
def test_a_function_that_deals_with_a_case_is_defined(function, value):
    for path, A in on_every_path(Plant.from_function(function, NEGATIVE), [-2], graph=False).items():
        assert A.item() == value, path


def test_an_unused_constant_does_not_limit_the_plant():
    assert Plant(A="k", constants={"c": "sqrt(k)"}, parameters=NEGATIVE)._family.at(np.array([-2.0])).A.item() == -2


def test_a_plant_that_shows_its_undefined_terms_gets_no_guard(x64):
    plants = [
        Plant(A="[0 1; -k/(k + 9) -sqrt(k)]", B="[0; 1/k]", parameters=NEGATIVE),
        Plant.from_function(lambda k: np.eye(2, k=1) + np.diag([0, 1]) * (k / (k + 9)), NEGATIVE),
    ]
    for plant in plants:
        graph = Graph(plant._family.system, np.ones(1))
        assert graph.outputs.A[0].tolist() == [0, 1]
        assert "provided" not in {node.op for node in graph.nodes([*graph.outputs.A.flat, *graph.outputs.B.flat])}
    assert "select_n" not in str(jax.make_jaxpr(plants[1]._family.system)(np.ones(1)))


def test_whole_numbers_are_the_same_on_every_path():
    def function(k):
        whole = (k * jnp.array([1, 1e30, -1e30, jnp.nan])).astype(jnp.int32)
        return jnp.stack([whole, lax.div(whole, whole[0]), lax.rem(whole, whole[0]), whole // 2]).astype(float)

    with jax.enable_x64():
        wanted = [np.asarray(function(k)).tolist() for k in (0.5, -2.5)]
    plant = Plant.from_function(function, NEGATIVE)
    assert not plant._family.calls_python
    for path, A in on_every_path(plant, [0.5, -2.5], graph=False).items():
        assert A.tolist() == wanted, path


V, M = np.array([1.0, 2, 4]), np.array([[2.0, 1], [1, 3]])
TWICE = np.array([1, 1])


@jax.jit
def inverse(X):
    """Named like a kernel for which the host has a substitute."""
    return 2 * X


FEATURES = {
    "apply": (lambda k: (k * V).at[1].apply(jnp.square).sum(), lambda k: 5 * k + 4 * k * k),
    "apply twice": (lambda k: (k * V).at[TWICE].apply(lambda x: x * 3).sum(), lambda k: 23 * k),
    "apply, clipped": (lambda k: (k * V).at[7].apply(jnp.square, mode="clip").sum(), lambda k: 3 * k + 16 * k * k),
    "add": (lambda k: jnp.asarray(V).at[TWICE].add(k).at[0].subtract(k).at[9].add(k).sum(), lambda k: 7 + k),
    "multiply": (lambda k: jnp.asarray(V).at[TWICE].multiply(k).sum(), lambda k: 5 + 2 * k * k),
    "divide": (lambda k: (k * V).at[1].divide(k).sum(), lambda k: 5 * k + 2),
    "power": (lambda k: (k * V).at[2].power(2.0).sum(), lambda k: 3 * k + 16 * k * k),
    "min and max": (
        lambda k: (k * V).at[0].min(1.5).at[1].max(3.0).sum(),
        lambda k: min(k, 1.5) + max(2 * k, 3) + 4 * k,
    ),
    "while": (lambda k: lax.while_loop(lambda x: x < 8 * k, lambda x: x + 2 * k, k), lambda k: 9 * k),
    "while under vmap": (
        lambda k: k * jax.vmap(lambda x: lax.while_loop(lambda x: x < 3, lambda x: x + 1.5, x))(V).sum(),
        lambda k: 11.5 * k,
    ),
    "scan": (lambda k: lax.scan(lambda c, x: (c * k + x, c), 0.0, V, reverse=True)[1] @ V, lambda k: 4 * k + 10),
    "cond": (lambda k: lax.cond(k > 1.5, lambda: 2 * k - 1.5, lambda: k), lambda k: max(k, 2 * k - 1.5)),
    "switch": (
        lambda k: lax.switch(k.astype(int), [jnp.abs, jnp.abs, lambda x: x + 0.1], k),
        lambda k: k + 0.1 * (k >= 2),
    ),
    "sort": (lambda k: jnp.sort(jnp.stack([k, 1.5, 3 * k - 3]))[2], lambda k: max(k, 1.5, 3 * k - 3)),
    "cumulative": (lambda k: lax.cumsum(k * V, reverse=True)[1] + jnp.cumprod(k * V)[1], lambda k: 6 * k + 2 * k * k),
    "reduce": (lambda k: lax.reduce(k * V, 0.0, lambda x, y: jnp.hypot(x, y), (0,)), lambda k: k * 21**0.5),
    "solve": (lambda k: jnp.linalg.solve(M / k, V[:2]).sum() + jnp.linalg.inv(M / k)[0, 0], lambda k: 1.4 * k),
    "expm": (lambda k: jax.scipy.linalg.expm(k * M / 4)[0, 1], lambda k: linalg.expm(k * M / 4)[0, 1]),
    "eigenvalues": (lambda k: jnp.linalg.eigvalsh(k * M)[1], lambda k: k * (5 + 5**0.5) / 2),
    "custom derivative": (lambda k: jax.nn.relu(k) + jax.nn.softplus(k), lambda k: k + np.log1p(np.exp(k))),
    "integers": (lambda k: k + ((4 * k).astype(int) - 9) // 2 % 7 // 9, lambda k: k),
    "complex": (lambda k: abs((k + 1j) ** 2) + (1 / (k * 1j)).imag, lambda k: k * k + 1 - 1 / k),
    "diagonal": (
        lambda k: jnp.diag(k * M).sum() + jnp.trace(k * M) + jnp.clip(k, 0, 1.5),
        lambda k: 10 * k + min(k, 1.5),
    ),
    "table": (lambda k: jnp.interp(k, V, V**2) + jnp.polyval(V, k), lambda k: np.interp(k, V, V**2) + np.polyval(V, k)),
    "random": (lambda k: k * (jax.random.uniform(jax.random.key(0)) < 1), lambda k: k),
    "a kernel's name": (lambda k: inverse(k * M)[0, 0], lambda k: 4 * k),
}
"""Each rises with k."""
PROVABLE = (
    "while under vmap",
    "add",
    "multiply",
    "divide",
    "power",
    "min and max",
    "diagonal",
    "random",
    "a kernel's name",
)


QUICK = ("apply", "apply, clipped", "multiply", "while", "cond", "solve", "a kernel's name")


@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in FEATURES])
@pytest.mark.slow
def test_a_feature_of_jax_gets_the_right_answers(name):
    function, exact = FEATURES[name]
    level, parameters = exact(1.8), {"k": {"nominal": 1.4, "scale": 0.2, "range": [1.1, 2.3]}}
    plant = pickle.loads(pickle.dumps(Plant.from_function(lambda k: {"A": function(k) - level, "B": 1}, parameters)))
    assert not plant._family.calls_python
    points = np.linspace(1.125, 2.25, 10)
    for path, A in on_every_path(plant, points, graph=name in PROVABLE).items():
        assert A.ravel() + level == pytest.approx(list(map(exact, points)), rel=1e-12), path
    data = sweep.verify(plant, samples=Samples(count=3000)).data
    assert (data["stable"] == (data["theta"][:, 0] < 1.8)).all()
    summary = sweep.radius(plant, budget=60).summary
    assert summary["upper"] == pytest.approx(2, rel=0.02)
    assert 1.9 < summary["lower"] <= 2 if name in PROVABLE else not summary["lower"]
    designs = sweep.solvability(plant, sweep.Controller(law="state", poles=[-1]), Samples(count=8))
    assert designs.summary["probability"] == 1
