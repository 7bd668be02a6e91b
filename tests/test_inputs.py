"""Input as people type it means what clean input does, and what they get back prints briefly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax.objectives import Gate, Observable, StateTransfer
from cayley_jax.pulses import PiecewiseConstant
from tests.support import X, Y, Z

CLEAN = {
    "drift": np.diag([1.0, -1.0]),
    "controls": [np.array([[0.0, 1.0], [1.0, 0.0]])],
    "pulse": PiecewiseConstant(np.array([[1.0], [2.0]]), 2.0),
    "y0": np.array([1.0, 0.0]),
    "times": np.array([0.0, 1.0, 2.0]),
}
TYPED = {
    "nested lists": {"drift": [[1, 0], [0, -1]], "controls": [[[0, 1], [1, 0]]]},
    "tuples": {"drift": ((1, 0), (0, -1)), "y0": (1, 0), "times": (0, 1, 2)},
    "integers": {"drift": np.diag([1, -1]), "y0": np.array([1, 0]), "times": range(3)},
    "unsigned": {"controls": [np.array([[0, 1], [1, 0]], np.uint8)], "y0": [True, False]},
    "lone control": {"controls": jnp.array([[0, 1], [1, 0]])},
    "lone control in lists": {"controls": [[0, 1], [1, 0]]},
    "stacked controls": {"controls": np.array([[[0, 1], [1, 0]]])},
    "flat integer values": {"pulse": PiecewiseConstant([1, 2], 2)},
}
KETS = np.array([[0.6, 0.8j], [0.8j, 0.6]]) * [1, 1j]  # as columns, and not symmetric


def states(drift, controls, pulse, y0, times):
    return cj.propagate(cj.Hamiltonian(drift, controls), pulse, y0, times, steps=4).states


@pytest.mark.parametrize("name", TYPED)
def test_typed_input_gives_the_same_states(name):
    np.testing.assert_array_equal(states(**CLEAN | TYPED[name]), states(**CLEAN), strict=True)


def test_a_column_ket_stays_a_column_in_propagate_and_is_a_ket_in_objectives():
    column = states(**CLEAN | {"y0": [[1], [0]]})
    np.testing.assert_array_equal(column, states(**CLEAN)[..., None], strict=True)
    transfer = StateTransfer([[1], [0]], KETS[:, 1:])
    assert transfer(column[-1, :, 0]) == StateTransfer([1, 0], KETS[:, 1])(column[-1, :, 0])


def test_a_list_of_states_is_several_states_even_if_there_are_as_many_as_levels():
    closed, kets = cj.Hamiltonian(Z), [KETS[:, :1], KETS[:, 1:]]
    np.testing.assert_array_equal(closed.read_state(kets), KETS)
    np.testing.assert_allclose(Gate(X, kets).initial_state(2), KETS)
    projectors = [ket @ ket.conj().T for ket in kets]
    for given in (kets, projectors):
        read = cj.Lindbladian(closed, []).read_state(given)
        np.testing.assert_allclose(read, np.dstack(projectors), atol=1e-15)


def test_a_flat_list_is_a_diagonal_operator_as_a_flat_array_is():
    assert Observable([1, 0], [1, -1])(KETS[:, 0]) == pytest.approx(0.36 - 0.64)


def test_a_coefficient_that_takes_args_is_told_to_bind_them():
    with pytest.raises(TypeError, match=r"lambda t: f\(t, args\)"):
        states(**CLEAN | {"pulse": lambda t, args: t})


def test_systems_and_solutions_print_as_short_summaries():
    qubit, grid = cj.Hamiltonian(Z, [X, Y]), cj.FourierGrid(-1, 1, 8)
    batch = jax.vmap(cj.Generator)(np.array([X, Z]))
    for value, text in [
        (qubit, "Hamiltonian(2 levels, 2 controls)"),
        (batch, "Generator(2 levels, 0 controls, a batch)"),
        (cj.Lindbladian(qubit, X), "Lindbladian(2 levels, 2 controls, 1 jump)"),
        (cj.Lindbladian(qubit, []), "Lindbladian(2 levels, 2 controls, 0 jumps)"),
        (cj.Ensemble([qubit] * 3), "Ensemble(3 x Hamiltonian(2 levels, 2 controls))"),
        (grid.hamiltonian(0, [1]), f"Hamiltonian(8 levels, 1 control, {grid})"),
        (
            cj.propagate(cj.Hamiltonian(Z, X), CLEAN["pulse"], [1, 0], range(3), steps=4),
            "Solution(states of shape (3, 2), 4 steps on native, error not estimated)",
        ),
    ]:
        assert str(value) == repr(value) == text
    assert "drift=0" in repr(jax.tree.map(lambda _: 0, qubit))
