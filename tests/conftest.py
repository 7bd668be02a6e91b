import collections
import gc
import itertools
import math
import os
import random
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


DRAW = os.environ.get("DRAW", "")
_TESTS_RUN = itertools.count()


def lot_of(item):
    """The cases among which this one is drawn, and the share of them that runs."""
    if mark := item.get_closest_marker("share"):
        return item.nodeid.partition("[")[0], mark.args[0]
    return ("other slow tests", 0.2) if item.get_closest_marker("slow") else ("quick tests", 1)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """If DRAW is set, as `make test-slow` sets it to the commit's hash, it seeds a draw."""
    lots, left_out = collections.defaultdict(list), set()
    for item in items if DRAW else []:
        lots[lot_of(item)].append(item)
    for (name, share), lot in lots.items():
        drawn = random.Random(DRAW + name).sample(lot, math.ceil(share * len(lot)))
        left_out |= set(lot) - set(drawn)
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_terminal_summary(terminalreporter):
    if not DRAW:
        return
    drawn, stats = collections.defaultdict(list), terminalreporter.stats
    for report in stats.get("passed", []) + stats.get("failed", []):
        name, _, case = report.nodeid.partition("[")
        drawn[name].append(case.removesuffix("]"))
    terminalreporter.section(f"drawn by DRAW={DRAW}")
    for name, cases in sorted(drawn.items()):
        terminalreporter.line(" ".join([name, *sorted(cases)]))


@pytest.fixture(params=["native", "scan"])
def engine(request):
    return request.param


@pytest.fixture
def _optimised():
    """For the few tests that run for longer than they compile."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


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
