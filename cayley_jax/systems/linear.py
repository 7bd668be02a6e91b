"""Systems whose states are vectors."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._compiling import compiled_lightly, has_few_entries
from .._inputs import (
    OperatorLike,
    StateLike,
    as_array,
    as_count,
    is_traced,
    namespace,
    on_host,
    promote,
    spoil,
)
from ..operators import Dense, Equation, Matrix
from ..operators.eigen import lowest_eigenstates
from ..operators.reading import is_hermitian, listed, read_in_numpy, stack
from .spaces import LowestLevels, Space
from .states import Kets, StateKind, Vectors
from .subsystems import common_dims, warn_of_other_dims
from .system import System, counted


class LinearSystem(System):
    """What a `Hamiltonian` and a `Generator` share.

    Attributes:
        drift: The constant operator, as an array unless it is large and has a structure to keep.
        controls: The control operators, stacked in the same form.
        dims: The sizes of the subsystems if the operators had them, and otherwise None.
    """

    drift: Inexact[Array, "n n"] | Matrix
    controls: Inexact[Array, "controls n n"] | Matrix
    dims: tuple[int, ...] | None = eqx.field(static=True)
    _space: Space | None = eqx.field(static=True)

    def __init__(self, drift: Any, controls: Iterable[Any] = (), *, _space: Space | None = None):
        if drift is None:
            raise TypeError("`drift` cannot be None. For no drift, pass a matrix of zeros.")
        given = {f"controls[{j}]": each for j, each in enumerate(listed(controls, "controls"))}
        matrices = [read_in_numpy(drift, "drift", self.is_unitary)]
        for name, operator in given.items():
            matrices.append(read_in_numpy(operator, name, self.is_unitary))
            if matrices[-1].shape != matrices[0].shape:
                raise ValueError(
                    f"`{name}` has shape {matrices[-1].shape}, but `drift` has shape "
                    f"{matrices[0].shape}. Extend each operator to the whole space, with `kron`."
                )
        self.drift, self.controls = _split(stack(matrices))
        self.dims = common_dims([drift, *given.values()])
        self._space = _space

    @property
    def size(self) -> int:
        return self.drift.shape[-1]

    @property
    def control_count(self) -> int:
        return self.controls.shape[-3]

    @property
    def is_batch(self) -> bool:
        return len(self.drift.shape) > 2

    @property
    def space(self) -> Space | None:
        return self._space

    def read_state(self, y0: Any) -> Inexact[Array, "n *columns"]:
        state = super().read_state(y0)
        if hasattr(y0, "isket") and _is_density_matrix(state):
            raise ValueError(
                "`y0` is a density matrix, but `system` is closed. Pass a ket, or wrap the system "
                "as `Lindbladian(system, [])`."
            )
        common_dims([y0], self.dims)
        return state

    def _summary(self) -> str:
        parts = [counted(self.size, "level"), counted(self.control_count, "control")]
        if self.dims is not None and len(self.dims) > 1:
            parts.append(f"dims={self.dims}")
        if self.space is not None:
            parts.append("truncated" if isinstance(self.space, LowestLevels) else repr(self.space))
        return ", ".join(parts)

    def operators(self) -> Matrix:
        """Internal. The drift, then the controls, as one stack."""
        drift, controls = _wrapped(self.drift), _wrapped(self.controls)
        xp = namespace(self)
        return drift.map(
            lambda first, rest: xp.concatenate([xp.asarray(first)[None], rest]), controls
        )

    def _energies(self) -> Matrix:
        """A stack whose Hermitian parts are the terms of the energy."""
        return self.operators()

    def control_norms(self) -> Float[np.ndarray, " controls"]:
        if isinstance(self.controls, Matrix):
            return np.asarray(_bounds(self.controls))
        return np.linalg.norm(np.asarray(self.controls), 2, axis=(-2, -1))

    @classmethod
    def _stack(cls, systems: Sequence[Any]) -> Self:
        for index, system in enumerate(systems):
            warn_of_other_dims(f"`systems[{index}]`", system.dims, "`systems[0]`", systems[0].dims)
        operators = stack([system.operators() for system in systems])
        return eqx.tree_at(lambda s: (s.drift, s.controls), systems[0], _split(operators, axis=1))


class Generator(LinearSystem):
    """The linear equation `y' = (drift + sum_j u_j(t) controls[j]) y`, with any square matrices.

    It serves for dynamics that need not keep the norm, such as Bloch or rate equations.

    Args:
        drift: The matrix that is constant.
        controls: The matrices that the pulse's amplitudes `u_j` multiply.

    Attributes:
        drift: An `(n, n)` array. A large operator with a structure keeps it, and `np.asarray` makes
            that dense.
        controls: A `(controls, n, n)` array, or a stack of structured operators.
        dims: The sizes of the subsystems if the operators had them, and otherwise None.

    Raises:
        ValueError: If a matrix is not square or not finite, or if the shapes or the `dims` differ.
        TypeError: If a matrix depends on time, or does not hold numbers.

    Examples:
        >>> decay = cj.Generator([[-1, 0], [1, 0]])  # from the first level into the second
        >>> print(np.round(cj.propagate(decay, None, [1, 0], np.log(4)).final.real, 6))
        [0.25 0.75]
    """

    def __init__(self, drift: OperatorLike, controls: Iterable[OperatorLike] = ()):
        super().__init__(drift, controls)

    @classmethod
    def from_hamiltonian(cls, drift: OperatorLike, controls: Iterable[OperatorLike] = ()) -> Self:
        """Makes the system `i y' = H(t) y`, for a Hamiltonian that need not be Hermitian.

        A level of energy `E - i rate / 2` loses its population at that rate. This models loss out
        of the system with kets, which are cheaper than density matrices.

        Args:
            drift: The part of the Hamiltonian that is constant.
            controls: The operators that the pulse's amplitudes multiply.

        Returns:
            The `Generator` whose `drift` and `controls` are the given ones times -i.

        Examples:
            >>> lossy = cj.Generator.from_hamiltonian(np.diag([0, 1 - 0.5j]))
            >>> final = cj.propagate(lossy, None, [0, 1], 1.0).final
            >>> print(f"{abs(final[1]) ** 2:.4f}")  # exp(-1)
            0.3679
        """
        return jax.tree.map(lambda array: promote(-1j * on_host(array)), cls(drift, controls))

    @property
    def state_kind(self) -> StateKind:
        return Vectors()

    def generators(self) -> Matrix:
        return self.operators()

    def _energies(self) -> Matrix:
        if self.drift.dtype.kind != "c":
            raise TypeError("`system` has no energy, being a real `Generator`. Use `expect`.")
        return self.operators().map(lambda array: 1j * array)

    def equation(self) -> Equation:
        """Internal. The generators, in the form that the Taylor series takes."""
        return Equation(self.operators())


class Hamiltonian(LinearSystem):
    """A closed quantum system, `i y' = (drift + sum_j u_j(t) controls[j]) y`.

    Units have hbar = 1, so energies are angular frequencies. An operator may be an array, nested
    lists, a SciPy sparse matrix, a QuTiP `Qobj` or a dynamiqs array. Large sparse ones stay sparse.

    Args:
        drift: The Hermitian operator that is constant.
        controls: The Hermitian operators that the pulse's real amplitudes `u_j` multiply. A complex
            drive takes two, which `quadratures` gives.

    Attributes:
        drift: An `(n, n)` array. A large operator with a structure keeps it, and `np.asarray` makes
            that dense.
        controls: A `(controls, n, n)` array, or a stack of structured operators.
        dims: The sizes of the subsystems if the operators had them, and otherwise None.

    Raises:
        ValueError: If an operator is not square, finite and Hermitian, or if the shapes or the
            `dims` differ. A traced operator that is not Hermitian gives NaN instead.
        TypeError: If an operator depends on time, or does not hold numbers.

    Examples:
        >>> X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> cj.Hamiltonian(Z / 2, [X / 2])
        Hamiltonian(2 levels, 1 control)
    """

    def __init__(
        self,
        drift: OperatorLike,
        controls: Iterable[OperatorLike] = (),
        *,
        _space: Space | None = None,
    ):
        super().__init__(drift, controls, _space=_space)

    @property
    def state_kind(self) -> StateKind:
        return Kets()

    def generators(self) -> Matrix:
        operators = self.operators()
        # `tree_at` and `apply_updates` make systems that no constructor has seen.
        hermitian = operators.each(lambda h: is_hermitian(h, h.dtype)).all()
        return operators.map(lambda array: -1j * spoil(array, hermitian))

    def eigenstates(self, count: int) -> tuple[Float[Array, " count"], Inexact[Array, "n count"]]:
        """Finds the lowest energies of the drift, and their states.

        The phases are fixed, so that a target made from these states is reproducible. In each
        state, the first entry of at least half the largest modulus is real and positive.

        Each pair's residual is checked, so a steep wall does not spoil the lowest levels. States
        that cannot be resolved give a warning, or NaN if the system is traced. Within a degenerate
        level the choice of basis is held fixed, so only what depends on the whole level has a true
        derivative. It is NaN for a state of a level that `count` cuts.

        Args:
            count: The number of levels to find.

        Returns:
            The energies in increasing order, and the states as the columns of an `(n, count)`
            array.

        Raises:
            ValueError: If `count` is below 1 or above the number of levels.

        Examples:
            >>> energies, states = cj.Hamiltonian([[0, 1], [1, 0]]).eigenstates(2)
            >>> print(np.round(energies, 6), np.round(states[:, 0], 4))
            [-1.  1.] [ 0.7071 -0.7071]
        """
        count = as_count(count, "count")
        if count > self.size:
            raise ValueError(f"`count` is {count}, but there are {self.size} levels. Lower it.")
        energies, states = lowest_eigenstates(_wrapped(self.drift), count)
        return promote(energies), promote(states)

    def projected(self, basis: StateLike) -> "Hamiltonian":
        """Restricts the Hamiltonian to the span of orthonormal columns.

        Args:
            basis: The columns, as an `(n, count)` array.

        Returns:
            A `Hamiltonian` of `count` levels, in the coordinates of `basis`.

        Raises:
            ValueError: If `basis` has the wrong shape, or its columns are not orthonormal.

        Examples:
            >>> ladder = cj.Hamiltonian(np.diag([1, 2, 3]))
            >>> print(np.diag(ladder.projected(np.eye(3)[:, [2, 0]]).drift))
            [3. 1.]
        """
        columns = as_array(basis, "basis")
        if columns.ndim != 2 or len(columns) != self.size:
            raise ValueError(
                f"`basis` has shape {columns.shape}. Pass columns, of shape ({self.size}, count)."
            )
        overlaps = jnp.matmul(columns.conj().T, columns, precision="highest")
        excess = jnp.abs(overlaps - jnp.eye(columns.shape[1])).max()
        if not is_traced(excess) and excess > 1e-5:
            raise ValueError("The columns of `basis` are not orthonormal. Make them so, with a QR.")
        small = spoil(_project(self.operators(), columns), excess <= 1e-5)
        return Hamiltonian(small[0], small[1:])

    def truncated(self, levels: int) -> "Hamiltonian":
        """Restricts the Hamiltonian to the lowest eigenstates of its drift.

        Fewer levels propagate faster, but are right only while the highest of them stay empty. So a
        propagation that fills those gives an `EdgeWarning`.

        Args:
            levels: The number of levels to keep, which is at least 2.

        Returns:
            The `Hamiltonian` that is `projected` on those `eigenstates`. Its drift is diagonal.

        Raises:
            ValueError: If `levels` is below 2 or above the number of levels.

        Examples:
            >>> print(np.diag(cj.Hamiltonian(np.diag([3, 1, 2])).truncated(2).drift))
            [1. 2.]
        """
        levels = as_count(levels, "levels", least=2)
        if levels > self.size:
            raise ValueError(f"`levels` is {levels}, but there are {self.size} levels. Lower it.")
        small = self.projected(self.eigenstates(levels)[1])
        space = LowestLevels(levels) if levels < self.size else None
        return Hamiltonian(small.drift, small.controls, _space=space)


@compiled_lightly(has_few_entries)
def _project(operators: Matrix, columns: Array) -> Array:
    small = operators.each(lambda h: Dense(columns.conj().T) @ (h @ columns))
    return (small + small.conj().mT) / 2


@compiled_lightly(has_few_entries)
def _bounds(operators: Matrix) -> Array:
    return operators.spectral_bound() if len(operators.shape) == 2 else operators.each(_bounds)


def _wrapped(operator: Any) -> Matrix:
    return operator if isinstance(operator, Matrix) else Dense(operator)


def _split(operators: Matrix, axis: int = 0) -> tuple[Any, Any]:
    """The drift and the controls, as they are stored."""
    before = (slice(None),) * axis
    parts = (operators[*before, part].map(promote) for part in (0, slice(1, None)))
    drift, controls = (part.matrix if isinstance(part, Dense) else part for part in parts)
    return drift, controls


def _is_density_matrix(state: Array) -> bool:
    if is_traced(state) or state.shape != (len(state), len(state)) or len(state) == 1:
        return False
    matrix = np.asarray(state)
    is_positive = np.allclose(matrix, matrix.conj().T) and np.real(matrix.diagonal()).min() >= 0
    return bool(is_positive and np.isclose(matrix.trace(), 1) and np.linalg.norm(matrix) < 1.001)
