"""A system's lowest levels, as a cheap stand-in for the whole."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..systems import Ensemble, Hamiltonian, Lindbladian, System


def lowest_levels(system: System, count: int) -> Inexact[Array, "n count"]:
    """The basis of the stand-in. An ensemble's members share that of the one in the middle."""
    if isinstance(system, Ensemble):
        return lowest_levels(system[len(system) // 2], count)
    if isinstance(system, Lindbladian):
        return lowest_levels(system.hamiltonian, count)
    if not isinstance(system, Hamiltonian):
        raise TypeError(
            f"`levels` needs energy levels, which a {type(system).__name__} lacks. Leave it out."
        )
    return system.eigenstates(count)[1]


@jax.jit
@jax.default_matmul_precision("highest")
def projected(system: Any, basis: Inexact[Array, "n count"]) -> System:
    if isinstance(system, Ensemble):
        members = jax.vmap(projected, (0, None))(system.members, basis)
        return Ensemble(members, system.weights, devices=system.devices)
    if isinstance(system, Lindbladian):
        jumps = [basis.conj().T @ (jump @ basis) for jump in system.jumps]
        return Lindbladian(projected(system.hamiltonian, basis), jumps)
    return system.projected(basis)


def transformed(
    state: Inexact[Array, "a *rest"], matrix: Inexact[Array, "b a"], is_open: bool
) -> Array:
    """`M y` for kets, and `M rho M^H` for density matrices."""
    state = jnp.tensordot(matrix, state, 1, precision="highest")
    if not is_open:
        return state
    return jnp.einsum("ia...,ba->ib...", state, matrix.conj(), precision="highest")
