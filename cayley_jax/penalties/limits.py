"""Limits on the whole pulse, as the system feels it, and by how much a pulse exceeds them."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import AnyArray, RealLike, larger, promote
from ..pulses import Pulse
from ..pulses.bounds import BoundsLike, in_pairs, read_bounds, read_max_modulus
from ..pulses.pulse import has_function
from ..pulses.sampling import difference_quotients, require_room_to_sample
from .quadrature import knot_margin

PRECISION = 1e-6  # by this share a returned pulse may exceed a limit
_FUNCTION_WAVES = 256
_CHECKS_PER_HALF_WAVE = 96  # parabolas, which then find the peak of a wave to 1e-9


class Limits(eqx.Module):
    """Limits for `optimize` on the amplitudes that the system feels, whatever the pulse is made of.

    The returned pulse keeps them at every time, to a relative 1e-6, or has not converged. The
    iterates on the way need not keep them. A jump within a pulse counts as a ramp from the middle
    of one piece to the middle of the next, so for slots the slew is a difference divided by their
    length, and the curvature a second difference divided by its square. A `Function` must list its
    jumps and corners as `breakpoints`. `optimize` checks the arguments, since it knows the number
    of controls.

    Args:
        bounds: The limits `(low, high)`, each one number or one for each control. An open side is
            infinite.
        max_modulus: The limit on `hypot(u_0, u_1)`, `hypot(u_2, u_3)` and so on, as one number or
            one for each pair.
        max_slew: The limit on `abs(du/dt)`, as one number or one for each control.
        max_curvature: The limit on `abs(d^2u/dt^2)`, as one number or one for each control.

    Raises:
        ValueError: If `bounds` is one number and not a pair.

    Examples:
        >>> qubit = cj.Hamiltonian(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]])
        >>> guess = cj.pulses.PiecewiseConstant([1.0, 5.0, 1.0, 3.0], duration=1.0)
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
        >>> result = cj.optimize(qubit, guess, flip, limits=cj.Limits((-4, 4)), progress=False)
        >>> print(result.converged, result.pulse.values.max() < 4.00001)
        True True
    """

    bounds: BoundsLike | None = None
    max_modulus: RealLike | None = None
    max_slew: RealLike | None = None
    max_curvature: RealLike | None = None

    def __init__(
        self,
        bounds: BoundsLike | None = None,
        max_modulus: RealLike | None = None,
        max_slew: RealLike | None = None,
        max_curvature: RealLike | None = None,
    ):
        if bounds is not None and not np.iterable(bounds):
            raise ValueError(
                f"`bounds` cannot be {bounds!r}. Pass both sides as one pair, as in "
                "`Limits(bounds=(-1, 1))`."
            )
        self.bounds, self.max_modulus = bounds, max_modulus
        self.max_slew, self.max_curvature = max_slew, max_curvature


class Mesh(NamedTuple):
    """Short panels over a pulse, none of which holds a knot, in fractions of its duration."""

    nodes: Float[Array, "panels 3"]  # the start, the middle and the end of each
    sides: Float[Array, "2 knots"]  # just before and just after each inner knot
    # For the jumps of a control, and for its corners. See `_neighbours`.
    gaps: Float[Array, "2 knots controls"]
    previous: Int[AnyArray, "knots-1 controls"]  # the knot at which the control last jumped
    pieces: Float[Array, "knots-1 controls"]  # the time since then

    @classmethod
    def over(cls, pulse: Pulse, per_half_wave: int) -> "Mesh":
        require_room_to_sample(pulse, 3 * _CHECKS_PER_HALF_WAVE)
        knots, margin = distinct_knots(pulse.knots(), pulse), knot_margin()
        waves = _FUNCTION_WAVES if pulse.half_waves is None else pulse.half_waves
        counts = np.ceil(np.diff(knots) * waves * per_half_wave * (1 - margin)).astype(int)
        edges = [
            np.linspace(a + margin, b - margin, 2 * n + 1)
            for a, b, n in zip(knots, knots[1:], counts, strict=False)
        ]
        nodes = np.vstack([np.column_stack([e[:-1:2], e[1::2], e[2::2]]) for e in edges])
        (before, after), corners = (_neighbours(pulse, knots, order) for order in (0, 1))
        gaps = [(knots[end] - knots[start]) / 2 for start, end in ((before, after), corners)]
        # A control that does not jump at a knot, or has not jumped before, is compared with itself.
        own = np.arange(1, len(knots) - 1)[:, None]
        previous = np.where((before > 0) & _is_break(pulse, knots, 0)[1:-1], before, own)
        sides = knots[1:-1] + margin * np.array([[-1], [1]])
        pieces = promote((knots[own] - knots[before])[1:])
        return cls(
            promote(nodes), promote(sides), promote(np.array(gaps)), previous[1:] - 1, pieces
        )


def distinct_knots(knots: AnyArray, pulse: Pulse) -> Float[np.ndarray, " knots"]:
    """As fractions of the pulse's duration, in order."""
    duration = float(pulse.duration)
    knots = np.sort(np.asarray(knots, float)).clip(0, duration) / duration
    return knots[np.append(True, np.diff(knots) > 4 * knot_margin())]


