"""Each public name has a docstring with an example, and every example in the package gives what it shows."""

import doctest
import importlib
import inspect
import pkgutil

import cvxpy as cp
import numpy as np
import pytest

import cvxvi

LAYERS = {"cvxvi.torch", "cvxvi.jax"}  # tests/frameworks runs their examples
MODULES = [info.name for info in pkgutil.walk_packages(cvxvi.__path__, "cvxvi.") if info.name not in LAYERS]
NAMES = {"cp": cp, "np": np, "cvxvi": cvxvi}
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name), extraglobs=NAMES)
    if test.examples
]


@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name)
def test_example(test):
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", cvxvi.__all__)
def test_public_name_has_an_example(name):
    public = getattr(cvxvi, name)
    assert ">>>" in public.__doc__
    if inspect.isfunction(public):
        assert "Args:" in public.__doc__ and "Returns:" in public.__doc__
