"""The fast routes for plants of many states, each against exact arithmetic or LAPACK."""

import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import ctx, fmpq, fmpq_mat, fmpq_mpoly_ctx, fmpq_poly

import sweep
from each_route import by_each_route, routes_of, verifier_of
from oracles import exactly_stable, fraction, unit_parameters
from real_plants import own_loops
from sweep.analysis.exact.interpolation import PolynomialPencil
from sweep.analysis.verdict.enclosure import points_of
from sweep.runtime import compiler
from sweep_kernels.stability.table import row_weights, table_test, unrolled_table_test

exact = np.frompyfunc(fraction, 1, 1)
LOOPS = {loop.name: loop for loop in own_loops(4)}


@pytest.mark.parametrize("degree", [1, 2, 3, 6, 7, 12])
@pytest.mark.parametrize("adapted", [False, True])
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_table_is_right_for_every_polynomial_within_its_errors(rng, degree, adapted, x64):
    count, s = 120, fmpq_poly([0, 1])
    b = adapted * np.r_[0, rng.uniform(0.1, 0.5, degree - 1)]
    basis = [fmpq_poly([1]), s]
    for k in range(1, degree):
        basis.append(s * basis[k] + fraction(b[k]) * basis[k - 1])
    change = np.linalg.inv([[float(p[power]) for p in basis[::-1]] for power in range(degree, -1, -1)])
    roots = -rng.uniform(0.1, 2, (count, degree)) + 0j
    roots[:, 0] = rng.choice([-1, 1], count) * 10 ** rng.uniform(-16, -1, count)
    if degree > 1:
        roots[::2, :2] = roots[::2, :1] + [1j, -1j]
    values = change @ np.array([np.poly(row).real for row in roots]).T
    errors = abs(values) * 10 ** rng.uniform(-17, -9, count)
    weights = row_weights(b)
    forms = [
        table_test(values, errors, weights),
        unrolled_table_test(list(zip(values, errors)), weights.tolist()),
        jax.vmap(table_test, (1, 1, None))(jnp.asarray(values), jnp.asarray(errors), jnp.asarray(weights)),
    ]
    for i in range(count):
        moved = exact(values[:, i]) + exact(errors[:, i] * rng.choice([-1, 1], degree + 1))
        p = sum((c * R for c, R in zip(moved, basis[::-1])), fmpq_poly())
        companion = np.vstack([exact(np.eye(degree, k=1)[:-1]), [[-c / p[degree] for c in p.coeffs()[:-1]]]])
        stable = exactly_stable(companion)
        assert not any(refuted[i] if stable else proved[i] for proved, refuted in forms)
    assert all(proved.mean() > 0.1 and refuted.mean() > 0.1 for proved, refuted in forms)


@pytest.mark.parametrize("seed", range(6))
def test_an_interpolated_polynomial_is_that_of_the_pencil(seed):
    """Directions of rank one and two, a product of variables, and for half of the seeds an E."""
    rng, n, ring = np.random.default_rng(seed), 5, fmpq_mpoly_ctx.get(("x", 4))

    def of_rank(r):
        return exact((rng.integers(-2, 3, (n, r)) @ rng.integers(-2, 3, (r, n))).astype(float))

    layers = [of_rank(r) for r in (n, 1, 2, 1, 1)]

    def pencil(x, y, z):
        x, y, z = (np.frompyfunc(lambda _, value=value: value, 1, 1)(np.zeros((n, n))) for value in (x, y, z))
        left = exact(9 * np.eye(n)) + 0 * x + layers[4] * z if seed % 2 else None
        return left, layers[0] + layers[1] * x + layers[2] * y + layers[3] * (x * z)

    symbolic = PolynomialPencil(*pencil(*ring.gens()[1:]))
    p = symbolic.characteristic(symbolic.monomials(1000))
    for point in rng.integers(-50, 50, (3, 4)).tolist():
        s, *variables = (fmpq(x, 7) for x in point)
        left, right = pencil(*variables)
        assert p(s, *variables) == fmpq_mat(((exact(np.eye(n)) if left is None else left) * s - right).tolist()).det()


def stable_to_300_bits(A):
    """By the roots of the exact polynomial, which are enclosed."""
    with ctx.workprec(300):
        parts = [root.real for root, _ in fmpq_mat(A.tolist()).charpoly().complex_roots()]
    assert all(x < 0 or x > 0 for x in parts)
    return all(x < 0 for x in parts)


