"""Estimates a propagation's error by repeating it with every step halved."""

from typing import Any, NamedTuple

import jax

from .._inputs import epsilon, is_traced
from ..schemes.quadratures import lobatto
from .flow import Flow
from .grid import Grid, namespace


class Comparison(NamedTuple):
    states: Any  # on the grid itself
    differences: Any  # from the halved grid, at each stop: the largest norm of a column's
    scale: Any  # the largest norm of any column
    angle: Any  # see Passage
    saturation: Any  # above 1, the differences mean nothing

    @property
    def rounding(self) -> Any:
        """The rounding error that both runs share, and that their difference cannot show."""
        return epsilon() * self.scale * (self.angle + 4)

    def error(self, order: int) -> Any:
        """Richardson's estimate. It is infinite, never NaN, so that `error > tol` marks failure."""
        xp = namespace(self)
        error = self.differences.max() / (1 - 2.0**-order) + self.rounding
        return xp.where((self.saturation <= 1) & xp.isfinite(error), error, xp.inf)


def compare(flow: Flow, grid: Grid) -> Comparison:
    # Gauss nodes of whole and half steps alike are blind to a jump near an edge. A rule that
    # samples the edges disagrees with them wherever in a step a jump lies.
    smooth = flow.resolving_steps is not None
    quadrature = None if smooth else lobatto((flow.scheme.order + 1) // 2 + 1)
    passage, finer = flow.traverse(grid), flow.traverse(grid.halved(), quadrature)
    states, stiffness, angle = passage
    if is_traced(passage):
        states, finer = jax.lax.stop_gradient((states, finer))
    norm = namespace(passage).linalg.norm
    return Comparison(
        states=passage.states,
        differences=norm(states - finer.states, axis=1).max(axis=1),
        scale=norm(states, axis=1).max(),
        angle=angle,
        saturation=0.0 if flow.scheme.poles is None else _saturation(stiffness),
    )


def _saturation(stiffness: Any) -> Any:
    """For a huge z = |h lambda|, a step tends to +-1 and falls short of it by a phase of 4/z or
    more, whatever the truth. Two grids then agree, unless those phases add up to order one."""
    largest = stiffness.max()
    return largest / (10 * (stiffness >= largest / 2).sum().clip(1))
