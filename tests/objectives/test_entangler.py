import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import cayley_jax as cj
from cayley_jax.objectives import PerfectEntangler
from tests.reference import optimize
from tests.support import X, Y, Z, central_difference, complex_normal, dop853, in_numpy

COST = jax.jit(PerfectEntangler.__call__)


def gate_at(coordinates, seed=0):
    """`exp(i/2 sum_k c_k s_k s_k)`, between random gates on each qubit."""
    ones = np.linalg.qr(complex_normal(np.random.default_rng(seed), 4, 2, 2)).Q
    core = scipy.linalg.expm(
        0.5j * np.tensordot(coordinates, [np.kron(s, s) for s in (X, Y, Z)], 1)
    )
    return np.kron(*ones[:2]) @ core @ np.kron(*ones[2:])


@pytest.mark.parametrize(
    ("coordinates", "concurrence"),
    [
        ([0, 0, 0], 0),
        ([2, 2, 2], 0),
        ([2, 0, 0], 1),
        ([2, 2, 0], 1),
        ([1, 1, 1], 1),
        ([1, 0, 0], 0.5**0.5),
    ],
    ids=["identity", "swap", "cnot", "iswap", "root-swap", "root-cnot"],
)
def test_known_gates(coordinates, concurrence):
    gate = gate_at(np.pi / 4 * np.array(coordinates))
    assert COST(PerfectEntangler(), gate) == pytest.approx(1 - concurrence, abs=1e-12)


@pytest.mark.slow
def test_leakage_counts_and_the_gradient_is_right():
    entangler, rng = PerfectEntangler([0, 1, 2, 4]), np.random.default_rng(0)
    leaky = np.insert(0.8 * gate_at([np.pi / 2, 0.3, 0.1]), 3, 0, axis=0)
    leaky = np.vstack([leaky, 0.6 * np.eye(4)])
    assert COST(entangler, leaky) == pytest.approx(0.36)
    weak, change = np.insert(gate_at([0.5, 0.3, 0.1]), 3, 0.1, axis=0), complex_normal(rng, 5, 4)
    slope = jax.jit(jax.grad(lambda s: entangler(weak + s * change)))(0.0)
    assert slope == pytest.approx(
        central_difference(lambda s: COST(entangler, weak + s * change)), rel=1e-7
    )


@pytest.mark.slow
def test_the_hessian_at_equal_eigenvalues_and_off_the_unitary_matrices():
    @jax.jit
    def orders(start, slope, curvature, s=0.0):
        def cost(s):
            return PerfectEntangler()(start + s * slope + s**2 / 2 * curvature)

        return cost(s), jax.grad(cost)(s), jax.hessian(cost)(s)

    h, rng = -1j * (np.kron(X, X) + np.kron(Z, np.eye(2))), np.random.default_rng(0)
    gate = scipy.linalg.expm(0.3 * h)
    assert orders(gate, h @ gate, h @ h @ gate, 0.0)[2] == pytest.approx(2.57376, abs=1e-5)
    path = np.array([gate_at([0.5, 0.3, 0.1]), *np.zeros((2, 4, 4))])
    path += 0.05 * complex_normal(rng, 3, 4, 4)
    differences = central_difference(lambda s: np.array(orders(*path, s)), 1e-3)
    np.testing.assert_allclose(orders(*path, 0.0)[1:], differences[:2], rtol=1e-7)

    wholly_leaked = np.diag([1, 1j, 1, 0])
    assert np.isfinite(orders(wholly_leaked, *path[1:], 0.0)).all()
    # The slope in the rate of a loss, where there is none yet.
    cz = np.diag([1, 1, 1, -1 + 0j])
    np.testing.assert_allclose(orders(cz, -cz / 2, cz / 4, 0.0), [0, 1, -1], atol=1e-12)


@pytest.mark.slow
def test_the_loss_of_a_generator_is_leakage():
    lossy = cj.Generator.from_hamiltonian(np.diag([0, 0, 0, 1]) - 0.5j * np.eye(4))
    final, lost = cj.propagate(lossy, None, np.eye(4), np.pi).final, 1 - np.exp(-np.pi)
    assert COST(PerfectEntangler(), final) == pytest.approx(lost, abs=1e-7)
    report = jax.jit(PerfectEntangler._report)(PerfectEntangler(), final[None], jnp.ones(1))
    assert report["leakage"] == pytest.approx(lost, abs=1e-7)


def test_a_column_that_has_leaked_wholly():
    """Its nearest unitary is not unique, so only the leakage is certain."""
    assert 0.25 <= COST(PerfectEntangler(), np.diag([1, 1j, 1, 0])) <= 1.25


@pytest.mark.slow
def test_random_gates_agree_with_weylchamber():
    import weylchamber

    rng, perfect = np.random.default_rng(0), 0
    for seed in range(300):
        gate = gate_at(rng.uniform(0, np.pi, 3) * rng.uniform(), seed)
        place, cost = weylchamber.c1c2c3(gate, ndigits=14), float(COST(PerfectEntangler(), gate))
        assert cost == pytest.approx(1 - weylchamber.concurrence(*place), abs=1e-9)
        assert (cost < 1e-20) == weylchamber.point_in_region("PE", *place)
        perfect += cost < 1e-20
    assert 50 < perfect < 250


@pytest.mark.slow
def test_a_perfect_entangler_comes_sooner_than_the_shortest_cnot():
    import weylchamber

    (system, guess, _), qubits = cj.models.cnot(), [0, 1, 3, 4]
    result = optimize(guess, system, PerfectEntangler(qubits), minimize=cj.penalties.Duration())
    assert result.converged
    assert result.pulse.duration < 25  # the shortest CNOT takes 35 ns
    knots = result.pulse.knots()
    block = dop853(
        system, in_numpy(result.pulse), np.eye(9)[:, qubits], knots[[0, -1]], knots, 1e-11
    )[-1][qubits]
    leakage = 1 - np.sum(abs(block) ** 2) / 4
    concurrence = weylchamber.concurrence(
        *weylchamber.c1c2c3(scipy.linalg.polar(block)[0], ndigits=14)
    )
    assert result.leakage == pytest.approx(leakage, abs=1e-9)
    assert result.cost == pytest.approx(1 - concurrence + leakage, abs=1e-9)


def test_bad_input():
    three = cj.Hamiltonian(np.eye(3))
    with pytest.raises(ValueError, match=r"has 3 levels.*`subspace`"):
        PerfectEntangler().initial_for(three)
    with pytest.raises(ValueError, match="Pass 4 indices"):
        PerfectEntangler([0, 1])
    with pytest.raises(ValueError, match="needs a closed system"):
        PerfectEntangler().initial_for(cj.Lindbladian(cj.Hamiltonian(np.eye(4)), []))
