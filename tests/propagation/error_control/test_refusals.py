"""What cannot be done is refused early, with its cause and its remedy."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax.propagation.flow import Flow
from tests.support import UP, X, Z, hermitian


@pytest.fixture
def steps_taken(monkeypatch):
    taken, traverse = [], Flow.traverse

    def counting(flow, grid, quadrature=None):
        taken.append(grid.size)
        return traverse(flow, grid, quadrature)

    monkeypatch.setattr(Flow, "traverse", counting)
    return taken


@pytest.mark.parametrize(("tol", "is_tried"), [(1e-20, False), (1e-16, False), (3e-15, True)])
def test_a_tolerance_below_the_precision(tol, is_tried, steps_taken):
    with pytest.raises(cj.ToleranceError, match=r"below what double precision allows.*Raise `tol`"):
        cj.propagate(cj.Hamiltonian(Z, [X]), jnp.sin, UP, 20, tol=tol)
    assert bool(steps_taken) == is_tried
    assert sum(steps_taken) < 1000


def test_a_phase_too_large_for_the_precision():
    with pytest.raises(cj.ToleranceError, match=r"phase.*units.*rotating frame"):
        cj.propagate(cj.Hamiltonian(Z + 1e10 * np.eye(2)), None, UP, 10)


@pytest.mark.parametrize("frequency", [1e6, 1e7, 1e9])
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_mismatched_units(frequency, tol, steps_taken):
    rng = np.random.default_rng(0)
    system = cj.Hamiltonian(frequency * hermitian(rng, 20), [hermitian(rng, 20)])
    with pytest.raises(cj.ToleranceError, match=r"max_steps=4000000.*units.*rotating frame"):
        cj.propagate(system, cj.pulses.SineSeries([1], 100), np.eye(20)[0], 100, tol=tol)
    assert 0 < sum(steps_taken) < 10_000


def test_a_carrier_too_fast_to_follow(steps_taken):
    with pytest.raises(cj.ToleranceError, match=r"units.*rotating frame.*max_steps"):
        cj.propagate(cj.Hamiltonian(Z, [X]), lambda t: jnp.cos(1e9 * t), UP, 10)
    assert 0 < sum(steps_taken) < 1000


def test_a_carrier_that_is_known_to_be_too_fast(steps_taken):
    pulse = cj.pulses.Carrier(cj.pulses.BSpline(np.full((6, 2), 0.3), 5), 3e10)
    with pytest.raises(cj.ToleranceError, match=r"A carrier.*frequencies of up to 3e\+10"):
        cj.cost(cj.Hamiltonian(Z / 2, [X / 2]), pulse, cj.objectives.Gate(X))
    assert not steps_taken


@pytest.mark.slow
def test_a_long_wait_after_a_pulse_of_many_slots_is_no_fast_carrier():
    system = cj.Lindbladian(cj.Hamiltonian(0 * Z, [X / 2]), [[[0, 1e-5**0.5], [0, 0]]])
    pulse = cj.pulses.PiecewiseConstant(np.full(1000, np.pi), 1)
    left = cj.propagate(system, pulse, UP, [0, 1, 1e5]).final[1, 1]
    assert left == pytest.approx(np.exp(-1), abs=1e-5)


def test_a_short_piece_that_waits_for_its_next_step_is_not_taken_for_rounding():
    pulse = cj.pulses.Samples([0, 49.5, 50.5, 100], [0, np.pi, 0], "hold")
    final = cj.propagate(cj.Hamiltonian(0 * Z, [X / 2]), pulse, UP, 100).final
    np.testing.assert_allclose(final, [0, -1j], atol=1e-8)


def test_the_limit_is_adjustable():
    arguments = cj.Hamiltonian(30 * Z, [X]), cj.pulses.SineSeries([9], 20), np.eye(2), 20
    needed = cj.propagate(*arguments).steps
    assert cj.propagate(*arguments, max_steps=needed).steps <= needed
    with pytest.raises(cj.ToleranceError, match=rf"max_steps={needed // 2}.*raise `max_steps`"):
        cj.propagate(*arguments, max_steps=needed // 2)


def test_a_solution_that_overflows():
    with pytest.raises(cj.ToleranceError, match=r"overflows|absolute"):
        cj.propagate(cj.Generator([[1.0]]), None, [1], 1000)


@pytest.mark.slow
def test_decay_that_overflows_near_a_pole_of_the_scheme_gets_more_steps():
    system, scheme = (
        cj.Lindbladian(cj.Hamiltonian(X), [[[0, 2000**0.5], [0, 0]]]),
        cj.schemes.CFCT(),
    )
    solve = functools.partial(cj.propagate, system, None, [0, 1], np.linspace(0, 2, 3401))
    assert not np.isfinite(solve(scheme=scheme, steps=3400).final).all()
    np.testing.assert_allclose(solve(scheme=scheme, tol=1e-3).states, solve().states, atol=1e-3)


def test_a_strong_pulse_in_a_very_long_span(steps_taken):
    pulse = cj.pulses.SineSeries([3, -2, 5, 1, 4, -3], 1)
    with pytest.raises(cj.ToleranceError, match="max_steps"):
        cj.propagate(cj.Hamiltonian(1e-3 * Z, [X]), pulse, UP, 1e6)
    assert 0 < sum(steps_taken) < 10_000
