"""A plant, a controller and samples mean the same after any copy, whatever happens to the user's variables."""

import copy
import functools
import os
import pickle
import subprocess
import sys
import threading
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from jax.extend.core import Primitive

import sweep
from sweep import Controller, Plant, Samples
from sweep.inputs.plain_data import fingerprint

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace")
K = {"k": {"range": [1, 2]}}
COPIES = [
    lambda x: x,
    copy.copy,
    copy.deepcopy,
    lambda x: pickle.loads(pickle.dumps(x)),
    lambda x: cloudpickle.loads(cloudpickle.dumps(x)),
]
GROWTH = 1.0


def entry(plant, k=1.5):
    return plant._family.at(np.array([k])).A.item()


def stable(plant, count):
    return sweep.verify(plant, samples=Samples(count=count)).summary["stable"]


def growth():
    return GROWTH


class Model:
    offset = 0.0

    def __init__(self, rate):
        self.rates = [rate]

    def matrices(self, k):
        return {"A": self.rates[0] * float(k) + self.offset}


@pytest.mark.parametrize("number", [lambda k: k, float], ids=["traced", "untraced"])
def test_a_function_keeps_its_variables(number, monkeypatch):
    rate, array, table, default = 2.0, np.array([3.0]), {"x": 5.0}, [7.0]
    read = table.get

    def power(n):
        return rate * power(n - 1) if n else 1.0

    def function(k, extra, default=default):
        return {"A": number(k) * array * power(2) * read("x") * default[0] * extra[0] * growth() * GROWTH}

    extra = np.array([11.0])
    plant = Plant.from_function(functools.partial(function, extra=extra), K)
    assert plant._family.calls_python == (number is float)
    rate = array[0] = table["x"] = default[0] = extra[0] = -1.0
    monkeypatch.setitem(globals(), "GROWTH", 0.0)
    assert [entry(duplicate(plant)) for duplicate in COPIES] == [1.5 * 4 * 3 * 5 * 7 * 11] * len(COPIES)


def test_a_copy_does_not_poison_the_cache():
    plants = []
    for damping in (-1, 1):
        plants.append(Plant.from_function(lambda k: {"A": jnp.array([[0, 1], [-k, -damping]])}, K))  # noqa: B023
    assert [stable(copy.deepcopy(plant), 5000) for plant in plants] == [0, 5000]


@pytest.mark.slow
def test_another_process_gets_the_plants_without_their_code(tmp_path):
    script = """
import math, pickle, sys, threading, jax.numpy as jnp, sweep
K, lock, names = {"k": {"nominal": 1, "scale": 1}}, threading.Lock(), {"a", "b", "c", "d"}
class Units:
    one = 1.0
def untraced(k):
    with lock:
        return {"A": math.exp(k) - rate + 0 * len(names)}
def with_class(k):
    return {"A": float(k) * Units.one}
rate = math.exp(3)
plants = [sweep.Plant.from_function(f, K) for f in (lambda k: {"A": jnp.exp(k) - rate}, untraced)]
plants.append(sweep.Plant(A="exp(k) - rate", parameters=K, constants={"rate": rate}))
rate, code_identity = 0, sweep.Plant.from_function(with_class, K)._family.code_identity
open(sys.argv[1], "wb").write(pickle.dumps((plants, code_identity)))
"""
    identities = []
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "-c", "\n" * int(seed) + script, tmp_path / "p"], check=True, env=environment)
        plants, code_identity = pickle.loads((tmp_path / "p").read_bytes())
        identities.append([code_identity, *(plant._family.code_identity or plant._family.key for plant in plants)])
    assert identities[0] == identities[1]
    assert [entry(plant, 2.0) for plant in plants] == pytest.approx([np.exp(2) - np.exp(3)] * 3, rel=1e-14)
    summary = sweep.radius(plants[0]).summary
    assert 1.9 < summary["lower"] <= 2 <= summary["upper"] < 2.1


def test_a_worker_gets_the_plant_as_it_was_made():
    from distributed import Client

    plants = []
    for rate in (1.0, -1.0):
        plants += [Plant.from_function(lambda k, f=f: {"A": rate * f(k)}, K) for f in (jnp.abs, float)]  # noqa: B023
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        found = [sweep.verify(x, samples=Samples(count=50), scheduler=client).summary["stable"] for x in plants[:3]]
    assert found == [0, 0, 50]


def test_a_function_may_log_its_calls_and_hold_a_lock():
    calls, lock = [], threading.Lock()

    def function(k):
        with lock:
            calls.append(k)
        return {"A": -float(k)}

    plant = Plant.from_function(function, K)
    calls.clear()
    assert stable(plant, 40) == 40 and len(calls) >= 40
    assert [entry(duplicate(plant)) for duplicate in COPIES] == [-1.5] * len(COPIES)
    assert Plant.from_function(function, K)._family.code_identity == plant._family.code_identity


def test_an_object_is_frozen_and_a_change_of_its_class_is_refused(monkeypatch):
    model = Model(2.0)
    plant = Plant.from_function(model.matrices, K)
    model.rates[0] = -2.0
    assert entry(plant) == 3
    package = pickle.dumps(plant)
    monkeypatch.setattr(Model, "offset", -9.0)
    for use in (lambda: sweep.verify(plant), lambda: pickle.loads(package)):
        with pytest.raises(sweep.InputError, match="no longer gives the values"):
            use()


def test_a_function_that_a_copy_would_change_is_kept_as_it_is(monkeypatch):
    monkeypatch.setattr(Model, "offset", marker := object())
    assert entry(Plant.from_function(lambda k: float(k) if marker is Model.offset else 0.0, K)) == 1.5


