"""What every objective can do."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._inputs import RealLike, StateLike, as_array
from ..propagation import Solution
from ..systems import System
from ..systems.states import StateKind
from ..systems.subsystems import Dims
from .local_phases import PhaseCosts, Phases

# A function that a user wrote, and an argument on which to try it.
Probe = tuple[Callable[[Array], Array], Array]


class Objective(eqx.Module):
    """A cost of the final state. `objective(final)` evaluates it, for kets or density matrices.

    `a + b` and `0.5 * a` are weighted sums, whose terms are propagated together.
    """

    # The sizes of the subsystems, if its states or operators came with them.
    _dims: Dims | None = eqx.field(
        static=True, default=None, kw_only=True, repr=False, metadata={"derived": True}
    )

    @abc.abstractmethod
    def initial_state(self, size: int) -> Inexact[Array, "n *rest"]:
        """Internal. What to propagate, in a closed system of `size` levels."""

    def __call__(self, final: StateLike) -> Float[Array, ""]:
        """Computes the cost of a final state.

        Args:
            final: The kets or density matrices that a propagation from `initial_for(system)` ends
                in. For an ensemble, they are those of one member.

        Returns:
            The cost, as a real scalar array. It is NaN if any entry of `final` is.

        Raises:
            ValueError: If `final` does not have the shape that this objective's states have.

        Examples:
            >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
            >>> print(f"{flip([0.6, 0.8]):.4f}")  # 1 - 0.8^2
            0.3600
        """
        if isinstance(final, Solution):
            raise TypeError("`final` is a whole `Solution`. Pass `solution.final`.")
        state = cast(Array, final) if eqx.is_array(final) else as_array(final, "final")
        return jnp.where(jnp.isnan(state).any(), jnp.nan, self._cost(state))

    def initial_for(self, system: System) -> Inexact[Array, "n *rest"]:
        """Gives the states that must be propagated to evaluate this objective.

        They depend on the system, since an open one needs density matrices where a closed one needs
        kets.

        Args:
            system: The system in which they will be propagated.

        Returns:
            The `y0` for `propagate`.

        Raises:
            ValueError: If the objective does not fit the size or the kind of the system.

        Examples:
            >>> gate = cj.objectives.Gate([[0, 1], [1, 0]], subspace=[0, 1])
            >>> gate.initial_for(cj.Hamiltonian(np.diag([0, 1, 3]))).shape
            (3, 2)
        """
        if not isinstance(system, System):
            raise TypeError(
                f"`system` cannot be a {type(system).__name__}. Pass the system that will be "
                "propagated, such as `Hamiltonian(drift, controls)`."
            )
        return self._initial(system.size, system.state_kind)

    def __add__(self, other: "Objective") -> "Objective":
        return combine(self, 1, other) if isinstance(other, Objective) else NotImplemented

    def __radd__(self, other: int) -> "Objective":
        """For the built-in `sum`, which starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, weight: RealLike) -> "Objective":
        return combine(self, weight, None)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy's numbers leave `*` to this class

    def __truediv__(self, divisor: RealLike) -> "Objective":
        return self * (1 / divisor)

    def __neg__(self) -> "Objective":
        return self * -1

    def __sub__(self, other: "Objective") -> "Objective":
        return self + -other

    @abc.abstractmethod
    def _cost(self, final: Inexact[Array, "n *rest"]) -> Float[Array, ""]:
        """The cost of one member's final state."""

    @property
    def _is_infidelity(self) -> bool:
        """Whether it is zero at its best, and of second order in the error of a ket there."""
        return True

    @property
    def _is_of_kets(self) -> bool:
        """Whether it means the same in a closed system as in an open one without jumps."""
        return False

    def _initial(self, size: int, kind: StateKind) -> Inexact[Array, "n *rest"]:
        state = self.initial_state(size)
        kind.check_initial(state)
        return state

    def _member_costs(
        self, finals: Inexact[Array, "members n *rest"], weights: Float[Array, " members"]
    ) -> Float[Array, " members"]:
        """The cost of each member of an ensemble. Some objectives let them share a choice."""
        return self(finals[0])[None] if len(finals) == 1 else jax.vmap(self)(finals)

    def _phase_costs(
        self, finals: Inexact[Array, "members n *rest"], weights: Float[Array, " members"]
    ) -> PhaseCosts:
        """The members' costs, before any phases that they share are chosen."""
        return PhaseCosts(self._member_costs(finals, weights))

    def _with_phases(self, phases: Iterator[Phases]) -> "Objective":
        """With these phases for the gates of `_phase_costs`, and not those that suit the mean."""
        return self

    @property
    def _has_residual(self) -> bool:
        """Whether it has a `_residual` in a system whose states are kets."""
        return False

    def _residual(
        self,
        finals: Inexact[Array, "members n *rest"],
        weights: Float[Array, " members"],
        exact: bool,
    ) -> Inexact[Array, "members ..."]:
        """Numbers whose squared moduli add up to the mean cost.

        Unless `exact`, they need do so only where that is small. Elsewhere they may then keep a
        slope that the cost lacks, as an infidelity does at 1.
        """
        raise NotImplementedError

    def _report(
        self, finals: Inexact[Array, "members n *rest"], weights: Float[Array, " members"]
    ) -> dict[str, Array]:
        """Further figures, by the names that they have in a `Result`."""
        return {}

    def _probes(self, system: System, seed: int) -> Iterator[Probe]:
        """The user's functions in it, each with a random argument, so that changes are noticed."""
        yield from ()


@functools.singledispatch
def combine(first: Objective, weight: RealLike, second: Objective | None) -> Objective:
    """`weight * first + second`. It is defined in `sums`, which builds on this file."""
    raise NotImplementedError
