"""What every structured matrix can do."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import OperatorLike, as_count, library_of, stacked
from .._memory import require_memory


class Operator(eqx.Module):
    """A square matrix that is linear in its arrays, or a stack of such along their first axis.

    So sums, multiples and cotangents of operators are those of their arrays, whatever the
    structure. `np.asarray(operator)` gives the dense matrix.
    """

    # Equinox would make a pytree of each method that is looked up, which takes ten times as long as
    # the arithmetic on a small matrix in NumPy.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of the dense matrix, or stack of matrices."""

    @abc.abstractmethod
    def __matmul__(self, states: Inexact[Array, "n columns"]) -> Inexact[Array, "n columns"]: ...

    @abc.abstractmethod
    def diagonal(self) -> Inexact[Array, " n"]: ...

    @abc.abstractmethod
    def spectral_bound(self) -> Float[Array, ""]:
        """What no eigenvalue's modulus exceeds."""

    @abc.abstractmethod
    def damping_bound(self) -> Float[Array, ""]:
        """What no eigenvalue's real part exceeds in size. It is zero for a unitary flow."""

    @property
    def size(self) -> int:
        return self.shape[-1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        return np.result_type(*(array.dtype for array in jax.tree.leaves(self)))

    def map(self, f: Callable[..., Any], *others: Self) -> Self:
        """Applies f to each of the arrays in which the operator is linear."""
        return jax.tree.map(f, self, *others)

    def largest_entry(self, if_zero: float = 1) -> Float[Array, ""]:
        """Of its arrays. By default it is safe to divide by."""
        xp = library_of(self)
        largest = functools.reduce(xp.maximum, (abs(a).max() for a in jax.tree.leaves(self)))
        return xp.where(largest > 0, largest, if_zero)

    def combined(self, weights: Float[Array, " count"]) -> Self:
        """The weighted sum of a stack."""
        return self.map(lambda a: jnp.sum(weights.reshape(-1, *[1] * (a.ndim - 1)) * a, axis=0))

    def each(self, f: Callable[..., Any], *arguments: Array) -> Any:
        """`f(operator, *argument)` for each operator of a stack, stacked in turn."""
        if library_of(self, arguments) is jnp or len(self) == 0:
            return jax.vmap(f)(self, *arguments)
        return jax.tree.map(lambda *parts: stacked(parts), *map(f, self, *arguments))

    def dense(self) -> Inexact[Array, "*stack n n"]:
        if len(self.shape) > 2:
            return self.each(lambda operator: operator.dense())
        return self @ jnp.eye(self.size)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Self:
        if len(self.shape) == 2:
            raise TypeError("This operator is not stored by rows. Index `np.asarray(operator)`.")
        return self.map(lambda a: a[index])

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        require_memory(
            3 * int(np.prod(self.shape)),
            f"A dense array of shape {self.shape}",
            "Multiply states by the operator itself, as in `operator @ columns`.",
        )
        with jax.ensure_compile_time_eval():
            return np.asarray(self.dense(), dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"


class Matrix(Operator):
    """An operator on kets. Its sums, multiples and products keep what structure they can."""

    __array_priority__ = 100  # NumPy's numbers and arrays leave `*`, `+` and `@` to this class

    def __mul__(self, number: Any) -> Self:
        if isinstance(number, Operator) or np.ndim(number) != 0:
            raise TypeError("`*` scales an operator by one number only. For a product, use `@`.")
        return self.map(lambda array: number * array)

    def __add__(self, other: OperatorLike) -> "Matrix":
        return add(self, other, 1)

    __rmul__, __radd__ = __mul__, __add__

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: OperatorLike) -> "Matrix":
        return add(self, other, -1)

    def __rsub__(self, other: OperatorLike) -> "Matrix":
        return -self + other

    def __truediv__(self, number: Any) -> Self:
        return self * (1 / number)

    def __matmul__(self, other: OperatorLike) -> OperatorLike:
        """With another operator it gives an operator, and with an array or a ket an array."""
        if isinstance(other, np.ndarray | jax.Array) and other.ndim > 1:
            return self._apply(other)  # pyright: ignore[reportArgumentType]
        return multiply(self, other, False)

    def __rmatmul__(self, other: OperatorLike) -> OperatorLike:
        return multiply(self, other, True)

    def __pow__(self, exponent: int) -> "Matrix":
        return functools.reduce(
            Matrix.__matmul__, [self] * as_count(exponent, "exponent", most=1024)
        )

    @abc.abstractmethod
    def _apply(self, states: Inexact[Array, "n columns"]) -> Inexact[Array, "n columns"]: ...

    @abc.abstractmethod
    def adjoint(self) -> Self:
        """The conjugate transpose."""

    @abc.abstractmethod
    def shifted(self, number: Any) -> Self:
        """Plus `number` times the identity."""

    def damping_bound(self) -> Float[Array, ""]:
        hermitian = self.map(lambda a, b: (a + b) / 2, self.adjoint())
        return library_of(self).minimum(self.spectral_bound(), hermitian.spectral_bound())

    def expect(self, states: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch"]:
        """`<y, A y>` of each state."""
        columns = states.reshape(-1, self.size).T
        return jnp.sum(columns.conj() * (self @ columns), axis=0).reshape(states.shape[:-1])

    def trace_with(self, densities: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch"]:
        """`tr(A rho)` of each density matrix."""
        return jnp.vectorize(lambda rho: jnp.trace(self @ rho), signature="(n,n)->()")(densities)


# These are defined in `arithmetic`, which has to know every kind of matrix.


@functools.singledispatch
def add(first: Matrix, second: OperatorLike, sign: int) -> Matrix:
    """`first + sign * second`."""
    raise NotImplementedError


@functools.singledispatch
def multiply(first: Matrix, second: OperatorLike, swapped: bool) -> Matrix | Array:
    """`first @ second`, or if `swapped`, `second @ first`."""
    raise NotImplementedError
