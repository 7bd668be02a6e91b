"""What every penalty can do."""

import abc
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import RealLike, as_real, is_traced, squared
from ..objectives.objective import Objective, Probe
from ..pulses import Pulse
from ..pulses.pulse import in_short
from ..systems import System
from ..systems.states import StateKind
from .quadrature import ClosedRule, Fineness, PulseQuadrature

Squares = tuple[Float[Array, "..."], Inexact[Array, "..."]]  # weights, and values to square


class Trajectory(NamedTuple):
    """What a penalty may look at: the pulse, and the states that it leads through."""

    pulse: Pulse
    quadrature: PulseQuadrature
    rule: ClosedRule  # over the times of the states, as fractions of the duration
    states: Inexact[Array, "members times n *rest"]
    weights: Float[Array, " members"]
    state_kind: StateKind
    # These two are there only if a penalty `_needs_propagators`.
    propagators: Inexact[Array, "members times n n"] | None = None
    controls: Inexact[Array, "members controls n n"] | None = None


class Penalty(eqx.Module):
    """A term that `optimize` adds to the objective, `weight` times some measure."""

    weight: Float[Array, "*controls"]
    _has_residual: ClassVar[bool] = True
    _needs_propagators: ClassVar[bool] = False
    _intervals_per_panel: ClassVar[int] = 1

    def __init__(self, weight: RealLike = 1):
        self.weight = as_real(weight, "weight")
        if self.weight.ndim > 1 or (not is_traced(self.weight) and np.any(np.less(weight, 0))):
            raise ValueError(f"`weight` cannot be {weight!r}. Pass a number that is not negative.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._summary()})"

    def __call__(self, trajectory: Trajectory) -> Float[Array, ""]:
        """Internal. Its value on a trajectory; users evaluate a penalty through `cost`."""
        if not isinstance(trajectory, Trajectory):
            raise TypeError(
                "A penalty is not called by itself, since it may need the states on the way. Pass "
                "it to `cost(system, pulse, objective, penalties=...)`, or read `result.penalties`."
            )
        return self._value(trajectory)

    def _refuse_arithmetic(self, other: object = None) -> NoReturn:
        raise TypeError(
            "A penalty takes no part in sums or products. Give it its factor as `weight`, and pass "
            "it beside the objective, as in `penalties=[Energy(1e-3), Slew(1e-4)]`."
        )

    __add__ = __radd__ = __mul__ = __rmul__ = __neg__ = _refuse_arithmetic

    def _value(self, trajectory: Trajectory) -> Float[Array, ""]:
        return sum((jnp.sum(w * squared(v)) for w, v in self._squares(trajectory)), jnp.zeros(()))

    @abc.abstractmethod
    def _squares(self, trajectory: Trajectory) -> list[Squares]:
        """The penalty as sums of `weights * |values|^2`, where the states are kets."""

    def _residual(self, trajectory: Trajectory) -> list[Inexact[Array, "..."]]:
        """Numbers whose squared moduli add up to the penalty, for Gauss-Newton."""
        return [
            jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0) * values
            for weights, values in self._squares(trajectory)
        ]

    def _check(self, system: System) -> None:
        if self.weight.ndim:
            raise ValueError(f"`{type(self).__name__}` has several weights. Pass one number.")

    def _check_initial(self, system: System, objective: Objective) -> None:
        """Raises if it has no meaning for the states that this objective starts from."""

    def _intervals(self, pulse: Pulse, system: System) -> int:
        """Into at least how many intervals the pulse is cut, at whose ends this needs the state."""
        return 1

    def _with_rules(self, pulse: Pulse, fineness: Fineness) -> Self:
        """With any quadrature of its own laid out for pulses of this form."""
        return self

    def _ceiling(self, trajectory: Trajectory) -> Float[Array, ""]:
        """The most that any states could make it. Their error enters in proportion to that."""
        return jnp.zeros(())

    def _warn_of_blind_spots(self, pulse: Pulse) -> None:
        """Warns if it does not see all that it should of a concrete pulse."""

    def _probes(self, pulse: Pulse) -> Iterator[Probe]:
        """The user's functions in it, each with an argument, so that changes are noticed."""
        yield from ()

    def _summary(self) -> str:
        return f"weight={self.weight if is_traced(self.weight) else in_short(self.weight)}"


def read_penalties(
    penalties: Sequence[Penalty] | Penalty, system: System, name: str = "penalties"
) -> tuple[Penalty, ...]:
    listed = tuple(penalties) if isinstance(penalties, Sequence) else (penalties,)
    for penalty in listed:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"`{name}` cannot hold {penalty!r}. Pass a list such as "
                "`[penalties.Energy(1e-3), penalties.Slew(1e-4)]`."
            )
        penalty._check(system)
    return listed
