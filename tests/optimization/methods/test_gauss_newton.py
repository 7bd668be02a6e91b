import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cayley_jax as cj
from cayley_jax.objectives import Custom, Gate, Residual, StateTransfer
from cayley_jax.optimization.coordinates import Coordinates
from cayley_jax.optimization.folding import Folding, Sides
from cayley_jax.optimization.methods import effort
from cayley_jax.optimization.methods.damped_step import LinearModel
from cayley_jax.optimization.methods.jacobian import Jacobian
from cayley_jax.optimization.problem import DesignProblem, GridCost
from cayley_jax.optimization.total_cost import Dials, TotalCost
from cayley_jax.penalties import Duration, Energy, Forbidden, Slew
from cayley_jax.propagation.time_grid import make_grid
from cayley_jax.pulses import BSpline, Carrier, Filtered, Function, PiecewiseConstant
from tests.reference import COEFFICIENTS, QUBIT, anharmonic, gate_costs, optimize, true_cost
from tests.support import (
    UP,
    X,
    Y,
    Z,
    central_difference,
    complex_normal,
    dop853,
    in_numpy,
    precision,
)

slow = pytest.mark.slow
VALUES = np.random.default_rng(1).uniform(-0.4, 0.4, (6, 2))
PAIR = cj.Ensemble([anharmonic(3, detuning)[0] for detuning in (0.1, -0.3)], [1, 2])


def wave(params, t):
    return params["heights"] * jnp.sin(params["rate"] * t)


def grid_cost(system, pulse, objective, penalties=(), bounds=None, engine="auto", levels=99):
    coordinates = Coordinates(pulse, system.control_norms(), bounds)
    total, form = TotalCost(system, objective, penalties, coordinates.form), coordinates.form
    initial, scheme = objective.initial_for(system), cj.schemes.Cayley6()
    problem = DesignProblem(system, initial, total, coordinates, scheme, "auto", engine, "")
    grid = make_grid(total.times(form), form.knots(), 60)
    return GridCost(problem.truncated(levels), grid.padded(128, len(grid.stops)), Dials())


CASES = {
    "ensemble, penalties, duration": lambda: (
        PAIR,
        BSpline(VALUES, 4, (-1, 1)),
        (Energy([1, 2]), Slew(0.1), Duration(0.2), Forbidden([2], 3, samples=10)),
        (3, 6),
    ),
    "slots on scan": lambda: (
        PAIR[0],
        PiecewiseConstant(VALUES, 4, max_modulus=1),
        (),
        None,
        "scan",
    ),
    "filtered carrier": lambda: (
        PAIR[0],
        Carrier(Filtered(PiecewiseConstant(VALUES, 3), 6), 0.7, iq=True),
        (),
        (4, 6),
    ),
    "function on few levels": lambda: (
        anharmonic(5, 0.2)[0],
        Function(wave, {"heights": VALUES[0], "rate": 0.7}, 4),
        (),
        None,
        "auto",
        4,
    ),
}


@pytest.mark.parametrize(
    "case", [c if "ensemble" in c else pytest.param(c, marks=slow) for c in CASES]
)
def test_the_jacobian_agrees_with_finite_differences(case):
    system, pulse, *rest = CASES[case]()
    cost = grid_cost(
        system, pulse, Residual(np.eye(system.size, 2), lambda y: y + y[0] ** 2), *rest
    )
    coordinates = cost.problem.coordinates
    scaled = coordinates.folding(np.asarray(coordinates.start))
    direction = np.random.default_rng(0).normal(size=len(scaled))

    @jax.jit
    def residual(s):
        moved = coordinates.pulse_from_scaled(scaled + s * direction)
        return cost.residual(moved, cost.states(moved))

    expected = central_difference(residual, 1e-4)
    slopes, _ = Jacobian(cost, halvings=1)(scaled, cost.problem.pulse(coordinates.start))
    np.testing.assert_allclose(direction @ slopes, expected, atol=1e-5 * np.abs(expected).max())
    assert np.sum(residual(0.0) ** 2) == pytest.approx(
        float(jax.jit(cost.__call__)(coordinates.start))
    )


