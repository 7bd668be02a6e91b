"""Pulses: the real amplitudes `u(t)` that drive a system."""

from .function import Function
from .piecewise import BSpline, PiecewiseConstant
from .pulse import Pulse
from .series import SineSeries

__all__ = ["BSpline", "Function", "PiecewiseConstant", "Pulse", "SineSeries"]
