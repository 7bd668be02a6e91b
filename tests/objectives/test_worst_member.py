"""Free phases and reported figures in an ensemble whose cost is that of its worst member."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import cayley_jax as cj
from cayley_jax.objectives import Gate, Observable, StateTransfer
from cayley_jax.optimization.total_cost import TotalCost
from cayley_jax.pulses import PiecewiseConstant
from tests.reference import optimize
from tests.support import UP, X, Z, central_difference, complex_normal

slow = pytest.mark.slow
IDLE, FREE = PiecewiseConstant([0.0], 5), Gate(np.eye(2), up_to_local_z=True)


def detuned(*detunings, weights=None):
    members = [cj.Hamiltonian(d * Z / 2, [X / 2]) for d in detunings]
    return cj.Ensemble(members, weights, worst=True)


def minimax(costs, count):
    """By SciPy: the least bound on all `costs(phases)`."""
    below = {"type": "ineq", "fun": lambda x: x[0] - costs(x[1:])}
    start = np.append(costs(np.zeros(count)).max(), np.zeros(count))
    return scipy.optimize.minimize(lambda x: x[0], start, constraints=below, tol=1e-14).fun


@slow
def test_the_phase_lies_midway_between_the_extreme_members():
    cost = cj.cost(detuned(-0.2, 0, 0.05, 0.5, weights=[1, 1, 1, 0]), IDLE, FREE)
    assert cost == pytest.approx(np.sin(0.25 * 5 / 4) ** 2, abs=1e-9)


@slow
def test_the_phases_of_all_terms_suit_the_worst_member_of_the_sum():
    rng, pair = np.random.default_rng(0), Gate(np.eye(2), [2, 3], up_to_local_z=True)
    objective = Gate(np.eye(2), [0, 1], up_to_local_z=True) + 2 * pair + Gate(np.eye(2), [1, 2])
    system = cj.Ensemble([cj.Hamiltonian(np.eye(4), [np.eye(4)])] * 5, worst=True)
    total, h = TotalCost(system, objective, (), IDLE), complex_normal(rng, 5, 4, 4)
    made, change = scipy.linalg.expm(0.1j * (h + h.conj().mT)), 0.1 * complex_normal(rng, 5, 4, 4)

    def cost(s):
        return total(IDLE, (made + s * change)[:, None][..., [0, 1, 2, 3, 1, 2]]).cost

    def costs(phases):
        (a, b, c, d), z = np.einsum("mii->im", made), np.exp(-1j * phases)
        return 4 - (abs(a + z[0] * b) ** 2 + 2 * abs(c + z[1] * d) ** 2 + abs(b + c) ** 2) / 4

    orders = jax.jit(lambda s: jax.jvp(jax.value_and_grad(cost), (s,), (1.0,)))
    (value, slope), (_, curvature) = orders(0.0)
    assert value == pytest.approx(minimax(costs, 2), abs=1e-8)
    differences = central_difference(lambda s: np.array(orders(s)[0]), 1e-3)
    np.testing.assert_allclose([slope, curvature], differences, atol=1e-7)


@slow
def test_the_search_and_its_result_have_the_worst_member_s_phase():
    """A drive too weak to matter leaves the phase that idling has."""
    guess = PiecewiseConstant([5e-3], 5, bounds=(-0.01, 0.01))
    result = optimize(guess, detuned(-0.2, 0, 0.05), FREE, optimizer="gauss-newton")
    assert result.cost == pytest.approx(np.sin(0.25 * 5 / 4) ** 2, abs=1e-5)
    assert result.history[-1] == pytest.approx(result.cost, rel=1e-2)
    np.testing.assert_allclose(result.phases, [-0.075 * 5], atol=1e-4)
    assert result.average_fidelity == pytest.approx(1 - 2 / 3 * result.cost, abs=1e-9)


def test_the_figures_are_those_of_the_worst_member():
    """The first member has the highest cost in one term, and the last is not counted."""
    objective = Gate(np.eye(2)) + 3 * StateTransfer(UP, UP) - 0.5 * Observable(UP, Z)
    made = np.array([np.diag([1, 0.2]), np.diag([0.6, 0.8]), np.eye(2), 0 * X])
    total = TotalCost(detuned(0, 0, 0, 0, weights=[1, 1, 1, 0]), objective, (), IDLE)
    states = made[:, None][..., [0, 1, 0, 0]]
    cost, report = jax.jit(lambda y: (total(IDLE, y).cost, total.report(IDLE, y)))(states)
    np.testing.assert_allclose(report["term_costs"], [1 - 0.7**2, 1 - 0.6**2, 0.6**2])
    assert report["term_costs"] @ np.array([1, 3, -0.5]) == pytest.approx(cost)
    assert report["leakage"] == pytest.approx(0.5)
    assert report["average_fidelity"] == pytest.approx((2 * 0.7**2 + 0.5) / 3)
