"""The objective of reaching a state, or several at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import StateLike, check_choice, epsilon, is_traced, promote, read, squared
from ..systems.states import DensityMatrices, StateKind
from .misfit import Columns, aligned, as_infidelity, weighted, without_phase
from .objective import Objective
from .polar import polar
from .reading import (
    are_several_kets,
    dims_of,
    read_ket_or_density,
    read_kets,
    require_shape,
    require_size,
)


class StateTransfer(Objective):
    """The infidelity `1 - |<target, y>|^2` of the state y that starts as `initial`.

    In an open system it is `1 - <target, rho target>`. With a density matrix as the target, it is
    one minus Uhlmann's fidelity, `(tr sqrt(sqrt(target) rho sqrt(target)))^2`.

    Args:
        initial: A unit vector, or several as columns or as a list of kets. In an open system it may
            be a density matrix.
        target: As many unit vectors as `initial` has, or one density matrix.
        phase: Which phases are free, where `o` is the overlap of each state with its target.
            "common" gives `1 - |mean(o)|^2`, so superpositions arrive too, as an encoding needs.
            "each" gives `1 - mean(|o|^2)`. "fixed" gives `2 - 2 Re mean(o)`, and needs a closed
            system.

    A square array holds columns if each has norm 1, and is otherwise a density matrix. A traced one
    is read as the other argument is. If both are traced and square, they are density matrices under
    `phase="common"` and columns otherwise; a list of `(n, 1)` kets always means columns.

    Raises:
        ValueError: If a state is neither a unit vector nor a density matrix to within 1e-5, or if
            `initial` and `target` differ in size or number.

    Examples:
        >>> plus = cj.objectives.StateTransfer([1, 0], np.array([1, 1]) / np.sqrt(2))
        >>> print(f"{plus([1, 0]):.4f}")  # the cost of doing nothing
        0.5000
    """

    initial: Inexact[Array, "n *rest"]
    target: Inexact[Array, "n *rest"]
    phase: str = eqx.field(static=True, metadata={"added": "common"})
    _several: bool = eqx.field(static=True, repr=False, metadata={"derived": True})
    _root: Inexact[Array, "n rank"] | None = eqx.field(repr=False, metadata={"derived": True})

    def __init__(self, initial: StateLike, target: StateLike, *, phase: str = "common"):
        check_choice(phase, "phase", ("common", "each", "fixed"))
        known = {are_several_kets(initial, "initial"), are_several_kets(target, "target")} - {None}
        self.phase, self._several = phase, any(known) if known else phase != "common"
        reader = read_kets if self._several else read_ket_or_density
        if len(known) > 1:
            shapes = read(initial, "initial").shape, read(target, "target").shape
            raise ValueError(
                f"`initial` has shape {shapes[0]}, and `target` has shape {shapes[1]}. Pass one "
                "state vector or density matrix as each, or as many columns of both."
            )
        self.initial, self.target = reader(initial, "initial"), reader(target, "target")
        if len(self.initial) != len(self.target):
            raise ValueError(
                f"`initial` has {len(self.initial)} entries, but `target` has {len(self.target)}. "
                "Give both in the system's whole space."
            )
        if self._several and self.initial.shape != self.target.shape:
            raise ValueError(
                f"`initial` has {self.initial.shape[1]} columns, but `target` has "
                f"{self.target.shape[1]}. Give a target for each state."
            )
        self._dims = dims_of(target, initial)
        is_mixed = self.target.ndim == 2 and not self._several
        if is_mixed and phase == "fixed":
            raise ValueError("A density matrix has no phase to fix. Leave `phase` out.")
        self._root = _square_root(self.target) if is_mixed else None

    def initial_state(self, size: int) -> Inexact[Array, "n *rest"]:
        require_size(self.initial, size, "initial")
        return self.initial

    def _initial(self, size: int, kind: StateKind) -> Inexact[Array, "n *rest"]:
        if self.phase == "fixed" and isinstance(kind, DensityMatrices):
            raise ValueError('An open system has no phase to fix. Pass `phase="common"`.')
        if not self._several:
            return super()._initial(size, kind)
        kets = self.initial_state(size)
        if self.phase == "common":
            return kind.spanning(kets)
        return jnp.concatenate([kind.spanning(ket[:, None]) for ket in kets.T], axis=-1)

    def _cost(self, final: Inexact[Array, "n *rest"]) -> Float[Array, ""]:
        if self._root is not None:
            require_shape(final, self.target.shape[:1], self.target.shape)
            if final.ndim == 1:
                return 1 - jnp.sum(final.conj()[:, None] * self.target * final).real
            return 1 - _uhlmann_fidelity(self._root, final)
        targets, rest = self._columns(self.target), self.target.shape[1:]
        (n, k), is_common = targets.shape, self.phase == "common"
        pairs = (k * (k + 1) // 2,) if rest and is_common else rest
        require_shape(final, self.target.shape, (n, n, *pairs))
        if final.shape != self.target.shape:
            return 1 - _open_fidelity(targets, final.reshape(n, n, -1), is_common)
        overlaps = jnp.sum(targets.conj() * self._columns(final), axis=0)
        if self.phase == "fixed":
            return 2 - 2 * overlaps.mean().real
        return 1 - (squared(overlaps.mean()) if is_common else squared(overlaps).mean())

    @property
    def _is_of_kets(self) -> bool:
        return self._several or self.initial.ndim == 1

    @property
    def _has_residual(self) -> bool:
        return self._root is None

    def _residual(
        self, finals: Inexact[Array, "members n *k"], weights: Array, exact: bool
    ) -> Columns:
        finals, targets = self._columns(finals), self._columns(self.target)
        if self.phase == "fixed":
            return weighted(finals - targets, weights)
        axes = (1, 2) if self.phase == "common" else (1,)
        finals = aligned(finals, targets, axes)
        residual = weighted(without_phase(finals - targets, finals, axes), weights)
        return as_infidelity(residual, finals - targets, axes) if exact else residual

    def _columns(self, kets: Array) -> Array:
        return kets if self._several else kets[..., None]


def _open_fidelity(
    targets: Inexact[Array, "n k"], finals: Inexact[Array, "n n count"], is_common: bool
) -> Float[Array, ""]:
    """From the images of `|i><j|` for i <= j if the phase is common, and else of each `|i><i|`."""
    k = targets.shape[1]
    if not is_common:
        return jnp.sum(targets.conj()[:, None] * finals * targets).real / k
    both_ways = np.where(np.equal(*np.triu_indices(k)), 1, 2)
    return jnp.sum(both_ways * DensityMatrices().spanning(targets).conj() * finals).real / k**2


def _square_root(density: Inexact[Array, "n n"]) -> Inexact[Array, "n rank"]:
    """Orthogonal columns B with `B B^H = density`. Only a traced one has any that are zero.

    Populations within the rounding of `eigh` count as none, since their roots are far above it.
    """
    if is_traced(density):
        return _traced_root(density)
    weights, vectors = np.linalg.eigh(np.asarray(density) * np.float64(1))
    kept = weights > max(len(weights) * np.finfo(float).eps, epsilon())
    return promote(vectors[:, kept] * np.sqrt(weights[kept]))


@jax.default_matmul_precision("highest")
def _traced_root(density: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    # Eigenvectors have no derivative where populations are equal. So they are held fixed, and the
    # derivatives are those of Cholesky's factor in their basis.
    weights, vectors = jnp.linalg.eigh(fixed := jax.lax.stop_gradient(density))
    kept = weights > 4 * epsilon()
    rotated = vectors.conj().T @ (density - fixed) @ vectors + weights * np.eye(len(weights))
    factor = jnp.linalg.cholesky(jnp.where(kept[:, None] & kept, rotated, np.eye(len(weights))))
    rows = jax.scipy.linalg.solve_triangular(factor, kept[:, None] * rotated, lower=True)
    return vectors @ rows.conj().T


@jax.jit
@jax.default_matmul_precision("highest")
def _uhlmann_fidelity(root: Inexact[Array, "n rank"], final: Inexact[Array, "n n"]) -> Array:
    """The squared sum of the singular values of `A^H root`, where `A A^H = final`.

    The eigenvalues of `root^H final root` are their squares, which lose half of the digits. Only
    the part of `final` within the span of `root` is factored, so a pure target stays linear in it.
    """
    lengths = jnp.linalg.norm(jax.lax.stop_gradient(root), axis=0)
    basis = root / jnp.where(lengths > 0, lengths, 1)
    return polar(lengths[:, None] * _traced_root(basis.conj().T @ final @ basis))[1] ** 2
