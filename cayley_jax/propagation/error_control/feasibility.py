"""Ends a search for steps as soon as it is clear that it cannot succeed."""

import math

import numpy as np

from ..._inputs import epsilon
from ..flow import Flow
from ..time_grid import make_grid
from . import refusals
from .estimate import Estimate, largest_norms, rounding, run_twice
from .survey import Survey

# Before a run with more steps than this, a pilot shows whether `max_steps` can be enough.
_COSTLY_STEPS = 2048
_PILOT_STEPS = 16
_PILOT_PLACES = (0.09, 0.33, 0.57, 0.81)
# A pilot errs on the high side, since errors also cancel.
_PILOT_MARGIN = 100
# Beyond so many e-folds of decay, each pilot window would replay a transient that happens once.
_PILOT_DAMPING = 1e3
# The work of a series goes with its radians and e-folds. So many count as one of `max_steps`.
_ANGLE_PER_STEP = 16
# No scheme has more than four nodes in a step, so none follows a pulse that is faster than this.
_HALF_WAVES_PER_STEP = 8


class Feasibility:
    def __init__(self, flow: Flow, times: np.ndarray, tol: float, max_steps: int):
        self.flow, self.times, self.tol, self.max_steps = flow, times, tol, max_steps
        self.scale = float(largest_norms(np.asarray(flow.initial)[None])[0]) or 1.0
        if tol < 8 * epsilon() * self.scale:
            raise refusals.below_precision(tol, 8 * epsilon() * self.scale)
        # Each knot is the edge of a step, however few `max_steps` are.
        half_waves = min(flow.half_waves, flow.bandwidth * (times[-1] - times[0]) / np.pi)
        if half_waves > _HALF_WAVES_PER_STEP * max(max_steps, len(flow.knots), _COSTLY_STEPS):
            raise refusals.too_fast(flow.bandwidth, half_waves, max_steps)
        self._piloted = False
        self._stalling: list[float] = []

    def bearable_burden(self) -> float:
        """The radians and e-folds that a series must follow, unless they are too many."""
        turning, damping = self.flow.burden(self.times)
        if turning + damping > _ANGLE_PER_STEP * max(self.max_steps, _COSTLY_STEPS):
            raise refusals.too_many_steps(self.tol, self.max_steps, turning + damping, damping)
        return turning + damping

    def check(self, steps: int, failure: Estimate, survey: Survey, next_steps: int) -> None:
        """Raises `ToleranceError` if `next_steps`, or any more, are in vain after this failure."""
        tol, max_steps = self.tol, self.max_steps
        scale = failure.scale if failure.converging else self.scale
        if survey.steps_for(tol / 8 / scale) > max_steps:
            raise refusals.too_rough(self.flow, tol, max_steps, survey.rough_times(max_steps))
        too_long = failure.shortfall > 1 or (
            self.flow.is_iterative and failure.run.stiffness.max() > 1
        )
        # A factor that goes back in time, as one of `CFCT` does, has a pole where decay is fast.
        too_long |= not self.flow.may_grow and failure.run.damping.max() > 0.1
        if next_steps > _COSTLY_STEPS and not too_long and not np.isfinite(failure.scale):
            raise refusals.diverged()
        angle, decay = failure.run.stiffness.sum(), failure.run.damping.sum()
        exhausted = steps + survey.period > max_steps or next_steps > 4 * max_steps
        if exhausted or self._pilot_fails(steps, failure, next_steps):
            raise refusals.too_many_steps(tol, max_steps, angle, decay)
        floor = rounding(failure.run, scale) + self._noise(steps, failure)
        if floor > 0.8 * tol:
            raise refusals.below_precision(tol, floor, failure.run.sensitivity, decay > angle / 2)

    def _noise(self, steps: int, failure: Estimate) -> float:
        """The error at which more steps have stopped helping, or zero while they still do."""
        longest = (self.times[-1] - self.times[0]) / steps
        within_rounding = failure.difference < 16 * epsilon() * steps * failure.scale
        resolved = (
            max(failure.run.stiffness.max(), self.flow.bandwidth * longest) < 1
            and failure.unseen < failure.difference / 10
        )
        if not (failure.converging and (within_rounding or resolved)):
            self._stalling = []
            return 0
        # Rounding differs from grid to grid. An error that is just the same arose between knots
        # so close that they have not yet been given another step.
        if self._stalling and math.isclose(failure.difference, self._stalling[-1], rel_tol=1e-3):
            self._stalling = []
        self._stalling = [*self._stalling[-2:], failure.difference]
        first, *later = self._stalling
        return 2 * min(self._stalling) if len(later) == 2 and min(later) > 0.7 * first else 0

    def _pilot_fails(self, steps: int, failure: Estimate, next_steps: int) -> bool:
        """Runs short windows of the finest grid allowed, and scales their error up."""
        near_the_limit = failure.converging and 8 * next_steps > self.max_steps
        damped = failure.run.damping.sum() > _PILOT_DAMPING
        if self._piloted or next_steps <= _COSTLY_STEPS or near_the_limit or damped:
            return False
        self._piloted = True
        start, span = self.times[0], self.times[-1] - self.times[0]
        width = span * _PILOT_STEPS / self.max_steps
        spread = [self._window_error(start + span * place, width) for place in _PILOT_PLACES]

        # A short, strong pulse may lie between those windows.
        edges = make_grid(self.times, self.flow.knots, steps).edges
        widths = np.diff(edges)
        rates = failure.run.stiffness[: len(widths)] / np.where(widths > 0, widths, np.inf)
        peak = np.argmax(rates)
        at_peak = self._window_error(float(edges[peak]), width) * max(widths[peak] / width, 1)
        return max(np.mean(spread) * span / width, at_peak) > _PILOT_MARGIN * self.tol

    def _window_error(self, start: float, width: float) -> float:
        ends = np.array([start, min(start + width, self.times[-1])])
        _, _, differences = run_twice(self.flow, make_grid(ends, self.flow.knots, _PILOT_STEPS))
        return differences.max() - 50 * _PILOT_STEPS * epsilon() * self.scale
