"""Problems on which a run and its halved run agree, and both are wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import cayley_jax as cj
from tests.support import UP, X, Y, Z, by_exponentials, dop853, error, in_numpy, precision


def resonant(angle, end, frequency=30):
    """A rotating drive that turns the ground state by `angle`, and the state that it leaves."""
    system = cj.Hamiltonian(np.diag([0, frequency]), [X, Y])

    def pulse(t):
        return angle / end * jnp.array([jnp.cos(frequency * t), -jnp.sin(frequency * t)])

    phase = np.exp(-1j * frequency * end)
    return (system, pulse, UP, end), jnp.array([jnp.cos(angle), -1j * jnp.sin(angle) * phase])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "end", "angle", "tol"),
    [
        (None, 1e4, 1e-6, 1e-8),
        (None, 1e4, np.pi / 2, 1e-2),
        (None, 100, 5e-4, 1e-4),
        (cj.schemes.CFCT(), 1e3, np.pi / 2, 1e-3),
        (cj.schemes.Cayley4(), 1e3, np.pi / 2, 1e-3),
    ],
)
def test_a_resonant_drive_into_an_empty_level(scheme, end, angle, tol):
    arguments, expected = resonant(angle, end)
    assert error(cj.propagate(*arguments, scheme=scheme, tol=tol).final, expected) <= tol


@pytest.mark.slow
def test_a_batch_of_resonant_drives_is_marked():
    def solve(angle):
        arguments, expected = resonant(angle, 1e3)
        solution = cj.propagate(*arguments, steps=2048, estimate_error=True)
        return solution.error, jnp.linalg.norm(solution.final - expected)

    estimated, true = jax.vmap(solve)(jnp.array([0.01, 0.1, 1]))
    assert np.all(true > 0.009)
    assert np.all(estimated > true / 2)


@pytest.mark.parametrize("harmonic", [1, 11, 41])
def test_slots_whose_harmonic_is_resonant(harmonic):
    values, drift = 1e-4 * harmonic * (-1.0) ** np.arange(200), np.diag([0, harmonic * np.pi])
    expected = by_exponentials([drift + u * X for u in values], np.arange(201), UP, [200])[0]
    pulse = cj.pulses.PiecewiseConstant(values, 200)
    assert (
        error(cj.propagate(cj.Hamiltonian(drift, [X]), pulse, UP, 200, tol=1e-3).final, expected)
        < 1e-3
    )


@pytest.mark.slow
def test_a_resonant_sine():
    system = cj.Hamiltonian(np.diag([0, 200 * np.pi]), [X])
    pulse = cj.pulses.SineSeries(2e-3 * np.eye(200)[-1], 1)
    expected = dop853(system, in_numpy(pulse), UP, [0, 1], rtol=1e-9)[-1]
    solution = cj.propagate(system, pulse, UP, 1, scheme=cj.schemes.CFCT(), tol=1e-4)
    assert error(solution.final, expected) <= 1e-4


@pytest.mark.slow
def test_fast_decay_under_a_slow_drive():
    drift, control = np.array([[0, 2e4], [0, -2e4]]), np.array([[0, -1], [1, 0]])

    def matrix(t, y=None):
        return drift + np.sin(np.pi * t / 10) * control

    truth = solve_ivp(
        lambda t, y: matrix(t) @ y, (0, 10), UP, "Radau", jac=matrix, rtol=1e-10, atol=1e-12
    )
    pulse = cj.pulses.SineSeries([1], 10)
    solution = cj.propagate(cj.Generator(drift, [control]), pulse, UP, 10, tol=1e-6)
    assert error(solution.final, truth.y[:, -1]) <= 1e-6


@pytest.mark.slow
def test_a_transient_is_no_reason_to_refuse():
    drift = np.array([[-1, 0], [1, -1e5]])
    solution = cj.integrate(lambda t: drift, [1, 1], 1, tol=1e-6, scheme=cj.schemes.Cayley4())
    assert error(solution.final, scipy.linalg.expm(drift) @ [1, 1]) <= 1e-6


def test_a_tiny_component_that_grows():
    solution = cj.propagate(cj.Generator(np.diag([0, 230])), None, [1, 1e-100], 1)
    assert error(solution.final, [1, 1e-100 * np.exp(230)]) <= 1e-8


@pytest.mark.parametrize("end", np.linspace(6.5, 7, 7))
def test_amplified_rounding_is_refused(end):
    """The start is on the decaying solution, and the other one grows by e^20."""
    try:
        final = cj.propagate(cj.Generator([[0, 1], [9, 0]]), None, [1, -3], end).final
    except cj.ToleranceError as refusal:
        final = str(refusal)
    if isinstance(final, str):
        assert "double precision" in final
    else:
        assert error(final, np.exp(-3 * end) * np.array([1, -3])) <= 1e-8


@pytest.mark.slow
def test_decay_that_is_undone_is_refused():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    with pytest.raises(cj.ToleranceError, match="double precision"):
        cj.integrate(lambda t: turn @ np.diag([-24, 0]) @ turn.T * jnp.cos(t), UP, np.pi)


@pytest.mark.filterwarnings("ignore:cayley_jax was given double")
def test_the_rounding_of_many_edges_counts_in_single_precision():
    values = np.random.default_rng(0).choice([-8.0, 8], 10_000)
    pulse = cj.pulses.PiecewiseConstant(values, float(np.float32(30.1)))
    expected = cj.propagate(cj.Hamiltonian(Z, [X]), pulse, UP, pulse.duration).final
    with precision(double=False):
        pulse = cj.pulses.PiecewiseConstant(values, 30.1)
        single = cj.propagate(cj.Hamiltonian(Z, [X]), pulse, UP, 30.1, steps=1, estimate_error=True)
    assert 1e-5 < error(single.final, np.asarray(expected)) < single.error < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CrankNicolson", "Cayley4", "Cayley6"])
def test_steps_that_saturate_are_not_taken_for_converged(name):
    """With hH near 1e9, every grid returns the initial state."""
    scheme, system = getattr(cj.schemes, name)(), cj.Hamiltonian(1e11 * X)
    with pytest.raises(cj.ToleranceError):
        cj.propagate(system, None, UP, 1, tol=1e-4, scheme=scheme)
    assert cj.propagate(system, None, UP, 1, steps=8, scheme=scheme, estimate_error=True).error > 1


def test_exponentials_of_long_steps_keep_their_digits():
    solution = cj.propagate(cj.Hamiltonian(X), None, UP, 85.6, scheme=cj.schemes.CFET4(), steps=4)
    assert error(solution.final, [np.cos(85.6), -1j * np.sin(85.6)]) < 1e-13
