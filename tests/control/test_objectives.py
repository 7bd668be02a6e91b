import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax.objectives import Gate, StateTransfer
from tests.support import X, Z, complex_normal


def test_gate_ignores_global_phase_and_counts_leakage():
    gate = Gate(X, subspace=[2, 0])
    np.testing.assert_array_equal(gate.initial_state(3), [[0, 1], [0, 0], [1, 0]])
    assert gate(1j * np.array([[1, 0], [0, 0], [0, 1]])) == 0
    assert gate(np.array([[1, 0], [0, 1], [0, 0]])) == 0.75


def test_gate_in_a_complex_basis():
    rng = np.random.default_rng(0)
    u, basis, target = (np.linalg.qr(complex_normal(rng, *s)).Q for s in [(5, 5), (5, 2), (2, 2)])
    expected = 1 - abs(np.trace(target.conj().T @ basis.conj().T @ u @ basis)) ** 2 / 4
    assert Gate(target, basis)(u @ basis) == pytest.approx(expected)


def test_a_target_typed_with_few_digits_does_not_falsify_the_cost():
    assert abs(Gate(0.707107 * (X + Z))((X + Z) / np.sqrt(2))) < 1e-15


def test_the_cost_of_a_rabi_pulse():
    pulse, transfer = cj.pulses.PiecewiseConstant([0.3], 2), StateTransfer([1, 0], [[0], [1j]])
    cost = cj.cost(cj.Hamiltonian(0 * Z, [X]), pulse, transfer)
    assert cost == pytest.approx(np.cos(0.6) ** 2, abs=1e-12)
