"""Whether a search has succeeded, and if not, why and what to try."""

import math

from .._inputs import is_single_precision
from ..pulses.pulse import has_function
from .problem import DesignProblem
from .state import Outcome, Settings, Stop

_LEAST_GOAL = 1e-14
_GO_ON = "Pass `result.pulse` as the guess to go on."
_REASONS = {
    Stop.INTERRUPTED: f"Interrupted. {_GO_ON}",
    Stop.STALLED: (
        "The search has stalled: the cost has stopped changing. Try other guesses, a longer "
        "duration, more coefficients or wider bounds."
    ),
    Stop.STATIONARY: (
        "The gradient is zero at the guess, as it often is for a zero pulse. Start from "
        "`pulse.randomized(seed, amplitude)`."
    ),
    Stop.NOT_FINITE: (
        "The cost or its gradient became non-finite (NaN or infinite). Lower the learning rate, or "
        "check that your functions are differentiable, as `sqrt` and `norm` are not at zero."
    ),
}


def conclusion(outcome: Outcome, problem: DesignProblem, settings: Settings) -> tuple[bool, str]:
    """The `converged` and the `message` of a result."""
    verified, goal = outcome.verified, settings.goal
    cost, is_infidelity = verified.scores.cost, problem.objective._is_infidelity
    if verified.refusal is not None:
        return False, f"The cost could not be verified. {verified.refusal}"
    if not verified.keeps_limits:
        name, excess = verified.excess
        message = f"The pulse exceeds `{name}` of `limits` by {100 * excess:.2g}%. "
        if name in ("max_slew", "max_curvature") and has_function(verified.pulse):
            message += "If its function has jumps or corners, list them as `breakpoints`. "
        return False, message + _reason(outcome, problem, settings)
    if is_infidelity and cost < -1e-3:
        return False, (
            "The cost is negative, so the state has grown. A `Generator` takes -1j times an "
            "energy operator; a `Hamiltonian` takes the operator itself."
        )
    settled, reason = outcome.stop is Stop.STALLED, _reason(outcome, problem, settings)
    if not (is_infidelity or settings.has_goal):
        # The default goal is no measure of a cost that can be negative, so it has to settle.
        if not settled:
            return False, reason
        return True, f"Settled at a local minimum, with a cost of {cost:.6g}."
    if is_infidelity and cost <= goal < _LEAST_GOAL and not is_single_precision():
        return False, (
            f"The cost is lost in rounding, so `goal={goal:g}` cannot be confirmed. Raise it to "
            f"{_LEAST_GOAL:g}."
        )
    if settings.minimizes:
        return _conclusion_of_minimize(outcome, settings, reason)
    if cost <= goal:
        caveat = ", as far as single precision can tell" if is_too_fine(goal) else ""
        if settings.stops_at_goal or settled:
            return True, f"Reached the goal of {goal:g}{caveat}."
        return True, f"Reached the goal of {goal:g}{caveat}. {reason}"
    penalties = sum(verified.scores.penalties)
    if penalties > 0 and (settled or (outcome.stop is Stop.ITERATIONS and penalties > cost - goal)):
        lead = "The search has stalled." if settled else reason
        return False, (
            f"{lead} The penalties, at {penalties:.2e}, may hold the cost of {cost:.2e} above the "
            "goal: lower their weights, and start from `result.pulse`."
        )
    return False, reason


def _conclusion_of_minimize(outcome: Outcome, settings: Settings, reason: str) -> tuple[bool, str]:
    scores, goal = outcome.verified.scores, settings.goal
    if not scores.cost <= goal:
        lead = (
            "No pulse that was found meets the goal"
            if outcome.stop is Stop.STALLED
            else "No pulse has met the goal yet"
        )
        return False, f"{lead}, so this is the best attempt, and nothing was minimised. {reason}"
    found = f"Reached the goal of {goal:g}, with a penalty of {sum(scores.penalties):.6g}"
    if outcome.stop is Stop.LEAST:
        return True, f"{found}, the least that was found."
    return True, f"{found}, which may not be the least. {reason}"


def is_too_fine(goal: float) -> bool:
    return is_single_precision() and 0 < goal < 1e-4


def _reason(outcome: Outcome, problem: DesignProblem, settings: Settings) -> str:
    exhausted = f"Stopped at `max_iterations={settings.max_iterations}`. {_GO_ON}"
    reason = _REASONS.get(outcome.stop, exhausted)
    if outcome.error is not None:
        reason = f"An error ended the search early. {type(outcome.error).__name__}: {outcome.error}"
    if settings.steps is not None and math.isfinite(outcome.misjudged):
        reason += (
            f" The optimiser saw a cost of {outcome.misjudged:.2e}: its time grid is too "
            "coarse. Raise `steps`, or leave it out."
        )
    levels = outcome.resolution.levels
    if levels < problem.system.size and outcome.stop is Stop.STALLED:
        reason += f" The optimiser saw only {levels} levels, so try raising `levels` too."
    return reason
