"""The search from one guess: when to refine the model of the cost, and when to stop."""

import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from .._inputs import epsilon
from ..propagation.grid import equivalent_steps, make_grid
from ..propagation.refusals import ToleranceError
from ..pulses import Pulse
from .coordinates import Coordinates
from .descent import Descent, Point, final_line_search
from .landscape import Landscape
from .verification import Accuracy, Verified, verify

# The time grid and the levels are checked against the changing pulse after this many iterations.
_CHECK_EVERY = 50
# The state's error on the optimiser's grid, for a cost that may depend on it in any way.
_GENERAL_TOL = 1e-6
# Penalties are reported from this many times the samples, which the optimiser cannot have dodged.
_OVERSAMPLING = 3


class Stop(enum.Enum):
    GOAL = enum.auto()
    ITERATIONS = enum.auto()
    STALLED = enum.auto()
    STATIONARY = enum.auto()
    NOT_FINITE = enum.auto()
    INTERRUPTED = enum.auto()


class Settings(NamedTuple):
    goal: float
    has_goal: bool  # of the user's choosing
    stops_at_goal: bool
    max_iterations: int
    optimizer: optax.GradientTransformation
    steps: int | None
    levels: int | None
    tol: float
    max_steps: int


class Progress(NamedTuple):
    """All that the rest of a run depends on. It is replaced whole, so it is never half updated."""

    point: Point
    best: Float[Array, " size"]
    best_value: float
    history: Float[np.ndarray, " iterations+1"]
    since: int  # the first entry of `history` that is from the present grid and levels
    steps: int
    levels: int
    target: float  # the value at which to verify again, once the goal itself has proved too high

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


class Outcome(NamedTuple):
    verified: Verified
    stop: Stop
    history: Float[np.ndarray, " iterations+1"]
    seen: float  # the best value, as the optimiser saw it
    steps: int
    levels: int
    engine: str


