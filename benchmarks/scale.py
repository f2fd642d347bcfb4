"""Whole commands: waiting times, memory, and the shipped studies."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import Row
from remake_results import remake
from sweep.runtime import compiler

CONFIGS = Path(__file__).parents[1] / "configs"
# A child's peak starts at its parent's, so the command is started from a small process, not from this large one.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_FOUR_STATES = """
[parameters]
mb = { nominal = 300, percent = 30 }
bs = { nominal = 1000, percent = 110 }
ks = { nominal = 16000, percent = 30 }
kt = { nominal = 190000, percent = 30 }
[plant]
A = "[0 1 0 0; -ks/mb -bs/mb ks/mb bs/mb; 0 0 0 1; ks/60 bs/60 -(ks+kt)/60 -bs/60]"
[verify]
"""
_THIRTY_STATES = """
import sys
sys.path.append(sys.argv[1])
import real_plants, sweep
mast = real_plants.own_loops(4)[-1]
sweep.verify(mast.plant(), mast.controller(), sweep.Samples(count=10 ** int(sys.argv[2]), keep=False))
"""


def _command(*arguments: object) -> tuple[float, float]:
    """Seconds, and peak memory in MB."""
    started = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]))
    return time.perf_counter() - started, peak / 1024


def _first_and_last_output(arguments: list[object], cache: Path) -> tuple[float, float]:
    environment = os.environ | {"SWEEP_CACHE_DIR": str(cache), "PYTHONPYCACHEPREFIX": str(cache.with_name("bytecode"))}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, "-u", *map(str, arguments)], stdout=subprocess.PIPE, env=environment) as run:
        run.stdout.readline()
        first = time.perf_counter() - started
        run.stdout.read()
    assert run.returncode == 0
    return first, time.perf_counter() - started


def memory() -> Iterator[Row]:
    for keep, power in (("false", 7), ("false", 9), ("true", 7), ("true", 8)):
        with tempfile.TemporaryDirectory() as folder:
            (study := Path(folder, "car.toml")).write_text(f"{_FOUR_STATES}[samples]\ncount = 1e{power}\nkeep = {keep}")
            elapsed, peak = _command("-m", "sweep", "run", study, "--out", Path(folder, "out"))
            assert json.loads(Path(folder, "out", "summary.json").read_text())["verify"]["samples"] == 10**power
        yield {"states": 4, "samples": f"10^{power}", "keep": keep, "seconds": elapsed, "peak, MB": peak}
    for power in (7, 8):
        elapsed, peak = _command("-c", _THIRTY_STATES, CONFIGS.with_name("tests"), power)
        yield {"states": 30, "samples": f"10^{power}", "keep": "false", "seconds": elapsed, "peak, MB": peak}


def waiting() -> Iterator[Row]:
    place = ["-c", "import sweep; print(sweep.place([[0, 1], [0, 0]], [0, 1], [-1, -2]))"]
    with tempfile.TemporaryDirectory() as folder:
        demo = ["-m", "sweep", "demo", "--out"]
        # An installed package has its bytecode, and this run makes it.
        _first_and_last_output([*demo, Path(folder, "unmeasured")], Path(folder, "other cache"))
        commands = {
            "`sweep --help`": ["-m", "sweep", "--help"],
            "a script that calls `place` for one plant": place,
            "that script again": place,
            "`sweep demo`": [*demo, Path(folder, "first")],
            "that command again": [*demo, Path(folder, "first")],
            "again, into a new folder": [*demo, Path(folder, "second")],
        }
        for name, arguments in commands.items():
            first, last = _first_and_last_output(arguments, Path(folder, "cache"))
            yield {"command": name, "first output, s": first, "finished, s": last}


def studies() -> Iterator[Row]:
    for path in sorted(CONFIGS.glob("*.toml")):
        started, before = time.perf_counter(), compiler.programs.seconds
        results = remake(path)
        verify = results["verify"].summary if "verify" in results else None
        yield {
            "study": path.stem,
            "seconds": time.perf_counter() - started,
            "compile, s": compiler.programs.seconds - before,
            "second pass, %": verify and 100 * verify["second_pass"] / verify["samples"],
        }
