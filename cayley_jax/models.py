"""Ready-made problems, shared by the command, the tests and the benchmarks.

In a Kronecker product the first subsystem is the slowest index.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .control.gate import Gate
from .control.objectives import Objective, StateTransfer
from .pulses import BSpline, PiecewiseConstant, Pulse, SineSeries
from .systems import Ensemble, FourierGrid, Hamiltonian, System

__all__ = [
    "Problem",
    "cavity",
    "chain",
    "charge",
    "cnot",
    "double_well",
    "ensemble",
    "inversion",
    "laser",
    "qft",
    "qubit",
    "transmons",
]

_X, _Y, _Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_QUBIT_LEVELS = (0, 1, 3, 4)  # of two three-level transmons
_WELL = FourierGrid(-10, 10, 250)


class Problem(NamedTuple):
    """The first three arguments of `cost` and `optimize`, as in `optimize(*cnot())`."""

    system: System
    pulse: Pulse
    objective: Objective


def cnot(seed: int = 0) -> Problem:
    """A CNOT on the `transmons` in 100 ns, from a small random guess; the first qubit controls."""
    bound = 2 * np.pi * 0.08
    coefficients = 0.1 * bound * np.random.default_rng(seed).uniform(-1, 1, (50, 4))
    guess = BSpline(coefficients, duration=100, bounds=(-bound, bound))
    return Problem(transmons().system, guess, Gate(np.eye(4)[[0, 1, 3, 2]], _QUBIT_LEVELS))


def double_well() -> Problem:
    """Moves the particle of `laser` from the left well to the right one, in a time of 20."""
    system, t = _double_well(), np.arange(1, 121) * 20 / 121
    _, states = system.eigenstates(2)
    even, odd = np.asarray(states).T  # both are positive in the left well
    guess = BSpline(1.5 * np.sin(np.pi * t / 20) * np.sin(7.5 * t), duration=20, bounds=(-6, 6))
    return Problem(system, guess, StateTransfer((even + odd) / 2**0.5, (even - odd) / 2**0.5))


def inversion(seed: int = 0) -> Problem:
    """Flips all qubits of `ensemble` in a time of 10 pi, with 100 slots between -1 and 1."""
    guess = PiecewiseConstant(np.zeros((100, 2)), duration=10 * np.pi, bounds=(-1, 1))
    return Problem(ensemble().system, guess.randomized(seed), StateTransfer([1, 0], [0, 1]))


def qft(seed: int = 0) -> Problem:
    """The Fourier transform on a `chain` of four spins in a time of 12, with 128 slots."""
    guess = PiecewiseConstant(np.zeros((128, 8)), duration=12).randomized(seed, amplitude=1)
    return Problem(chain(4).system, guess, Gate(np.fft.ifft(np.eye(16), norm="ortho")))


def qubit() -> Problem:
    """A detuned qubit under X and Y drives."""
    system = Hamiltonian(0.7 * _Z / 2, [_X / 2, _Y / 2])
    return _speed_problem(system, np.eye(2), duration=10 * np.pi, harmonics=16, strength=1)


def ensemble() -> Problem:
    """256 qubits: 32 detunings from -1 to 1, each with 8 gains from 0.9 to 1.1."""
    members = [
        Hamiltonian(detuning * _Z / 2, [gain * _X / 2, gain * _Y / 2])
        for detuning in np.linspace(-1, 1, 32)
        for gain in np.linspace(0.9, 1.1, 8)
    ]
    return qubit()._replace(system=Ensemble(members))


def transmons() -> Problem:
    """Two coupled three-level transmons in a rotating frame, in rad/ns, with two drives each."""
    a1, a2 = _lowering_operators(3, 3)
    n1, n2 = a1.T @ a1, a2.T @ a2
    anharmonic = n1 @ n1 - n1 + n2 @ n2 - n2
    drift = 2 * np.pi * (0.1 * n1 - 0.15 * anharmonic + 0.01 * (a1.T @ a2 + a2.T @ a1))
    system = Hamiltonian(drift, _quadratures(a1, a2))
    columns = np.eye(9)[:, _QUBIT_LEVELS]
    return _speed_problem(system, columns, duration=100, harmonics=24, strength=2 * np.pi * 0.03)


def charge() -> Problem:
    """One transmon in a basis of 17 charge states, without a rotating frame."""
    n, charging = np.diag(np.arange(-8, 9)), 0.386
    drift = 4 * charging * n @ n - 45 * charging / 2 * (np.eye(17, k=1) + np.eye(17, k=-1))
    levels, states = np.linalg.eigh(drift)
    system = Hamiltonian(drift - levels[0] * np.eye(17), [-2 * n])
    return _speed_problem(system, states[:, :2], duration=10, harmonics=32, strength=0.5)


def chain(spins: int = 5) -> Problem:
    """An Ising chain, with X and Y drives on each spin.

    The objective follows the whole propagator, or only its first 32 columns beyond five spins.
    """
    x, y, z = ([_embed(pauli, i, [2] * spins) for i in range(spins)] for pauli in (_X, _Y, _Z))
    drift = sum((z[i] @ z[i + 1] for i in range(spins - 1)), 0 * z[0]) / 2
    system = Hamiltonian(drift, [pauli[i] / 2 for i in range(spins) for pauli in (x, y)])
    columns = np.eye(2**spins, min(2**spins, 32))
    return _speed_problem(system, columns, duration=20, harmonics=16, strength=1.5)


def cavity() -> Problem:
    """A qubit, dispersively coupled to a cavity of 30 levels, in rad/us."""
    q, a = _lowering_operators(2, 30)
    nq, na = q.T @ q, a.T @ a
    drift = -2 * np.pi * (2.2 * nq @ na + 0.002 * (na @ na - na))
    system = Hamiltonian(drift, _quadratures(q, a))
    return _speed_problem(system, np.eye(60)[:, :1], duration=1, harmonics=16, strength=12)


def laser() -> Problem:
    """A wave packet under `-d2/dx2 + x^4 - 10 x^2 + u x`, on 250 periodic points in [-10, 10)."""
    packet = np.asarray(_WELL.state(lambda x: np.exp(-((x + 2) ** 2) / (2 * 0.5**2))))
    return _speed_problem(_double_well(), packet[:, None], duration=2, harmonics=16, strength=10)


def _double_well() -> Hamiltonian:
    return _WELL.hamiltonian(lambda x: x**4 - 10 * x**2, [lambda x: x], mass=0.5)


def _speed_problem(
    system: System, columns: np.ndarray, duration: float, harmonics: int, strength: float
) -> Problem:
    """A scrambling pulse, and the cost `1 - |tr(y0^H y(T))|^2 / d^2` of d `columns` y0."""
    k, j = np.ogrid[1 : harmonics + 1, 1 : system.control_count + 1]
    coefficients = strength * np.sqrt(2 / harmonics) * np.sin(k**2 + 3 * j * k + j)
    return Problem(
        system, SineSeries(coefficients, duration), Gate(np.eye(columns.shape[1]), columns)
    )


def _embed(operator: np.ndarray, index: int, sizes: list[int]) -> Any:
    factors = [operator if i == index else np.eye(size) for i, size in enumerate(sizes)]
    kron = functools.partial(scipy.sparse.kron, format="csr")  # by default it would store zeros
    return functools.reduce(kron, map(scipy.sparse.csr_array, factors))


def _lowering_operators(*sizes: int) -> list[Any]:
    return [
        _embed(np.diag(np.sqrt(np.arange(1, size)), 1), i, list(sizes))
        for i, size in enumerate(sizes)
    ]


def _quadratures(*modes: Any) -> list[Any]:
    return [part for a in modes for part in ((a + a.T) / 2, 1j * (a.T - a) / 2)]