def _is_break(pulse: Pulse, knots: np.ndarray, order: int) -> Bool[np.ndarray, "knots controls"]:
    """Whether the derivative of that order may jump at each of the pulse's `distinct_knots`."""
    found = np.zeros((len(knots), len(breaks := pulse._breaks(order))), bool)
    for control, own in enumerate(breaks):
        places = np.searchsorted(knots, distinct_knots(own, pulse) + knot_margin(), "right") - 1
        found[places, control] = True
    return found


def _neighbours(pulse: Pulse, knots: np.ndarray, order: int) -> Int[np.ndarray, "2 inner controls"]:
    """The break before each inner knot and the one after it, for each control on its own.

    A jump counts as a ramp from halfway to the one until halfway to the other.
    """
    is_break, index = _is_break(pulse, knots, order), np.arange(len(knots))[:, None]
    before = np.maximum.accumulate(np.where(is_break, index, 0))
    after = np.minimum.accumulate(np.where(is_break, index, len(knots) - 1)[::-1])[::-1]
    return np.stack([before[:-2], after[2:]])


class Gauge(eqx.Module):
    """Measures pulses against limits. An excess is a share of its limit, and negative within it."""

    low: Float[Array, " controls"] | None
    high: Float[Array, " controls"] | None
    size: Float[Array, " controls"] | None  # of which the excess over a bound is a share
    max_modulus: Float[Array, " pairs"] | None
    max_slew: Float[Array, " controls"] | None
    max_curvature: Float[Array, " controls"] | None
    mesh: Mesh

    def __init__(self, limits: Limits, form: Pulse, turning: Float[np.ndarray, " controls"]):
        """`turning` are amplitudes of a natural size, for a control whose only bound is zero."""
        if not isinstance(limits, Limits):
            raise TypeError(
                f"`limits` cannot be {limits!r}. Pass one such as `Limits(bounds=(-1, 1))`."
            )
        nothing, zero = (promote(np.zeros((count, len(turning)))) for count in (0, 1))
        self.low, self.high = read_bounds(limits.bounds, nothing, "pulse") or (None, None)
        self.size = None
        if self.low is not None:
            ends = np.abs(np.nan_to_num(np.array([self.low, self.high]), posinf=0, neginf=0))
            self.size = promote(np.where(ends.any(axis=0), ends.max(axis=0), turning))
        self.max_modulus = read_max_modulus(limits.max_modulus, zero, "pulse")
        self.max_slew = _read_positive(limits.max_slew, "max_slew", len(turning))
        self.max_curvature = _read_positive(limits.max_curvature, "max_curvature", len(turning))
        self.mesh = Mesh.over(form, per_half_wave=4)

    def excesses(
        self, pulse: Pulse, mesh: Mesh | None = None
    ) -> dict[str, Float[Array, " places"]]:
        """Each limit's excess at the start of each panel, at each one's peak and at jumps."""
        mesh = mesh or self.mesh
        nodes, sides, gaps = (part * pulse.duration for part in mesh[:3])

        def slope(times: Array) -> Array:
            return jax.jvp(pulse, (times,), (jnp.ones_like(times),))[1]

        values, found = pulse(nodes), {}
        ramps = jnp.diff(pulse(sides), axis=0)[0] / gaps[0]
        if self.low is not None and self.high is not None and self.size is not None:
            above, below = _extremes(values) - self.high, self.low + _extremes(-values)
            found["bounds"] = [larger(larger(above, below) / self.size, -1)]
        if self.max_modulus is not None:
            i, q = in_pairs(values)
            found["max_modulus"] = [(_extremes(i**2 + q**2) / self.max_modulus**2 - 1) / 2]
        if self.max_slew is not None:
            found["max_slew"] = [
                part / self.max_slew - 1 for part in (_sizes(slope(nodes)), abs(ramps))
            ]
        if self.max_curvature is not None:
            bends = jax.jvp(slope, (nodes,), (jnp.ones_like(nodes),))[1]
            corners = jnp.diff(slope(sides), axis=0)[0] / gaps[1]
            turns = ramps[1:] - jnp.take_along_axis(ramps, mesh.previous, axis=0)
            parts = _sizes(bends), abs(corners), abs(turns) / (mesh.pieces * pulse.duration)
            found["max_curvature"] = [part / self.max_curvature - 1 for part in parts]
        return {name: jnp.hstack([part.ravel() for part in parts]) for name, parts in found.items()}

    def worst(self, pulse: Pulse) -> tuple[str, float]:
        """The limit that a concrete pulse exceeds most, and that excess, on a far finer mesh."""
        mesh = Mesh.over(pulse, per_half_wave=_CHECKS_PER_HALF_WAVE)
        room = 1 << (len(mesh.nodes) - 1).bit_length()  # so that another duration seldom compiles
        mesh = mesh._replace(
            nodes=promote(np.pad(mesh.nodes, ((0, room - len(mesh.nodes)), (0, 0)), "edge"))
        )
        measure = Gauge.excesses if has_function(pulse) else _compiled_excesses
        found = {name: float(np.max(part)) for name, part in measure(self, pulse, mesh).items()}
        for order, name in enumerate(("max_slew", "max_curvature"), 1):
            if name in found and has_function(pulse):
                shares = difference_quotients(pulse, order) / np.asarray(getattr(self, name))
                found[name] = max(found[name], float(shares.max()) - 1)
        return max(
            found.items(), key=lambda item: np.nan_to_num(item[1], nan=math.inf), default=("", -1)
        )


