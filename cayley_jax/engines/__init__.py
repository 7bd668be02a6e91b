"""Engines multiply Cayley factors. They know nothing of pulses or time."""

from .factor import is_direct
from .select import Method, choose_method, product
from .stepper import step_through

__all__ = ["Method", "choose_method", "is_direct", "product", "step_through"]
