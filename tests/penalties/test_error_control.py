"""Penalties and limits are judged on the pulse itself, and not on the samples that were seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import sici

import cayley_jax as cj
from cayley_jax.objectives import Gate, StateTransfer
from cayley_jax.penalties import Energy, Forbidden, Sensitivity, Slew
from cayley_jax.penalties.limits import Gauge
from cayley_jax.penalties.noise import responses_to
from cayley_jax.penalties.quadrature import ClosedRule, Fineness
from cayley_jax.pulses import BSpline, Carrier, FlatTop, Function, PiecewiseConstant, Samples, Stack
from tests.penalties.test_noise import FREE, noise_on, penalty_of
from tests.penalties.test_penalties import value
from tests.reference import optimize
from tests.support import UP, X, Z

slow = pytest.mark.slow
Q, BARE = cj.Hamiltonian(Z / 2, [X / 2]), cj.Hamiltonian(0 * Z, [X / 2])
RAMP = PiecewiseConstant(np.linspace(0, 0.4, 10), 5)


@pytest.mark.parametrize("fineness", [Fineness(0), Fineness(2), Fineness(3, halved=True)])
def test_a_closed_rule_is_exact_for_polynomials_that_jump_at_an_edge(fineness):
    nodes, before, after = map(np.asarray, ClosedRule.on(np.array([0, 0.25, 1]), 2, fineness))
    power = 1 + (2 << fineness.doublings - fineness.halved)
    total = (before * (nodes > 0.25) + after * (nodes >= 0.25)) @ nodes**power
    assert total == pytest.approx((1 - 0.25 ** (power + 1)) / (power + 1), rel=1e-14)


@pytest.mark.parametrize("span", [100, pytest.param(1e4, marks=slow)])
def test_a_brief_pulse_in_a_long_span(span):
    edges = [0, span / 2 - 0.5, span / 2 + 0.5, span]
    pulse = Samples(edges, [0, np.pi + 0j, 0], "hold")
    assert penalty_of(FREE, pulse, Gate(X), Sensitivity([0, 1])) == pytest.approx(np.pi**2 / 4)


@slow
def test_bb1_in_a_long_span_is_insensitive_to_the_gain():
    turn = np.exp(1j * np.arccos(-1 / 4))
    values = np.pi * np.array([0, 1, turn, turn**3, turn, 0])
    pulse = Samples([0, 47.5, 48.5, 49.5, 51.5, 52.5, 100], values, "hold")
    assert abs(penalty_of(FREE, pulse, Gate(X), Sensitivity([0, 1]))) < 1e-12


@slow
def test_the_filter_function_follows_a_strong_slot_that_equal_samples_miss():
    pulse = Samples([0, 3, 3 + 1e-5, 10], [0, 41 * np.pi * 1e5 + 0j, 0], "hold")
    # Whole turns add nothing, and the last half leaves the integral 2 / amplitude along y.
    expected = ((3 - (7 - 1e-5)) ** 2 + (2e-5 / (41 * np.pi)) ** 2) / 4
    assert cj.filter_function(FREE, pulse, Z / 2, 0) == pytest.approx(expected, rel=1e-8)


@slow
def test_many_frequencies_are_taken_in_batches():
    omegas = np.linspace(0.1, 30, 4000)
    idle = cj.filter_function(FREE, PiecewiseConstant(np.zeros((100, 2)), 4), Z / 2, omegas)
    np.testing.assert_allclose(idle, np.sin(2 * omegas) ** 2 / omegas**2, atol=1e-10)
    states, times = np.ones((1, 20_000, 2, 2), complex), np.ones(20_000)
    given = states[:, :1], times[:, None], states, states, times, omegas
    room = jax.jit(responses_to).lower(*given).compile().memory_analysis().temp_size_in_bytes
    assert room < 0.2e9  # all the waves at once would take 2.6 GB


@slow
def test_a_wide_spectrum():
    idle, band = PiecewiseConstant([[0.0, 0.0]], 50), ([0, 20], [1, 1])
    found = penalty_of(FREE, idle, Gate(np.eye(2)), Sensitivity(Z / 2, spectrum=band))
    expected = 25 * sici(1000)[0] - np.sin(500) ** 2 / 20  # of the response sin(25 w)^2 / w^2
    assert found == pytest.approx(expected / (2 * np.pi), rel=1e-7)


@slow
def test_a_population_that_swings_in_step_with_the_samples():
    pulse, flip = PiecewiseConstant([2 * np.pi], 128), StateTransfer(UP, [0, 1])
    assert penalty_of(BARE, pulse, flip, Forbidden([1])) == pytest.approx(0.5, rel=1e-7)


@slow
def test_the_optimiser_cannot_hide_a_population_between_few_samples():
    guess, stay = PiecewiseConstant(np.full(2, 5.0), 2), StateTransfer(UP, UP)
    result = optimize(guess, BARE, stay, penalties=Forbidden([1], 0.01, samples=2))
    assert result.history[-1] == pytest.approx(result.cost + result.penalties[0], rel=0.02)
    assert result.penalties[0] == pytest.approx(
        penalty_of(BARE, result.pulse, stay, Forbidden([1], 0.01))
    )
    assert result.penalties[0] > 0.004


@slow
def test_the_optimiser_cannot_hide_noise_between_the_given_frequencies():
    omegas = np.geomspace(1e-3, 1, 20)
    guess = BSpline(np.zeros((40, 2)), 100, bounds=(-1, 1)).randomized(0, 0.5)
    noise = Sensitivity(Z / 2, spectrum=(omegas, 1e-4 / omegas))
    result = optimize(guess, FREE, Gate(X), minimize=noise, max_iterations=40)
    assert result.converged
    expected = noise_on(result.pulse, omegas, 1e-4 / omegas)
    assert result.penalties[0] == pytest.approx(expected, rel=1e-5)
    assert expected < 2.2e-3 / 4  # which a search on the given frequencies alone ends with


@slow
def test_a_spectrum_under_jit_gives_what_it_gives_outside():
    def total(pulse, spectrum):
        noise = Sensitivity(Z / 2, spectrum=spectrum, samples=64)
        return cj.cost(FREE, pulse, Gate(X), penalties=noise, steps=64)

    given = Samples([0, 1, 1.5, 4], [0.3, 1j, -0.5], "hold"), np.array([[0, 1, 5], [1, 2, 0.0]])
    assert jax.jit(total)(*given) == pytest.approx(float(total(*given)), rel=1e-9)
    noise = total(*given) - cj.cost(FREE, given[0], Gate(X))
    assert noise == pytest.approx(noise_on(given[0], *given[1]), rel=1e-4)


@slow
def test_traced_knots_do_not_change_the_steps():
    def total(duration):
        pulse, gain = BSpline(np.ones((4, 2)), duration), Sensitivity(0, samples=8)
        return cj.cost(FREE, pulse, Gate(X), penalties=gain, steps=4, scheme=cj.schemes.CFCT())

    assert jax.jit(total)(9.0) == pytest.approx(float(total(9.0)), rel=1e-12)


@slow
def test_the_energy_of_a_fast_function():
    pulse = Function(lambda rate, t: 1e-3 * jnp.sin(rate * t), 2048 * np.pi, 4)
    assert penalty_of(BARE, pulse, Gate(X), Energy(1e6)) == pytest.approx(2, rel=1e-7)


def staircase(params, t):
    return params[jnp.minimum(t.astype(int), 9)]


def polygon(params, t):
    return jnp.interp(t, np.linspace(0, 10, 10), params)


@slow
@pytest.mark.parametrize(("f", "name"), [(staircase, "max_slew"), (polygon, "max_curvature")])
def test_a_jump_or_corner_that_is_no_breakpoint_does_not_pass_for_kept(f, name):
    limits = cj.Limits(**{name: 0.1})
    result = optimize(
        Function(f, np.full(10, 0.3), 10), Q, Gate(X), limits=limits, max_iterations=12
    )
    assert not result.converged
    assert f"exceeds `{name}`" in result.message
    assert "`breakpoints`" in result.message


@slow
def test_slew_warns_of_a_jump_that_is_no_breakpoint():
    with pytest.warns(UserWarning, match="`Slew` leaves that jump out"):
        cj.cost(Q, Function(staircase, np.arange(10) / 9, 10), Gate(X), penalties=Slew())
    declared = Function(staircase, np.arange(10) / 9, 10, np.arange(1, 10))
    assert penalty_of(Q, declared, Gate(X), Slew()) == pytest.approx(1 / 9)


@pytest.mark.parametrize(
    "pulse",
    [
        Stack([RAMP, BSpline(np.zeros(12), 5)]),
        pytest.param(Stack([PiecewiseConstant(np.zeros(7), 5), RAMP]), marks=slow),
        pytest.param(RAMP + BSpline(np.zeros(12), 5), marks=slow),
        pytest.param(RAMP + CubicSpline(np.linspace(0, 5, 12), np.zeros(12)), marks=slow),
        pytest.param(1j * Stack([RAMP, BSpline(np.zeros(12), 5)]), marks=slow),
        pytest.param(
            RAMP + cj.pulses.Filtered(PiecewiseConstant(np.zeros(7), 5), 10).with_duration(5),
            marks=slow,
        ),
        pytest.param(Carrier(Stack([RAMP, 0 * FlatTop(5, 1.2)]), 0), marks=slow),
    ],
)
def test_the_slots_of_a_control_are_not_cut_by_the_knots_of_others(pulse):
    controls, step = pulse(0.0).size, 0.4 / 9
    slew = Gauge(cj.Limits(max_slew=1), pulse, np.ones(controls)).worst(pulse)[1] + 1
    assert slew == pytest.approx(step / 0.5)
    assert Gauge(cj.Limits(max_curvature=1), pulse, np.ones(controls)).worst(pulse)[1] < -1 + 1e-9
    assert value(Slew(), pulse) == pytest.approx(9 * step**2 / 0.5)


@pytest.mark.parametrize(
    ("message", "penalty", "frequency"),
    [
        ("`samples`", Forbidden([1], samples=10**12), 1),
        ("`samples`", Sensitivity(Z, samples=10**12), 1),
        ("`samples`", Sensitivity(Z, spectrum=([0, 1e12], [1, 1])), 1),
        ("`pulse`, which oscillates", Energy(), 3e10),
        ("`pulse`, which oscillates", Sensitivity(Z), 3e10),
    ],
)
def test_a_quadrature_that_cannot_fit_is_refused(message, penalty, frequency):
    pulse = Carrier(PiecewiseConstant([1j], 5), frequency)
    with pytest.raises(ValueError, match=message):
        cj.cost(Q, pulse, Gate(X), penalties=penalty)
