"""Integrals over a pulse."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._inputs import clip, namespace, on_host
from .pulse import Pulse

# Gauss-Legendre on [-1, 1]. It is exact to rounding on half a wave, or on two standard deviations
# of a Gaussian.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def quadrature_over(pulse: Pulse, panels: int) -> tuple[Float[Any, " times"], Float[Any, " times"]]:
    """Times and weights, from a Gauss rule on equal panels that are cut again at the knots."""
    return gauss_rule(panel_edges(pulse, panels))


def panel_edges(pulse: Pulse, panels: int) -> Float[Any, " edges"]:
    knots, duration = pulse.knots(), on_host(pulse.duration)
    xp = namespace(knots, duration)
    return xp.sort(xp.hstack([clip(knots, 0, duration), duration * np.linspace(0, 1, panels + 1)]))


def gauss_rule(edges: Float[Any, " edges"]) -> tuple[Float[Any, " times"], Float[Any, " times"]]:
    halves = namespace(edges).diff(edges)[:, None] / 2
    weights = _WEIGHTS.copy()  # since JAX remembers the precision in which it has met an array
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * weights).ravel()
