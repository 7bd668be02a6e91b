"""Pulses that are polynomials on equal pieces."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import RealLike
from .bounds import BoundsLike, Range, read_limits, require_zero_within, without_overshoot
from .expansion import Expansion, read_coefficients
from .export import Slots
from .pulse import divided, read_duration


class PiecewiseConstant(Expansion):
    """Amplitudes that are held constant in equal slots, as in GRAPE.

    This is what a waveform generator plays. `optimize` varies the values, and keeps them within the
    limits.

    Args:
        values: An array of shape `(count, controls)`, or `(count,)` for one control. A complex
            column fills two controls, its real part first.
        duration: The length of all slots together.
        bounds: The limits `(low, high)`, each one number or one for each control. None leaves a
            side open.
        max_modulus: The limit on `hypot(u_0, u_1)`, `hypot(u_2, u_3)` and so on, as one number or
            one for each pair.

    Raises:
        ValueError: If the values are not finite or exceed the limits, or the duration is not
            positive.

    Examples:
        >>> pulse = cj.pulses.PiecewiseConstant([1, 3 + 4j], duration=2.0, max_modulus=5)
        >>> print(pulse(0.5), pulse(1.5))
        [1. 0.] [3. 4.]
    """

    values: Float[Array, "count *controls"]

    def __init__(
        self,
        values: RealLike,
        duration: RealLike,
        bounds: BoundsLike | None = None,
        *,
        max_modulus: RealLike | None = None,
    ):
        self.values = read_coefficients(values, "values")
        self.duration = read_duration(duration)
        self.bounds, self.max_modulus = read_limits(bounds, max_modulus, self.values, "values")

    @property
    def _parameters(self) -> Array:
        return self.values

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        return self._equal_pieces(len(self.values))

    def _slots(self) -> Slots:
        return Slots.of(self.knots(), self._confined())

    def _extent(self) -> Range:
        return self._hull()

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        count = len(self.values)
        return self._confined()[_piece(divided(t * count, self.duration), count)]


class BSpline(Expansion):
    """A smooth pulse that starts and ends at zero: a clamped cubic spline on equal pieces.

    It lies within the range of its coefficients, so limits on those hold at every time. `optimize`
    varies the coefficients.

    Args:
        coefficients: An array of shape `(count, controls)`, or `(count,)` for one control, with a
            count of at least 2. A complex column fills two controls. A zero is added at each end.
        duration: The length of the pulse.
        bounds: The limits `(low, high)`, each one number or one for each control. They must include
            zero.
        max_modulus: The limit on the modulus of each I/Q pair, as for `PiecewiseConstant`.

    Raises:
        ValueError: If the coefficients are too few, are not finite or exceed the limits, if the
            bounds exclude zero, or if the duration is not positive.

    Examples:
        >>> pulse = cj.pulses.BSpline(np.ones(6), duration=10.0, bounds=(-1, 1))
        >>> print(np.round(pulse(np.array([0, 5, 10]))[:, 0], 6))
        [0. 1. 0.]
    """

    coefficients: Float[Array, "count *controls"]

    def __init__(
        self,
        coefficients: RealLike,
        duration: RealLike,
        bounds: BoundsLike | None = None,
        *,
        max_modulus: RealLike | None = None,
    ):
        self.coefficients = read_coefficients(coefficients, "coefficients", least=2)
        self.duration = read_duration(duration)
        self.bounds, self.max_modulus = read_limits(
            bounds, max_modulus, self.coefficients, "coefficients"
        )
        require_zero_within(self.bounds, "where a BSpline starts and ends")

    @property
    def _parameters(self) -> Array:
        return self.coefficients

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        return self._equal_pieces(len(self.coefficients) - 1)

    @property
    def _smoothness(self) -> int:
        return 3

    def _extent(self) -> Range:
        return self._hull().with_zero()

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        pieces = len(self.coefficients) - 1
        x = divided(t * pieces, self.duration)
        piece = _piece(x, pieces)
        padded = jnp.pad(self._confined(), ((1, 1), (0, 0)))
        value = jnp.sum(_cubic_basis(x, piece, pieces)[:, None] * padded[piece + np.arange(4)], 0)
        return without_overshoot(value, self.bounds, self.max_modulus)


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
