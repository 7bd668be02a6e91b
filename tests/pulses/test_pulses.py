import math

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
    assert table.dtype.names == ("start", "end", "u0", "u1")
    np.testing.assert_allclose(table["start"], 0.3 * np.arange(7))
    np.testing.assert_array_equal(table["end"], [*table["start"][1:], played.duration])
    np.testing.assert_array_equal(table["u1"], played.values[:, 1])


@pytest.mark.parametrize("kind", [BSpline, PiecewiseConstant])
def test_the_modulus_holds_exactly_at_every_time(kind):
    radii, times = np.array([0.3, np.inf]), np.linspace(0, 1, 2001)
    sample = jax.jit(lambda c: kind(c, 1, (-2, [0.2, 9, 9, 9, 9]), max_modulus=radii)(times))
    for seed in range(20):
        values = np.asarray(sample(np.random.default_rng(seed).normal(2, size=(12, 5))))
        assert 0.299 < np.hypot(values[:, 0], values[:, 1]).max() <= 0.3
        assert values[:, 0].max() <= 0.2
        assert values[:, 2:].max(axis=0).min() > 1


def test_a_pair_on_its_limit_keeps_its_gradient():
    def gradient(radius):
        def area(c):
            return BSpline(c, 1, max_modulus=radius)(np.linspace(0, 1, 99)).sum()

        return jax.jit(jax.grad(area))(jnp.tile(jnp.array([0.3, 0.4]), (8, 1)))

    np.testing.assert_allclose(gradient(0.5), gradient(None))


def test_random_guesses_are_seeded_and_fill_their_limits():
    pulse = PiecewiseConstant(np.full((500, 3), 0.5), 1, ([-9, -9, 0.5], 9), max_modulus=1)
    first, again, other = (np.asarray(pulse.randomized(seed).values) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.any(first == other)
    assert 0.9 < np.hypot(first[:, 0], first[:, 1]).max() <= 1
    np.testing.assert_allclose([first[:, 2].min(), first[:, 2].max()], [0.5, 9], atol=0.1)
    small = np.asarray(pulse.randomized(0, 0.1).values)
    np.testing.assert_allclose(small.min(axis=0), [-0.1, -0.1, 0.5], atol=2e-3)
    np.testing.assert_allclose(small.max(axis=0), [0.1, 0.1, 0.6], atol=2e-3)
    assert 2 < Function(jnp.multiply, 4, 1).randomized(0).params < 6


@pytest.mark.parametrize("f", [lambda p, t: 2 * t, lambda p, t: [2 * t], lambda p, t: (1,)])
def test_a_function_may_return_a_scalar_or_a_list(f):
    assert Function(f, None, 1)(0.5).tolist() == [1]


@pytest.mark.parametrize(
    "f",
    [
        lambda p, t: np.sin(t),
        lambda p, t: math.sin(t),
        lambda p, t: 1 if t > 0 else 0,
        lambda p, t: np.array([t, t]),
        lambda p, t: [1, 2][t.astype(int)],
    ],
)
def test_a_function_that_cannot_be_traced_is_shown_the_form_that_can(f):
    with pytest.raises(TypeError, match=r"(?s)cannot trace.*jnp\.exp\(-t\).*jnp\.where"):
        Function(f, None, 1)(0.5)


def test_pulses_print_as_short_summaries():
    pulse = BSpline(np.zeros((50, 2)), 100, (-1, [1, 2]), max_modulus=0.5)
    assert repr(pulse) == "BSpline(50 x 2, duration=100, bounds=(-1, [1, 2]), max_modulus=0.5)"
    assert "f64[2,3]" in repr(jax.vmap(lambda c: SineSeries(c, 1))(np.ones((2, 3))))


def test_habits_from_python_and_scipy(tmp_path):
    pulse = BSpline([0.5, 2.0], 1, bounds=(0, None))
    np.testing.assert_array_equal(pulse.bounds, [[0], [np.inf]])
    np.testing.assert_allclose(sum([pulse, pulse])(0.3), 2 * pulse(0.3))
    with pytest.raises(TypeError, match=r"discretize\(dt\)"):
        pulse.to_csv(tmp_path / "pulse.csv")