def test_writes_to_a_mutable_array_are_not_lost():
    def function(k):
        held = jax.new_ref(jnp.zeros(()))
        held[...] = jnp.maximum(k - 5, 0)
        return held[...]

    assert entry(Plant.from_function(function, K), 7.0) == 2


def test_functions_that_agree_at_the_probes_are_not_one_plant_to_a_stored_run():
    settings = types.ModuleType("settings")

    def code_identities(limit):
        class Limits:
            upper = limit

        settings.upper = limit
        functions = [lambda k: float(k > limit), lambda k: float(k > Limits.upper), lambda k: float(k > settings.upper)]
        return [Plant.from_function(function, K)._family.code_identity for function in functions]

    assert code_identities(50) == code_identities(50)
    assert len({*code_identities(50), *code_identities(60)}) == 6
    written = [lambda k: float(k > 50), lambda k: float(k > 60), lambda k: float(k == 50)]
    assert len({Plant.from_function(function, K)._family.code_identity for function in written}) == 3


@pytest.mark.parametrize("callback", [jax.pure_callback, io_callback])
def test_callbacks_read_their_own_tables_in_float64(callback):
    def plant(table):
        def look_up(k):
            return np.interp(k, [1, 2], table)

        return Plant.from_function(lambda k: {"A": callback(look_up, jax.ShapeDtypeStruct((), float), k) - 1}, K)

    tables = [np.full(2, 1 - 1e-12), np.full(2, 1 + 1e-12)]
    plants = list(map(plant, tables))
    tables[0][:] = 5
    assert [stable(x, count) for count in (10, 1500) for x in plants] == [10, 0, 1500, 0]
    assert (
        all(x._family.calls_python for x in plants)
        and plants[0]._family.code_identity != plants[1]._family.code_identity
    )
    assert [entry(duplicate(plants[0])) for duplicate in COPIES] == [(1 - 1e-12) - 1] * len(COPIES)


def test_a_callback_may_read_the_time():
    def function(k, t):
        return {"A": -k * jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), float), t)}

    family = Plant.from_function(function, K)._family
    with jax.enable_x64():
        assert family.time_varying and family.system(jnp.array([2.0]), 0.5).A.item() == -2 * np.cos(0.5)
        slope = jax.grad(lambda theta: family.system(theta, 0.5).A[0, 0])(jnp.array([2.0]))
        assert slope.item() == pytest.approx(-np.cos(0.5), rel=1e-8)
        with pytest.raises(sweep.InputError, match="derivatives are needed"):
            jax.jacfwd(lambda t: family.system(jnp.array([2.0]), t).A)(0.5)


def test_a_primitive_that_cannot_be_identified_is_not_cached():
    def plant(sign):
        scaled = Primitive("mul")
        scaled.def_impl(lambda x: sign * x)
        scaled.def_abstract_eval(lambda x: x)
        return Plant.from_function(lambda k: {"A": scaled.bind(k)}, K)

    assert plant(1)._family.calls_python and plant(1)._family.key != plant(1)._family.key
    assert [stable(plant(sign), 20) for sign in (1, -1)] == [0, 20]


def test_a_key_follows_what_is_run():
    def key(function):
        return Plant.from_function(function, K)._family.key

    def in_loop(table):
        return lambda k: jax.lax.fori_loop(0, 2, jax.jit(lambda _, x: x + (k * table).sum()), k)

    def printing(k):
        jax.debug.callback(lambda _: None, k)
        return -k

    long, other = np.zeros(5000), np.zeros(5000)
    other[2500] = 1e-30
    assert key(in_loop(long)) == key(in_loop(long.copy())) != key(in_loop(other))
    applied = [lambda k, f=f: jnp.stack([k]).at[0].apply(f) for f in (jnp.sin, jnp.cos)]
    assert key(applied[0]) != key(applied[1])
    assert key(printing) == key(lambda k: -k)


def test_a_custom_derivative_gives_way_to_that_of_the_code():
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda change, value, x: 100 * change)
    family = Plant.from_function(lambda k: square(k), K)._family
    with jax.enable_x64():
        assert jax.grad(lambda theta: family.system(theta).A[0, 0])(jnp.array([3.0])).item() == 6


def test_a_fingerprint_takes_no_two_things_for_one():
    def objects(x):
        return np.array([x, "a"], object)

    assert fingerprint(objects(float("1.5"))) == fingerprint(objects(float("1.5"))) != fingerprint(objects(2.5))
    assert len({fingerprint(lambda x=x: x) for x in (1, 2)} | {fingerprint(Model(x)) for x in (1, 2)}) == 4


def test_expressions_controllers_and_samples_keep_what_they_were_given(tmp_path):
    A0, gain, points, parameters = np.array([[1.0]]), np.array([[3.0]]), np.array([1.0, 3.0]), copy.deepcopy(K)
    constants, file = {"A0": A0}, tmp_path / "points.csv"
    file.write_text("k\n1\n3\n")
    plant = Plant(A="A0 + k", B=1, parameters=parameters, constants=types.MappingProxyType(constants))
    controller = Controller(law="state", gain=gain)
    listed = [Samples(points=points), Samples(points={"k": points}), Samples(file=file)]
    A0[:], gain[:], points[:], parameters["k"]["range"][0], constants["A0"] = 9, 0, 0, -5, 9
    file.unlink()
    for duplicate in COPIES:
        for samples in listed:
            data = sweep.verify(*map(duplicate, (plant, controller, samples))).data
            assert data["theta"].values.ravel().tolist() == [1, 3] and data["stable"].values.tolist() == [True, False]
    assert plant._tables["parameters"] == K and plant._tables["constants"]["A0"].tolist() == [[1]]
