"""Terms that `optimize` adds to its objective."""

from .control.penalties import Duration, Energy, Forbidden, Slew

__all__ = ["Duration", "Energy", "Forbidden", "Slew"]
