"""The cost of a pulse with the error under control, which the optimiser's own grid may not have."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .._compiling import compiled_lightly, has_few_entries
from .._inputs import epsilon, is_traced, promote, user_stacklevel
from .._progress import waiting
from ..penalties.limits import PRECISION
from ..propagation.error_control import Search, ToleranceError
from ..propagation.error_control.estimate import rounding
from ..propagation.error_control.refusals import below_precision
from ..propagation.flow import Flow, Passage
from ..propagation.time_grid import make_grid
from ..pulses import Pulse
from ..pulses.filtered import with_filters_checked
from .problem import DesignProblem
from .total_cost import Scores, TotalCost

_ROUGHEST = 1e-3  # the share by which a penalty may be off without a warning
_MOST_ENTRIES = 2**26  # of the states at a quadrature's nodes, which is 1 GB

Rest = TypeVar("Rest")


class AccurateCost(NamedTuple):
    """A pulse's scores, from a propagation whose error was controlled."""

    pulse: Pulse
    scores: Scores
    report: dict[str, Array]
    passage: Passage | None
    steps: int
    refusal: ToleranceError | None  # why the error could not be brought within `tol`
    excess: tuple[str, float] = ("", -1)  # the limit that it exceeds most, and by what share
    doublings: int = 0  # of the penalties' quadratures
    quadrature_error: float = 0.0  # the share by which the last of them changed a penalty

    @property
    def keeps_limits(self) -> bool:
        return self.excess[1] <= max(PRECISION, 8 * epsilon())

    @property
    def is_usable(self) -> bool:
        return self.refusal is None and self.keeps_limits


class Accuracy(NamedTuple):
    """What is asked of such a propagation."""

    tol: float
    least_steps: int
    max_steps: int

    def search(self, flow: Flow, times: np.ndarray) -> Search:
        most = max(self.max_steps, self.least_steps)
        return Search(flow, times, self.tol, most, self.least_steps)


def until_resolved(
    samplings: Iterable[tuple[int, TotalCost, TotalCost | None]],
    tol: float,
    solve: Callable[[TotalCost], Array],
    score: Callable[[TotalCost, Array], tuple[Scores, Rest]],
) -> tuple[Scores, Rest, int, float]:
    """Goes through `TotalCost.refinements` until the quadratures of the penalties are fine enough.

    `solve` gives the states that a total cost needs. It returns what `score` last gave, the
    doublings, and the share by which the last of them changed a penalty.
    """
    states, found = None, None
    for doublings, fine, halved in samplings:
        states = solve(fine) if states is None or fine.intervals > 1 else states
        scores, rest = score(fine, states)
        if halved is None or is_traced(scores):
            return scores, rest, doublings, 0.0
        error = scores.quadrature_error(score(halved, states)[0], tol)
        found = scores, rest, doublings, error
        # That is the error of the halved rule, and the full one is far better. Hence the 100.
        if error <= min(100 * tol, _ROUGHEST) or 2 * states.size > _MOST_ENTRIES:
            break
    assert found is not None
    return found


def warn_of_penalties(total: TotalCost, pulse: Pulse, quadrature_error: float) -> None:
    for penalty in total.penalties:
        penalty._warn_of_blind_spots(pulse)
    if quadrature_error > _ROUGHEST:
        warnings.warn(
            f"A penalty may be off by a share of {quadrature_error:.0e}, as its quadrature does "
            "not converge. List a function's jumps and corners as `breakpoints`, and check the "
            "units of the energies and frequencies.",
            stacklevel=user_stacklevel(),
        )


def accurate_cost(
    problem: DesignProblem,
    pulse: Pulse,
    accuracy: Accuracy,
    or_raise: bool = False,
    refines_penalties: bool = False,
) -> AccurateCost:
    """Scores a pulse. If `tol` is out of reach it takes the least steps, and notes the refusal."""
    pulse, refusal = _with_filters_checked(pulse)
    flow, passage, steps = problem.flow(pulse), None, accuracy.least_steps

    def solve(total: TotalCost) -> Array:
        nonlocal passage, steps, refusal
        times = np.asarray(total.times(pulse), float)
        try:
            with waiting("optimize, checking the cost"):
                steps, estimate = accuracy.search(flow, times).run()
            passage = estimate.run
        except ToleranceError as error:
            if or_raise:
                raise
            passage, refusal = flow.traverse(make_grid(times, flow.knots, steps)), error
        return flow.unpack(passage.states)

    def score(total: TotalCost, states: Array) -> tuple[Scores, dict[str, Array]]:
        return jax.device_get(
            _assess(dataclasses.replace(problem, total_cost=total), pulse, states)
        )

    total = problem.total_cost
    samplings = total.refinements(pulse) if refines_penalties else [(0, total, None)]
    worthwhile = itertools.takewhile(lambda _: passage is None or refusal is None, samplings)
    scores, report, doublings, error = until_resolved(worthwhile, accuracy.tol, solve, score)
    excess = ("", -1) if total.gauge is None else total.gauge.worst(pulse)
    return AccurateCost(pulse, scores, report, passage, steps, refusal, excess, doublings, error)


def require_above_rounding(tol: float, passage: Passage | None) -> None:
    """Refuses before the search, and not after it, a `tol` that no steps could meet."""
    if passage is not None and (floor := float(rounding(passage, 1))) > 0.8 * tol:
        raise below_precision(tol, floor, passage.sensitivity)


def unknown_cost(problem: DesignProblem, pulse: Pulse) -> AccurateCost:
    """The stand-in for an `accurate_cost` that the user has interrupted."""
    nan = promote(np.array(np.nan))
    scores = Scores(
        nan, nan * problem.total_cost.weights, (nan,) * len(problem.total_cost.penalties), nan
    )
    refusal = ToleranceError("Interrupted. Pass `result.pulse` to `cost`, or go on from it.")
    return AccurateCost(pulse, scores, {}, None, 0, refusal)


def _with_filters_checked(pulse: Pulse) -> tuple[Pulse, ToleranceError | None]:
    try:
        return with_filters_checked(pulse), None
    except ValueError as error:
        return pulse, ToleranceError(str(error))


@compiled_lightly(has_few_entries)
def _assess(problem: DesignProblem, pulse: Pulse, states: Array) -> tuple[Scores, dict[str, Array]]:
    return problem.scores(pulse, states), problem.report(pulse, states)
