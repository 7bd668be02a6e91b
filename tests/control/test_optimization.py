import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cayley_jax as cj
from cayley_jax.control.coordinates import Coordinates
from cayley_jax.pulses import BSpline, Function, PiecewiseConstant, SineSeries
from tests.support import X, Y, Z, dop853, in_numpy

SYSTEM = cj.Hamiltonian(Z / 2, [X / 2, Y / 2])
HADAMARD = cj.objectives.Gate((X + Z) / np.sqrt(2))
GUESS = 0.1 * np.random.default_rng(0).uniform(0, 1, (6, 2))


def optimize(pulse, system=SYSTEM, **options):
    return cj.optimize(system, pulse, HADAMARD, progress=False, **options)


def true_cost(system, pulse, objective):
    y0, knots = objective.initial_state(system.size), np.asarray(pulse.knots())
    final = dop853(system, in_numpy(pulse), y0, knots[[0, -1]], knots, rtol=1e-12)[-1]
    ideal = np.asarray(y0) @ np.asarray(objective.target)
    return 1 - abs(np.vdot(ideal, final)) ** 2 / len(objective.target) ** 2


def test_cnot():
    problem = cj.models.cnot()
    result = cj.optimize(*problem, progress=False)
    assert result.converged
    assert result.cost <= 1e-6
    assert np.abs(result.pulse(np.linspace(0, 100, 10_001))).max() <= 2 * np.pi * 0.08
    assert result.cost == pytest.approx(
        true_cost(problem.system, result.pulse, problem.objective), abs=1e-9
    )


@pytest.mark.parametrize(
    ("optimizer", "engine"),
    [
        (optax.lbfgs(), "scan"),
        (optax.adam(0.05), "native"),
        (optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)), "native"),
    ],
    ids=["lbfgs", "adam", "backtracking"],
)
def test_any_optimizer(optimizer, engine):
    guess = BSpline(GUESS, 6, bounds=(-1, 1))
    result = optimize(guess, optimizer=optimizer, engine=engine)
    assert (result.converged, result.engine, type(result.pulse)) == (True, engine, BSpline)
    assert len(result.history) == result.iterations + 1
    assert result.history[0] == pytest.approx(true_cost(SYSTEM, guess, HADAMARD), abs=1e-3)
    assert result.cost == pytest.approx(true_cost(SYSTEM, result.pulse, HADAMARD), abs=1e-9)


def test_coordinates_keep_every_kind_of_bound():
    low, high = np.array([[-1, 0.5, -np.inf, -np.inf, 2], [0.3, np.inf, 1, np.inf, 2]])
    values = np.array([[0.1, 0.7, -3, 5, 2], [0.3, 0.5, 1, 0, 2]])
    guess = PiecewiseConstant(values, 3, (low, high))
    coordinates = Coordinates(guess, np.ones(5), None)
    start = coordinates.pulse(coordinates.start).values
    np.testing.assert_allclose(start[0], values[0])
    np.testing.assert_allclose(start[1], values[1], atol=2e-3)
    for x in 10 * np.random.default_rng(0).normal(size=(50, 10)):
        moved = coordinates.pulse(x).values
        assert np.all((low <= moved) & (moved <= high))


def test_a_guess_on_its_bounds_can_leave_them():
    assert optimize(PiecewiseConstant(np.ones((6, 2)), 6, bounds=(0, 1))).converged


