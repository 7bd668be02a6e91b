"""The portable engine: a scan over the rows, one linear solve after another."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..operators import Operator
from .factor import Poles, apply_factors, undo_factors
from .fold import fold


@jax.default_matmul_precision("highest")
def forward(
    operators: Operator,
    weights: Float[Array, "rows operators"],
    initial: Inexact[Array, "n columns"],
    stops: Int[Array, " stops"],
    poles: Poles,
) -> Inexact[Array, "stops n columns"]:
    """See `engines.product`. JAX differentiates this, in any mode and to any order."""

    def apply_row(state: Array, row: Array) -> Array:
        return apply_factors(operators.combined(row), poles, state)

    return fold(apply_row, initial, weights, stops)


def backward(
    operators: Operator,
    weights: Array,
    stops: Array,
    poles: Poles,
    seeds: Complex[Array, "stops n columns"],
    carry: tuple[Array, Array, Operator | None],
) -> tuple[Any, Float[Array, "rows operators"]]:
    """Takes the state, the costate and the operators' cotangent from the last stop to the start.

    On the way, the costate gains each stop's seed. Also gives the cotangent of the weights.
    """

    def undo_row(carry: Any, done: Array, slot: Array, row: Array) -> tuple[Any, Array]:
        state, costate, d_operators = carry
        exponent, pull_back = jax.vjp(Operator.combined, operators, row)
        costate += jnp.where(stops[slot] == done, seeds[slot], 0)
        state, costate, d_exponent = undo_factors(exponent, poles, state, costate)
        increment, d_row = pull_back(d_exponent)
        if d_operators is not None:
            d_operators = d_operators.map(jnp.add, increment)
        return (state, costate, d_operators), d_row

    def skip_row(carry: Any, done: Array, slot: Array, row: Array) -> tuple[Any, Array]:
        return carry, jnp.zeros_like(row)

    done = jnp.arange(1, len(weights) + 1)
    return jax.lax.scan(
        lambda carry, item: jax.lax.cond(item[0] <= stops[-1], undo_row, skip_row, carry, *item),
        carry,
        (done, jnp.searchsorted(stops, done), weights),
        reverse=True,
    )
