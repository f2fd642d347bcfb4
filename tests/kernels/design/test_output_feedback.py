"""Static output feedback: pole placement, block coefficients and stabilisation."""

from fractions import Fraction

import numpy as np
import pytest

import sweep
from oracles import cases, exactly_stable, pole_error, poles_of, status, third_party

OUTPUT, BLOCKS = cases("output-feedback"), cases("block-coefficients")
OUTCOMES = {"two_real": 2, "one_real": 1, "no_solution": "impossible", "complex_only": "complex_only"}


def planted(rng, count, n, m, p):
    A, B, C, K = (rng.standard_normal((count, *shape)) for shape in ((n, n), (n, m), (p, n), (m, p)))
    return A, B, C, K, np.linalg.eigvals(A + B @ K @ C)


@pytest.mark.parametrize("name", [name for name in OUTPUT if not name.startswith("radius")])
def test_examples(name):
    given, expected = OUTPUT[name]["inputs"], OUTPUT[name]["expected"]
    A, B, C = (np.array(given[letter]) for letter in "ABC")
    wanted = expected.get("d") or given.get("d")
    poles = poles_of(given["poles"]) if "poles" in given else np.roots(wanted) if "K" in given else -np.ones(len(A))
    found = sweep.output_invariants(A, B, C, poles)
    assert found.rank == expected.get("rank_GH", expected.get("rank_L"))
    assert found.jacobian_rank == expected.get("jacobian_rank_generic", found.jacobian_rank)
    if "f" in expected:
        L = expected["L"] if "L" in expected else np.hstack([-np.array(expected["G"]), expected["H"]])
        assert np.allclose(found.L, L) and np.allclose(found.f, expected["f"]) and np.allclose(found.a, expected["a"])
    if "outcome" not in expected:
        return
    design = sweep.place_output(A, B, C, poles)
    if expected["outcome"] == "family":
        assert design.ok and not design.complete and np.allclose(np.poly(A + B @ design.gain @ C), wanted)
    elif expected["real_gains"]:
        assert design.ok and design.complete and design.count == OUTCOMES[expected["outcome"]]
        assert np.allclose(design.gains[: design.count], sorted(expected["real_gains"], key=np.linalg.norm), atol=1e-7)
    else:
        assert status(design) == OUTCOMES[expected["outcome"]] and design.complete and np.isnan(design.gains).all()


@pytest.mark.parametrize(
    ("m", "p", "count", "share"),
    [
        (2, 2, 2000, 0.98),
        pytest.param(3, 2, 100, 0.98, marks=pytest.mark.slow),
        pytest.param(2, 4, 50, 0.98, marks=pytest.mark.slow),
        (2, 4, 1, 0.98),
        pytest.param(3, 3, 20, 0.95, marks=pytest.mark.slow),
        (3, 2, 1, 0.98),
        (3, 3, 1, 0.95),
    ],
)
@pytest.mark.slow
def test_a_planted_gain_is_found(rng, m, p, count, share):
    A, B, C, K, poles = planted(rng, count, m * p, m, p)
    design = sweep.place_output(A, B, C, poles)
    found = (np.linalg.norm(design.gains - K[:, None], axis=(2, 3)) < 1e-6).any(1)
    assert found.mean() >= share and not design.complete[~found].any() and design.complete.mean() > 0.5
    # Complex gains come in pairs.
    assert (design.count[design.complete] % 2 == design.gains.shape[1] % 2).all()
    for i in np.flatnonzero(design.ok):
        gains = design.gains[i, : design.count[i]]
        assert max(pole_error(A[i] + B[i] @ gain @ C[i], poles[i]) for gain in gains) < 1e-6
        assert (np.diff(np.linalg.norm(gains, axis=(1, 2))) >= 0).all()


