"""Shaping a pulse to meet an objective."""

from .evaluation import cost
from .optimization import optimize
from .result import Result, load

__all__ = ["Result", "cost", "load", "optimize"]
