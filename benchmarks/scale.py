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
from sweep.engine import compiler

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


def _command(*arguments: object, cache: str = "") -> tuple[float, float]:
    """Seconds, and peak memory in MB."""
    started = time.perf_counter()
    environment = os.environ | {"SWEEP_CACHE_DIR": cache}
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    peak = int(subprocess.check_output(command, env=environment))
    return time.perf_counter() - started, peak / 1024


def memory() -> Iterator[Row]:
    for keep, power in (("false", 7), ("false", 8), ("false", 9), ("true", 7), ("true", 8)):
        with tempfile.TemporaryDirectory() as folder:
            (study := Path(folder, "car.toml")).write_text(f"{_FOUR_STATES}[samples]\ncount = 1e{power}\nkeep = {keep}")
            elapsed, peak = _command("-m", "sweep", "run", study, "--out", Path(folder, "out"))
            assert json.loads(Path(folder, "out", "summary.json").read_text())["verify"]["samples"] == 10**power
        yield {"samples": f"10^{power}", "keep": keep, "seconds": elapsed, "peak, MB": peak}


def waiting() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "`sweep --help`": ["-m", "sweep", "--help"],
            "`place` for one plant, from `import sweep`": [
                "-c",
                "import sweep; sweep.place([[0, 1], [0, 0]], [0, 1], [-1, -2])",
            ],
            "`sweep demo`, cold": ["-m", "sweep", "demo", "--out", Path(folder, "first")],
            "the same command again": ["-m", "sweep", "demo", "--out", Path(folder, "first")],
            "`sweep demo`, cached, into a new folder": ["-m", "sweep", "demo", "--out", Path(folder, "second")],
        }
        for name, arguments in commands.items():
            yield {"command": name, "seconds": _command(*arguments, cache=str(Path(folder, "cache")))[0]}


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
