"""Run a study from start to finish: its tables, its folder and its report."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .model.study import Study
from .report.terminal import progress_bars
from .runtime.devices import Runner
from .streaming.cluster import connected, pack
from .streaming.outcome import Outcome
from .streaming.record import describe_run
from .studies.pipeline import run_tables


def run_study(
    study: Study,
    out: Path | None,
    device: str | None,
    scheduler: Any,
    warn: Callable[[str], None],
    *,
    nominal: bool = True,
    replace: bool = False,
    announce: Callable[[str, Outcome], None] = lambda *_: None,
) -> dict[str, Outcome]:
    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler))
        if client is not None and study.stages.keys() & {"verify", "solvability"}:
            pack(study.loop)  # To fail now, and not after the tables that run on this machine.
        # With a cluster, the device is the workers'. This machine may have none of that kind.
        runner = Runner(None if client else device, client, stack.enter_context(progress_bars()), device)
        devices, store, outcomes = runner.devices, None, {}
        if out is not None:
            # zarr, xarray and the templates take longer to import than a small study does to run.
            from .report.page import write_report
            from .streaming.folder import claim

            more = {"text": study.text, "settings": study.settings, "warnings": study.loop.family.warnings}
            record = describe_run(study.title, study.key, study.tables, devices, cluster=client is not None, **more)
            store = stack.enter_context(claim(out, record, warn, replace=replace))
        for name, outcome in run_tables(study, runner, store, nominal=nominal):
            outcomes[name] = outcome
            announce(name, outcome)
        if store is not None:
            write_report(store, outcomes)
            store.complete()
    return outcomes
