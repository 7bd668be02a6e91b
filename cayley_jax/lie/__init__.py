"""The Cayley transform, the quadratic Lie groups that it maps onto, and its BCH formulas."""

from .bch import bch, bch3, symmetric_bch
from .groups import QuadraticGroup, lorentz, orthogonal, symplectic, unitary
from .transform import cayley, inverse_cayley

__all__ = [
    "QuadraticGroup",
    "bch",
    "bch3",
    "cayley",
    "inverse_cayley",
    "lorentz",
    "orthogonal",
    "symmetric_bch",
    "symplectic",
    "unitary",
]
