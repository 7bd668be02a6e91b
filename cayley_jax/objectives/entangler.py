"""The objective of making any gate that entangles two qubits perfectly.

In the magic basis, the eigenvalues of `U^T U` do not change under gates on single qubits. U is a
perfect entangler if their convex hull holds zero, which is to say that no gap between their phases
exceeds pi (Zhang, Vala, Sastry and Whaley, 2003). Otherwise the greatest concurrence that it makes
from a product state is the sine of half the widest gap (Kraus and Cirac, 2001).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._inputs import StateLike, epsilon, greatest, promote, read, squared
from ..systems.states import DensityMatrices, StateKind
from .objective import Objective
from .polar import polar
from .reading import dims_of, require_shape
from .subspace import Subspace

_MAGIC = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / np.sqrt(2)
_ANGLES = np.array([0.3, 1.2, 2.5])  # any that are far apart, and not simple fractions of pi

Eigenpairs = tuple[Complex[Array, " 4"], Float[Array, "4 4"]]


class PerfectEntangler(Objective):
    """A cost that is zero for each two-qubit gate that can entangle a product state maximally.

    It leaves the search free to find whichever such gate the system makes most easily. The cost is
    `1 - concurrence + leakage`. The concurrence is the greatest that the gate makes, once its block
    on the qubits is replaced by the nearest unitary. The leakage is the mean population that has
    left the qubits, for other levels or by the loss of a `Generator`. A `Lindbladian` is refused.

    Args:
        subspace: The four levels `|00>`, `|01>`, `|10>` and `|11>`, as indices or as orthonormal
            columns. By default they are all that the system has.

    Raises:
        ValueError: If `subspace` does not have four levels.

    Examples:
        >>> entangler = cj.objectives.PerfectEntangler()
        >>> phase_gate = np.diag([1, 1, 1, np.exp(1j * np.pi / 3)])
        >>> print(f"{entangler(phase_gate):.4f}")  # 1 - sin(pi / 6)
        0.5000
    """

    subspace: Subspace | None

    def __init__(self, subspace: StateLike | None = None):
        if subspace is not None and (shape := read(subspace, "subspace").shape)[-1:] != (4,):
            raise ValueError(f"`subspace` has shape {shape}. Pass 4 indices, or 4 basis columns.")
        self.subspace = None if subspace is None else Subspace(subspace, "subspace")
        self._dims = dims_of(subspace)

    def initial_state(self, size: int) -> Inexact[Array, "n 4"]:
        if self.subspace is not None:
            return self.subspace.columns(size)
        if size != 4:
            raise ValueError(
                f"`system` has {size} levels, and two qubits have 4. Pass as `subspace` the "
                "indices of |00>, |01>, |10> and |11>."
            )
        return promote(np.eye(4))

    def _cost(self, final: Inexact[Array, "n 4"]) -> Float[Array, ""]:
        require_shape(final, (len(final), 4), (len(final), 4))
        return squared(self._misfit(final)).sum() + _loss(final)

    @property
    def _has_residual(self) -> bool:
        return True

    def _initial(self, size: int, kind: StateKind) -> Inexact[Array, "n 4"]:
        if isinstance(kind, DensityMatrices):
            raise ValueError(
                "`PerfectEntangler` needs a closed system. Design on `system.hamiltonian`, and "
                "then pass the gate that you found to `Gate`."
            )
        return self.initial_state(size)

    def _residual(self, finals: Array, weights: Array, exact: bool) -> Array:
        return jnp.sqrt(weights)[:, None] * jax.vmap(self._misfit)(finals)

    def _report(self, finals: Array, weights: Array) -> dict[str, Array]:
        leaked = squared(jax.vmap(self._misfit)(finals)[:, 1:]).sum(axis=1)
        return {"leakage": jnp.sum(weights * (leaked + jax.vmap(_loss)(finals)))}

    @jax.default_matmul_precision("highest")
    def _misfit(self, final: Inexact[Array, "n 4"]) -> Complex[Array, " rows"]:
        """The square root of one minus the concurrence, then the amplitudes that have leaked."""
        basis = self.initial_state(len(final))
        block = jnp.matmul(basis.conj().T, final) + 0j
        excess = jax.nn.relu(_widest_gap(polar(block)[0]) - jnp.pi)
        return jnp.append(np.sqrt(2) * jnp.sin(excess / 4), (final - basis @ block) / 2)


def _loss(final: Inexact[Array, "n 4"]) -> Float[Array, ""]:
    """The population that has left the system. Rounding counts as none, but keeps its slope."""
    loss = 1 - squared(final).sum() / 4
    return loss - jax.lax.stop_gradient(jnp.where(abs(loss) < 16 * epsilon(), loss, 0))


def _widest_gap(gate: Complex[Array, "4 4"]) -> Float[Array, ""]:
    in_magic_basis = _MAGIC.conj().T @ gate @ _MAGIC.copy()
    phases = jnp.sort(jnp.angle(_eigenpairs(in_magic_basis.T @ in_magic_basis)[0]))
    return greatest(jnp.diff(phases, append=phases[0] + 2 * jnp.pi))


@jax.custom_jvp
@jax.default_matmul_precision("highest")
def _eigenpairs(symmetric: Complex[Array, "4 4"]) -> Eigenpairs:
    """The eigenvalues and vectors of a symmetric unitary matrix, by a solver that every device has.

    Its eigenvectors are those of its real part, turned by any phase that does not make two
    different eigenvalues look alike. Of a few phases, the one that diagonalises it best is taken.
    """
    vectors = jnp.linalg.eigh((jnp.exp(1j * _ANGLES)[:, None, None] * symmetric).real)[1]
    diagonals = jnp.sum(vectors * (symmetric @ vectors), axis=1)
    best = jnp.argmax(squared(diagonals).sum(axis=1))
    return diagonals[best], vectors[best]


@_eigenpairs.defjvp
@jax.default_matmul_precision("highest")
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigenpairs, Eigenpairs]:
    # First-order perturbation theory. Equal eigenvalues do not mix: if they part, the cost has a
    # corner. Below a gap of sqrt(epsilon), mixing would be mostly rounding over that gap.
    values, vectors = _eigenpairs(*primals)
    change, gaps = vectors.T @ tangents[0] @ vectors, values - values[:, None]
    apart = squared(gaps) > epsilon()
    mixing = jnp.where(apart, change / jnp.where(apart, gaps, 1), 0).real
    return (values, vectors), (jnp.diagonal(change), vectors @ mixing)
