"""Looks closely at a user's function for what steps could miss: narrow features and jumps.

Two grids agree perfectly about a feature that neither samples. So the function is sampled on
panels that are halved again and again, and on each we measure its area that no polynomial of
degree 15 accounts for. By Duhamel's formula, that area bounds the effect on the state.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._inputs import epsilon
from .flow import Flow
from .grid import make_grid

# Chebyshev points with both ends, so that no jump can hide between two panels.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
_POLYNOMIALS = chebyshev.chebvander(2 * _POINTS - 1, 15)
_TO_REMAINDER = np.eye(len(_POINTS)) - _POLYNOMIALS @ np.linalg.pinv(_POLYNOMIALS)
_BATCH = 2**15 // len(_POINTS)


class Survey(NamedTuple):
    """For each panel that is not a polynomial, narrowest first."""

    span: float
    widths: np.ndarray
    centres: np.ndarray
    areas: np.ndarray

    def unseen(self, steps: int) -> float:
        """The area of features that are no wider than a step."""
        return float(self.areas[self.widths <= self.span / steps].sum())

    def steps_for(self, budget: float) -> int:
        """The fewest steps that leave no more than `budget` unseen."""
        over = np.cumsum(self.areas) > budget
        return math.ceil(2 * self.span / self.widths[np.argmax(over)]) if over.any() else 1

    def rough_times(self) -> list[float]:
        """Where the narrowest features are, to the digits that are known."""
        width = self.widths[0]
        narrowest = self.widths < 2 * width
        centres = np.sort(self.centres[narrowest])
        distinct = centres[np.diff(centres, prepend=-np.inf) > 8 * width]
        return np.round(distinct, -math.ceil(math.log10(8 * width))).tolist()


def survey(flow: Flow, times: np.ndarray, negligible: float, max_steps: int) -> Survey:
    """Halves every panel down to a probing width, and rough ones to below the shortest step.

    A panel is rough if its remainder, kept up for the whole span, is not a `negligible` area.
    """
    span = float(times[-1] - times[0])
    if flow.resolving_steps is not None or span == 0:
        return Survey(span, np.empty(0), np.empty(0), np.empty(0))
    grid = make_grid(times, flow.knots, 1)
    probing = span / np.clip(2**22 // flow.signal_cost, 64, 4096)
    shortest = min(probing, span / max_steps) / 2
    starts, ends = grid.edges[:-1] + grid.margin, grid.edges[1:] - grid.margin
    starts, ends = starts[starts < ends], ends[starts < ends]
    found = [np.empty((3, 0))]
    while len(starts):
        remainders = _remainders(flow, starts, ends)
        widths, centres = ends - starts, (starts + ends) / 2
        found.append(np.stack([widths, centres, widths * remainders])[:, remainders > 0])
        split = (widths > probing) | ((remainders * span > negligible) & (widths > shortest))
        starts = np.concatenate([starts[split], centres[split]])
        ends = np.concatenate([centres[split], ends[split]])
    panels = np.hstack(found)
    return Survey(span, *panels[:, np.argsort(panels[0])])


def _remainders(flow: Flow, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The signal's mean distance from a polynomial on each panel, beyond its rounding."""
    remainders = []
    for at in range(0, len(starts), _BATCH):
        start, end = starts[at : at + _BATCH, None], ends[at : at + _BATCH, None]
        times = start + (end - start) * _POINTS
        values = np.moveaxis(flow.signal(times), -1, 0)
        require_finite(values, times, flow.name)
        slopes = np.abs(np.diff(values)).sum(axis=-1) / (end - start)[:, 0]
        noise = 4 * np.abs(values).max(axis=-1) + slopes * np.abs(times).max(axis=-1)
        distance = np.abs((values - values[..., :1]) @ _TO_REMAINDER).mean(axis=-1)
        remainders.append(np.where(distance > epsilon() * noise, distance, 0).sum(axis=0))
    return np.concatenate(remainders)


def require_finite(values: np.ndarray, times: np.ndarray, name: str) -> None:
    """`values` has a leading axis of channels, then the shape of `times`."""
    broken = ~np.isfinite(values).all(axis=0)
    if broken.any():
        raise ValueError(
            f"`{name}` is NaN or infinite at t = {times[broken].min():.9g}. Make it finite at "
            "all times, with `jnp.where` at a removable singularity."
        )
