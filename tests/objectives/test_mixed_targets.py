"""Uhlmann's fidelity to rounding and with its derivatives, and square arrays that are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import cayley_jax as cj
from cayley_jax.objectives import StateTransfer
from tests.support import UP, X, Y, Z, complex_normal, precision

slow = pytest.mark.slow
HALF, EYE = np.eye(2) / 2, np.eye(2)


def thermal(ratio, size=24):
    basis = np.linalg.qr(complex_normal(np.random.default_rng(0), size, size)).Q
    populations = ratio ** np.arange(size)
    return basis * (populations / populations.sum()) @ basis.conj().T


def test_a_state_is_at_no_distance_from_itself():
    for state in (np.diag([1 - 2e-8, 2e-8]), thermal(0.1), thermal(0.5)):
        assert abs(StateTransfer(state, state)(state)) < 1e-14


def test_two_thermal_states():
    p, q = (ratio ** np.arange(24) / np.sum(ratio ** np.arange(24)) for ratio in (0.2, 0.25))
    cost = StateTransfer(thermal(0.2), thermal(0.2))(thermal(0.25))
    assert cost == pytest.approx(1 - np.sqrt(p * q).sum() ** 2, abs=1e-13)


@slow
def test_thermal_states_in_single_precision():
    with precision(double=False):
        for state in np.complex64([thermal(0.1), thermal(0.5)]):
            assert abs(StateTransfer(state, state)(state)) < 5e-6


@slow
def test_derivatives_in_both_states_where_populations_are_equal_or_zero():
    """For a qubit, the fidelity is `tr(a b) + 2 sqrt(det a det b)`."""

    def state(bloch, s, length):
        """On a path that keeps a pure state pure."""
        vector = bloch + s * np.array([0.3, -0.5, 0.2])
        vector = vector / jnp.where(length == 1, jnp.sqrt(vector @ vector + (length < 1)), 1)
        return (EYE + jnp.tensordot(vector, np.array([X, Y, Z]), 1)) / 2

    def ours(a, b, _):
        return StateTransfer(UP, a)(b)

    def closed_form(a, b, is_mixed):
        product = jnp.prod(jnp.array([1 - jnp.sum(m * m.conj()).real for m in (a, b)])) / 4
        return 1 - jnp.trace(a @ b).real - 2 * is_mixed * jnp.sqrt(jnp.where(is_mixed, product, 1))

    @jax.jit
    def orders(blochs):
        lengths = jnp.linalg.norm(blochs, axis=1)

        def costs(s):
            a, b = jax.vmap(state)(blochs, s, lengths)
            return jnp.array([f(a, b, lengths.max() < 1) for f in (ours, closed_form)])

        at = np.zeros(2)
        return costs(at), jax.jacrev(costs)(at), jax.hessian(costs)(at)

    centre, inside, pole, equator = np.array([[0, 0, 0], [0.1, 0.4, -0.3], [0, 0, 1], [0, 1, 0]])
    pairs = [(centre, inside), (centre, centre), (pole, inside), (inside, pole), (pole, equator)]
    for pair in pairs:
        for found, expected in orders(np.array(pair)):
            np.testing.assert_allclose(found, expected, atol=1e-12, equal_nan=False)


@slow
def test_a_pure_target_has_a_slope_towards_mixed_states():
    transfer = StateTransfer(UP, pure := (EYE + Y) / 2)
    assert jax.jit(jax.grad(lambda p: transfer(pure + p * (HALF - pure))))(0.0) == pytest.approx(
        0.5
    )


def test_traced_square_arrays():
    made = scipy.linalg.expm(-0.5j * (Z + X))
    images = np.einsum("ik,jk->ijk", made, made.conj())  # of the two levels, in an open system
    system, expected = cj.Lindbladian(cj.Hamiltonian(Z / 2, [X / 2]), []), abs(made[0, 0]) ** 2

    @jax.jit
    def costs(eye, x):
        each = StateTransfer(eye, x, phase="each")
        known = StateTransfer(EYE, x)(made), StateTransfer(list(eye[:, :, None]), x)(made)
        return each.initial_for(system), each(images), known, StateTransfer(eye, x).initial

    initial, each, known, as_density = costs(EYE, X)
    np.testing.assert_array_equal(initial, np.einsum("ik,jk->ijk", EYE, EYE))
    assert each == pytest.approx(expected)
    np.testing.assert_allclose(known, expected)
    assert np.isnan(as_density).all()


def test_a_traced_target_that_is_not_positive_is_nan():
    assert np.isnan(jax.jit(lambda a: StateTransfer(UP, a)(UP))(np.diag([1.5, -0.5])))
