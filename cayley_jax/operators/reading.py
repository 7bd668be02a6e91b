"""From what users pass as an operator to one of ours, with whatever structure it has."""

import contextlib
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from .._inputs import check_square, is_traced, namespace, promote, read, read_square, spoil, stacked
from .._memory import require_memory
from .dense import Dense
from .operator import Matrix
from .sparse import Pattern, Sparse
from .spectral import Spectral

# Up to this size, and beyond this share of entries, structure does not pay.
_SMALL, _FULL = 64, 0.25
_QUTIP_SETTINGS = threading.RLock()  # so that two threads cannot restore each other's value


@contextlib.contextmanager
def without_tidyup() -> Iterator[None]:
    """Keeps QuTiP from dropping the entries below 1e-14 of sparse sums, products and conversions.

    Its own `CoreOptions` would also reset the user's other settings for that time.
    """
    settings = getattr(sys.modules.get("qutip"), "settings", None)
    options = getattr(settings, "core", {"auto_tidyup": False})
    with _QUTIP_SETTINGS:
        before, options["auto_tidyup"] = options["auto_tidyup"], False
        try:
            yield
        finally:
            options["auto_tidyup"] = before


def read_operator(
    value: Any, name: str, hermitian: bool = True, flat_is_diagonal: bool = False
) -> Matrix:
    """One square matrix in the working precision. A Hermitian one loses its rounding."""
    if flat_is_diagonal and isinstance(value, list | tuple):
        value = read(value, name)
    if flat_is_diagonal and isinstance(value, np.ndarray | jax.Array) and value.ndim == 1:
        value = Sparse(value, Pattern(len(value), [], []))  # pyright: ignore[reportArgumentType]
    return read_in_numpy(value, name, hermitian).map(promote)


def read_in_numpy(value: Any, name: str, hermitian: bool) -> Matrix:
    """As `read_operator`, but what is concrete is in double-precision NumPy arrays."""
    given = _structured(value, name)
    precision = given.dtype if given.dtype.kind in "fc" else float
    traced = is_traced(given)
    matrix = given.map(promote if traced else lambda a: np.asarray(a) * np.float64(1))
    if not hermitian:
        return matrix
    valid = is_hermitian(matrix, precision)
    error = matrix.map(lambda a, b: (a - b) / 2, matrix.adjoint())
    if traced:
        return matrix.map(lambda a, e: spoil(a - jax.lax.stop_gradient(e), valid), error)
    if not valid:
        raise ValueError(
            f"`{name}` is not Hermitian: it differs from its conjugate transpose by "
            f"{2 * _largest(error):.1e}. Pass `(h + h.conj().T) / 2`, or, for dynamics that are "
            "not unitary, use `Generator.from_hamiltonian`. A complex drive on `a` takes two "
            "controls, which `quadratures(a)` gives."
        )
    return matrix.map(np.subtract, error)


def for_sums(value: Any, name: str) -> Any:
    """Of its own kind, to keep its `dims` and structure, but not in integers, which overflow."""
    if not (isinstance(value, Matrix) or hasattr(value, "isket") or scipy.sparse.issparse(value)):
        value = _structured(value, name).dense()
    with without_tidyup():
        return 1.0 * value


def listed(operators: Any, name: str) -> list[Any]:
    """Several operators, or a lone one, as a list."""
    if hasattr(operators, "shape"):
        return [operators] if len(operators.shape) == 2 else list(operators)
    if not isinstance(operators, Iterable):
        raise TypeError(f"`{name}` cannot be {operators!r}. Pass a list of operators.")
    items = list(operators)
    is_row = bool(items) and isinstance(items[0], list | tuple) and bool(items[0])
    return [items] if is_row and np.isscalar(items[0][0]) else items


def is_hermitian(matrix: Matrix, precision: Any) -> Any:
    """To three quarters of the digits, which allows for the rounding in a change of basis."""
    error = matrix.map(lambda a, b: a - b, matrix.adjoint())
    return _largest(error) <= float(np.finfo(precision).eps) ** 0.75 * _largest(matrix)


def stack(matrices: Sequence[Matrix]) -> Matrix:
    """Matrices of one size, or stacks of one shape, in the best structure that suits them all."""
    first, *others = in_common(matrices)
    return first.map(lambda *arrays: stacked(arrays), *others)


