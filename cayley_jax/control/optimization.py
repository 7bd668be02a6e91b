"""The optimisation loop: when to stop, and what to report."""

import math
import warnings

import numpy as np
import optax
from tqdm.auto import tqdm

from .._inputs import ENABLE_X64, as_count, as_float, is_single_precision, is_traced
from ..propagation.search import MAX_STEPS, read_tolerance
from ..pulses import Pulse
from ..schemes import Scheme
from ..systems import System
from .descent import Descent
from .evaluation import check_problem
from .landscape import Landscape, Verified
from .objectives import Objective
from .result import Result

# The time grid is checked against the changing pulse at every multiple of this many iterations.
_CHECK_EVERY = 50


def optimize(
    system: System,
    pulse: Pulse,
    objective: Objective,
    *,
    goal: float = 1e-6,
    max_iterations: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
    scheme: Scheme | None = None,
    steps: int | None = None,
    tol: float | None = None,
    progress: bool = True,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
) -> Result:
    """Shapes a pulse until its cost, verified on a finer time grid, is at most `goal`.

    An interrupt (Ctrl-C) ends the search and returns the best pulse so far.

    Args:
        system: a `Hamiltonian` or a `Generator`.
        pulse: the guess. Its duration stays fixed, and its bounds hold at every iterate.
        objective: from `objectives`.
        goal: the cost at which to stop.
        max_iterations: the most updates to make.
        optimizer: any Optax transformation, by default `optax.lbfgs`. It sees amplitudes in
            units of half their bounds' range, or of what turns the state by about pi.
        steps: fixes the optimiser's time grid, which otherwise is refined as the pulse needs.
        tol: the error of the final state from which `result.cost` is computed.
        progress: shows a progress bar.
        scheme, adjoint, engine, max_steps: as for `propagate`.
    """
    check_problem(system, pulse, objective)
    if is_traced(system, pulse, objective):
        raise TypeError(
            "`optimize` cannot run under `jit`, `vmap` or `grad`. Call it outside them; it "
            "compiles its own loop."
        )
    goal, max_iterations = _read_goal(goal), as_count(max_iterations, "max_iterations", least=0)
    landscape = Landscape(
        system,
        pulse,
        objective,
        goal,
        steps=None if steps is None else as_count(steps, "steps"),
        tol=read_tolerance(tol),
        max_steps=as_count(max_steps, "max_steps"),
        scheme=scheme,
        adjoint=adjoint,
        engine=engine,
    )
    descent = Descent(landscape.cost, landscape.coordinates.start(), _read_optimizer(optimizer))
    guess = landscape.verify(pulse)
    if guess.refusal is not None and not landscape.fixed:
        raise guess.refusal
    outcome, reason = guess, "The guess is already there."
    if guess.cost > goal:
        with tqdm(total=max_iterations, desc="optimize", disable=not progress, leave=False) as bar:
            try:
                reason = _descend(descent, landscape, goal, max_iterations, bar)
            except KeyboardInterrupt:
                reason = "Interrupted. Pass `result.pulse` as the guess to go on."
        outcome = landscape.verify(landscape.coordinates.pulse(descent.best))
        if landscape.fixed and abs(outcome.cost - descent.best_value) > outcome.cost / 10:
            reason += (
                f" The optimiser saw a cost of {descent.best_value:.2e}: its time grid is too "
                "coarse. Raise `steps`, or leave it out."
            )
        outcome = outcome if outcome.cost < guess.cost else guess
    converged, message = _verdict(outcome, goal, reason)
    return Result(
        pulse=outcome.pulse,
        cost=outcome.cost,
        converged=converged,
        message=message,
        iterations=descent.iterations,
        history=np.array(descent.history or [guess.cost]),
        steps=landscape.steps,
        engine=landscape.engine,
    )


def _verdict(outcome: Verified, goal: float, reason: str) -> tuple[bool, str]:
    if outcome.refusal is not None:
        return False, f"The cost could not be verified. {outcome.refusal}"
    if outcome.cost < -1e-3:
        return False, (
            "The cost is negative, so the state has grown. A `Generator` takes -1j times an "
            "energy operator; a `Hamiltonian` takes the operator itself."
        )
    if not outcome.cost <= goal:
        return False, reason
    caveat = ", as far as single precision can tell" if _is_too_fine(goal) else ""
    return True, f"Reached the goal of {goal:g}{caveat}."


def _descend(
    descent: Descent, landscape: Landscape, goal: float, max_iterations: int, bar: tqdm
) -> str:
    """Iterates until there is a reason to stop, and gives that reason."""
    target = goal  # for the cost as the optimiser sees it
    while True:
        if not descent.advance(landscape.grid):
            return (
                "The cost or its gradient became NaN. Lower the learning rate, or check that the "
                "pulse's function is differentiable."
            )
        bar.set_postfix_str(f"cost {descent.best_value:.2e}", refresh=False)
        bar.update(descent.iterations - bar.n)

        arrived = descent.best_value <= target
        if arrived or descent.stalled or len(descent.history) % _CHECK_EVERY == 0:
            best = landscape.coordinates.pulse(descent.best)
            if arrived:
                verified = landscape.verify(best)
                if verified.cost <= goal or verified.refusal is not None:
                    return "Reached the goal."
            if landscape.refine_for(best):
                descent.forget_values(landscape.grid)
                target = goal
            elif descent.stalled:
                return (
                    "The cost has stopped changing. Try another guess (a zero pulse is often a "
                    "stationary point), a longer duration, more coefficients or wider bounds."
                )
            elif arrived:
                target = descent.best_value - max(abs(descent.best_value), goal / 10) / 2
        if descent.iterations >= max_iterations:
            return (
                f"Stopped at `max_iterations={max_iterations}`. Pass `result.pulse` as the guess "
                "to go on."
            )


def _read_goal(goal: float) -> float:
    value = as_float(goal, "goal")
    if math.isnan(value):
        raise ValueError("`goal` is NaN. Pass the cost at which to stop, such as 1e-6.")
    if _is_too_fine(value):
        warnings.warn(
            f"In single precision, rounding moves a cost by up to 1e-5, so `goal={value:g}` "
            f"cannot be confirmed. Raise it to 1e-4, or start the program with {ENABLE_X64}.",
            stacklevel=3,
        )
    return value


def _is_too_fine(goal: float) -> bool:
    return is_single_precision() and 0 < goal < 1e-4


def _read_optimizer(optimizer: object) -> optax.GradientTransformation:
    if optimizer is None:
        return optax.lbfgs(memory_size=30)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` cannot be {optimizer!r}. Pass an Optax transformation, such as "
            "`optax.adam(0.01)` or `optax.lbfgs()`."
        )
    return optimizer
