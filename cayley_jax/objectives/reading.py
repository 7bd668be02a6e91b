"""Reads the states and gates that objectives are given."""

import contextlib

import jax
import numpy as np
from jaxtyping import Array, Inexact

from .._inputs import (
    AnyArray,
    StateLike,
    frozen,
    is_list_of_kets,
    is_traced,
    namespace,
    promote,
    read,
    spoil,
)
from ..systems.subsystems import Dims, common_dims

# How far from orthonormal a target may be. It may have been typed, or kept in single precision.
SLACK = 1e-5


def dims_of(*given: StateLike) -> Dims | None:
    """The sizes of the subsystems of the first that has several."""
    return next((dims for each in given if len(dims := common_dims([each]) or ()) > 1), None)


def require_size(state: Array, size: int, name: str) -> None:
    if len(state) != size:
        raise ValueError(
            f"`{name}` has {len(state)} {'entries' if state.ndim == 1 else 'rows'}, but `system` "
            f"has {size} levels. Give it in the system's whole space."
        )


def read_ket(value: StateLike, name: str) -> Inexact[Array, " n"]:
    ket = read(value, name)
    if ket.ndim == 0 or ket.shape[1:] not in ((), (1,)) or ket.size == 0:
        raise ValueError(f"`{name}` has shape {ket.shape}. Pass one state vector, of shape (n,).")
    complaint = f"`{name}` is not a unit vector. Divide it by its norm."
    return orthonormal(ket.reshape(-1, 1), complaint, flat=True)


def are_several_kets(value: StateLike, name: str) -> bool | None:
    """Whether these are columns, or None if only traced values could tell.

    In a square array each column must have norm 1, unlike those of a density matrix.
    """
    states = read(value, name)
    if states.ndim != 2 or states.shape[1] < 2:
        return False
    if len(states) != states.shape[1] or is_list_of_kets(value):
        return True
    return None if is_traced(states) else np.allclose(np.linalg.norm(states, axis=0), 1, atol=1e-2)


def read_kets(value: StateLike, name: str) -> Inexact[Array, "n k"]:
    """Columns of norm 1, which need not be orthogonal."""
    columns = enumerate(read(value, name).T)
    kets = [read_ket(column, f"{name}[:, {k}]") for k, column in columns]
    return promote(namespace(kets).stack(kets, axis=1))


def read_ket_or_density(value: StateLike, name: str) -> Inexact[Array, "n *n"]:
    state = read(value, name)
    if state.ndim != 2 or not 1 < len(state) == state.shape[1]:
        return read_ket(value, name)
    xp = namespace(state)
    state = promote(state) if is_traced(state) else state * np.float64(1)
    hermitian, trace = (state + state.conj().T) / 2, xp.trace(state).real
    valid = (abs(state - hermitian).max() <= SLACK) & (abs(trace - 1) <= SLACK)
    valid = valid & (xp.linalg.eigvalsh(frozen(hermitian))[0] >= -SLACK)
    if is_traced(state):
        return spoil(promote(hermitian / trace), valid)
    if not valid:
        raise ValueError(
            f"`{name}` is square, but not a density matrix. Make it Hermitian and positive with a "
            f"trace of 1 (it has {trace:.6g}), or pass state vectors of norm 1."
        )
    return promote(hermitian / trace)


def read_ket_or_hermitian(value: StateLike, name: str) -> Inexact[Array, "n *n"]:
    """A Hermitian matrix stays as it is, unless it is a density matrix but for its last digits."""
    state = read(value, name)
    if state.ndim != 2 or not 1 < len(state) == state.shape[1]:
        return read_ket(value, name)
    with contextlib.suppress(ValueError):
        if not is_traced(state):
            return read_ket_or_density(value, name)
    hermitian = (state + state.conj().T) / 2
    valid = abs(state - hermitian).max() <= SLACK * abs(state).max()
    if not is_traced(state) and not valid:
        raise ValueError(f"`{name}` is square, but not Hermitian. Pass `(a + a.conj().T) / 2`.")
    return spoil(promote(hermitian), valid) if is_traced(state) else promote(hermitian)


def orthonormal(columns: AnyArray, complaint: str, flat: bool = False) -> Array:
    """The columns, which must be orthonormal to within `SLACK`.

    Concrete ones are then made exactly so, because an error of 1e-5 would falsify a small cost.
    """
    columns = promote(columns) if is_traced(columns) else columns * np.float64(1)
    with jax.default_matmul_precision("highest"):
        excess = columns.conj().T @ columns - np.eye(columns.shape[1])
    valid = abs(excess).max() <= SLACK
    if is_traced(columns):
        columns = spoil(promote(columns), valid)
    elif valid:
        columns = columns - columns @ (excess / 2 - 3 / 8 * excess @ excess)  # (I + excess)^-1/2
    else:
        raise ValueError(
            f"{complaint} (It is off by {abs(excess).max():.0e}; {SLACK:g} is allowed.)"
        )
    return promote(columns[:, 0] if flat else columns)


def require_shape(final: Array, closed: tuple[int, ...], mixed: tuple[int, ...]) -> None:
    if final.shape not in (closed, mixed):
        raise ValueError(
            f"`final` has shape {final.shape}, not {closed}, or {mixed} in an open system. "
            "Propagate the objective's `initial_for(system)`."
        )
