"""The public API documents its parameters, with examples that run."""

import doctest
import inspect
import re
import shutil
from importlib import import_module
from pkgutil import iter_modules

import pytest
from tools import pages

import kinest.instruments

PACKAGES = ["kinest"] + [
    f"kinest.instruments.{module.name}" for module in iter_modules(kinest.instruments.__path__)
]
PUBLIC = {
    f"{package}.{name}": getattr(import_module(package), name)
    for package in PACKAGES
    for name in import_module(package).__all__
}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(inspect.unwrap(item))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_names_each_parameter_and_has_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    words = set(re.findall(r"\w+", text))
    assert set(inspect.signature(PUBLIC[name]).parameters) - words == set()
    assert ">>>" in text


@pytest.fixture(scope="module")
def demo(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    run("demo", "-o", folder)
    return folder


def examples_of(name):
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    return [test for test in found if test.examples]


@pytest.mark.manual
@pytest.mark.parametrize("name", [name for name in PUBLIC if examples_of(name)])
def test_example_runs(name, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "kinest-demo")
    pages.prepare(tmp_path)
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in examples_of(name):
        assert runner.run(test).failed == 0
