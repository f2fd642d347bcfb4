"""A compiled program is not believed, or stored, until the host has agreed with it."""

import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.cli import main
from sweep.runtime import compiler
from sweep.runtime.guard import compare_rows, spread_rows

K = {"k": {"range": [1, 2]}}


@pytest.fixture
def corrupt(monkeypatch, tmp_path, compiled):
    """corrupt(change) makes the compiler spoil its programs' results, unless it is given no special options."""
    monkeypatch.setenv("SWEEP_CACHE_DIR", str(tmp_path / "cache"))
    build, builds = compiler._compile, []

    def install(change, always=False):
        def spoiled(function, arguments, device, options):
            builds.append(bad := change is not None and (always or options is not None))
            return build((lambda *x: change(function(*x))) if bad else function, arguments, device, options)

        monkeypatch.setattr(compiler, "_compile", spoiled)
        monkeypatch.setattr(compiler.programs, "_values", type(compiler.programs._values)())
        builds.clear()
        return builds

    return install


def in_one_lane(x, wrong):
    return jnp.where((jnp.arange(len(x)) % 8 == 5).reshape(-1, *[1] * (x.ndim - 1)), wrong, x).astype(x.dtype)


def verdicts():
    A = np.random.default_rng(0).standard_normal((3000, 2, 2))
    return (sweep.is_stable(A) == (np.linalg.eigvals(A).real.max(1) < 0)).all()


def abscissas():
    A = np.random.default_rng(0).standard_normal((5000, 2, 2))
    return np.allclose(sweep.abscissa(A), np.linalg.eigvals(A).real.max(1))


def sweeps():
    data = sweep.verify(sweep.Plant(A="k - 1.5", parameters=K)).data
    k = data["theta"].values[:, 0]
    return (data["stable"] == (k < 1.5)).all() and k.min() >= 1 and k.max() <= 2


def radii():
    """The search for a witness alone."""
    with mock.patch("sweep.analysis.radius.prover.Prover.run"):
        return sweep.radius(sweep.Plant(A="k - 2.5", parameters=K)).summary["upper"] == pytest.approx(2)


def designs():
    plant, controller = sweep.Plant(A="k", B=1, parameters=K), sweep.Controller(law="state", poles=[-1])
    data = sweep.solvability(plant, controller, sweep.Samples(count=200)).data
    return np.allclose(data["gain"][:, 0], data["theta"] + 1)


