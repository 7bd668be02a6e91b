"""Every derivative against finite differences."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax.pulses import BSpline, PiecewiseConstant, SineSeries
from tests.support import (
    UP,
    X,
    Z,
    by_exponentials,
    central_difference,
    complex_normal,
    hermitian,
    unit_columns,
)

METHODS = [{"engine": "native"}, {"engine": "scan"}, {"adjoint": "checkpoint"}]


def check(f, inputs, directions):
    f, gradient = jax.jit(f), jax.jit(jax.grad(f))(inputs)
    for name, direction in directions.items():
        expected = central_difference(
            lambda s, name=name, d=direction: f(inputs | {name: inputs[name] + s * d}), 1e-4
        )
        assert abs(expected) > 1e-3, name
        assert np.sum(gradient[name] * direction).real == pytest.approx(expected, abs=1e-8), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((BSpline, options) for options in METHODS),
        (PiecewiseConstant, METHODS[0]),
        (SineSeries, METHODS[0]),
        (SineSeries, {"scheme": cj.schemes.CMT()}),
        (SineSeries, {"scheme": cj.schemes.CFET4()}),
    ],
    ids=["native", "scan", "checkpoint", "slots", "sines", "CMT", "CFET4"],
)
def test_with_respect_to_everything(kind, options):
    rng = np.random.default_rng(0)

    def draw():
        return {
            "drift": hermitian(rng, 3),
            "controls": np.array([hermitian(rng, 3), hermitian(rng, 3)]),
            "coefficients": rng.normal(size=(5, 2)),
            "y0": unit_columns(rng, 3, 2),
            "duration": np.array(3.0),
            "inner": np.array([0.41, 1.73]),
        }

    seeds = complex_normal(rng, 4, 3, 2)

    def f(x):
        system, pulse = (
            cj.Hamiltonian(x["drift"], x["controls"]),
            kind(x["coefficients"], x["duration"]),
        )
        times = jnp.r_[0, x["inner"], x["duration"]]
        states = cj.propagate(system, pulse, x["y0"], times, steps=11, **options).states
        return jnp.sum(seeds * states).real

    check(f, draw(), draw())


@pytest.mark.slow
@pytest.mark.parametrize("options", METHODS[:2], ids=str)
def test_a_slots_edge_that_meets_an_output_still_moves(options):
    values, times = np.array([1, -2, 0.5, 3]), [0, 1, 2, 3, 3.5]

    def exact(duration):
        edges = np.linspace(0, duration, 5)
        return by_exponentials([Z + u * X for u in values], edges, UP, [3.5])[0, 1].real

    def f(duration):
        pulse = PiecewiseConstant(values, duration)
        solution = cj.propagate(cj.Hamiltonian(Z, [X]), pulse, UP, times, steps=14, **options)
        return solution.final[1].real

    expected = central_difference(lambda s: exact(4 + s))
    assert jax.jit(jax.grad(f))(4.0) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_integrate_and_generators():
    rng = np.random.default_rng(0)

    def draw():
        return {"a": rng.normal(size=(3, 3)), "w": np.array(2.0), "end": np.array(1.0)}

    def f(x):
        a, y0, options = x["a"], np.ones(3), {"steps": 6, "scheme": cj.schemes.Cayley4()}
        one = cj.integrate(lambda t: a + jnp.cos(x["w"] * t) * a.T, y0, x["end"], **options)
        other = cj.propagate(cj.Generator(a, [a.T]), lambda t: x["w"] * t, y0, x["end"], **options)
        return one.final[0] + other.final[1]

    check(f, draw(), draw())


@pytest.mark.slow
def test_the_checkpoint_adjoint_gives_forward_mode_and_hessians():
    def cost(c, adjoint="checkpoint"):
        system, gate = cj.Hamiltonian(Z, [X]), cj.objectives.Gate(X)
        return cj.cost(system, SineSeries(c, 2), gate, steps=8, adjoint=adjoint)

    point, direction = jnp.array([0.3, -1]), jnp.array([1, 2.0])
    gradient = jax.jit(jax.grad(lambda c: cost(c, "reversible")))
    expected = central_difference(lambda s: gradient(point + s * direction))
    np.testing.assert_allclose(jax.jit(jax.hessian(cost))(point) @ direction, expected, atol=1e-9)


@pytest.mark.slow
def test_batches_of_gradients(engine):
    def f(x):
        system, pulse = cj.Hamiltonian(x[0] * Z, [X]), BSpline(x[1:3], x[3])
        return cj.cost(system, pulse, cj.objectives.Gate(X), steps=9, engine=engine)

    points = np.random.default_rng(0).uniform(0.5, 2, (5, 4))
    expected = np.array(list(map(jax.jit(jax.grad(f)), points)))
    of_the_sum = jax.jit(jax.grad(lambda points: jax.vmap(f)(points).sum()))(points)
    np.testing.assert_allclose(of_the_sum, expected, atol=1e-13)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(f)))(points), expected, atol=1e-13)


@pytest.mark.slow
def test_times_past_an_envelope_that_is_singular_at_its_ends():
    def f(sharpness):
        pulse = cj.pulses.Function(lambda a, t: jnp.exp(-a / (t * (2 - t))), sharpness, 2)
        return cj.propagate(cj.Hamiltonian(Z, [X]), pulse, UP, 3, steps=30).final[0].real

    assert jax.grad(f)(1.0) == pytest.approx(central_difference(lambda s: f(1 + s)), abs=1e-9)


def test_the_derivative_of_a_flat_top_does_not_look_for_a_minimum():
    """XLA may round that in two ways, and the derivative of the falling ramp is then lost."""
    slopes, pulse = jax.grad(lambda pulse: pulse(3.5)[0]), cj.pulses.FlatTop(4, 1)
    assert not re.search(r"f64\[[\d,]*\] = (min|max)\b", str(jax.make_jaxpr(slopes)(pulse)))
    assert slopes(pulse).duration == pytest.approx(np.pi / 2)