def near_the_border(loop, rng):
    """Points anywhere, and on both sides of the border down to a rounding from it."""
    anywhere = loop.points(40)
    far, low, high = anywhere[np.linalg.eigvals(loop.closed(anywhere)).real.max(1).argmax()], 0.0, 1.0
    for _ in range(52):
        middle = (low + high) / 2
        stable = np.linalg.eigvals(loop.closed(middle * far[None])).real.max() < 0
        low, high = (middle, high) if stable else (low, middle)
    offsets = rng.choice([-1, 1], 14) * np.geomspace(1e-16, 1e-3, 14)
    return np.vstack([anywhere[:10], (low + offsets)[:, None] * far])


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize("path", ["host", pytest.param("compiled", marks=pytest.mark.slow)])
def test_no_route_is_wrong_on_a_stiff_loop(rng, name, path):
    loop = LOOPS[name]
    theta, (A, B, K, layers, column) = near_the_border(loop, rng), map(exact, loop[1:])
    closed = (A + np.tensordot(t[:-1], layers, 1) - (B + column * t[-1]) @ K for t in exact(theta))
    truth = np.where(list(map(stable_to_300_bits, closed)), "stable", "unstable")
    found = by_each_route(loop.plant(), loop.controller(), None, theta, path=path)
    assert all(((answers == truth) | (answers == "undecided")).all() for answers in found.values())
    assert len(set(truth)) == 2 and (found["polynomial"][:10] != "undecided").mean() >= 0.8
    stable = sweep.verify(loop.plant(), loop.controller(), sweep.Samples(points=theta)).data["stable"]
    assert (stable == (truth == "stable")).all()


def _chain(form):
    """Five masses, of which one, a spring and a damper are uncertain."""
    links = np.eye(5) - np.eye(5, k=-1)
    K0, K1, first = links.T @ np.diag([9.0, 7, 0, 5, 3]) @ links, np.outer(links[2], links[2]), np.diag(np.eye(5)[0])
    parameters = {"k": {"range": [-1, 9]}, "c": {"range": [-2, 1]}, "m": {"range": [0.5, 2]}}

    def matrices(k, c, m, xp=np):
        inverse = xp.diag(xp.array([1 / m, 1, 1, 1, 1]))
        lower = -inverse @ xp.hstack([K0 + k * K1, 2 * np.eye(5) + c * 2 * first])
        return {"A": xp.vstack([np.eye(5, 10, 5), lower])}

    constants = {"K0": K0, "K1": K1, "F": first, "R": np.eye(5) - first, "I5": np.eye(5)}
    rows = [[f"-({K0[i, j]} + k*{K1[i, j]})" + "/m" * (i == 0) for j in range(5)] for i in range(5)]
    rows = [row + [("-2" if i else "-(2 + 2*c)/m") if i == j else "0" for j in range(5)] for i, row in enumerate(rows)]
    plants = {
        "entries": lambda: sweep.Plant(A=np.eye(5, 10, 5).tolist() + rows, parameters=parameters),
        "mass": lambda: sweep.Plant(
            mass="R + m*F", damping="2*I5 + 2*c*F", stiffness="K0 + k*K1", constants=constants, parameters=parameters
        ),
        "jax": lambda: sweep.Plant.from_function(lambda k, c, m: matrices(k, c, m, jnp), parameters),
    }
    return plants[form](), lambda theta: np.array([matrices(*point)["A"] for point in theta])


@pytest.mark.parametrize("form", ["entries", "mass", "jax"])
@pytest.mark.parametrize("region", [None, {"decay": 0.1}, {"damping": 0.1}])
def test_low_rank_is_found_however_the_plant_is_written(rng, form, region):
    (plant, closed), theta = _chain(form), rng.uniform([-1, -2, 0.5], [9, 1, 2], (300, 3))
    poles, keys = np.linalg.eigvals(closed(theta)), region or {}
    inside = ((poles.real < -keys.get("decay", 0)) & (-poles.real > keys.get("damping", 0) * abs(poles))).all(1)
    answers = by_each_route(plant, None, region, theta, only=["polynomial"])["polynomial"]
    decided = answers != "undecided"
    assert 0 < inside.mean() < 1 and decided.mean() > 0.95 and ((answers == "stable") == inside)[decided].all()