CASES = {
    "verdicts": (verdicts, lambda codes: in_one_lane(codes, 1)),
    "abscissas": (abscissas, lambda x: in_one_lane(x, 1.0001 * x)),
    "outcomes": (sweeps, lambda found: found | {"outcome": in_one_lane(found["outcome"], 1)}),
    "samples": (sweeps, lambda found: found | {"theta": in_one_lane(found["theta"], 3.0)}),
    "witnesses": (radii, lambda codes: in_one_lane(codes, 0)),
    "designs": (designs, lambda found: found | {"gain": in_one_lane(found["gain"], 1.001 * found["gain"])}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_corrupted_program_is_replaced_and_never_stored(corrupt, name):
    is_right, change = CASES[name]
    builds = corrupt(change)
    assert is_right() and builds == [True, False]
    builds = corrupt(None)
    assert is_right() and builds == []


@pytest.mark.parametrize("name", ["verdicts", "outcomes"])
def test_if_the_plain_program_is_wrong_too_there_is_no_answer(corrupt, name):
    is_right, change = CASES[name]
    corrupt(change, always=True)
    with pytest.raises(RuntimeError, match="differ from NumPy's"):
        is_right()
    builds = corrupt(None)
    assert is_right() and builds == [False]


def test_the_command_says_so(corrupt, tmp_path, capsys):
    corrupt(CASES["outcomes"][1], always=True)
    (study := tmp_path / "study.toml").write_text('[parameters]\nk.range = [1, 2]\n[plant]\nA = "k"\n[verify]')
    assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 4 and "XLA_FLAGS" in capsys.readouterr().err


def test_a_stored_program_is_compared_as_well(corrupt, monkeypatch):
    corrupt(CASES["verdicts"][1], always=True)
    with monkeypatch.context() as blind:
        blind.setattr("sweep.analysis.verdict.stacks.compare_verdicts", lambda *_: compiler.Comparison(True, 1.0))
        assert not verdicts()
    builds = corrupt(None)
    assert verdicts() and builds == [False]


@pytest.mark.parametrize("entry", ["1/(a*b - 1)", "sqrt(1 - a*b)", "log(exp(-72*b))"])
@pytest.mark.slow
def test_the_edge_of_a_domain_raises_no_false_alarm(entry):
    """Fused products and flushed underflows make compiled code differ from NumPy there."""
    plant = sweep.Plant(A="-a", C=entry, parameters={name: {"range": [0.1, 1]} for name in "ab"})
    data = sweep.verify(plant, samples=sweep.Samples(points=np.tile([[0.1, 10], [0.5, 1]], (600, 1)))).data
    assert data["stable"][1::2].all()


@pytest.mark.parametrize(("host", "found", "agrees"), [(0.0, 2e-16, True), (0.0, 1e-13, False), (1e-20, 2e-20, False)])
def test_a_residual_may_differ_by_a_rounding(host, found, agrees):
    assert compare_rows(lambda _: np.array(host), np.ones(4).take, np.full(4, found), 4).agrees == agrees


def test_a_program_that_cannot_be_made_with_special_options_is_made_without(x64):
    def doubled_thrice(x):
        return jax.lax.fori_loop(0, 3, lambda _, y: y + jax.lax.optimization_barrier(y), x)

    program = compiler.compiled("barrier", doubled_thrice, (np.ones(2),), jax.devices()[0], matrix_products=False)
    assert program.executable(np.ones(2)).tolist() == [8, 8]


def test_the_sample_falls_in_every_lane():
    for count in (32, 33, 500, 4096, 65536):
        rows = spread_rows(count, 32)
        assert len(set(rows % 16)) == len(set(rows[:16] % 16)) == 16 and count // 3 < rows.max() < count


@pytest.mark.parametrize("avoided", [True, False])
def test_atan(corrupt, monkeypatch, avoided):
    """Some compilers get it wrong with wide vectors. Then the guard must notice, if nothing else avoids them."""
    corrupt(None)
    if not avoided:
        monkeypatch.setattr(compiler, "_WRONG_WHEN_WIDE", compiler.re.compile("^$"))
    assert sweep.verify(sweep.Plant(A="atan(k) - 0.5", parameters=K)).summary["stable"] == 0


@pytest.mark.slow
def test_with_a_compilation_cache_of_jax(tmp_path):
    program = """
import numpy, sweep, sweep.runtime.policy
with sweep.runtime.policy.forced("compiled"):
    assert sweep.is_stable(-numpy.ones((5000, 1, 1))).all()
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for ours in ("first", "emptied", "emptied"):
        environment = os.environ | settings | {"SWEEP_CACHE_DIR": str(tmp_path / ours)}
        subprocess.run([sys.executable, "-c", program], env=environment, check=True)


@pytest.mark.parametrize(
    "setting", [jax.disable_jit, lambda: jax.transfer_guard("disallow"), lambda: jax.debug_infs(True)]
)
@pytest.mark.slow
def test_the_users_settings_of_jax_do_not_matter(corrupt, setting):
    corrupt(None)
    with setting():
        plant = sweep.Plant.from_function(lambda k: {"A": jnp.sin(k) - 0.9, "B": 1}, K)
        controller = sweep.Controller(law="state", poles=[-0.05])
        assert sweep.verify(plant, controller).summary["probability"] == 1
        assert sweep.radius(plant, controller, limit=2).summary["status"] == "beyond_limit"
        assert sweep.place([[1]], [[1]], [-1]).ok and verdicts()
