"""The entry point `optimize`: it reads the problem, runs each start and reports the best."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import cast

from .._inputs import ENABLE_X64, as_count, as_float, is_traced, user_stacklevel
from ..objectives.objective import Objective
from ..penalties import Duration
from ..penalties.limits import Gauge, Limits
from ..penalties.penalty import Penalty, read_penalties
from ..propagation.driven import default_scheme
from ..propagation.error_control import MAX_STEPS
from ..propagation.flow import read_scheme
from ..propagation.sampling import vectorised
from ..propagation.time_grid import read_steps
from ..pulses import Pulse
from ..schemes.scheme import Integrator
from ..storage.fingerprint import program_digest
from ..systems import System
from .coordinates import Coordinates, turning_amplitudes
from .evaluation import check_problem
from .least import LeastRun
from .loop import Run
from .lossless import settings_without_decay, without_decay
from .messages import is_too_fine
from .methods import OptimizerLike, read_optimizer
from .problem import DesignProblem
from .result import Result
from .resuming import read_checkpoint, released_scheme, resume
from .scheme_choice import may_split, scheme_to_search_with, with_usual_steps
from .starts import Callback, best_result, run_all
from .state import Settings
from .tolerances import Tolerances
from .total_cost import TotalCost

_DEFAULT_GOAL = 1e-6


def optimize(
    system: System,
    pulse: Pulse | Sequence[Pulse],
    objective: Objective,
    *,
    goal: float | None = None,
    max_iterations: int = 1000,
    optimizer: OptimizerLike = None,
    penalties: Sequence[Penalty] | Penalty = (),
    minimize: Sequence[Penalty] | Penalty | None = None,
    limits: Limits | None = None,
    duration_bounds: tuple[float, float] | None = None,
    levels: int | None = None,
    scheme: Integrator | None = None,
    steps: int | None = None,
    tol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    progress: bool = True,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
) -> Result:
    """Shapes a pulse until its cost, verified on a finer time grid, is at most `goal`.

    A search that falls short raises no error, so look at `result.converged` and `result.message`.
    An interrupt (Ctrl-C) ends the search and returns the best pulse so far. So does an error in
    the midst of the search, with a warning, unless it comes from `callback`.

    Args:
        system: A `Hamiltonian`, `Generator`, `Lindbladian` or `Ensemble`.
        pulse: The guess, whose limits hold at every iterate. A list of guesses is tried in turn
            until one reaches the goal, and the best result is returned.
        objective: The cost to lower, from `objectives`.
        goal: The cost at which to stop, by default 1e-6. An `Observable` or a `Custom` cost can be
            negative, so without a goal it is lowered until it settles.
        max_iterations: The most updates to make from each guess.
        optimizer: The method. None chooses Gauss-Newton where that applies and pays, and L-BFGS
            elsewhere. "gauss-newton", "lbfgs" or an Optax transformation fixes the method. Optax
            sees one flat vector of amplitudes, in units of half their bounds' range or of what
            turns the state by pi.
        penalties: One penalty from `penalties` or a list of them, to add to the cost. The search
            then goes on until the sum settles.
        minimize: A penalty, or a list of them. Of the pulses that meet `goal`, the search returns
            one with the least of this penalty, or of their sum.
        limits: `Limits` on the whole pulse, which the result keeps if it has converged.
        duration_bounds: A pair `(low, high)` within which the duration may vary, by stretching the
            pulse. To `minimize` a `Duration` they are optional, and allow 8 times the guess's
            duration by default.
        levels: The number of the drift's lowest levels to search on. More are taken where the whole
            system shows that they are too few.
        scheme: The way to take a time step, as for `cost`.
        steps: The number of time steps that the optimiser sees. That grid is then refined only if
            it falsifies the cost.
        tol: The error of the final state from which `result.cost` is computed. One that is too
            loose to confirm the goal is lowered.
        checkpoint: A file to keep the search in, about once a second, and to resume it from. If
            it can no longer be written, the search warns and goes on.
        callback: A function `callback(iteration, pulse, cost)` that is called after each update,
            with the cost as in `result.history`. If it returns True, the search stops.
        progress: Whether to show a progress bar, or a line now and then where the output is a log.
        adjoint: The way to take gradients, as for `propagate`.
        engine: "auto", "native" or "scan", as for `propagate`.
        max_steps: The most time steps that may be chosen.

    Returns:
        A `Result`, with the best pulse, its verified cost and the reason for stopping.

    Raises:
        ValueError: If the pulse, the objective or a penalty does not fit the system, if the system
            has no controls, if both `penalties` and `minimize` are given, or if `checkpoint`
            belongs to another problem.
        TypeError: If an argument is of the wrong kind, or the call is made under `jit`, `vmap` or
            `grad`.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> qubit = cj.Hamiltonian(0 * X, [X / 2])
        >>> guess = cj.pulses.PiecewiseConstant(np.full(4, 2.0), duration=1.0)
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
        >>> result = cj.optimize(qubit, guess, flip, goal=1e-8, progress=False)
        >>> print(result.converged, f"{result.pulse.values.mean():.2f}")  # an area of pi
        True 3.14
    """
    guesses = _read_guesses(system, pulse, objective)
    terms, minimizes = _read_terms(system, penalties, minimize, duration_bounds)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` cannot be {callback!r}. Pass `f(iteration, pulse, cost)`.")
    if minimizes and goal is None and not objective._is_infidelity:
        raise ValueError(
            "`minimize` needs a `goal` for this objective. Pass the highest cost to accept."
        )
    file = None if checkpoint is None else read_checkpoint(checkpoint, system)
    as_released = file is not None and file.defaults == 1
    varies_all = file is not None and file.defaults <= 2
    has_goal, goal = goal is not None, _read_goal(goal, objective)
    settings = Settings(
        goal=goal,
        has_goal=has_goal,
        stops_at_goal=not terms and (objective._is_infidelity or has_goal),
        minimizes=minimizes,
        max_iterations=as_count(max_iterations, "max_iterations", least=0),
        method=read_optimizer("lbfgs" if as_released and optimizer is None else optimizer),
        steps=None if steps is None else read_steps(steps),
        levels=None if levels is None else as_count(levels, "levels", least=2),
        tolerances=Tolerances.choose(tol, goal, system, objective),
        max_steps=as_count(max_steps, "max_steps"),
    )

    def problem_for(
        system: System, guess: Pulse, terms: tuple[Penalty, ...], scheme: Integrator | None
    ) -> DesignProblem:
        norms = system.control_norms()
        coordinates = Coordinates(
            guess, norms, duration_bounds, as_released, _has_duration(terms), varies_all
        )
        gauge = (
            None
            if limits is None
            else Gauge(limits, coordinates.form, turning_amplitudes(guess, norms))
        )
        total_cost = TotalCost(system, objective, terms, coordinates.form, gauge=gauge)
        return DesignProblem(
            system=system,
            initial=total_cost.initial_for(system),
            total_cost=total_cost,
            coordinates=coordinates,
            scheme=read_scheme(
                scheme, lambda: (released_scheme if as_released else default_scheme)(system, guess)
            ),
            adjoint=adjoint,
            engine=engine,
            functions=program_digest(system, guess, objective, terms),
        )

    split = None
    if may_split(system, scheme, steps) and not as_released:
        usual = problem_for(system, guesses[0], terms, None)
        split = scheme_to_search_with(usual, guesses[0], settings)

    def run_from(guess: Pulse) -> Run:
        lossless, closed = None, without_decay(system, objective)
        if closed is not None and optimizer is None and not as_released:
            problem = problem_for(closed, guess, (), None)
            lossless = Run(problem, guess, settings_without_decay(settings, problem))
        problem = problem_for(system, guess, terms, scheme or split)
        return (LeastRun if minimizes else Run)(problem, guess, settings, lossless)

    runs = [run_from(guess) for guess in guesses]
    if file is not None:
        resume(file, runs, scheme)
    result = best_result(run_all(runs, file, callback, progress), runs[0], limits)
    if split is None:
        return result
    return with_usual_steps(result, problem_for(system, result.pulse, terms, None), settings)


def _read_terms(
    system: System,
    penalties: Sequence[Penalty] | Penalty,
    minimize: Sequence[Penalty] | Penalty | None,
    duration_bounds: tuple[float, float] | None,
) -> tuple[tuple[Penalty, ...], bool]:
    """The penalties, and whether they are those of `minimize`."""
    added = read_penalties(penalties, system)
    measured = () if minimize is None else read_penalties(minimize, system, "minimize")
    if added and measured:
        raise ValueError(
            "Pass `penalties` or `minimize`, not both. `minimize` takes a list too, and lowers the "
            "sum of its penalties with their weights."
        )
    if duration_bounds is None and _has_duration(added):
        raise ValueError(
            "`penalties.Duration` has no effect while the duration is fixed. Pass "
            "`duration_bounds=(low, high)`, or `minimize=penalties.Duration()` for the least."
        )
    return added or measured, bool(measured)


def _has_duration(penalties: tuple[Penalty, ...]) -> bool:
    return any(isinstance(penalty, Duration) for penalty in penalties)


def _read_guesses(
    system: System, pulse: Pulse | Sequence[Pulse], objective: Objective
) -> list[Pulse]:
    guesses = list(pulse) if isinstance(pulse, list | tuple) else [cast(Pulse, pulse)]
    if not guesses:
        raise ValueError("`pulse` is an empty list. Pass a guess, or a list of guesses.")
    guesses = [check_problem(system, guess, objective) for guess in guesses]
    for guess in guesses:
        vectorised(guess, system)
    if is_traced(system, guesses, objective):
        raise TypeError(
            "`optimize` cannot run under `jit`, `vmap` or `grad`. Call it outside them; it "
            "compiles its own loop."
        )
    if system.control_count == 0:
        raise ValueError("`system` has no controls. Pass them, as in `Hamiltonian(drift, [x, y])`.")
    return guesses


def _read_goal(goal: float | None, objective: Objective) -> float:
    value = _DEFAULT_GOAL if goal is None else as_float(goal, "goal")
    if math.isnan(value):
        raise ValueError("`goal` is NaN. Pass the cost at which to stop, such as 1e-6.")
    if objective._is_infidelity and 0.9 <= value < 1:
        warnings.warn(
            f"`goal` is an infidelity, so almost any pulse meets `goal={value}`. For a fidelity "
            f"of {value}, pass `goal={1 - value:.3g}`.",
            stacklevel=user_stacklevel(),
        )
    if is_too_fine(value):
        warnings.warn(
            f"In single precision, rounding moves a cost by up to 1e-5, so `goal={value:g}` "
            f"cannot be confirmed. Raise it to 1e-4, or start the program with {ENABLE_X64}.",
            stacklevel=user_stacklevel(),
        )
    return value
