"""Pulses that are given at times of any spacing."""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import (
    AnyArray,
    RealLike,
    as_real,
    check_choice,
    is_traced,
    namespace,
    on_host,
    promote,
    spoil,
)
from . import export
from .bounds import BoundsLike, Range, read_limits, without_overshoot
from .expansion import Expansion, read_coefficients
from .pulse import divided

INTERPOLATIONS = ("cubic", "linear", "hold")


class Uneven(Expansion):
    """An expansion on times of its own, which follow the duration when that changes."""

    _times: Float[Array, " times"]

    def _stretched(self) -> Float[AnyArray, " times"]:
        times = on_host(self._times)
        ratio = on_host(self.duration) / times[-1]
        xp = namespace(times, ratio)
        return xp.where(times == times[-1], on_host(self.duration), ratio * times)

    def _unstretched(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return t * divided(self._times[-1], self.duration)

    def knots(self) -> Float[AnyArray, " knots"]:
        times = self._stretched()
        if is_traced(times):
            return jnp.pad(times, (1, 0))
        return np.unique(np.pad(times, (1, 0)))

    @property
    def _starts_late(self) -> bool:
        return not is_traced(self._times) and np.asarray(self._times)[0] > 0

    def _range(self) -> Range:
        return super()._range().with_zero() if self._starts_late else super()._range()


class Samples(Uneven):
    """A pulse that is interpolated between values at given times, such as a measured waveform.

    It ends at the last time, and is zero before the first. Each time is an edge of the steps of a
    propagation. `optimize` varies the values.

    Args:
        times: At least two times that increase, from 0 or later. They need not be evenly spaced.
        values: An array of shape `(times, controls)`, or `(times,)` for one control. A complex
            column fills two controls.
        interpolation: "cubic" is the not-a-knot spline, as in SciPy and QuTiP. "linear" joins the
            values by lines. "hold" keeps each value until the next time, so the last may be left
            out.
        bounds: The limits `(low, high)`, as for `PiecewiseConstant`.
        max_modulus: The limit on the modulus of each I/Q pair, as for `PiecewiseConstant`.

    Raises:
        ValueError: If the times are negative or do not increase, if the values do not match them or
            exceed the limits, or if a cubic is given limits, which it would overshoot.

    Examples:
        >>> times, values = [0, 1, 3], [0, 1, 9]
        >>> for interpolation in ("cubic", "linear", "hold"):
        ...     print(np.round(cj.pulses.Samples(times, values, interpolation)(2.0), 6))
        [4.]
        [5.]
        [1.]
    """

    values: Float[Array, "count *controls"]
    interpolation: str = eqx.field(static=True)

    def __init__(
        self,
        times: RealLike,
        values: RealLike,
        interpolation: str = "cubic",
        bounds: BoundsLike | None = None,
        *,
        max_modulus: RealLike | None = None,
    ):
        check_choice(interpolation, "interpolation", INTERPOLATIONS)
        self._times, self.interpolation = _read_times(times), interpolation
        self.values = read_coefficients(values, "values")
        self.duration, count = promote(on_host(self._times)[-1]), len(self._times)
        if len(self.values) not in (count, count - (interpolation == "hold")):
            raise ValueError(
                f"There are {count} `times`, but `values` has shape {self.values.shape}. Give a "
                "row for each time; transpose an array that has a row for each control."
            )
        if interpolation == "cubic" and not (bounds is None and max_modulus is None):
            raise ValueError(
                "A cubic overshoots its values, so it cannot keep limits on them. Pass "
                '`interpolation="linear"`, or use a `BSpline`, which stays within its coefficients.'
            )
        self.bounds, self.max_modulus = read_limits(bounds, max_modulus, self.values, "values")

    @property
    def times(self) -> Float[Array, " times"]:
        """The times of the values, which `with_duration` stretches."""
        return promote(self._stretched())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        if self.interpolation == "hold":
            return super().to_csv(path)
        export.write_samples(path, self.times, self._confined(), self.interpolation)

    @property
    def _parameters(self) -> Array:
        return self.values

    @property
    def _smoothness(self) -> int:
        return 0 if self._starts_late else {"hold": 0, "linear": 1, "cubic": 3}[self.interpolation]

    def _slots(self) -> export.Slots:
        if self.interpolation != "hold":
            return super()._slots()
        return export.Slots.of(self.times, self._confined()[: len(self._times) - 1])

    def _extent(self) -> Range:
        return self._range() if self.interpolation == "cubic" else self._hull().with_zero()

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        times, values, t = self._times, self._confined(), self._unstretched(t)
        k = piece_of(t, times, 0, len(times) - 2)
        if self.interpolation == "hold":
            return jnp.where(t < times[0], 0, spoil(values[k], jnp.isfinite(times[0])))
        widths = jnp.diff(times)[:, None]
        x, rise = (t - times[k]) / widths[k], values[k + 1] - values[k]
        value = values[k] + x * rise
        if self.interpolation == "cubic" and len(times) > 2:
            widths = widths / times[-1]  # so that their squares stay within single precision
            slopes = _slopes(widths, jnp.diff(values, axis=0) / widths)
            left, right = (widths[k] * slopes[end] - rise for end in (k, k + 1))
            value += x * (1 - x) * ((1 - x) * left - x * right)
        return jnp.where(t < times[0], 0, without_overshoot(value, self.bounds, self.max_modulus))

    def _summary(self) -> str:
        return f"{super()._summary()}, {self.interpolation}"


def piece_of(t: Float[Array, ""], edges: Array, first: int, last: int) -> Int[Array, ""]:
    """The index of the last edge that is not after t, kept between `first` and `last`."""
    return jnp.clip(jnp.searchsorted(jax.lax.stop_gradient(edges), t, "right") - 1, first, last)


def _read_times(times: RealLike) -> Float[Array, " times"]:
    given = on_host(as_real(times, "times"))
    if given.ndim != 1 or len(given) < 2:
        raise ValueError(f"`times` has shape {given.shape}. Pass a flat array of at least two.")
    rising = given[1:] > given[:-1]
    if is_traced(given):
        return spoil(given, rising.all() & (given[0] >= 0))
    if not rising.all():
        at = int(np.argmin(rising))
        raise ValueError(
            f"`times` must increase, but go from {given[at]:.9g} to {given[at + 1]:.9g} at index "
            f"{at + 1}. Sort them with their values, and keep one value for each time."
        )
    if given[0] < 0:
        raise ValueError(
            f"`times` begin at {given[0]:g}, but a pulse starts at 0. Pass `times - times[0]`."
        )
    return promote(given)


def _slopes(h: Float[Array, "pieces 1"], chords: Float[Array, "pieces controls"]) -> Array:
    """The slope at each time of the not-a-knot spline, from the pieces' widths and mean slopes.

    The inner equations make the second derivative continuous. The two outer ones do that for the
    third, at the second time and at the last but one.
    """
    if len(h) == 2:  # a parabola
        bend = (chords[1] - chords[0]) / h.sum()
        return jnp.stack(
            [chords[0] - h[0] * bend, chords[0] + h[0] * bend, chords[1] + h[1] * bend]
        )

    def outer(end: int, next: int) -> Array:
        both = h[end] + h[next]
        return ((h[end] + 2 * both) * h[next] * chords[end] + h[end] ** 2 * chords[next]) / both

    right = jnp.vstack(
        [outer(0, 1), 3 * (h[1:] * chords[:-1] + h[:-1] * chords[1:]), outer(-1, -2)]
    )
    w = h[:, 0]
    below = jnp.hstack([0, w[1:], w[-1] + w[-2]])
    middle = jnp.hstack([w[1], 2 * (w[:-1] + w[1:]), w[-2]])
    above = jnp.hstack([w[0] + w[1], w[:-1], 0])
    return jax.lax.linalg.tridiagonal_solve(below, middle, above, right)
