"""What an editor and help() show of each public name."""

import doctest
import inspect

import pytest

import sweep
import sweep_kernels
from sweep.model.controller_keys import ControllerKeys
from sweep.model.from_expressions import PlantKeys
from sweep.model.samples import SamplesKeys
from sweep.model.study import STAGES

PUBLIC = {f"sweep.{name}": getattr(sweep, name) for name in sweep.__all__}
PUBLIC |= {f"sweep.Plant.{name}": getattr(sweep.Plant, name) for name in ("from_function", "from_system")}
KERNELS = {f"sweep_kernels.{name}": getattr(sweep_kernels, name) for name in sweep_kernels.__all__ if name.islower()}
MADE_BY_THE_PRODUCT = (sweep.Design, sweep.InputError, sweep.Status, sweep.Result, sweep.Results)
TABLES = {sweep.Plant: PlantKeys, sweep.Controller: ControllerKeys, sweep.Samples: SamplesKeys}
TABLES |= {getattr(sweep, name): keys for name, keys in STAGES.items()}


@pytest.mark.parametrize("name", [*PUBLIC, *(pytest.param(name, marks=pytest.mark.slow) for name in KERNELS)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc((PUBLIC | KERNELS)[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", [name for name, x in (PUBLIC | KERNELS).items() if x not in MADE_BY_THE_PRODUCT])
def test_every_argument_is_named_typed_and_explained(name):
    public = (PUBLIC | KERNELS)[name]
    text = inspect.getdoc(public)
    for argument in inspect.signature(public).parameters.values():
        assert argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        assert argument.annotation is not argument.empty and f"    {argument.name}: " in text
    assert inspect.isclass(public) or "Returns:" in text


@pytest.mark.parametrize("public", TABLES, ids=lambda public: public.__name__)
def test_the_keywords_have_the_defaults_of_their_table(public):
    arguments = inspect.signature(public).parameters
    for key, field in TABLES[public].model_fields.items():
        assert arguments[key].default == (None if field.is_required() else field.default)


def test_an_unknown_keyword_gets_advice():
    with pytest.raises(sweep.InputError, match='radius.budgett: unknown key. Did you mean "budget"'):
        sweep.radius(sweep.Plant(A=-1), budgett=1)
