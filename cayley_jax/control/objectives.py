"""What a pulse is meant to achieve. An objective gives the initial state and scores the final."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import as_array, is_traced
from ..operators import Matrix, read_operator
from ..pulses.function import call_traced
from ..systems import System
from .targets import SLACK, read_ket, read_ket_or_density, require_size, squared


class Objective(eqx.Module):
    """A cost of the final state. `objective(final)` evaluates it, for kets or density matrices."""

    # An infidelity is zero at its best, and of second order in the error of a ket.
    _is_infidelity: ClassVar[bool] = True

    @abc.abstractmethod
    def initial_state(self, size: int) -> Inexact[Array, "n *rest"]:
        """What to propagate, in a closed system of `size` levels."""

    @abc.abstractmethod
    def __call__(self, final: Inexact[Array, "n *rest"]) -> Float[Array, ""]: ...

    def initial_for(self, system: System) -> Inexact[Array, "n *rest"]:
        """What to propagate in this system, which may be open."""
        state = self.initial_state(system.size)
        if state.ndim == 2 and not system.is_open:
            raise ValueError(
                "`initial` is a density matrix, but `system` is closed. Pass a state vector, or "
                "wrap the system as `Lindbladian(system, [])`."
            )
        return state

    def _member_costs(
        self, finals: Inexact[Array, "members n *rest"], weights: Float[Array, " members"]
    ) -> Float[Array, " members"]:
        return self(finals[0])[None] if len(finals) == 1 else jax.vmap(self)(finals)

    def _report(
        self, finals: Inexact[Array, "members n *rest"], weights: Float[Array, " members"]
    ) -> dict[str, Array]:
        """Further figures, by the names that they have in a `Result`."""
        return {}


class StateTransfer(Objective):
    """`1 - |<target, y>|^2`, where y starts as `initial`. Both are unit vectors.

    In an open system it is `1 - <target, rho target>`, and `initial` may be a density matrix.
    """

    initial: Inexact[Array, "n *n"]
    target: Inexact[Array, " n"]

    def __init__(self, initial: Any, target: Any):
        self.initial = read_ket_or_density(initial, "initial")
        self.target = read_ket(target, "target")
        if len(self.initial) != len(self.target):
            raise ValueError(
                f"`initial` has {len(self.initial)} entries, but `target` has {len(self.target)}. "
                "Give both in the system's whole space."
            )

    def initial_state(self, size: int) -> Inexact[Array, "n *n"]:
        require_size(self.initial, size, "initial")
        return self.initial

    def __call__(self, final: Inexact[Array, "n *n"]) -> Float[Array, ""]:
        require_shape(final, self.target.shape, 2 * self.target.shape)
        bra = self.target.conj()
        if final.ndim == 1:
            return 1 - squared(jnp.sum(bra * final))
        return 1 - jnp.sum(bra[:, None] * final * self.target).real


class Observable(Objective):
    """The final expectation value of a Hermitian `operator`. To maximise one, negate it.

    A flat array stands for a diagonal operator, such as a function of `grid.x`. In an open
    system, `initial` may be a density matrix.
    """

    _is_infidelity: ClassVar[bool] = False

    initial: Inexact[Array, "n *n"]
    operator: Matrix

    def __init__(self, initial: Any, operator: Any):
        self.initial = read_ket_or_density(initial, "initial")
        self.operator = read_operator(operator, "operator", flat_is_diagonal=True)
        if self.operator.size != len(self.initial):
            raise ValueError(
                f"`initial` has {len(self.initial)} entries, but `operator` has shape "
                f"{self.operator.shape}. Give both in the system's whole space."
            )

    def initial_state(self, size: int) -> Inexact[Array, "n *n"]:
        require_size(self.initial, size, "initial")
        return self.initial

    def __call__(self, final: Inexact[Array, "n *n"]) -> Float[Array, ""]:
        require_shape(final, self.operator.shape[:1], self.operator.shape)
        measure = self.operator.expect if final.ndim == 1 else self.operator.trace_with
        return measure(jnp.asarray(final)).real


class Custom(Objective):
    """`f(final)`, a real number from a `jax.numpy` function.

    `initial` is any `y0` of `propagate`, and `final` has the shape of that solution's. In an
    ensemble, `f` sees one member at a time.
    """

    _is_infidelity: ClassVar[bool] = False

    initial: Inexact[Array, "n *rest"]
    f: Callable[[Array], Any] = eqx.field(static=True)

    def __init__(self, initial: Any, f: Callable[[Array], Any]):
        if not callable(f):
            raise TypeError(f"`f` cannot be {f!r}. Pass a function of the final state.")
        self.initial, self.f = as_array(initial, "initial"), f
        if self.initial.ndim == 0:
            raise ValueError("`initial` is one number. Pass a state, or several as columns.")

    def initial_state(self, size: int) -> Inexact[Array, "n *rest"]:
        require_size(self.initial, size, "initial")
        return self.initial

    def initial_for(self, system: System) -> Inexact[Array, "n *rest"]:
        state = self.initial_state(system.size)
        are_kets = system.is_unitary or (system.is_open and state.size == system.size)
        if are_kets and not is_traced(state):
            norms = np.linalg.norm(np.asarray(state), axis=0)
            if np.abs(norms - 1).max() > SLACK:
                raise ValueError(
                    "`initial` is not a unit vector, or columns of such. Divide each by its norm."
                )
        return state

    def __call__(self, final: Inexact[Array, "n *rest"]) -> Float[Array, ""]:
        value = call_traced(self.f, final, "f")
        if value.size != 1 or jnp.iscomplexobj(value):
            raise TypeError(
                f"`f` returned {value.dtype} of shape {value.shape}. Return one real number; for "
                "a complex z, take `z.real` or `z.real**2 + z.imag**2`."
            )
        return value.reshape(()).astype(float)


def require_shape(final: Array, closed: tuple[int, ...], mixed: tuple[int, ...]) -> None:
    if final.shape not in (closed, mixed):
        raise ValueError(
            f"`final` has shape {final.shape}, not {closed}, or {mixed} in an open system. "
            "Propagate the objective's `initial_for(system)`."
        )