def in_common(matrices: Sequence[Matrix]) -> Sequence[Matrix]:
    size = matrices[0].size
    if all(isinstance(matrix, Dense) for matrix in matrices):
        return matrices
    if size > _SMALL and (common := _all_spectral(matrices) or _all_sparse(matrices)):
        return common
    require_memory(
        3 * sum(int(np.prod(matrix.shape)) for matrix in matrices),
        f"These operators share no structure, and as dense {size} by {size} matrices they",
        "Pass all of them as SciPy sparse matrices, or make all of them on one grid.",
    )
    arrays: list[Any] = [m.dense() if is_traced(m) else np.asarray(m) for m in matrices]
    return [Dense(array) for array in arrays]


def _all_spectral(matrices: Sequence[Matrix]) -> Sequence[Matrix] | None:
    """Diagonal matrices, too, are functions of position."""
    grids = {matrix.points for matrix in matrices if isinstance(matrix, Spectral)}
    if len(grids) != 1:
        return None
    points, result = grids.pop(), []
    for matrix in matrices:
        if not isinstance(matrix, Spectral):
            sparse = _as_sparse(matrix)
            if sparse is None or len(sparse.pattern.rows) > matrix.size:
                return None
            matrix = Spectral(0 * sparse.values, sparse.values, points)
        result.append(matrix)
    return result


def _all_sparse(matrices: Sequence[Matrix]) -> Sequence[Matrix] | None:
    sparse = [converted for matrix in matrices if (converted := _as_sparse(matrix)) is not None]
    if len(sparse) < len(matrices):
        return None
    pattern = Pattern.union([matrix.pattern for matrix in sparse])
    if len(pattern.rows) > _FULL * pattern.size**2:
        return None
    return [matrix.on(pattern) for matrix in sparse]


def _as_sparse(matrix: Matrix) -> Sparse | None:
    if not isinstance(matrix, Dense) or is_traced(matrix):
        return matrix if isinstance(matrix, Sparse) else None
    array = np.asarray(matrix.matrix)
    rows, columns = np.nonzero(array.reshape(-1, matrix.size, matrix.size).any(axis=0))
    pattern = Pattern(matrix.size, rows, columns)
    return Sparse.from_entries(pattern, rows, columns, array[..., rows, columns])


def _structured(value: Any, name: str) -> Matrix:
    if isinstance(value, Matrix):
        check_square(value.shape, name)
        return value.map(lambda array: read(array, name))
    # The places in a sparse array of JAX's may be traced, and those of a `Pattern` cannot be.
    if hasattr(value, "nse") and check_square(value.shape, name) > _SMALL:
        raise TypeError(
            f"`{name}` is a large {type(value).__name__} array of JAX's, which cannot be kept "
            "sparse. Pass a SciPy sparse matrix, which can, or else its `todense()`."
        )
    entries = _entries(value, name)
    if entries is None:
        return Dense(read_square(value, name))
    rows, columns, values = entries
    pattern = Pattern(value.shape[0], rows, columns)
    return Sparse.from_entries(pattern, rows, columns, read(values, name))


def _entries(value: Any, name: str) -> tuple[Any, Any, Any] | None:
    """The rows, columns and values of a large sparse matrix of SciPy, QuTiP or dynamiqs."""
    data = getattr(value, "data", None) if hasattr(value, "isket") else None
    by_qutip, by_dynamiqs = type(data).__name__ in ("CSR", "Dia"), hasattr(data, "offsets")
    if not (scipy.sparse.issparse(value) or by_qutip or by_dynamiqs):
        return None
    size = check_square(value.shape, name)
    if size <= _SMALL:
        return None
    if by_dynamiqs:  # diagonals, each indexed by column
        rows = np.arange(size) - np.array(value.data.offsets, int)[:, None]
        which, columns = np.nonzero((rows >= 0) & (rows < size))
        diagonals = value.data.diags if is_traced(value) else np.asarray(value.data.diags)
        return rows[which, columns], columns, diagonals[which, columns]
    matrix = value.data_as() if by_qutip else value
    matrix = scipy.sparse.coo_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix.row, matrix.col, matrix.data


def _largest(matrix: Matrix) -> Any:
    xp = namespace(matrix)
    return xp.max(xp.array([abs(array).max() for array in jax.tree.leaves(matrix)]))
