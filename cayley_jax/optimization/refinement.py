"""Chooses the time steps and the levels on which the optimiser sees a problem.

An optimiser exploits the errors of whatever it is shown. So its best pulse is scored again now and
then, more accurately, and the resolution is raised where the two disagree.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Array

from .._compiling import always, compiled_lightly
from .._inputs import promote
from ..penalties.quadrature import Fineness
from ..propagation.time_grid import equivalent_steps, make_grid
from ..pulses import Pulse
from ..schemes import Split
from .accurate_cost import (
    Accuracy,
    AccurateCost,
    accurate_cost,
    require_above_rounding,
)
from .problem import DesignProblem, GridCost
from .state import Resolution, SearchState, Settings
from .total_cost import Dials, Scores, TotalCost

_PENALTY_PRECISION = 0.01  # the share by which the optimiser may misjudge a penalty

_seen = compiled_lightly(always)(TotalCost.seen)


class Refinement:
    """The resolutions of one problem, and the accurate costs by which it chooses among them."""

    def __init__(self, whole: DesignProblem, settings: Settings):
        self.whole, self.settings = whole, settings
        self._truncated = functools.cache(whole.truncated)
        self._seen_with = functools.cache(self._with_doublings)
        self._examined: tuple[Array | None, object] = None, None
        self._findings: dict[int | None, AccurateCost] = {}
        self._last_cost: tuple[object, Dials, GridCost] | None = None

    def examine_guess(self, guess: Pulse) -> tuple[Resolution, AccurateCost | None]:
        """The first resolution, and the guess's cost, which is verified if it may meet the goal.

        That cost is None when searching on fewer levels, as finding it on all of them would take
        longer than the search.
        """
        size, steps = self.whole.system.size, self.settings.steps
        levels, found = min(self.settings.levels or size, size), None
        if steps is None:
            accuracy = self._working_accuracy(1, math.inf)
            found = accurate_cost(self._truncated(levels), guess, accuracy, or_raise=True)
            steps = found.steps
            require_above_rounding(self.settings.tolerances.final, found.passage)
        resolution = Resolution(equivalent_steps(*self._frame(0), steps), levels)
        if levels < size:
            return resolution, None
        if found is None or self.settings.tolerances.may_meet_goal(float(found.scores.cost)):
            found = self.verify(guess, resolution)
        return resolution, found

    def grid_cost(self, state: SearchState) -> GridCost:
        """The function that the method lowers in this state."""
        last, key = self._last_cost, (state.resolution, state.doublings)
        if last is None or last[0] != key or last[1] is not state.dials:
            self._last_cost = last = key, state.dials, self._grid_cost(state)
        return last[2]

    def seen(self, scores: Scores, dials: Dials) -> float:
        """What the method would see of these scores, on a time grid without any error."""
        total = self.whole.total_cost
        if total.has_dials:
            return float(_seen(total, scores, dials))
        # The same sum, with nothing to compile.
        return float(scores.cost + dials.pressure * sum(scores.penalties))

    def verify(self, pulse: Pulse, resolution: Resolution) -> AccurateCost:
        """The cost to report: on the whole system, to the final `tol`, with more steps."""
        tolerances = self.settings.tolerances
        finer = 2.0
        if self.settings.steps is None:  # the search for steps starts where it is likely to end
            finer = (tolerances.working(0) / tolerances.final) ** (1 / self.whole.scheme.order)
        steps = int(np.clip(finer, 2, 4)) * resolution.steps
        accuracy = Accuracy(tolerances.final, steps, self.settings.max_steps)
        if (levels := self._levels_to_check_on(resolution)) < self.whole.system.size:
            # Grids that are too coarse are found out far more cheaply on a few levels.
            rehearsal = accurate_cost(self._truncated(levels), pulse, accuracy)
            accuracy = accuracy._replace(least_steps=rehearsal.steps)
        found = accurate_cost(self.whole, pulse, accuracy, refines_penalties=True)
        if (tol := tolerances.to_confirm(float(found.scores.cost))) < accuracy.tol:
            accuracy = accuracy._replace(tol=tol, least_steps=found.steps)
            found = accurate_cost(self.whole, pulse, accuracy, refines_penalties=True)
        return found

    def verify_best(self, state: SearchState) -> AccurateCost:
        findings = self._findings_on(state)
        if None not in findings:
            findings[None] = self.verify(self.whole.pulse(state.best), state.resolution)
        return findings[None]

    def check_levels(self, state: SearchState, stalled: bool, arrived: bool) -> tuple[int, float]:
        """The levels to go on with and, if the optimiser has `arrived`, the cost to expect.

        Half as many levels again are asked first, where the whole system is slower to answer.
        """
        size, levels = self.whole.system.size, state.resolution.levels
        if levels == size:
            return levels, float(self.verify_best(state).scores.cost) if arrived else math.nan
        more, asked = self.more_levels(levels), self._levels_to_check_on(state.resolution)
        present, wider = (float(self.estimate(state, k).scores.cost) for k in (levels, asked))
        expected = wider + abs(wider - present)
        if not abs(wider - present) <= self.settings.tolerances.slack(present, state.history):
            return more, expected
        if stalled or (arrived and expected <= self.settings.goal):
            expected = float(self.verify_best(state).scores.cost)
            if not abs(expected - present) <= self.settings.tolerances.slack(
                present, state.history
            ):
                return more, expected
        return levels, expected

    def check_steps(self, state: SearchState, levels: int) -> int:
        """The steps to go on with. Those that the user chose stay until they falsify the cost."""
        steps, estimate = state.resolution.steps, self.estimate(state, levels)
        if self.settings.steps is not None:
            scores = estimate.scores
            slack = self.settings.tolerances.slack(float(scores.cost), state.history)
            if abs(self.seen(scores, state.dials) - state.best_value) <= slack:
                return steps
        return max(steps, equivalent_steps(*self._frame(state.doublings), estimate.steps))

    def misjudges_penalties(self, state: SearchState) -> bool:
        """Whether the optimiser has found its way between the nodes of their quadratures."""
        if not (self.whole.total_cost.penalties and state.dials.pressure):
            return False
        verified = self.verify_best(state)
        if state.doublings + 1 >= verified.doublings:  # it has the rule that passed the check
            return False
        seen = self.estimate(state, state.resolution.levels).scores
        tol = self.settings.tolerances.working(state.best_value)
        return verified.scores.quadrature_error(seen, tol) > _PENALTY_PRECISION

    def engine(self, resolution: Resolution) -> str:
        return self._truncated(resolution.levels).flow(self.whole.coordinates.form).method.engine

    def _with_doublings(self, levels: int, doublings: int) -> DesignProblem:
        problem = self._truncated(levels)
        if doublings == 0:
            return problem
        total = problem.total_cost.refined(problem.coordinates.form, Fineness(doublings))
        return dataclasses.replace(problem, total_cost=total)

    def _frame(self, doublings: int) -> tuple[np.ndarray, np.ndarray]:
        """The times that must be edges of steps: those of the states, and the knots."""
        form = self.whole.coordinates.form
        total = self._seen_with(self.whole.system.size, doublings).total_cost
        return np.asarray(total.times(form), float), np.asarray(form.knots())

    def _grid_cost(self, state: SearchState) -> GridCost:
        grid = make_grid(*self._frame(state.doublings), state.resolution.steps)
        if self.whole.total_cost.intervals == 1:
            grid = grid._replace(stops=grid.stops[-1:])
        # Spare steps, so that a finer grid seldom compiles again.
        grid = grid.padded(2 ** math.ceil(math.log2(max(1.5 * grid.size, 128))), len(grid.stops))
        return GridCost(
            self._seen_with(state.resolution.levels, state.doublings),
            jax.device_put(grid),
            jax.tree.map(lambda dial: promote(np.array(dial)), state.dials),
        )

    def more_levels(self, levels: int) -> int:
        return min(levels + max(levels // 2, 2), self.whole.system.size)

    def _levels_to_check_on(self, resolution: Resolution) -> int:
        """More levels, or all of them if a split step on the whole grid is the quicker."""
        levels, form = resolution.levels, self.whole.coordinates.form
        more = self.more_levels(levels)
        if more == self.whole.system.size or not isinstance(self.whole.scheme, Split):
            return more
        grid = make_grid(*self._frame(0), resolution.steps)
        whole, present = (
            problem.flow(form).seconds_per_step(grid)
            for problem in (self.whole, self._truncated(levels))
        )
        return self.whole.system.size if whole <= present * (more / levels) ** 2 else more

    def estimate(self, state: SearchState, levels: int) -> AccurateCost:
        """The scores of the best pulse on so many levels, to the working tolerance."""
        findings = self._findings_on(state)
        if levels not in findings:
            accuracy = self._working_accuracy(state.resolution.steps, state.best_value)
            pulse = self.whole.pulse(state.best)
            problem = self._seen_with(levels, state.doublings)
            findings[levels] = accurate_cost(problem, pulse, accuracy)
        return findings[levels]

    def _findings_on(self, state: SearchState) -> dict[int | None, AccurateCost]:
        """The costs known of its best pulse. A key is their levels, or None for the final one."""
        (best, known), key = self._examined, (state.resolution, state.doublings)
        if best is not state.best or known != key:
            self._examined, self._findings = (state.best, key), {}
        return self._findings

    def _working_accuracy(self, least_steps: int, value: float) -> Accuracy:
        tol = self.settings.tolerances.working(value)
        return Accuracy(tol, least_steps, self.settings.max_steps)
