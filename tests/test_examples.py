"""The examples in the docstrings of public names run, and print what they show."""

import doctest
import inspect

import pytest

import mri_rffast as rf

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
PUBLIC = [name for name in rf.__all__ if callable(getattr(rf, name))]


def examples_of(name):
    """Those of a function, or of a class and its methods."""
    found = doctest.DocTestFinder().find(getattr(rf, name), name)
    return [test for test in found if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if examples_of(name)])
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MRI_RFFAST_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=FLAGS), []
    for test in examples_of(name):
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)


def test_every_public_function_has_an_example():
    assert [n for n in PUBLIC if inspect.isfunction(getattr(rf, n)) and not examples_of(n)] == []