@pytest.mark.parametrize("dt", [None, 0.1])
def test_feedthrough_and_e_take_the_polynomial_route(rng, dt):
    n, theta = 9, rng.uniform(-1, 1, (300, 3))
    A, B, C = (rng.integers(-8, 9, shape) / 32 for shape in ((n, n), (n, 2), (2, n)))
    A, K, corner = A - 0.9 * (dt is None) * np.eye(n), np.array([[1, 0.5], [0, -1]]), np.diag(np.eye(n)[0])
    plant = sweep.Plant(
        A="A0 + 2*a*F",
        B=B,
        C=C,
        D="[d/2 0; 0 0.25]",
        E="I9 + e*G/2",
        dt=dt,
        constants={"A0": A, "F": corner, "G": corner[::-1, ::-1], "I9": np.eye(n)},
        parameters=unit_parameters(*"ade"),
    )
    closed = [
        np.linalg.solve(
            np.eye(n) + e * corner[::-1, ::-1] / 2,
            A + 2 * a * corner + B @ np.linalg.solve(np.eye(2) - K @ np.diag([d / 2, 0.25]), K @ C),
        )
        for a, d, e in theta
    ]
    poles = np.linalg.eigvals(closed)
    stable = (abs(poles) < 1 if dt else poles.real < 0).all(1)
    answers = by_each_route(plant, sweep.Controller(law="output", gain=K), None, theta, only=["polynomial"])
    assert 0 < stable.mean() < 1 and (answers["polynomial"] == np.where(stable, "stable", "unstable")).all()


@pytest.mark.parametrize("run", [1, 50])
def test_entries_of_a_gain_may_vary(rng, run, x64):
    loop = LOOPS["geared drive"]
    verifier, K, theta = verifier_of(loop.plant(), loop.controller()), np.tile(loop.K, (200, 1, 1)), loop.points(200)
    K[:, 0, [1, 5]] *= rng.uniform(-2, 3, (200 // run, 2)).repeat(run, 0)
    route = routes_of(verifier, {"gain": K})["polynomial"]
    assert (route.by_gains(points_of(theta, {"gain": K})) is None) == (run == 1)
    closed = [loop._replace(K=gain).closed(point[None])[0] for gain, point in zip(K, theta)]
    assert (verifier.verdicts(theta, {"gain": K}, [route]) == (np.linalg.eigvals(closed).real.max(1) < 0)).all()


def test_the_route_is_chosen_by_its_cost():
    loop = LOOPS["flexible mast"]
    verifier = verifier_of(loop.plant(), loop.controller())
    typical = verifier.typical(verifier.loop.supplied)
    assert [verifier.routes(typical, count)[0].key.split()[0] for count in (10, 10**6)] == ["matrices", "polynomial"]


@pytest.mark.parametrize("A", ["[0 1; -{}*k -{}*c]", "[0 1 0; 0 0 1; -k/{} -sqrt(2 + c) -{}]"])
def test_editing_a_number_compiles_nothing(compiled, A):
    def stable(*numbers):
        plant = sweep.Plant(A=A.format(*numbers), parameters=unit_parameters("k", "c"))
        result = sweep.verify(plant, samples=sweep.Samples(count=500))
        closed = [sweep.closed_loop(plant, theta={"k": k, "c": c}).A for k, c in result.data["theta"].values[:20]]
        assert (result.data["stable"][:20] == (np.linalg.eigvals(closed).real.max(1) < 0)).all()
        return result.summary["stable"]

    first, before = stable(0.3, 0.7), compiler.programs.seconds
    assert stable(0.6, -0.9) != first and compiler.programs.seconds == before


@pytest.mark.slow
def test_a_few_thousand_systems_compile_nothing_and_import_little():
    script = """
import sys, numpy as np, sweep
from sweep.runtime import compiler
A = np.random.default_rng(0).standard_normal((5000, 4, 4))
sweep.is_stable(A), sweep.place(A, A[0, :, :2], [-1, -2, -3, -4])
heavy = {"xarray", "zarr", "matplotlib", "pydantic", "optax", "scipy.stats"}
print(compiler.programs.seconds, heavy & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0.0 set()\n"


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples(compiled):
    loop, peaks = LOOPS["geared drive"], []
    for count in (4 * 10**6, 4 * 10**6, 4 * 10**7):
        tracemalloc.start()
        sweep.verify(loop.plant(), loop.controller(), sweep.Samples(count=count, keep=False))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
