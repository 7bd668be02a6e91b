import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cayley_jax.pulses import BSpline, Function, PiecewiseConstant, SineSeries
from tests.support import in_numpy


@pytest.mark.parametrize("shape", [(2,), (3, 2), (4, 1), (50, 4)])
@pytest.mark.parametrize("kind", [BSpline, SineSeries])
def test_smooth_pulses_match_their_definitions(kind, shape):
    pulse = kind(np.random.default_rng(0).normal(size=shape), 7)
    times = np.linspace(0, 7, 101)
    np.testing.assert_allclose(pulse(times), [in_numpy(pulse)(t) for t in times], atol=2e-13)
    np.testing.assert_allclose(pulse(times)[np.array([0, -1])], 0, atol=2e-13)


def test_slots():
    pulse = PiecewiseConstant([1, 2, 3], 3)
    assert pulse([-0.1, 0, 0.99, 1, 2.5, 3, 3.1]).ravel().tolist() == [0, 1, 1, 2, 3, 3, 0]
    assert pulse(0.5).shape == (1,)


def test_a_function_is_not_evaluated_outside_its_duration():
    def value(a, t):
        return Function(lambda p, t: p["a"] * jnp.sqrt(t), {"a": a}, 4)(t)[0]

    assert [value(3, t) for t in (-1, 4, 5)] == [0, 6, 0]
    assert jax.grad(value)(3.0, -1.0) == 0


@pytest.mark.parametrize("kind", [BSpline, PiecewiseConstant])
def test_bounds_hold_exactly_at_every_time(kind):
    low, high = np.array([-0.3, -np.inf]), np.array([0.1, 0.7])
    times = np.linspace(0, 1, 2001)

    @jax.jit
    def sample(coefficients):
        return kind(coefficients, 1, (low, high))(times)

    for seed in range(20):
        values = sample(5 * np.random.default_rng(seed).normal(1, size=(12, 2)))
        assert np.all((low <= values) & (values <= high))


@pytest.mark.parametrize("kind", [BSpline, PiecewiseConstant])
def test_a_coefficient_on_its_bound_keeps_its_gradient(kind):
    def gradient(bounds):
        return jax.grad(lambda c: kind(c, 1, bounds)(np.linspace(0, 1, 99)).sum())(jnp.full(8, 0.1))

    np.testing.assert_allclose(gradient((-0.1, 0.1)), gradient(None))


def test_discretize_and_csv(tmp_path):
    pulse = BSpline([[1, 0], [2, -1], [0.5, 1]], 2.1, bounds=(-2, 2))
    played = pulse.discretize(0.3)
    np.testing.assert_array_equal(played.values, pulse(0.3 * (np.arange(7) + 0.5)))
    assert pulse.discretize(0.4).duration == pytest.approx(2.4)
    played.to_csv(tmp_path / "pulse.csv")
    table = np.genfromtxt(tmp_path / "pulse.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "u0", "u1")
    np.testing.assert_allclose(table["t"], 0.3 * np.arange(7))
    np.testing.assert_array_equal(table["u1"], played.values[:, 1])
