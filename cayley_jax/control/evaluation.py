"""The cost of a pulse."""

from typing import Any

from jaxtyping import Array, Float

from ..propagation import propagate
from ..propagation.driven import check_system
from ..propagation.search import MAX_STEPS
from ..pulses import Pulse
from ..schemes import Scheme
from ..systems import System
from .objectives import Objective


def cost(
    system: System,
    pulse: Pulse,
    objective: Objective,
    *,
    scheme: Scheme | None = None,
    steps: int | None = None,
    tol: float | None = None,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
) -> Float[Array, ""]:
    """The objective at the end of the pulse. The keywords are those of `propagate`.

    With `steps`, it is differentiable in the pulse, its duration, the system and the objective.
    """
    check_problem(system, pulse, objective)
    solution = propagate(
        system,
        pulse,
        objective.initial_state(system.size),
        pulse.duration,
        scheme=scheme,
        steps=steps,
        tol=tol,
        adjoint=adjoint,
        engine=engine,
        max_steps=max_steps,
    )
    return objective(solution.final)


def check_problem(system: Any, pulse: Any, objective: Any) -> None:
    check_system(system)
    if not isinstance(pulse, Pulse):
        raise TypeError(
            f"`pulse` cannot be a {type(pulse).__name__} here, as it needs a duration. Pass one "
            "from `pulses`; wrap a function as `pulses.Function(f, params, duration)`."
        )
    if not isinstance(objective, Objective):
        raise TypeError(
            f"`objective` cannot be {objective!r}. Pass `objectives.Gate(target)` "
            "or `objectives.StateTransfer(initial, target)`."
        )
