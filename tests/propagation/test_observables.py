"""What is read from a solution is right for each kind of system."""

import warnings

import dynamiqs
import jax
import numpy as np
import pytest
import qutip

import cayley_jax as cj
from tests.open_reference import LOWER
from tests.support import X

slow = pytest.mark.slow
LEVELS = np.diag([0.0, 1])


@pytest.mark.parametrize("controls", [0, pytest.param(1, marks=slow)])
def test_rates_are_no_part_of_the_energy(controls):
    closed = cj.Hamiltonian(LEVELS, [LEVELS] * controls)
    system = cj.Lindbladian(closed, [], controlled_jumps=[LOWER])
    pulse = cj.pulses.PiecewiseConstant([[3] * controls + [rate] for rate in (0.5, 2)], 2)
    energies = cj.propagate(system, pulse, [0, 1], [0, 0.5, 1.5]).energy(system, pulse)
    np.testing.assert_allclose(energies, (1 + 3 * controls) * np.exp([0, -0.25, -1.5]), atol=1e-8)


def test_the_energy_of_a_system_that_absorbs_is_that_of_its_hermitian_part():
    system = cj.Generator.from_hamiltonian((3 - 0.5j) * LEVELS)
    energies = cj.propagate(system, None, [0, 1], [0, 1, 2]).energy(system)
    np.testing.assert_allclose(energies, 3 * np.exp([0, -1, -2]), atol=1e-8)
    with pytest.raises(TypeError, match="real `Generator`"):
        cj.propagate(system, None, [0, 1], [0, 1, 2]).energy(cj.Generator(X.real))


@slow
def test_a_rate_whose_spline_dips_below_zero_by_interpolation():
    times = np.linspace(0, 20, 101)
    system = cj.Lindbladian(cj.Hamiltonian(0 * X), [], controlled_jumps=[LOWER])
    rate = cj.pulses.Samples(times, (0.4 * np.sin(times)) ** 2)
    left = cj.propagate(system, rate, [0, 1], 20).final[1, 1].real
    assert left == pytest.approx(np.exp(-0.16 * (10 - np.sin(40) / 4)), abs=1e-5)
    assert left == pytest.approx(0.20800, abs=1e-5)


@slow
def test_a_negative_rate_beside_a_huge_one_is_no_dip():
    system = cj.Lindbladian(cj.Hamiltonian(0 * X), [], controlled_jumps=[LOWER])
    with pytest.raises(ValueError, match=r"is negative: -0\.9"):
        cj.propagate(system, cj.pulses.Samples([0, 5, 5.001], [-0.9, 1000], "hold"), [0, 1], 5.001)


@slow
def test_the_energy_of_one_system_in_the_states_of_an_ensemble_and_the_reverse():
    members, pulse = [cj.Hamiltonian(d * LEVELS, [X]) for d in (1, 3)], cj.pulses.SineSeries([1], 4)
    both = cj.propagate(cj.Ensemble(members), pulse, [0, 1], 2.5)
    alone = [cj.propagate(member, pulse, [0, 1], 2.5) for member in members]
    table = np.array([[solution.energy(each, pulse) for solution in alone] for each in members])
    np.testing.assert_allclose(both.energy(members[0], pulse), table[0], atol=1e-7)
    np.testing.assert_allclose(alone[0].energy(cj.Ensemble(members), pulse), table[:, 0], atol=1e-7)
    batch = jax.vmap(lambda h: cj.propagate(h, pulse, [0, 1], 2.5, steps=99))(
        cj.Ensemble(members).members
    )
    np.testing.assert_allclose(batch.energy(members[0], pulse), table[0], atol=1e-7)
    with pytest.raises(ValueError, match="has 4 members"):
        both.energy(cj.Ensemble(2 * members))


def test_subsystems_in_another_order_are_warned_of():
    own, swapped = (qutip.tensor(qutip.num(m), qutip.qeye(n)) for m, n in [(2, 3), (3, 2)])
    solution = cj.propagate(cj.Hamiltonian(own), None, np.eye(6)[0], 1)
    with pytest.warns(UserWarning, match=r"`operator` has the dims \(3, 2\)"):
        solution.expect(swapped)
    with pytest.warns(UserWarning, match=r"`systems\[1\]` has the dims \(3, 2\)"):
        cj.Ensemble([cj.Hamiltonian(own), cj.Hamiltonian(swapped)])
    with pytest.warns(UserWarning, match=r"`systems\[1\]` has the dims \(3, 2\)"):
        cj.Ensemble([cj.Lindbladian(cj.Hamiltonian(h), []) for h in (own, swapped)])
    with pytest.warns(UserWarning, match=r"`operator` has the dims \(3, 2\)"):
        cj.penalties.Sensitivity(swapped)._check(cj.Hamiltonian(own))
    with pytest.warns(UserWarning, match=r"`levels` has the dims \(3, 2\)"):
        cj.penalties.Forbidden(qutip.basis([3, 2], [0, 1]))._check(cj.Hamiltonian(own))


def test_kets_along_two_axes_are_not_taken_for_density_matrices():
    kets = dynamiqs.asqarray(np.ones((2, 2, 2, 1)) / 2**0.5)
    with pytest.raises(ValueError, match="`y0` holds kets along several axes"):
        cj.propagate(cj.Lindbladian(cj.Hamiltonian(X), []), None, kets, 1)


def test_the_density_of_a_density_matrix_is_its_diagonal():
    grid = cj.FourierGrid(-8, 8, 16)
    kets = np.array([grid.state(lambda x, c=c: np.exp(-((x - c) ** 2) + 1j * x)) for c in grid.x])
    matrices = np.einsum("ti,tj->tij", kets, kets.conj())
    for states in (kets, matrices):
        np.testing.assert_allclose(grid.density(states), abs(kets) ** 2, atol=1e-15)
    np.testing.assert_array_equal(grid.density(np.eye(16)), np.eye(16))
    with pytest.warns(UserWarning, match="each row is taken for a ket"):
        jax.eval_shape(grid.density, matrices)


def test_a_lattice_that_is_meant_to_be_periodic_has_no_edge():
    def spread(grid):
        system = grid.hamiltonian(np.cos)
        return cj.propagate(system, None, grid.state(lambda x: 1 + 0 * x), 1).final

    with pytest.warns(cj.EdgeWarning, match="periodic=True"):
        expected = spread(cj.FourierGrid(0, 2 * np.pi, 16))
    with warnings.catch_warnings(action="error"):
        final = spread(cj.FourierGrid(0, 2 * np.pi, 16, periodic=True))
    np.testing.assert_array_equal(final, expected)