def test_units_do_not_change_the_course():
    plain = optimize(SineSeries(GUESS, 6))
    system = cj.Hamiltonian(1e9 * Z / 2, [X / 2, Y / 2])
    si = optimize(SineSeries(1e9 * GUESS, 6e-9), system)
    np.testing.assert_allclose(si.history, plain.history, atol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_parameters_of_a_function(unit):
    def gaussian(params, t):
        return params["height"] * jnp.exp(-(((t - 3 / unit) / params["width"]) ** 2))

    guess = Function(gaussian, {"height": 1.5 * unit, "width": 1 / unit}, 6 / unit)
    system, flip = cj.Hamiltonian(0 * Z, [X / 2]), cj.objectives.Gate(X)
    result = cj.optimize(system, guess, flip, goal=1e-12, progress=False)
    times = np.linspace(0, 6 / unit, 9001)
    assert abs(np.cos(np.trapezoid(result.pulse(times)[:, 0], times) / 2)) < 2e-6
    assert 0.5 < result.pulse.params["width"] * unit < 2


def test_the_result_is_never_worse_than_the_guess():
    system, flip = cj.Hamiltonian(0 * Z, [X / 2]), cj.objectives.Gate(X)
    for duration, converged in ((np.pi, True), (3.0, False)):
        guess = PiecewiseConstant(np.ones(10), duration, (-1, 1))
        result = cj.optimize(system, guess, flip, max_iterations=0, progress=False)
        assert result.converged == converged
        assert result.cost == pytest.approx(np.cos(duration / 2) ** 2, abs=1e-12)


def test_a_guess_that_left_its_bounds_is_refused():
    guess = eqx.tree_at(lambda p: p.values, PiecewiseConstant(GUESS, 6, (-1, 1)), GUESS + 2)
    with pytest.raises(ValueError, match="exceed `bounds`"):
        optimize(guess)


def test_a_line_search_that_does_not_have_the_last_word():
    optimizer = optax.chain(optax.lbfgs(), optax.clip(0.01))
    result = optimize(SineSeries(GUESS, 6), optimizer=optimizer, max_iterations=3)
    assert result.history.min() == pytest.approx(result.cost, abs=1e-4)


def test_a_growing_state_is_not_success():
    growing = cj.Generator(X + Z, [X, Y])
    result = optimize(SineSeries(GUESS, 2), growing)
    assert not result.converged
    assert "has grown" in result.message


def test_a_guess_that_cannot_be_verified_is_refused_at_once():
    with pytest.raises(cj.ToleranceError, match="units"):
        optimize(SineSeries(GUESS, 6), cj.Hamiltonian(5e9 * Z, [X, Y]))


def test_a_coarse_grid_cannot_fake_convergence():
    result = optimize(SineSeries(GUESS, 6), steps=3, scheme=cj.schemes.CFCT())
    assert result.history.min() < 1e-6
    assert not result.converged
    assert result.cost == pytest.approx(true_cost(SYSTEM, result.pulse, HADAMARD), abs=1e-7)
    assert "Raise `steps`" in result.message


def test_the_grid_follows_a_growing_pulse():
    system, guess = cj.Hamiltonian(Z / 100, [X, Y]), SineSeries(1e-3 * GUESS, 6)
    result = optimize(guess, system, goal=1e-10, scheme=cj.schemes.CFCT())
    assert result.converged
    assert true_cost(system, result.pulse, HADAMARD) < 1.1e-10


def test_every_stop_gives_its_reason(capsys):
    result = cj.optimize(SYSTEM, SineSeries(GUESS, 6), HADAMARD, max_iterations=2)
    assert (result.iterations, result.converged) == (2, False)
    assert "max_iterations=2" in result.message
    assert "optimize" in capsys.readouterr().err

    flat = SineSeries(0 * GUESS, 6)
    result = cj.optimize(SYSTEM, flat, cj.objectives.Gate(X), progress=False)
    assert "gradient is zero at the guess" in result.message

    result = optimize(SineSeries(GUESS, 6), optimizer=optax.sgd(np.inf))
    assert "NaN" in result.message
    np.testing.assert_allclose(result.pulse.coefficients, GUESS)

    def interrupt(iteration, pulse, cost):
        if iteration == 3:
            raise KeyboardInterrupt

    result = optimize(SineSeries(GUESS, 6), optimizer=optax.adam(0.1), callback=interrupt)
    assert "Interrupted" in result.message
    assert result.cost == pytest.approx(result.history.min(), abs=1e-4)
