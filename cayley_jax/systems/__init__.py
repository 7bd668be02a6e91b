"""What is being driven."""

from ..operators import read_operator
from .ensemble import Ensemble
from .finite_differences import FiniteDifferenceGrid
from .fourier import FourierGrid
from .lindbladian import Lindbladian
from .linear import Generator, Hamiltonian
from .system import System

__all__ = [
    "Ensemble",
    "FiniteDifferenceGrid",
    "FourierGrid",
    "Generator",
    "Hamiltonian",
    "Lindbladian",
    "System",
    "read_operator",
]
