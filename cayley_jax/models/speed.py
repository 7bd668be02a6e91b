"""The problems on which propagation is checked and timed."""

import numpy as np

from .._inputs import as_count
from .._memory import require_memory
from ..objectives import Gate
from ..pulses import SineSeries
from ..systems import Ensemble, FourierGrid, Hamiltonian, System
from .parts import Problem, X, Y, Z, drives, embed, lowering_operators

QUBIT_LEVELS = (0, 1, 3, 4)  # of two three-level transmons
_WELL = FourierGrid(-10, 10, 250)


def qubit() -> Problem:
    """Makes the test problem of a detuned qubit under X and Y drives.

    Returns:
        A `Problem` that follows the whole propagator for a time of 10 pi.

    Examples:
        >>> cj.models.qubit().system
        Hamiltonian(2 levels, 2 controls)
    """
    system = Hamiltonian(0.7 * Z / 2, [X / 2, Y / 2])
    return _speed_problem(system, np.eye(2), duration=10 * np.pi, harmonics=16, strength=1)


def ensemble() -> Problem:
    """Makes the test problem of 256 different qubits under the pulse of `qubit`.

    They have 32 detunings from -1 to 1, each with 8 gains from 0.9 to 1.1.

    Returns:
        A `Problem` that follows each member's propagator for a time of 10 pi.

    Examples:
        >>> cj.models.ensemble().system
        Ensemble(256 x Hamiltonian(2 levels, 2 controls))
    """
    members = [
        Hamiltonian(detuning * Z / 2, [gain * X / 2, gain * Y / 2])
        for detuning in np.linspace(-1, 1, 32)
        for gain in np.linspace(0.9, 1.1, 8)
    ]
    return qubit()._replace(system=Ensemble(members))


def transmons() -> Problem:
    """Makes the test problem of two coupled three-level transmons, with two drives each.

    They are in a rotating frame, and energies are in rad/ns.

    Returns:
        A `Problem` that follows the four states of the qubits for a time of 100 ns.

    Examples:
        >>> cj.models.transmons().system
        Hamiltonian(9 levels, 4 controls)
    """
    a1, a2 = lowering_operators(3, 3)
    n1, n2 = a1.T @ a1, a2.T @ a2
    anharmonic = n1 @ n1 - n1 + n2 @ n2 - n2
    drift = 2 * np.pi * (0.1 * n1 - 0.15 * anharmonic + 0.01 * (a1.T @ a2 + a2.T @ a1))
    system = Hamiltonian(drift, drives(a1, a2))
    columns = np.eye(9)[:, QUBIT_LEVELS]
    return _speed_problem(system, columns, duration=100, harmonics=24, strength=2 * np.pi * 0.03)


def charge() -> Problem:
    """Makes the test problem of one transmon in a basis of 17 charge states.

    It has no rotating frame, so large constant energies set the time steps.

    Returns:
        A `Problem` that follows the two lowest eigenstates for a time of 10.

    Examples:
        >>> cj.models.charge().system
        Hamiltonian(17 levels, 1 control)
    """
    n, charging = np.diag(np.arange(-8, 9)), 0.386
    drift = 4 * charging * n @ n - 45 * charging / 2 * (np.eye(17, k=1) + np.eye(17, k=-1))
    levels, states = np.linalg.eigh(drift)
    system = Hamiltonian(drift - levels[0] * np.eye(17), [-2 * n])
    return _speed_problem(system, states[:, :2], duration=10, harmonics=32, strength=0.5)


def chain(spins: int = 5) -> Problem:
    """Makes the test problem of an Ising chain, with X and Y drives on each spin.

    Args:
        spins: The length of the chain.

    Returns:
        A `Problem` that follows the whole propagator for a time of 20, or only its first 32 columns
        beyond five spins.

    Examples:
        >>> cj.models.chain(spins=3).system
        Hamiltonian(8 levels, 6 controls)
    """
    spins = as_count(spins, "spins", most=64)
    require_memory((8 * spins + 32) * 2**spins, f"A chain of {spins} `spins`", "Take fewer.")
    x, y, z = ([embed(pauli, i, [2] * spins) for i in range(spins)] for pauli in (X, Y, Z))
    drift = sum((z[i] @ z[i + 1] for i in range(spins - 1)), 0 * z[0]) / 2
    system = Hamiltonian(drift, [pauli[i] / 2 for i in range(spins) for pauli in (x, y)])
    columns = np.eye(2**spins, min(2**spins, 32))
    return _speed_problem(system, columns, duration=20, harmonics=16, strength=1.5)


def cavity() -> Problem:
    """Makes the test problem of a qubit that is dispersively coupled to a cavity.

    The cavity has 30 levels, and energies are in rad/us.

    Returns:
        A `Problem` that follows the empty cavity and the qubit's lower level for a time of 1 us.

    Examples:
        >>> cj.models.cavity().system
        Hamiltonian(60 levels, 4 controls)
    """
    system = cavity_system(30)
    return _speed_problem(system, np.eye(60)[:, :1], duration=1, harmonics=16, strength=12)


def laser() -> Problem:
    """Makes the test problem of a wave packet in a double well, under a laser.

    The Hamiltonian is `-d2/dx2 + x^4 - 10 x^2 + u x`, on 250 periodic points in [-10, 10).

    Returns:
        A `Problem` that follows a Gaussian packet from the left well for a time of 2.

    Examples:
        >>> cj.models.laser().system.size
        250
    """
    packet = np.asarray(_WELL.state(lambda x: np.exp(-((x + 2) ** 2) / (2 * 0.5**2))))
    return _speed_problem(well_system(), packet[:, None], duration=2, harmonics=16, strength=10)


def cavity_system(photon_levels: int) -> Hamiltonian:
    q, a = lowering_operators(2, photon_levels)
    nq, na = q.T @ q, a.T @ a
    drift = -2 * np.pi * (2.2 * nq @ na + 0.002 * (na @ na - na))
    return Hamiltonian(drift, drives(q, a))


def well_system() -> Hamiltonian:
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
