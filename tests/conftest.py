import collections
import gc
import itertools
import math
import os
import random
import subprocess
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The tests spend their time compiling, not running. `make test-xla` keeps what users have.
if not os.environ.get("TEST_WITH_XLA_DEFAULTS"):
    jax.config.update("jax_disable_most_optimizations", True)
    # The cores are all taken by the tests' processes, so more threads would only wait for them.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.__version__.startswith("0.10."):  # Later versions lack this faster code generator.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Tracing makes millions of objects, among which Python would look for cycles far too often.
gc.set_threshold(100_000, 10, 100)


_TESTS_RUN = itertools.count()


def commit():
    """The hash that draws the cases. To repeat the draw of another commit, set DRAW to its hash."""
    ask = "git rev-parse --short=12 HEAD || echo none"
    return os.environ.get("DRAW") or subprocess.getoutput(ask).split()[-1]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Keeps the drawn cases of each test that is marked `share`, and all that are asked for."""
    if os.environ.get("ALL_CASES") or config.option.keyword or "::" in "".join(config.args):
        return
    cases, draw = collections.defaultdict(list), commit()
    for item in items:
        if mark := item.get_closest_marker("share"):
            cases[item.nodeid.partition("[")[0], mark.args[0]].append(item)
    left_out = set()
    for (name, share), every in cases.items():
        drawn = random.Random(draw + name).sample(every, math.ceil(share * len(every)))
        left_out |= set(every) - set(drawn)
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_terminal_summary(terminalreporter):
    drawn = collections.defaultdict(list)
    for outcome in ("passed", "failed"):
        for report in terminalreporter.stats.get(outcome, []):
            if "share" in report.keywords:
                name, _, case = report.nodeid.partition("[")
                drawn[name].append(case.removesuffix("]"))
    if drawn and not os.environ.get("ALL_CASES"):
        terminalreporter.section(f"cases drawn with DRAW={commit()}")
        for name, cases in sorted(drawn.items()):
            terminalreporter.line(f"{name}: {' '.join(sorted(cases))}")


@pytest.fixture(params=["native", "scan"])
def engine(request):
    return request.param


@pytest.fixture(autouse=True)
def _never_show_steps(monkeypatch):
    """On a busy machine any propagation may be slow enough to speak up."""
    monkeypatch.setattr("cayley_jax._progress._PATIENCE", float("inf"))


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    """Tests share their programs, until these take half of the memory maps that Linux allows."""
    yield
    maps = Path("/proc/self/maps")
    if next(_TESTS_RUN) % 8 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 2**15:
        jax.clear_caches()
        gc.collect()
