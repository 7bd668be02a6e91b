"""Samples of a pulse, close enough together to show all that it does."""

import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._inputs import epsilon, is_traced, user_stacklevel
from .._memory import require_memory
from .pulse import Pulse, read_pulse

_LEAST, _MOST = 2**12, 2**20
_PER_HALF_WAVE = 16
# With more, a second difference in single precision would be all rounding.
_DIFFERENCES = 2**13


def read_concrete_pulse(pulse: Any) -> Pulse:
    if is_traced(pulse := read_pulse(pulse, "pulse")):
        raise TypeError("`pulse` is traced. Make this call outside `jit`, `vmap` and `grad`.")
    if pulse.duration.ndim != 0:
        raise ValueError(
            "`pulse` is a batch of pulses. Take one, with `jax.tree.map(lambda a: a[0], pulse)`."
        )
    return pulse


def require_room_to_sample(pulse: Pulse, per_half_wave: int = _PER_HALF_WAVE) -> None:
    if not (pulse.half_waves is None or is_traced(pulse.half_waves)):
        require_memory(
            2 * per_half_wave * pulse.half_waves,
            f"Sampling `pulse`, which oscillates {pulse.half_waves / 2:.0e} times,",
            "Check the unit of its carriers and filters, or go to a rotating frame.",
        )


def difference_quotients(pulse: Pulse, order: int) -> Float[np.ndarray, " controls"]:
    """The largest of that order between the knots, less what rounding could have added.

    They are never above the largest derivative, unless a user's function has a jump or a corner
    that is not among its breakpoints, which differentiating it would miss.
    """
    times, width = np.linspace(0, float(pulse.duration), _DIFFERENCES + 1, retstep=True)
    values, knots = np.asarray(pulse(times), float), np.sort(np.asarray(pulse.knots(), float))
    margin = 8 * epsilon() * times[-1]
    first, last = times[:-order] - margin, times[order:] + margin
    is_smooth = np.searchsorted(knots, first) == np.searchsorted(knots, last)
    sizes = abs(values).max(axis=0) + _DIFFERENCES * abs(np.diff(values, axis=0)).max(axis=0)
    largest = abs(np.diff(values, order, axis=0))[is_smooth].max(axis=0, initial=0)
    return np.maximum(largest - 32 * epsilon() * sizes, 0) / width**order


def resolving_samples(
    pulse: Pulse,
) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, "samples controls"]]:
    """The middles of equal intervals that fill the duration, and the amplitudes there."""
    require_room_to_sample(pulse)
    duration, waves = float(pulse.duration), pulse.half_waves
    if waves is not None:
        count = waves * max(_PER_HALF_WAVE, math.ceil(_LEAST / waves))
        times = (np.arange(count) + 0.5) * duration / count
        return times, np.asarray(pulse(times))

    # A user's function may do anything, so sample until straight lines predict it.
    pieces = np.diff(np.unique(np.clip(pulse.knots(), 0, duration)))
    count = max(_LEAST, math.ceil(2 * duration / pieces[pieces > duration / _MOST].min()))
    while True:
        times = (np.arange(count) + 0.5) * duration / count
        values = np.asarray(pulse(times))
        if _predict(values, pulse, times):
            return times, values
        if count >= _MOST:
            warnings.warn(
                f"{count} samples do not resolve `pulse`, so they misrepresent it. Check the unit "
                "of its frequencies, and that it is finite.",
                stacklevel=user_stacklevel(),
            )
            return times, values
        count *= 4


def _predict(values: np.ndarray, pulse: Pulse, times: np.ndarray) -> bool:
    share = (3 - math.sqrt(5)) / 2  # irrational, so that no period hides from both sets of times
    between = np.asarray(pulse(times + share * (times[1] - times[0])))[:-1]
    misses = np.abs(between - (1 - share) * values[:-1] - share * values[1:])
    return bool(np.all(misses.mean(axis=0) <= 0.02 * np.abs(values).mean(axis=0)))
