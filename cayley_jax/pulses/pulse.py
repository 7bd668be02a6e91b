"""What every pulse can do."""

import abc
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._inputs import as_float, as_real, epsilon, is_traced, spoil

if TYPE_CHECKING:
    from .piecewise import PiecewiseConstant


class Pulse(eqx.Module):
    """Real amplitudes on `[0, duration]`, and zero outside."""

    duration: Float[Array, ""]

    def __call__(self, t: ArrayLike) -> Float[Array, "*times controls"]:
        """The amplitudes at a time, or at each of an array of times."""
        # A user's function is never compiled here: a cached program would miss the changes of
        # the variables that it reads, and every new lambda would wait for the compiler.
        evaluate = _evaluate if self.half_waves is None else _evaluate_compiled
        return evaluate(self, jnp.asarray(t, float))

    @property
    @abc.abstractmethod
    def parameters(self) -> PyTree[Array]:
        """What `optimize` varies."""

    @abc.abstractmethod
    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        """At one time in `[0, duration]`."""

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        """The times between which the pulse is smooth, both of its ends among them."""
        return self._equal_pieces(1)

    @property
    def half_waves(self) -> int | None:
        """The most half oscillations that it can make, or None for a function of the user's."""
        return None

    def discretize(self, dt: float) -> "PiecewiseConstant":
        """What a waveform generator would play: the value at each sample's middle, held for `dt`.

        If `dt` does not divide the duration, the pulse is lengthened to a whole sample.
        """
        from .piecewise import PiecewiseConstant  # which is itself a Pulse

        dt = as_float(dt, "dt")
        if not 0 < dt < math.inf:
            raise ValueError(f"`dt` must be positive, but is {dt}. Pass the time of one sample.")
        count = math.ceil(float(self.duration) / dt * (1 - 8 * epsilon()))
        values = self((np.arange(count) + 0.5) * dt)
        bounds = getattr(self, "bounds", None)
        if bounds is not None:
            values = np.clip(np.asarray(values), *np.asarray(bounds))
        return PiecewiseConstant(values, count * dt, bounds)

    def _equal_pieces(self, count: int) -> Float[np.ndarray | Array, " count+1"]:
        duration = self.duration if is_traced(self.duration) else np.asarray(self.duration)
        return duration * np.linspace(0, 1, count + 1).astype(duration.dtype)


def _evaluate(pulse: Pulse, times: Array) -> Array:
    inside = jax.vmap(pulse._amplitudes)(_moved_inside(times, pulse.duration))
    return _zero_outside(inside, times, pulse.duration)


_evaluate_compiled = jax.jit(_evaluate)


@jax.jit
def _moved_inside(times: Array, duration: Array) -> Array:
    """To the middle, not to an end, where an envelope may have no gradient."""
    return jnp.where((times < 0) | (times > duration), duration / 2, times).ravel()


@jax.jit
def _zero_outside(values: Array, times: Array, duration: Array) -> Array:
    values = values.reshape(*times.shape, values.shape[-1])
    outside = (times < 0) | (times > duration)
    return spoil(jnp.where(outside[..., None], 0, values), duration > 0)


def read_duration(duration: Any) -> Float[Array, ""]:
    value = as_real(duration, "duration")
    if value.ndim != 0 or (not is_traced(value) and float(value) <= 0):
        raise ValueError(f"`duration` cannot be {duration}. Pass one positive number.")
    return value


def read_coefficients(coefficients: Any, name: str, least: int = 1) -> Array:
    array = as_real(coefficients, name)
    if array.ndim not in (1, 2) or len(array) < least:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass a (count, controls) array, or (count,) for "
            f"one control, with a count of at least {least}."
        )
    return array


def by_control(coefficients: Array) -> Float[Array, "count controls"]:
    return coefficients[:, None] if coefficients.ndim == 1 else coefficients
