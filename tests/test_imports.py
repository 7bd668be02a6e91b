"""Imports point down the layers, form no circle, and stand at the top of their files."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent / "cayley_jax"

# From the bottom up, as in docs/architecture.md. Parts of one layer do not import each other.
LAYERS = [
    {"_files", "_inputs", "_memory", "_progress"},
    {"_compiling"},
    {"operators", "lie", "schemes", "pulses"},
    {"systems", "engines"},
    {"propagation"},
    {"plot", "_qutip", "objectives"},
    {"penalties"},
    {"storage"},
    {"optimization", "models"},
    {"__init__", "__main__"},
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer}
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(ROOT.rglob("*.py"))}


def own_imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            assert not any(name.startswith("cayley_jax") for name in names), "make it relative"
            if getattr(node, "level", 0):
                yield node


def files_imported_by(path):
    for node in own_imports(TREES[path]):
        base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
        for alias in node.names:
            stems = base / alias.name, base
            files = (f for stem in stems for f in (stem.with_suffix(".py"), stem / "__init__.py"))
            yield next(file for file in files if file in TREES)


def part_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def test_imports_point_down():
    upwards = {
        (str(path.relative_to(ROOT)), part_of(target))
        for path in TREES
        for target in files_imported_by(path)
        if part_of(target) != part_of(path) and HEIGHTS[part_of(target)] >= HEIGHTS[part_of(path)]
    }
    assert not upwards


def test_there_is_no_circle():
    graph = {path: set(files_imported_by(path)) for path in TREES}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(str(path.relative_to(ROOT)) for path in error.args[1]))


def test_no_import_of_our_own_hides_in_a_function():
    hidden = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, tree in TREES.items()
        for node in own_imports(tree)
        if node not in tree.body
    ]
    assert not hidden
