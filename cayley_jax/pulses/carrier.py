"""I/Q pairs that are turned, by a carrier wave or by a constant phase."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import AnyArray, RealLike, as_real, joined, namespace, on_host, promote
from .bounds import Range, in_pairs, in_parts
from .fixed import Wrapper
from .pulse import Pulse, count_controls, half_waves_at, in_short, read_part


class Carrier(Pulse):
    """Carrier waves that are modulated by I/Q pairs, as a mixer makes them.

    Each pair gives one control, `I cos(wt) - Q sin(wt)`, which is the real part of
    `(I + iQ) exp(iwt)`. So a few slow coefficients can drive a fast transition.

    `quadratures` gives Q the opposite sign. A pulse that was designed on `quadratures(a)`, in the
    frame that rotates at w, is played in the laboratory as `Carrier(pulse, -w)`, on the control
    `a + a^H` and with `w a^H a` added to the drift.

    Args:
        envelope: A pulse whose controls (0, 1), (2, 3), ... are the pairs (I, Q). Its `max_modulus`
            also limits the wave.
        frequencies: The angular frequency w, or one for each pair. `optimize` leaves them fixed,
            unless the carrier is among the `params` of a `Function`.
        iq: Whether to give the imaginary part too, as the next control, for a system in a rotating
            frame.

    Raises:
        ValueError: If `envelope` has an odd number of controls, or the frequencies do not match its
            pairs.

    Examples:
        >>> envelope = cj.pulses.PiecewiseConstant([3 + 4j], duration=2.0)
        >>> pulse = cj.pulses.Carrier(envelope, frequencies=np.pi)
        >>> print(np.round(pulse(0.0), 6), np.round(pulse(0.5), 6))  # I, then -Q
        [3.] [-4.]
    """

    envelope: Pulse
    frequencies: Float[Array, " pairs"]
    iq: bool = eqx.field(static=True)

    def __init__(self, envelope: Pulse, frequencies: RealLike, *, iq: bool = False):
        self.envelope, self.iq = read_part(envelope, "envelope"), bool(iq)
        pairs, odd = divmod(count_controls(self.envelope), 2)
        if odd:
            raise ValueError(
                f"`envelope` has {2 * pairs + 1} controls, which do not make I/Q pairs. Give it "
                "two columns or a complex one for each carrier; bounds of (0, 0) keep a Q at zero."
            )
        given = on_host(as_real(frequencies, "frequencies"))
        if given.shape not in ((), (pairs,)):
            raise ValueError(
                f"`frequencies` has shape {given.shape}, but `envelope` has {pairs} I/Q pairs. "
                "Pass one frequency for each pair; for several on one control, add `Carrier`s."
            )
        self.frequencies = promote(namespace(given).broadcast_to(given, (pairs,)))

    @property
    def duration(self) -> Float[Array, ""]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.envelope.duration

    @property
    def half_waves(self) -> Any:
        slow, fastest = self.envelope.half_waves, abs(on_host(self.frequencies)).max()
        return None if slow is None else slow + half_waves_at(fastest, self.duration)

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        return self.envelope.knots()

    def _breaks(self, order: int) -> list[Float[np.ndarray | Array, " knots"]]:
        return _breaks_of_pairs(self.envelope, order, 1 + self.iq)

    @property
    def _tunable(self) -> list:
        return [*self.envelope._tunable, self.frequencies]

    def with_duration(self, duration: RealLike) -> Self:
        return eqx.tree_at(lambda p: p.envelope, self, self.envelope.with_duration(duration))

    @property
    def _takes_any_time(self) -> bool:
        return self.envelope._takes_any_time

    @property
    def _controls(self) -> int:
        return self.frequencies.shape[-1] * (2 if self.iq else 1)

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        i, q = in_pairs(self.envelope._amplitudes(t))
        cos, sin = jnp.cos(self.frequencies * t), jnp.sin(self.frequencies * t)
        real = i * cos - q * sin
        return jnp.stack([real, i * sin + q * cos], axis=-1).ravel() if self.iq else real

    def _range(self) -> Range:
        peaks = _peaks(self.envelope)
        if self.iq:
            return Range.unlimited(2 * len(peaks))._replace(radii=peaks)
        return Range.unlimited(len(peaks))._replace(low=-peaks, high=peaks)

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        return self.envelope._strengths(norms if self.iq else np.repeat(norms, 2))

    def _summary(self) -> str:
        summary = f"{self.envelope!r}, frequencies={in_short(self.frequencies)}"
        return summary + (", iq=True" if self.iq else "")


class Turned(Wrapper):
    """What `number * source` gives for a complex number: each I/Q pair is multiplied by it.

    `optimize` varies `source`, whose limits hold before it is turned.
    """

    factor: Float[Array, "2"]  # the real part and the imaginary

    def __init__(self, source: Pulse, factor: RealLike):
        self.source, self.factor = read_part(source, "source"), as_real(factor, "factor")

    def knots(self) -> Float[AnyArray, " knots"]:
        return self.source.knots()

    def _breaks(self, order: int) -> list[Float[AnyArray, " knots"]]:
        return _breaks_of_pairs(self.source, order, 2)

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        i, q = in_pairs(self.source._amplitudes(t))
        return in_parts(jax.lax.complex(*self.factor) * jax.lax.complex(i, q))

    def _range(self) -> Range:
        peaks, gain = _peaks(self.source), np.hypot(*self.factor)
        return Range.of(None, gain * peaks if gain else 0, 2 * len(peaks))

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        pairs = np.hypot(*self.factor) * np.maximum(*in_pairs(norms))
        return self.source._strengths(np.repeat(pairs, 2))

    def _summary(self) -> str:
        return f"{self.source!r}, factor={complex(*np.asarray(self.factor)):.4g}"


def _breaks_of_pairs(pulse: Pulse, order: int, copies: int) -> list[Float[AnyArray, " knots"]]:
    own = pulse._breaks(order)
    pairs = map(joined, zip(own[::2], own[1::2], strict=True))
    return [knots for knots in pairs for _ in range(copies)]


def _peaks(pulse: Pulse) -> Float[np.ndarray, " pairs"]:
    """The largest modulus that its limits allow for each pair."""
    low, high, radii = pulse._range()
    return np.minimum(radii, np.hypot(*in_pairs(np.maximum(-low, high))))
