"""The lowest eigenstates of a Hermitian operator, without a dense matrix where it is large."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._inputs import is_traced
from .._memory import require_memory
from .dense import Dense
from .operator import Matrix
from .sparse import Sparse
from .spectral import Spectral

_DENSE_UP_TO = 1500

Map = Callable[[np.ndarray], np.ndarray]


def lowest_eigenstates(matrix: Matrix, count: int) -> tuple[Any, Any]:
    """Energies and columns. Concrete ones are found by SciPy, in double precision."""
    n, traced = matrix.size, is_traced(matrix)
    if traced or isinstance(matrix, Dense) or n <= max(_DENSE_UP_TO, 5 * count):
        require_memory(
            4 * n**2,
            f"Diagonalising a dense {n} by {n} matrix",
            "Ask for fewer states, of a sparse system that is made outside `jit` and `grad`.",
        )
        if traced:
            energies, states = jnp.linalg.eigh(matrix.dense())
        else:
            dense = _in_numpy(matrix)(np.eye(n))
            energies, states = scipy.linalg.eigh(dense, subset_by_index=(0, count - 1))
    else:
        energies, states = _by_lanczos(matrix, count)
    return energies[:count], _with_fixed_phases(states[:, :count], jnp if traced else np)


def _with_fixed_phases(states: Any, xp: Any) -> Any:
    # Not the largest entry itself, which rounding would pick between an odd state's two peaks.
    first = xp.argmax(abs(states) >= abs(states).max(axis=0) / 2, axis=0)
    entries = states[first, xp.arange(states.shape[1])]
    return states * (entries.conj() / abs(entries))


def _by_lanczos(matrix: Matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos can miss copies of a degenerate level, so it runs again beside those it found."""
    act, bound = _in_numpy(matrix), float(jax.jit(type(matrix).spectral_bound)(matrix)) or 1.0
    banded = isinstance(matrix, Sparse) and matrix.pattern.bandwidth <= 8 * matrix.size**0.5
    flipped = _inverse(matrix, bound) if banded else lambda y: 2 * y - act(y) / bound
    rng, dtype = np.random.default_rng(0), act(np.ones((matrix.size, 1))).dtype
    energies, states = np.full(count, np.inf), np.zeros((matrix.size, 0), dtype)
    while True:
        highest = _highest_beside(flipped, states, 1 if states.size else count, rng)
        basis, _ = np.linalg.qr(np.hstack([states, highest]))
        lower, rotation = np.linalg.eigh(basis.conj().T @ act(basis))
        if (lower[:count] >= energies - 1e-13 * bound).all():
            return energies, states
        energies, states = lower[:count], basis @ rotation[:, :count]


def _highest_beside(positive: Map, found: np.ndarray, count: int, rng: Any) -> np.ndarray:
    """The dominant eigenvectors of a positive operator, among those orthogonal to `found`."""

    def beside(y: np.ndarray) -> np.ndarray:
        return y - found @ (found.conj().T @ y)

    n = len(found)
    operator: Any = scipy.sparse.linalg.LinearOperator
    deflated = operator(
        (n, n), lambda y: beside(positive(beside(y.reshape(n, 1)))), dtype=found.dtype
    )
    options = {"which": "LM", "v0": rng.normal(size=n), "ncv": min(n - 1, 2 * count + 30)}
    return scipy.sparse.linalg.eigsh(deflated, count, **options)[1]


def _inverse(matrix: Any, bound: float) -> Map:
    """`(H - floor)^-1`, for a floor just under the spectrum, which separates the lowest levels."""
    sparse = _real_if_possible(matrix.to_scipy().tocsc())

    def factorise(floor: float) -> Any:
        shifted = sparse - floor * scipy.sparse.eye_array(matrix.size, format="csc")
        return scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    below, above = -1.001 * bound, bound
    while above - below > 1e-7 * bound:  # the pivots are all positive only under the spectrum
        middle = 0.499 * below + 0.501 * above
        definite = (factorise(middle).U.diagonal().real > 0).all()
        below, above = (middle, above) if definite else (below, middle)
    return factorise(below - 1e-7 * bound).solve


def _in_numpy(matrix: Matrix) -> Map:
    """Its product with columns, which is real if the matrix is."""
    if isinstance(matrix, Spectral):
        kinetic = np.real(np.asarray(matrix.kinetic)).reshape(*matrix.points, 1)
        potential, axes = np.real(np.asarray(matrix.potential))[:, None], range(len(matrix.points))
        even = np.array_equal(kinetic, np.roll(np.flip(kinetic), 1, tuple(axes)))

        def act(y: np.ndarray) -> np.ndarray:
            waves = kinetic * np.fft.fftn(y.reshape(*matrix.points, -1), axes=axes)
            result = np.fft.ifftn(waves, axes=axes).reshape(y.shape) + potential * y
            return result.real if even else result

        return act
    array = matrix.to_scipy() if isinstance(matrix, Sparse) else np.asarray(matrix)
    return _real_if_possible(array).__matmul__


def _real_if_possible(array: Any) -> Any:
    return array.astype(complex) if abs(array.imag).max() else array.real.astype(float)
