"""What a pulse is meant to achieve. An objective gives the initial state and scores the final."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._inputs import is_traced, promote, read, read_square, spoil

# How far from orthonormal a target may be, for having been typed or kept in single precision.
_SLACK = 1e-5


class Objective(eqx.Module):
    """A cost of the final state. `objective(final)` evaluates it."""

    @abc.abstractmethod
    def initial_state(self, size: int) -> Inexact[Array, "n *columns"]:
        """What to propagate, in a system of dimension `size`."""

    @abc.abstractmethod
    def __call__(self, final: Inexact[Array, "n *columns"]) -> Float[Array, ""]: ...


class StateTransfer(Objective):
    """`1 - |<target, y>|^2`, where y starts as `initial`. Both are unit vectors."""

    initial: Inexact[Array, " n"]
    target: Inexact[Array, " n"]

    def __init__(self, initial: Any, target: Any):
        self.initial, self.target = _read_ket(initial, "initial"), _read_ket(target, "target")
        if self.initial.shape != self.target.shape:
            raise ValueError(
                f"`initial` has {len(self.initial)} entries, but `target` has {len(self.target)}. "
                "Give both in the system's whole space."
            )

    def initial_state(self, size: int) -> Inexact[Array, " n"]:
        if len(self.initial) != size:
            raise ValueError(
                f"`initial` has {len(self.initial)} entries, but `system` has {size} levels. "
                "Give the objective's states in the system's whole space."
            )
        return self.initial

    def __call__(self, final: Inexact[Array, " n"]) -> Float[Array, ""]:
        return 1 - _squared_overlap(self.target, final)


class Gate(Objective):
    """`1 - |tr(target^H U)|^2 / d^2`, for a `(d, d)` unitary `target`.

    U is the propagator within `subspace`: d indices of levels, or d orthonormal basis columns.
    Only those columns are propagated, and leakage out of them counts as error.
    """

    target: Inexact[Array, "d d"]
    indices: tuple[int, ...] | None = eqx.field(static=True)
    basis: Inexact[Array, "n d"] | None

    def __init__(self, target: Any, subspace: Any = None):
        self.target = _orthonormal(
            read_square(target, "target"),
            "`target` is not unitary. Check its entries and its normalisation; for a gate on some "
            "of the levels, pass that block and name the levels in `subspace`.",
        )
        self.indices, self.basis = None, None
        if subspace is None:
            return
        given, d = read(subspace, "subspace"), len(self.target)
        if given.ndim not in (1, 2) or given.shape[-1] != d:
            raise ValueError(
                f"`subspace` has shape {given.shape}, but `target` is {d} by {d}. Pass {d} "
                f"indices, or an (n, {d}) array of basis columns."
            )
        if given.ndim == 1:
            self.indices = _read_indices(subspace)
        else:
            self.basis = _orthonormal(
                given, "The columns of `subspace` are not orthonormal. Make them so, with a QR."
            )

    def initial_state(self, size: int) -> Inexact[Array, "n d"]:
        if self.indices is not None:
            if max(self.indices) >= size:
                raise ValueError(
                    f"`subspace` names level {max(self.indices)}, but `system` has {size} levels. "
                    "Count them from 0."
                )
            return promote(np.arange(size)[:, None] == self.indices)
        name, rows = ("target", self.target) if self.basis is None else ("subspace", self.basis)
        if len(rows) != size:
            raise ValueError(
                f"`{name}` has {len(rows)} rows, but `system` has {size} levels. Pass as "
                "`subspace` the indices of the levels that the gate acts on."
            )
        return promote(np.eye(size, dtype=int)) if self.basis is None else self.basis

    def __call__(self, final: Inexact[Array, "n d"]) -> Float[Array, ""]:
        ideal = jnp.matmul(self.initial_state(len(final)), self.target, precision="highest")
        return 1 - _squared_overlap(ideal, final) / len(self.target) ** 2


def _squared_overlap(ideal: Array, final: Array) -> Float[Array, ""]:
    if final.shape != ideal.shape:
        raise ValueError(
            f"`final` has shape {final.shape}, not {ideal.shape}. Propagate the objective's "
            "`initial_state`."
        )
    overlap = jnp.sum(ideal.conj() * final)
    return overlap.real**2 + overlap.imag**2


def _read_ket(value: Any, name: str) -> Inexact[Array, " n"]:
    ket = read(value, name)
    if ket.ndim == 0 or ket.shape[1:] not in ((), (1,)) or ket.size == 0:
        raise ValueError(f"`{name}` has shape {ket.shape}. Pass one state vector, of shape (n,).")
    complaint = f"`{name}` is not a unit vector. Divide it by its norm."
    return _orthonormal(ket.reshape(-1, 1), complaint, flat=True)


def _read_indices(subspace: Any) -> tuple[int, ...]:
    if is_traced(subspace):
        raise TypeError("Indices in `subspace` cannot be traced. Pass them as a Python list.")
    indices: Int[np.ndarray, " d"] = np.asarray(subspace)
    if indices.dtype.kind not in "iu" or indices.min() < 0 or len(set(indices)) < len(indices):
        raise ValueError(
            f"`subspace` cannot be {indices.tolist()}. Pass distinct integers, counted from 0."
        )
    return tuple(indices.tolist())


def _orthonormal(columns: Any, complaint: str, flat: bool = False) -> Array:
    """Checks the columns. Concrete ones lose their slack, which would falsify a small cost."""
    columns = promote(columns) if is_traced(columns) else columns * np.float64(1)
    excess = columns.conj().T @ columns - np.eye(columns.shape[1])
    valid = abs(excess).max() <= _SLACK
    if is_traced(columns):
        columns = spoil(columns, valid)
    elif valid:
        columns = columns - columns @ (excess / 2 - 3 / 8 * excess @ excess)  # (I + excess)^-1/2
    else:
        raise ValueError(
            f"{complaint} (It is off by {abs(excess).max():.0e}; {_SLACK:g} is allowed.)"
        )
    return promote(columns[:, 0] if flat else columns)
