"""help() explains each public name, shows an example that runs, and lists nothing internal."""

import doctest
import inspect
import pydoc
import re

import pyomo.environ as pyo
import pytest
from pyomo.core.base.param import IndexedParam, ScalarParam

import pyomo_private
from pyomo_private import PrivateParam, analysis

EXPORTED = {name: getattr(pyomo_private, name) for name in pyomo_private.__all__}
TRANSFORMATION = type(pyo.TransformationFactory("core.private_rhs"))
NAMES = {
    **EXPORTED,
    **{name: getattr(analysis, name) for name in analysis.__all__},
    "core.private_rhs": TRANSFORMATION,
    "private_rhs": type(pyo.SolverFactory("private_rhs")),
}


def our_members(owner):
    ours = (base for base in owner.__mro__ if base.__module__.startswith("pyomo_private"))
    return {name: getattr(owner, name) for base in ours for name in vars(base) if name[0] != "_"}


PUBLIC = NAMES | {
    f"{name}.{method}": member
    for name, owner in NAMES.items()
    if inspect.isclass(owner)
    for method, member in our_members(owner).items()
    if inspect.isfunction(member)
}


def run_example(documented, namespace):
    example = doctest.DocTestParser().get_doctest(documented.__doc__, namespace, "help", None, 0)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append, clear_globs=False)
    assert result.attempted and not result.failed, "".join(report)
    return example.globs


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(PUBLIC[name], run_example(pyomo_private, {}) | EXPORTED)


# Users never construct these with arguments of ours.
@pytest.mark.parametrize(
    "name", sorted(PUBLIC.keys() - {"BudgetError", "PrivacyError", "Release", "core.private_rhs"})
)
def test_every_argument_and_the_result_are_explained(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    if inspect.isclass(PUBLIC[name]):
        signature = inspect.signature(PUBLIC[name].__init__)
    explained = re.findall(r"^    \**(\w+): ", text.partition("Returns:")[0], re.MULTILINE)
    assert explained == [argument for argument in signature.parameters if argument != "self"]
    assert ("Returns:" in text) == (signature.return_annotation not in (None, "None"))


def test_the_transformations_options_show_plain_types():
    text = pydoc.render_doc(TRANSFORMATION)
    declared = [(name, TRANSFORMATION.CONFIG.get(name)) for name in TRANSFORMATION.CONFIG]
    shown = re.findall(r"(\w+) \((float|int|str|list|Release)\): ", text)
    assert shown == [(name, option.domain_name()) for name, option in declared]
    assert "read_" not in text


@pytest.mark.parametrize(("indexes", "plain"), [((), ScalarParam), (([1, 2],), IndexedParam)])
def test_a_private_param_lists_only_what_a_param_has(indexes, plain):
    members = our_members(type(PrivateParam(*indexes, sensitivity=1)))
    names = [*our_members(PrivateParam), *(n for n in members if inspect.isfunction(members[n]))]
    assert [name for name in names if not hasattr(plain, name)] == []
