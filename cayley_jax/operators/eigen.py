"""The lowest eigenstates of a Hermitian operator, without a dense matrix where it is large.

The usual methods err by the rounding of the largest entry, which beside a steep wall of a potential
exceeds the lowest energies. The inverse of `H - floor` is small there, so it does not have that
fault. It costs more, and is used where the residuals show that it is needed.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Array

from .._inputs import AnyArray, frozen, is_traced, namespace, spoil, user_stacklevel
from .._memory import require_memory
from .dense import Dense
from .operator import Matrix
from .sparse import Sparse
from .spectral import Spectral

# A dense matrix of this size takes under a second, as Lanczos does where it converges slowly.
_DENSE_UP_TO = 1500
# Each restart of Lanczos takes about 30 products. This many cost about what the inverse does.
_RESTARTS = 100
# So many small rows, as of weakly coupled levels at zero energy, are held only to the scale of the
# other states. The well of a potential has more points than this.
_FEW = 16
# A concrete attempt with this residual is kept: its energies have nine digits of their scale. A
# Morse well on a grid gives 2e-11, and checkpoints hold the bits of such states.
_ENOUGH = 1e-9

Map = Callable[[Any], Any]
Pairs = tuple[Any, Any]  # increasing energies, and their states as columns


class _Operator(NamedTuple):
    """A Hermitian matrix as the solvers see it."""

    act: Map  # its product with columns
    rows: AnyArray  # the size of each row, and so of the rounding in that product
    bottom: Any  # what no eigenvalue lies below

    def scales(self, states: AnyArray) -> AnyArray:
        """The size of the rows in which each state lives."""
        return (self.rows[:, None] * abs(states) ** 2).sum(axis=0)

    def dwarfs(self, states: AnyArray) -> Any:
        """Whether its largest rows take half the digits, so that a lower level may be missed."""
        return _tolerances(states.dtype)[1] * self.rows.max() > self.scales(states).min()

    def error(self, energies: AnyArray, states: AnyArray) -> Any:
        """The largest residual, as a share of its state's scale.

        A residual r in a much larger row moves the energy by only `r^2 / row`, and counts so.
        """
        xp, scale = namespace(states), self.scales(states)
        scale = xp.maximum(scale, xp.minimum(scale.max(), xp.sort(self.rows)[:_FEW].max()))
        residuals = (self.act(states) - states * energies) / scale
        return (abs(residuals) ** 2 / (1 + self.rows[:, None] / scale)).sum(axis=0).max() ** 0.5


def lowest_eigenstates(matrix: Matrix, count: int) -> Pairs:
    """Energies and columns. Concrete ones are found by SciPy, in double precision."""
    n, traced = matrix.size, is_traced(matrix)
    dense = traced or isinstance(matrix, Dense) or n <= max(_DENSE_UP_TO, 5 * count)
    if dense:
        require_memory(
            4 * n**2,
            f"Diagonalising a dense {n} by {n} matrix",
            "Ask for fewer states, of a sparse system that is made outside `jit` and `grad`.",
        )
    energies, states = _traced(matrix.dense(), count) if traced else _checked(matrix, count, dense)
    # Not the largest entry itself, which rounding would pick between an odd state's two peaks.
    first = namespace(states).argmax(abs(states) >= abs(states).max(axis=0) / 2, axis=0)
    entries = states[first, np.arange(count)]
    return energies, states * (entries.conj() / abs(entries))


def _tolerances(dtype: Any) -> tuple[float, float]:
    """An error that is worth a second attempt, and one that makes the result untrustworthy."""
    eps = float(np.finfo(dtype).eps)
    return eps**0.75, eps**0.5


def _checked(matrix: Matrix, count: int, dense: bool) -> Pairs:
    operator, (good, poor), attempts = _in_numpy(matrix), _tolerances(float), []
    for pairs in (_densely if dense else _iteratively)(matrix, operator, count):
        attempts.append((operator.error(*pairs), pairs))
        if attempts[-1][0] <= (good if operator.dwarfs(pairs[1]) else _ENOUGH):
            break
    error, pairs = min(attempts, key=lambda attempt: attempt[0])
    if not error <= poor:
        warnings.warn(
            f"The lowest {count} eigenstates have a relative residual of {error:.0e}, since the "
            f"rows of `drift` range in size from {operator.rows.min():.0e} to "
            f"{operator.rows.max():.0e}. Ask for fewer states, or lower the largest energies.",
            stacklevel=user_stacklevel(),
        )
    return pairs


def _densely(matrix: Matrix, operator: _Operator, count: int) -> Iterator[Pairs]:
    array = operator.act(np.eye(matrix.size))

    def lowest(array: np.ndarray) -> Pairs:
        return scipy.linalg.eigh(array, subset_by_index=(0, count - 1))

    if not operator.dwarfs((pairs := lowest(array))[1]):
        yield pairs
    yield _by_cholesky(array, operator, count, lowest)


def _by_cholesky(array: Any, operator: _Operator, count: int, eigh: Map) -> Pairs:
    """As `eigh(array)`, but most accurate in the lowest `count` levels."""
    xp, linalg = (jnp, jax.scipy.linalg) if is_traced(array) else (np, scipy.linalg)
    # The margin keeps the lowest level from dwarfing the others that are wanted.
    margin = xp.sort(array.diagonal().real)[count - 1] - operator.bottom
    margin += operator.rows.min() + _tolerances(array.dtype)[1] * abs(operator.bottom)
    floor, identity = operator.bottom - margin, xp.eye(len(array), dtype=array.dtype)
    inverse = linalg.cho_solve(linalg.cho_factor((array - floor * identity) / margin), identity)
    values, states = eigh(-inverse)
    # One more product takes the rounding out of the entries within a wall.
    lowest = inverse @ states[:, :count]
    lowest = lowest / xp.linalg.norm(lowest, axis=0)
    energies = (lowest.conj() * (array @ lowest)).sum(axis=0).real
    order = xp.argsort(energies)
    others = floor - margin / xp.minimum(values[count:], np.finfo(array.dtype).eps * values[0])
    return xp.append(energies[order], others), xp.hstack([lowest[:, order], states[:, count:]])


@functools.partial(jax.jit, static_argnums=1)
def _traced(array: Array, count: int) -> Pairs:
    """NaN where `_checked` would warn."""
    fixed, (good, poor) = frozen(array), _tolerances(array.dtype)
    operator = _of_entries(fixed)

    def error(pairs: Pairs) -> Array:
        return operator.error(pairs[0][:count], pairs[1][:, :count])

    def eigh(array: Array) -> Pairs:
        return tuple(jnp.linalg.eigh(array))

    with jax.default_matmul_precision("highest"):
        first = eigh(fixed)
        doubt = jnp.where(operator.dwarfs(first[1][:, :count]), jnp.inf, error(first))

        def better() -> Pairs:
            second = _by_cholesky(fixed, operator, count, eigh)
            return jax.lax.cond(error(second) < doubt, lambda: second, lambda: first)

        energies, states = jax.lax.cond(doubt <= good, lambda: first, better)
        valid, scales = error((energies, states)) <= poor, operator.scales(states)
    # Rounding parts equal energies by up to about 10 epsilons of their scale.
    apart = jnp.diff(energies) > 32 * np.finfo(array.dtype).eps * scales[:-1]
    levels = jnp.cumsum(jnp.append(0, apart))
    blocks, states = _invariant(array, energies, states, levels[:, None] == levels[:count])
    return spoil(jnp.diagonal(blocks).real, valid), spoil(states, valid)


@jax.custom_jvp
def _invariant(array: Array, energies: Array, states: Array, same: Array) -> tuple[Array, Array]:
    """B and V with `H V = V B`, where B links only the states of the `same` degenerate level.

    Unlike single states, the span of a level is smooth in H. `same` has a column for each state
    that is wanted, and a row for each of the given `states`, which are all those of H.
    """
    count = same.shape[1]
    return jnp.diag(energies[:count]).astype(states.dtype), states[:, :count]


@_invariant.defjvp
@jax.default_matmul_precision("highest")
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """Solves `dV B - H dV = dH V - V dB`, with no change of basis within a level.

    The equation of one level holds no other, so that all higher derivatives are right too.
    """
    array, energies, basis, same = primals
    blocks, states = _invariant(*primals)
    count, unit = len(blocks), abs(array).sum(axis=1) @ abs(basis[:, 0]) ** 2
    unit = frozen(jnp.where(unit > 0, unit, 1))

    def within(y: Array) -> Array:
        return jnp.where(same[:count], states.conj().T @ y, 0)

    def equation(y: Array) -> Array:
        return y @ blocks - array @ y + unit * states @ within(y)

    # A state has no derivative towards one of its own level that `count` has cut off.
    wanted = np.arange(len(array))[:, None] < count
    gaps = jnp.where(same, jnp.where(wanted, unit, jnp.nan), energies[:count] - energies[:, None])

    def solver(basis: Array) -> Callable[[Map, Array], Array]:
        def solve(_: Map, y: Array) -> Array:
            parts = basis.conj().T @ y
            return basis @ jnp.where(parts == 0, 0, parts / gaps)

        return solve

    pushed = tangents[0] @ states
    change = within(pushed)
    turn = jax.lax.custom_linear_solve(
        equation, pushed - states @ change, solver(basis), solver(basis.conj())
    )
    return (blocks, states), (change, turn)


def _iteratively(matrix: Matrix, operator: _Operator, count: int) -> Iterator[Pairs]:
    """First on the scale of the whole spectrum, and then on that of its bottom."""
    bound = float(jax.jit(type(matrix).spectral_bound)(matrix)) or 1.0
    # Up to this width, as on any grid of two dimensions, the factors stay sparse.
    banded = isinstance(matrix, Sparse) and matrix.pattern.bandwidth <= 8 * matrix.size**0.5

    def flipped(y: np.ndarray) -> np.ndarray:
        return 2 * y - operator.act(y) / bound

    positive = _factorised(matrix, -1.001 * bound, bound, bound) if banded else flipped
    with contextlib.suppress(scipy.sparse.linalg.ArpackError):
        yield _by_lanczos(operator, positive, count, thorough=False)
    if banded:
        above = _entries(matrix).diagonal().real.min()
        scale = max(above - operator.bottom, abs(above), operator.rows.min())
        positive = _factorised(matrix, operator.bottom - 1e-3 * scale, above, scale)
    else:
        positive = _by_conjugate_gradients(matrix, operator)
    yield _by_lanczos(operator, positive, count, thorough=True)


def _by_lanczos(operator: _Operator, positive: Map, count: int, thorough: bool) -> Pairs:
    """From a `positive` operator whose highest states are the lowest of `operator`.

    Lanczos can miss copies of a degenerate level, so it runs again beside those it found.
    """
    n, rng, restarts = len(operator.rows), np.random.default_rng(0), None if thorough else _RESTARTS
    states = np.zeros((n, 0), operator.act(np.ones((n, 1))).dtype)
    energies = np.full(count, np.inf)
    while True:
        highest = _highest_beside(positive, states, 1 if states.size else count, rng, restarts)
        if thorough:  # a product cleans the entries within a wall, and a QR would spoil them again
            basis = np.hstack([states, *(positive(y[:, None]) for y in highest.T)])
            basis /= np.linalg.norm(basis, axis=0)
            basis = basis @ np.linalg.inv(scipy.linalg.cholesky(basis.conj().T @ basis))
        else:
            basis, _ = np.linalg.qr(np.hstack([states, highest]))
        lower, rotation = np.linalg.eigh(basis.conj().T @ operator.act(basis))
        if (lower[:count] >= energies - 1e-13 * operator.scales(basis).max()).all():
            return energies, states
        energies, states = lower[:count], basis @ rotation[:, :count]
        if not operator.error(energies, states) <= _tolerances(float)[1]:
            return energies, states  # which more runs would not mend


def _highest_beside(
    positive: Map, found: np.ndarray, count: int, rng: np.random.Generator, restarts: int | None
) -> np.ndarray:
    """The dominant eigenvectors of a positive operator, among those orthogonal to `found`."""

    def beside(y: np.ndarray) -> np.ndarray:
        return y - found @ (found.conj().T @ y)

    n = len(found)
    deflated = _for_scipy(lambda y: beside(positive(beside(y))), n, found.dtype)
    options = {"v0": rng.normal(size=n), "ncv": min(n - 1, 2 * count + 30), "maxiter": restarts}
    return scipy.sparse.linalg.eigsh(deflated, count, which="LM", **options)[1]


def _factorised(matrix: Matrix, below: float, above: float, scale: float) -> Map:
    """`(H - floor)^-1`, for a floor just under the lowest energy, which lies between these two."""
    sparse = _entries(matrix).tocsc()

    def factorise(floor: float) -> Any:
        shifted = sparse - floor * scipy.sparse.eye_array(matrix.size, format="csc")
        return scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    # A nearer floor parts the lowest levels better, but leaves fewer digits for the next ones.
    while above - below > 1e-7 * scale:  # the pivots are all positive only under the spectrum
        middle = 0.499 * below + 0.501 * above
        definite = (factorise(middle).U.diagonal().real > 0).all()
        below, above = (middle, above) if definite else (below, middle)
    return factorise(below - 1e-7 * scale).solve


def _by_conjugate_gradients(matrix: Matrix, operator: _Operator) -> Map:
    """A multiple of `(H - floor)^-1`, solved with the diagonal scaled to 1, which levels a wall."""
    # `bottom` may be a level itself, so the floor lies under it by far more than rounding.
    n, margin = matrix.size, 1e-6 * max(operator.rows.min(), abs(operator.bottom))
    floor, dtype = operator.bottom - margin, operator.act(np.ones((matrix.size, 1))).dtype
    if isinstance(matrix, Spectral):
        kinetic, potential = (part - part.min() + margin / 2 for part in _real_parts(matrix))
        diagonal = kinetic.mean() + potential
        # The diagonal serves for short waves and within walls, and the kinetic energy for the rest.
        # They meet between its extremes, which gave 40 to 170 iterations on wells of many shapes.
        middle = kinetic.max() / max(matrix.points)
        weights = np.sqrt(diagonal / (potential + middle))
        slow = _convolution(middle / (kinetic + middle))
        guess = _for_scipy(lambda y: y + weights * slow(weights * y), n, dtype)
    else:
        diagonal, guess = _entries(matrix).diagonal().real[:, None] - floor, None
    unit = diagonal**-0.5
    scaled = _for_scipy(lambda y: unit * (operator.act(unit * y) - floor * unit * y), n, dtype)

    def solve(y: np.ndarray) -> np.ndarray:
        solution, _ = scipy.sparse.linalg.cg(scaled, unit / unit.max() * y, rtol=1e-14, M=guess)
        return unit / unit.max() * solution[:, None]

    return solve


def _for_scipy(act: Map, n: int, dtype: np.dtype) -> Any:
    operator: Any = scipy.sparse.linalg.LinearOperator
    return operator((n, n), lambda y: act(y.reshape(n, 1)), dtype=dtype)


def _in_numpy(matrix: Matrix) -> _Operator:
    """Its products are real if the matrix is."""
    if not isinstance(matrix, Spectral):
        return _of_entries(_entries(matrix))
    kinetic, potential = _real_parts(matrix)
    convolve, rows = _convolution(kinetic), abs(kinetic).max() + abs(potential[:, 0])
    bottom = kinetic.min() + potential.min()
    return _Operator(lambda y: convolve(y) + potential * y, _positive(rows), bottom)


def _of_entries(array: Any) -> _Operator:
    rows, diagonal = abs(array).sum(axis=1), array.diagonal().real
    bottom = (diagonal - (rows - abs(diagonal))).min()  # by Gershgorin's discs
    return _Operator(lambda y: array @ y, _positive(rows), bottom)


def _positive(rows: AnyArray) -> AnyArray:
    """A row of zeros counts as the smallest of the others."""
    xp = namespace(rows)
    least = xp.where(rows > 0, rows, rows.max()).min()
    return xp.where(rows > 0, rows, xp.where(least > 0, least, 1))


def _entries(matrix: Matrix) -> Any:
    array: Any = matrix.to_scipy() if isinstance(matrix, Sparse) else np.asarray(matrix)
    return array.astype(complex) if abs(array.imag).max() else array.real.astype(float)


def _real_parts(matrix: Spectral) -> tuple[np.ndarray, np.ndarray]:
    kinetic, potential = (
        np.real(np.asarray(part)).astype(float) for part in (matrix.kinetic, matrix.potential)
    )
    return kinetic.reshape(*matrix.points, 1), potential[:, None]


def _convolution(spectrum: np.ndarray) -> Map:
    axes = tuple(range(spectrum.ndim - 1))
    even = np.array_equal(spectrum, np.roll(np.flip(spectrum), 1, axes))

    def act(y: np.ndarray) -> np.ndarray:
        waves = spectrum * np.fft.fftn(y.reshape(*spectrum.shape[:-1], -1), axes=axes)
        result = np.fft.ifftn(waves, axes=axes).reshape(y.shape)
        return result.real if even else result

    return act
