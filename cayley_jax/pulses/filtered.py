"""A pulse as it leaves a line of finite bandwidth.

A Gaussian is the convolution of two narrower ones. The first spreads the source onto equally
spaced taps, and the second gathers the taps near each time, so the work is linear in the
duration. The sum over taps stands for an integral, which it matches to rounding.
"""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import RealLike, epsilon, is_traced, namespace, on_host, promote, spoil
from .bounds import Range
from .pulse import Pulse, half_waves_at, has_function, read_duration, read_part, read_positive
from .quadrature import quadrature_over

# In standard deviations of the filter's response:
_DELAY = 4  # how long the response to a jump takes to rise from 3e-5 to one half
_PANEL = 1.4  # the widest panel of the quadrature over the source
_TAP = 0.375  # the spacing of the taps
_REACH = 16  # taps on either side, beyond which the narrow Gaussian is below rounding

_MAX_PANELS = 2**17


class Filtered(Pulse):
    """A pulse after a Gaussian low-pass filter, as it leaves a line of finite bandwidth.

    The filter's response has the standard deviation `sigma = sqrt(ln 2) / bandwidth`. So that the
    system feels its rise and its fall, the pulse is delayed by `4 sigma` and lasts `8 sigma` longer
    than `source`. `optimize` varies `source`, and so allows for the filter.

    Args:
        source: The pulse that the waveform generator should play.
        bandwidth: The angular frequency at which the filter passes half of the power.

    Raises:
        TypeError: If the bandwidth or the duration is traced, since they decide the size of arrays.
        ValueError: If the bandwidth is not positive or is far too wide for the duration, or if a
            `Function` jumps at a time that is not among its breakpoints.

    Examples:
        >>> square = cj.pulses.PiecewiseConstant([1], duration=20.0)
        >>> pulse = cj.pulses.Filtered(square, bandwidth=np.sqrt(np.log(2)))  # sigma is 1
        >>> print(f"{pulse.duration:.1f}", np.round(pulse(np.array([4, 14]))[:, 0], 6))
        28.0 [0.5 1. ]
    """

    source: Pulse
    bandwidth: Float[Array, ""]
    _panels: int = eqx.field(static=True, repr=False)

    def __init__(self, source: Pulse, bandwidth: RealLike):
        self.source = source = read_part(source, "source")
        self.bandwidth = read_positive(bandwidth, "bandwidth")
        if is_traced(self.bandwidth, source.duration, source.half_waves):
            raise TypeError(
                "`Filtered` needs a concrete `bandwidth` and duration to size its arrays. Build it "
                "outside `jit`, `vmap` or `grad`, at the longest duration and the widest "
                "bandwidth; inside, change them with `with_duration` and `equinox.tree_at`."
            )
        self._panels = _panels_for(source, float(_sigma(self.bandwidth)), least=1)

    @property
    def duration(self) -> Float[Array, ""]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return promote(on_host(self.source.duration) + 2 * _DELAY * _sigma(self.bandwidth))

    @property
    def half_waves(self) -> Any:
        highest = 6 / _sigma(self.bandwidth)  # of which the filter passes 1.5e-8
        return None if has_function(self) else half_waves_at(highest, self.duration)

    def with_duration(self, duration: RealLike) -> Self:
        sigma = _sigma(self.bandwidth)
        left = on_host(read_duration(duration)) - 2 * _DELAY * sigma
        if not is_traced(left) and left <= 0:
            raise ValueError(
                f"`duration` cannot be {float(duration):g}, as the filter's rise and fall alone "
                f"take {2 * _DELAY * sigma:.4g}. Lengthen it, or raise `bandwidth`."
            )
        source = self.source.with_duration(promote(left))
        concrete = not is_traced(left, source.half_waves)
        if concrete and _panels_for(source, float(sigma), self._panels) > self._panels:
            return type(self)(source, self.bandwidth)
        return eqx.tree_at(lambda pulse: pulse.source, self, source)

    @property
    def _levels(self) -> int:
        """It samples its source under a `vmap`, which takes as many calls as another level."""
        return 2

    @property
    def _controls(self) -> int:
        return self.source._controls

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        sigma = _sigma(self.bandwidth)
        value = _gather(_taps(self.source, sigma, self._panels), t / sigma - _DELAY)
        return spoil(value, _least_panels(self.source, sigma) <= 1.01 * self._panels)

    def _range(self) -> Range:
        """The response is a mean of the source's values, with positive weights."""
        return self.source._range().with_zero()

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        return self.source._strengths(norms)

    def _summary(self) -> str:
        return f"{self.source!r}, bandwidth={float(self.bandwidth):.4g}"


