"""The search from one guess: when to go on, when to look more closely, and when to stop."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from .._inputs import epsilon, promote
from ..propagation import ToleranceError
from ..pulses import Pulse
from .accurate_cost import AccurateCost, unknown_cost
from .methods import Point
from .problem import DesignProblem
from .refinement import Refinement
from .state import Outcome, Resolution, SearchState, Settings, Stop
from .tightening import first_dials, loosened, tightened
from .total_cost import Dials, Scores

_BISECTIONS = 10  # of the way back to the guess, from a best pulse that itself causes an error


class Run:
    """The search from one guess.

    `lossless` is a run on the same system without its decay, whose result is the first iterate.
    """

    def __init__(
        self, whole: DesignProblem, guess: Pulse, settings: Settings, lossless: "Run | None" = None
    ):
        self.whole, self.guess, self.settings, self.lossless = whole, guess, settings, lossless
        self.method, self.refinement = settings.method, Refinement(whole, settings)

    def finish(self, state: SearchState | None, watch: Callable[[SearchState], bool]) -> Outcome:
        """Goes on from `state`, or from the guess, showing `watch` each iteration.

        `watch` returns True to stop the run. Any state that it saw can be passed back here.
        """
        resolution, guess, stop = Resolution(1, self.whole.system.size), None, None
        with contextlib.suppress(KeyboardInterrupt):
            resolution, guess = self.refinement.examine_guess(self.guess)
            if guess is not None and self.settings.stops_at_goal and self._meets_goal(guess):
                return _without_search(guess, Stop.GOAL, resolution)
            state = state or self._begin(resolution)
            while stop is None and not watch(state):
                try:
                    state, stop = self._review(state)
                    state = state if stop else self._advance(state)
                except Exception as error:
                    return self._salvaged(state, error, guess)
        if state is None:
            return _without_search(
                guess or unknown_cost(self.whole, self.guess), Stop.INTERRUPTED, resolution
            )
        try:
            return self._outcome(state, stop or Stop.INTERRUPTED, guess)
        except Exception as error:
            return self._salvaged(state, error, guess)

    def blank_state(self) -> SearchState:
        """A state of the right shapes, for a checkpoint to fill."""
        x = self.whole.coordinates.start
        point = Point(x, promote(np.zeros(())), x, self.method.blank_memory(x))
        dials = first_dials(self.whole.total_cost, self.whole.coordinates.form)
        return SearchState(point, x, 0.0, np.zeros(1), Resolution(0, 0), 0, 0.0, dials)

    def rescored(self, state: SearchState) -> SearchState:
        """A state from an earlier version, begun anew from its best if that saw a wrong cost."""
        cost, point = self.refinement.grid_cost(state), state.point
        value = float(self.method.start(cost, point.x, point.memory).value)
        if not abs(value - float(point.value)) > epsilon() ** 0.3 * abs(value) + 100 * epsilon():
            return state
        blank = self.blank_state()
        plan = blank.plan and blank.plan._replace(began=state.iterations)
        state = self._loosened(state._replace(dials=blank.dials, plan=plan))
        return self._restarted(state, state.best)

    def _begin(self, resolution: Resolution) -> SearchState:
        state = self.blank_state()._replace(history=np.empty(0), resolution=resolution)
        state = self._restarted(self._loosened(state), self.whole.coordinates.start)
        return state._replace(history=np.array([state.best_value]))

    def _restarted(self, state: SearchState, x: Array, memory: object = None) -> SearchState:
        """The state at `x` once the cost has changed, so that no earlier value can be compared."""
        point = self.method.start(self.refinement.grid_cost(state), x, memory)
        value, since = float(point.value), len(state.history)
        return state._replace(point=point, best=x, best_value=value, since=since, target=math.inf)

    def _with_head_start(self, state: SearchState, lossless: "Run") -> SearchState | None:
        """The state after a design without decay, if Gauss-Newton finds one that is better."""

        def has_left_newton(seen: SearchState) -> bool:
            return lossless.method.name(seen.point) != "gauss-newton"

        try:
            outcome = lossless.finish(None, has_left_newton)
        except ToleranceError:
            return None
        if outcome.stop is Stop.INTERRUPTED and outcome.method in ("gauss-newton", "none"):
            raise KeyboardInterrupt
        x, levels = self.whole.coordinates.of(outcome.verified.pulse), state.resolution.levels
        steps = self.refinement.check_steps(state._replace(best=x), levels)
        ahead = self._restarted(state._replace(resolution=Resolution(steps, levels)), x)
        if len(outcome.history) == 1 or not ahead.best_value < state.best_value:
            return None
        return ahead._replace(history=np.append(state.history, ahead.best_value), head_start=True)

    def _advance(self, state: SearchState) -> SearchState:
        lossless = self.lossless if state.iterations == 0 else None
        if lossless and (ahead := self._with_head_start(state, lossless)):
            return ahead
        point = self.method.step(self.refinement.grid_cost(state), state.point)
        value = float(point.value)
        # After a gradient of NaN, a line search may give its old value with a new point of NaN.
        if value < state.best_value and np.isfinite(np.asarray(point.x)).all():
            state = state._replace(best=point.x, best_value=value)
        return state._replace(point=point, history=np.append(state.history, value))

    def _review(self, state: SearchState) -> tuple[SearchState, Stop | None]:
        """The state from which to take the next step, or the reason to take none."""
        settings, value, stop = self.settings, state.best_value, None
        slope = np.abs(state.point.gradient).max()
        is_finite = math.isfinite(float(state.point.value) + slope)
        arrived = self._stops_at_goal(state) and value <= min(settings.goal, state.target)
        is_flat = not arrived and slope <= 4 * epsilon() * abs(value)
        if state.iterations == 0 and (is_flat or not is_finite):
            # The initial state or the target may lie wholly outside the levels kept.
            levels = self.refinement.more_levels(state.resolution.levels)
            if levels > state.resolution.levels:
                resolution = Resolution(self.refinement.check_steps(state, levels), levels)
                state = self._refined(state, resolution)
                return self._review(state._replace(history=np.array([state.best_value])))
        if not is_finite or (state.iterations == 0 and is_flat):
            return state, Stop.STATIONARY if is_finite else Stop.NOT_FINITE
        stalled = self._has_stalled(state)
        if (
            arrived
            or stalled
            or len(state.history) % self.method.pace(state.point).check_every == 0
        ):
            state, stop = self._look_closely(state, stalled, arrived)
        if stop is None and state.iterations >= settings.max_iterations:
            stop = Stop.ITERATIONS
        return state, stop

    def _look_closely(
        self, state: SearchState, stalled: bool, arrived: bool
    ) -> tuple[SearchState, Stop | None]:
        levels, cost = self.refinement.check_levels(state, stalled, arrived)
        excess = cost - self.settings.goal
        keeps_limits = (
            self.whole.total_cost.gauge is None
            or self.refinement.estimate(state, levels).keeps_limits
        )
        if arrived and levels == state.resolution.levels and excess <= 0 and keeps_limits:
            return state, Stop.GOAL
        resolution = Resolution(self.refinement.check_steps(state, levels), levels)
        if resolution != state.resolution:
            return self._refined(state, resolution), None
        if stalled and self.refinement.misjudges_penalties(state):
            return self._restarted(state._replace(doublings=state.doublings + 1), state.best), None
        if (
            self.whole.total_cost.has_dials
            and (dials := self._tightened(state, stalled or arrived)) is not state.dials
        ):
            memory = state.point.memory if np.array_equal(state.point.x, state.best) else None
            return self._restarted(state._replace(dials=dials), state.best, memory), None
        if arrived and excess > 0:  # the optimiser's view is a little rosy, so it must aim lower
            state = state._replace(target=state.best_value - 2 * excess)
        return state, Stop.STALLED if stalled else None

    def _tightened(self, state: SearchState, is_at_rest: bool) -> Dials:
        recent = state.history[state.since :][-self.method.pace(state.point).check_every // 2 :]
        gain = 0 if is_at_rest else np.ptp(recent) if len(recent) > 1 else math.inf
        found = self.refinement.estimate(state, state.resolution.levels)
        return tightened(self.whole.total_cost, found, state.dials, gain, self._unit(state))

    def _loosened(self, state: SearchState) -> SearchState:
        """The state with dials that suit a fresh start from its best point."""
        if not self.whole.total_cost.has_dials:
            return state
        scores = self.refinement.estimate(state, state.resolution.levels).scores
        unit = self._unit(state._replace(history=np.append(state.history, scores.member_costs)))
        return state._replace(dials=loosened(scores, state.dials, unit))

    def _unit(self, state: SearchState) -> float:
        """The size of the objective."""
        return 1 if self.whole.objective._is_infidelity else np.abs(state.history).max() or 1

    def _refined(self, state: SearchState, resolution: Resolution) -> SearchState:
        """The state at a finer resolution. The method keeps its memory unless the levels change."""
        finer, point = state._replace(resolution=resolution), state.point
        if resolution.levels != state.resolution.levels:
            return self._restarted(finer, state.best)
        best = finer if np.array_equal(point.x, state.best) else self._restarted(finer, state.best)
        moved = self._restarted(finer, point.x, point.memory)
        if best is finer or moved.best_value < best.best_value:
            return moved
        return best._replace(point=moved.point)

    def _has_stalled(self, state: SearchState) -> bool:
        patience = self.method.pace(state.point).patience
        recent = state.history[state.since :][-patience:]
        if len(recent) < patience:
            return False
        is_still = np.ptp(recent) <= self._negligible_change(state, recent[-1])
        return bool(is_still) or self._is_crawling(state)

    def _is_crawling(self, state: SearchState) -> bool:
        """Whether an infidelity has come down to a floor far above its goal, such as decay sets."""
        count, whole = self.method.pace(state.point).crawl, self.whole
        if (
            whole.total_cost.is_balanced
            or whole.total_cost.has_dials
            or not whole.objective._is_infidelity
        ):
            return False
        recent, value = state.history[state.since :][-count:], state.best_value
        is_short_of_goal = 2 * self.settings.goal < value < 0.5
        return len(recent) == count and is_short_of_goal and np.ptp(recent) < value / 1000

    def _negligible_change(self, state: SearchState, value: float) -> float:
        is_balanced = self.whole.objective._is_infidelity and self.whole.total_cost.is_balanced
        return 4 * epsilon() * self._unit(state) + (1e-5 if is_balanced else 1e-10) * abs(value)

    def _stops_at_goal(self, state: SearchState) -> bool:
        return self.settings.stops_at_goal

    def _meets_goal(self, verified: AccurateCost) -> bool:
        return verified.is_usable and bool(verified.scores.cost <= self.settings.goal)

    def _outcome(self, state: SearchState, stop: Stop, guess: AccurateCost | None) -> Outcome:
        try:
            last = self.refinement.verify_best(state)
            best = self._best_of(state, last, guess)
        except KeyboardInterrupt:
            best = last = unknown_cost(self.whole, self.whole.pulse(state.best))
            stop = Stop.INTERRUPTED
        total = self.refinement.seen(last.scores, state.dials)
        misjudged = (
            state.best_value if abs(total - state.best_value) > abs(total) / 10 else math.nan
        )
        return Outcome(best, stop, state.history, misjudged, self._name(state), state.resolution)

    def _salvaged(
        self, state: SearchState, error: Exception, guess: AccurateCost | None
    ) -> Outcome:
        """The best pulse that can be scored. Before the first step there is none to lose."""
        if state.iterations == 0:
            raise error
        outcome, start = None, self.whole.coordinates.start
        share, failed, passed = 0.0, 0.0, 1.0
        for _ in range(_BISECTIONS):
            try:
                nearer = state._replace(best=state.best + share * (start - state.best))
                outcome, passed = self._outcome(nearer, Stop.ERROR, guess), share
            except Exception:
                failed = share
            if (share := (failed + passed) / 2) == 0:
                break
        found = (
            outcome.verified if outcome else self.refinement.verify(self.guess, state.resolution)
        )
        name = self._name(state)
        return Outcome(found, Stop.ERROR, state.history, math.nan, name, state.resolution, error)

    def _name(self, state: SearchState) -> str:
        before = "gauss-newton without decay, then " if state.head_start else ""
        return before + self.method.name(state.point)

    def _best_of(
        self, state: SearchState, last: AccurateCost, guess: AccurateCost | None
    ) -> AccurateCost:
        """The search starts a little inside the limits, so it can end above the guess."""
        if guess is None or not self._prefers(guess, last, lambda scores: scores.total()):
            return last
        return self.refinement.verify(self.guess, state.resolution)

    def _prefers(
        self, guess: AccurateCost, found: AccurateCost, value: Callable[[Scores], Array]
    ) -> bool:
        """A pulse that exceeds its limits is worth more than a guess that merely keeps them."""
        if guess.keeps_limits != found.keeps_limits and (
            found.keeps_limits or self._meets_goal(guess)
        ):
            return guess.keeps_limits
        return not value(found.scores) < value(guess.scores)


def _without_search(guess: AccurateCost, stop: Stop, resolution: Resolution) -> Outcome:
    return Outcome(
        guess, stop, np.array([float(guess.scores.total())]), math.nan, "none", resolution
    )
