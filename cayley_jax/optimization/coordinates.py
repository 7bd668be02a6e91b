"""A whole pulse as one flat vector of dimensionless numbers.

There are two such vectors. `scaled` is linear in the pulse's numbers and has limits, which
Gauss-Newton keeps by itself. The free coordinates `x` are folded into those limits.
"""

import math
import warnings

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._compiling import always, compiled_lightly
from .._inputs import clip, epsilon, promote, user_stacklevel
from ..pulses import Function, Pulse
from ..pulses.bounds import without_overshoot
from ..pulses.expansion import Expansion
from ..pulses.fixed import has_fixed_clock
from ..pulses.pulse import Shape, map_shapes, shapes_of
from ..pulses.strengths import control_strengths
from .folding import Folding
from .scaling import STRETCH, Box, Numbers, Stretch
from .units import units_by_effect, units_by_size

_MOST_STRETCH = 8  # of the guess, for a duration that varies without bounds of the user's
_FIXED_IS_STRETCHED = (
    "The duration varies, so the `Fixed` part of `pulse` is stretched with the rest, and the "
    "result holds only for that stretched part. If it must keep its own clock, as a function from "
    "`from_qutip` does, leave out `duration_bounds` and `Duration`, and optimise at each of "
    "several durations."
)


class Coordinates(eqx.Module):
    """The numbers of each shape in turn, and then the duration if it varies.

    Args:
        guess: the pulse to start from.
        norms: the norm of each control operator.
        duration_bounds: those of the duration, or None.
        as_released: varies a function's `params` in the units that version 0.1.0 gave them.
        is_stretchy: lets the duration vary even without `duration_bounds`.
        varies_all: varies all of a pulse within a function's `params`, as older checkpoints did.
    """

    form: Pulse  # the guess; at its longest, if the duration varies, so that filters have room
    numbers: Numbers
    duration_bounds: Float[Array, "2"] | None
    duration: Box | Stretch | None
    folding: Folding
    start: Float[Array, " size"]

    def __init__(
        self,
        guess: Pulse,
        norms: np.ndarray,
        duration_bounds: tuple[float, float] | None,
        as_released: bool = False,
        is_stretchy: bool = False,
        varies_all: bool = False,
    ):
        pairs = zip(shapes_of(guess), control_strengths(guess, norms), strict=True)
        self.numbers = Numbers(guess, [_units(*pair, as_released) for pair in pairs], varies_all)
        sides = [self.numbers.sides]
        self.form, self.duration_bounds, self.duration = guess, None, None
        if duration_bounds is not None or is_stretchy:
            bounds = _wide_duration_bounds(guess) if duration_bounds is None else duration_bounds
            low, high = _read_duration_bounds(bounds, guess)
            self.form, self.duration_bounds = guess.with_duration(high), promote(np.r_[low, high])
            self.duration = Stretch(guess.duration)
            if duration_bounds is not None:
                self.duration = Box(np.array(low), np.array(high), np.ones(()))
            sides.append(self.duration.sides)
            if low < high and has_fixed_clock(guess):
                warnings.warn(_FIXED_IS_STRETCHED, stacklevel=user_stacklevel())
        self.folding = Folding.within(np.hstack(sides))
        self.start = self.of(guess)
        if self.start.size == 0:
            raise ValueError(
                "`pulse` has nothing to optimise. Put a function's numbers in `params`, or "
                "multiply an envelope by a `PiecewiseConstant`."
            )

    @property
    def is_linear(self) -> bool:
        """Whether the amplitudes at each time are linear in the scaled numbers."""
        return self.duration is None and self.numbers.is_linear

    def of(self, pulse: Pulse) -> Float[Array, " size"]:
        """The free coordinates of a pulse of this form."""
        parts = [self.numbers.scaled(pulse)]
        if self.duration is not None:
            parts.append(self.duration.scaled(np.array([float(pulse.duration)])))
        return promote(self.folding.unfolded(np.hstack(parts)))

    def weakened(self, x: Float[Array, " size"], factor: float) -> Float[Array, " size"]:
        """The point with its coefficients multiplied by `factor`, as far as their limits allow."""

        def weaken(shape: Shape) -> Shape:
            if not isinstance(shape, Expansion):
                return shape
            values = factor * np.asarray(shape._parameters)
            if shape.bounds is not None:
                values = values.clip(*np.asarray(shape.bounds))
            return eqx.tree_at(lambda s: s._parameters, shape, promote(values))

        return self.of(map_shapes(weaken, compiled_pulse(self, x)))

    def strides(self, scaled: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        """For each scaled number, a change that is about as bold as one of 1 in an amplitude."""
        strides = np.ones(len(scaled))
        if isinstance(self.duration, Box) and (scale := float(self.duration.scale)):
            strides[-1] = STRETCH * (scaled[-1] + float(self.duration.origin) / scale)
        return strides

    def pulse(self, x: Float[Array, " size"]) -> Pulse:
        return self.pulse_from_scaled(self.folding(x))

    def pulse_from_scaled(self, scaled: Float[Array, " size"]) -> Pulse:
        pulse = self.numbers(self.form, scaled[: len(self.numbers.sides)])
        if self.duration is None or self.duration_bounds is None:
            return pulse
        low, high = self.duration_bounds
        duration = self.duration(scaled[-1])
        if isinstance(self.duration, Stretch):  # which can go far beyond the bounds
            return pulse.with_duration(clip(duration, low, high))
        return pulse.with_duration(without_overshoot(duration, (low, high), None))


compiled_pulse = compiled_lightly(always)(Coordinates.pulse)


def turning_amplitudes(pulse: Pulse, norms: np.ndarray) -> np.ndarray:
    """The amplitudes with which operators of these norms turn a state by about pi in its time."""
    return np.pi / (float(pulse.duration) * np.where(norms > 0, norms, 1))


def _units(shape: Shape, strengths: np.ndarray, as_released: bool) -> Float[np.ndarray, " size"]:
    """Without limits, the unit of amplitude is one that turns the state by about pi."""
    turning = turning_amplitudes(shape, strengths)
    if isinstance(shape, Expansion):
        return np.tile(turning, len(shape._parameters))
    assert isinstance(shape, Function)
    return units_by_size(shape) if as_released else units_by_effect(shape, turning.min())


def _wide_duration_bounds(guess: Pulse) -> tuple[float, float]:
    """From far below the guess's duration, or as far as its filters allow, to well above it."""
    low = duration = float(guess.duration)
    for factor in (0.5,) * 12 + (0.9,) * 6:
        try:
            guess.with_duration(low * factor)
            low *= factor
        except ValueError:
            continue
    return low, _MOST_STRETCH * duration


def _read_duration_bounds(bounds: tuple[float, float], guess: Pulse) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < low <= high < math.inf:
        raise ValueError(
            f"`duration_bounds` cannot be {bounds!r}. Pass (low, high), finite and positive."
        )
    if not low * (1 - 8 * epsilon()) <= float(guess.duration) <= high * (1 + 8 * epsilon()):
        raise ValueError(
            f"`pulse` lasts {float(guess.duration):g}, outside `duration_bounds={bounds}`. Widen "
            "them, or stretch the guess with `with_duration`."
        )
    guess.with_duration(low)  # which a filter may refuse
    return low, high
