"""The rules by which penalties integrate over a pulse, over its states and over a spectrum.

They are fixed by the guess, so that a finer time grid leaves the penalties as they are. Their own
error is found by doubling their nodes.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Float

from .._inputs import AnyArray, clip, epsilon, is_traced, namespace, on_host, promote, stacked
from ..pulses import Pulse
from ..pulses.quadrature import quadrature_over
from ..pulses.sampling import require_room_to_sample

_FUNCTION_PANELS = 256


class Fineness(NamedTuple):
    """How often the nodes of a rule are doubled.

    A rule that is `halved` is the one before the last doubling, in arrays of the full size. So it
    can share the states and the compiled program of the rule that it checks. One that `is_final`
    serves a single pulse, and needs no margin for what a search may make of that.
    """

    doublings: int = 0
    halved: bool = False
    is_final: bool = False


class ClosedRule(NamedTuple):
    """The Clenshaw-Curtis rule on each of some panels, whose edges are among its nodes.

    With one interval in a panel that is the trapezoid rule, and with two it is Simpson's. Doubling
    the intervals keeps every node. An integrand may jump at an edge, so a node has two weights.
    """

    nodes: Float[Array, " nodes"]
    before: Float[Array, " nodes"]  # the weight of the limit from below
    after: Float[Array, " nodes"]

    @classmethod
    def on(cls, edges: AnyArray, intervals: int, fineness: Fineness) -> "ClosedRule":
        xp, count = namespace(edges), intervals << fineness.doublings
        places, weights = (1 - np.cos(np.arange(count) * np.pi / count)) / 2, np.zeros(count + 1)
        weights[:: 1 + fineness.halved] = _clenshaw_curtis(count >> fineness.halved)
        widths, is_last = xp.diff(edges)[:, None], np.arange(count) == count - 1
        parts = (
            xp.append(edges[:-1, None] + widths * places, edges[-1]),
            xp.append(0, widths * weights[1:] * is_last),
            xp.append(widths * weights[:-1], 0),
        )
        return cls(*map(promote, parts))

    @property
    def weights(self) -> Float[AnyArray, " nodes"]:
        return on_host(self.before) + on_host(self.after)


def _clenshaw_curtis(intervals: int) -> Float[np.ndarray, " intervals+1"]:
    """The weights on [0, 1], which are a cosine transform of the Chebyshev polynomials' means."""
    means = np.zeros(intervals + 1)
    means[::2] = 1 / (1 - np.arange(0, intervals + 1, 2) ** 2)
    weights = np.asarray(scipy.fft.dct(means, type=1)) / intervals
    weights[[0, -1]] /= 2
    return weights


def rule_for_waves(
    edges: AnyArray, radians: np.ndarray, fineness: Fineness
) -> Float[Array, "2 nodes"]:
    """Nodes and weights of a Gauss rule between each two edges, for a wave that turns so far there.

    With `r / 4 + 2.5 r^(1/3) + 2` nodes it integrates r radians to about 1e-7 of the wave's height.
    """
    radians = radians if fineness.is_final else radians * 2 ** (1 + fineness.doublings)
    counts = np.ceil(radians / 4 + 2.5 * np.cbrt(radians)).astype(int) + 2 + fineness.doublings
    rules = [
        np.pad(_legendre(n - fineness.halved), ((0, 0), (0, int(fineness.halved)))) for n in counts
    ]
    (places, weights), panels = np.hstack(rules), np.repeat(np.arange(len(counts)), counts)
    halves = namespace(edges).diff(edges)[panels] / 2
    return promote(stacked([edges[panels] + halves * (1 + places), halves * weights]))


_legendre = functools.lru_cache(scipy.special.roots_legendre)


class PulseQuadrature(NamedTuple):
    """A Gauss rule over a pulse, and its inner knots, all as fractions of the duration.

    It is exact to rounding unless the pulse holds a user's function, so only then is it refined.
    """

    nodes: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    knots: Float[Array, " knots"]
    counted: Float[Array, " knots"]  # 1 for each, but 0 for a traced one that repeats another
    pieces: Float[Array, " controls"]  # between the knots at which each control may jump

    @classmethod
    def over(cls, pulse: Pulse, fineness: Fineness, steps: int | None = None) -> "PulseQuadrature":
        """Where a pulse's fastest wave is traced, the `steps` that resolve it stand in for it."""
        require_room_to_sample(pulse)
        waves = steps if is_traced(pulse.half_waves) else pulse.half_waves
        if waves is None:
            panels = _FUNCTION_PANELS << fineness.doublings
            nodes, weights = _gauss(pulse, panels >> fineness.halved)
            room, xp = len(_gauss(pulse, panels)[0]) - len(nodes), namespace(nodes)
            nodes, weights = xp.pad(nodes, (0, room), "edge"), xp.pad(weights, (0, room))
        else:
            nodes, weights = _gauss(pulse, 2 ** math.ceil(math.log2(waves)))
        knots, counted = _inner_knots(pulse.knots(), pulse)
        kept = slice(None) if is_traced(counted) else counted
        breaks = pulse._breaks(0)
        counts = {id(own): 1 + _inner_knots(own, pulse)[1].sum() for own in breaks}
        pieces = stacked([counts[id(own)] for own in breaks])
        return cls(*map(promote, (nodes, weights, knots[kept], counted[kept], pieces)))


def _gauss(pulse: Pulse, panels: int) -> tuple[AnyArray, AnyArray]:
    duration = on_host(pulse.duration)
    nodes, weights = (part / duration for part in quadrature_over(pulse, panels))
    used = slice(None) if is_traced(weights) else weights > epsilon()
    return nodes[used], weights[used]


def _inner_knots(knots: AnyArray, pulse: Pulse) -> tuple[AnyArray, AnyArray]:
    """All but the first as fractions, and which of them are distinct and within the pulse."""
    duration = on_host(pulse.duration)
    xp = namespace(duration, knots)
    knots = clip(xp.sort(knots), 0, duration) / duration
    return knots[1:], (xp.diff(knots) > knot_margin()) & (knots[1:] < 1 - knot_margin())


def knot_margin() -> float:
    """Knots closer than this fraction of the duration differ by rounding alone."""
    return 32 * epsilon()
