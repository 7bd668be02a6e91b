"""Banded and iterative solves give what dense ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import cayley_jax as cj
from cayley_jax.engines.banded import solve_banded
from cayley_jax.operators import read_operator
from tests.support import (
    central_difference,
    complex_normal,
    dop853,
    error,
    in_numpy,
    sparse_hermitian,
    unit_columns,
)

slow = pytest.mark.slow


def family(kind, rng):
    """Systems that depend on one number."""
    if kind in ("fourier", "plane"):
        grid = cj.FourierGrid(-20, 20, 75 if kind == "fourier" else (9, 8))
        controls = [rng.normal(size=grid.points), grid.momentum()]
        potential = rng.normal(size=grid.points)
        return lambda s: grid.hamiltonian(s * potential, controls, mass=2 * s)
    order, width = rng.permutation(300), 3 if kind == "banded" else None
    drift, *controls = (sparse_hermitian(rng, 300, width)[order][:, order] for _ in range(3))
    system = cj.Hamiltonian(drift, controls)
    assert system.drift.pattern.is_banded == (kind == "banded")
    return lambda s: jax.tree.map(lambda values: s * values, system)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("banded", {"engine": "native"}),
        ("banded", {"engine": "scan"}),
        ("wide", {}),
        ("fourier", {}),
        ("plane", {}),
        *((kind, {"adjoint": "checkpoint"}) for kind in ("banded", "wide", "fourier")),
    ],
)
def test_states_and_gradients(kind, options):
    rng = np.random.default_rng(2)
    system_of, coefficients = family(kind, rng), rng.normal(size=(3, 2))
    y0, seeds = (unit_columns(rng, system_of(1.0).size, 2) for _ in range(2))

    def overlap(s, coefficients, y0, dense):
        system, pulse = system_of(s), cj.pulses.SineSeries(coefficients, 2)
        if dense:
            system = cj.Hamiltonian(system.drift.dense(), system.controls.dense())
        chosen = {} if dense else options
        states = cj.propagate(system, pulse, y0, [0, 1, 2], steps=2, **chosen).states
        return jnp.sum(seeds * states).real, states

    run = jax.jit(jax.grad(overlap, (0, 1, 2), has_aux=True), static_argnums=3)
    ours, dense = (jax.tree.leaves(run(1.5, coefficients, y0, dense)) for dense in (False, True))
    for value, expected in zip(ours, dense, strict=True):
        np.testing.assert_allclose(value, expected, atol=1e-11)


@pytest.mark.parametrize(
    "n", [n if n == 67 else pytest.param(n, marks=slow) for n in range(65, 140, 2)]
)
def test_cyclic_reduction(n):
    rng = np.random.default_rng(n)
    term = 1j * 10.0 ** rng.integers(-2, 4) * sparse_hermitian(rng, n, 1 + n % 11)
    right = complex_normal(rng, n, 2)
    solved = jax.jit(solve_banded)(read_operator(term, "term", hermitian=False), right)
    np.testing.assert_allclose(solved, np.linalg.solve(np.eye(n) - term, right), atol=1e-10)


@slow
@pytest.mark.parametrize("kind", ["banded", "wide", "fourier", "plane"])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_tolerance(kind, tol):
    rng = np.random.default_rng(3)
    system, pulse = family(kind, rng)(1.0), cj.pulses.SineSeries(rng.normal(size=(5, 2)), 6)
    system, y0 = cj.Hamiltonian(system.drift, system.controls), unit_columns(rng, system.size, 2)
    truth = dop853(system, in_numpy(pulse), y0, [0, 1, 6])
    assert error(cj.propagate(system, pulse, y0, [0, 1, 6], tol=tol).states, truth) <= tol


@pytest.mark.parametrize("width", [2, pytest.param(None, marks=slow)])
def test_a_real_sparse_generator(width):
    rng = np.random.default_rng(4)
    matrix = scipy.sparse.triu(sparse_hermitian(rng, 300, width).real)
    y0 = rng.normal(size=300)
    final = cj.propagate(cj.Generator(matrix), None, y0, 1, steps=3).final
    assert final.dtype == float
    assert error(final, scipy.linalg.expm(matrix.toarray()) @ y0) < 1e-10


def test_a_solve_that_does_not_converge_is_reported():
    rng = np.random.default_rng(5)
    system, y0 = cj.Hamiltonian(sparse_hermitian(rng, 300)), unit_columns(rng, 300, 1)

    def final(y0):
        return cj.propagate(system, None, y0, 1e5, steps=1).final

    with pytest.raises(Exception, match=r"did not converge.*more `steps`"):
        jax.jit(final)(y0).block_until_ready()


@slow
def test_a_solve_that_does_not_converge_outside_jit():
    rng = np.random.default_rng(5)
    system, y0 = cj.Hamiltonian(sparse_hermitian(rng, 300)), unit_columns(rng, 300, 1)
    with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
        cj.propagate(system, None, y0, 1e5, steps=1)


@slow
@pytest.mark.parametrize("name", ["plane", "spins"])
@pytest.mark.usefixtures("_optimised")
def test_large_gradients_against_finite_differences(name):
    if name == "plane":
        grid = cj.FourierGrid((-8, -8), (8, 8), (128, 128))
        system = grid.hamiltonian(lambda x, y: (x**2 + 2 * y**2) / 2 + 0.1 * x * y, list(grid.x))
        initial = grid.state(lambda x, y: np.exp(-((x - 1) ** 2 + y**2) / 2))
        target = grid.state(lambda x, y: np.exp(-(x**2 + (y - 1) ** 2) / 2))
    else:
        system, (initial, target) = cj.models.chain(12).system, np.eye(2, 4096)
    coefficients, direction = np.random.default_rng(6).normal(size=(2, 4, system.control_count))

    @jax.jit
    def cost(coefficients):
        pulse = cj.pulses.SineSeries(coefficients / 2, 1)
        return cj.cost(system, pulse, cj.objectives.StateTransfer(initial, target), steps=12)

    expected = central_difference(lambda e: cost(coefficients + e * direction), 1e-3)
    assert np.vdot(jax.grad(cost)(coefficients), direction) == pytest.approx(expected, rel=1e-6)


@slow
@pytest.mark.filterwarnings("ignore::cayley_jax.EdgeWarning")
@pytest.mark.parametrize("degree", [3, 4, 6])
@pytest.mark.usefixtures("_optimised")
def test_long_steps_with_complex_poles_converge(degree):
    """Here plain sweeps diverge."""
    system, pulse, objective = cj.models.laser()
    dense = cj.Hamiltonian(np.asarray(system.drift), np.asarray(system.controls))
    options = {"scheme": cj.schemes.Cayley6(degree)}
    for steps in (10, 25, 50):
        ours, theirs = (
            cj.propagate(
                each, pulse, objective.initial_for(system), 2, steps=steps, **options
            ).final
            for each in (system, dense)
        )
        assert error(ours, theirs) < 1e-9
