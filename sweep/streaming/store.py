"""The results in the folder of a run: how they are written, checked and read. docs/results.md has the format."""

import math
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..inputs.errors import InputError
from .datasets import (
    CHECKED_ON_OPENING,
    METADATA,
    Checksums,
    DamagedError,
    check_files,
    create_group,
    open_dataset,
    write_dataset,
)
from .files import digest, file_digest, set_aside, write_whole
from .outcome import Outcome
from .record import (
    DATA,
    FORMAT,
    ORDER,
    RECORD,
    REPORT,
    SUMMARY,
    WITHOUT_CHECKSUMS,
    Record,
    as_json,
    read_record,
    release,
)
from .unchecked_runs import open_unchecked

Warn = Callable[[str], None]


def _gains_digest(summary: Mapping[str, Any]) -> str:
    return digest(as_json([summary.get(name) for name in ("gain", "derivative_gain", "proportional")]))


def remove(path: Path) -> None:
    """Delete a file or a folder of the run's data, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()


class Store:
    def __init__(self, path: Path, record: Record, warn: Warn = lambda _: None) -> None:
        self.path, self.record, self.warn = path, record, warn
        self.streamed: dict[str, Callable[[], dict[str, str]]] = {}
        """By table, what gives the digests of its sweep's files, so that they need not be read again."""

    @classmethod
    def read(cls, path: Path) -> "Store":
        if not path.is_dir():
            raise InputError(f"{path}: there is no such folder.")
        return cls(path, read_record(path))

    def save(self) -> None:
        write_whole(self.path / RECORD, as_json(self.record))

    def group(self, name: str) -> Path:
        return self.path / DATA / name

    def progress_path(self, name: str) -> Path:
        return self.path / f"{name}.progress.npz"

    def tally_path(self, name: str) -> Path:
        """The last progress of a finished sweep. With it, a damaged chunk can be made again alone."""
        return self.path / f"{name}.tally.npz"

    def finish(self, name: str, outcome: Outcome) -> None:
        """Store a table's outcome, beside any samples that it streamed. It counts as done only once this returns."""
        group, files = self.group(name), self.streamed.pop(name, dict)()
        self.withdraw([f"{name}.png", SUMMARY, REPORT])
        streamed = {key.partition("/")[0] for key in files}
        for path in [path for path in group.glob("*") if path.name not in streamed]:
            remove(path)
        write_dataset(group, outcome.data)
        written = [path for array in outcome.data.variables for path in (group / str(array)).rglob("*")]
        for path in filter(Path.is_file, [group / METADATA, *sorted(written)]):
            files[path.relative_to(group).as_posix()] = digest(path.read_bytes())
        finished = self.record["finished"] | {name: outcome.summary}
        self.record |= {"finished": {key: finished[key] for key in ORDER if key in finished}, "complete": False}
        self.record["checksums"][name] = {
            "summary": digest(as_json(outcome.summary)),
            "gains": _gains_digest(outcome.summary),
            "files": files,
        }
        self.save()
        if self.progress_path(name).exists():
            self.progress_path(name).replace(self.tally_path(name))

    def had_these_gains(self, name: str, summary: Mapping[str, Any]) -> bool:
        """Whether the table gave the same gains when it was last stored."""
        return name in self.record["checksums"] and self.record["checksums"][name]["gains"] == _gains_digest(summary)

    def forget(self, names: Iterable[str]) -> None:
        """Delete what these tables wrote, and nothing else. The record says so first, in case this is interrupted."""
        names = list(names)
        for name in names:
            self.record["finished"].pop(name, None)
            self.record["checksums"].pop(name, None)
        self.record["complete"] = False
        self.save()
        for name in names:
            for path in (self.progress_path(name), self.tally_path(name), self.group(name)):
                remove(path)
        self.withdraw([SUMMARY, REPORT, *(f"{name}.png" for name in names)])

    def is_as_written(self, file: str) -> bool:
        return file in self.record["written"] and file_digest(self.path / file) == self.record["written"][file]

    def withdraw(self, files: Iterable[str]) -> None:
        """Delete those of these files that the run wrote and nobody has changed."""
        for file in files:
            if self.is_as_written(file):
                (self.path / file).unlink()
            self.record["written"].pop(file, None)

    def publish(self, file: str, content: bytes) -> None:
        """Write a plot, the report or the summary. What is in its place may be damaged or the user's, so it is kept."""
        path = self.path / file
        if file_digest(path) != digest(content):
            kept = set_aside(path) if os.path.lexists(path) and not self.is_as_written(file) else None
            write_whole(path, content)
            if kept:
                self.warn(f"{path}: the file was not as this run wrote it. It is made anew, and kept as {kept.name}.")
        self.record["written"] = dict(sorted((self.record["written"] | {file: digest(content)}).items()))
        self.save()

    def complete(self) -> None:
        shown = ("format", "title", "study", "versions", "devices")
        create_group(self.path / DATA, {name: self.record[name] for name in shown})
        self.publish(SUMMARY, as_json({"format": FORMAT, **self.record["finished"]}))
        self.record["complete"] = not any(summary.get("interrupted") for summary in self.record["finished"].values())
        self.save()

    def reusable(self, name: str) -> Outcome | None:
        """The table's outcome, if it is finished and every byte of it is as it was written."""
        if name not in self.record["finished"] or self.record["finished"][name].get("interrupted"):
            return None
        try:
            return self.outcome(name, math.inf)
        except DamagedError as error:
            self.warn(f"{error.path}: {error.cause}. What is damaged of [{name}] is computed again.")
            return None

    def outcomes(self) -> dict[str, Outcome]:
        for name in ORDER:
            begun = name in self.record["checksums"] or (self.record["complete"] and self.group(name).exists())
            if begun and name not in self.record["finished"]:
                raise DamagedError(self.path / RECORD, f"the summary of [{name}] is missing")
        if not self.record["finished"]:
            raise InputError(f"{self.path}: the run has finished nothing yet. Run the same command again to go on.")
        return {name: self.outcome(name) for name in self.record["finished"]}

    def outcome(self, name: str, budget: float = CHECKED_ON_OPENING) -> Outcome:
        """Up to `budget` bytes of the data are checked at once, and the rest when they are read."""
        summary, checksums = self.record["finished"][name], self.record["checksums"].get(name)
        if checksums is None and release(self.record) == WITHOUT_CHECKSUMS:
            return Outcome(summary, open_unchecked(self.group(name), self.record))
        if checksums is None:
            raise DamagedError(self.path / RECORD, f"the checksums of [{name}] are missing")
        if digest(as_json(summary)) != checksums["summary"]:
            raise DamagedError(self.path / RECORD, f"the summary of [{name}] has changed since it was written")
        inventory = Checksums(checksums["files"])
        check_files(self.group(name), inventory, budget)
        return Outcome(summary, open_dataset(self.group(name), inventory))
