"""Pulses that are polynomials on equal pieces."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import is_traced
from .bounds import Bounds, confine, read_bounds
from .pulse import Pulse, by_control, read_coefficients, read_duration


class PiecewiseConstant(Pulse):
    """Equal slots, as in GRAPE. `values` is `(count, controls)`, or `(count,)` for one control.

    `bounds=(low, high)` holds scalars, or one number for each control.
    """

    values: Float[Array, "count *controls"]
    bounds: Bounds | None

    def __init__(self, values: Any, duration: Any, bounds: Any = None):
        self.values = read_coefficients(values, "values")
        self.duration = read_duration(duration)
        self.bounds = read_bounds(bounds, self.values, "values")

    @property
    def parameters(self) -> Array:
        return self.values

    @property
    def half_waves(self) -> int:
        return len(self.parameters)

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        return self._equal_pieces(len(self.values))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes a header, then a line for each slot: its start `t`, then `u0`, `u1`, ..."""
        values = confine(by_control(self.values), self.bounds)
        header = ",".join(["t", *(f"u{j}" for j in range(values.shape[1]))])
        table = np.column_stack([self.knots()[:-1], values])
        np.savetxt(path, table, fmt="%.17g", delimiter=",", header=header, comments="")

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        count = len(self.values)
        slot = _piece(t * count / self.duration, count)
        return confine(by_control(self.values), self.bounds)[slot]


class BSpline(Pulse):
    """A clamped uniform cubic spline that starts and ends at zero.

    A zero is added at each end of `coefficients`, which is `(count, controls)`, or `(count,)`
    for one control. The spline lies within the range of its coefficients, so `bounds=(low,
    high)`, scalars or one number for each control, hold at every time.
    """

    coefficients: Float[Array, "count *controls"]
    bounds: Bounds | None

    def __init__(self, coefficients: Any, duration: Any, bounds: Any = None):
        self.coefficients = read_coefficients(coefficients, "coefficients", least=2)
        self.duration = read_duration(duration)
        self.bounds = read_bounds(bounds, self.coefficients, "coefficients")
        if self.bounds is not None and not is_traced(self.bounds):
            low, high = np.asarray(self.bounds)
            if np.any(low > 0) or np.any(high < 0):
                raise ValueError(
                    "`bounds` must include zero, where a BSpline starts and ends. Widen them, or "
                    "move the offset into the drift."
                )

    @property
    def parameters(self) -> Array:
        return self.coefficients

    @property
    def half_waves(self) -> int:
        return len(self.parameters)

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        return self._equal_pieces(len(self.coefficients) - 1)

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        pieces = len(self.coefficients) - 1
        x = t * pieces / self.duration
        piece = _piece(x, pieces)
        padded = jnp.pad(confine(by_control(self.coefficients), self.bounds), ((1, 1), (0, 0)))
        value = jnp.sum(_cubic_basis(x, piece, pieces)[:, None] * padded[piece + np.arange(4)], 0)
        # Rounding can overshoot a bound in the last digit. That is no reason to lose the gradient.
        return value + jax.lax.stop_gradient(confine(value, self.bounds) - value)


def _piece(x: Float[Array, ""], count: int) -> Int[Array, ""]:
    return jnp.clip(jnp.floor(x).astype(int), 0, count - 1)


def _cubic_basis(x: Float[Array, ""], piece: Int[Array, ""], pieces: int) -> Float[Array, "4"]:
    """The B-splines that are not zero on a piece, by Cox and de Boor's recursion.

    The knots are the integers from 0 to `pieces`, with both ends repeated.
    """
    basis = jnp.ones(1)
    for degree in (1, 2, 3):
        right = piece + 1 + np.arange(degree)
        left, right = jnp.maximum(right - degree, 0), jnp.minimum(right, pieces)
        rising = basis * (x - left) / (right - left)
        basis = jnp.pad(basis - rising, (0, 1)) + jnp.pad(rising, (1, 0))
    return basis
