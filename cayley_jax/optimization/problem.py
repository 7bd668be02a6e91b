"""A design problem as an optimiser sees it: the total cost as a function of its coordinates.

A `DesignProblem` is an argument of the compiled programs, never a constant in them. So new values
of the same shapes compile nothing, and an ensemble stays spread over its devices.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Inexact

from .._inputs import on_host
from ..objectives.objective import Objective
from ..propagation.driven import DrivenFlow
from ..propagation.time_grid import TimeGrid
from ..pulses import Pulse
from ..schemes import Cayley6, Split
from ..schemes.scheme import Integrator
from ..systems import System
from ..systems.members import by_member
from .coordinates import Coordinates, compiled_pulse
from .total_cost import Dials, Scores, TotalCost
from .truncation import lowest_levels, projected, transformed


class DesignProblem(eqx.Module):
    """All that decides the cost of a point, but for the time grid.

    Attributes:
        functions: the `program_digest` of the user's functions, so that a compiled program is
            not reused after they have changed.
        basis: the levels of the whole system that `system` stands for, if it is truncated.
    """

    system: System
    initial: Inexact[Array, "n *rest"]
    total_cost: TotalCost
    coordinates: Coordinates
    scheme: Integrator
    adjoint: str = eqx.field(static=True)
    engine: str = eqx.field(static=True)
    functions: str = eqx.field(static=True)
    basis: Inexact[Array, "whole n"] | None = None

    @property
    def objective(self) -> Objective:
        return self.total_cost.objective

    def pulse(self, x: Float[Array, " size"]) -> Pulse:
        return compiled_pulse(self.coordinates, x)

    def flow(self, pulse: Pulse) -> DrivenFlow:
        return DrivenFlow(self.system, pulse, self.initial, self.scheme, self.adjoint, self.engine)

    def scores(self, pulse: Pulse, states: Array) -> Scores:
        """The scores of a solution's `states`."""
        return self.total_cost(pulse, self.in_whole_space(states))

    def report(self, pulse: Pulse, states: Array) -> dict[str, Array]:
        """The objective's further figures, such as a gate's leakage."""
        return self.total_cost.report(pulse, self.in_whole_space(states))

    def truncated(self, levels: int) -> "DesignProblem":
        """The same problem, propagated within the lowest `levels` of the drift."""
        if levels >= self.system.size:
            return self
        basis = lowest_levels(self.system, levels)
        initial = transformed(self.system, basis.conj().T, self.system.read_state(self.initial))
        system = projected(self.system, basis)
        # Levels have no grid to split on, and their steps are set by their energies.
        scheme = Cayley6(degree=8) if isinstance(self.scheme, Split) else self.scheme
        return dataclasses.replace(self, system=system, initial=initial, basis=basis, scheme=scheme)

    def in_whole_space(self, states: Array) -> Inexact[Array, "members times whole *rest"]:
        states, basis = by_member(self.system, states), self.basis
        if basis is None:
            return states
        return jax.vmap(jax.vmap(lambda y: transformed(self.system, basis, y)))(states)


class GridCost(NamedTuple):
    """The function that a method lowers: a problem's total cost on a fixed time grid."""

    problem: DesignProblem
    grid: TimeGrid  # laid over `problem.coordinates.form`
    dials: Dials

    def __call__(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        pulse = self.problem.coordinates.pulse(x)
        return self.problem.total_cost.seen(
            self.problem.scores(pulse, self.states(pulse)), self.dials
        )

    def residual(self, pulse: Pulse, states: Array) -> Float[Array, " rows"]:
        """Real numbers whose squares add up to the total cost, at least where that is small."""
        return self.problem.total_cost.residual(
            pulse, self.problem.in_whole_space(states), self.dials
        )

    def states(self, pulse: Pulse) -> Array:
        """The states at the grid's stops, in the shape of a solution's."""
        flow = self.problem.flow(pulse)
        passage = flow.advance(self.grid_for(pulse), flow.initial, flow.scheme.quadrature)
        return flow.unpack(passage.states)

    def grid_for(self, pulse: Pulse) -> TimeGrid:
        """The grid, stretched to the duration of this pulse."""
        coordinates, grid = self.problem.coordinates, self.grid
        if coordinates.duration_bounds is None:
            return grid
        stretch = on_host(pulse.duration) / on_host(coordinates.form.duration)
        return TimeGrid(
            stretch * grid.edges, grid.stops, stretch * grid.margin, stretch * grid.ends
        )
