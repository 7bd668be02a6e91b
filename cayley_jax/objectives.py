"""What a pulse is meant to achieve."""

from .control.gate import Gate
from .control.objectives import Custom, Observable, StateTransfer

__all__ = ["Custom", "Gate", "Observable", "StateTransfer"]
