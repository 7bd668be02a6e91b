"""The portable engine: a scan over linear solves, with its reversible adjoint."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..operators import Dense, Operator
from .factor import apply_factor
from .fold import fold

Poles = tuple[complex, ...]


@jax.default_matmul_precision("highest")
def product(
    operators: Operator,
    weights: Float[Array, "rows operators"],
    initial: Inexact[Array, "n columns"],
    stops: Int[Array, " stops"],
    poles: Poles,
) -> Inexact[Array, "stops n columns"]:
    """See `engines.product`. JAX differentiates this, in any mode and to any order."""

    def apply_row(state: Array, row: Array) -> Array:
        exponent = operators.combined(row)
        result = _for_each_pole(
            lambda y, pole: apply_factor(exponent, pole, y)[0], state + 0j, poles, exponent
        )
        # Complex poles come in conjugate pairs, so a real problem stays real.
        return result if jnp.iscomplexobj(state) else result.real

    return fold(apply_row, initial, weights, stops)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def reversible_product(
    operators: Operator, weights: Array, initial: Array, stops: Array, poles: Poles
) -> Complex[Array, "stops n columns"]:
    """`product`, with a gradient that undoes the factors in place of storing states."""
    return product(operators, weights, initial, stops, poles)


def _forward(operators: Any, weights: Any, initial: Any, stops: Any, poles: Poles) -> Any:
    wanted = any(leaf.perturbed for leaf in jax.tree.leaves(operators))
    operators = jax.tree.map(lambda leaf: leaf.value, operators)
    states = product(operators, weights.value, initial.value, stops.value, poles)
    d_operators = operators.map(jnp.zeros_like) if wanted else None
    return states, (operators, weights.value, stops.value, states[-1], d_operators)


@jax.default_matmul_precision("highest")
def _backward(poles: Poles, saved: Any, d_states: Array) -> tuple[Any, Array, Array, None]:
    operators, weights, stops, final, d_operators = saved
    # A costate is the conjugate of JAX's cotangent. Equal stops pool theirs in the first's slot.
    seeds = jnp.zeros_like(d_states).at[jnp.searchsorted(stops, stops)].add(d_states.conj())

    def seed(done: Any, slot: Any) -> Array:
        return jnp.where(stops[slot] == done, seeds[slot], 0)

    def undo_row(carry: Any, done: Array, slot: Array, row: Array) -> tuple[Any, Array]:
        state, costate, d_operators = carry
        exponent, pull_back = jax.vjp(Operator.combined, operators, row)
        state, costate, d_exponent = _undo_factors(
            exponent, poles, state, costate + seed(done, slot)
        )
        increment, d_row = pull_back(d_exponent)
        if d_operators is not None:
            d_operators = d_operators.map(jnp.add, increment)
        return (state, costate, d_operators), d_row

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
    exponent: Operator, poles: Poles, state: Array, costate: Array
) -> tuple[Array, Array, Operator]:
    """State and costate before one row, and the cotangent of its exponent W.

    For skew-Hermitian W, the factor with pole -conj(c) is both the inverse and the conjugate
    transpose of the one with pole c. With `[h, m] = (I + conj(c) W)^-1 [state, costate]`,
    a change of W changes the cost by `2 Re(c) Re <m, dW h>`.
    """

    def undo(carry: Any, pole: Any) -> Any:
        pair, d_exponent = carry
        pair, solved = apply_factor(exponent, -pole.conjugate(), pair)
        h, m = jnp.hsplit(solved, 2)
        _, pull_back = jax.vjp(lambda w: w @ h, exponent)
        return pair, d_exponent.map(jnp.add, *pull_back(2 * pole.real * m.conj()))

    start = jnp.hstack([state, costate]), exponent.map(jnp.zeros_like)
    pair, d_exponent = _for_each_pole(undo, start, poles[::-1], exponent)
    state, costate = jnp.hsplit(pair, 2)
    return state, costate, d_exponent


def _for_each_pole(
    step: Callable[[Any, Any], Any], carry: Any, poles: Poles, exponent: Operator
) -> Any:
    """Unrolled for a dense solve. The others are long programs, to be compiled only once."""
    if isinstance(exponent, Dense):
        return functools.reduce(step, poles, carry)
    return jax.lax.scan(lambda *given: (step(*given), None), carry, jnp.array(poles, complex))[0]