TARGET = np.linalg.qr(complex_normal(np.random.default_rng(0), 4, 4)).Q
BASIS = np.linalg.qr(complex_normal(np.random.default_rng(1), 5, 4)).Q


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "freedom"),
    [
        (Gate(TARGET, BASIS), lambda y: 1j * y),
        (
            Gate(TARGET, BASIS, up_to_local_z=True),
            lambda y: BASIS * np.kron([1j, 1], [1, -1j]) @ TARGET,
        ),
        (
            StateTransfer(BASIS, BASIS @ TARGET, phase="each"),
            lambda y: y * np.exp(1j * np.arange(4)),
        ),
        (StateTransfer(BASIS, BASIS @ TARGET, phase="fixed"), lambda y: y),
    ],
)
@pytest.mark.parametrize("exact", [False, True])
def test_the_residual_has_the_value_and_the_slope_of_the_cost(objective, freedom, exact):
    rng, weights = np.random.default_rng(2), np.array([0.25, 0.75])
    errors, changes = (5e-3 if exact else 1e-4) * complex_normal(rng, 2, 2, 5, 4)

    def finals(s):
        near = freedom(BASIS @ TARGET) + errors + s * changes
        return near @ jnp.linalg.inv(jnp.linalg.cholesky(near.conj().mT @ near, upper=True))

    def costs(s):
        residual = objective._residual(finals(s), weights, exact)
        return jnp.sum(abs(residual) ** 2), weights @ objective._member_costs(finals(s), weights)

    values, slopes = jax.jit(lambda: jax.jvp(costs, (0.0,), (1.0,)))()
    np.testing.assert_allclose(*values, rtol=1e-5)
    np.testing.assert_allclose(*slopes, rtol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_a_step_within_bounds_is_that_of_scipy(seed):
    rng = np.random.default_rng(seed)
    size, rows = (12, 7) if seed % 2 else (7, 12)
    limits = Folding.within(rng.choice([Sides.NONE, Sides.ONE, Sides.BOTH], size))
    slopes, residual, (low, high) = (
        rng.normal(size=(size, rows)),
        3 * rng.normal(size=rows),
        limits.bounds(size),
    )
    at = rng.normal(size=size).clip(low, high)
    model = LinearModel(slopes, residual, at, limits, np.ones(size))
    stacked = np.vstack([slopes.T, np.sqrt(0.1 * model.mean_eigenvalue) * np.eye(size)])
    best = lsq_linear(stacked, -np.pad(residual, (0, size)), (low - at, high - at), "bvls").x
    np.testing.assert_allclose(model.moved(model.solver(0.1).first_step), at + best, atol=1e-9)


@pytest.mark.slow
def test_it_is_the_default_and_takes_few_iterations():
    result = optimize(goal=1e-12)
    assert (result.method, result.converged) == ("gauss-newton", True)
    assert result.iterations <= 8
    assert true_cost(QUBIT, result.pulse) < 1e-11
    np.testing.assert_array_equal(
        result.history, optimize(goal=1e-12, optimizer="gauss-newton").history
    )


@slow
def test_a_residual_of_the_users():
    def ask(final):
        return final[0] * final[1].conj() - 0.3j

    result = optimize(objective=Residual(UP, ask), goal=1e-12)
    final = dop853(QUBIT, in_numpy(result.pulse), UP, [0, 6], result.pulse.knots())[-1]
    assert (result.method, result.converged) == ("gauss-newton", True)
    assert abs(ask(final)) < 1.01e-6


@slow
def test_members_share_their_free_rotations():
    guess = BSpline(np.zeros((16, 2)), 14, max_modulus=1).randomized(0, 0.2)
    result = optimize(guess, PAIR, Gate(X, [0, 1], up_to_local_z=True), goal=1e-8)
    assert (result.method, result.converged) == ("gauss-newton", True)
    assert result.iterations < 40
    assert PAIR.weights @ gate_costs(PAIR, result.pulse, X, up_to_local_z=True) < 1.1e-8
    assert np.hypot(*np.asarray(result.pulse.coefficients).T).max() <= 1


@slow
def test_slots_that_are_long_beside_the_drift_get_a_finer_jacobian():
    guess = PiecewiseConstant(np.full((6, 2), 0.3), 6, (-4, 4))
    result = optimize(guess, cj.Hamiltonian(2.2 * Z, [X / 2, Y / 2]), goal=1e-10)
    assert (result.method, result.converged) == ("gauss-newton", True)
    assert result.iterations < 20


@slow
def test_lbfgs_runs_where_it_does_not_apply_or_would_not_fit(monkeypatch):
    custom = Custom(UP, lambda y: y[0].real)
    assert optimize(objective=custom, max_iterations=1).method == "lbfgs"
    with pytest.raises(ValueError, match="needs a sum of squares"):
        optimize(objective=custom, optimizer="gauss-newton")
    with pytest.raises(ValueError, match="needs a `Hamiltonian`"):
        optimize(system=cj.Lindbladian(QUBIT, [Z]), optimizer="gauss-newton")
    monkeypatch.setattr(effort, "_MOST_ENTRIES", 100)
    assert optimize().method == "lbfgs"


@pytest.mark.slow
def test_lbfgs_takes_over_where_it_stops_gaining():
    result = optimize(BSpline(COEFFICIENTS / 10, 6, (-0.01, 0.01)))
    assert (result.method, result.converged) == ("gauss-newton, then lbfgs", False)
    alone = optimize(BSpline(COEFFICIENTS / 10, 6, (-0.01, 0.01)), optimizer="lbfgs")
    assert result.cost == pytest.approx(alone.cost, abs=1e-6)


@slow
def test_single_precision():
    with precision(double=False):
        system = cj.Hamiltonian(Z.astype("F") / 2, np.array([X, Y], "F") / 2)
        guess = BSpline(COEFFICIENTS.astype("f"), 6, (-1, 1))
        result = optimize(guess, system, Gate(X.astype("F")), goal=1e-4)
        assert (result.method, result.converged) == ("gauss-newton", True)
        settled = optimize(guess, system, Gate(X.astype("F")), goal=0)
    assert settled.cost >= 0
    assert settled.average_fidelity <= 1
    pulse = BSpline(np.asarray(result.pulse.coefficients, float), 6)
    assert true_cost(QUBIT, pulse, Gate(X)) == pytest.approx(result.cost, abs=1e-5)
