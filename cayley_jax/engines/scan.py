"""The portable engine: a scan over `jnp.linalg.solve`, with its reversible adjoint."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from .factor import apply_factor
from .fold import fold

Poles = tuple[complex, ...]


@jax.default_matmul_precision("highest")
def product(
    operators: Complex[Array, "operators n n"],
    weights: Float[Array, "rows operators"],
    initial: Complex[Array, "n columns"],
    stops: Int[Array, " stops"],
    poles: Poles,
) -> Complex[Array, "stops n columns"]:
    """See `engines.product`. JAX differentiates this, in any mode and to any order."""

    def apply_row(state: Array, row: Array) -> Array:
        exponent = _exponent(row, operators)
        for pole in poles:
            state, _ = apply_factor(exponent, pole, state)
        return state

    return fold(apply_row, initial, weights, stops)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def reversible_product(
    operators: Array, weights: Array, initial: Array, stops: Array, poles: Poles
) -> Array:
    """`product`, with a gradient that undoes the factors in place of storing states."""
    return product(operators, weights, initial, stops, poles)


def _forward(operators: Any, weights: Any, initial: Any, stops: Any, poles: Poles) -> Any:
    states = product(operators.value, weights.value, initial.value, stops.value, poles)
    d_operators = jnp.zeros_like(operators.value) if operators.perturbed else None
    return states, (operators.value, weights.value, stops.value, states[-1], d_operators)


@jax.default_matmul_precision("highest")
def _backward(poles: Poles, saved: Any, d_states: Array) -> tuple[Any, Array, Array, None]:
    operators, weights, stops, final, d_operators = saved
    # A costate is the conjugate of JAX's cotangent. Equal stops pool theirs in the first's slot.
    seeds = jnp.zeros_like(d_states).at[jnp.searchsorted(stops, stops)].add(d_states.conj())

    def seed(done: Any, slot: Any) -> Array:
        return jnp.where(stops[slot] == done, seeds[slot], 0)

    def undo_row(carry: Any, done: Array, slot: Array, row: Array) -> tuple[Any, Array]:
        state, costate, d_operators = carry
        state, costate, d_exponent = _undo_factors(
            _exponent(row, operators), poles, state, costate + seed(done, slot)
        )
        if d_operators is not None:
            d_operators += row[:, None, None] * d_exponent
        return (state, costate, d_operators), jnp.sum(operators * d_exponent, axis=(1, 2)).real

    def skip_row(carry: Any, done: Array, slot: Array, row: Array) -> tuple[Any, Array]:
        return carry, jnp.zeros_like(row)

    done = jnp.arange(1, len(weights) + 1)
    (_, costate, d_operators), d_weights = jax.lax.scan(
        lambda carry, item: jax.lax.cond(item[0] <= stops[-1], undo_row, skip_row, carry, *item),
        (final, jnp.zeros_like(final), d_operators),
        (done, jnp.searchsorted(stops, done), weights),
        reverse=True,
    )
    return d_operators, d_weights, (costate + seed(0, 0)).conj(), None


reversible_product.defvjp(_forward, _backward, symbolic_zeros=True)


def _undo_factors(
    exponent: Array, poles: Poles, state: Array, costate: Array
) -> tuple[Array, Array, Array]:
    """State and costate before one row, and the cotangent of its exponent W.

    For skew-Hermitian W, the factor with pole -conj(c) is both the inverse and the conjugate
    transpose of the one with pole c. With `[h, m] = (I + conj(c) W)^-1 [state, costate]`,
    a change of W changes the cost by `2 Re(c) Re <m, dW h>`.
    """
    pair, d_exponent = jnp.hstack([state, costate]), jnp.zeros_like(exponent)
    for pole in reversed(poles):
        pair, solved = apply_factor(exponent, -pole.conjugate(), pair)
        h, m = jnp.hsplit(solved, 2)
        d_exponent += 2 * pole.real * m.conj() @ h.T
    state, costate = jnp.hsplit(pair, 2)
    return state, costate, d_exponent


def _exponent(row: Array, operators: Array) -> Array:
    return jnp.sum(row[:, None, None] * operators, axis=0)
