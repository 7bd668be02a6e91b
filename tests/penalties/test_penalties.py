import jax
import numpy as np
import pytest
from scipy.integrate import quad

import cayley_jax as cj
from cayley_jax.objectives import Gate, StateTransfer
from cayley_jax.penalties import Duration, Energy, Forbidden, Slew
from cayley_jax.penalties.penalty import Trajectory
from cayley_jax.penalties.quadrature import Fineness, PulseQuadrature
from cayley_jax.pulses import PiecewiseConstant, SineSeries
from tests.reference import (
    SPLINE,
    anharmonic,
    energy,
    mean_population,
    optimize,
    true_cost,
)
from tests.support import UP, X, Z, central_difference, in_numpy

DRIVEN = cj.Hamiltonian(0 * Z, [X / 2])


def value(penalty, pulse):
    measure = jax.jit(lambda rule: penalty(Trajectory(pulse, rule, *[None] * 4)))
    return measure(PulseQuadrature.over(pulse, Fineness()))


def test_energy_and_slew_of_a_sine_series():
    pulse, waves = SineSeries([[1, 0], [2, 3]], 4), np.array([1, 2]) * np.pi / 4
    assert value(Energy([1, 10]), pulse) == pytest.approx(2 * (5 + 90), rel=1e-12)
    assert value(Slew(1), pulse) == pytest.approx(2 * waves**2 @ [1, 13], rel=1e-12)


def test_the_slew_of_a_spline():
    slope = in_numpy(SPLINE).derivative()
    expected = quad(lambda t: np.sum(slope(t) ** 2), 0, 6, points=SPLINE.knots())[0]
    assert value(Slew(2), SPLINE) == pytest.approx(2 * expected, rel=1e-10)


def test_a_jump_between_slots_counts_as_a_ramp_over_one():
    pulse = PiecewiseConstant([1, 3, 2], 1.5)
    assert value(Energy(1), pulse) == pytest.approx(14 * 0.5)
    assert value(Slew(1), pulse) == pytest.approx((4 + 1) / 0.5)


@pytest.mark.slow
def test_the_shortest_x_gate():
    guess = PiecewiseConstant(np.full(10, 0.5), 5, (-1, 1))
    result = optimize(guess, DRIVEN, Gate(X), penalties=Duration(5e-4), duration_bounds=(1, 10))
    assert result.converged
    assert result.pulse.duration == pytest.approx(np.pi, rel=1e-3)
    assert result.penalties == pytest.approx([5e-4 * float(result.pulse.duration)])
    assert result.cost == pytest.approx(true_cost(DRIVEN, result.pulse, Gate(X)), abs=1e-10)

    result = optimize(guess, DRIVEN, Gate(X), penalties=Duration(0.1), duration_bounds=(1, 10))
    assert not result.converged
    assert "lower their weights" in result.message
    assert np.sin(result.pulse.duration) == pytest.approx(0.2, abs=1e-4)


@pytest.mark.slow
def test_the_flip_of_least_energy_is_flat():
    guess = PiecewiseConstant(np.linspace(0, 1, 10), 5)
    result = optimize(guess, DRIVEN, StateTransfer(UP, [0, 1]), penalties=[Energy(1e-4)])
    assert result.converged
    np.testing.assert_allclose(result.pulse.values, np.pi / 5, rtol=1e-3)
    assert result.penalties == pytest.approx([1e-4 * energy(result.pulse)])


@pytest.mark.slow
def test_a_forbidden_level_is_avoided_on_the_way():
    system, gate, mixed = anharmonic()[0], Gate(X, [0, 1]), np.diag([0.5, 0.5, 0])
    guess = cj.pulses.BSpline(np.zeros((12, 2)), 12, (-2, 2)).randomized(1)
    free = optimize(guess, system, gate, goal=1e-4)
    guarded = optimize(guess, system, gate, goal=1e-4, penalties=Forbidden([2], 0.1))
    assert free.converged
    assert guarded.converged
    population = mean_population(system, guarded.pulse, mixed, 2)
    assert population < mean_population(system, free.pulse, mixed, 2) / 5
    assert guarded.penalties == pytest.approx([0.1 * population], rel=1e-4)


@pytest.mark.slow
def test_cost_adds_penalties_as_optimize_does():
    system, gate = anharmonic()[0], Gate(X, [0, 1])
    terms = [Energy(0.1), Slew(0.2), Duration(0.3), Forbidden([2], 4)]
    result = optimize(
        SPLINE, system, gate, penalties=terms, duration_bounds=(6, 6), max_iterations=0
    )
    total = cj.cost(system, SPLINE, gate, penalties=terms)
    assert total == pytest.approx(result.cost + result.penalties.sum(), rel=1e-7)


@pytest.mark.slow
def test_cost_with_penalties_is_differentiable_in_the_duration():
    def total(duration):
        steps = PiecewiseConstant([[1, 0], [3, 1], [2, 0]], duration)
        pulse = cj.pulses.Carrier(steps + steps.with_duration(duration / 2), 3.0)
        return cj.cost(DRIVEN, pulse, Gate(X), penalties=[Energy(1), Slew(0.1)], steps=40)

    traced, slope = jax.jit(jax.value_and_grad(total))(1.5)
    assert traced == pytest.approx(float(total(1.5)), rel=1e-9)
    assert slope == pytest.approx(central_difference(lambda s: total(1.5 + s)), rel=1e-7)


def test_penalties_print_their_weights():
    assert repr([Slew([1, 2]), Forbidden([2], 0.1)]) == (
        "[Slew(weight=[1, 2]), Forbidden(levels=[2], weight=0.1)]"
    )


BAD = {
    "`weight` cannot be -1": lambda: Energy(-1),
    "has 3 weights.*2 controls": lambda: optimize(penalties=Slew([1, 2, 3])),
    "several weights": lambda: optimize(penalties=Forbidden([1], [1, 2])),
    "`levels` names level 2": lambda: optimize(penalties=Forbidden([2], 1)),
    "no effect.*duration_bounds": lambda: optimize(penalties=Duration(1)),
    "`penalties` cannot hold": lambda: optimize(penalties=[Energy]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()