@pytest.mark.parametrize(("n", "m", "p"), [(3, 1, 3), (3, 3, 1), (4, 1, 2), (3, 2, 2), (5, 2, 3)])
def test_other_sizes_with_feedthrough(rng, n, m, p):
    A, B, C, K, _ = (x[0] for x in planted(rng, 1, n, m, p))
    D = 0.1 * rng.standard_normal((p, m))

    def closed(K):
        return A + B @ np.linalg.solve(np.eye(m) - K @ D, K) @ C

    design = sweep.place_output(A, B, C, np.linalg.eigvals(closed(K)), D=D)
    assert design.ok and pole_error(closed(design.gain), np.linalg.eigvals(closed(K))) < 1e-8
    assert np.linalg.norm(design.gain) < np.linalg.norm(K) if m * p > n else np.allclose(design.gain, K)


def test_a_reachable_target_is_never_called_impossible_in_any_units(rng):
    A, B, C, _, poles = planted(rng, 2000, 4, 2, 2)
    A[:500] *= np.eye(4)
    poles[:500] = np.linalg.eigvals(A[:500] + B[:500] @ C[:500])
    states, inputs, outputs, time = (
        10 ** rng.uniform(-6, 6, (2000, *shape)) for shape in ((4, 1), (1, 2), (2, 1), (1, 1))
    )
    design = sweep.place_output(
        time * A * states / states.mT, time * B * states * inputs, outputs * C / states.mT, time[:, 0] * poles
    )
    assert (
        design.ok.mean() > 0.98
        and not np.isin(design.status, [sweep.Status.impossible, sweep.Status.complex_only]).any()
    )


def numbers(rows):
    return np.vectorize(lambda x: float(Fraction(x)))(rows)


@pytest.mark.parametrize("name", [name for name in BLOCKS if name != "refusals"])
def test_block_examples(name):
    given, expected = BLOCKS[name]["inputs"], BLOCKS[name]["expected"]
    A, B, C = (np.array((expected | given)[letter]) for letter in "FGH")
    coefficients = numbers((expected | given)["Gamma"])
    if "F" in expected:
        assert all(map(np.array_equal, sweep.block_plant(given["A"], given["B"], given["C"]), (A, B, C)))
    if "left_solvents" in given:
        assert np.allclose(sweep.block_coefficients(solvents=given["left_solvents"]), coefficients)
        assert np.allclose(
            sweep.block_coefficients(solvents=np.array(given["left_solvents"]).mT, side="right"), coefficients.mT
        )
    if "vectors" in given:
        assert np.allclose(sweep.block_coefficients(given["poles"], vectors=given["vectors"]), coefficients)
    if "charpoly" in given:
        assert np.allclose(
            sweep.block_coefficients(np.roots(given["charpoly"]), block_size=2, form="chain"), coefficients
        )
    design, ranks = sweep.assign_blocks(A, B, C, coefficients), sweep.block_ranks(A, B, C, block_size=2)
    assert design.rank == ranks.rank == expected["rank"] and ranks.needed == expected["rank_needed"]
    assert ranks.scalar_plant == expected.get("rank_scalar", ranks.scalar_plant)
    assert ranks.scalar_dynamics == expected.get("rank_omega_prime", ranks.scalar_dynamics)
    assert ranks.scalar_outputs == (
        -1 if "rank_omega_prime" in expected else expected.get("rank_omega", ranks.scalar_outputs)
    )
    if expected["solvable"]:
        assert (
            design.ok
            and np.allclose(design.gain, numbers(expected["Q"]))
            and np.allclose(design.similarity, numbers(expected["S"]))
        )
    else:
        assert status(design) == "not_found" and np.isnan(design.gain).all()


def test_block_refusals():
    given = BLOCKS["refusals"]["inputs"]
    for name, words in (("singular_superdiagonal", "singular"), ("no_valid_p", "reads a block")):
        design = sweep.assign_blocks(*(given[name][letter] for letter in "FGH"), [np.eye(2)] * 2)
        assert status(design) == "not_applicable" and words in str(design) and "row 1, column 2" in str(design)
    assert "Hessenberg" in str(sweep.assign_blocks(np.ones((3, 3)), np.eye(3), np.eye(3), np.ones((3, 1, 1))))
    with pytest.raises(sweep.InputError, match="rank 3, not 4"):
        sweep.block_coefficients(solvents=given["singular_vandermonde"]["left_solvents"])
    with pytest.raises(sweep.InputError, match="rank 3, not 4"):
        sweep.block_coefficients([-1, -2, -3, -4], vectors=given["singular_eigenvector_matrix"]["vectors"])