class Run:
    def __init__(self, landscape: Landscape, guess: Pulse, settings: Settings):
        self.whole, self.guess, self.settings = landscape, guess, settings
        form = landscape.coordinates.form
        self._intervals = max(
            (penalty.intervals(form) for penalty in landscape.penalties), default=1
        )
        self._truncated = functools.cache(landscape.truncated)
        self._descent = functools.lru_cache(1)(self._make_descent)
        self._last_verified: tuple[Array, Verified] | None = None

    def pulse(self, x: Float[Array, " size"]) -> Pulse:
        return _pulse_at(self.whole.coordinates, x)

    def finish(self, progress: Progress | None, watch: Callable[[Progress], bool]) -> Outcome:
        """Goes on from `progress`, or from the guess, showing `watch` each iteration.

        `watch` returns True to stop the run. Any progress that it saw can be passed back here.
        """
        settings = self.settings
        levels = min(settings.levels or self.whole.system.size, self.whole.system.size)
        steps = self._steps_for(self.guess, levels, math.inf, least=1)
        # On a stand-in, the search is far cheaper than verifying the guess would be.
        guess = self._verify(self.guess, steps) if levels == self.whole.system.size else None
        if guess is not None and guess.refusal is not None and settings.steps is None:
            raise guess.refusal
        stop = Stop.GOAL if guess is not None and self._meets_goal(guess) else None
        try:
            if stop is None and progress is None:
                progress = self._begin(steps, levels)
            while stop is None and progress is not None:
                if watch(progress):
                    raise KeyboardInterrupt
                progress, stop = self._review(progress)
                progress = progress if stop else self._advance(progress)
        except KeyboardInterrupt:
            stop = Stop.INTERRUPTED
        assert stop is not None
        if progress is None:
            guess = guess or self._verify(self.guess, steps)
            total = float(guess.scores.total)
            return Outcome(
                guess, stop, np.array([total]), total, steps, levels, self._engine(levels)
            )
        best = self._verify_best(progress)
        if guess is not None and not best.scores.total < guess.scores.total:
            best = guess
        steps, levels = progress.steps, progress.levels
        return Outcome(
            best, stop, progress.history, progress.best_value, steps, levels, self._engine(levels)
        )

    def _begin(self, steps: int, levels: int) -> Progress:
        point = self._descent(steps, levels).at(self.whole.coordinates.start)
        value = float(point.value)
        return Progress(point, point.x, value, np.array([value]), 0, steps, levels, math.inf)

    def _advance(self, progress: Progress) -> Progress:
        point = self._descent(progress.steps, progress.levels).after(progress.point)
        value = float(point.value)
        progress = progress._replace(point=point, history=np.append(progress.history, value))
        return (
            progress._replace(best=point.x, best_value=value)
            if value < progress.best_value
            else progress
        )

    def _review(self, progress: Progress) -> tuple[Progress, Stop | None]:
        goal, slope = self.settings.goal, np.abs(progress.point.gradient).max()
        if not math.isfinite(progress.history[-1] + slope):
            return progress, Stop.NOT_FINITE
        arrived = self.settings.stops_at_goal and progress.best_value <= min(goal, progress.target)
        if (
            progress.iterations == 0
            and not arrived
            and slope <= 4 * epsilon() * abs(progress.best_value)
        ):
            return progress, Stop.STATIONARY
        stalled = self._has_stalled(progress)
        if arrived or stalled or len(progress.history) % _CHECK_EVERY == 0:
            levels = self._levels_for(progress, confirm=arrived or stalled)
            if arrived and levels == progress.levels:
                verified = self._verify_best(progress)
                if self._meets_goal(verified) or verified.refusal is not None:
                    return progress, Stop.GOAL
            steps = self._refined_steps(progress, levels)
            if (steps, levels) != (progress.steps, progress.levels):
                progress = self._remodelled(progress, steps, levels)
            elif stalled:
                return progress, Stop.STALLED
            elif arrived:  # the optimiser's view is a little rosy, so it must aim lower
                excess = float(self._verify_best(progress).scores.cost) - goal
                progress = progress._replace(target=progress.best_value - 2 * excess)
        exhausted = progress.iterations >= self.settings.max_iterations
        return progress, Stop.ITERATIONS if exhausted else None

    def _has_stalled(self, progress: Progress) -> bool:
        # Without a line search, an optimiser may rest on purpose, to warm up or to accumulate.
        patience = 20 if final_line_search(progress.point.state) else 200
        recent = progress.history[progress.since :][-patience:]
        if len(recent) < patience:
            return False
        scale, share = np.abs(progress.history).max(), 1e-10
        if self.whole.objective.is_infidelity:
            scale, share = 1, 1e-5 if self.whole.penalties else share
        return bool(np.ptp(recent) <= 4 * epsilon() * scale + share * abs(recent[-1]))

    def _meets_goal(self, verified: Verified) -> bool:
        return self.settings.stops_at_goal and verified.scores.cost <= self.settings.goal

    def _levels_for(self, progress: Progress, confirm: bool) -> int:
        """More, if half as many again give another cost; or, to `confirm`, if all of them do."""
        size, levels = self.whole.system.size, progress.levels
        if levels == size:
            return levels
        more, best = min(levels + max(levels // 2, 2), size), self.pulse(progress.best)
        tol = self._working_tol(progress.best_value)
        accuracy = Accuracy(tol, progress.steps, self.settings.max_steps, self._intervals)
        present, wider = (verify(self._truncated(k), best, accuracy) for k in (levels, more))
        if self._disagree(progress, present, wider):
            return more
        if confirm and not self._meets_goal(whole := self._verify_best(progress)):
            return more if self._disagree(progress, present, whole) else levels
        return levels

    def _disagree(self, progress: Progress, first: Verified, second: Verified) -> bool:
        cost = float(first.scores.cost)
        if self.whole.objective.is_infidelity:
            slack = max(cost, self.settings.goal, self.settings.tol) / 4
        else:
            slack = 10 * self._working_tol(cost) * np.abs(progress.history).max()
        return not abs(second.scores.cost - cost) <= slack

    def _refined_steps(self, progress: Progress, levels: int) -> int:
        best = self.pulse(progress.best)
        try:
            return self._steps_for(best, levels, progress.best_value, least=progress.steps)
        except ToleranceError:  # the final verification has the last word, and reports it
            return progress.steps

    def _steps_for(self, pulse: Pulse, levels: int, value: float, least: int) -> int:
        steps = self.settings.steps
        if steps is None:
            flow, tol = self._truncated(levels).flow(pulse), self._working_tol(value)
            accuracy = Accuracy(tol, least, self.settings.max_steps, self._intervals)
            steps = accuracy.search(flow, pulse).run().steps
        return max(least, equivalent_steps(*self._frame(), steps))

    def _working_tol(self, value: float) -> float:
        """The error of the state that the optimiser can live with, at this value of the cost."""
        goal = max(self.settings.goal, 0)
        if not self.whole.objective.is_infidelity:
            tol = _GENERAL_TOL
        elif self.whole.system.is_open:  # the cost is linear in a density matrix
            tol = min(max(goal, value) / 100, 1e-4)
        else:  # an error e moves an infidelity near the goal by up to 2 sqrt(goal) e
            tol = min(math.sqrt(goal) / 20, 1e-3)
        return max(tol, self.settings.tol)

    def _remodelled(self, progress: Progress, steps: int, levels: int) -> Progress:
        """Every point has a new value. With other levels, what the optimiser learnt is void."""
        descent, point = self._descent(steps, levels), progress.point
        best = descent.at(progress.best)
        point = descent.at(point.x, point.state) if levels == progress.levels else best
        if point.value < best.value:
            best = point
        history = progress.history
        return Progress(
            point, best.x, float(best.value), history, len(history), steps, levels, math.inf
        )

    def _make_descent(self, steps: int, levels: int) -> Descent:
        grid = make_grid(*self._frame(), steps)
        if self._intervals == 1:
            grid = grid._replace(stops=grid.stops[-1:])
        if self.settings.steps is None:  # spare steps, so that a finer grid seldom compiles again
            room = 2 ** math.ceil(math.log2(max(1.5 * grid.size, 128)))
            grid = grid.padded(room, len(grid.stops))
        return Descent(self.settings.optimizer, self._truncated(levels), jax.device_put(grid))

    def _frame(self) -> tuple[np.ndarray, np.ndarray]:
        """The output times and the knots of the optimiser's grid."""
        form = self.whole.coordinates.form
        return np.linspace(0, float(form.duration), self._intervals + 1), np.asarray(form.knots())

    def _verify_best(self, progress: Progress) -> Verified:
        if self._last_verified is None or self._last_verified[0] is not progress.best:
            verified = self._verify(self.pulse(progress.best), progress.steps)
            self._last_verified = progress.best, verified
        return self._last_verified[1]

    def _verify(self, pulse: Pulse, steps: int) -> Verified:
        """On the whole system, to the final `tol`, and on at least twice the steps."""
        intervals = 1 if self._intervals == 1 else _OVERSAMPLING * self._intervals
        accuracy = Accuracy(self.settings.tol, 2 * steps, self.settings.max_steps, intervals)
        return verify(self.whole, pulse, accuracy)

    def _engine(self, levels: int) -> str:
        return self._truncated(levels).flow(self.guess).method.engine


_pulse_at = eqx.filter_jit(Coordinates.pulse)
