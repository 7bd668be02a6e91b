"""The entry point `cost`, and the checks that it shares with `optimize`."""

import functools
from collections.abc import Sequence

from jaxtyping import Array, Float

from .._compiling import compiled_lightly, has_few_entries
from .._inputs import as_count, is_traced
from ..objectives.objective import Objective
from ..penalties.penalty import Penalty, read_penalties
from ..propagation import Solution, propagate
from ..propagation.driven import check_system
from ..propagation.error_control import MAX_STEPS, read_tolerance
from ..propagation.time_grid import CutSteps, read_steps
from ..pulses import Pulse
from ..pulses.pulse import read_pulse
from ..schemes.scheme import Integrator
from ..storage.fingerprint import holds_functions
from ..systems import System
from ..systems.members import by_member, closed_part
from ..systems.subsystems import warn_of_other_dims
from .accurate_cost import until_resolved, warn_of_penalties
from .scheme_choice import by_cheaper_scheme, may_split
from .total_cost import Scores, TotalCost


def cost(
    system: System,
    pulse: Pulse,
    objective: Objective,
    *,
    penalties: Sequence[Penalty] | Penalty = (),
    scheme: Integrator | None = None,
    steps: int | None = None,
    tol: float | None = None,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> Float[Array, ""]:
    """Scores a pulse: computes the objective at the pulse's end, plus any penalties.

    With `steps`, the cost is differentiable in the pulse, its duration, the system and the
    objective, so it can be the loss of an optimisation loop of your own.

    Args:
        system: A `Hamiltonian`, `Generator` or `Lindbladian`, or an `Ensemble`, whose cost is the
            weighted mean of its members' costs, or with `worst=True` the greatest.
        pulse: A pulse from `pulses`.
        objective: An objective from `objectives`.
        penalties: One penalty from `penalties` or a list of them, which are added to the objective.
        scheme: The way to take a step, as for `propagate`. Without `steps`, the default on a
            `FourierGrid` of more than 64 points is `schemes.Split()`, where that is the cheaper.
        steps: The number of equal time steps. It is required under `jit`, `vmap` and `grad`.
        tol: The error that the states may have, if `steps` is not given. The default is 1e-8, or
            1e-4 in single precision. The quadratures of penalties are then refined to a relative
            `100 tol`, or 1e-3 if that is less.
        adjoint: The way to take gradients, as for `propagate`.
        engine: "auto", "native" or "scan", as for `propagate`.
        max_steps: The most steps that `tol` may choose.
        progress: Whether a call that takes more than two seconds shows its steps and the time left.

    Returns:
        The cost, as a real scalar array.

    Raises:
        ToleranceError: If `tol` is below the precision, or needs more than `max_steps` steps.
        ValueError: If the pulse, the objective or a penalty does not fit the system.
        TypeError: If an argument is of the wrong kind, or `steps` is missing under `jit`, `vmap` or
            `grad`.

    Warns:
        UserWarning: If the quadrature of a penalty does not converge.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> qubit = cj.Hamiltonian(0 * X, [X / 2])
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
        >>> def loss(angle):  # cos(angle / 2)^2
        ...     pulse = cj.pulses.PiecewiseConstant([angle], duration=1.0)
        ...     return cj.cost(qubit, pulse, flip, steps=4)
        >>> value, slope = jax.jit(jax.value_and_grad(loss))(np.pi / 2)
        >>> print(f"{value:.4f} {slope:.4f}")
        0.5000 -0.5000
    """
    pulse = check_problem(system, pulse, objective)
    total_cost = TotalCost(system, objective, read_penalties(penalties, system), pulse, steps)
    if steps is not None and total_cost.y0 is not None:
        # Traced knots pad the times of Simpson's rule, and `jit` must take the same steps.
        steps = CutSteps(steps if read_steps(steps) > total_cost.intervals else 1)
    compute = (
        _scores if holds_functions(pulse, objective, total_cost.penalties) else _compiled_scores
    )

    def solve(total: TotalCost, scheme: Integrator | None, max_steps: int) -> Solution:
        return propagate(
            system,
            pulse,
            total.initial_for(system),
            total.times(pulse),
            scheme=scheme,
            steps=steps,
            tol=tol,
            adjoint=adjoint,
            engine=engine,
            max_steps=max_steps,
            progress=progress,
        )

    def states_for(total: TotalCost) -> Array:
        if not may_split(system, scheme, steps):
            return solve(total, scheme, max_steps).states
        attempt = functools.partial(solve, total)
        return by_cheaper_scheme(attempt, as_count(max_steps, "max_steps")).states

    def score(total: TotalCost, states: Array) -> tuple[Scores, Array]:
        return compute(total, system, pulse, states)

    if steps is not None:
        return score(total_cost, states_for(total_cost))[1]
    samplings = total_cost.refinements(pulse)
    _, value, _, error = until_resolved(samplings, read_tolerance(tol), states_for, score)
    if not is_traced(value):
        warn_of_penalties(total_cost, pulse, error)
    return value


def _scores(total: TotalCost, system: System, pulse: Pulse, states: Array) -> tuple[Scores, Array]:
    scores = total(pulse, by_member(system, states))
    return scores, scores.total()


_compiled_scores = compiled_lightly(has_few_entries)(_scores)


def check_problem(system: System, pulse: Pulse, objective: Objective) -> Pulse:
    check_system(system)
    pulse = read_pulse(pulse, "pulse")
    if not isinstance(objective, Objective):
        raise TypeError(
            f"`objective` cannot be {objective!r}. Pass `objectives.Gate(target)` "
            "or `objectives.StateTransfer(initial, target)`."
        )
    warn_of_other_dims("`objective`", objective._dims, "`system`", closed_part(system).dims)
    return pulse
