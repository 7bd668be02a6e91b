"""The cost as an optimiser sees it, on a time grid that follows the pulse's needs."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..propagation.driven import DrivenFlow
from ..propagation.grid import Grid, equivalent_steps, make_grid
from ..propagation.refusals import ToleranceError
from ..propagation.search import Search, Trial
from ..pulses import Pulse
from ..systems import System
from .coordinates import coordinates_for
from .objectives import Objective

_score_compiled = eqx.filter_jit(lambda objective, final: objective(final))


class Verified(NamedTuple):
    pulse: Pulse
    cost: float
    refusal: ToleranceError | None = None  # why the cost could not be brought within `tol`


class Landscape:
    def __init__(
        self,
        system: System,
        guess: Pulse,
        objective: Objective,
        goal: float,
        steps: int | None,
        tol: float,
        max_steps: int,
        **options: Any,
    ):
        self._objective, self._final_tol, self._max_steps = objective, tol, max_steps
        initial = objective.initial_state(system.size)
        self._flow_of = lambda pulse: DrivenFlow(system, pulse, initial, **options)
        flow = self._flow_of(guess)
        self.coordinates = coordinates_for(system, guess)
        self.engine = flow.method.engine
        self._times, self._knots = np.array([0, float(guess.duration)]), flow.knots
        # A state error e moves an infidelity near the goal by up to 2 sqrt(goal) e.
        self._tol = max(tol, min(math.sqrt(max(goal, 0)) / 20, 1e-3))
        self.steps, self.fixed, self._room = 0, steps is not None, 0
        self._use(steps or Search(flow, self._times, self._tol, max_steps).run().steps)

    def cost(self, x: PyTree[Array], grid: Grid) -> Float[Array, ""]:
        """Traceable. The grid is an argument, so that a finer one needs no new compilation."""
        flow = self._flow_of(self.coordinates.pulse(x))
        return self._score(flow, flow.advance(grid, flow.initial, flow.scheme.quadrature).states)

    def refine_for(self, pulse: Pulse) -> bool:
        """Takes more steps if this pulse needs them, and says whether it did."""
        if self.fixed:
            return False
        try:
            steps = self._search(self._flow_of(pulse), self._tol, self.steps).steps
        except ToleranceError:  # `verify` has the last word, and reports it
            return False
        return steps > self.steps and self._use(steps)

    def verify(self, pulse: Pulse) -> Verified:
        """The cost to the final `tol`, on at least twice the steps, or the reason why not."""
        flow = self._flow_of(pulse)
        try:
            trial = self._search(flow, self._final_tol, 2 * self.steps)
        except ToleranceError as refusal:
            grid = make_grid(self._times, self._knots, 2 * self.steps)
            return Verified(pulse, float(self._score(flow, flow.traverse(grid).states)), refusal)
        return Verified(pulse, float(self._score(flow, trial.estimate.run.states)))

    def _search(self, flow: DrivenFlow, tol: float, least: int) -> Trial:
        return Search(flow, self._times, tol, max(self._max_steps, least), least).run()

    def _score(self, flow: DrivenFlow, states: Any) -> Float[Array, ""]:
        return _score_compiled(self._objective, states[-1].reshape(flow.y0.shape))

    def _use(self, steps: int) -> bool:
        self.steps = equivalent_steps(self._times, self._knots, steps)
        grid = make_grid(self._times, self._knots, steps)
        if grid.size > self._room:
            self._room = grid.size if self.fixed else 3 * grid.size
        self.grid = jax.device_put(grid._replace(stops=grid.stops[-1:]).padded(self._room, 1))
        return True
