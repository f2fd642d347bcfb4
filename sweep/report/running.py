"""Run a study from start to finish: its tables, its folder and its report."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..engine.cluster import connected
from ..engine.runtime import Runner
from ..engine.store import Outcome, Store, describe_run
from ..model.study import Study
from ..studies.pipeline import run_tables
from .page import write_report
from .terminal import progress_bars


def run_study(
    study: Study,
    out: Path | None,
    device: str | None,
    scheduler: Any,
    *,
    nominal: bool = True,
    replace: bool = False,
    announce: Callable[[str, Outcome], None] = lambda *_: None,
) -> dict[str, Outcome]:
    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler))
        # With a cluster, the device is the workers'. This machine may have none of that kind.
        runner = Runner(None if client else device, client, stack.enter_context(progress_bars()), device)
        devices, store, outcomes = runner.devices, None, {}
        if out is not None:
            more = {"text": study.text, "settings": study.settings, "warnings": study.feedback.family.warnings}
            record = describe_run(study.title, study.key, study.tables, devices, cluster=client is not None, **more)
            store = stack.enter_context(Store.claim(out, record, replace=replace))
        for name, outcome in run_tables(study, runner, store, nominal=nominal):
            outcomes[name] = outcome
            announce(name, outcome)
        if store is not None:
            write_report(store, outcomes)
            store.complete()
    return outcomes
