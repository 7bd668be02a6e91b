"""Programs and files from both releases keep working.

The files of the first (commit e7a0deb) are in this folder, and those of the second in `f11b41b/`.
Each `names.json` holds a release's public names, calls and members. Never write them again.
"""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cayley_jax as cj
from tests.release.f11b41b.problems import calls
from tests.release.problems import PROBLEMS, RESUMED_TO, STOPPED_AT
from tests.test_reference import PUBLIC, constructor, members, parameters

pytestmark = pytest.mark.share(1)

HERE = Path(__file__).parent
SECOND = HERE / "f11b41b"
RELEASED = {
    commit: json.loads((folder / "names.json").read_text())
    for commit, folder in {"e7a0deb": HERE, "f11b41b": SECOND}.items()
}
CALLS = calls()


def assert_still_accepts(call, f):
    """Each released parameter keeps its name, place and default, and new ones are optional."""
    stand_in = eval(f"lambda {call.partition('(')[2][:-1]}: None", {"GAUSS": cj.schemes.GAUSS})
    old, new = parameters(stand_in), {p.name: p for p in parameters(f)}
    for place, before in enumerate(old):
        now = new[before.name]
        assert before.default is before.empty or now.default == before.default
        if before.kind is before.POSITIONAL_OR_KEYWORD:
            assert (now.kind, list(new).index(now.name)) == (before.kind, place)
    assert all(
        new[name].default is not inspect.Parameter.empty
        for name in set(new) - {p.name for p in old}
    )


@pytest.mark.parametrize(("commit", "name"), [(c, name) for c in RELEASED for name in RELEASED[c]])
def test_a_released_name_takes_the_same_calls(commit, name):
    value = PUBLIC[name]
    for entry in RELEASED[commit][name]:
        member = entry.removeprefix(".").partition("(")[0]
        if entry.startswith("."):
            assert member in members(value)
        if entry.startswith(".") and "(" in entry:
            assert_still_accepts(entry, getattr(value, member))
        elif "(" in entry:
            assert_still_accepts(entry, constructor(value) if inspect.isclass(value) else value)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_released_checkpoint_resumes_as_it_began(name, tmp_path):
    path, seen = shutil.copy(HERE / f"checkpoint-{name}.npz", tmp_path), []
    result = cj.optimize(
        *PROBLEMS[name](),
        goal=1e-10,
        max_iterations=RESUMED_TO,
        checkpoint=path,
        callback=lambda iteration, *_: seen.append(iteration),
        progress=False,
    )
    assert seen[0] == STOPPED_AT + 1
    np.testing.assert_allclose(result.history, np.load(HERE / "ends.npz")[name], rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore:The duration varies")
@pytest.mark.parametrize(
    "name", [n if n == "gauss-newton" else pytest.param(n, marks=pytest.mark.slow) for n in CALLS]
)
def test_a_checkpoint_of_the_second_release_resumes_as_it_began(name, tmp_path):
    path, seen = shutil.copy(SECOND / f"checkpoint-{name}.npz", tmp_path), []
    result = CALLS[name].run(checkpoint=path, callback=lambda iteration, *_: seen.append(iteration))
    assert seen[0] == CALLS[name].stopped_at + 1
    released, kept = np.load(SECOND / "ends.npz")[name], None
    if name == "penalties":  # whose spectrum that release summed at its three frequencies alone
        np.testing.assert_allclose(result.history, released, 2e-3)
        kept = seen[0]
    np.testing.assert_allclose(result.history[:kept], released[:kept], 0, 1e-9)


@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if call.is_saved])
def test_a_result_of_the_second_release_opens_whole(name, tmp_path):
    path, guess = SECOND / f"result-{name}.npz", CALLS[name].problem[1]
    result = cj.load(path, guess)
    assert type(result.pulse) is type(guess)
    np.testing.assert_array_equal(result.history, np.load(SECOND / "ends.npz")[name])
    result.save(tmp_path / "again")
    before, after = dict(np.load(path)), dict(np.load(tmp_path / "again"))
    manifests = [json.loads(arrays.pop("manifest").tobytes()) for arrays in (before, after)]
    assert manifests[0] == manifests[1]
    assert set(before) == set(after)
    for key, array in before.items():
        np.testing.assert_allclose(after[key], array, rtol=1e-14, atol=1e-16, strict=True)