_compiled_excesses = jax.jit(Gauge.excesses)


def _extremes(values: Float[Array, "panels 3 controls"]) -> Float[Array, "2 panels controls"]:
    """The value at each panel's start, and the peak within it of the parabola through all three."""
    start, middle, end = values.swapaxes(0, 1)
    slope, bend = (end - start) / 2, (end + start) / 2 - middle
    has_vertex = jnp.abs(slope) < -2 * bend
    place = jnp.where(has_vertex, -slope / jnp.where(has_vertex, 2 * bend, 1), jnp.sign(slope))
    return jnp.stack([start, middle + place * (slope + place * bend)])


def _sizes(values: Float[Array, "panels 3 controls"]) -> Float[Array, "2 panels controls"]:
    return larger(_extremes(values), _extremes(-values))


def _read_positive(limit: RealLike, name: str, controls: int) -> Float[Array, " controls"] | None:
    if limit is None:
        return None
    given = np.asarray(limit)
    if (
        given.shape not in ((), (controls,))
        or given.dtype.kind not in "iuf"
        or not np.all(given > 0)
    ):
        raise ValueError(
            f"`{name}` cannot be {limit!r}. Pass one positive number, or one for each of the "
            f"{controls} controls; for a free control it is infinite."
        )
    return promote(np.broadcast_to(given, (controls,)))
