import tomllib

import numpy as np
import optax
import pytest

import sweep
from oracles import ROOT, pole_error, unit_parameters

SPRING = sweep.Plant(A="[0 1; x y]", B="[0; 1]", C="[1 0; 0 1]", parameters=unit_parameters("x", "y"))
QUICK = {"starts": 8, "steps": 60}


@pytest.mark.slow
def test_belozyorov_example_1():
    study = tomllib.loads((ROOT / "configs" / "belozyorov.toml").read_text())
    plant = sweep.Plant(**study["plant"], parameters=study["parameters"])
    start = sweep.Controller(
        law="output", gain=[[1.15391402849154, -0.09699867322885468], [3.5772239476013694, -0.5962905546782461]]
    )
    summary = sweep.refine(plant, start, max_gain=5).summary
    assert summary["before"]["upper"] == pytest.approx(0.42306, rel=1e-4) and summary["after"]["lower"] >= 3.5
    assert abs(np.array(summary["gain"])).max() <= 5
    A, B, C = (
        [[1, -2, 3, 1], [-2, 2, 1, -1], [-2, 4, 1, 1], [0, 1, -1, -3]],
        [[1, -1], [3, 1], [-2, 1], [-1, 2]],
        [[1, -2, 0, 1], [2, 0, 1, 1]],
    )
    points = 3.5 * np.sqrt(np.linspace(0, 1, 20_000)) * np.exp(2.4j * np.arange(20_000))
    closed = A + np.array(B) @ summary["gain"] @ C + np.array([np.diag([z.real, z.imag, 0, 0]) for z in points])
    assert np.linalg.eigvals(closed).real.max() < 0


@pytest.mark.parametrize(
    ("controller", "keys", "radius"),
    [
        ({"law": "state", "gain": [1, 1]}, {}, 4),
        ({"law": "output", "gain": [1, 1]}, {}, 4),
        ({"law": "state", "gain": [1, 2]}, {"fixed": [False, True]}, 2),
        ({"law": "state", "gain": [1, 1]}, {"optimizer": optax.lbfgs()}, 4),
        ({"law": "state", "gain": [1, 1]}, {"optimizer": optax.sgd(0.05), "norm": "inf"}, 4),
        ({"law": "state", "gain": [2, 2]}, {"region": {"decay": 1}}, 3 / (1 + 2**0.5)),
        ({"law": "pd", "poles": [-1, -2]}, {"structure": [[[1, 1]], [[0, 0]]]}, 4),
    ],
)
@pytest.mark.slow
def test_the_best_gain_is_known(controller, keys, radius):
    """The loop is s^2 + (k2 - y) s + (k1 - x), so the radius is min(k1, k2). The second case starts unstable."""
    summary = sweep.refine(SPRING, sweep.Controller(**controller), max_gain=4, **QUICK, **keys).summary
    assert 0.97 * radius < summary["after"]["lower"] <= radius
    assert summary["gain"][0][1] == 2 or "fixed" not in keys
    assert not np.any(summary.get("derivative_gain", 0))


@pytest.mark.parametrize(
    "controller", [{"law": "derivative", "gain": 0.1}, {"law": "integral", "gain": -3, "proportional": 0}]
)
@pytest.mark.slow
def test_other_laws(controller):
    plant = sweep.Plant(
        A="-1 + x" if controller["law"] == "integral" else -1,
        B="2 + y" if controller["law"] == "integral" else "x + 0*y",
        C=1,
        parameters=unit_parameters("x", "y"),
    )
    summary = sweep.refine(plant, sweep.Controller(**controller), max_gain=4, **QUICK).summary
    assert summary["after"]["lower"] > 1.5 * summary["before"]["upper"]


@pytest.mark.slow
def test_an_optimal_start_is_kept():
    summary = sweep.refine(SPRING, sweep.Controller(law="state", gain=[4, 4]), max_gain=4, **QUICK).summary
    assert summary["gain"] == [[4, 4]] and summary["after"] == summary["before"]


@pytest.mark.slow
def test_keeping_the_poles_uses_the_spare_freedom():
    plant = sweep.Plant(A="[0 x; 0 0]", B="eye(2)", parameters=unit_parameters("x"))
    summary = sweep.refine(
        plant, sweep.Controller(law="state", gain=[[1, 0], [-2, 2]]), keep_poles=True, max_gain=5, **QUICK
    ).summary
    assert summary["before"]["upper"] == pytest.approx(1) and summary["after"]["lower"] > 10
    assert pole_error(-np.array(summary["gain"]), [-1, -2]) < 1e-8


@pytest.mark.slow
def test_decay_and_share_over_samples():
    grid, start = sweep.Samples(method="grid", count=[5, 5]), sweep.Controller(law="state", gain=[0.3, 0.3])
    summary = sweep.refine(SPRING, start, grid, objective="share", max_gain=4, **QUICK).summary
    assert (summary["before"]["share"], summary["after"]["share"]) == (9 / 25, 1)
    # The best gain gives the worst samples a double pole, or nearly.
    k1, k2, x, y = np.meshgrid(*[np.linspace(1, 4, 200)] * 2, [-1, 1], [-1, 1])
    best = ((k2 - y - np.sqrt((k2 - y) ** 2 - 4 * (k1 - x) + 0j).real) / 2).min((2, 3)).max()
    assert (
        sweep.refine(SPRING, start, grid, objective="decay", max_gain=4, starts=8, steps=120).summary["after"]["decay"]
        > 0.97 * best
    )
