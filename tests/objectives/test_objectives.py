import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip

import cayley_jax as cj
from cayley_jax.objectives import (
    Custom,
    Gate,
    Observable,
    PerfectEntangler,
    Residual,
    StateTransfer,
)
from tests.reference import anharmonic
from tests.support import UP, X, Y, Z, central_difference, complex_normal, in_numpy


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


def test_average_fidelity_and_leakage_are_means_over_states():
    """The six axis states of a qubit average any quadratic form as all states do."""
    rng = np.random.default_rng(1)
    columns, target = (np.linalg.qr(complex_normal(rng, n, 2)).Q for n in (3, 2))
    kets = np.hstack([np.linalg.eigh(pauli)[1] for pauli in (X, Y, Z)])
    images = columns[:2] @ kets
    report = Gate(target, [0, 1])._report(columns[None], np.ones(1))
    overlaps = np.sum((target @ kets).conj() * images, axis=0)
    assert report["average_fidelity"] == pytest.approx(np.mean(abs(overlaps) ** 2))
    assert report["leakage"] == pytest.approx(1 - np.sum(abs(images) ** 2) / 6)


def local_z(first, second):
    return np.kron(np.diag([1, np.exp(1j * first)]), np.diag([1, np.exp(1j * second)]))


@pytest.mark.slow
def test_local_z_rotations_are_free_and_reported():
    target = np.linalg.qr(complex_normal(np.random.default_rng(0), 4, 4)).Q
    gate, made = Gate(target, up_to_local_z=True), 1j * local_z(0.4, -2.5) @ target
    assert jax.jit(Gate.__call__)(gate, made) == pytest.approx(0, abs=1e-14)
    phases = jax.jit(Gate._report)(gate, made[None], np.ones(1))["phases"]
    np.testing.assert_allclose(phases, [0.4, -2.5])
    # A conditional phase is not local.
    assert jax.jit(Gate.__call__)(gate, np.diag([1, 1, 1, -1]) @ target) == pytest.approx(0.5)


def test_the_best_local_phases_of_a_poor_gate_and_the_gradient_there():
    rng, gate = np.random.default_rng(2), Gate(np.eye(4), up_to_local_z=True)
    angles, cost = (
        np.exp(-1j * np.linspace(0, 2 * np.pi, 2000))[:, None],
        jax.jit(lambda u: gate(u)),
    )
    for _ in range(10):
        made = np.linalg.qr(complex_normal(rng, 4, 4)).Q
        a, b, c, d = np.diag(made)
        best = (abs(a + angles * b) + abs(c + angles * d)).max()
        assert cost(made) == pytest.approx(1 - best**2 / 16, abs=1e-6)
    # Near an iSWAP, one combination of the phases hardly matters.
    a, b, c, d = valley = np.array([1, 0.01j, 0.02, np.exp(0.7j)])
    best = (abs(a + angles * b) + abs(c + angles * d)).max()
    assert cost(np.diag(valley)) == pytest.approx(1 - best**2 / 16, abs=1e-8)
    change = complex_normal(rng, 4, 4)
    slope = jax.jit(jax.grad(lambda s: gate(made + s * change)))(0.0)
    assert slope == pytest.approx(central_difference(lambda s: cost(made + s * change)), abs=1e-8)


@pytest.mark.slow
def test_the_hessian_lets_the_free_phases_move():
    """The cost is `sin(e / 4)^2` at a conditional phase of `pi + e`."""
    gate = Gate(np.diag([1, 1, 1, -1]), up_to_local_z=True)
    curvature = jax.jit(jax.hessian(lambda d: gate(jnp.diag(jnp.exp(-1j * d * np.eye(4)[3])))))
    assert curvature(np.pi) == pytest.approx(1 / 8, abs=1e-12)
    assert curvature(np.pi + 1) == pytest.approx(np.cos(0.5) / 8, abs=1e-12)


