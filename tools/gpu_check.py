"""Compile every program that a GPU would get for an A100, which need not be present, and tabulate what comes out.

Each job runs on the CPU with a GPU's programs and calls. Nothing runs on a GPU, so this gives no timing.
It needs JAX's CUDA plugin and NVIDIA's `ptxas`. Arguments select jobs by a part of their name.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

ROOT = Path(__file__).parents[1]
CUDA = Path(os.environ.get("CUDA_HOME") or Path(shutil.which("ptxas") or "/usr/local/cuda/bin/ptxas").parents[1])
sys.path += [str(ROOT / "tests"), str(ROOT / "benchmarks")]
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "SWEEP_CACHE_DIR": "",
    "XLA_FLAGS": f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={CUDA}",
}

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import sweep  # noqa: E402
from common import Row, half_stable, random_family  # noqa: E402
from oracles import affine_plant  # noqa: E402
from real_plants import own_loops  # noqa: E402
from sweep.runtime import compiler, kernel, policy  # noqa: E402
from sweep.streaming import device_tally  # noqa: E402
from tables import markdown, publish  # noqa: E402

MOST_SECONDS, MOST_DISCARDED = 10, 0.05
_VERDICT_PROGRAMS = ("verdict", "squaring", "entries", "polynomial", "matrices")
_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: 85100068864
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 12 }
runtime_version { major: 13 }
device_description_str: "NVIDIA A100-SXM4-80GB"
"""


def for_a100(function: Callable[..., Any], arguments: Any) -> Row:
    device = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1").devices[0]
    lowered = compiler.lowered_for(function, arguments, device)
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        program = lowered.compile({"xla_dump_to": folder, "xla_dump_emitter_re": "ptx"})
        seconds, modules = time.perf_counter() - started, list(Path(folder).glob("*.ptx"))
        assembler = [CUDA / "bin" / "ptxas", "-v", "-arch=sm_80", "-o", Path(folder, "code")]
        report = "".join(subprocess.run([*assembler, x], capture_output=True, text=True).stderr for x in modules)
    if not (spills := re.findall(r"(\d+) bytes spill stores", report)):
        raise SystemExit(f"ptxas reported on no kernel:\n{report}")
    text, memory = program.as_text(), program.memory_analysis()
    loops = re.findall(r"^.* while\(.*$", text, re.MULTILINE)
    return {
        "compile, s": seconds,
        "launches": len(re.findall(r" (?:fusion|custom-call|sort)\(", text)),
        "round trips": sum("known_trip_count" not in loop for loop in loops) + text.count(" conditional("),
        "spilled, B": sum(map(int, spills)),
        "memory, MB": (memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes) / 1e6,
    }


def programs_of(job: Callable[[], Any]) -> Iterator[Row]:
    """Those that no job before has asked for, each at its largest size."""
    new: dict[str, tuple[Any, ...]] = {}

    def note(key: str, function: Callable[..., Any], arguments: Any, *rest: Any, **options: Any) -> Any:
        program = compiler.compiled(key, function, arguments, *rest, **options)
        step, name = re.match(r"(first pass |tally |)(?:sweep |probe )?([a-z_]+(?: exclusion| test)?)", key).groups()
        name = "tally" if step == "tally " else f"{name}, first pass" if step else name
        size = len(arguments[1]["outcome"]) if name == "tally" else int(re.search(r"tile=(\d+)", key)[1])
        if program.on_trial and size > new.get(name, [0])[0]:
            new[name] = size, function, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        return program

    with mock.patch.object(kernel, "compiled", note), mock.patch.object(device_tally, "compiled", note):
        job()
    for name, (size, *program) in new.items():
        with jax.enable_x64():
            row = for_a100(*program)
        yield {"program": name, "systems": size} | row


def traffic_of(job: Callable[[], Any], row: Row) -> None:
    """Run a sweep, and put into the row what it computes and fetches. The guard's one sample is not counted."""
    tally, computed, fetched = device_tally.DeviceTally, list[int](), list[int]()

    def fetch(results: Any) -> Any:
        is_guard = any(frame.f_code.co_name == "_comparison" for frame, _ in traceback.walk_stack(None))
        fetched.append(0 if is_guard else sum(x.nbytes for x in jax.tree.leaves(results)))
        return compiler.on_the_host(results)

    def add(self: Any, indices: range, found: Any, device: Any, add: Any = tally.add) -> Any:
        computed.append(len(found["outcome"]))
        return add(self, indices, found, device)

    with (
        mock.patch.object(tally, "add", add),
        mock.patch.object(kernel, "on_the_host", fetch),
        mock.patch.object(device_tally, "on_the_host", fetch),
    ):
        samples = job().summary["samples"]
    row |= {"samples": samples, "discarded, %": 100 * (1 - samples / sum(computed)), "back, MB": sum(fetched) / 1e6}


