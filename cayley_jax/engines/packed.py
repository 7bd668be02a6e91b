"""Dense matrices without their zeros, which are found while the program runs."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..operators import Dense
from .factor import Columns
from .sharding import largest_in_batch


class Packed(NamedTuple):
    """Row i has the entries `real[:, i] + 1j * imag[:, i]`, in the columns `places[:, i]`.

    The first of them is on the diagonal.
    """

    real: Float[Array, "*stack width+1 n"]
    imag: Float[Array, "*stack width+1 n"]
    places: Int[Array, "width+1 n"]

    def narrowed(self, width: int) -> Self:
        return jax.tree.map(lambda array: array[..., : width + 1, :], self)

    def combined(self, weights: Float[Array, " count"]) -> Self:
        """The weighted sum of a stack."""
        real, imag = (jnp.tensordot(weights, part, 1) for part in (self.real, self.imag))
        return self._replace(real=real, imag=imag)

    def __matmul__(self, states: Columns) -> Columns:
        values = jax.lax.complex(self.real, self.imag)[..., None]
        beside = (values[k] * _taken(states, self.places[k]) for k in range(1, len(values)))
        return sum(beside, values[0] * states)

    def overlaps(self, lefts: Columns, rights: Columns) -> Float[Array, " count"]:
        """`Re tr(lefts^H M rights)`, for each M of a stack."""
        outer = (lefts.conj() * _taken(rights, self.places)).sum(axis=-1)
        return jnp.tensordot(self.real, outer.real) - jnp.tensordot(self.imag, outer.imag)


def pack(operators: Dense, width: int) -> tuple[Packed, Int[Array, ""]]:
    """With so many entries beside the diagonal, and the width that would hold all of them.

    That holds for every member of a batch. A row's zeros come last, so it can be `narrowed`.
    """
    used = largest_in_batch((operators.matrix != 0).any(axis=0))
    ranks = jnp.where(jnp.eye(operators.size, dtype=bool), 2, used.astype(jnp.float32))
    _, places = jax.lax.top_k(ranks, width + 1)
    values = jnp.take_along_axis(operators.matrix, places[None], axis=-1).mT
    return Packed(values.real, values.imag, places.T), (ranks == 1).sum(axis=1).max()


def _taken(states: Columns, places: Int[Array, "*shape"]) -> Complex[Array, "*shape columns"]:
    return states.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
