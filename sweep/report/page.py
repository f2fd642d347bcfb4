"""The report: one HTML file that needs nothing beside it. Templates escape all that is put into them."""

import base64
import json
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import jinja2

from ..streaming.outcome import Outcome
from ..streaming.record import REPORT
from ..streaming.store import Store
from .answers import ANSWERS, Answer, design_failed, gain_in_force, headline

_SHOWN_CHARACTERS = 200_000
_templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)


def fragment(answers: Iterable[Answer]) -> str:
    """For a notebook."""
    source = '{% from "section.html" import section %}{% for a in answers %}{{ section(a) }}'
    source += "{% for warning in a.warnings %}<p><b>Warning:</b> {{ warning }}</p>{% endfor %}{% endfor %}"
    return _templates.from_string(source).render(answers=answers).replace("h2>", "h4>")


def _picture(store: Store, name: str, outcome: Outcome) -> bytes:
    file = f"{name}.png"
    if not store.is_as_written(file):
        from .plots import as_png, plot

        store.publish(file, as_png(plot(name, outcome.summary, outcome.data)))
    return (store.path / file).read_bytes()


def write_report(store: Store, outcomes: Mapping[str, Outcome]) -> None:
    """A PNG for each table, and report.html."""
    summaries = {name: outcome.summary for name, outcome in outcomes.items()}
    sections: list[tuple[Answer, str]] = []
    for name, outcome in outcomes.items():
        sections.append((ANSWERS[name](outcome.summary), base64.b64encode(_picture(store, name, outcome)).decode()))
    record: dict[str, Any] = store.record
    page = _templates.get_template("report.html").render(
        record=record,
        headline=headline(summaries),
        failed=design_failed(summaries),
        gain=gain_in_force(summaries),
        sections=sections,
        warnings=list(dict.fromkeys([*record["warnings"], *(w for answer, _ in sections for w in answer.warnings)])),
        command=shlex.join(
            ["sweep", "run", "study.toml", *(word for setting in record["settings"] for word in ("--set", setting))]
        ),
        tables="" if record["text"] else json.dumps(record["study"], ensure_ascii=False)[:_SHOWN_CHARACTERS],
    )
    store.publish(REPORT, page.lstrip().encode(errors="replace"))
