"""Times that are negative, zero or decreasing, and values that are not real."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax import pulses
from tests.support import UP, DrivenSpin, X, Y, Z, error

SYSTEM = cj.Hamiltonian(Z / 2, [X / 2, Y / 2])
VALUES = np.random.default_rng(0).uniform(-1, 1, (4, 2))
TIMES = np.array([0, 1.0, 2.5])


@pytest.mark.slow
def test_a_correlation_keeps_its_imaginary_part():
    system, start = cj.Lindbladian(cj.Hamiltonian(Z / 2), []), X @ np.diag([1, 0])
    solution = cj.propagate(system, None, start, TIMES)
    np.testing.assert_allclose(solution.expect(X), np.exp(1j * TIMES), atol=1e-8)
    energies = solution.energy(cj.Hamiltonian(X))
    np.testing.assert_allclose(energies, np.exp(1j * TIMES), atol=1e-8)
    with pytest.warns(UserWarning, match="not Hermitian"):
        cj.plot.paths.read_paths(solution, 0, None)
    assert cj.propagate(system, None, np.full((2, 2), 0.5), TIMES).expect(X).dtype == float


@pytest.mark.slow
def test_a_traced_correlation_is_right_or_nan():
    system, start = cj.Lindbladian(cj.Hamiltonian(Z / 2), []), X @ np.diag([1.0, 0])

    def correlation(rho):
        return cj.propagate(system, None, rho, TIMES, steps=8).expect(X)

    np.testing.assert_allclose(jax.jit(lambda: correlation(start))(), np.exp(1j * TIMES), atol=1e-8)
    unknown, hermitian = jax.vmap(correlation)(np.array([start, X / 2]))
    assert np.isnan(unknown).all()
    np.testing.assert_allclose(hermitian, np.cos(TIMES), atol=1e-8)


def test_times_before_a_pulse_earn_a_warning():
    with pytest.warns(UserWarning, match="-1, but `pulse` is zero before 0.*plain function"):
        cj.propagate(SYSTEM, pulses.PiecewiseConstant(VALUES, 2), UP, TIMES - 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda duration: pulses.PiecewiseConstant(VALUES, duration),
        lambda duration: pulses.BSpline(VALUES, duration),
        lambda duration: pulses.SineSeries(VALUES, duration),
        lambda duration: pulses.Function(lambda _, t: [t, 1], None, 1).with_duration(duration),
    ],
)
def test_a_traced_duration_may_be_zero(make):
    values = jax.jit(jax.vmap(lambda duration: make(duration)(0.0)))(jnp.array([0, 1.0, -1]))
    np.testing.assert_array_equal(values[0], values[1])
    assert np.isnan(values[2]).all()


def test_a_sweep_of_durations_may_start_at_zero():
    def excited(duration):
        pulse = pulses.PiecewiseConstant([1.0], duration)
        return cj.propagate(cj.Hamiltonian(0 * Z, [X]), pulse, UP, duration, steps=4).final[1].imag

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(excited)))(jnp.arange(3.0))
    np.testing.assert_allclose(values, -np.sin(np.arange(3)), atol=1e-10)
    np.testing.assert_allclose(slopes, -np.cos(np.arange(3)), atol=1e-10)


@pytest.mark.parametrize(
    ("system", "pulse"),
    [
        (SYSTEM, pulses.PiecewiseConstant(VALUES, 2)),
        (SYSTEM, pulses.BSpline(VALUES, 3)),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (SYSTEM, pulses.Function(lambda _, t: [t > 0.7, t], None, 2, [0.7])),
                (cj.Lindbladian(SYSTEM, []), pulses.PiecewiseConstant(VALUES, 2)),
                (cj.Ensemble([SYSTEM, SYSTEM]), pulses.PiecewiseConstant(VALUES, 2)),
                (cj.Generator(1j * Z - 0.1 * X, [X, 1j * Y]), pulses.BSpline(VALUES, 3)),
            ]
        ),
    ],
)
def test_times_that_decrease_retrace_the_way(system, pulse):
    there = cj.propagate(system, pulse, UP, TIMES)
    ensemble = isinstance(system, cj.Ensemble)
    back = cj.propagate(system, pulse, there.final[0] if ensemble else there.final, TIMES[::-1])
    np.testing.assert_array_equal(back.times, TIMES[::-1])
    np.testing.assert_allclose(back.states, np.flip(there.states, int(ensemble)), atol=1e-7)


@pytest.mark.slow
def test_a_function_is_taken_to_a_negative_time():
    expected = DrivenSpin.exact(-3) @ UP
    assert error(cj.propagate(SYSTEM, DrivenSpin.pulse, UP, -3).final, expected) < 1e-8
    assert error(cj.integrate(DrivenSpin.generator, UP, -3).final, expected) < 1e-8


def test_decay_does_not_run_backwards():
    system = cj.Lindbladian(cj.Hamiltonian(Z), [X])
    for each in (system, cj.Ensemble([system])):
        with pytest.raises(ValueError, match=r"decay cannot be run backwards.*system.hamiltonian"):
            cj.propagate(each, None, UP, [1, 0])


def test_a_large_mean_energy_is_summed_without_extra_digits(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)  # as on Apple silicon
    system = cj.Hamiltonian(1024 * np.eye(2) + Z / 2, [X / 2])
    final = cj.propagate(system, pulses.PiecewiseConstant(np.full(4000, 0.3), 100), UP, 100).final
    turn = np.hypot(1, 0.3)
    expected = np.cos(50 * turn) * UP - 1j * np.sin(50 * turn) * np.array([1, 0.3]) / turn
    assert error(final, np.exp(-102400j) * expected) < 1e-10
