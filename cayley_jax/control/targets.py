"""Reads the states, gates and subspaces that objectives and penalties are given."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._inputs import is_traced, promote, read, spoil

# How far from orthonormal a target may be, for having been typed or kept in single precision.
SLACK = 1e-5


class Subspace(eqx.Module):
    """Some of a system's levels by their indices, or the span of orthonormal columns."""

    name: str = eqx.field(static=True)  # of the argument
    indices: tuple[int, ...] | None = eqx.field(static=True)
    basis: Inexact[Array, "n d"] | None

    def __init__(self, given: Any, name: str):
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

    def block(self, operators: Inexact[Array, "n n *rest"]) -> Inexact[Array, "d d *rest"]:
        """`basis^H operators basis`."""
        adjoints = self.components(operators).conj().swapaxes(0, 1)
        return self.components(adjoints).conj().swapaxes(0, 1)


def require_size(state: Array, size: int, name: str) -> None:
    if len(state) != size:
        raise ValueError(
            f"`{name}` has {len(state)} {'entries' if state.ndim == 1 else 'rows'}, but `system` "
            f"has {size} levels. Give it in the system's whole space."
        )


def read_ket(value: Any, name: str) -> Inexact[Array, " n"]:
    ket = read(value, name)
    if ket.ndim == 0 or ket.shape[1:] not in ((), (1,)) or ket.size == 0:
        raise ValueError(f"`{name}` has shape {ket.shape}. Pass one state vector, of shape (n,).")
    complaint = f"`{name}` is not a unit vector. Divide it by its norm."
    return orthonormal(ket.reshape(-1, 1), complaint, flat=True)


def read_ket_or_density(value: Any, name: str) -> Inexact[Array, "n *n"]:
    state = read(value, name)
    if state.ndim != 2 or not 1 < len(state) == state.shape[1]:
        return read_ket(value, name)
    xp = jnp if is_traced(state) else np
    state = promote(state) if is_traced(state) else state * np.float64(1)
    hermitian, trace = (state + state.conj().T) / 2, xp.trace(state).real
    valid = (abs(state - hermitian).max() <= SLACK) & (abs(trace - 1) <= SLACK)
    if is_traced(state):
        return spoil(promote(hermitian / trace), valid)
    if not valid or np.linalg.eigvalsh(hermitian)[0] < -SLACK:
        raise ValueError(
            f"`{name}` is square, but not a density matrix. Make it Hermitian and positive with a "
            f"trace of 1 (it has {trace:.6g}), or pass one state vector. To move several "
            "states at once, use `Gate` with a `subspace`."
        )
    return promote(hermitian / trace)


def orthonormal(columns: Any, complaint: str, flat: bool = False) -> Array:
    """Checks the columns. Concrete ones lose their slack, which would falsify a small cost."""
    columns = promote(columns) if is_traced(columns) else columns * np.float64(1)
    excess = columns.conj().T @ columns - np.eye(columns.shape[1])
    valid = abs(excess).max() <= SLACK
    if is_traced(columns):
        columns = spoil(columns, valid)
    elif valid:
        columns = columns - columns @ (excess / 2 - 3 / 8 * excess @ excess)  # (I + excess)^-1/2
    else:
        raise ValueError(
            f"{complaint} (It is off by {abs(excess).max():.0e}; {SLACK:g} is allowed.)"
        )
    return promote(columns[:, 0] if flat else columns)


def squared(z: Array) -> Array:
    """`abs(z)**2`, with a gradient at zero."""
    return z.real**2 + z.imag**2


def _read_indices(given: Any, name: str) -> tuple[int, ...]:
    if is_traced(given):
        raise TypeError(f"Indices in `{name}` cannot be traced. Pass them as a Python list.")
    indices: Int[np.ndarray, " d"] = np.asarray(given)
    if indices.dtype.kind not in "iu" or indices.min() < 0 or len(set(indices)) < len(indices):
        raise ValueError(
            f"`{name}` cannot be {indices.tolist()}. Pass distinct integers, counted from 0."
        )
    return tuple(indices.tolist())
