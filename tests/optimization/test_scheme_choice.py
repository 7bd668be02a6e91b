"""`cost` and `optimize` split on a Fourier grid, and no number of steps gets worse by that."""

import jax
import numpy as np
import pytest
import scipy.linalg

import cayley_jax as cj
from cayley_jax.optimization.scheme_choice import by_cheaper_scheme
from cayley_jax.schemes import Cayley6, Split

pytestmark = pytest.mark.filterwarnings("ignore::cayley_jax.EdgeWarning")

GRID = cj.FourierGrid(-8, 8, 72)
LEFT, RIGHT = (GRID.state(np.exp(-((GRID.x - place) ** 2) / 2)) for place in (-3, 3))
TRAP, MOVE = GRID.hamiltonian(GRID.x**2 / 2, [GRID.x]), cj.objectives.StateTransfer(LEFT, RIGHT)
GUESS = cj.pulses.SineSeries([0.5, -0.3, 0.2], 4)


@pytest.mark.parametrize(
    ("by_split", "by_cayley", "splits"),
    [(30, 100, True), (5000, 5000, True), (10**5, 20, False), (10**7, 10**6, False)],
)
def test_the_scheme_that_needs_far_less_work_is_taken(by_split, by_cayley, splits):
    def attempt(scheme, max_steps):
        if (by_cayley if scheme is None else by_split) > max_steps:
            raise cj.ToleranceError
        return scheme

    assert isinstance(by_cheaper_scheme(attempt, 4_000_000), Split) == splits


@pytest.mark.slow
def test_cost_splits_unless_it_is_given_steps():
    assert cj.cost(TRAP, GUESS, MOVE) == cj.cost(TRAP, GUESS, MOVE, scheme=Split())
    given = cj.cost(TRAP, GUESS, MOVE, steps=20)
    assert given == cj.cost(TRAP, GUESS, MOVE, steps=20, scheme=Cayley6(degree=4))


@pytest.mark.slow
def test_walls_too_steep_for_splitting_are_left_to_cayley():
    box = GRID.hamiltonian(1e6 * (abs(GRID.x) > 3), [GRID.x])
    ground, pulse = box.eigenstates(1)[1][:, 0], cj.pulses.PiecewiseConstant([1e-4], 0.5)
    stay = cj.objectives.StateTransfer(ground, LEFT)
    with pytest.raises(cj.ToleranceError):
        cj.cost(box, pulse, stay, scheme=Split(), tol=1e-5, max_steps=4096)
    energy = np.asarray(box.drift) + 1e-4 * np.diag(GRID.x)
    exact = 1 - abs(np.vdot(LEFT, scipy.linalg.expm(-0.5j * energy) @ ground)) ** 2
    assert cj.cost(box, pulse, stay, tol=1e-5) == pytest.approx(exact, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [None, 96])
def test_the_steps_of_a_result_suit_the_default_scheme(levels, tmp_path):
    # A wide swing has a wide spread of energies, which costs Cayley factors more steps than Split.
    grid = cj.FourierGrid(-14, 14, 128)
    left, right = (grid.state(np.exp(-((grid.x - place) ** 2) / 2)) for place in (-8, 8))
    trap, move = grid.hamiltonian(grid.x**2 / 2, [grid.x]), cj.objectives.StateTransfer(left, right)
    guess = cj.pulses.SineSeries([0.1, -0.05, 0.05], 3.3)
    options = {"goal": 1e-6, "levels": levels, "progress": False}
    named = cj.optimize(trap, guess, move, scheme=Split(), **options)
    options["checkpoint"] = tmp_path / "run.npz"
    cj.optimize(trap, guess, move, max_iterations=1, **options)
    result = cj.optimize(trap, guess, move, **options)
    assert result.converged
    np.testing.assert_allclose(result.history, named.history, rtol=1e-6)

    def final(**options):
        return cj.propagate(trap, result.pulse, left, 3.3, **options).final

    exact = final(scheme=Split(), tol=1e-10)
    assert np.linalg.norm(jax.jit(lambda: final(steps=result.steps))() - exact) < 5e-5
    result.save(tmp_path / "result.npz")
    assert cj.load(tmp_path / "result.npz").steps == result.steps
    assert np.linalg.norm(final(steps=named.steps) - exact) > 5e-5  # which is why they are raised


@pytest.mark.slow
def test_gauss_newton_splits_for_a_gate_on_a_few_levels():
    gate = cj.objectives.Gate([[0, 1], [1, 0]], TRAP.eigenstates(2)[1])
    options = {"optimizer": "gauss-newton", "max_iterations": 2, "progress": False}
    result = cj.optimize(TRAP, GUESS, gate, scheme=Split(), goal=1e-2, **options)
    assert result.cost < result.history[0]
    assert result.cost == pytest.approx(float(cj.cost(TRAP, result.pulse, gate)), abs=1e-7)
