"""Run the benchmarks, or those named, and write their figures to results/ and docs/performance.md."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
os.environ["SWEEP_CACHE_DIR"] = ""

import jax  # noqa: E402

import cold  # noqa: E402
import paths  # noqa: E402
import quality  # noqa: E402
import real  # noqa: E402
import scale  # noqa: E402
import speed  # noqa: E402
from common import Row  # noqa: E402
from tables import cell, publish  # noqa: E402

TABLES = {
    "real": [real.loops],
    "cold": [cold.processes],
    "paths": [paths.paths],
    "chains": [real.chains],
    "speed": [
        speed.is_stable,
        speed.verify,
        speed.abscissa,
        speed.place,
        speed.place_output,
        speed.tune_beta,
        speed.radius,
    ],
    "throughput": [speed.throughput],
    "margins": [quality.margins],
    "dense": [quality.dense],
    "refine": [quality.refine],
    "example": [quality.example],
    "stabilize": [quality.stabilize],
    "memory": [scale.memory],
    "waiting": [scale.waiting],
    "studies": [scale.studies],
}
FIGURES, PAGE = ROOT / "results" / "benchmarks.json", ROOT / "docs" / "performance.md"


def plot_throughput(rows: list[Row]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.6, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="matrices in the batch", ylabel="matrices a second")
    for n, colour in zip((4, 8, 16, 32), ("#0072B2", "#D55E00", "#009E73", "#CC79A7")):
        batch, ours, peer = zip(
            *([row["batch"], row["ours, per s"], row["numpy, per s"]] for row in rows if row["n"] == n)
        )
        axes.plot(batch, ours, "o-", color=colour, label=f"n = {n}")
        axes.plot(batch, peer, ":", color=colour)
    axes.set_title("is_stable (solid) and numpy.linalg.eigvals (dotted)")
    axes.legend(frameon=False)
    figure.savefig(ROOT / "results" / "throughput.png", dpi=110)


def remake(name: str) -> None:
    rows = []
    for row in (row for benchmark in TABLES[name] for row in benchmark()):
        print(name, ", ".join(f"{key}: {cell(key, value)}" for key, value in row.items()), flush=True)
        rows.append(row)
    if not rows:
        return
    figures = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    figures[name] = {
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "jax": jax.__version__,
        "rows": rows,
    }
    FIGURES.write_text(json.dumps(figures, indent=1, ensure_ascii=False) + "\n")
    if name == "throughput":
        plot_throughput(rows)
    else:
        publish(name, rows, PAGE)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(TABLES):
        raise SystemExit(f"unknown benchmark {', '.join(unknown)}. There are: {', '.join(TABLES)}.")
    if len(names) == 1:
        remake(names[0])
        return
    # A process each, so that no table finds its programs compiled already.
    for name in names or TABLES:
        subprocess.run([sys.executable, __file__, name], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
