"""Verdicts where underflow, or the reading of a number, decides: every route must leave them to exact arithmetic."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
import sweep_kernels
from each_route import by_each_route
from sweep.analysis.verdict.second_pass import second_verdicts
from sweep.analysis.verdict.stacks import fast_verdicts
from sweep_kernels.stability.region import Region
from sweep_kernels.stability.verdict import Verdict

K = {"k": {"range": [0.5, 1.5]}}


def outcomes(plant, controller=None, region=None, k=1.0):
    """What `verify` and each route say, where they say anything."""
    theta = np.array([[k]])
    counts = sweep.verify(plant, controller, sweep.Samples(points=theta), region=region).summary["counts"]
    by_routes = {x[0] for x in by_each_route(plant, controller, region, theta).values()}
    return {name for name, count in counts.items() if count} | (by_routes - {"undecided"})


@pytest.mark.parametrize(
    ("matrices", "law", "gain"),
    [
        # B K C = 1e-40, though K C underflows.
        ({"A": "[-1e-50*k]", "B": [[1e300]], "C": [[1e-170]]}, "output", [[1e-170]]),
        ({"A": "[-1e-50*k]", "B": [[1e300]], "C": [[1e-170]], "D": [[1.0]]}, "output", [[1e-170]]),
        ({"A": "[-1e-50*k]", "B": [[1e300]], "C": [[1e-170]], "E": [[2.0]]}, "output", [[1e-170]]),
        # The determinant is 2e-40 - 1e-30, though B K underflows.
        ({"A": "[-1e-20*k 1e300; 0 -2e-20]", "B": [[0], [1e-165]]}, "state", [[-1e-165, 0]]),
    ],
)
def test_a_term_that_underflows_while_the_loop_is_closed_still_counts(matrices, law, gain):
    assert outcomes(sweep.Plant(**matrices, parameters=K), sweep.Controller(law=law, gain=gain)) == {"unstable"}


def test_balancing_does_not_magnify_a_flushed_entry(x64):
    A = -1e-6 * np.eye(9)
    A[0, 1], A[1, 0] = 1e300, 1e-309
    assert not sweep_kernels.is_stable(A) and not sweep.is_stable(A)


@pytest.mark.parametrize(("steps", "outcome"), [(6, "unstable"), (10, "unstable"), (40, "stable")])
def test_every_route_doubts_a_rounded_constant_alike(steps, outcome):
    plant = sweep.Plant.from_function(lambda k: {"A": jnp.array([[np.pi / 3 - k]])}, K)
    assert outcomes(plant, k=np.pi / 3 + steps * 2.0**-52) == {outcome}


def test_a_discrete_loop_whose_typed_e_is_singular_is_invalid_on_every_route():
    assert outcomes(sweep.Plant(A="[k/10 0; 0 0.5]", E="[0.1 0.3; 0.3 0.9]", dt=1, parameters=K)) == {"invalid"}


def test_poles_on_the_typed_edge_of_a_very_narrow_sector_are_not_stable():
    plant = sweep.Plant(A="[-0.999999998*k k; -3.999999996e-9*k -0.999999998*k]", parameters=K)
    assert outcomes(plant, region={"damping": 0.999999998}) == {"unstable"}


def test_a_stack_that_is_stored_last_takes_the_fast_test(rng):
    stack = np.moveaxis(rng.standard_normal((10, 10, 200)) - 8 * np.eye(10)[..., None], -1, 0)
    assert (fast_verdicts(stack) == Verdict.stable).all()


@pytest.mark.parametrize("size", [1e50, 1e100])
def test_nothing_is_proved_of_a_matrix_that_is_smaller_than_its_error(size):
    A = size * np.eye(10)[None]
    assert second_verdicts(A, 2 * A, Region(dt=1.0)) == Verdict.undecided
