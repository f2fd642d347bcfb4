"""The programs and calls that a GPU gets, run on the CPU; and the choice of a device."""

import inspect
import math
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import sweep
from oracles import affine_plant, random_family
from real_plants import own_loops
from sweep.runtime import compiler, kernel, policy
from sweep.runtime.layout import Layout
from sweep.runtime.work import Work
from sweep.streaming import device_tally

PARAMETERS = {"k": {"range": [-1, 3]}, "c": {"range": [-1, 1]}}
# Where k < 0 the first pole is at zero, which only exact arithmetic can show; where c < -0.9 there is no plant.
AWKWARD = sweep.Plant(A="[0 1; -max(k, 0) 0.5 - sqrt(c + 0.9)]", parameters=PARAMETERS)
SPRING = sweep.Plant(A="[0 1; -k -c]", parameters=PARAMETERS)


@pytest.fixture
def gpu(compiled):
    with policy.as_on_gpu():
        yield


def assert_same_on_a_gpu(study, *arguments):
    expected = study(*arguments)
    with policy.as_on_gpu(), policy.forced("compiled"):
        found = study(*arguments)
    assert found.summary["counts"] == expected.summary["counts"] and len(set(found.summary["counts"].values())) > 1
    for name in ("interval", "worst", "drivers"):
        assert found.summary[name] == expected.summary[name]
    assert set(found.data) == set(expected.data)
    for name, values in expected.data.items():
        np.testing.assert_allclose(found.data[name], values, rtol=1e-9)


@pytest.mark.parametrize("keys", [{"method": "sobol", "chunk": 37}, {"method": "grid"}, {"keep": True, "chunk": 20}])
@pytest.mark.slow
def test_a_sweep_gives_the_same_results(keys):
    assert_same_on_a_gpu(sweep.verify, AWKWARD, None, sweep.Samples(**{"count": 1500, "keep": False} | keys))


@pytest.mark.parametrize(("k", "count"), [(6, 3000), pytest.param(9, 2**17 + 5000, marks=pytest.mark.slow)])
def test_the_maps_of_many_parameters_are_the_same(rng, k, count):
    plant = affine_plant(random_family(rng, 2, k))
    assert_same_on_a_gpu(sweep.verify, plant, None, sweep.Samples(count=count, keep=False))


@pytest.mark.slow
@pytest.mark.parametrize("law", ["state", "output"])
def test_a_map_of_designs_is_the_same(law):
    plant = sweep.Plant(A="[0 1; -k -c]", B="[0; max(k, 0)]", C=np.eye(2), parameters=PARAMETERS)
    controller = sweep.Controller(law=law, poles=[-1, -2])
    assert_same_on_a_gpu(sweep.solvability, plant, controller, sweep.Samples(count=700, keep=False))


def test_only_totals_come_back(gpu, monkeypatch):
    def fetch(results):
        sizes.extend(x.size for x in jax.tree.leaves(results))
        return compiler.on_the_host(results)

    plant = sweep.Plant(A="k - 2", parameters={"k": PARAMETERS["k"]})
    samples, sizes = sweep.Samples(count=10**6, keep=False), []
    sweep.verify(plant, samples=samples)
    for module in (kernel, device_tally):
        monkeypatch.setattr(module, "on_the_host", fetch)
    assert sweep.verify(plant, samples=samples).summary["probability"] == pytest.approx(0.75, abs=0.002)
    assert max(sizes) == 256 * 3 and sum(sizes) < 30_000


def test_a_wrong_tally_is_not_used(gpu, monkeypatch):
    histogram = device_tally._histogram
    monkeypatch.setattr(device_tally, "_histogram", lambda *arguments: histogram(*arguments).at[5].add(1))
    with pytest.raises(compiler.Miscompiled):
        sweep.verify(SPRING, samples=sweep.Samples(count=333, keep=False))


