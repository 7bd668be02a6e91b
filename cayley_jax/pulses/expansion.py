"""Pulses that are linear in an array of coefficients."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import AnyArray, as_array, on_host, promote, read
from .bounds import Bounds, Range, confine, for_each_control, in_pairs, in_parts
from .pulse import Shape, in_short


class Expansion(Shape):
    """A shape whose `_parameters` are `(count, controls)`, or `(count,)` for one control.

    Attributes:
        bounds: The lowest and the highest amplitude of each control, or None.
        max_modulus: The largest modulus of each I/Q pair, or None.
    """

    bounds: Bounds | None
    max_modulus: Float[Array, " pairs"] | None

    @property
    def half_waves(self) -> int:
        return len(self._parameters)

    def _confined(self) -> Float[Array, "count controls"]:
        return confine(by_control(self._parameters), self.bounds, self.max_modulus)

    def _range(self) -> Range:
        return Range.of(self.bounds, self.max_modulus, math.prod(self._parameters.shape[1:]))

    def _hull(self) -> Range:
        """The range of the coefficients."""
        values = by_control(np.asarray(self._parameters))
        return Range.of((values.min(axis=0), values.max(axis=0)), None, values.shape[1])

    def _scaled(self, number: AnyArray) -> Self:
        """With its limits scaled too. If it has any, the number must not be zero."""
        scaled = eqx.tree_at(
            lambda s: s._parameters, self, promote(number * on_host(self._parameters))
        )
        if self.bounds is not None:
            low, high = (promote(number * on_host(side)) for side in self.bounds)
            scaled = eqx.tree_at(
                lambda s: s.bounds, scaled, (low, high) if number > 0 else (high, low)
            )
        if self.max_modulus is not None:
            radii = promote(abs(number) * on_host(self.max_modulus))
            scaled = eqx.tree_at(lambda s: s.max_modulus, scaled, radii)
        return scaled

    def _turned(self, number: AnyArray) -> Self:
        """With each I/Q pair multiplied by a complex number. It must have no `bounds`."""
        i, q = in_pairs(on_host(self._parameters))
        values = promote(in_parts(number * (i + 1j * q)))
        return eqx.tree_at(lambda s: s._parameters, self._scaled(abs(number)), values)

    def _randomized(self, rng: np.random.Generator, amplitude: Any) -> Self:
        given = by_control(np.asarray(self._parameters))
        low, high = np.full((2, given.shape[1]), [[-np.inf], [np.inf]])
        if self.bounds is not None:
            low, high = np.asarray(self.bounds, float)
        if self.max_modulus is not None:  # the square that fits into the disc
            side = for_each_control(np.asarray(self.max_modulus) / np.sqrt(2), len(low), np.inf)
            low, high = np.maximum(low, -side), np.minimum(high, side)
        if amplitude is None:
            reach = np.where(np.isfinite(high - low), high - low, np.abs(given).max())
            if not np.all((reach > 0) | (low == high)):
                raise ValueError(
                    "`amplitude` is needed, as the pulse is zero and has no bounds. Pass the "
                    "largest coefficient to draw."
                )
        else:
            reach = read_amplitude(amplitude, given.shape[1])
        centre = np.clip(0, low, high)
        drawn = rng.uniform(
            np.maximum(low, centre - reach), np.minimum(high, centre + reach), given.shape
        )
        values = promote(drawn.reshape(self._parameters.shape))
        return eqx.tree_at(lambda shape: shape._parameters, self, values)

    def _summary(self) -> str:
        count, controls = by_control(np.asarray(self._parameters)).shape
        summary = f"{count} x {controls}, duration={float(self.duration):.6g}"
        if self.bounds is not None:
            summary += f", bounds=({', '.join(map(in_short, self.bounds))})"
        if self.max_modulus is not None:
            summary += f", max_modulus={in_short(self.max_modulus)}"
        return summary


def read_coefficients(coefficients: Any, name: str, least: int = 1) -> Array:
    array = as_array(coefficients, name)
    if array.ndim not in (1, 2) or len(array) < least:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass a (count, controls) array, or (count,) for "
            f"one control, with a count of at least {least}. If yours has a row for each control, "
            "transpose it."
        )
    if not jnp.iscomplexobj(array):
        return array
    return promote(in_parts(by_control(on_host(array))))


def by_control(coefficients: Any) -> Float[Any, "count controls"]:
    return coefficients[:, None] if coefficients.ndim == 1 else coefficients


def read_amplitude(amplitude: Any, controls: int | None) -> np.ndarray:
    reach = np.asarray(read(amplitude, "amplitude"))
    controls = controls or max(reach.size, 1)
    if reach.shape not in ((), (controls,)) or np.iscomplexobj(reach) or np.any(reach < 0):
        raise ValueError(
            f"`amplitude` cannot be {amplitude!r}. Pass one positive number, or one for each of "
            f"the {controls} controls."
        )
    return reach
