"""Runs each guess in turn, and makes a result of the best."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import user_stacklevel
from .._progress import progress_bar
from ..penalties.limits import Limits
from ..propagation import ToleranceError
from ..propagation.edges import check_edges
from ..pulses import Pulse
from ..storage.checkpoint import Checkpoint
from .accurate_cost import warn_of_penalties
from .loop import Run
from .messages import conclusion
from .result import Result
from .state import Outcome, SearchState, Stop
from .total_cost import Scores

Callback = Callable[[int, Pulse, float], object]

_SHARES = ("average_fidelity", "leakage")


def run_all(
    runs: list[Run], checkpoint: Checkpoint | None, callback: Callback | None, shown: bool
) -> list[Outcome | ToleranceError]:
    """How each start ended, as far as they were needed. One that is refused spares the others."""
    outcomes: list[Outcome | ToleranceError] = []
    for start, run in enumerate(runs):
        label = "optimize" if len(runs) == 1 else f"optimize, start {start + 1} of {len(runs)}"
        try:
            outcome = _run_one(run, start, checkpoint, callback, label if shown else None)
        except ToleranceError as refusal:
            outcomes.append(refusal)
            continue
        finally:
            if checkpoint:
                checkpoint.save()
        outcomes.append(outcome)
        converged, _ = conclusion(outcome, run.whole, run.settings)
        if outcome.stop is Stop.INTERRUPTED or (converged and run.settings.stops_at_goal):
            break
    return outcomes


def _run_one(
    run: Run,
    start: int,
    checkpoint: Checkpoint | None,
    callback: Callback | None,
    label: str | None,
) -> Outcome:
    resumed = checkpoint.states[start] if checkpoint else None
    with progress_bar(label, run.settings.max_iterations) as show:

        def watch(state: SearchState) -> bool:
            if checkpoint:
                checkpoint.note(start, state)
            show(state.iterations, state.best_value)
            if callback is None or state is resumed or state.iterations == 0:
                return False
            pulse, cost = run.whole.pulse(state.point.x), float(state.history[-1])
            answer: Any = callback(state.iterations, pulse, cost)
            return (answer.item() if getattr(answer, "shape", None) == () else answer) is True

        return run.finish(resumed, watch)


def _within_range(scores: Scores, figures: dict[str, Any]) -> tuple[Scores, dict[str, Any]]:
    """Rounding can take a fidelity above 1, in single precision by 1e-6, which would look wrong."""
    costs = {name: np.maximum(getattr(scores, name), 0) for name in ("cost", "member_costs")}
    shares = {name: min(max(figures[name], 0.0), 1.0) for name in _SHARES if name in figures}
    return scores._replace(**costs), figures | shares


def best_result(starts: list[Outcome | ToleranceError], run: Run, limits: Limits | None) -> Result:
    whole, settings = run.whole, run.settings
    outcomes = [start for start in starts if isinstance(start, Outcome)]
    refusals = {k: start for k, start in enumerate(starts) if isinstance(start, ToleranceError)}
    if not outcomes:
        raise refusals[0]

    def rank(outcome: Outcome) -> tuple[bool, bool, float]:
        converged, _ = conclusion(outcome, whole, settings)
        scores = outcome.verified.scores
        total = scores.total()
        if settings.minimizes:
            total = sum(scores.penalties) if converged else scores.cost
        total = np.nan_to_num(total, nan=math.inf)
        return not outcome.verified.is_usable, not converged, float(total)

    best = min(outcomes, key=rank)
    if outcomes[-1].stop is Stop.INTERRUPTED and rank(best)[1]:
        best = best._replace(stop=Stop.INTERRUPTED)
    pulse, scores, report, passage, *_ = best.verified
    if passage is not None:
        check_edges(whole.system, passage)
        warn_of_penalties(whole.total_cost, pulse, best.verified.quadrature_error)
    for error in (outcome.error for outcome in outcomes if outcome.error is not None):
        warnings.warn(
            f"An error ended a search early, so its best pulse until then was kept. {error!r}",
            stacklevel=user_stacklevel(),
        )
    figures: dict[str, Any] = {name: a if a.ndim else float(a) for name, a in report.items()}
    converged, message = conclusion(best, whole, settings)
    if whole.objective._is_infidelity and not whole.system.may_grow:
        scores, figures = _within_range(scores, figures)
    for start, refusal in refusals.items():
        message += f" Guess {start + 1} of {len(starts)} was left out: {refusal}"
    return Result(
        pulse=pulse,
        cost=float(scores.cost),
        goal=settings.goal,
        converged=converged,
        message=message,
        history=best.history,
        member_costs=np.asarray(scores.member_costs),
        penalties=np.array(scores.penalties, float),
        start_costs=np.array(
            [s.verified.scores.cost if isinstance(s, Outcome) else np.nan for s in starts]
        ),
        steps=best.resolution.steps,
        levels=best.resolution.levels,
        engine=run.refinement.engine(best.resolution),
        method=best.method,
        system=whole.system,
        objective=whole.objective,
        limits=limits,
        **figures,
    )
