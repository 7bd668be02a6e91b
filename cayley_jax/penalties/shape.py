"""Penalties on the pulse itself: its energy, its slopes and its duration."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import RealLike, promote, user_stacklevel
from ..pulses.pulse import Pulse, divided, has_function
from ..pulses.sampling import difference_quotients, resolving_samples
from ..systems import System
from .penalty import Penalty, Squares, Trajectory
from .quadrature import knot_margin


class _OnControls(Penalty):
    def _check(self, system: System) -> None:
        if self.weight.shape not in ((), (system.control_count,)):
            raise ValueError(
                f"`{type(self).__name__}` has {len(self.weight)} weights, but `system` has "
                f"{system.control_count} controls. Pass one number, or one for each."
            )


class Energy(_OnControls):
    """The energy of the pulse, `sum_j weight_j integral u_j^2 dt`.

    Args:
        weight: The factor of the integral, as one number or one for each control.

    Raises:
        ValueError: If a weight is negative.

    Examples:
        >>> qubit = cj.Hamiltonian(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]])
        >>> pi_pulse = cj.pulses.PiecewiseConstant([1.0], duration=np.pi)
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])  # which costs nothing here
        >>> print(f"{cj.cost(qubit, pi_pulse, flip, penalties=cj.penalties.Energy(0.1)):.4f}")
        0.3142
    """

    def _squares(self, trajectory: Trajectory) -> list[Squares]:
        pulse, (nodes, weights, *_) = trajectory.pulse, trajectory.quadrature
        return [(pulse.duration * weights[:, None] * self.weight, pulse(nodes * pulse.duration))]


class Slew(_OnControls):
    """The roughness of the pulse, `sum_j weight_j integral (du_j/dt)^2 dt`.

    A jump within the pulse counts as a ramp over the mean time between the knots at which its
    control may jump, such as one slot. A `Function` must list its jumps as `breakpoints`.

    Args:
        weight: The factor of the integral, as one number or one for each control.

    Raises:
        ValueError: If a weight is negative.

    Examples:
        >>> qubit = cj.Hamiltonian(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]])
        >>> ramp = cj.pulses.Samples([0, np.pi], [0, 2], "linear")  # of area pi
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])  # which costs nothing here
        >>> print(f"{cj.cost(qubit, ramp, flip, penalties=cj.penalties.Slew()):.4f}")  # 4 / pi
        1.2732
    """

    def _squares(self, trajectory: Trajectory) -> list[Squares]:
        pulse, (nodes, weights, knots, counted, pieces) = trajectory.pulse, trajectory.quadrature

        def at(fractions: Array) -> Array:
            return pulse(fractions * pulse.duration)

        _, slopes = jax.jvp(at, (nodes,), (jnp.ones_like(nodes),))
        before, after = at(knots + np.array([[-0.5], [0.5]]) * knot_margin())
        scale = divided(self.weight, pulse.duration)
        return [
            (scale * weights[:, None], slopes),
            (scale * pieces * counted[:, None], after - before),
        ]

    def _warn_of_blind_spots(self, pulse: Pulse) -> None:
        if not has_function(pulse):
            return
        times = promote(resolving_samples(pulse)[0])
        slopes = np.abs(jax.jvp(pulse, (times,), (jnp.ones_like(times),))[1]).max(axis=0)
        if np.any((difference_quotients(pulse, 1) > 2 * slopes) & np.greater(self.weight, 0)):
            warnings.warn(
                "A function in `pulse` jumps at a time that is not among its `breakpoints`, so "
                "`Slew` leaves that jump out. List the time there.",
                stacklevel=user_stacklevel(),
            )


class Duration(Penalty):
    """The duration of the pulse, which `optimize` varies by stretching it.

    `minimize=Duration()` asks for the shortest pulse that meets the goal. Among the `penalties` of
    `optimize` it needs `duration_bounds`, within which the duration varies.

    Args:
        weight: The factor by which the duration is multiplied.

    Raises:
        ValueError: If the weight is negative.

    Examples:
        >>> qubit = cj.Hamiltonian(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]])
        >>> guess = cj.pulses.PiecewiseConstant([0.5], duration=5.0, bounds=(-1, 1))
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
        >>> shortest = cj.penalties.Duration()
        >>> result = cj.optimize(qubit, guess, flip, minimize=shortest, progress=False)
        >>> print(f"{result.pulse.duration:.1f}")  # pi, at the greatest amplitude
        3.1
    """

    def __init__(self, weight: RealLike = 1):
        super().__init__(weight)

    def _squares(self, trajectory: Trajectory) -> list[Squares]:
        return [(self.weight * trajectory.pulse.duration, jnp.ones(()))]
