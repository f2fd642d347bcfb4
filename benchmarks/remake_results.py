"""Remake results/ from the studies in configs/: each one's summary and its plots."""

import shutil
import tempfile
from pathlib import Path

import sweep

ROOT = Path(__file__).parents[1]


def remake(study: Path) -> sweep.Results:
    with tempfile.TemporaryDirectory() as folder:
        results = sweep.run(study, folder)
        target = ROOT / "results" / study.stem
        shutil.rmtree(target, ignore_errors=True)
        target.mkdir(parents=True)
        for path in (Path(folder, "summary.json"), *Path(folder).glob("*.png")):
            shutil.copy(path, target)
    return results


if __name__ == "__main__":
    for study in sorted((ROOT / "configs").glob("*.toml")):
        print(f"{study.name}\n{remake(study)}\n", flush=True)
