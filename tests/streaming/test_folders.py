"""Whose a folder or a file is: studies, releases, and the user's own files."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import optax
import pytest
from scipy import io, signal
from test_damage import OLD, contents, edit_record

import sweep
from oracles import ROOT
from sweep.cli import main
from sweep.model import study as study_module
from sweep.model.study import study_from_tables

TEXT = """[parameters]
k = { range = [-1, 3] }
[plant]
A = "-k"
[samples]
count = 30
[verify]
"""
LOOP = {
    "parameters": {"k": {"range": [1, 3]}},
    "plant": {"A": "[0 1; -k 0]", "B": "[0; 1]"},
    "controller": {"law": "state", "poles": [-1, -2]},
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(TEXT)


def as_of_the_first_release(folder, **changes):
    """Give a run the record that 0.1.0 wrote, with a key that cannot be made again."""

    def change(record):
        del record["checksums"], record["written"]
        record["versions"]["gainsweep"] = "0.1.0"
        record.update(key="0" * 32, **changes)

    edit_record(Path(folder), change)
    Path(folder, "verify.tally.npz").unlink()
    report = Path(folder, "report.html")
    report.write_bytes(report.read_bytes().replace(f"gainsweep {sweep.__version__}".encode(), b"gainsweep 0.1.0"))


@pytest.mark.slow
def test_a_stored_run_of_the_first_release_is_computed_again_and_kept(capsys):
    shutil.copytree(OLD, "out")
    edit_record(Path("out"), lambda record: record["finished"]["solvability"].update(probability=0.5))
    before, study = contents(Path("out")), str(ROOT / "tests" / "stored" / "format-1.toml")
    assert main(["run", study, "--out", "out", "--set", "samples.seed=1"]) == 2
    assert "different study ([samples] changed)" in capsys.readouterr().err
    assert contents(Path("out")).items() >= before.items()
    assert main(["run", study, "--out", "out"]) == 0
    assert "from gainsweep 0.1.0" in capsys.readouterr().err
    assert sweep.load("out")["solvability"].summary["probability"] == 1
    assert json.loads(Path("out/run.json").read_text())["versions"]["gainsweep"] == sweep.__version__
    assert contents(Path("out/gainsweep-0.1.0")) == before and len(sweep.load("out/gainsweep-0.1.0")) == 7
    assert main(["run", study, "--out", "out"]) == 0 and not capsys.readouterr().err


@pytest.mark.parametrize("state", [{}, {"complete": False}, {"complete": False, "finished": {}}])
def test_a_function_of_the_same_name_may_be_another_plant_so_nothing_is_lost(state):
    def run(sign):
        plant = sweep.Plant.from_function(lambda k: {"A": sign * k}, {"k": {"range": [1, 2]}})
        return sweep.verify(plant, samples=sweep.Samples(count=10), out="out").summary["stable"]

    assert run(-1) == 10
    with pytest.raises(sweep.InputError, match="different study"):
        run(1)
    as_of_the_first_release("out", **state)
    before = contents(Path("out"))
    with pytest.warns(UserWarning, match="computes every table again"):
        assert run(1) == 0
    assert contents(Path("out/gainsweep-0.1.0")) | {".lock": before[".lock"]} == before


def test_an_earlier_release_s_study_is_recognised_however_it_is_spelled():
    sweep.run(LOOP | {"samples": {"count": 10}, "verify": {}}, "out")
    as_of_the_first_release("out")
    for name, table in (("plant", {"A": "[0 1; k 0]", "B": "[0; 1]"}), ("radius", {}), ("region", {"decay": 0.1})):
        with pytest.raises(sweep.InputError, match=rf"different study \(.*\[{name}\] changed"):
            sweep.run(LOOP | {"samples": {"count": 10}, "verify": {}, name: table}, "out")
    plant = sweep.Plant([[0, 1], ["-k", 0]], [[0], [1]], parameters={"k": {"nominal": 2, "scale": 1}})
    samples = sweep.Samples(count="1e1", seed=0)
    with pytest.warns(UserWarning, match="computes every table again"):
        sweep.verify(plant, sweep.Controller("state", poles="[-1, -2]"), samples, out="out")


def test_a_transfer_function_is_recognised_in_another_release_s_realisation():
    # (s + 3) / ((s + 1)(s + 2)) in partial fractions.
    sweep.verify(sweep.Plant([[-1, 0], [0, -2]], [[1], [1]], [[2, -1]], [[0]]), out="out")
    same, other = (sweep.Plant.from_system(signal.lti([1, zero], [1, 3, 2])) for zero in (3, 3.001))
    with pytest.raises(sweep.InputError, match=r"\[plant\] changed"):
        sweep.verify(same, out="out")
    as_of_the_first_release("out")
    with pytest.raises(sweep.InputError, match=r"\[plant\] changed"):
        sweep.verify(other, out="out")
    with pytest.warns(UserWarning, match="computes every table again"):
        assert sweep.verify(same, out="out").summary["stable"] == 1


def test_a_transfer_function_is_recognised_though_its_slowest_pole_was_spoiled():
    sweep.verify(sweep.Plant.from_system(signal.lti([], [-300, -2e-4, -1e-4, 1e-8], 1)), out="out")
    as_of_the_first_release("out")
    with pytest.warns(UserWarning, match="computes every table again"):
        sweep.verify(sweep.Plant.from_system(signal.lti([], [-300, -2e-4, -1e-4, -1e-8], 1)), out="out")


def test_an_interrupted_move_of_old_results_is_finished():
    sweep.run("study.toml", "out")
    as_of_the_first_release("out")
    Path("out/gainsweep-0.1.0").mkdir()
    shutil.copy("out/run.json", "out/gainsweep-0.1.0")
    shutil.move("out/data.zarr", "out/gainsweep-0.1.0")
    assert main(["run", "study.toml", "--out", "out"]) == 0
    assert sweep.load("out/gainsweep-0.1.0")["verify"].summary == sweep.load("out")["verify"].summary
    assert Path("out/gainsweep-0.1.0/report.html").exists()


def key(**tables):
    return study_from_tables(LOOP | tables).key


def test_the_key_ignores_what_changes_nothing(monkeypatch):
    plain = key(radius={}, verify={})
    assert plain == key(radius={"norm": 2, "tolerance": 0.01}, verify={}, samples={"count": 10_000}, region={})
    assert key(radius={}) == key(radius={}, samples={"seed": 5})
    assert key(verify={}, samples={"method": "grid"}) == key(verify={}, samples={"method": "grid", "seed": 5})
    different = [
        key(radius={"norm": "inf"}, verify={}),
        key(radius={}, verify={}, samples={"seed": 5}),
        key(radius={}, verify={}, region={"decay": 1}),
        key(radius={}, verify={}, controller={"law": "state", "poles": [-1, -3]}),
        key(radius={}),
        key(radius={"at_samples": 3}),
        key(radius={"at_samples": 3}, samples={"seed": 5}),
    ]
    assert len({plain, *different}) == 8

    class LaterKeys(study_module.RadiusKeys):
        depth: int = 3

    monkeypatch.setitem(study_module.STAGES, "radius", LaterKeys)
    assert key(radius={}, verify={}) == plain != key(radius={"depth": 4}, verify={})


def test_the_key_knows_an_optimiser_by_what_it_does():
    def keys():
        optimizers = [
            optax.sgd(0.05),
            optax.sgd(0.05 + 1e-12),
            optax.adam(0.05),
            optax.adam(0.05, b1=0.8),
            optax.sgd(optax.piecewise_constant_schedule(0.05, {100: 0.5})),
            optax.sgd(optax.piecewise_constant_schedule(0.05, {101: 0.5})),
            optax.inject_hyperparams(optax.sgd)(0.05),
            optax.inject_hyperparams(optax.sgd)(0.06),
            optax.lbfgs(),
        ]
        return [key(refine={"optimizer": optimizer}) for optimizer in optimizers]

    first = keys()
    assert len(set(first)) == len(first) and first == keys()


@pytest.mark.parametrize("old", [False, True])
def test_replace_deletes_only_what_the_run_wrote(capsys, old):
    assert main(["run", "study.toml", "--out", "out"]) == 0
    if old:
        as_of_the_first_release("out")
    mine = ["radius.png", "verify.png", "run.json.partial", "report.html.partial", "data.zarr/notes.txt"]
    for name in mine:
        Path("out", name).write_text(name)
    assert main(["run", "study.toml", "--out", "out", "--replace", "--set", "samples.count=9"]) == 0
    assert "kept as verify.kept-1.png" in capsys.readouterr().err
    assert [Path("out", name.replace("verify", "verify.kept-1")).read_text() for name in mine] == mine
    assert len(list(Path("out").glob("*kept*"))) == 1 and sweep.load("out")["verify"].data.sizes["sample"] == 9


@pytest.mark.parametrize("record", ["[]", "not JSON", '{"format": 1, "versions": {"other": "2"}}'])
def test_another_program_s_run_json_is_not_replaced(capsys, record):
    Path("out").mkdir()
    files = {"run.json": record.encode(), "summary.json": b"{}", ".lock": b"theirs"}
    for name, content in files.items():
        Path("out", name).write_bytes(content)
    assert main(["run", "study.toml", "--out", "out", "--replace"]) == 2 and "run.json" in capsys.readouterr().err
    assert contents(Path("out")) == files


def test_a_faulty_study_leaves_the_folder_free_for_the_next():
    sweep.run("study.toml", "out")
    Path("out/notes.txt").write_text("mine")
    Path("faulty.toml").write_text(TEXT.replace("[verify]", "[simulate]\ninitial = [1, 2]"))
    assert main(["run", "faulty.toml", "--out", "out", "--replace"]) == 2
    assert main(["run", "study.toml", "--out", "out"]) == 0 and Path("out/notes.txt").read_text() == "mine"


def test_a_file_that_only_looks_like_an_export_is_kept(capsys):
    sweep.run("study.toml", "out")
    arrays = {"theta": np.ones((2, 1)), "nominal": np.ones(1), "parameters": np.array(["k"])}
    Path("mine.csv").write_text("k,stable\n1.5,1\n")
    Path(".mine.csv.partial.csv").write_text("mine too")
    np.savez("mine.npz", **arrays)
    io.savemat("mine.mat", arrays)
    before = contents(Path())
    for suffix in ("csv", "npz", "mat"):
        assert main(["export", "out", f"mine.{suffix}"]) == 2 and "the file exists" in capsys.readouterr().err
    assert contents(Path()) == before


@pytest.mark.parametrize("name", ["table.csv", "table.npz", "table.mat"])
def test_an_export_is_replaced_until_it_is_edited(capsys, monkeypatch, name):
    sweep.run("study.toml", "first")
    theta = sweep.run(tomllib.loads(TEXT.replace("30", "7")), "second")["verify"].data["theta"]
    Path(name).touch()
    assert [main(["export", folder, name]) for folder in ("first", "first", "second")] == [0, 0, 0]
    assert np.array_equal(sweep.Samples(file=name)._keys.listed(["k"]), theta)
    # Without its receipt, as 0.1.0 left it, a file is known only by being the same.
    Path(f".{name}.sweep").unlink()
    monkeypatch.setattr("time.asctime", lambda: "another day")
    assert [main(["export", folder, name]) for folder in ("first", "second")] == [2, 0]
    Path(name).write_bytes(edited := Path(name).read_bytes() + b"0.5,1,0\r\n")
    assert main(["export", "second", name]) == 2 and "has changed since" in capsys.readouterr().err
    assert Path(name).read_bytes() == edited
