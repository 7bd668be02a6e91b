"""Chooses the resolution at which the optimiser sees a problem, and catches it exploiting that."""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array

from ..propagation.grid import equivalent_steps, make_grid
from ..pulses import Pulse
from .descent import Descent
from .landscape import Landscape
from .progress import Progress, Resolution, Settings
from .verification import Accuracy, Verified, verify

# The state's error on the optimiser's grid, for a cost that may depend on it in any way.
_GENERAL_TOL = 1e-6
# Penalties are reported from this many times the samples, which the optimiser cannot have dodged.
_OVERSAMPLING = 3


class Referee:
    def __init__(self, whole: Landscape, settings: Settings):
        self.whole, self.settings = whole, settings
        form = whole.coordinates.form
        self._intervals = max((penalty._intervals(form) for penalty in whole.penalties), default=1)
        self._frame = np.linspace(0, float(form.duration), self._intervals + 1), form.knots()
        self._truncated = functools.cache(whole.truncated)
        self._examined: tuple[Array | None, Resolution | None] = None, None
        self._findings: dict[int | None, Verified] = {}
        self.descent = functools.lru_cache(1)(self._descent)

    def first_resolution(self, guess: Pulse) -> Resolution:
        size, steps = self.whole.system.size, self.settings.steps
        levels = min(self.settings.levels or size, size)
        if steps is None:
            flow = self._truncated(levels).flow(guess)
            steps = self._working_accuracy(1, math.inf).search(flow, guess).run().steps
        return Resolution(equivalent_steps(*self._frame, steps), levels)

    def verify(self, pulse: Pulse, resolution: Resolution) -> Verified:
        """On the whole system, to the final `tol`, and on at least twice the steps."""
        intervals = 1 if self._intervals == 1 else _OVERSAMPLING * self._intervals
        tol, max_steps = self.settings.tol, self.settings.max_steps
        accuracy = Accuracy(tol, 2 * resolution.steps, max_steps, intervals)
        if (levels := self.more_levels(resolution.levels)) < self.whole.system.size:
            # Grids that are too coarse are found out far more cheaply on a few levels.
            rehearsal = verify(self._truncated(levels), pulse, accuracy)
            accuracy = accuracy._replace(least_steps=rehearsal.steps)
        return verify(self.whole, pulse, accuracy)

    def verify_best(self, progress: Progress) -> Verified:
        findings = self._findings_on(progress)
        if None not in findings:
            findings[None] = self.verify(self.whole.pulse(progress.best), progress.resolution)
        return findings[None]

    def check_levels(self, progress: Progress, stalled: bool, arrived: bool) -> tuple[int, float]:
        """The levels to go on with and, if the optimiser has `arrived`, the cost to expect.

        Half as many levels again are asked first, as the whole system may be slow to answer.
        """
        size, levels = self.whole.system.size, progress.resolution.levels
        if levels == size:
            return levels, float(self.verify_best(progress).scores.cost) if arrived else math.nan
        more = self.more_levels(levels)
        present, wider = (float(self._estimate(progress, k).scores.cost) for k in (levels, more))
        expected = wider + abs(wider - present)
        if not abs(wider - present) <= self._slack(progress, present):
            return more, expected
        if stalled or (arrived and expected <= self.settings.goal):
            expected = float(self.verify_best(progress).scores.cost)
            if not abs(expected - present) <= self._slack(progress, present):
                return more, expected
        return levels, expected

    def check_steps(self, progress: Progress, levels: int) -> int:
        """The steps to go on with. Those that the user chose stay until they falsify the cost."""
        steps, estimate = progress.resolution.steps, self._estimate(progress, levels)
        if self.settings.steps is not None:
            scores = estimate.scores
            if abs(scores.total - progress.best_value) <= self._slack(progress, scores.cost):
                return steps
        return max(steps, equivalent_steps(*self._frame, estimate.steps))

    def engine(self, resolution: Resolution) -> str:
        return self._truncated(resolution.levels).flow(self.whole.coordinates.form).method.engine

    def _descent(self, resolution: Resolution) -> Descent:
        grid = make_grid(*self._frame, resolution.steps)
        if self._intervals == 1:
            grid = grid._replace(stops=grid.stops[-1:])
        # Spare steps, so that a finer grid seldom compiles again.
        grid = grid.padded(2 ** math.ceil(math.log2(max(1.5 * grid.size, 128))), len(grid.stops))
        landscape = self._truncated(resolution.levels)
        return Descent(self.settings.optimizer, landscape, jax.device_put(grid))

    def more_levels(self, levels: int) -> int:
        return min(levels + max(levels // 2, 2), self.whole.system.size)

    def _estimate(self, progress: Progress, levels: int) -> Verified:
        findings = self._findings_on(progress)
        if levels not in findings:
            accuracy = self._working_accuracy(progress.resolution.steps, progress.best_value)
            pulse = self.whole.pulse(progress.best)
            findings[levels] = verify(self._truncated(levels), pulse, accuracy)
        return findings[levels]

    def _findings_on(self, progress: Progress) -> dict[int | None, Verified]:
        """Of its best pulse: estimates by their levels, and the verification under None."""
        best, resolution = self._examined
        if best is not progress.best or resolution != progress.resolution:
            self._examined, self._findings = (progress.best, progress.resolution), {}
        return self._findings

    def _slack(self, progress: Progress, cost: float) -> float:
        """By how much two resolutions may differ on this cost."""
        if self.whole.objective._is_infidelity:
            return max(cost, self.settings.goal, self.settings.tol) / 4
        return 10 * self._working_tol(cost) * np.abs(progress.history).max()

    def _working_accuracy(self, least_steps: int, value: float) -> Accuracy:
        tol = self._working_tol(value)
        return Accuracy(tol, least_steps, self.settings.max_steps, self._intervals)

    def _working_tol(self, value: float) -> float:
        """The error of the state that the optimiser can live with, at this value of the cost."""
        goal = max(self.settings.goal, 0)
        if not self.whole.objective._is_infidelity:
            tol = _GENERAL_TOL
        elif self.whole.system.is_open:  # the cost is linear in a density matrix
            tol = min(max(goal, value) / 100, 1e-4)
        else:  # an error e moves an infidelity near the goal by up to 2 sqrt(goal) e
            tol = min(math.sqrt(goal) / 20, 1e-3)
        return max(tol, self.settings.tol)
