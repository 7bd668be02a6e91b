"""The usual envelopes. Each rises from zero to one and falls back, and has nothing to optimise."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import (
    AnyArray,
    RealLike,
    as_real,
    check_choice,
    clip,
    is_traced,
    namespace,
    on_host,
    promote,
    spoil,
)
from .bounds import Range
from .pulse import Pulse, divided, half_waves_at, read_duration, read_positive


class Envelope(Pulse):
    """Every number in it is a time, so stretching it scales them all."""

    duration: Float[Array, ""]

    def with_duration(self, duration: RealLike) -> Self:
        duration = read_duration(duration)
        ratio = on_host(duration) / on_host(self.duration)
        stretched = jax.tree.map(lambda time: promote(ratio * on_host(time)), self)
        return eqx.tree_at(lambda envelope: envelope.duration, stretched, duration)

    @property
    def _tunable(self) -> list:
        return jax.tree.leaves(self)[1:]  # all but the duration

    def _extent(self) -> Range:
        return Range.of((0, 1), None, 1)

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        return []

    def _summary(self) -> str:
        settings = vars(self).items()
        return ", ".join(
            f"{k}={v!r}" if isinstance(v, str) else f"{k}={v:.6g}" for k, v in settings
        )


class Gaussian(Envelope):
    """A Gaussian envelope about the middle, lowered to zero at both ends, with a peak of one.

    It has nothing to optimise. Multiply it by a number for a fixed pulse, or by a shape to make
    that rise and fall smoothly.

    Args:
        duration: The length of the pulse.
        sigma: The standard deviation. The default is a quarter of the duration.

    Raises:
        ValueError: If the duration or `sigma` is not positive.

    Examples:
        >>> pulse = 0.5 * cj.pulses.Gaussian(duration=4.0)
        >>> print(np.round(abs(pulse(np.array([0, 2, 4]))[:, 0]), 6))
        [0.  0.5 0. ]
    """

    sigma: Float[Array, ""]

    def __init__(self, duration: RealLike, sigma: RealLike | None = None):
        self.duration = read_duration(duration)
        self.sigma = read_positive(on_host(self.duration) / 4 if sigma is None else sigma, "sigma")

    @property
    def half_waves(self) -> int | Array:
        return half_waves_at(6 / on_host(self.sigma), self.duration)  # where 1.5e-8 is left

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        x, edge = divided(t - self.duration / 2, self.sigma), divided(self.duration / 2, self.sigma)
        # This is `(g(x) - g(edge)) / (1 - g(edge))`, without the cancellation of a wide one.
        above = jnp.exp(-(x**2) / 2) * jnp.expm1((x**2 - edge**2) / 2)
        return divided(above, jnp.expm1(-(edge**2) / 2))[None]


class DRAG(Gaussian):
    """A fixed I/Q pair against leakage: a `Gaussian` as I, and `beta` times its slope as Q.

    Under the controls `quadratures(a)` and the drift `alpha n (n - 1) / 2`, the choice
    `beta = -1 / alpha` cancels the leakage to the second excited level at lowest order. On a
    carrier wave, that pulse is played as `Carrier(pulse, -w)` for a transition at w, since
    `Carrier` gives Q the opposite sign. `Carrier(pulse, w)` needs `beta = 1 / alpha`.

    Args:
        duration: The length of the pulse.
        sigma: The standard deviation of the Gaussian. The default is a quarter of the duration.
        beta: The factor of the slope. It is a time, so `with_duration` stretches it with the
            others.

    Raises:
        ValueError: If the duration or `sigma` is not positive, or `beta` is not one number.

    Examples:
        >>> pulse = cj.pulses.DRAG(duration=20.0, sigma=1.0, beta=0.5)
        >>> print(np.round(pulse(9.0), 4))  # one sigma early, both I and its slope are exp(-1/2)
        [0.6065 0.3033]
    """

    beta: Float[Array, ""]

    def __init__(self, duration: RealLike, sigma: RealLike | None = None, *, beta: RealLike):
        super().__init__(duration, sigma)
        self.beta = as_real(beta, "beta")
        if self.beta.ndim:
            raise ValueError(f"`beta` has shape {self.beta.shape}. Pass one number.")

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        value, slope = jax.jvp(lambda t: Gaussian._amplitudes(self, t), (t,), (jnp.ones_like(t),))
        return jnp.concatenate([value, self.beta * slope])

    def _extent(self) -> Range:
        sigma, edge = float(self.sigma), float(self.duration) / 2 / float(self.sigma)
        x = min(edge, 1)  # where it is steepest
        peak = abs(float(self.beta)) / sigma * x * np.exp(-(x**2) / 2) / -np.expm1(-(edge**2) / 2)
        return Range.of(([0, -peak], [1, peak]), None, 2)


class Blackman(Envelope):
    """The Blackman window, a fixed envelope with a peak of one and very weak side lobes.

    It is `0.42 - 0.5 cos(2 pi t / duration) + 0.08 cos(4 pi t / duration)`.

    Args:
        duration: The length of the pulse.

    Raises:
        ValueError: If the duration is not positive.

    Examples:
        >>> print(np.round(cj.pulses.Blackman(duration=4.0)(np.array([0, 1, 2]))[:, 0], 6))
        [0.   0.34 1.  ]
    """

    def __init__(self, duration: RealLike):
        self.duration = read_duration(duration)

    @property
    def half_waves(self) -> int:
        return 4

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        return _ramp(2 * divided(t, self.duration), "blackman")[None]


class FlatTop(Envelope):
    """A fixed envelope that rises smoothly to one, stays there, and falls smoothly at the end.

    Args:
        duration: The length of the pulse, with both ramps.
        rise: The length of each ramp, which is at most half of the duration.
        ramp: The form of the ramps. "sine" rises as `sin^2`, and "blackman" as the first half of a
            `Blackman`.

    Raises:
        ValueError: If a length is not positive, the ramps do not fit, or `ramp` is neither of
            those.

    Examples:
        >>> pulse = cj.pulses.FlatTop(duration=10.0, rise=2.0)
        >>> print(np.round(pulse(np.array([1, 5, 9]))[:, 0], 6))
        [0.5 1.  0.5]
    """

    rise: Float[Array, ""]
    ramp: str = eqx.field(static=True)

    def __init__(self, duration: RealLike, rise: RealLike, ramp: str = "sine"):
        check_choice(ramp, "ramp", ("sine", "blackman"))
        self.duration, self.rise = read_duration(duration), read_positive(rise, "rise")
        self.ramp = ramp
        if not is_traced(self.duration, self.rise) and not self._fits():
            raise ValueError(
                f"`rise` is {float(self.rise):g}, so the two ramps take longer than the duration "
                f"of {float(self.duration):g}. Shorten it to half of that at most."
            )

    @property
    def half_waves(self) -> int | Array:
        turns = 1 if self.ramp == "sine" else 2
        return half_waves_at(turns * np.pi / on_host(self.rise), self.duration)

    def knots(self) -> Float[AnyArray, " knots"]:
        duration, rise = on_host(self.duration), on_host(self.rise)
        xp = namespace(duration, rise)
        return xp.sort(xp.array([0 * rise, rise, duration - rise, duration]))

    @property
    def _smoothness(self) -> int:
        return 2

    def _fits(self) -> AnyArray:
        return 2 * on_host(self.rise) <= (1 + 1e-6) * on_host(self.duration)

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        x = divided(jnp.where(2 * t < self.duration, t, self.duration - t), self.rise)
        return spoil(_ramp(clip(x, 0, 1), self.ramp), self._fits())[None]


def _ramp(x: Array, kind: str) -> Array:
    """From 0 at x = 0 to 1 at x = 1, and back at x = 2."""
    s = jnp.sin(jnp.pi / 2 * x) ** 2
    return s if kind == "sine" else s * (0.36 + 0.64 * s)
