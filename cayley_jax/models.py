"""Ready-made problems, shared by the command, the tests and the benchmarks.

In a Kronecker product the first subsystem is the slowest index.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .control.objectives import Gate, Objective
from .pulses import BSpline, Pulse, SineSeries
from .systems import Hamiltonian

__all__ = ["Problem", "cavity", "chain", "charge", "cnot", "laser", "qubit", "transmons"]

_X, _Y, _Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_QUBIT_LEVELS = (0, 1, 3, 4)  # of two three-level transmons


class Problem(NamedTuple):
    """The first three arguments of `cost` and `optimize`, as in `optimize(*cnot())`."""

    system: Hamiltonian
    pulse: Pulse
    objective: Objective


def cnot(seed: int = 0) -> Problem:
    """A CNOT on the `transmons` in 100 ns, from a small random guess; the first qubit controls."""
    bound = 2 * np.pi * 0.08
    coefficients = 0.1 * bound * np.random.default_rng(seed).uniform(-1, 1, (50, 4))
    guess = BSpline(coefficients, duration=100, bounds=(-bound, bound))
    return Problem(transmons().system, guess, Gate(np.eye(4)[[0, 1, 3, 2]], _QUBIT_LEVELS))


def qubit() -> Problem:
    """A detuned qubit under X and Y drives."""
    system = Hamiltonian(0.7 * _Z / 2, [_X / 2, _Y / 2])
    return _speed_problem(system, np.eye(2), duration=10 * np.pi, harmonics=16, strength=1)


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


def chain() -> Problem:
    """An Ising chain of five spins, with X and Y drives on each."""
    x, y, z = ([_embed(pauli, i, [2] * 5) for i in range(5)] for pauli in (_X, _Y, _Z))
    drift = sum(z[i] @ z[i + 1] for i in range(4)) / 2
    system = Hamiltonian(drift, [pauli[i] / 2 for i in range(5) for pauli in (x, y)])
    return _speed_problem(system, np.eye(32), duration=20, harmonics=16, strength=1.5)


def cavity() -> Problem:
    """A qubit, dispersively coupled to a cavity of 30 levels, in rad/us."""
    q, a = _lowering_operators(2, 30)
    nq, na = q.T @ q, a.T @ a
    drift = -2 * np.pi * (2.2 * nq @ na + 0.002 * (na @ na - na))
    system = Hamiltonian(drift, _quadratures(q, a))
    return _speed_problem(system, np.eye(60)[:, :1], duration=1, harmonics=16, strength=12)


def laser() -> Problem:
    """A wave packet under `-d2/dx2 + x^4 - 10 x^2 + u x`, on 250 periodic points in [-10, 10)."""
    x, dx = np.linspace(-10, 10, 250, endpoint=False, retstep=True)
    kinetic = scipy.linalg.circulant(np.fft.ifft((2 * np.pi * np.fft.fftfreq(250, dx)) ** 2).real)
    system = Hamiltonian(kinetic + np.diag(x**4 - 10 * x**2), [np.diag(x)])
    packet = np.exp(-((x[:, None] + 2) ** 2) / (2 * 0.5**2))
    packet /= np.linalg.norm(packet)
    return _speed_problem(system, packet, duration=2, harmonics=16, strength=10)


def _speed_problem(
    system: Hamiltonian, columns: np.ndarray, duration: float, harmonics: int, strength: float
) -> Problem:
    """A scrambling pulse, and the cost `1 - |tr(y0^H y(T))|^2 / d^2` of d `columns` y0."""
    k, j = np.ogrid[1 : harmonics + 1, 1 : len(system.controls) + 1]
    coefficients = strength * np.sqrt(2 / harmonics) * np.sin(k**2 + 3 * j * k + j)
    return Problem(
        system, SineSeries(coefficients, duration), Gate(np.eye(columns.shape[1]), columns)
    )


def _embed(operator: np.ndarray, index: int, sizes: list[int]) -> np.ndarray:
    factors = [operator if i == index else np.eye(size) for i, size in enumerate(sizes)]
    return functools.reduce(np.kron, factors)


def _lowering_operators(*sizes: int) -> list[np.ndarray]:
    return [
        _embed(np.diag(np.sqrt(np.arange(1, size)), 1), i, list(sizes))
        for i, size in enumerate(sizes)
    ]


def _quadratures(*modes: np.ndarray) -> list[np.ndarray]:
    return [part for a in modes for part in ((a + a.T) / 2, 1j * (a.T - a) / 2)]
