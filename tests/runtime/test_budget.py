"""`budget` is a deadline for a whole table.

Nothing here is timed. The clock is replaced by one that only the work advances, at a stated price.
"""

import control
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from oracles import affine_plant, random_family, unit_parameters
from sweep.runtime import pacing
from sweep_kernels.tracing import deadline
from sweep_kernels.tracing.deadline import OutOfTime, check_time, clock_stopped, regardless, time_left, within

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace")
AB = {name: {"range": [0.5, 1.5]} for name in "ab"}


class Clock:
    """Each look at it costs `tick` seconds."""

    def __init__(self):
        self.now, self.tick, self.always = 0.0, 0.0, False

    def monotonic(self):
        self.spend(self.tick)
        return self.now

    def spend(self, seconds):
        """What is spent under no limit is the compiler's, or outside the table."""
        self.now += seconds * (deadline._limit.get() is not None or self.always)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (deadline, pacing):
        monkeypatch.setattr(module, "time", clock)
    return clock


def test_limits_nest_and_the_compiler_stops_them_all(clock):
    clock.always = True
    with within(10):
        with within(20):
            clock.spend(4)
            with within(1), clock_stopped():
                clock.spend(100)
                check_time()
            assert time_left() == 6
            with regardless():
                clock.spend(7)
                check_time()
        with pytest.raises(OutOfTime):
            check_time()
    assert time_left() == np.inf


def slow_plant(a, b):
    """A plant keeps copies of a function's variables, so the clock is reached through a module."""
    pacing.time.spend(0.002)
    return control.feedback(control.tf(3 * a * b, [1, 3, 3, 1]))


@pytest.mark.slow
def test_a_slow_function_gives_its_witness_in_time(clock):
    """The loop is (s + 1)^3 + 3 a b, which fails at a b = 8 / 3."""
    plant = sweep.Plant.from_function(slow_plant, AB)
    clock.always = True
    result = sweep.radius(plant, budget=2)
    assert 1.9 < clock.now < 3
    assert result.summary["upper"] == pytest.approx(2**1.5 * ((8 / 3) ** 0.5 - 1), rel=5e-3)
    assert result.plot().axes and "witness" in repr(result)


def squarings():
    def discretised(a, b):
        return {"A": jnp.linalg.matrix_power(jnp.eye(2) + jnp.array([[0, 1], [-a, -b / 4]]) / 256, 256)}

    return sweep.Plant.from_function(discretised, AB, dt=1)


@pytest.mark.parametrize("budget", [1e-3, 2])
@pytest.mark.parametrize("make", [squarings, lambda: affine_plant(random_family(np.random.default_rng(0), 10, 3))])
@pytest.mark.slow
def test_a_radius_ends_in_time_with_a_true_bracket(clock, make, budget):
    plant, clock.tick = make(), 1e-4
    summary = sweep.radius(plant, budget=budget).summary
    assert clock.now < budget + 1 and summary["status"] in ("budget", "closed")
    assert 0 <= summary["lower"] <= (summary["upper"] or np.inf) and (summary["upper"] or budget < 2)


LAG = sweep.Plant(A=[[-1.5, -0.5], [1, 0]], B=["1 + x/2", 0], C=[0, 0.5], parameters=unit_parameters("x"))


@pytest.mark.parametrize("budget", [1e-3, 1])
def test_tune_ends_in_time_with_a_certified_gain(clock, budget):
    clock.tick = 3e-4
    result = sweep.tune(LAG, sweep.Controller(law="integral"), budget=budget)
    summary = result.summary
    assert clock.now < budget + 1 and 0 < summary["beta"] <= 1 / 3 and result.plot().axes
    assert summary["stable_intervals"][-1][1] <= 1.5 and 0.32 < summary["beta_max"] <= 1 / 3
    assert "cut the search short" in repr(result) or summary["stable_intervals"][-1][1] > 1.48


@pytest.mark.parametrize("objective", ["radius", "decay"])
@pytest.mark.parametrize("budget", [1e-3, 1])
@pytest.mark.slow
def test_refine_ends_in_time_and_says_so(clock, budget, objective):
    plant, clock.tick = sweep.Plant(A="[0 1; x y]", B="[0; 1]", parameters=unit_parameters("x", "y")), 5e-3
    start = sweep.Controller(law="state", gain=[1, 1])
    result = sweep.refine(plant, start, budget=budget, starts=8, objective=objective)
    summary = result.summary
    assert clock.now < budget + 1 and "budget" in summary["warnings"][0] and result.plot().axes
    assert summary["after"]["lower"] <= min(summary["gain"][0])
    assert objective == "decay" or min(summary["gain"][0]) >= 1