def hessenberg_plants(rng, count, n, s):
    A = rng.standard_normal((count, n * s, n * s)) * np.kron(np.tri(n, k=1), np.ones((s, s)))
    B, C = rng.standard_normal((count, n * s, 2 * s)), rng.standard_normal((count, 2 * s, n * s))
    B[:, :s], C[:, :, 2 * s :] = 0, 0
    return A, B, C


@pytest.mark.parametrize(
    "poles",
    [
        [-1, -2, -3, -4, -5, -6],
        [-1 + 1j, -1 - 1j, -2 + 1j, -2 - 1j, -1 + 2j, -1 - 2j],
        [-1, -2, -1 + 1j, -1 - 1j, -3, -4],
    ],
)
def test_no_solved_block_design_fails_an_independent_check(rng, poles):
    A, B, C = hessenberg_plants(rng, 1000, 3, 2)
    design = sweep.assign_blocks(A, B, C, sweep.block_coefficients(poles, block_size=2))
    assert design.ok.mean() > 0.7 and max(pole_error(X, poles) for X in (A + B @ design.gain @ C)[design.ok]) < 1e-6


def test_repeated_and_complex_blocks(rng):
    A, B, C = (X[0] for X in hessenberg_plants(rng, 1, 3, 2))
    repeated = sweep.assign_blocks(A, B, C, sweep.block_coefficients([-1] * 6, block_size=2))
    assert repeated.ok and np.allclose(np.poly(A + B @ repeated.gain @ C), [1, 6, 15, 20, 15, 6, 1], rtol=1e-6)
    poles = np.array([[-1 + 1j, -2, -3j], [-4, -5 + 2j, -6]])
    design = sweep.assign_blocks(
        A * (1 + 1j), B, C, np.array([np.poly(row) for row in poles]).T[1:, :, None] * np.eye(2)
    )
    assert design.ok and pole_error(A * (1 + 1j) + B @ design.gain @ C, poles.ravel()) < 1e-7


def test_stabilize_tells_not_found_from_impossible():
    double_integrator = [[0, 1], [0, 0]], [0, 1]
    assert status(sweep.stabilize(*double_integrator, [1, 0], evaluations=100)) == "not_found"
    assert sweep.stabilize(*double_integrator, [1, 1], evaluations=100).gain < 0
    for B, C in (([0, 1], [1, 1]), ([1, 1], [0, 1])):
        design = sweep.stabilize(np.diag([2, -1]), B, C, evaluations=100)
        assert status(design) == "impossible" and "Fixed modes: +2" in str(design)


@pytest.mark.parametrize("count", [2, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_stabilize_a_batch_and_a_family(rng, count):
    A, B, C, K, _ = planted(rng, count, 4, 2, 2)
    A = A - B @ K @ C - (np.linalg.eigvals(A).real.max(1) + 0.3)[:, None, None] * np.eye(4)
    design = sweep.stabilize(A, B, C)
    assert design.ok.all() and all(map(exactly_stable, A + B @ design.gain @ C))
    A = np.array([[[0, 1], [k, c]] for k in np.linspace(-2, 5, 8) for c in np.linspace(-1, 3, 8)])
    one = sweep.stabilize(A, [0, 1], np.eye(2), family=True)
    assert one.ok and one.gain.shape == (1, 2) and (one.gain < [[-5, -3]]).all()
    assert status(sweep.stabilize([[1]], [[[1]], [[-1]]], [[1]], family=True, evaluations=100)) == "not_found"


@pytest.mark.slow
def test_stabilize_compleib():
    solved = 0
    for plant in third_party("compleib.json")["plants"]:
        if plant["hinfstruct"] is not None and len(plant["A"]) <= 5 and plant["name"] != "NN3":
            A, B, C = (np.array(plant[letter]) for letter in "ABC")
            design = sweep.stabilize(A, B, C)
            assert design.ok and exactly_stable(A + B @ design.gain @ C), plant["name"]
            solved += 1
    assert solved > 30
