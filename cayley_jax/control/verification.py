"""The cost of a pulse with the error under control, which the optimiser's own grid may not have."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..propagation.flow import Passage
from ..propagation.grid import make_grid
from ..propagation.refusals import ToleranceError
from ..propagation.search import Search
from ..pulses import Pulse
from ..pulses.filtered import with_filters_checked
from .evaluation import weights_of
from .landscape import Landscape, Scores


class Verified(NamedTuple):
    pulse: Pulse
    scores: Scores
    report: dict[str, Any]
    passage: Passage | None
    steps: int
    refusal: ToleranceError | None  # why the error could not be brought within `tol`


class Accuracy(NamedTuple):
    tol: float
    least_steps: int
    max_steps: int
    intervals: int  # between the states that penalties look at

    def times(self, pulse: Pulse) -> np.ndarray:
        return np.linspace(0, float(pulse.duration), self.intervals + 1)

    def search(self, flow: Any, pulse: Pulse) -> Search:
        most = max(self.max_steps, self.least_steps)
        return Search(flow, self.times(pulse), self.tol, most, self.least_steps)


def verify(landscape: Landscape, pulse: Pulse, accuracy: Accuracy) -> Verified:
    """If `tol` is out of reach, the scores are those of the least steps, with the reason."""
    pulse, refusal = _with_filters_checked(pulse)
    flow = landscape.flow(pulse)
    try:
        trial = accuracy.search(flow, pulse).run()
        passage, steps = trial.estimate.run, trial.steps
    except ToleranceError as error:
        grid = make_grid(accuracy.times(pulse), flow.knots, accuracy.least_steps)
        passage, steps, refusal = flow.traverse(grid), accuracy.least_steps, error
    scores, report = jax.device_get(_assess(landscape, pulse, flow.unpack(passage.states)))
    return Verified(pulse, scores, report, passage, steps, refusal)


def unverified(landscape: Landscape, pulse: Pulse) -> Verified:
    """What is left of a verification that the user has interrupted."""
    member_costs = np.full(weights_of(landscape.system).shape, np.nan)
    scores = Scores(np.nan, member_costs, (np.nan,) * len(landscape.penalties))
    refusal = ToleranceError("Interrupted. Pass `result.pulse` to `cost`, or go on from it.")
    return Verified(pulse, scores, {}, None, 0, refusal)


def _with_filters_checked(pulse: Pulse) -> tuple[Pulse, ToleranceError | None]:
    try:
        return with_filters_checked(pulse), None
    except ValueError as error:
        return pulse, ToleranceError(str(error))


@eqx.filter_jit
def _assess(landscape: Landscape, pulse: Pulse, states: Any) -> tuple[Scores, dict[str, Any]]:
    return landscape.scores(pulse, states), landscape.report(states)
