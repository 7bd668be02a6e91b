"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
import pkgutil

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import cayley_jax as cj

pytestmark = [pytest.mark.slow, pytest.mark.share(1)]

NAMES = {"cj": cj, "jax": jax, "jnp": jnp, "np": np}
MODULES = ["cayley_jax", *(m.name for m in pkgutil.walk_packages(cj.__path__, "cayley_jax."))]
EXAMPLES = {
    example.name.removeprefix("cayley_jax."): example
    for module in MODULES
    for example in doctest.DocTestFinder().find(importlib.import_module(module), globs=NAMES)
    if example.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    plt.close("all")
    if outcome.failed:
        pytest.fail("".join(report), pytrace=False)
