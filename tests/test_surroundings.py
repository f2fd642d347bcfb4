"""Odd paths, file systems, consoles, settings of other libraries, and clusters that fail."""

import contextlib
import errno
import importlib
import io
import os
import sys
import threading
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest
import zarr

import sweep
from oracles import command
from sweep.cli import main
from sweep.streaming import cluster
from sweep.streaming.disk_sink import DiskSink

TEXT = """title = "Δ 水"
[parameters]
"γ" = { range = [-1, 3] }
[plant]
A = "-γ"
[samples]
count = 60
chunk = 10
[verify]
"""
PARAMETERS = {"k": {"range": [-1, 3]}}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(TEXT, "utf-8")


def assert_right(result, count=60):
    stable = result.data["theta"].values[:, 0] > 0
    assert np.array_equal(result.data["stable"], stable) and len(stable) == count
    assert 0 < result.summary["stable"] == stable.sum() < count


def run_mend_and_export(folder):
    assert_right(sweep.run("study.toml", folder)["verify"])
    Path(folder, "data.zarr/verify/invalid/c/2").unlink()
    with pytest.raises(sweep.InputError, match="is missing"):
        sweep.load(folder)
    with pytest.warns(UserWarning, match="computed again"):
        sweep.run("study.toml", folder)
    assert Path(folder, "data.zarr/verify/invalid/c/2").exists()
    assert main(["export", folder, f"{folder}/table.npz"]) == 0
    with np.load(f"{folder}/table.npz") as table:
        assert sorted(table) == ["invalid", "nominal", "parameters", "stable", "theta"]
        assert np.array_equal(table["stable"], table["theta"][:, 0] > 0) and table["stable"].any()


@pytest.mark.parametrize("folder", ["run #1? 50%25 [a]*", "zip::a;b", "~"])
@pytest.mark.slow
def test_a_path_is_not_a_url(folder):
    run_mend_and_export(folder)
    assert sorted(os.listdir()) == sorted([folder, "study.toml"])


@pytest.mark.parametrize(
    "settings",
    [
        {"default_zarr_format": 2, "array.order": "F", "json_indent": None, "array.target_shard_size_bytes": 64},
        {"buffer": "zarr.buffer.gpu.Buffer", "ndbuffer": "zarr.buffer.gpu.NDBuffer", "async.timeout": 1e-9},
        {"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline", "array.read_missing_chunks": False},
    ],
)
def test_the_user_s_settings_of_zarr_do_not_matter(settings):
    if "codec_pipeline.path" in settings and not hasattr(zarr.core.codec_pipeline, "FusedCodecPipeline"):
        pytest.skip("this zarr has one pipeline")
    with zarr.config.set(settings):
        assert main(["run", "study.toml", "--out", "out"]) == 0 and main(["export", "out", "table.csv"]) == 0
        assert {name: zarr.config.get(name) for name in settings} == settings
        if "buffer" not in settings:
            run_mend_and_export("again")
    assert_right(sweep.load("out")["verify"])
    assert not list(Path("out").rglob(".z*"))


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks(monkeypatch, capsys, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(UserWarning, match="has no locks"):
        assert_right(sweep.run("study.toml", "out")["verify"])
    assert main(["run", "study.toml", "--out", "out"]) == 0 and "has no locks" in capsys.readouterr().err


def test_savez_as_numpy_2_0_has_it(monkeypatch):
    savez = np.savez

    def every_keyword_is_an_array(file, **arrays):
        assert "allow_pickle" not in arrays
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", every_keyword_is_an_array)
    run_mend_and_export("out")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "utf-8"])
def test_answers_print_in_any_encoding(encoding):
    results = sweep.load(Path(__file__).parent / "stored" / "format-1")
    others = sweep.run("study.toml")["verify"], sweep.place([[0, 1], [0, 0]], [0, 1], [-1 + 1j, -1 - 1j])
    with contextlib.redirect_stdout(console := io.TextIOWrapper(io.BytesIO(), encoding)):
        print(results, results["tune"], *others, flush=True)
    text = console.buffer.getvalue().decode(encoding)
    beta, gamma = ("β", "γ") if encoding == "utf-8" else ("beta", "gamma")
    assert f"{beta} = 0.9891 is the certified choice" in text and f"{gamma} = -0." in text and "solved" in text
    assert ("-0.5 +/- 0.4995j" if encoding == "ascii" else "-0.5 ± 0.4995j") in text


@pytest.mark.slow
def test_the_command_on_an_ascii_console():
    done = command("run", "study.toml", "--out", "résultats", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Delta \\u6c34\n") and "gamma = -0." in done.stdout


@contextlib.contextmanager
def local_cluster(**options):
    addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    addresses["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "4s"}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **addresses, **options) as local,
        distributed.Client(local, timeout=2) as client,
    ):
        yield local, client


@pytest.mark.parametrize(("lost", "message"), [("workers", "every worker was lost"), ("all", "connection was lost")])
@pytest.mark.slow
def test_a_lost_cluster_gets_a_message_and_the_run_goes_on_later(monkeypatch, lost, message):
    write, written = DiskSink.write, []
    monkeypatch.setattr(cluster, "_RETURN_SECONDS", 0.5 if lost == "workers" else 60)
    with local_cluster(processes=False, protocol="tcp") as (local, client):

        def write_and_lose(self, sweep, chunk):
            if not written and lost == "workers":
                local.scale(0)
                while client.nthreads():
                    threading.Event().wait(0.01)
            elif not written:
                local.sync(local.scheduler.close)
            written.append(chunk.number)
            write(self, sweep, chunk)

        monkeypatch.setattr(DiskSink, "write", write_and_lose)
        with pytest.raises(sweep.InputError, match=message):
            sweep.run("study.toml", "out", scheduler=client)
    assert_right(sweep.run("study.toml", "out")["verify"])
    assert written.count(0) == 1


@pytest.mark.slow
def test_a_plant_that_kills_its_worker():
    parent = os.getpid()

    def fatal(k):
        return {"A": -float(k)} if os.getpid() == parent else os._exit(1)

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster() as (_, client):
        plant = sweep.Plant.from_function(fatal, PARAMETERS)
        with pytest.raises(sweep.InputError, match="died on the same chunk"), pytest.warns(UserWarning, match="trace"):
            sweep.verify(plant, samples=sweep.Samples(count=5), scheduler=client)


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
@pytest.mark.slow
def test_a_plant_that_cannot_reach_the_workers(monkeypatch):
    Path("only_here.py").write_text("def pole(k):\n    return -float(k)\n")
    monkeypatch.syspath_prepend(Path.cwd())
    helper, samples = importlib.import_module("only_here"), sweep.Samples(count=60)
    Path("only_here.py").unlink()

    def importing(k):
        return {"A": helper.pole(k)}

    def logging(k):
        print(k, file=log)
        return {"A": -float(k)}

    with local_cluster() as (_, client), open("log.txt", "w") as log:
        for function, message in ((logging, "cannot be pickled"), (importing, "cannot load the plant.*only_here")):
            plant = sweep.Plant.from_function(function, PARAMETERS)
            with pytest.raises(sweep.InputError, match=message):
                sweep.verify(plant, samples=samples, scheduler=client, out=function.__name__)
            assert_right(sweep.verify(plant, samples=samples, out=function.__name__))
    del sys.modules["only_here"]