def with_filters_checked(pulse: Any) -> Any:
    """Sizes each filter of a user's function anew, as its `params` may have made it sharper."""

    def checked(node: Any) -> Any:
        if not (isinstance(node, Filtered) and has_function(node)):
            return node
        return Filtered(with_filters_checked(node.source), node.bandwidth)

    return jax.tree.map(checked, pulse, is_leaf=lambda node: isinstance(node, Filtered))


def _sigma(bandwidth: Array) -> Any:
    return math.sqrt(math.log(2)) / on_host(bandwidth)


def _near(position: Array) -> tuple[Int[Array, "... near"], Float[Array, "... near"]]:
    """The taps around a position in units of sigma, and the narrow Gaussian at each."""
    taps = jnp.round(position / _TAP).astype(int)[..., None] + np.arange(-_REACH, _REACH + 1)
    return taps + _REACH, jnp.exp(-((position[..., None] - _TAP * taps) ** 2)) / math.sqrt(math.pi)


def _taps(source: Pulse, sigma: Any, panels: int) -> Float[Array, "taps controls"]:
    times, weights = quadrature_over(source, panels)
    count = math.ceil(1.01 * panels * _PANEL / _TAP) + 2 * _REACH + 2
    return _spread(source(times), times / sigma, weights / sigma, count)


@functools.partial(jax.jit, static_argnames="count")
def _spread(
    values: Float[Array, "nodes controls"], positions: Array, weights: Array, count: int
) -> Float[Array, "count controls"]:
    near, kernel = _near(positions)
    shares = (weights[:, None] * kernel)[..., None] * values[:, None]
    return jnp.zeros((count, values.shape[1])).at[near].add(shares)


@jax.jit
def _gather(taps: Float[Array, "taps controls"], position: Array) -> Float[Array, " controls"]:
    near, kernel = _near(position)
    nearby = taps.at[near].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return _TAP * jnp.sum(kernel[:, None] * nearby, axis=0)


def _least_panels(source: Pulse, sigma: Any) -> Any:
    waves = source.half_waves
    by_filter = on_host(source.duration) / (_PANEL * sigma)
    xp = namespace(waves, by_filter)
    return by_filter if waves is None else xp.maximum(by_filter, waves)


def _panels_for(source: Pulse, sigma: float, least: int) -> int:
    """A power of two, so that similar pulses share compiled programs."""
    panels = max(least, 2 ** math.ceil(math.log2(max(_least_panels(source, sigma), 1))))
    if panels > _MAX_PANELS:
        raise ValueError(
            f"The filter would need {panels} panels for this pulse. Check that `bandwidth` is in "
            "the inverse of the unit of time; if it is that wide, leave the filter out."
        )
    if not has_function(source):
        return panels
    panels = max(panels, 1024)
    with jax.ensure_compile_time_eval():
        while not is_traced(source) and not _resolves(source, sigma, panels):
            panels *= 2
            if panels > max(_MAX_PANELS // 16, 4 * _least_panels(source, sigma)):
                raise ValueError(
                    "`source` changes too abruptly to be filtered accurately. If it jumps or has "
                    "corners, declare their times as the `breakpoints` of its `Function`."
                )
    return panels


def _resolves(source: Pulse, sigma: float, panels: int) -> bool:
    """Whether a quadrature with other edges gives the same taps for a user's function."""
    taps, finer = (np.asarray(_taps(source, sigma, count)) for count in (panels, 2 * panels + 1))
    return (
        not np.abs(taps - finer[: len(taps)]).max() > 1e3 * epsilon() ** 0.85 * np.abs(finer).max()
    )
