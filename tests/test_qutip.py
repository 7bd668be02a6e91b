"""Against the real QuTiP and dynamiqs, which the library itself never needs."""

import ast
import re
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax import pulses
from tests.support import error

qutip = pytest.importorskip("qutip")

TIGHT = {"method": "vern9", "atol": 1e-12, "rtol": 1e-12, "nsteps": 10**6}
VALUES = np.random.default_rng(0).uniform(-1, 1, (6, 2))
TIMES = np.linspace(0, 4, 6)  # beyond the end of the pulses

LOWER = qutip.destroy(2) & qutip.qeye(3)
MODE = qutip.qeye(2) & qutip.destroy(3)
DRIFT = LOWER.dag() * MODE + MODE.dag() * LOWER + 0.3 * MODE.dag() * MODE
CONTROLS = [LOWER + LOWER.dag(), 1j * (MODE.dag() - MODE)]
KET = (qutip.basis([2, 3], [0, 0]) + 1j * qutip.basis([2, 3], [1, 1])).unit()


def kets_of(result):
    return np.array([state.full() for state in result.states])


@pytest.mark.parametrize(
    "pulse",
    [
        pulses.PiecewiseConstant(VALUES, 3),
        pulses.BSpline(VALUES, 3),
        lambda t: [jnp.sin(t), 0.5],
    ],
    ids=["slots", "spline", "function"],
)
def test_sesolve_reproduces_our_states(pulse):
    system = cj.Hamiltonian(DRIFT, CONTROLS)
    hamiltonian = cj.to_qutip(system, pulse)
    assert hamiltonian.dims == DRIFT.dims
    theirs = kets_of(qutip.sesolve(hamiltonian, KET, TIMES, options=TIGHT))
    assert error(cj.propagate(system, pulse, KET, TIMES).states[..., None], theirs) < 2e-8


def test_mesolve_reproduces_our_density_matrices():
    system = cj.Lindbladian(cj.Hamiltonian(DRIFT, CONTROLS), [0.3 * LOWER, 0.2j * MODE + LOWER])
    pulse, rho = pulses.PiecewiseConstant(VALUES, 3), KET.proj()
    theirs = kets_of(qutip.mesolve(cj.to_qutip(system, pulse), rho, TIMES, options=TIGHT))
    assert error(cj.propagate(system, pulse, rho, TIMES).states, theirs) < 2e-8


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_slots_are_held_exactly_and_are_zero_outside(unit):
    system = cj.Hamiltonian([[0]], [[[1]]])
    hamiltonian = cj.to_qutip(system, pulses.PiecewiseConstant([1, 2, 3], 3 * unit))
    times = unit * np.array([-5, -1e-6, 1e-6, 0.999, 1.001, 2.999, 3.001, 9])
    assert [hamiltonian(t).full().item() for t in times] == [0, 0, 1, 1, 2, 3, 0, 0]


@pytest.mark.parametrize(
    "pulse",
    [
        pulses.PiecewiseConstant(np.pi * 10 * np.eye(100)[70], 10),
        pulses.PiecewiseConstant(np.pi * 100 * np.eye(1000)[30], 10),
        pulses.PiecewiseConstant([0, np.pi / 5], 10),
        pulses.Function(lambda _, t: 10 * np.sqrt(np.pi) * jnp.exp(-100 * (t - 5) ** 2), None, 10),
    ],
    ids=["spike", "early spike", "two slots", "gaussian"],
)
def test_the_options_in_the_warning_keep_qutip_from_missing_a_pi_pulse(pulse):
    with pytest.warns(UserWarning, match="stride over") as caught:
        hamiltonian = cj.to_qutip(cj.Hamiltonian(0 * qutip.sigmaz(), qutip.sigmax() / 2), pulse)
    written = re.search(r"options=({.*})", str(caught[0].message))[1]
    options = ast.literal_eval(written.replace("10**6", "1000000"))
    final = qutip.sesolve(hamiltonian, qutip.basis(2, 0), [0, 10], options=options).final_state
    assert error(final.full()[:, 0], [0, -1j]) < 1e-4


def test_large_operators_stay_sparse_and_grids_convert():
    hamiltonian = cj.to_qutip(cj.Hamiltonian(qutip.num(500)))(0)
    assert hamiltonian == qutip.num(500)
    assert hamiltonian.dtype is qutip.data.CSR
    oscillator = cj.FourierGrid(-9, 9, 72).hamiltonian(lambda x: x**2 / 2)
    assert cj.to_qutip(oscillator)(0).eigenenergies()[:3] == pytest.approx([0.5, 1.5, 2.5])


def test_dims_can_be_given_to_plain_arrays():
    assert cj.to_qutip(cj.Hamiltonian(DRIFT.full()), dims=(2, 3))(0) == DRIFT


def test_bad_input(monkeypatch):
    system, pulse = cj.Hamiltonian(DRIFT, CONTROLS), pulses.BSpline(VALUES, 3)
    for kind, message, convert in [
        (TypeError, r"system\[k\]", lambda: cj.to_qutip(cj.Ensemble([system]), pulse)),
        (TypeError, "normalise", lambda: cj.to_qutip(cj.Generator(DRIFT))),
        (ValueError, "has 2 controls", lambda: cj.to_qutip(system)),
        (ValueError, "makes 4 levels", lambda: cj.to_qutip(system, pulse, dims=[2, 2])),
        (TypeError, "flat list", lambda: cj.to_qutip(system, pulse, dims=DRIFT.dims)),
        (TypeError, "outside", lambda: jax.jit(cj.to_qutip)(system, pulse)),
    ]:
        with pytest.raises(kind, match=message):
            convert()
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(ImportError, match="pip install"):
        cj.to_qutip(system, pulse)
