"""A pulse under a fixed envelope."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import AnyArray, RealLike, clip, is_traced, promote, read, user_stacklevel
from .bounds import Range, in_pairs
from .combination import Combination
from .fixed import Fixed, is_fixed, of_time
from .function import call_traced
from .piecewise import PiecewiseConstant
from .pulse import (
    MOST_PARTS,
    Pulse,
    Shape,
    converted,
    count_controls,
    half_waves_at,
    has_function,
    read_part,
    shapes_of,
    varied_in,
)

_PROBES = np.linspace(0, 1, 1025)
_COMPLEX = (
    "An envelope multiplies control by control, so a complex factor would not turn the I/Q pairs. "
    "For `exp(iwt)`, use `pulses.Carrier(pulse, w, iq=True)`; for a constant phase, write "
    "`number * pulse`."
)
_FROZEN = (
    "Both factors hold the same numbers, but `optimize` and `randomized` vary only the first. To "
    "vary both, write `pulses.Function(lambda u, t: u(t) ** 2, u, u.duration, u.knots())`. If the "
    "second is meant to stay, wrap it in `pulses.Fixed`."
)


class Product(Combination):
    """A pulse times a fixed envelope, control by control, also written `source * envelope`.

    It lasts as long as `source`. `optimize` varies only `source`, within the limits that it has,
    so `u * u` warns. Two I/Q pairs give I times I and Q times Q, which is not their complex
    product; `*` warns of that, and `Product` does not.

    Args:
        source: The pulse to multiply.
        envelope: A pulse, a `jax.numpy` function of t, a number, or a number for each control. If
            either factor has one control, that multiplies all controls of the other.

    Attributes:
        terms: The source and the envelope, both as pulses.

    Raises:
        ValueError: If the numbers of controls differ, and neither is one.
        TypeError: If the envelope is a complex number, or a complex function for several controls.
            To turn an I/Q pair, use `number * source` or `Carrier`.

    Examples:
        >>> source = cj.pulses.PiecewiseConstant([[2, 4]], duration=10.0)
        >>> pulse = cj.pulses.Product(source, cj.pulses.FlatTop(10.0, rise=2.0))
        >>> print(np.round(pulse(1.0), 6))  # halfway up the ramp
        [1. 2.]
    """

    def __init__(self, source: Pulse, envelope: Pulse | RealLike):
        source = read_part(source, "source")
        factor = _read_envelope(converted(envelope), source)
        counts = count_controls(source), count_controls(factor)
        if counts[0] != counts[1] and 1 not in counts:
            raise ValueError(
                f"The pulse has {counts[0]} controls, but its envelope has {counts[1]}. Give one "
                "envelope for all controls, or one for each. For an envelope that is sampled in "
                "time, pass `pulses.Samples(times, values)`."
            )
        pairs = itertools.product(shapes_of(source), shapes_of(factor))
        if factor is envelope and any(_are_alike(*p) for p in itertools.islice(pairs, MOST_PARTS)):
            warnings.warn(_FROZEN, stacklevel=user_stacklevel())
        self.terms = source, factor if is_fixed(factor) else Fixed(factor)

    @property
    def source(self) -> Pulse:
        return self.terms[0]

    @property
    def envelope(self) -> Pulse:
        return self.terms[1]

    @property
    def duration(self) -> Float[Array, ""]:
        return self.source.duration

    @property
    def half_waves(self) -> int | Array | None:
        return None if has_function(self) else half_waves_at(self._rates().sum(), self.duration)

    def knots(self) -> Float[AnyArray, " knots"]:
        knots = super().knots()
        if is_traced(knots):
            return clip(knots, 0, self.duration)
        return np.unique(np.minimum(knots, np.asarray(self.duration)))

    @property
    def _controls(self) -> int:
        own = self.source._controls
        return own if own > 1 else self.envelope._controls

    @property
    def _fixed_terms(self) -> list[Pulse]:
        return self.source._fixed_terms

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        return self.source(t) * self.envelope(t)

    def _range(self) -> Range:
        own, factor = self.source._range(), self.envelope._extent()
        if self.envelope.duration < self.duration:
            factor = factor.with_zero()
        ends, peaks = own.tightened()[:2], np.maximum(-factor.low, factor.high)
        with np.errstate(invalid="ignore"):  # zero times an open side is zero
            corners = np.array([a * b for a in ends for b in factor[:2]])
            corners[np.isnan(corners)] = 0
            whole = Range.of((corners.min(axis=0), corners.max(axis=0)), None, corners.shape[1])
            if len(own.low) < len(whole.low):
                return whole
            radii = own.radii * np.maximum(*in_pairs(np.broadcast_to(peaks, len(own.low))))
        return whole._replace(radii=np.where(np.isnan(radii), np.inf, radii))

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        samples = np.asarray(self.envelope(_PROBES * float(self.duration)))
        driven = norms * np.abs(samples).max(axis=0)
        if count_controls(self.source) < len(norms):
            driven = driven.max(keepdims=True)
        unused = self.envelope._strengths(np.ones(samples.shape[1]))
        return [*self.source._strengths(driven), *unused]


def _are_alike(first: Shape, second: Shape) -> bool:
    """Whether they have the same form and the same varied numbers."""
    if jax.tree.structure(first) != jax.tree.structure(second) or is_traced(first, second):
        return False
    a, b = varied_in(first), varied_in(second)
    return bool(a) and all(map(np.array_equal, a, b))


def _read_envelope(envelope: Pulse | RealLike, source: Pulse) -> Pulse:
    if isinstance(envelope, Pulse):
        return read_part(envelope, "envelope")
    if callable(envelope):
        value = jax.eval_shape(
            lambda t: call_traced(envelope, t, "envelope"), promote(np.zeros(()))
        )
        if value.dtype.kind == "c" and count_controls(source) > 1:
            raise TypeError(_COMPLEX)
        return of_time(envelope, source.duration)
    numbers = read(envelope, "envelope")
    if jnp.iscomplexobj(numbers):
        raise TypeError(_COMPLEX)
    if numbers.ndim > 1 or numbers.size not in (1, count_controls(source)):
        raise ValueError(
            f"A pulse cannot be multiplied by an array of shape {numbers.shape}. Pass one number, "
            "or one for each control; for values in time, `pulses.Samples(times, values)`."
        )
    return PiecewiseConstant(numbers.reshape(1, -1), source.duration)
