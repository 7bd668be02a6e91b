"""The objective of making a gate.

Let E be the evolution within the subspace, and T the target. Every fidelity here comes from

    overlaps[k, l] = sum_ij conj(T[k, i]) <k| E(|i><j|) |l> T[l, j].

The fidelity with `diag(z) T` is `z^H overlaps z / d^2`, for phases z.
"""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import (
    AnyArray,
    OperatorLike,
    StateLike,
    promote,
    read,
    read_square,
    refuse_superoperator,
    squared,
)
from ..systems.states import DensityMatrices, Kets, StateKind
from .local_phases import (
    FreeGate,
    PhaseCosts,
    Phases,
    fidelity,
    guess_phases,
    phases_for_mean,
    qubit_bits,
    rotation_diagonal,
)
from .misfit import Columns, aligned, as_infidelity, weighted, without_directions, without_phase
from .objective import Objective
from .reading import dims_of, orthonormal, require_shape
from .subspace import Subspace


class Gate(Objective):
    """The infidelity `1 - |tr(target^H U)|^2 / d^2` of a gate on d levels.

    U is the propagator within `subspace`. Only those columns are propagated, and leakage out of
    them counts as error. In an open system the cost is one minus the process fidelity, which
    generalises this.

    Args:
        target: The gate, as a `(d, d)` unitary matrix. Its global phase does not matter.
        subspace: The levels on which it acts, as d indices or as d orthonormal columns. By default
            they are all that the system has.
        up_to_local_z: Whether the target may be followed by any Z rotation of each qubit, as these
            cost nothing in most laboratories. The members of an ensemble share the same rotations,
            which suit their mean, or with `worst=True` the worst of them.

    Raises:
        ValueError: If `target` is not unitary to within 1e-5, if `subspace` does not have d levels,
            or if `up_to_local_z` is set and d is not a power of two.

    Examples:
        >>> cz = cj.objectives.Gate(np.diag([1, 1, 1, -1]))
        >>> print(f"{cz(np.eye(4)):.4f}")  # the cost of doing nothing, 1 - (2 / 4)^2
        0.7500
    """

    target: Inexact[Array, "d d"]
    subspace: Subspace | None
    up_to_local_z: bool = eqx.field(static=True)
    # Set by `_with_phases`. Otherwise the phases are those that suit the members' mean.
    _chosen: Phases | None = eqx.field(repr=False, metadata={"derived": True})

    def __init__(
        self,
        target: OperatorLike,
        subspace: StateLike | None = None,
        *,
        up_to_local_z: bool = False,
    ):
        refuse_superoperator(target, "target")
        self.target = orthonormal(
            read_square(target, "target"),
            "`target` is not unitary. Check its entries and its normalisation; for a gate on some "
            "of the levels, pass that block and name the levels in `subspace`.",
        )
        d = len(self.target)
        if subspace is not None and (shape := read(subspace, "subspace").shape)[-1:] != (d,):
            raise ValueError(
                f"`subspace` has shape {shape}, but `target` is {d} by {d}. Pass {d} indices, or "
                f"an (n, {d}) array of basis columns."
            )
        if up_to_local_z and (d < 2 or d.bit_count() != 1):
            raise ValueError(
                f"`up_to_local_z` needs a gate on qubits, but `target` is {d} by {d}. Pass the "
                "block on the qubits' levels, and name those in `subspace`."
            )
        self.subspace = None if subspace is None else Subspace(subspace, "subspace")
        self.up_to_local_z, self._chosen = bool(up_to_local_z), None
        self._dims = dims_of(target if subspace is None else subspace)

    def __repr__(self) -> str:
        parts = [" x ".join(map(str, np.shape(self.target)))]
        parts += [] if self.subspace is None else [f"subspace={self.subspace!r}"]
        parts += ["up_to_local_z=True"] if self.up_to_local_z else []
        return f"Gate({', '.join(parts)})"

    def initial_state(self, size: int) -> Inexact[Array, "n d"]:
        if self.subspace is not None:
            return self.subspace.columns(size)
        if len(self.target) != size:
            raise ValueError(
                f"`target` has {len(self.target)} rows, but `system` has {size} levels. Pass as "
                "`subspace` the indices of the levels that the gate acts on."
            )
        return promote(np.eye(size, dtype=int))

    def _initial(self, size: int, kind: StateKind) -> Inexact[Array, "n *rest"]:
        return kind.spanning(self.initial_state(size))

    def _cost(self, final: Inexact[Array, "n *rest"]) -> Float[Array, ""]:
        return self._member_costs(final[None], jnp.ones(1))[0]

    def _member_costs(
        self, finals: Inexact[Array, "members n *rest"], weights: Float[Array, " members"]
    ) -> Float[Array, " members"]:
        blocks, d = jax.vmap(self._block)(finals), len(self.target)
        if blocks.ndim == 3 and not self.up_to_local_z:
            return 1 - squared(jnp.sum(self.target.conj() * blocks, axis=(1, 2))) / d**2
        overlaps = jax.vmap(self._overlaps)(blocks)
        if self.up_to_local_z:
            return 1 - fidelity(overlaps, self._phases(overlaps, weights))
        return 1 - overlaps.sum(axis=(1, 2)).real / d**2

    def _phase_costs(self, finals: Array, weights: Array) -> PhaseCosts:
        if not self.up_to_local_z:
            return super()._phase_costs(finals, weights)
        overlaps = jax.vmap(self._overlaps)(jax.vmap(self._block)(finals))
        guess = guess_phases(overlaps, weights)
        return PhaseCosts(jnp.zeros_like(weights), (FreeGate(jnp.ones(()), overlaps, guess),))

    def _with_phases(self, phases: Iterator[Phases]) -> Objective:
        if not self.up_to_local_z:
            return self
        return eqx.tree_at(
            lambda gate: gate._chosen, self, next(phases), is_leaf=lambda x: x is None
        )

    @property
    def _is_of_kets(self) -> bool:
        return True

    @property
    def _has_residual(self) -> bool:
        return True

    def _residual(self, finals: Columns, weights: Float[Array, " members"], exact: bool) -> Columns:
        basis, whole = self.initial_state(finals.shape[1]), (1, 2)

        def embedded(blocks: AnyArray) -> Array:
            return jnp.matmul(basis, blocks, precision="highest")

        if self.up_to_local_z:
            blocks = jax.vmap(self._block)(finals)
            phases = self._chosen
            if phases is None:  # a guess will do, since their directions are projected out below
                phases = guess_phases(jax.vmap(self._overlaps)(blocks), weights)
            z = rotation_diagonal(phases)
            finals = finals + embedded((z.conj()[:, None] - 1) * blocks)
        finals = aligned(finals, targets := embedded(self.target), whole)

        def as_residual(changes: Columns) -> Columns:
            return weighted(without_phase(changes, finals, whole), weights)

        residual = as_residual(finals - targets)
        if self.up_to_local_z and self._chosen is None:  # chosen phases bring their own derivative
            bits = qubit_bits(len(self.target).bit_length() - 1)[:, None, :, None]
            rotations = embedded(1j * bits * jax.vmap(self._block)(finals))
            residual = without_directions(residual, jax.vmap(as_residual)(rotations))
        return as_infidelity(residual, finals - targets, whole) if exact else residual

    def _report(
        self, finals: Inexact[Array, "members n *rest"], weights: Float[Array, " members"]
    ) -> dict[str, Array]:
        blocks, d = jax.vmap(self._block)(finals), len(self.target)
        if blocks.ndim == 3:
            kept = squared(blocks).sum(axis=(1, 2))
        else:
            kept = jnp.trace(blocks[..., np.equal(*np.triu_indices(d))], 0, 1, 2).real.sum(axis=1)
        leakage = 1 - jnp.sum(weights * kept) / d
        gate, figures = self, {}
        if self.up_to_local_z:
            figures["phases"] = self._phases(jax.vmap(self._overlaps)(blocks), weights)
            gate = self._with_phases(iter([figures["phases"]]))
        process = 1 - jnp.sum(weights * gate._member_costs(finals, weights))
        average = (d * process + 1 - leakage) / (d + 1)
        return figures | {"leakage": leakage, "average_fidelity": average}

    def _block(self, final: Inexact[Array, "n *rest"]) -> Inexact[Array, "d d *pairs"]:
        n, d = self.initial_state(len(final)).shape
        require_shape(final, (n, d), (n, n, d * (d + 1) // 2))
        if self.subspace is None:
            return final
        kind = Kets() if final.ndim == 2 else DensityMatrices()
        return kind.mapped(self.subspace.components, final)

    def _overlaps(self, block: Inexact[Array, "d d *pairs"]) -> Inexact[Array, "d d"]:
        if block.ndim == 2:
            rows = jnp.sum(self.target.conj() * block, axis=1)
            return rows[:, None] * rows.conj()
        i, j = np.triu_indices(len(self.target))
        terms = self.target[:, None, i].conj() * block * self.target[:, j]
        upper = jnp.sum(terms * np.where(i == j, 0.5, 1), axis=-1)
        return upper + upper.conj().T

    def _phases(self, overlaps: Inexact[Array, "members d d"], weights: Array) -> Phases:
        return phases_for_mean(overlaps, weights) if self._chosen is None else self._chosen
