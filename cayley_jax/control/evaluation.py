"""The cost of a pulse."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import promote
from ..propagation import propagate
from ..propagation.driven import check_system
from ..propagation.search import MAX_STEPS
from ..pulses import Pulse
from ..pulses.pulse import read_pulse
from ..schemes import Scheme
from ..systems import Ensemble, System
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
    """The objective at the end of the pulse; for an ensemble, its weighted mean.

    The keywords are those of `propagate`. With `steps`, it is differentiable in the pulse, its
    duration, the system and the objective.
    """
    check_problem(system, pulse, objective)
    solution = propagate(
        system,
        pulse,
        objective.initial_for(system),
        pulse.duration,
        scheme=scheme,
        steps=steps,
        tol=tol,
        adjoint=adjoint,
        engine=engine,
        max_steps=max_steps,
    )
    weights = weights_of(system)
    return jnp.sum(weights * objective._member_costs(by_member(system, solution.final), weights))


def weights_of(system: System) -> Float[Array, " members"]:
    """A lone system counts as an ensemble of one."""
    return system.weights if isinstance(system, Ensemble) else promote(np.ones(1))


def by_member(system: System, states: Any) -> Any:
    return states if isinstance(system, Ensemble) else states[None]


def check_problem(system: Any, pulse: Any, objective: Any) -> None:
    check_system(system)
    read_pulse(pulse, "pulse")
    if not isinstance(objective, Objective):
        raise TypeError(
            f"`objective` cannot be {objective!r}. Pass `objectives.Gate(target)` "
            "or `objectives.StateTransfer(initial, target)`."
        )
