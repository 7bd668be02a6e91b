"""The speed suite: its reference values (SciPy's DOP853 at rtol 1e-12), and the steps it gets."""

import functools

import jax
import numpy as np
import pytest

import cayley_jax as cj
from tests.support import X, Y, Z, dop853, error, in_numpy

# <y0, y(T)> of the first column, F, and dF/dp[1, 1].
REFERENCES = {
    "qubit": (0.305410662 - 0.633720916j, 9.327567218e-2, 3.793793e-1),
    "transmons": (-0.139538733 - 0.372014998j, 4.898571751e-2, 1.381875e-1),
    "charge": (0.466541858 + 0.108023103j, 1.217371549e-2, 5.872253e-3),
    "chain": (0.038617295 + 0.092267751j, 1.583357541e-3, 5.155042e-4),
    "cavity": (-0.166886842 - 0.059354540j, 3.137417944e-2, -1.407223e-2),
    "laser": (-0.805742285 + 0.027569654j, 6.49980715e-1, 1.953592e-2),
}
LARGER = ("charge", "chain", "cavity", "laser")
SUITE = ["qubit", "transmons", *(pytest.param(name, marks=pytest.mark.slow) for name in LARGER)]


@pytest.mark.parametrize("name", SUITE)
def test_reference_values(name, engine):
    system, pulse, objective = getattr(cj.models, name)()
    engine = "auto" if name == "laser" else engine
    y0 = objective.initial_for(system)
    solution = cj.propagate(system, pulse, y0, pulse.duration, tol=1e-9, engine=engine)

    def fidelity(pulse):
        return 1 - cj.cost(system, pulse, objective, steps=solution.steps, engine=engine)

    value, gradient = jax.jit(jax.value_and_grad(fidelity))(pulse)
    overlap, expected, slope = REFERENCES[name]
    assert np.vdot(y0[:, 0], solution.final[:, 0]) == pytest.approx(overlap, abs=2e-9)
    assert value == pytest.approx(expected, abs=1e-9)
    assert gradient.coefficients[0, 0] == pytest.approx(slope, rel=1e-6)


def check_steps(system, pulse, y0):
    """`tol` is met, and no grid of half the steps, or well below that, would have done."""
    end = float(pulse.duration)
    truth = dop853(system, in_numpy(pulse), y0, [0, end])[-1]
    solve = functools.partial(cj.propagate, system, pulse, y0, end)
    for tol in (1e-4, 1e-6, 1e-8, 1e-10):
        solution = solve(tol=tol)
        assert error(solution.final, truth) <= tol
        for share in (0.5, 0.45, 0.35):
            assert error(solve(steps=int(share * solution.steps)).final, truth) > tol


@pytest.mark.parametrize("name", SUITE)
def test_the_steps_chosen_suffice_and_are_few(name):
    system, pulse, objective = getattr(cj.models, name)()
    check_steps(system, pulse, objective.initial_for(system))


@pytest.mark.slow
@pytest.mark.share(0.1)
@pytest.mark.parametrize("detuning", np.linspace(-1, 1, 32))
def test_the_steps_chosen_for_an_ensemble_of_qubits(detuning):
    for gain in np.linspace(0.9, 1.1, 8):
        system = cj.Hamiltonian(detuning * Z / 2, [gain * X / 2, gain * Y / 2])
        check_steps(system, cj.models.qubit().pulse, np.eye(2))


def test_the_levels_of_the_double_well():
    system, _, objective = cj.models.double_well()
    levels, _ = system.eigenstates(4)
    np.testing.assert_allclose(levels, [-20.6336, -20.6335, -12.3795, -12.3757], atol=5e-5)
    left = cj.FourierGrid(-10, 10, 250).x < 0
    assert np.linalg.norm(objective.initial[left]) > 0.999
    assert np.linalg.norm(objective.target[~left]) > 0.999


def example_2_pulse(t, xp=jax.numpy):
    return -100 * xp.sin(5 * np.pi * t)


@functools.cache
def example_2():
    """The double well of Wembe et al.: its system, its initial state and its final state."""
    system, _, objective = cj.models.laser()
    y0 = np.asarray(objective.initial_for(system)[:, 0])
    return system, y0, dop853(system, lambda t: example_2_pulse(t, np), y0, [0, 2], rtol=1e-12)[-1]


@pytest.mark.slow
@pytest.mark.usefixtures("_optimised")
def test_example_2_reference_values_on_a_marginal_grid():
    system, y0, truth = example_2()
    with pytest.warns(cj.EdgeWarning, match="in momentum"):
        solution = cj.propagate(system, example_2_pulse, y0, 2, tol=1e-8)
    assert error(solution.final, truth) <= 1e-8
    assert np.vdot(y0, solution.final) == pytest.approx(-0.020105541 - 0.238895978j, abs=1e-8)
    assert solution.energy(system)[-1] == pytest.approx(338.10556, abs=1e-5)
    assert solution.expect(cj.FourierGrid(-10, 10, 250).x)[-1] == pytest.approx(-0.0632, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cayley_jax.EdgeWarning")
@pytest.mark.parametrize(
    ("name", "steps", "expected"),
    [
        *(("CFCT", *row) for row in [(200, 1.41), (3200, 0.87), (12800, 2.2e-2), (51200, 8.8e-5)]),
        *(("CMT", *row) for row in [(200, 1.47), (3200, 0.53)]),
        ("CFET4", 200, 5.1e-5),
        *(("Cayley4", *row) for row in [(200, 1.34), (3200, 7.5e-3), (12800, 3.0e-5)]),
        ("Cayley6", 3200, 1.8e-6),
    ],
)
@pytest.mark.usefixtures("_optimised")
def test_example_2_keeps_the_norm_with_or_without_a_correct_digit(name, steps, expected):
    system, y0, truth = example_2()
    scheme = getattr(cj.schemes, name)()
    if scheme.shift_energy:
        options = {"order": scheme.order, "quadrature": scheme.quadrature, "shift_energy": False}
        scheme = cj.schemes.CommutatorFree(scheme.rows, scheme.poles, **options)
    solution = cj.propagate(
        system, example_2_pulse, y0, 2, scheme=scheme, steps=steps, estimate_error=steps == 200
    )
    assert np.linalg.norm(solution.final) == pytest.approx(1, abs=1e-8)
    assert error(solution.final, truth) == pytest.approx(expected, rel=0.03)
    assert (solution.error is not None) == (steps == 200)
    if steps == 200:
        assert solution.error > expected / 2
