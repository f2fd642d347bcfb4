"""Remake results/ from the studies in configs/, or from those named: each one's summary and its plots."""

import shutil
import sys
import tempfile
from pathlib import Path

import sweep

ROOT = Path(__file__).parents[1]


def main(names: list[str]) -> None:
    for study in sorted((ROOT / "configs").glob("*.toml")):
        if names and study.stem not in names:
            continue
        with tempfile.TemporaryDirectory() as folder:
            print(f"{study.name}\n{sweep.run(study, folder)}\n", flush=True)
            target = ROOT / "results" / study.stem
            shutil.rmtree(target, ignore_errors=True)
            target.mkdir(parents=True)
            for path in (Path(folder, "summary.json"), *Path(folder).glob("*.png")):
                shutil.copy(path, target)


if __name__ == "__main__":
    main(sys.argv[1:])
