"""The penalty on levels that the state should keep out of."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import RealLike, StateLike, as_count, epsilon, is_traced
from ..objectives.objective import Objective
from ..objectives.subspace import Subspace
from ..pulses import Pulse
from ..systems import System
from ..systems.members import closed_part
from ..systems.subsystems import Dims, common_dims, warn_of_other_dims
from .penalty import Penalty, Squares, Trajectory

_LEAST_SAMPLES = 128


class Forbidden(Penalty):
    """The population of some levels, averaged over time and over the initial states.

    It keeps the state away from levels that decay or are poorly known, during the pulse and not
    only at its end.

    Args:
        levels: The levels to avoid, as indices or as orthonormal columns.
        weight: The factor by which that population is multiplied.
        samples: The number of equal intervals of the trapezoid rule that `optimize` starts with,
            and that `cost` takes when it is given `steps`. The default is at least 128, and at
            least one for each coefficient. Take several for each swing of the population.

    Raises:
        ValueError: If the indices are not distinct integers from 0, the columns are not
            orthonormal, or the weight is negative.

    Examples:
        >>> qubit = cj.Hamiltonian(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]])
        >>> pi_pulse = cj.pulses.PiecewiseConstant([1.0], duration=np.pi)
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])  # which costs nothing here
        >>> excited = cj.penalties.Forbidden([1])
        >>> print(f"{cj.cost(qubit, pi_pulse, flip, penalties=excited):.4f}")  # mean sin(t / 2)^2
        0.5000
    """

    levels: Subspace
    samples: int | None = eqx.field(static=True)
    _dims: Dims | None = eqx.field(static=True, metadata={"derived": True})

    def __init__(self, levels: StateLike, weight: RealLike = 1, *, samples: int | None = None):
        super().__init__(weight)
        is_lone = np.isscalar(levels) or getattr(levels, "shape", ())[1:] == (1,)
        self.levels = Subspace([levels] if is_lone else levels, "levels")
        self._dims = common_dims([levels])
        self.samples = None if samples is None else as_count(samples, "samples", least=2)

    def _check(self, system: System) -> None:
        super()._check(system)
        self.levels.columns(system.size)
        warn_of_other_dims("`levels`", self._dims, "`system`", closed_part(system).dims)

    def _check_initial(self, system: System, objective: Objective) -> None:
        if not system.is_open or is_traced(initial := objective.initial_for(system)):
            return
        state = np.asarray(system.read_state(initial))
        if not np.trace(state).real.sum() > epsilon() ** 0.5 * np.abs(state).max():
            raise ValueError(
                "`Forbidden` needs populations, but the objective's `initial` has no positive "
                "trace. Start from a density matrix, such as the identity plus that operator, "
                "divided by its trace."
            )

    def _intervals(self, pulse: Pulse, system: System) -> int:
        if self.samples is not None:
            return self.samples
        waves = 0 if is_traced(pulse.half_waves) else pulse.half_waves or 0
        pieces, least = len(pulse.knots()) - 1, max(_LEAST_SAMPLES, waves)
        return pieces * math.ceil(least / pieces)  # so that they meet equally spaced knots

    def _value(self, trajectory: Trajectory) -> Float[Array, ""]:
        def population(state: Array) -> Array:
            return trajectory.state_kind.mean_population(self.levels.components, state)

        populations = jax.vmap(jax.vmap(population))(trajectory.states)
        averages = jnp.sum(populations * trajectory.rule.weights, axis=1)
        return self.weight * jnp.sum(trajectory.weights * averages)

    def _squares(self, trajectory: Trajectory) -> list[Squares]:
        parts = jax.vmap(jax.vmap(self.levels.components))(trajectory.states)
        members, times, count = parts.shape[:3]
        parts = parts.reshape(members, times, count, -1)
        weights = self.weight * trajectory.weights[:, None] * trajectory.rule.weights
        return [(weights[..., None, None] / parts.shape[-1], parts)]

    def _ceiling(self, trajectory: Trajectory) -> Float[Array, ""]:
        return self.weight

    def _summary(self) -> str:
        return f"levels={self.levels!r}, {super()._summary()}"
