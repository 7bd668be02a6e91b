"""The scan engine for small systems: rows formed in batches, and multiplied as a tree.

One tiny solve after another would leave an accelerator idle. Here a chunk of rows takes
`log rows` stages, and the chunk's size bounds the memory.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Complex, Float, Int

from ..operators import Dense, Operator
from .factor import Poles
from .rows import Matrices, Rows, States, fused_product, longest_row

_LARGEST = 32
_CHUNK_ROWS, _CHUNK_ENTRIES = 128, 2**15
# Up to so many multiplications, a loop over the entries beats a call to a matrix library.
_FUSED_PRODUCT = 2000


def suits(operators: Operator) -> bool:
    return isinstance(operators, Dense) and operators.size <= _LARGEST


def is_accurate(operators: Operator, weights: Array, poles: Poles) -> Bool[Array, ""]:
    """Whether every row is short enough. Under `vmap`, that of every member."""
    sums = jnp.abs(weights) @ jnp.abs(operators.dense()).sum(axis=-1)
    return _of_all_members(sums.max() <= longest_row(poles))


@custom_vmap
def _of_all_members(flag: Array) -> Array:
    """A `cond` on a flag that differs between members would run both of its branches."""
    return flag


@_of_all_members.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _of_all_members(flags.all()), False


def forward(
    operators: Operator,
    weights: Float[Array, "rows operators"],
    initial: Complex[Array, "n columns"],
    stops: Int[Array, " stops"],
    poles: Poles,
) -> Complex[Array, "stops n columns"]:
    """See `engines.product`."""

    def advance(carry: Any, chunk: Array, done: Array) -> tuple[Any, None]:
        state, outputs = carry
        changes = Rows(_exponents(operators, chunk), poles).changes
        states = _march(changes, jnp.zeros((len(chunk), *state.shape), state.dtype), state)
        return (states[-1], outputs.at[_slots(stops, done)].set(states, mode="drop")), None

    def advance_if_needed(carry: Any, item: Any) -> Any:
        needed = item[1][0] <= stops[-1]
        return jax.lax.cond(needed, advance, lambda carry, *_: (carry, None), carry, *item)

    outputs = jnp.broadcast_to(initial, (len(stops), *initial.shape))
    chunks = _in_chunks(weights, stops, initial)
    (_, outputs), _ = jax.lax.scan(advance_if_needed, (initial, outputs), chunks)
    return outputs[jnp.searchsorted(stops, stops)]


def backward(
    operators: Operator,
    weights: Array,
    stops: Array,
    poles: Poles,
    seeds: Complex[Array, "stops n columns"],
    carry: tuple[Array, Array, Operator | None],
) -> tuple[Any, Float[Array, "rows operators"]]:
    """As `scan.backward`."""

    def undo(carry: Any, chunk: Array, done: Array) -> tuple[Any, Array]:
        state, costate, d_operators = carry
        exponents, pull_back = jax.vjp(_exponents, operators, chunk)
        rows, kicks = (
            Rows(exponents, poles),
            seeds.at[_slots(stops, done)].get(mode="fill", fill_value=0),
        )
        last = jnp.hstack([state, costate + kicks[-1]])
        # The kick that follows the undoing of a row is that of the row before it.
        kicks = jnp.pad(kicks[:-1], ((1, 0), (0, 0), (state.shape[1], 0)))
        pairs = _march(rows.changes.conj().mT[::-1], kicks[::-1], last)[::-1]
        states, costates = jnp.split(jnp.concatenate([pairs, last[None]]), 2, axis=-1)
        increment, d_chunk = pull_back(rows.pull_back(states[:-1], states[1:], costates[1:]))
        if d_operators is not None:
            d_operators = d_operators.map(jnp.add, increment)
        return (states[0], costates[0], d_operators), jnp.where(
            done[:, None] <= stops[-1], d_chunk, 0
        )

    def undo_if_needed(carry: Any, item: Any) -> Any:
        needed = item[1][0] <= stops[-1]
        return jax.lax.cond(needed, undo, lambda carry, chunk, _: (carry, 0 * chunk), carry, *item)

    chunks = _in_chunks(weights, stops, carry[0])
    carry, d_weights = jax.lax.scan(undo_if_needed, carry, chunks, reverse=True)
    return carry, d_weights.reshape(-1, weights.shape[1])[: len(weights)]


def _march(changes: Matrices, kicks: States, start: Array) -> States:
    """The state after each of a power of two of moves `y -> y + change y + kick`."""
    return jax.lax.platform_dependent(changes, kicks, start, cpu=_in_turn, default=_in_pairs)


def _in_pairs(changes: Matrices, kicks: States, start: Array) -> States:
    if len(changes) == 1:
        return _move(start, changes, kicks)
    (first, second), (kick, next_kick) = map(_alternate, (changes, kicks))
    after_second = _in_pairs(_move(first, second, second), _move(kick, second, next_kick), start)
    after_first = _move(jnp.concatenate([start[None], after_second[:-1]]), first, kick)
    return jnp.stack([after_first, after_second], axis=1).reshape(kicks.shape)


def _in_turn(changes: Matrices, kicks: States, start: Array) -> States:
    """A CPU gains nothing from the tree's products of matrices, and saves them."""

    def move(state: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        change, kick = item
        if change.size * state.shape[1] > _FUSED_PRODUCT:
            state = _move(state, change, kick)
        else:
            state += fused_product(change, state) + kick
        return state, state

    return jax.lax.scan(move, start, (changes, kicks))[1]


def _move(states: Array, changes: Array, kicks: Array) -> Array:
    return states + changes @ states + kicks


def _alternate(array: Array) -> tuple[Array, ...]:
    return jnp.unstack(array.reshape(-1, 2, *array.shape[1:]), axis=1)


def _in_chunks(
    weights: Array, stops: Array, state: Array
) -> tuple[Array, Int[Array, "chunks rows"]]:
    """The weights, which are zero beyond the last stop, and the count of rows done after each."""
    room = _CHUNK_ENTRIES // (len(state) * max(state.shape))
    size = 2 ** (max(min(_CHUNK_ROWS, room, 2 * len(weights) - 1), 1).bit_length() - 1)
    padded = jnp.pad(weights, ((0, -len(weights) % size), (0, 0)))
    done = jnp.arange(1, len(padded) + 1).reshape(-1, size)
    return jnp.where(done[..., None] <= stops[-1], padded.reshape(*done.shape, -1), 0), done


def _exponents(operators: Operator, chunk: Float[Array, "rows operators"]) -> Matrices:
    return jnp.tensordot(chunk, operators.dense(), 1)


def _slots(stops: Array, done: Array) -> Array:
    """The first stop at each count of rows, or an index out of range."""
    slots = jnp.searchsorted(stops, done)
    return jnp.where(stops[slots] == done, slots, len(stops))
