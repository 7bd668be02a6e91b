"""The total cost as a function of the optimiser's coordinates.

A `Landscape` is an argument of the compiled programs, never a constant in them. So new values of
the same shapes compile nothing, and an ensemble stays spread over its devices.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..propagation.driven import DrivenFlow
from ..propagation.grid import Grid
from ..pulses import Pulse
from ..schemes import Scheme
from ..systems import System
from .coordinates import Coordinates
from .evaluation import by_member, weights_of
from .objectives import Objective
from .penalties import Course, Penalty, Rule
from .truncation import lowest_levels, projected, transformed


class Scores(NamedTuple):
    cost: Any
    member_costs: Any
    penalties: tuple[Any, ...]

    @property
    def total(self) -> Any:
        return self.cost + sum(self.penalties)


class Landscape(eqx.Module):
    system: System
    initial: Inexact[Array, "n *rest"]
    objective: Objective
    penalties: tuple[Penalty, ...]
    rule: Rule | None  # of the penalties
    coordinates: Coordinates
    scheme: Scheme | None
    adjoint: str = eqx.field(static=True)
    engine: str = eqx.field(static=True)
    functions: str = eqx.field(static=True)  # their `program_digest`
    basis: Inexact[Array, "whole n"] | None = None  # in which `system` stands in for a larger one

    def __call__(self, x: Float[Array, " size"], grid: Grid) -> Float[Array, ""]:
        """`grid` is laid over `coordinates.form`. Its knots stretch with the duration."""
        pulse = self.coordinates.pulse(x)
        if self.coordinates.duration is not None:
            stretch = pulse.duration / self.coordinates.form.duration
            grid = grid._replace(edges=stretch * grid.edges, margin=stretch * grid.margin)
        flow = self.flow(pulse)
        states = flow.advance(grid, flow.initial, flow.scheme.quadrature).states
        return self.scores(pulse, flow.unpack(states)).total

    def pulse(self, x: Float[Array, " size"]) -> Pulse:
        return _pulse_at(self.coordinates, x)

    def flow(self, pulse: Pulse) -> DrivenFlow:
        return DrivenFlow(self.system, pulse, self.initial, self.scheme, self.adjoint, self.engine)

    def scores(self, pulse: Pulse, states: Any) -> Scores:
        """From the `states` of a solution at equally spaced times, or at the end alone."""
        states, weights = self._in_whole_space(states), weights_of(self.system)
        costs, penalties = self.objective._member_costs(states[:, -1], weights), ()
        if self.rule is not None:
            course = Course(pulse, self.rule, states, weights, self.system.is_open)
            penalties = tuple(penalty(course) for penalty in self.penalties)
        return Scores(jnp.sum(weights * costs), costs, penalties)

    def report(self, states: Any) -> dict[str, Array]:
        return self.objective._report(self._in_whole_space(states)[:, -1], weights_of(self.system))

    def truncated(self, levels: int) -> "Landscape":
        if levels >= self.system.size:
            return self
        basis = lowest_levels(self.system, levels)
        initial = self.system.read_state(self.initial)
        return dataclasses.replace(
            self,
            system=projected(self.system, basis),
            initial=transformed(initial, basis.conj().T, self.system.is_open),
            basis=basis,
        )

    def _in_whole_space(self, states: Any) -> Inexact[Array, "members times whole *rest"]:
        states, basis = by_member(self.system, states), self.basis
        if basis is None:
            return states
        return jax.vmap(jax.vmap(lambda y: transformed(y, basis, self.system.is_open)))(states)


_pulse_at = eqx.filter_jit(Coordinates.pulse)
