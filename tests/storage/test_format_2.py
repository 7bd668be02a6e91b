"""The pulses that format 1 cannot hold are saved, pickled, drawn and resumed."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

import cayley_jax as cj
from cayley_jax import pulses
from tests.support import X, Y, Z

# It holds `every_kind()`, and must load for good: never rewrite it.
FORMAT_2 = Path(__file__).parent / "format-2.npz"
TIMES, VALUES = np.array([0, 0.5, 2, 3]), np.array([0.1, 0.4, -0.2, 0.3])


def ramp(slope, t):
    return slope * t


def cos(t):
    return jnp.cos(t)


def every_kind():
    return pulses.Stack(
        [
            pulses.Samples(TIMES, VALUES) * pulses.DRAG(3, 0.5, beta=0.2),
            pulses.Samples(TIMES, VALUES, "hold", (-1, 1)) * pulses.FlatTop(3, 1, "blackman"),
            pulses.Spline(PchipInterpolator(TIMES, VALUES)) * cos,
            pulses.Function(ramp, 0.5, 3, param_bounds=(0, None)) + pulses.Gaussian(2),
            pulses.Blackman(3) + pulses.Fixed(pulses.Samples(TIMES, VALUES, "linear")),
        ]
    )


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-14)


def format_of(path):
    return json.loads(np.load(path)["manifest"].tobytes())["format"]


def test_format_2_loads_and_is_written_only_where_it_is_needed(tmp_path):
    pulse = every_kind()
    result = cj.load(FORMAT_2, pulse)
    assert_same(result.pulse, pulse)
    result.save(tmp_path / "again")
    before, after = np.load(FORMAT_2), np.load(tmp_path / "again")
    assert {name for name in after if "pulse" in name} == {
        name for name in before if "pulse" in name
    }
    assert_same(cj.load(tmp_path / "again", pulse).pulse, pulse)
    for each, expected in [
        (2 * pulses.SineSeries(VALUES, 1), 1),
        (pulses.Function(ramp, 0.5, 3), 1),
        (pulses.Function(ramp, 0.5, 3, param_bounds=(0, 1)), 2),
        (pulses.SineSeries(VALUES, 1) + pulses.Blackman(1), 2),
    ]:
        dataclasses.replace(result, pulse=each).save(tmp_path / "one")
        assert format_of(tmp_path / "one") == expected


def test_format_3_holds_a_complex_number_times_a_pulse(tmp_path):
    result = cj.load(FORMAT_2.with_name("format-3.npz"))
    assert_same(result.pulse, pulses.Stack([2j * pulses.DRAG(3, 0.5, beta=0.25)]))
    result.save(tmp_path / "again")
    assert format_of(tmp_path / "again") == 3
    assert_same(cj.load(tmp_path / "again").pulse, result.pulse)


@pytest.mark.slow
def test_every_kind_is_pickled_printed_and_drawn():
    pulse = every_kind()
    again = pickle.loads(pickle.dumps(pulse))
    assert repr(again) == repr(pulse)
    assert "Traced" not in repr(pulse)
    for j, line in enumerate(cj.plot.pulse(again, ax=Figure().add_subplot()).lines[:6]):
        drawn = np.interp([0.3, 1.1, 2.7], *line.get_data())
        np.testing.assert_allclose(drawn, pulse(np.array([0.3, 1.1, 2.7]))[:, j], atol=1e-5)
    cj.plot.spectrum(again, ax=Figure().add_subplot())


@pytest.mark.slow
def test_every_kind_resumes_from_a_checkpoint(tmp_path):
    problem = cj.Hamiltonian(Z, [X, Y, X, Y, X, Y]), every_kind(), cj.objectives.Gate(X)

    def run(iterations, **options):
        return cj.optimize(
            *problem, goal=1e-12, max_iterations=iterations, steps=40, progress=False, **options
        )

    run(1, checkpoint=tmp_path / "run")
    resumed = run(3, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(resumed.history, run(3).history, atol=1e-12)
    assert resumed.history[-1] < resumed.history[0]
    assert_same(resumed.pulse.terms[-1], problem[1].terms[-1])
