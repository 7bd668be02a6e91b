"""What a pulse is meant to achieve."""

from .control.objectives import Gate, StateTransfer

__all__ = ["Gate", "StateTransfer"]
