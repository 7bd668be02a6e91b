"""SciPy's splines as pulses."""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import interpolate

from .._inputs import RealLike, as_real, is_traced, promote
from .bounds import BoundsLike, Range, read_limits, without_overshoot
from .expansion import read_coefficients
from .pulse import converted
from .samples import Uneven, piece_of

SciPySpline: TypeAlias = (
    interpolate.BSpline | interpolate.PPoly | interpolate.BPoly | interpolate.UnivariateSpline
)


class Spline(Uneven):
    """A spline of SciPy's as a pulse, which is zero outside the spline's own interval.

    `optimize` varies its B-spline coefficients, which keeps it as smooth as it was.

    Args:
        spline: A `CubicSpline`, `PchipInterpolator` or other `PPoly`, a `BPoly`, a `BSpline` as
            `make_interp_spline` gives, or a `UnivariateSpline`.
        bounds: The limits `(low, high)` on the coefficients, and so on the pulse. Each is one
            number or one for each control.
        max_modulus: The limit on the modulus of each I/Q pair of coefficients, and so of the pulse.

    Attributes:
        coefficients: The coefficients of the spline in the basis of B-splines.

    Raises:
        TypeError: If `spline` is none of those.
        ValueError: If it begins before 0, or its coefficients exceed the limits.

    Examples:
        >>> from scipy.interpolate import CubicSpline
        >>> pulse = cj.pulses.Spline(CubicSpline([0, 1, 2, 3], [0, 1, 8, 27]))
        >>> print(np.round(pulse(1.5), 6), pulse(4.0))  # t^3, and zero after its end
        [3.375] [0.]
    """

    coefficients: Float[Array, "count *controls"]

    def __init__(
        self,
        spline: SciPySpline,
        bounds: BoundsLike | None = None,
        *,
        max_modulus: RealLike | None = None,
    ):
        times, coefficients = _in_b_splines(spline)
        if times[0] < 0:
            raise ValueError(
                f"`spline` begins at {times[0]:g}, but a pulse starts at 0. Make it on the times "
                "`x - x[0]`."
            )
        self._times, self.duration = as_real(times, "spline"), promote(times[-1])
        self.coefficients = read_coefficients(coefficients, "coefficients")
        self.bounds, self.max_modulus = read_limits(
            bounds, max_modulus, self.coefficients, "coefficients"
        )

    @property
    def spline(self) -> interpolate.BSpline:
        """The pulse with its present coefficients and duration, as a `BSpline` of SciPy's."""
        times, coefficients = self._stretched(), np.asarray(self.coefficients)
        return interpolate.BSpline(times, coefficients, self._degree, extrapolate=False)

    @property
    def _degree(self) -> int:
        return len(self._times) - len(self.coefficients) - 1

    @property
    def _parameters(self) -> Array:
        return self.coefficients

    @property
    def _smoothness(self) -> int:
        """Each copy of an inner knot lets one more of the highest derivatives jump."""
        if is_traced(self._times) or self._starts_late:
            return 0
        copies = np.unique(np.asarray(self._times), return_counts=True)[1][1:-1]
        return self._degree + 1 - int(copies.max(initial=0))

    def _extent(self) -> Range:
        return self._hull().with_zero()

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        """By de Boor's algorithm, which takes means of the coefficients that reach t."""
        times, degree, t = self._times, self._degree, self._unstretched(t)
        piece = piece_of(t, times, degree, len(self.coefficients) - 1)
        points = self._confined()[piece + np.arange(-degree, 1)]
        for count in range(degree, 0, -1):
            ends = piece + np.arange(1, count + 1)
            share = (t - times[ends - count]) / (times[ends] - times[ends - count])
            points = points[:-1] + share[:, None] * jnp.diff(points, axis=0)
        value = without_overshoot(points[0], self.bounds, self.max_modulus)
        return jnp.where(t < times[0], 0, value)

    def _summary(self) -> str:
        return f"{super()._summary()}, degree {self._degree}"


converted.register(SciPySpline, Spline)


def _in_b_splines(spline: SciPySpline) -> tuple[np.ndarray, np.ndarray]:
    """Knots, of which the first and the last are repeated `degree` more times, and coefficients."""
    if isinstance(spline, interpolate.UnivariateSpline):
        knots, coefficients = np.asarray(spline.get_knots()), np.asarray(spline.get_coeffs())
        return np.pad(knots, len(coefficients) - len(knots) + 1, "edge"), coefficients
    if isinstance(spline, interpolate.BSpline):
        knots, degree = spline.t, spline.k
        count = len(knots) - degree - 1
        if (
            knots[0] == knots[degree] < knots[degree + 1]
            and knots[count - 1] < knots[count] == knots[-1]
        ):
            return knots, spline.c[:count]
        edges = np.unique(knots[degree : count + 1])
        plain = interpolate.BSpline(knots, spline.c, degree)
        powers = [plain(edges[:-1], k) / math.factorial(k) for k in range(degree, -1, -1)]
        return _from_pieces(interpolate.PPoly(np.array(powers), edges))
    if isinstance(spline, interpolate.BPoly):
        spline = interpolate.PPoly.from_bernstein_basis(spline)
    if not isinstance(spline, interpolate.PPoly):
        raise TypeError(
            f"`spline` cannot be a {type(spline).__name__}. Pass one of `scipy.interpolate`'s, "
            "such as a `CubicSpline`; for values at given times, use `pulses.Samples`."
        )
    return _from_pieces(spline)


def _from_pieces(spline: interpolate.PPoly) -> tuple[np.ndarray, np.ndarray]:
    """A knot is repeated once for each derivative that may jump there."""
    used, degree = np.diff(spline.x) != 0, len(spline.c) - 1
    edges, powers = np.append(spline.x[:-1][used], spline.x[-1]), spline.c[:, used]
    if edges[0] > edges[-1]:
        raise ValueError("The times of `spline` decrease. Make it on increasing times.")
    widths, flat = np.diff(edges), powers.reshape(degree + 1, len(edges) - 1, -1)
    # Each piece as a polynomial in its own share x of the way, the constant first.
    local = flat[::-1] * (widths ** np.arange(degree + 1)[:, None])[..., None]
    noise, repeats = 1e-12 * np.abs(local).sum(axis=0).max(axis=0), np.ones(len(widths) - 1, int)
    shorter = np.minimum(widths[:-1], widths[1:])
    for order in range(degree - 1, -1, -1):
        before = sum(math.comb(k, order) * local[k, :-1] for k in range(order, degree + 1))
        to_left, to_right = ((shorter / w)[:, None] ** order for w in (widths[:-1], widths[1:]))
        jumps = (np.abs(before * to_left - local[order, 1:] * to_right) > noise).any(axis=1)
        repeats[jumps] = degree + 1 - order
    knots = np.repeat(edges, np.r_[degree + 1, repeats, degree + 1])
    x = (np.arange(degree + 1) + 0.5) / (degree + 1)
    times = (edges[:-1, None] + widths[:, None] * x).ravel()
    values = interpolate.PPoly(powers, edges)(times)
    return knots, interpolate.make_lsq_spline(times, values, knots, degree).c