@pytest.mark.parametrize(
    ("objective", "shape"),
    [
        (Gate(X, [0, 1]), (3, 2)),
        (PerfectEntangler(), (4, 4)),
        (StateTransfer(UP, UP), (2, 2)),
        (StateTransfer(UP, np.eye(2) / 2), (2, 2)),
        (Observable(UP, [1, 0]), (2, 2)),
        (Custom(UP, lambda y: y[0] > 0.5), (2,)),
        (Residual(UP, lambda y: y[0]) + StateTransfer(UP, UP), (2, 2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_one_nan_in_the_state_makes_the_cost_nan(objective, shape):
    final = np.full(shape, 0.5)
    final.flat[-2 if shape == (2, 2) else -1] = np.nan
    assert np.isnan(jax.jit(type(objective).__call__)(objective, final))


def test_observables_and_custom_costs():
    ket = np.array([0.6, 0.8j])
    assert Observable(UP, Y)(ket) == pytest.approx(0.96)
    assert Observable(UP, Y)(np.outer(ket, ket.conj())) == pytest.approx(0.96)
    assert Observable(UP, [2, 3])(ket) == pytest.approx(2.64)
    assert Custom(UP, lambda y: y[1].imag)(ket) == pytest.approx(0.8)


def mesolve(system, pulse, operator):
    amplitudes = in_numpy(pulse)
    terms = [
        [qutip.Qobj(np.asarray(h)), lambda t, j=j: amplitudes(t)[j]]
        for j, h in enumerate(system.hamiltonian.controls)
    ]
    return qutip.mesolve(
        [qutip.Qobj(np.asarray(system.hamiltonian.drift)), *terms],
        qutip.Qobj(operator),
        [0, float(pulse.duration)],
        [qutip.Qobj(c) for c in np.asarray(system.jumps.dense())],
        options={"method": "vern9", "atol": 1e-13, "rtol": 1e-12, "nsteps": 10**7},
    ).final_state.full()


@pytest.mark.slow
def test_an_open_gate_agrees_with_mesolve():
    (hamiltonian, a), pulse = anharmonic(), cj.pulses.SineSeries([[1, 0.3], [0.2, -0.5]], 3)
    system = cj.Lindbladian(hamiltonian, [0.2 * a, 0.1 * a.T @ a])
    target, basis = (X + Y) / np.sqrt(2), np.eye(3, 2)
    fidelity = sum(
        np.trace(target @ p @ target @ mesolve(system, pulse, basis @ p @ basis.T)[:2, :2]).real / 8
        for p in (np.eye(2), X, Y, Z)
    )
    assert cj.cost(system, pulse, Gate(target, [0, 1])) == pytest.approx(1 - fidelity, abs=1e-8)


@pytest.mark.slow
def test_a_decay_far_faster_than_the_drive():
    """The second excited level decays at 1e4 times the drive, which confines it to the qubit."""
    hamiltonian, level = anharmonic()[0], np.eye(3)
    system = cj.Lindbladian(hamiltonian, [100 * np.outer(level[0], level[2])])
    guess = cj.pulses.BSpline(np.full((6, 2), 0.1), 6, (-1, 1))
    result = cj.optimize(system, guess, StateTransfer(*level[:2]), goal=1e-3, progress=False)
    assert result.converged
    truth = 1 - mesolve(system, result.pulse, np.diag(level[0]))[1, 1].real
    assert result.cost == pytest.approx(truth, abs=1e-8)


def test_the_cost_of_an_ensemble_is_its_weighted_mean():
    gains, pulse = np.array([1, 2, 3]), cj.pulses.PiecewiseConstant([0.3], 2)
    ensemble = cj.Ensemble([cj.Hamiltonian(0 * Z, [g * X]) for g in gains], weights=[1, 0, 3])
    expected = np.cos(0.6 * gains) ** 2 @ [0.25, 0, 0.75]
    assert cj.cost(ensemble, pulse, Gate(X)) == pytest.approx(expected, abs=1e-10)


def test_subsystems_in_another_order_are_noticed():
    system = cj.Hamiltonian(qutip.qzero([2, 3]), [qutip.sigmax() & qutip.qeye(3)])
    transfer = StateTransfer(qutip.basis([3, 2], [0, 0]), qutip.basis([3, 2], [0, 1]))
    with pytest.warns(UserWarning, match=r"dims \(3, 2\), but `system` has \(2, 3\)"):
        cj.cost(system, cj.pulses.PiecewiseConstant([0.3], 2), transfer)


def test_a_gate_prints_on_one_line():
    assert repr(Gate(X)) == "Gate(2 x 2)"
    assert repr(Gate(X, np.eye(5, 2))) == "Gate(2 x 2, subspace=2 columns)"
    gate = Gate(X, [0, 2], up_to_local_z=True)
    assert repr(gate) == "Gate(2 x 2, subspace=[0, 2], up_to_local_z=True)"


def cost(objective):
    return cj.cost(cj.Hamiltonian(0 * Z, [X]), cj.pulses.PiecewiseConstant([0.3], 2), objective)


BAD = {
    "`initial` is not a unit vector. Divide": lambda: Observable([1, 1], Z),
    "not a density matrix.*it has 2": lambda: StateTransfer(np.diag([0.5, 1.5]), UP),
    "square, but not Hermitian": lambda: Observable([[1, 2], [0, 1]], Z),
    "density matrix, but `system` is closed": lambda: cost(StateTransfer(np.eye(2) / 2, UP)),
    "`operator` is not Hermitian": lambda: Observable(UP, [[0, 1], [0, 0]]),
    "`operator` has shape": lambda: Observable(UP, np.eye(3)),
    "needs a gate on qubits": lambda: Gate(np.eye(3), up_to_local_z=True),
    "`levels` looks like an operator.*indices": lambda: cj.penalties.Forbidden(np.diag([0, 1, 2])),
    "`subspace` are not orthonormal.*QR": lambda: Gate(X, np.ones((3, 2))),
    "`f` cannot be": lambda: Custom(UP, 1),
    "`f` returned complex.*real number": lambda: cost(Custom(UP, lambda y: y[0])),
    "`initial` has 3 entries, but `system` has 2": lambda: cost(Custom([1, 0, 0], abs)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()
