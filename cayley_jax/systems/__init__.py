"""What is being driven."""

from .linear import Generator, Hamiltonian, System

__all__ = ["Generator", "Hamiltonian", "System"]
