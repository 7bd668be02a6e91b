"""Finds few steps whose true error is under a tolerance."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._inputs import epsilon, is_single_precision
from . import refusals
from .estimate import Comparison, compare
from .flow import Flow
from .grid import equivalent_steps, make_grid
from .survey import surveys

MAX_STEPS = 4_000_000

# The runs are also compared on the way. A small part of the state that neither resolves has a
# random phase in each, and at one time alone those can agree by chance.
_CHECKPOINTS = 16
_FIRST_STEPS = 8
# A run with more steps than this is worth a look at whether `max_steps` can be enough.
_COSTLY_STEPS = 2048


def default_tolerance() -> float:
    return 1e-4 if is_single_precision() else 1e-8


class Trial(NamedTuple):
    steps: int
    outputs: Comparison  # at the output times
    difference: float  # the largest, checkpoints included
    unseen: float  # what the pulse may do between the samples

    def meets(self, tol: float) -> bool:
        """Twice the difference bounds the error if halving the steps at least halves it."""
        bound = 2 * self.difference + 4 * self.unseen + self.outputs.rounding
        return self.outputs.saturation <= 1 and bound <= tol

    @property
    def converging(self) -> bool:
        """Whether the answer has a correct digit, so that the error follows the order."""
        return self.outputs.saturation <= 1 and self.difference < 0.2 * self.outputs.scale


class Search:
    """`run` raises the steps until they meet `tol`, and lowers them if that overshot."""

    def __init__(
        self, flow: Flow, times: np.ndarray, tol: float, max_steps: int, min_steps: int = 1
    ):
        self.flow, self.times, self.tol, self.max_steps = flow, times, tol, max_steps
        self.scale = float(np.linalg.norm(flow.initial, axis=0).max()) or 1.0
        if tol < 8 * epsilon() * self.scale:
            raise refusals.below_precision(tol, 8 * epsilon() * self.scale)
        self.survey = min(
            surveys(flow, times, 1e-3 * tol / self.scale, max_steps),
            key=lambda survey: survey.steps_for(tol / 8 / self.scale),
        )
        least = max(_FIRST_STEPS, min_steps, flow.resolving_steps or 1)
        self.least = min(least, max_steps)

    def run(self) -> Trial:
        failures: list[Trial] = []
        trial = self._try(self.least)
        while not trial.meets(self.tol):
            failures.append(trial)
            trial = self._try(self._more_steps(failures))
        too_few = failures[-1].steps if failures else trial.steps
        while trial.steps > 1.3 * too_few:
            steps = max(self._predict(trial), math.isqrt(too_few * trial.steps))
            if steps > 0.8 * trial.steps:
                break
            shorter = self._try(steps)
            if shorter.meets(self.tol) and shorter.steps < trial.steps:
                trial = shorter
            else:
                too_few = shorter.steps
        return trial

    def _try(self, steps: int) -> Trial:
        flow = self.flow
        steps = self.survey.rounded_up(max(steps, len(self.times) - 1))
        grid = make_grid(self.times, flow.knots, steps)
        checkpoints = np.linspace(0, grid.stops[-1], _CHECKPOINTS + 1).astype(int)
        stops = np.union1d(grid.stops, checkpoints)
        with np.errstate(invalid="ignore", over="ignore"):
            everywhere = compare(flow, grid._replace(stops=stops))
        asked = np.searchsorted(stops, grid.stops)
        outputs = everywhere._replace(
            states=everywhere.states[asked], differences=everywhere.differences[asked]
        )
        steps = equivalent_steps(self.times, flow.knots, steps)
        unseen = self.survey.unseen(steps) * float(outputs.scale)
        return Trial(steps, outputs, float(everywhere.differences.max()), unseen)

    def _predict(self, trial: Trial) -> int:
        """The steps that would use about half of the allowance, going by the scheme's order."""
        allowance = max(self.tol - float(trial.outputs.rounding), self.tol / 4) / 2
        ratio = 2 * trial.difference / allowance
        by_order = math.ceil(trial.steps * ratio ** (1 / self.flow.scheme.order))
        return max(by_order, self.survey.steps_for(allowance / 4 / (trial.outputs.scale or 1)))

    def _more_steps(self, failures: list[Trial]) -> int:
        """What to try next, unless it has become clear that nothing will do."""
        trial = failures[-1]
        scale = float(trial.outputs.scale) if trial.converging else self.scale
        least = self.survey.steps_for(self.tol / 8 / scale)
        if least > self.max_steps:
            raise refusals.too_rough(
                self.flow, self.tol, self.max_steps, self.survey.rough_times(self.max_steps)
            )
        if trial.converging:
            steps = max(self._predict(trial), math.ceil(1.25 * trial.steps))
        else:
            saturation = np.nan_to_num(trial.outputs.saturation, posinf=0)
            steps = max(least, math.ceil(trial.steps * max(3, 1.2 * math.sqrt(saturation))))

        # A prediction from one trial can be well off, unless it is from near the limit.
        hopeless = trial.steps + self.survey.period > self.max_steps or steps > 4 * self.max_steps
        if steps > _COSTLY_STEPS and not np.isfinite(trial.difference):
            raise refusals.diverged(self.max_steps)
        in_reach = steps <= _COSTLY_STEPS or (trial.converging and 8 * steps > self.max_steps)
        if hopeless or not (in_reach or self._is_feasible):
            angle = max(trial.outputs.angle, 10 * trial.outputs.saturation * trial.steps**2)
            raise refusals.too_many_steps(self.tol, self.max_steps, angle)
        floor = max(epsilon() * scale * (trial.outputs.angle + 4), _stalled_at(failures))
        if floor > 0.8 * self.tol:
            raise refusals.below_precision(self.tol, floor, trial.outputs.angle)
        return min(steps, self.max_steps - self.max_steps % self.survey.period)

    @functools.cached_property
    def _is_feasible(self) -> bool:
        """Runs a few short windows of the finest grid allowed, and scales their error up.

        That errs on the high side, since errors also cancel, hence the wide margin.
        """
        window, span = 16, self.times[-1] - self.times[0]
        share = window / self.max_steps
        errors = []
        for place in (0.09, 0.33, 0.57, 0.81):
            ends = self.times[0] + span * np.array([place, place + share])
            pilot = compare(self.flow, make_grid(ends, self.flow.knots, window))
            errors.append(pilot.differences.max() - 50 * window * epsilon() * pilot.scale)
        return not np.mean(errors) / share > 100 * self.tol


def _stalled_at(failures: list[Trial]) -> float:
    """The error at which rounding has stopped more steps from helping, or else zero."""
    if len(failures) < 3:
        return 0
    first, *later = failures[-3:]
    for trial in later:
        within_rounding = trial.difference < 16 * epsilon() * trial.steps * trial.outputs.scale
        if not (trial.converging and within_rounding and trial.difference > 0.7 * first.difference):
            return 0
    return 2 * min(trial.difference for trial in failures[-3:]) + first.outputs.rounding
