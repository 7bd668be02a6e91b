import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax.pulses import Carrier, Filtered, Function, PiecewiseConstant, SineSeries

# Written by version 0.1.0, with one pulse of every kind. It must load for good: never rewrite it.
FORMAT_1 = Path(__file__).parent.parent / "release" / "result.npz"


def bump(params, t):
    return params["heights"] * jnp.sin(jnp.pi * t / 3) ** params["power"]


TEMPLATE = Function(bump, {"heights": np.ones(2), "power": 1}, 3)


@pytest.fixture(scope="module")
def result():
    return dataclasses.replace(cj.load(FORMAT_1, TEMPLATE), pulse=SineSeries([1, 2], 3))


@pytest.fixture
def path(tmp_path, result):
    result.save(tmp_path / "result")
    return tmp_path / "result"


def rewrite(path, manifest=(), **arrays):
    members = dict(np.load(path)) | arrays
    text = json.dumps(json.loads(members["manifest"].tobytes()) | dict(manifest))
    with open(path, "wb") as file:
        np.savez(file, **members | {"manifest": np.frombuffer(text.encode(), np.uint8)})


def test_format_1_loads_and_is_saved_again_unchanged(tmp_path):
    old = cj.load(FORMAT_1, TEMPLATE)
    carrier, spline, series, function = old.pulse.terms
    slots = PiecewiseConstant([[0.1, 0.2], [0.3, -0.4]], 2, (-1, 1), max_modulus=0.75)
    assert eqx.tree_equal(carrier, Carrier(Filtered(slots, 8), 1.5, iq=True))
    assert eqx.tree_equal(spline, cj.pulses.BSpline([[0.5, 0], [0, 0.25]], 3, ([-1, 0], np.inf)))
    assert eqx.tree_equal(series, SineSeries([[0.125, -0.5]], 3))
    np.testing.assert_allclose(function(1.0), [0.125, 0.25])
    np.testing.assert_array_equal(function.knots(), [0, 2, 6])
    assert (old.cost, old.goal, old.average_fidelity, old.leakage) == (0.25, 0.5, 0.75, 0.125)
    assert (old.converged, old.message, old.engine) == (True, "Reached the goal of 0.5.", "native")
    assert (old.iterations, old.steps, old.levels) == (2, 40, 3)
    arrays = old.history, old.member_costs, old.penalties, old.start_costs, old.phases
    assert [a.tolist() for a in arrays] == [[1, 0.5, 0.25], [0.125, 0.375], [0.01], [0.25], [1.5]]

    old.save(tmp_path / "new.npz")
    before, after = np.load(FORMAT_1), np.load(tmp_path / "new.npz", allow_pickle=False)
    assert set(before) == set(after)
    for name in before:
        if name == json.loads(before["manifest"].tobytes())["pulse"]["terms"][3]["samples"]:
            # Computed anew, so equal only to the rounding of the largest.
            np.testing.assert_allclose(after[name], before[name], rtol=0, atol=1e-15)
        else:
            np.testing.assert_array_equal(after[name], before[name])


def test_a_function_needs_its_template():
    with pytest.raises(ValueError, match=r"files hold no code.*`template`"):
        cj.load(FORMAT_1)
    with pytest.raises(ValueError, match="have shapes"):
        cj.load(FORMAT_1, Function(bump, {"heights": 1.0, "power": 1}, 3))
    with pytest.raises(ValueError, match="gives other amplitudes"):
        cj.load(FORMAT_1, Function(lambda p, t: 1.001 * bump(p, t), TEMPLATE.params, 3))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, result, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="Cannot write the result: No space"):
        dataclasses.replace(result, cost=0.0).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_file_cut_anywhere_is_called_truncated(path):
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            cj.load(path)


def test_a_changed_byte_is_noticed(path):
    path.write_bytes(path.read_bytes().replace(np.float64(2).tobytes(), np.float64(4).tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        cj.load(path)


def test_foreign_files(tmp_path):
    (tmp_path / "text").write_text("start,end,u0")
    np.savez(tmp_path / "other.npz", cost=1)
    for name in ("text", "other.npz"):
        with pytest.raises(ValueError, match="not a result of cayley_jax"):
            cj.load(tmp_path / name)


def test_a_newer_file(path):
    rewrite(path, {"format": 4})
    with pytest.raises(ValueError, match=r"format 4, from a newer.*Upgrade"):
        cj.load(path)


def test_pickles_and_unknown_types_are_not_run(path):
    rewrite(path, {"pulse": {"type": "Pulse"}})
    with pytest.raises(ValueError, match="damaged"):
        cj.load(path)
    rewrite(path, history=np.array([{}]))
    with pytest.raises(ValueError, match="does not hold numbers"):
        cj.load(path)


@pytest.mark.parametrize(
    ("shape", "size", "message"), [((2**40,), 8, "claims a shape"), ((2**22,), 2**25, "too large")]
)
def test_oversized_files(path, shape, size, message):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as file:
        file.writestr("more.npy", header.getvalue() + bytes(size))
    with pytest.raises(ValueError, match=message):
        cj.load(path)