@pytest.mark.parametrize("work", [Work("entries", 4), Work("products", 30), Work("table", 30, 256), Work("design", 8)])
def test_little_is_discarded_and_no_call_is_mostly_padding(rng, gpu, work):
    device, layout = jax.devices()[0], Layout("lanes", 256, 8)
    for total in (10 ** rng.uniform(3, 11, 200)).astype(int).tolist():
        part = min(total, int(rng.choice([2**10, 2**20, 7001, 10**6])))
        size = policy.layout_on(device, work, layout, part, total).size
        calls = total // part * math.ceil(part / size) + math.ceil(total % part / size)
        assert size <= work.gpu_call + 1 and total > 0.95 * calls * size
    for count in range(1, 5000, 7):
        assert count / 8 < policy.layout_on(device, work, layout, count).size <= count + 1


@pytest.mark.parametrize("n", [3, 8])
def test_stacks_give_the_same_results(rng, gpu, n):
    stack = rng.standard_normal((600, n, n)) - 0.8 * n**0.5 * np.eye(n)
    abscissas = np.linalg.eigvals(stack).real.max(1)
    assert (sweep.is_stable(stack) == (abscissas < 0)).all()
    assert n > 3 or sweep.abscissa(stack) == pytest.approx(abscissas, abs=1e-10)


def test_the_second_pass_needs_no_cpu_of_jax(rng, monkeypatch):
    """As under JAX_PLATFORMS=cuda, where the only device is of another kind."""
    devices = jax.local_devices()

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", local_devices)
    stack = rng.standard_normal((5000, 12, 12))
    stack -= (np.linalg.eigvals(stack).real.max(1) + rng.choice([-1e-9, 1e-9], 5000))[:, None, None] * np.eye(12)
    assert (sweep.is_stable(stack) == (np.linalg.eigvals(stack).real.max(1) < 0)).all()
    loop = own_loops(4)[0]
    assert 0 < sweep.verify(loop.plant(), loop.controller(), sweep.Samples(count=50)).summary["stable"] < 50
    with pytest.raises(sweep.InputError, match="JAX_PLATFORMS"):
        sweep.is_stable(stack, device="cpu")


@pytest.mark.slow
def test_the_default_device_of_jax_is_the_only_one_used():
    script = """
import jax, numpy as np, sweep
from sweep.runtime import compiler, policy
used, compile = set(), compiler._compile
compiler._compile = lambda f, x, device, options: used.add(device.id) or compile(f, x, device, options)
with policy.forced("compiled"), jax.default_device(jax.devices()[2]):
    sweep.is_stable(np.ones((10**5, 1, 1)), device="cpu")
    sweep.verify(sweep.Plant(A="k", parameters={"k": {"range": [-1, 1]}}), samples=sweep.Samples(count=99, chunk=9))
print(used)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", "SWEEP_CACHE_DIR": ""}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "{2}\n"


@pytest.mark.parametrize("name", [name for name in sweep.__all__ if getattr(sweep, name).__module__ == "sweep.arrays"])
def test_each_function_on_arrays_heeds_its_device(name):
    given = {"A": [[-1]], "B": [[1]], "C": [[1]], "poles": [-2], "coefficients": [[[3]]], "block_size": 1}
    function = getattr(sweep, name)
    with pytest.raises(sweep.InputError, match='device is "tpu"'):
        function(**{key: x for key, x in given.items() if key in inspect.signature(function).parameters}, device="tpu")


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="there is no GPU")
def test_gpu_agrees_with_cpu():
    plant = sweep.Plant(A="[0 1; -k -c]", B="[0; 1]", parameters={"k": {"range": [-1, 3]}, "c": {"range": [-1, 2]}})
    controller, samples = sweep.Controller(law="state", poles=[-1, -2]), sweep.Samples(count=10**5)
    for study, field in ((sweep.verify, "stable"), (sweep.solvability, "gain")):
        cpu, gpu = (study(plant, controller, samples, device=device).data[field].values for device in ("cpu", "gpu"))
        assert np.allclose(cpu, gpu, rtol=1e-9)
