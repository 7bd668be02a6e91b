"""The kinds of state that systems have: how each is packed, measured and checked.

Two layouts occur. A state that is being propagated has its levels first, as `(n, *rest)` or
`(n, n, *rest)`. States that are being measured have their levels last, after any batch axes.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import AnyArray, squared
from ..operators import Matrix

KetMap = Callable[[Any], Any]  # a linear map that acts on the first axis of an array


@dataclasses.dataclass(frozen=True)
class StateKind(abc.ABC):
    """What the rest of the library asks of a system's states, so that it need not know which."""

    level_axes: ClassVar[int]  # how many axes of a state run over the levels
    fidelity_is_linear: ClassVar[bool]  # if so, it is as sensitive to error as the state is

    def rows(self, size: int) -> int:
        """The length of one state of `size` levels, once it is packed as a column."""
        return size**self.level_axes

    def has_columns(self, state: AnyArray) -> bool:
        """Whether a state with its levels first is really several states side by side."""
        return state.ndim > self.level_axes

    @abc.abstractmethod
    def spanning(self, basis: Inexact[Array, "n d"]) -> Inexact[Array, "n *rest"]:
        """The fewest states whose evolution tells that of every state in the span of `basis`."""

    @abc.abstractmethod
    def check_initial(self, state: Inexact[Array, "n *n"]) -> None:
        """Raises `ValueError` if it cannot start from this, a ket or a density matrix."""

    @abc.abstractmethod
    def expects_unit_kets(self, given: Inexact[Array, "n *rest"]) -> bool:
        """Whether it reads the columns of this `y0` as kets, which must then be normalised."""

    @abc.abstractmethod
    def mapped(self, f: KetMap, state: Any) -> Any:
        """The image of a state, with its levels first, under a linear map of kets."""

    @abc.abstractmethod
    def mean_population(self, restrict: KetMap, state: Array) -> Float[Array, ""]:
        """The population of the subspace onto which `restrict` maps, averaged over the columns."""

    @abc.abstractmethod
    def expect(self, operator: Matrix, states: Array) -> Inexact[Array, "*batch"]:
        """The expectation value in each of `states`, which have their levels last."""

    @abc.abstractmethod
    def element(self, states: np.ndarray, row: Any, column: Any) -> np.ndarray:
        """`<row| rho |column>` in each of `states`, which have their levels last."""

    @abc.abstractmethod
    def mixtures(self, packed: np.ndarray, size: int) -> Inexact[np.ndarray, "states n parts"]:
        """For each row of `packed`, kets B whose mixture `B B^H` is that state."""


class Vectors(StateKind):
    """The states of a `Generator`, which may have any norm."""

    level_axes, fidelity_is_linear = 1, False

    def spanning(self, basis: Array) -> Array:
        return basis

    def check_initial(self, state: Array) -> None:
        if state.ndim == 2:
            raise ValueError(
                "`initial` is a density matrix, but `system` is closed. Pass a state vector, or "
                "wrap the system as `Lindbladian(system, [])`."
            )

    def expects_unit_kets(self, given: Array) -> bool:
        return False

    def mapped(self, f: KetMap, state: Any) -> Any:
        return f(state)

    def mean_population(self, restrict: KetMap, state: Array) -> Array:
        return squared(restrict(state)).sum(axis=0).mean()

    def expect(self, operator: Matrix, states: Array) -> Array:
        return operator.expect(states)

    def element(self, states: np.ndarray, row: Any, column: Any) -> np.ndarray:
        return states[..., row] * states[..., column].conj()

    def mixtures(self, packed: np.ndarray, size: int) -> np.ndarray:
        return packed[..., None]


class Kets(Vectors):
    """The states of a `Hamiltonian`, which are unit vectors."""

    def expects_unit_kets(self, given: Array) -> bool:
        return True


class DensityMatrices(StateKind):
    """The states of a `Lindbladian`. They are packed row after row."""

    level_axes, fidelity_is_linear = 2, True

    def spanning(self, basis: Array) -> Array:
        """These are `|i><j|` for i <= j, since the others are their conjugate transposes."""
        i, j = np.triu_indices(basis.shape[1])
        return basis[:, None, i] * basis[:, j].conj()

    def check_initial(self, state: Array) -> None:
        """Both will do, because a ket is made into its projector."""

    def expects_unit_kets(self, given: Array) -> bool:
        return given.size == len(given)

    def mapped(self, f: KetMap, state: Any) -> Any:
        return f(f(state).conj().swapaxes(0, 1)).conj().swapaxes(0, 1)

    def mean_population(self, restrict: KetMap, state: Array) -> Array:
        """Each column is weighted by its trace, so the coherences `|i><j|` of a gate drop out."""
        traces = jnp.trace(state).real
        return jnp.sum(traces * jnp.trace(self.mapped(restrict, state)).real) / traces.sum()

    def expect(self, operator: Matrix, states: Array) -> Array:
        return operator.trace_with(states)

    def element(self, states: np.ndarray, row: Any, column: Any) -> np.ndarray:
        return states[..., row, column]

    def mixtures(self, packed: np.ndarray, size: int) -> np.ndarray:
        vectors, weights, _ = np.linalg.svd(packed.reshape(-1, size, size))
        return vectors * np.sqrt(weights)[:, None]
