"""The command, the stored results, resuming, and other devices and machines."""

import csv
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import distributed
import filelock
import jax
import numpy as np
import pytest
import xarray as xr
from scipy import io

import sweep
from oracles import ROOT, command, unit_parameters
from sweep.cli import main
from sweep.streaming.disk_sink import DiskSink
from sweep.streaming.stream import Sweep

SMALL = """title = "<script>alert(1)</script> [bold]$x$"
[parameters]
gain = { range = [1, 3] }
"γ" = { range = [-1, 1] }
spare = { range = [0, 1] }
[plant]
A = "[0 1; -gain -γ]"
B = "[0; 1]"
[controller]
law = "state"
poles = [-0.25, -0.5]
[samples]
count = 40
[verify]
[solvability]
"""
LONG = """[parameters]
k = { range = [-1, 3] }
c = { range = [-1, 1] }
[plant]
A = "[0 1; -k -c]"
[samples]
count = 400_000
chunk = 1000
[verify]
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("small.toml").write_text(SMALL)
    Path("long.toml").write_text(LONG)
    return tmp_path


@pytest.fixture(scope="module")
def plain():
    """The long study, undisturbed and in one chunk."""
    return sweep.run(tomllib.loads(LONG.replace("chunk = 1000", "")))["verify"]


@pytest.mark.slow
def test_the_demo_from_a_built_wheel(here):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", here / "dist"], cwd=ROOT, check=True
    )
    shutil.unpack_archive(next(here.glob("dist/*.whl")), here / "site", "zip")
    environment = os.environ | {"PYTHONPATH": str(here / "site")}
    where = subprocess.check_output(
        [sys.executable, "-c", "import sweep; print(sweep.__file__)"], env=environment, text=True
    )
    done = command("demo", "--json", "--set", "solvability.count=20000", env=environment)
    assert done.returncode == 0 and not done.stderr and str(here) in where
    summary = json.loads(done.stdout)
    assert list(summary) == ["format", "controller", "tune", "radius", "verify", "solvability"]
    assert 0.99 * 0.003524 < summary["tune"]["certified_intervals"][0][1] <= 0.003524
    assert summary["radius"]["lower"] <= 0.3 / 2**0.5 / 0.1 == pytest.approx(summary["radius"]["upper"], rel=1e-5)
    verify, designs = (
        xr.open_zarr("demo-results/data.zarr", group=name, consolidated=False, chunks=None)
        for name in ("verify", "solvability")
    )
    assert verify.sizes["sample"] == 10**6 and (verify["stable"] == (verify["theta"].sum("parameter") > 1)).all()
    gap = abs(designs["theta"].sum("parameter") - 1)
    assert designs["ok"].all() and designs["beta_max"][gap < 1e-3].max() < 3e-5 < designs["beta_max"][gap > 0.1].min()


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "configs").glob("*.toml")))
def test_new_and_check_every_example(here, capsys, name):
    assert main(["new", name]) == 0 and main(["check", f"{name}.toml"]) == 0
    assert "The study is valid" in capsys.readouterr().out
    assert main(["new", name]) == 2 and "exists already" in capsys.readouterr().err


def test_belozyorov_study():
    summary = sweep.run(ROOT / "configs" / "belozyorov.toml")["controller"].summary
    assert [round(entry["upper"], 4) for entry in summary["ranking"]] == [0.4231, 0.1476]
    assert np.allclose(summary["gain"], [[1.1539, -0.0970], [3.5772, -0.5963]], atol=1e-4) and summary["complete"]


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "sweep", "--help"], capture_output=True, text=True)
    assert done.returncode == 0 and "examples" in done.stdout and "numpy" not in done.stderr


@pytest.mark.slow
def test_report_and_exports(here, capsys):
    assert main(["run", "small.toml"]) == 0
    printed = capsys.readouterr()
    assert (
        "[bold]$x$" in printed.out
        and "\x1b" not in printed.out
        and printed.err == "warning: parameters.spare is not used by the plant.\n"
    )
    page = Path("small-results/report.html").read_text()
    assert (
        "<script>" not in page and "&lt;script&gt;" in page and "u = -K x" in page and page.count("data:image/png") == 3
    )
    results = sweep.load("small-results")
    assert "&lt;" not in repr(results) and "<table" in results["verify"]._repr_html_()
    for suffix in ("csv", "npz", "mat"):
        assert main(["export", "small-results", f"table.{suffix}"]) == 0
    rows, data = (
        list(csv.DictReader(Path("table.csv").read_text("utf-8-sig").splitlines())),
        results["solvability"].data,
    )
    assert [float(row["gain_1_1"]) for row in rows] == pytest.approx([0.125 - float(row["gain"]) for row in rows])
    assert (rows[0]["status"], rows[0]["equation"], len(rows)) == ("solved", "u = -K x", 40)
    for table in (np.load("table.npz"), io.loadmat("table.mat")):
        assert np.array_equal(table["gain"], data["gain"]) and np.array_equal(table["theta"], data["theta"])
    assert np.array_equal(sweep.Samples(file="table.csv")._keys.listed(["gain", "γ", "spare"]), data["theta"])


@pytest.mark.slow
def test_only_earlier_results_and_exports_are_replaced(here, capsys):
    assert main(["run", "small.toml", "--out", "out"]) == 0
    Path("out/notes.png").write_text("mine")
    assert main(["run", "long.toml", "--out", "out", "--replace", "--set", "samples.count=50"]) == 0
    assert list(sweep.load("out")) == ["verify"] and sweep.load("out")["verify"].data.sizes["sample"] == 50
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["notes.png", "verify.png"]
    io.savemat("plant.mat", {"A": 1})
    Path("points.csv").write_text("k,c\n1,2\n")
    assert [main(["export", "out", name]) for name in ("plant.mat", "points.csv")] == [2, 2]
    assert io.loadmat("plant.mat")["A"] == 1 and Path("points.csv").read_text() == "k,c\n1,2\n"
    assert [main(["export", "out", f"new.{suffix}"]) for suffix in 2 * ["csv", "mat", "npz"]] == [0] * 6


def test_exit_codes(here, capsys):
    assert main(["run", "small.toml", "--set", "plant.B=[0; gama]"]) == 2
    assert (
        capsys.readouterr().err.startswith("small.toml: plant.B, row 2, column 1: unknown name")
        and not Path("small-results").exists()
    )
    assert main(["run", "small.toml", "--set", "plant.B=[0; 0]", "--json"]) == 1
    summary = json.loads(capsys.readouterr().out)
    assert (summary["controller"]["status"], summary["controller"]["gain"]) == ("impossible", None)
    assert "verify" not in summary and summary["solvability"]["counts"] == {"impossible": 40}
    if jax.default_backend() == "cpu":
        assert main(["run", "long.toml", "--device", "gpu"]) == 2 and "cuda" in capsys.readouterr().err


@pytest.mark.slow
def test_a_folder_is_never_taken_from_another_study_or_run(here, capsys):
    assert main(["run", "small.toml", "--out", "out"]) == 0
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    assert main(["run", "small.toml", "--out", "out", "--set", "samples.seed=1"]) == 2
    assert "different study ([samples] changed)" in capsys.readouterr().err
    assert main(["run", "small.toml", "--out", "."]) == 2 and "other files" in capsys.readouterr().err
    with filelock.FileLock("out/.lock"):
        assert "another run" in command("run", "small.toml", "--out", "out").stderr
    assert main(["run", "small.toml", "--out", "out"]) == 0
    assert all(path.read_bytes() == content for path, content in before.items() if path.name != ".lock")


def test_stored_format_1_opens_whole():
    folder = ROOT / "tests" / "stored" / "format-1"
    results = sweep.load(folder)
    assert {"format": 1} | {name: result.summary for name, result in results.items()} == json.loads(
        (folder / "summary.json").read_text()
    )
    assert len(results) == 7 and all(
        result.data.load() and result.plot().axes and repr(result) for result in results.values()
    )
    data = results["verify"].data
    assert (data["stable"] == (data["theta"][:, 0] > 0)).all() and data.sizes["sample"] == 20
    assert main(["check", str(folder.parent / "format-1.toml")]) == 0


def assert_same(result, plain):
    assert result.summary == plain.summary
    assert all(np.array_equal(result.data[name], plain.data[name]) for name in ("theta", "stable", "map_counts"))


def wait_for(condition):
    for _ in range(20_000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_killed_run_resumes_and_mends_damaged_chunks(here, monkeypatch, plain, ending):
    # In a shell's background job SIGINT is ignored, and the command would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        [sys.executable, "-m", "sweep", "run", "long.toml", "--out", "out"],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        wait_for(lambda: Path("out/verify.progress.npz").exists() and np.load("out/verify.progress.npz")["done"] > 3)
        process.send_signal(ending)
        assert "Traceback" not in process.stderr.read() and process.wait() in (-9, 130)
    done = int(np.load("out/verify.progress.npz")["done"])
    os.truncate("out/data.zarr/verify/theta/c/1/0", 100)
    os.remove("out/data.zarr/verify/stable/c/2")
    computed, run_chunks = [], Sweep.run_chunks
    monkeypatch.setattr(
        Sweep, "run_chunks", lambda self, numbers, device: computed.extend(numbers) or run_chunks(self, numbers, device)
    )
    assert_same(sweep.run("long.toml", "out")["verify"], plain)
    assert sorted(computed) == [1, 2, *range(done, 400)]


def test_a_full_disk_gets_a_message_and_loses_nothing(here, plain, monkeypatch, capsys):
    write, arguments = DiskSink.write, ["run", "long.toml", "--out", "out", "--set", "samples.chunk=50000"]

    def full(self, sweep, chunk):
        if chunk.number == 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, sweep, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(DiskSink, "write", full)
        assert main(arguments) == 3 and "No space left" in capsys.readouterr().err
    assert main(arguments) == 0
    assert_same(sweep.load("out")["verify"], plain)


@pytest.mark.slow
def test_two_devices_give_the_same_results(here, plain):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert (
        command("run", "long.toml", "--device", "cpu", "--set", "samples.chunk=30000", env=environment).returncode == 0
    )
    assert len(json.loads(Path("long-results/run.json").read_text())["devices"]) == 2
    assert_same(sweep.load("long-results")["verify"], plain)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(here, plain, monkeypatch):
    write = DiskSink.write
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def write_and_kill(self, sweep, chunk):
            if chunk.number == 10:
                os.kill(victim, signal.SIGKILL)
            write(self, sweep, chunk)

        monkeypatch.setattr(DiskSink, "write", write_and_kill)
        assert main(["run", "long.toml", "--set", "samples.chunk=10000", "--scheduler", cluster.scheduler_address]) == 0
        assert_same(sweep.load("long-results")["verify"], plain)
        plant = sweep.Plant.from_function(lambda x: {"A": x, "B": 1}, unit_parameters("x"))
        data = sweep.solvability(
            plant, sweep.Controller(law="state", poles=[-1]), sweep.Samples(count=20), scheduler=client
        ).data
        assert np.allclose(data["gain"][:, 0], data["theta"] + 1)
