"""Control pulses for quantum systems, by products of Cayley transforms in JAX.

A problem has three parts: a system such as a `Hamiltonian`, a pulse from `pulses`, and a cost from
`objectives`. `propagate` solves the equation of motion, `cost` scores a pulse, and `optimize`
designs one.

An operator or a state may be a NumPy or JAX array, nested lists, a SciPy sparse matrix, or an
object of QuTiP or dynamiqs. Units have hbar = 1, so energies are angular frequencies. Everything is
computed in single precision unless the program starts with
`jax.config.update("jax_enable_x64", True)`.

The examples in the docstrings assume that setting, and the imports `cayley_jax as cj`, `jax`,
`jax.numpy as jnp` and `numpy as np`. A name that is not in the reference is internal and may
change, with or without an underscore. So is a member whose docstring begins with "Internal".

Examples:
    >>> X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> system = cj.Hamiltonian(Z / 2, [X / 2])
    >>> guess = cj.pulses.PiecewiseConstant(np.full(4, 0.5), duration=8.0)
    >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
    >>> cj.optimize(system, guess, flip, progress=False).converged
    True
"""

from . import lie, models, objectives, penalties, plot, pulses, schemes
from ._qutip import from_qutip, to_qutip
from .operators.quadratures import quadratures
from .optimization import Result, cost, load, optimize
from .penalties.limits import Limits
from .penalties.noise import filter_function
from .propagation import EdgeWarning, Solution, ToleranceError, integrate, propagate
from .systems import (
    Ensemble,
    FiniteDifferenceGrid,
    FourierGrid,
    Generator,
    Hamiltonian,
    Lindbladian,
)

__version__ = "0.2.0.dev0"

__all__ = [
    "EdgeWarning",
    "Ensemble",
    "FiniteDifferenceGrid",
    "FourierGrid",
    "Generator",
    "Hamiltonian",
    "Limits",
    "Lindbladian",
    "Result",
    "Solution",
    "ToleranceError",
    "cost",
    "filter_function",
    "from_qutip",
    "integrate",
    "lie",
    "load",
    "models",
    "objectives",
    "optimize",
    "penalties",
    "plot",
    "propagate",
    "pulses",
    "quadratures",
    "schemes",
    "to_qutip",
]
