"""Propagations of concrete pulses on the optimiser's grid.

They go the way that error control goes, and so share its compiled programs.
"""

import jax
import numpy as np
from jaxtyping import Array, Complex

from ..propagation.flow import as_columns
from ..propagation.members import split_members
from ..propagation.time_grid import TimeGrid
from ..pulses import Pulse
from .problem import GridCost


class GridFlow:
    """The concrete counterpart of `GridCost.states`."""

    def __init__(self, cost: GridCost):
        self.cost, self._flow = cost, cost.problem.flow(cost.problem.coordinates.form)
        grid = jax.device_get(cost.grid)
        self.grid = grid._replace(edges=grid.edges[: grid.stops[-1] + 1])  # without the spare steps

    def states(self, pulse: Pulse) -> Array:
        """The states at the grid's stops, in the shape of a solution's."""
        flow = self._flow.under(pulse)
        return flow.unpack(flow.traverse(self._stretched(self.grid, pulse)).states)

    def propagators(self, pulse: Pulse, grid: TimeGrid) -> Complex[np.ndarray, "members times n n"]:
        """At every edge of `grid`, which is laid over the same form of the pulse."""
        flow, problem = self._flow.under(pulse), self.cost.problem
        n, members = problem.system.size, len(problem.total_cost.weights)
        grid = self._stretched(grid, pulse)._replace(stops=np.arange(grid.size + 1))
        identity = as_columns(np.eye(n), n, flow.initial.dtype, members)
        return split_members(flow.traverse(grid, start=identity).states, members)

    def _stretched(self, grid: TimeGrid, pulse: Pulse) -> TimeGrid:
        return self.cost._replace(grid=grid).grid_for(pulse)
