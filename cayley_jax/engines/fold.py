"""A `lax.scan` that reads its state off at given stops and can be differentiated in little room."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._inputs import without_explicit_axes
from .sharding import largest_in_batch, typed_alike

Step = Callable[[Array, Any], Array]


def fold(step: Step, initial: Array, inputs: PyTree[Array], stops: Int[Array, " stops"]) -> Array:
    """The state after each of `stops` calls of `state = step(state, inputs[i])`.

    `stops` is sorted, and inputs beyond the last are skipped. The scan is nested, so reverse
    mode keeps about `2 sqrt(steps)` states and computes the others again.
    """
    initial = typed_alike(initial, inputs, stops)
    count = len(jax.tree.leaves(inputs)[0])
    # A branch that differed between the members of a batch would take every branch within it too.
    last = largest_in_batch(stops[-1])
    block = math.isqrt(count - 1) + 1
    blocks = -(-count // block)

    def blocked(array: Array) -> Array:
        padding = [(0, blocks * block - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(blocks, block, *array.shape[1:])

    @jax.checkpoint
    def step_if(live: Array, state: Array, item: Any) -> Array:
        return jax.lax.cond(live, step, lambda state, _: state, state, item)

    def advance(carry: tuple[Array, Array], numbered: Any) -> tuple[tuple[Array, Array], None]:
        (state, outputs), (index, slot, item) = carry, numbered
        state = step_if(index < last, state, item)
        # The next stop's slot is overwritten until that stop is reached.
        return (state, jax.lax.dynamic_update_index_in_dim(outputs, state, slot, 0)), None

    @jax.checkpoint
    def advance_block(carry: tuple[Array, Array], numbered: Any) -> tuple[Any, None]:
        return jax.lax.scan(advance, carry, numbered)

    indices = jnp.arange(blocks * block).reshape(blocks, block)
    slots = without_explicit_axes(jnp.searchsorted, stops, indices + 1)
    numbered = indices, slots, jax.tree.map(blocked, inputs)
    outputs = jnp.broadcast_to(initial, (len(stops) + 1, *initial.shape))
    (_, outputs), _ = jax.lax.scan(advance_block, (initial, outputs), numbered)
    return without_explicit_axes(lambda kept, at: kept[jnp.searchsorted(at, at)], outputs, stops)
