"""The search from one guess: when to go on, when to look more closely, and when to stop."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from .._inputs import epsilon
from ..pulses import Pulse
from .descent import final_line_search
from .landscape import Landscape
from .progress import Outcome, Progress, Resolution, Settings, Stop
from .referee import Referee
from .verification import Verified, unverified

# The resolution is checked against the changing pulse after this many iterations.
_CHECK_EVERY = 50


class Run:
    def __init__(self, whole: Landscape, guess: Pulse, settings: Settings):
        self.whole, self.guess, self.settings = whole, guess, settings
        self.referee = Referee(whole, settings)

    def finish(self, progress: Progress | None, watch: Callable[[Progress], bool]) -> Outcome:
        """Goes on from `progress`, or from the guess, showing `watch` each iteration.

        `watch` returns True to stop the run. Any progress that it saw can be passed back here.
        """
        resolution, guess, stop = Resolution(1, self.whole.system.size), None, None
        with contextlib.suppress(KeyboardInterrupt):
            resolution = self.referee.first_resolution(self.guess)
            guess = self._verified_guess(resolution)
            if guess is not None and self._meets_goal(guess):
                return _without_search(guess, Stop.GOAL, resolution)
            progress = progress or self._begin(resolution)
            while stop is None and not watch(progress):
                progress, stop = self._review(progress)
                progress = progress if stop else self._advance(progress)
        if progress is None:
            guess = guess or unverified(self.whole, self.guess)
            return _without_search(guess, Stop.INTERRUPTED, resolution)
        return self._outcome(progress, stop or Stop.INTERRUPTED, guess)

    def _verified_guess(self, resolution: Resolution) -> Verified | None:
        """None on a few levels, where the search is far cheaper than this would be."""
        if resolution.levels < self.whole.system.size:
            return None
        guess = self.referee.verify(self.guess, resolution)
        if guess.refusal is not None and self.settings.steps is None:
            raise guess.refusal
        return guess

    def _outcome(self, progress: Progress, stop: Stop, guess: Verified | None) -> Outcome:
        try:
            best = self.referee.verify_best(progress)
            if guess is not None and not best.scores.total < guess.scores.total:
                best = guess
        except KeyboardInterrupt:
            best, stop = unverified(self.whole, self.whole.pulse(progress.best)), Stop.INTERRUPTED
        return Outcome(best, stop, progress.history, progress.best_value, progress.resolution)

    def _begin(self, resolution: Resolution) -> Progress:
        point = self.referee.descent(resolution).at(self.whole.coordinates.start)
        value = float(point.value)
        return Progress(point, point.x, value, np.array([value]), resolution, 0, math.inf)

    def _advance(self, progress: Progress) -> Progress:
        point = self.referee.descent(progress.resolution).after(progress.point)
        value = float(point.value)
        if value < progress.best_value:
            progress = progress._replace(best=point.x, best_value=value)
        return progress._replace(point=point, history=np.append(progress.history, value))

    def _review(self, progress: Progress) -> tuple[Progress, Stop | None]:
        settings, value, stop = self.settings, progress.best_value, None
        slope = np.abs(progress.point.gradient).max()
        if not math.isfinite(progress.history[-1] + slope):
            return progress, Stop.NOT_FINITE
        arrived = settings.stops_at_goal and value <= min(settings.goal, progress.target)
        if progress.iterations == 0 and not arrived and slope <= 4 * epsilon() * abs(value):
            levels = self.referee.more_levels(progress.resolution.levels)
            if levels == progress.resolution.levels:
                return progress, Stop.STATIONARY
            # The initial state or the target may lie wholly outside the levels kept.
            resolution = Resolution(self.referee.check_steps(progress, levels), levels)
            return self._review(self._refined(progress, resolution))
        stalled = self._has_stalled(progress)
        if arrived or stalled or len(progress.history) % _CHECK_EVERY == 0:
            progress, stop = self._look_closely(progress, stalled, arrived)
        if stop is None and progress.iterations >= settings.max_iterations:
            stop = Stop.ITERATIONS
        return progress, stop

    def _look_closely(
        self, progress: Progress, stalled: bool, arrived: bool
    ) -> tuple[Progress, Stop | None]:
        levels, cost = self.referee.check_levels(progress, stalled, arrived)
        excess = cost - self.settings.goal
        if arrived and levels == progress.resolution.levels and excess <= 0:
            return progress, Stop.GOAL
        resolution = Resolution(self.referee.check_steps(progress, levels), levels)
        if resolution != progress.resolution:
            return self._refined(progress, resolution), None
        if arrived:  # the optimiser's view is a little rosy, so it must aim lower
            progress = progress._replace(target=progress.best_value - 2 * excess)
        return progress, Stop.STALLED if stalled else None

    def _refined(self, progress: Progress, resolution: Resolution) -> Progress:
        """Every point has a new value. With other levels, what the optimiser learnt is void."""
        descent, history = self.referee.descent(resolution), progress.history
        point = best = descent.at(progress.best)
        if resolution.levels == progress.resolution.levels:
            point = descent.at(progress.point.x, like=progress.point)
        if point.value < best.value:
            best = point
        value = float(best.value)
        return Progress(point, best.x, value, history, resolution, len(history), math.inf)

    def _has_stalled(self, progress: Progress) -> bool:
        # Without a line search, an optimiser may rest on purpose, to warm up or to accumulate.
        patience = 20 if final_line_search(progress.point.state) else 200
        recent = progress.history[progress.since :][-patience:]
        if len(recent) < patience:
            return False
        scale, share = np.abs(progress.history).max(), 1e-10
        if self.whole.objective._is_infidelity:
            scale, share = 1, 1e-5 if self.whole.penalties else share
        return bool(np.ptp(recent) <= 4 * epsilon() * scale + share * abs(recent[-1]))

    def _meets_goal(self, verified: Verified) -> bool:
        return self.settings.stops_at_goal and verified.scores.cost <= self.settings.goal


def _without_search(guess: Verified, stop: Stop, resolution: Resolution) -> Outcome:
    total = float(guess.scores.total)
    return Outcome(guess, stop, np.array([total]), total, resolution)
