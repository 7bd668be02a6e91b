"""An ensemble as one flow: its members side by side as columns, and spread over devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Inexact

from ..systems import Ensemble, System
from .flow import Passage


def advance_members(
    advance: Callable[..., Passage],
    ensemble: Ensemble,
    initial: Inexact[Array, "n members*columns"],
    state: Inexact[Array, "n members*columns"],
    *shared: Any,
) -> Passage:
    """`advance(member, initial, state, *shared)` for each. Error control sees the worst member."""

    def advance_all(own: tuple[System, Array, Array], shared: Any) -> Passage:
        return jax.vmap(lambda own: advance(*own, *shared))(own)

    own = ensemble.members, *(split_members(y, len(ensemble)) for y in (initial, state))
    devices = ensemble.devices or jax.devices()
    if len(devices) > 1 or ensemble.devices:
        passage = _spread(advance_all, own, shared, devices)
    else:
        passage = advance_all(own, shared)
    states, worst = (
        passage.states,
        jax.tree.map(lambda scale: scale.max(axis=0), passage._replace(states=None)),
    )
    return worst._replace(states=jnp.moveaxis(states, 0, -2).reshape(*states.shape[1:-1], -1))


def split_members(states: Any, count: int) -> Inexact[Any, "members times n columns"]:
    split = states.reshape(*states.shape[:-1], count, -1)
    return split.transpose(states.ndim - 1, *range(states.ndim - 1), states.ndim)


def _spread(f: Callable[[Any, Any], Passage], own: Any, shared: Any, devices: Any) -> Passage:
    """Copies of the last member fill the devices evenly, and are dropped afterwards."""
    mesh, count = Mesh(np.array(devices), "members"), len(own[-1])

    def padded(array: Array) -> Array:
        return jnp.pad(array, [(0, -count % mesh.size)] + [(0, 0)] * (array.ndim - 1), "edge")

    apart, everywhere = PartitionSpec("members"), PartitionSpec()
    sharded = jax.shard_map(
        f, mesh=mesh, in_specs=(apart, everywhere), out_specs=apart, check_vma=False
    )
    results = jax.tree.map(lambda array: array[:count], sharded(jax.tree.map(padded, own), shared))
    if not mesh.is_multi_process:
        return results
    # Every process takes the same decisions on steps and convergence, so each needs all results.
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
