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
CAVITY, LASER = (pytest.param(name, marks=pytest.mark.slow) for name in ("cavity", "laser"))
SUITE = ["qubit", "transmons", "charge", "chain", CAVITY, LASER]


@pytest.mark.parametrize("name", SUITE)
def test_reference_values(name, engine):
    system, pulse, objective = getattr(cj.models, name)()
    solution = cj.propagate(system, pulse, objective.basis, pulse.duration, tol=1e-9, engine=engine)

    def fidelity(pulse):
        return 1 - cj.cost(system, pulse, objective, steps=solution.steps, engine=engine)

    value, gradient = jax.jit(jax.value_and_grad(fidelity))(pulse)
    overlap, expected, slope = REFERENCES[name]
    assert np.vdot(objective.basis[:, 0], solution.final[:, 0]) == pytest.approx(overlap, abs=2e-9)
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
    check_steps(system, pulse, objective.basis)


@pytest.mark.slow
@pytest.mark.parametrize("detuning", np.linspace(-1, 1, 32))
def test_the_steps_chosen_for_an_ensemble_of_qubits(detuning):
    for gain in np.linspace(0.9, 1.1, 8):
        system = cj.Hamiltonian(detuning * Z / 2, [gain * X / 2, gain * Y / 2])
        check_steps(system, cj.models.qubit().pulse, np.eye(2))


@pytest.mark.slow
def test_example_2_keeps_the_norm_without_a_correct_digit():
    """The double well of Wembe et al., at their 200 steps."""
    system, _, objective = cj.models.laser()
    levels = np.linalg.eigvalsh(system.drift)[:4]
    np.testing.assert_allclose(levels, [-20.6336, -20.6335, -12.3795, -12.3757], atol=5e-5)

    def pulse(t, xp=jax.numpy):
        return -100 * xp.sin(5 * np.pi * t)

    y0 = np.asarray(objective.basis[:, 0])
    truth = dop853(system, lambda t: pulse(t, np), y0, [0, 2], rtol=1e-12)[-1]
    assert np.vdot(y0, truth) == pytest.approx(-0.020105541 - 0.238895978j, abs=2e-9)
    for name, expected in [("CFCT", 1.41), ("CMT", 1.47), ("CFET4", 5.1e-5)]:
        scheme = getattr(cj.schemes, name)()
        solution = cj.propagate(system, pulse, y0, 2, scheme=scheme, steps=200, estimate_error=True)
        assert np.linalg.norm(solution.final) == pytest.approx(1, abs=1e-9)
        assert error(solution.final, truth) == pytest.approx(expected, rel=0.01)
        assert solution.error > expected / 2
    assert error(cj.propagate(system, pulse, y0, 2, tol=1e-4).final, truth) <= 1e-4
