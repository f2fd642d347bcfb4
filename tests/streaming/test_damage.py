"""Stored results are whole or reported as damaged, and running again mends no more than it must."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import sweep
from oracles import ROOT
from sweep.cli import main
from sweep.streaming.disk_sink import DiskSink
from sweep.streaming.store import Store
from sweep.streaming.stream import Sweep
from sweep.studies import controller, pipeline

STUDY = {
    "parameters": {"a": {"range": [-2, 4]}},
    "plant": {"A": "a", "B": 1},
    "controller": {"law": "state", "poles": [-1]},
    "samples": {"count": 50, "chunk": 20},
    "verify": {},
    "solvability": {},
    "simulate": {"count": 2, "points": 5},
}
OLD = ROOT / "tests" / "stored" / "format-1"


def flip(path, position=-1):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-3])


def empty(path):
    path.write_bytes(b"")


def delete(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit_record(folder, change):
    record = json.loads((folder / "run.json").read_text())
    change(record)
    (folder / "run.json").write_text(json.dumps(record))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    data = sweep.run(STUDY, folder)["verify"].data
    # The gain is 2, which leaves the pole at a - 2.
    assert np.array_equal(data["stable"], data["theta"][:, 0] < 2) and 0 < data["stable"].sum() < 50
    return folder


@pytest.fixture
def out(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "out")


@pytest.fixture
def computed(monkeypatch):
    """The tables that are computed, each followed by its chunks."""
    log, compute, write = [], pipeline._compute, DiskSink.write
    monkeypatch.setattr(pipeline, "_compute", lambda name, *rest: log.append(name) or compute(name, *rest))
    monkeypatch.setattr(DiskSink, "write", lambda *given: log.append(given[2].number) or write(*given))
    return log


@pytest.mark.slow
def test_damage_to_any_file_of_any_table_is_reported(out):
    paths = sorted((out / "data.zarr").glob("*/**/*"))
    assert len(paths) > 200
    for number, path in enumerate(paths):
        if path.is_dir():
            path.rename(out / "away")
        else:
            shutil.copy(path, out / "away")
            (flip, truncate, delete, empty)[number % 4](path)
        with pytest.raises(sweep.InputError, match="damaged. Run the same study again") as raised:
            Store.read(out).outcome(path.relative_to(out).parts[1])
        assert str(raised.value).startswith(str(path))
        (out / "away").replace(path)


@pytest.mark.parametrize(
    ("damage", "file", "needed"),
    [
        (delete, "verify/stable/c/1", ["verify", 1]),
        (delete, "verify/invalid/c/0", ["verify", 0]),
        (flip, "verify/theta/c/0/0", ["verify", 0]),
        (truncate, "solvability/gain/c/2/0/0", ["solvability", 2]),
        (delete, "verify/stable/zarr.json", ["verify"]),
        (flip, "verify/theta/zarr.json", ["verify"]),
        (delete, "verify/map_counts", ["verify"]),
        (empty, "verify/zarr.json", ["verify"]),
        (delete, "verify/theta", ["verify", 0, 1, 2]),
        (flip, "controller/gain/c/0/0", ["controller"]),
        (delete, "simulate/response/c", ["simulate"]),
        (delete, "", ["controller", "verify", 0, 1, 2, "solvability", 0, 1, 2, "simulate"]),
    ],
)
def test_running_again_mends_what_is_damaged_and_no_more(whole, out, computed, capsys, damage, file, needed):
    damage(out / "data.zarr" / file)
    with pytest.raises(sweep.InputError, match="damaged"):
        sweep.load(out)
    assert main(["export", str(out), str(out / "table.csv")]) == 2 and "damaged" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="computed again") as caught:
        sweep.run(STUDY, out)
    assert computed == needed and contents(out) == contents(whole) and caught[0].filename == __file__


def test_a_whole_run_is_left_alone(whole, out, computed):
    with warnings.catch_warnings(action="error", category=UserWarning):
        sweep.run(STUDY, out)
    assert not computed and contents(out) == contents(whole)


@pytest.mark.slow
def test_a_large_array_is_checked_when_it_is_read(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    count = 2_200_000
    study = {"parameters": {"a": {"range": [-1, 1]}}, "plant": {"A": "a"}, "verify": {}}
    study["samples"] = {"count": count, "chunk": count // 2}
    sweep.run(study, "out")
    flip(Path("out/data.zarr/verify/theta/c/1/0"))
    data = sweep.load("out")["verify"].data
    assert main(["export", "out", "all.npz"]) == 2 and "has changed" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    monkeypatch.chdir("out")
    for lazy in (data, pickle.loads(pickle.dumps(data))):
        assert np.array_equal(lazy["stable"][:100], lazy["theta"][:100, 0] < 0)
        with pytest.raises(sweep.InputError, match="has changed"):
            lazy["theta"][-1].load()
    delete(Path("data.zarr/verify/stable/c/1"))
    with pytest.raises(sweep.InputError, match="is missing"):
        data["stable"].load()
    with pytest.warns(UserWarning, match="computed again"):
        mended = sweep.run(study, ".")["verify"].data
    assert np.array_equal(mended["stable"], mended["theta"][:, 0] < 0)


@pytest.mark.filterwarnings("ignore:.*computed again")
def test_a_gain_that_comes_out_differently_takes_its_dependents_with_it(out, computed, monkeypatch):
    design = controller.run

    def other_gain(context, keys):
        outcome = design(context, keys)
        outcome[0]["gain"] = [[3.0]]
        return outcome

    monkeypatch.setattr(controller, "run", other_gain)
    delete(out / "data.zarr/controller/poles")
    data = sweep.run(STUDY, out)["verify"].data
    assert computed == ["controller", "verify", 0, 1, 2, "simulate"]
    assert np.array_equal(data["stable"], data["theta"][:, 0] < 3)
    assert list(sweep.load(out)) == ["controller", "verify", "solvability", "simulate"]


def test_a_chunk_that_comes_out_differently_is_not_put_under_the_old_totals(out, monkeypatch):
    chunk = Sweep._chunk

    def all_stable(self, number, found):
        return chunk(self, number, found | {"outcome": np.ones_like(found["outcome"])})

    monkeypatch.setattr(Sweep, "_chunk", all_stable)
    delete(out / "data.zarr/verify/stable/c/1")
    with pytest.warns(UserWarning, match="computed again"):
        result = sweep.run(STUDY, out)["verify"]
    assert result.summary["stable"] == result.data["stable"].sum() == 50


@pytest.mark.filterwarnings("ignore:.*computed again")
@pytest.mark.parametrize("damage", [delete, truncate, lambda path: flip(path, 200)])
def test_a_damaged_tally_means_the_whole_sweep(whole, out, computed, damage):
    damage(out / "verify.tally.npz")
    delete(out / "data.zarr/verify/stable/c/1")
    sweep.run(STUDY, out)
    assert computed == ["verify", 0, 1, 2] and contents(out) == contents(whole)


@pytest.mark.filterwarnings("ignore:.*computed again")
@pytest.mark.parametrize(
    ("change", "needed"),
    [
        (lambda record: record["finished"]["verify"].update(stable=50), ["verify"]),
        (lambda record: record["finished"]["controller"].update(gain="none"), ["controller"]),
        (lambda record: record["finished"].pop("verify"), ["verify"]),
        (lambda record: record["checksums"].pop("simulate"), ["simulate"]),
    ],
)
def test_a_changed_summary_is_reported_and_mended(whole, out, computed, change, needed):
    edit_record(out, change)
    with pytest.raises(sweep.InputError, match="run.json: the .* damaged"):
        sweep.load(out)
    sweep.run(STUDY, out)
    assert computed == needed and repr(sweep.load(out)) == repr(sweep.load(whole))


@pytest.mark.parametrize("key", ["format", "key", "study", "versions", "devices", "finished", "complete"])
@pytest.mark.parametrize("value", ["absent", None, [1]])
def test_a_damaged_record_gets_a_message_and_costs_no_data(out, key, value):
    edit_record(out, lambda record: record.pop(key) if value == "absent" else record.update({key: value}))
    before = contents(out)
    for attempt in (lambda: sweep.load(out), lambda: sweep.run(STUDY, out)):
        with pytest.raises(sweep.InputError, match="run.json: the file is damaged"):
            attempt()
    assert contents(out) == before


def test_plots_report_and_summary_are_made_anew_and_what_was_there_is_kept(whole, out, computed):
    truncate(out / "verify.png")
    delete(out / "simulate.png")
    empty(out / "data.zarr/zarr.json")
    (out / "report.html").write_text("my notes")
    (out / "summary.json").write_text("{")
    with pytest.warns(UserWarning, match="kept as") as caught:
        sweep.run(STUDY, out)
    found = contents(out)
    assert found.pop("report.kept-1.html") == b"my notes" and found.pop("summary.kept-1.json") == b"{"
    assert found.pop("verify.kept-1.png") == found["verify.png"][:-3]
    assert found == contents(whole) and not computed and len(caught) == 3


def test_a_run_without_checksums_has_every_lost_or_cut_file_reported(tmp_path):
    out = shutil.copytree(OLD, tmp_path / "old")
    optional = ("beta", "beta_max", "mean_beta_max", "mean_conditioning", "mean_gain_norm")
    for number, path in enumerate(sorted((out / "data.zarr").glob("*/**/*"))):
        if path.parent.name == "solvability" and path.name in optional:
            continue  # They depend on the law, and no other file tells of them.
        if path.is_dir():
            path.rename(out / "away")
        else:
            shutil.copy(path, out / "away")
            (truncate, delete, empty)[number % 3](path)
        with pytest.raises(sweep.InputError, match="damaged"):
            Store.read(out).outcome(path.relative_to(out).parts[1])
        (out / "away").replace(path)
    assert len(sweep.load(out)) == 7


@pytest.mark.parametrize(
    "change",
    [
        lambda record: record["finished"]["verify"].update(stable=17),
        lambda record: record["finished"]["tune"].update(gain=[[-0.9]]),
        lambda record: record["finished"]["radius"].pop("status"),
        lambda record: record["finished"].pop("refine"),
    ],
)
def test_a_run_without_checksums_must_agree_with_itself(tmp_path, change):
    out = shutil.copytree(OLD, tmp_path / "old")
    edit_record(out, change)
    with pytest.raises(sweep.InputError, match="damaged"):
        sweep.load(out)
