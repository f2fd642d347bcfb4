import re
import tomllib

import pytest

import sweep
import sweep_kernels
from oracles import ROOT
from sweep.model.controller_keys import ControllerKeys
from sweep.model.samples import SamplesKeys
from sweep.model.study import STAGES, study_from_tables

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text("utf-8"), {}
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        else:
            study_from_tables(tomllib.loads(code))
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([\w./-]+)", text))


def test_every_public_name_and_key_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert all(getattr(sweep, name) and name in manual for name in sweep.__all__ if name not in ("Design", "Results"))
    assert set(sweep_kernels.__all__) <= set(sweep.__all__)
    assert all(
        f"`{key}`" in manual for table in (ControllerKeys, SamplesKeys, *STAGES.values()) for key in table.model_fields
    )
