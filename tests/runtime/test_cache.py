"""The folder of programs."""

import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
import sweep_kernels
from sweep.runtime import cache, compiler
from sweep.runtime.policy import forced
from sweep_kernels.tracing.host import on_host


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def fetch(value, key="key"):
    """What a process gets that would make this value."""
    if (stored := cache.load(key)) is None:
        cache.store(key, lambda: value)
    return stored or value


def test_a_value_outlasts_its_process(folder):
    assert [fetch(1), fetch(2), fetch(3, "other")] == [1, 1, 3]


def test_what_other_source_code_stored_is_never_read(folder, monkeypatch):
    fetch(1)
    monkeypatch.setattr(cache, "_environment", lambda: "another release")
    assert fetch(2) == 2


def test_a_damaged_entry_is_made_again(folder):
    fetch(1)
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-3])
    assert [fetch(2), fetch(3)] == [2, 2]


@pytest.mark.skipif(os.name != "posix", reason="the test sets POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_read(folder):
    fetch(1)
    folder.chmod(0o777)
    assert fetch(2) == 2


def test_a_second_process_neither_traces_nor_compiles(folder, monkeypatch, rng):
    A, B = rng.standard_normal((5000, 2, 2)), rng.standard_normal((2, 1))

    def in_new_process():
        for memory in (compiler.programs, compiler.traces):
            monkeypatch.setattr(memory, "_values", type(memory._values)())
        with forced("compiled"):
            stable = sweep.is_stable(A)
        return stable, sweep.place(A[0], B, [-1, -2])

    in_new_process()
    monkeypatch.delattr(compiler, "_compile")
    monkeypatch.delattr(compiler, "on_host")
    stable, design = in_new_process()
    assert (stable == (np.linalg.eigvals(A).real.max(1) < 0)).all()
    assert design.ok and np.poly(A[0] - B @ design.gain) == pytest.approx([1, 3, 2])


def test_a_pickled_trace_gives_the_same_bits(x64, rng):
    plant = [rng.standard_normal(shape) for shape in ((3, 3), (3, 2), (2, 3))]
    function = on_host(sweep_kernels.stabilize, *plant)
    first, second = function(*plant), pickle.loads(pickle.dumps(function))(*plant)
    assert first.ok and jax.tree.all(jax.tree.map(lambda x, y: x.tobytes() == y.tobytes(), first, second))


def test_a_trace_that_needs_jax_is_not_stored(folder, x64):
    assert compiler.interpreted("sort", jnp.sort, np.zeros(2))(np.array([2.0, 1])).tolist() == [1, 2]
    assert not list(folder.iterdir())
