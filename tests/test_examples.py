"""The examples in the docstrings of the public names run, and print what they show."""

import doctest
import inspect

import pytest

import jaxalt as alt

NAMES = {"alt": alt} | {name: getattr(alt, name) for name in alt.__all__}
EXAMPLES = [
    example
    for name in alt.__all__
    for example in doctest.DocTestFinder().find(getattr(alt, name), name, inspect.getmodule(getattr(alt, name)), NAMES)
    if example.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = vars(inspect.getmodule(getattr(alt, example.name.partition(".")[0]))) | NAMES
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