def sweeps() -> Iterator[tuple[str, Callable[[], Any]]]:
    def job(study: Any, count: int, *loop: Any) -> Callable[[], Any]:
        return partial(study, *loop, samples=sweep.Samples(count=count, keep=False))

    for n, count in ((4, 22 * 10**6), (6, 10**6), (8, 10**6), (16, 10**5)):
        yield f"`verify`, dense, n = {n}", job(sweep.verify, count, affine_plant(random_family(n, 4), 0.8))
    for loop, count in (
        (own_loops(4)[0], 10**6),
        (own_loops(4)[1], 10**6),
        *((own_loops(k)[3], 10**6) for k in (4, 8)),
    ):
        name = f"`verify`, {loop.name}, n = {len(loop.A)}, k = {loop.count}"
        yield name, job(sweep.verify, count, loop.plant(), loop.controller())
    plant = affine_plant(random_family(4, 2), B=np.eye(4, 2))
    yield (
        "`solvability`, n = 4",
        job(sweep.solvability, 10**5, plant, sweep.Controller(law="state", poles=-np.r_[1:5])),
    )


def other_jobs() -> Iterator[tuple[str, Callable[[], Any]]]:
    def plants(n: int, count: int = 4096) -> list[np.ndarray]:
        return [np.random.default_rng(n).standard_normal((count, *shape)) for shape in ((n, n), (n, 2), (2, n))]

    for n in (4, 6, 8, 32):
        yield f"`is_stable`, n = {n}", partial(sweep.is_stable, half_stable(2**15 if n < 32 else 4096, n))
    for n in (4, 16):
        yield f"`abscissa`, n = {n}", partial(sweep.abscissa, half_stable(4096, n))
    (A, B, C), poles = plants(4), -np.r_[1:5]
    yield "`place`, n = 8", partial(sweep.place, *plants(8)[:2], -np.r_[1:9])
    for design in (sweep.place, sweep.place_derivative, sweep.place_pd):
        yield f"`{design.__name__}`, n = 4", partial(design, A, B, poles)
    for design in (sweep.place_output, sweep.output_invariants):
        yield f"`{design.__name__}`, n = 4", partial(design, A, B, C, poles)
    yield "`controllability`, n = 4", partial(sweep.controllability, A, B)
    yield "`tune_beta`, n = 4", partial(sweep.tune_beta, A - 5 * np.eye(4), B, C)
    yield "`stabilize`, n = 4", partial(sweep.stabilize, *plants(4, 64))
    blocks = np.concatenate([np.broadcast_to(np.eye(2, 4, 2), (4096, 2, 4)), A[:, 2:]], 1), np.eye(4, 2, -2), np.eye(4)
    yield "`assign_blocks`, n = 4", partial(sweep.assign_blocks, *blocks, [3 * np.eye(2), 2 * np.eye(2)])
    yield "`block_ranks`, n = 4", partial(sweep.block_ranks, *blocks, block_size=2)
    loop = affine_plant(random_family(4, 2), B=B[0], C=C[0]), sweep.Controller(law="output", gain=np.zeros((2, 2)))
    yield "`radius`, n = 4", partial(sweep.radius, *loop)
    yield "`radius`, n = 16", partial(sweep.radius, affine_plant(random_family(16, 4)), budget=5)
    yield "`refine`, n = 4", partial(sweep.refine, *loop, max_gain=5)
    yield "`simulate`, n = 4", partial(sweep.simulate, *loop)


def main(wanted: list[str]) -> None:
    programs, traffic, large = [], [], dict(sweeps())
    with policy.as_on_gpu(), policy.forced("compiled"):
        for name, job in [*large.items(), *other_jobs()]:
            if wanted and not any(part in name for part in wanted):
                continue
            if name in large:
                traffic.append({"job": name})
                job = partial(traffic_of, job, traffic[-1])
            for row in programs_of(job):
                programs.append({"job": name} | row)
                print(markdown(programs[-1:]).splitlines()[-1], file=sys.stderr, flush=True)
    print(*(markdown(rows) for rows in (programs, traffic) if rows), sep="\n")
    if not wanted:
        publish("gpu programs", programs, ROOT / "docs" / "gpu.md")
        publish("gpu sweeps", traffic, ROOT / "docs" / "gpu.md")
    verdicts = [row for row in programs if row["program"] in _VERDICT_PROGRAMS]
    missed = [row["job"] for row in verdicts if row["spilled, B"] or row["compile, s"] > MOST_SECONDS]
    missed += [row["job"] for row in traffic if row["discarded, %"] >= 100 * MOST_DISCARDED]
    if missed:
        raise SystemExit(f"spills, slow compiling or discarded samples in: {'; '.join(missed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
