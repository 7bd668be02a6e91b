"""What a propagation returns."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._compiling import compiled_lightly, has_few_entries
from .._inputs import AnyArray, OperatorLike, epsilon, is_traced, spoil
from ..operators import Matrix
from ..operators.reading import is_hermitian, read_operator
from ..pulses.pulse import converted
from ..systems import Ensemble, System
from ..systems.members import closed_part
from ..systems.states import StateKind
from ..systems.subsystems import Dims, common_dims, warn_of_other_dims
from ..systems.system import with_drift
from .backwards import Drive
from .driven import check_system
from .sampling import vectorised


class Solution(eqx.Module):
    """The states that `propagate` or `integrate` found, at the times that were asked for.

    Attributes:
        times: The output times.
        states: One state for each time, in the shape of `y0`; a `Lindbladian` gives density
            matrices. An `Ensemble` puts an axis of members first.
        final: The last state. Under `vmap`, or for an `Ensemble`, it holds the last of each member.
        steps: The number that gives the same time grid when it is passed back as `steps=`.
        error: The estimated largest 2-norm error of any column of any state, or None if it was not
            estimated. It is infinite where the steps are too long for an estimate.
        engine: The engine that ran, "native" or "scan".

    Examples:
        >>> qubit = cj.Hamiltonian([[0, 0.5], [0.5, 0]])
        >>> solution = cj.propagate(qubit, None, [1, 0], np.linspace(0, np.pi, 3))
        >>> print(solution.states.shape, solution.final.shape, solution.error < 1e-8)
        (3, 2) (2,) True
    """

    times: Float[Array, " times"]
    states: Inexact[Array, "times n *columns"]
    final: Inexact[Array, "n *columns"]
    steps: int = eqx.field(static=True)
    error: Float[Array, ""] | None
    engine: str = eqx.field(static=True)
    _kind: StateKind = eqx.field(static=True)
    _has_columns: bool = eqx.field(static=True)
    # False if a master equation began with a matrix that is not Hermitian, as for a correlation.
    _is_hermitian: bool = eqx.field(static=True, default=True)
    _dims: Dims | None = eqx.field(static=True, default=None)

    def expect(self, operator: OperatorLike) -> Inexact[Array, "times *columns"]:
        """Computes an expectation value, `<y, A y>` or `tr(A rho)`, at each time.

        Args:
            operator: The operator A. A flat array, such as a grid's `x`, stands for a diagonal one.

        Returns:
            A value for each time, and for each member and column. The values are real if A is
            Hermitian and not traced, and rho is Hermitian too. A traced `y0` is taken to be
            Hermitian; if it is not, the values are NaN.

        Raises:
            ValueError: If the operator and the states differ in size.

        Warns:
            UserWarning: If the operator and the system have different `dims`.

        Examples:
            >>> qubit = cj.Hamiltonian([[0, 0.5], [0.5, 0]])
            >>> solution = cj.propagate(qubit, None, [1, 0], [0, np.pi / 3, np.pi])
            >>> print(np.round(solution.expect(np.diag([1, -1])), 6))  # cos(t)
            [ 1.   0.5 -1. ]
        """
        matrix = read_operator(operator, "operator", hermitian=False, flat_is_diagonal=True)
        warn_of_other_dims("`operator`", common_dims([operator]), "the system", self._dims)
        hermitian = not is_traced(matrix) and bool(
            is_hermitian(matrix.map(np.asarray), matrix.dtype)
        )
        # The steps are static, so they would be part of the compiled program's key.
        bare = dataclasses.replace(self, steps=0)
        return _expect(bare, matrix, self.states, "operator", hermitian)

    def energy(self, system: System, pulse: Drive = None) -> Inexact[Array, "times *columns"]:
        """Computes the expectation value of the Hamiltonian H(t) at each time.

        Jumps and their rates add nothing. Of a Hamiltonian with loss, as absorbing edges and
        `Generator.from_hamiltonian` make it, the Hermitian part counts, and the states are not
        normalised first.

        Args:
            system: The system that was propagated, or another of its size.
            pulse: The pulse, as `propagate` takes it. Without it, the energy is that of the drift.

        Returns:
            A value for each time, and for each member and column. They are real where those of
            `expect` are.

        Raises:
            TypeError: If `system` is a real `Generator`, which has no energy.
            ValueError: If the system does not fit the states or the pulse.

        Examples:
            >>> qubit = cj.Hamiltonian([[1, 0.5], [0.5, 0]])
            >>> solution = cj.propagate(qubit, None, [1, 0], np.linspace(0, np.pi, 3))
            >>> print(np.round(solution.energy(qubit), 6))  # it is conserved
            [1. 1. 1.]
        """
        check_system(system)
        if self.times.ndim > 1:  # a batch from `vmap`
            return jax.vmap(lambda solution: solution.energy(system, pulse))(self)
        closed = closed_part(system)
        warn_of_other_dims("`system`", closed.dims, "the propagated one", self._dims)
        amplitudes = jnp.zeros((len(self.times), system.control_count))
        if pulse is not None:
            amplitudes = vectorised(converted(pulse), system)(self.times)
        weights = with_drift(amplitudes[:, : closed.control_count])  # the rest are rates

        def of_member(member: System, states: Array) -> Array:
            operators = closed_part(member)._energies()
            terms = operators.each(lambda h: self._expect(h, states, "system", True))
            return jnp.einsum("tj,jt...->t...", weights, terms, precision="highest")

        has_members = self.states.ndim > 1 + self._kind.level_axes + self._has_columns
        if not isinstance(system, Ensemble):
            mapped = jax.vmap(of_member, (None, 0)) if has_members else of_member
            return mapped(system, self.states)
        if has_members and len(system) != len(self.states):
            raise ValueError(
                f"`system` has {len(system)} members, but the states have {len(self.states)}. Pass "
                "the ensemble that was propagated, or one system for all."
            )
        return jax.vmap(of_member, (0, 0 if has_members else None))(system.members, self.states)

    def _expect(self, matrix: Matrix, states: Array, name: str, hermitian: bool) -> Array:
        if self._has_columns:
            states = jnp.moveaxis(states, -1, -1 - self._kind.level_axes)
        if matrix.size != states.shape[-1]:
            raise ValueError(
                f"`{name}` has {matrix.size} levels, but the states have {states.shape[-1]}. Give "
                "it in the whole space; on a grid of several axes, use `grid.operator(f)`."
            )
        values = self._kind.expect(matrix, states)
        if not (hermitian and self._is_hermitian):
            return values
        if self._kind.level_axes == 1:
            return values.real
        return spoil(values.real, are_hermitian(states, epsilon() ** 0.3))

    def __repr__(self) -> str:
        error = "not estimated" if self.error is None else self.error
        if isinstance(error, Array) and not is_traced(error):
            error = f"{'up to ' * (error.size > 1)}{np.asarray(error).max():.1e}"
        return (
            f"Solution(states of shape {jnp.shape(self.states)}, {self.steps} steps on "
            f"{self.engine}, error {error})"
        )


_expect = compiled_lightly(has_few_entries)(Solution._expect)


def are_hermitian(
    matrices: Inexact[AnyArray, "*batch n n"], share: float
) -> Bool[AnyArray, "*batch"]:
    """Whether each is, to this share of its largest entry."""
    errors = abs(matrices - matrices.conj().swapaxes(-1, -2)).max(axis=(-2, -1))
    return errors <= share * abs(matrices).max(axis=(-2, -1))
