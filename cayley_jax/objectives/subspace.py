"""A part of a system's space, as a gate or a penalty names it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._inputs import StateLike, is_traced, promote, read
from .reading import orthonormal, require_size


class Subspace(eqx.Module):
    """Some of a system's levels by their indices, or the span of orthonormal columns."""

    name: str = eqx.field(static=True)  # of the argument
    indices: tuple[int, ...] | None = eqx.field(static=True)
    basis: Inexact[Array, "n d"] | None

    def __init__(self, given: StateLike, name: str):
        array = read(given, name)
        if array.ndim not in (1, 2) or array.size == 0:
            raise ValueError(
                f"`{name}` has shape {array.shape}. Pass a list of indices, or basis columns."
            )
        self.name, self.indices, self.basis = name, None, None
        if array.ndim == 1:
            self.indices = _read_indices(given, name)
        else:
            complaint = f"The columns of `{name}` are not orthonormal. Make them so, with a QR."
            if array.shape[0] == array.shape[1]:  # whose QR would span all the levels
                complaint = (
                    f"`{name}` looks like an operator, since it is square and its columns are not "
                    "orthonormal. Pass the indices of the levels, such as `[2, 3]`, or those of "
                    "its eigenvectors that span them, as columns."
                )
            self.basis = orthonormal(array, complaint)

    def __repr__(self) -> str:
        if self.basis is not None:
            return f"{self.basis.shape[-1]} columns"
        indices = list(self.indices or ())
        return str(indices) if len(indices) <= 16 else f"{len(indices)} levels"

    def columns(self, size: int) -> Inexact[Array, "n d"]:
        """Its basis, in a system of `size` levels."""
        if self.basis is not None:
            require_size(self.basis, size, self.name)
            return self.basis
        indices = np.array(self.indices)
        if indices.max() >= size:
            raise ValueError(
                f"`{self.name}` names level {indices.max()}, but `system` has {size} levels. "
                "Count them from 0."
            )
        return promote(np.arange(size)[:, None] == indices)

    def components(self, states: Inexact[Array, "n *rest"]) -> Inexact[Array, "d *rest"]:
        """`basis^H states`."""
        basis = self.columns(len(states))
        if self.indices is not None:
            return jnp.asarray(states)[np.array(self.indices)]
        return jnp.tensordot(basis.conj().T, states, 1, precision="highest")


def _read_indices(given: StateLike, name: str) -> tuple[int, ...]:
    if is_traced(given):
        raise TypeError(f"Indices in `{name}` cannot be traced. Pass them as a Python list.")
    indices: Int[np.ndarray, " d"] = np.asarray(given)
    if indices.dtype.kind not in "iu" or indices.min() < 0 or len(set(indices)) < len(indices):
        raise ValueError(
            f"`{name}` cannot be {indices.tolist()}. Pass distinct integers, counted from 0."
        )
    return tuple(indices.tolist())
