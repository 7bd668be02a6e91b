"""The lowest eigenstates beside steep walls, and their derivatives beside degenerate levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cayley_jax as cj
from tests.support import X, central_difference, hermitian, sparse_hermitian


def lennard_jones(r):
    return 4 * (r**-12 - r**-6)


def by_bisection(grid):
    """Sturm's counts in a tridiagonal matrix are not disturbed by its largest entries."""
    x = np.asarray(grid.x)
    hop = 1 / (400 * (x[1] - x[0]) ** 2)
    bands = lennard_jones(x) + 2 * hop, np.full(len(x) - 1, -hop)
    return scipy.linalg.eigvalsh_tridiagonal(*bands, "i", (0, 2), tol=1e-14)


@pytest.mark.parametrize(
    "points", [200, *(pytest.param(n, marks=pytest.mark.slow) for n in (1000, 2000))]
)
def test_a_steep_wall_leaves_the_levels_of_the_well(points):
    grid = cj.FiniteDifferenceGrid(0, 6, points)
    system = grid.hamiltonian(lennard_jones, mass=200)
    energies, states = map(np.asarray, system.eigenstates(3))
    np.testing.assert_allclose(energies, by_bisection(grid), atol=1e-11)
    np.testing.assert_allclose(states.T @ states, np.eye(3), atol=1e-12)
    projected = states.T @ (system.drift.to_scipy() @ states)
    np.testing.assert_allclose(projected, np.diag(energies), atol=1e-11)


def test_a_mild_wall_keeps_the_bits_of_the_usual_method():
    """Checkpoints hold digests of targets that were made from such states."""
    grid = cj.FiniteDifferenceGrid(-8, 12, 300)
    system = grid.hamiltonian(20 * (1 - np.exp(-np.asarray(grid.x))) ** 2)
    usual = scipy.linalg.eigh(system.drift.to_scipy().toarray().real, subset_by_index=(0, 1))
    for ours, theirs in zip(system.eigenstates(2), usual, strict=True):
        np.testing.assert_array_equal(np.abs(ours), np.abs(theirs))


@pytest.mark.slow
def test_a_steep_wall_under_grad():
    grid = cj.FiniteDifferenceGrid(0, 6, 200)

    def figures(depth):
        system = grid.hamiltonian(depth * lennard_jones(grid.x), mass=200)
        energies, states = system.eigenstates(3)
        return jnp.append(energies, grid.x @ states**2)

    values, slopes = jax.jit(lambda d: (figures(d), jax.jacrev(figures)(d)))(1.0)
    np.testing.assert_allclose(values[:3], by_bisection(grid), atol=1e-11)
    np.testing.assert_allclose(slopes, central_difference(lambda h: figures(1 + h)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("lower", [0.4, 0.01])
def test_a_steep_wall_on_a_large_fourier_grid_takes_few_products(lower, monkeypatch):
    """Plain Lanczos takes millions of them."""
    left, transform = iter(range(30_000)), np.fft.fftn
    monkeypatch.setattr(np.fft, "fftn", lambda *a, **k: (next(left), transform(*a, **k))[1])
    energies, _ = cj.FourierGrid(lower, 6, 1536).hamiltonian(lennard_jones, mass=200).eigenstates(3)
    coarse, fine = (by_bisection(cj.FiniteDifferenceGrid(0, 6, n)) for n in (3999, 7999))
    np.testing.assert_allclose(energies, (4 * fine - coarse) / 3, atol=1e-8)


@pytest.mark.slow
def test_a_wall_in_a_matrix_without_a_band_is_as_good_as_a_cut():
    rng = np.random.default_rng(0)
    matrix, wall = sparse_hermitian(rng, 1600), rng.uniform(size=1600) < 0.3
    energies, _ = cj.Hamiltonian(matrix + scipy.sparse.diags_array(1e25 * wall)).eigenstates(3)
    np.testing.assert_allclose(energies, np.linalg.eigvalsh(matrix.toarray()[~wall][:, ~wall])[:3])


def test_a_huge_energy_hides_no_lower_level():
    energies, states = cj.Hamiltonian(np.diag([1e27, 3, 1, 2, 7, 0.5])).eigenstates(3)
    np.testing.assert_allclose(energies, [0.5, 1, 2])
    np.testing.assert_allclose(states, np.eye(6)[:, [5, 2, 3]], atol=1e-15)


def test_states_that_cannot_all_be_resolved_are_not_given_in_silence():
    system = cj.FiniteDifferenceGrid(0, 6, 200).hamiltonian(lennard_jones, mass=200)
    with pytest.warns(UserWarning, match="relative residual.*fewer states"):
        system.eigenstates(200)


@pytest.mark.slow
def test_traced_states_that_cannot_all_be_resolved_are_nan():
    system = cj.FiniteDifferenceGrid(0, 6, 200).hamiltonian(lennard_jones, mass=200)
    assert np.isnan(jax.jit(lambda s: s.eigenstates(200)[0])(system)).all()


def test_weakly_coupled_levels_at_zero_energy_raise_no_alarm():
    a = np.diag(np.sqrt([1, 2, 3]), 1)
    energies, _ = cj.Hamiltonian(1e-17 * (a + a.T) + np.diag([0, 0, 2, 6])).eigenstates(3)
    np.testing.assert_allclose(energies, [0, 0, 2], atol=1e-15)


def two_spins(g, count):
    return cj.Hamiltonian(np.diag([1, 0, 0, -1]) + g * np.kron(X, X)).eigenstates(count)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_a_state_has_a_gradient_though_other_levels_are_degenerate(count):
    slope = jax.jit(jax.grad(lambda g: two_spins(g, count)[1][0, 0].real))(0.0)
    assert slope == pytest.approx(-0.5)  # the entry is -sin(arctan(g) / 2)


@pytest.mark.slow
def test_a_state_of_a_level_that_is_cut_has_no_gradient():
    assert np.isnan(jax.jit(jax.grad(lambda g: two_spins(g, 2)[1][:, 1].sum().real))(0.0))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "split"), [(3, 0), (3, 1e-12)])
def test_second_derivatives_of_a_state_and_of_the_span_of_a_degenerate_level(count, split):
    rng = np.random.default_rng(0)
    change, probe, turn = (hermitian(rng, 6) for _ in range(3))
    basis = scipy.linalg.expm(1j * turn)
    drift = basis * [-1, 0, split, 1, 1, 2] @ basis.conj().T

    def figures(energies, states):
        means = (states.conj() * (probe @ states)).sum(axis=0).real
        whole = [means.sum(), energies.sum()] if split == 0 else []
        return jnp.array([means[0], energies[0], *whole])

    def ours(g):
        return figures(*cj.Hamiltonian(drift + g * change).eigenstates(count))

    def numpys(g):
        energies, states = np.linalg.eigh(drift + g * change)
        return figures(energies[:count], states[:, :count])

    slope, curvature = jax.jit(lambda g: (jax.jacfwd(ours)(g), jax.hessian(ours)(g)))(0.0)
    np.testing.assert_allclose(slope, central_difference(numpys), atol=1e-9)
    twice = central_difference(lambda g: central_difference(lambda h: numpys(g + h), 1e-3), 1e-3)
    np.testing.assert_allclose(curvature, twice, atol=1e-7)
