"""Any scheme on any matrices, one step at a time, on the scan engine."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PyTree

from ..lie.singular import solve_shifted
from ..operators import Dense
from ..schemes import Scheme
from .factor import apply_factor
from .fold import fold

_MAX_SQUARINGS = 34


def step_through(
    scheme: Scheme,
    moments_of: Callable[[Any], Inexact[Array, "moments n n"]],
    steps: PyTree[Array],
    initial: Inexact[Array, "n columns"],
    stops: Int[Array, " stops"],
) -> Inexact[Array, "stops n columns"]:
    """The state after each of `stops` steps, where step i has the moments `moments_of(steps[i])`.

    A singular factor makes the states NaN from there on.
    """

    def apply_exponent(state: Array, exponent: Array) -> tuple[Array, None]:
        if scheme.poles is None:
            return state + _expm1(exponent) @ state, None
        result = state
        for pole in scheme.poles:
            result, _ = apply_factor(Dense(exponent), pole, result, solve_shifted)
        # Complex poles come in conjugate pairs, so a real problem stays real.
        return (result if jnp.iscomplexobj(state) else result.real), None

    def step(state: Array, item: Any) -> Array:
        return jax.lax.scan(apply_exponent, state, scheme.exponents(moments_of(item)))[0]

    with jax.default_matmul_precision("highest"):
        return fold(step, initial, steps, stops)


def _expm1(matrix: Array) -> Array:
    """`expm(matrix) - I`, by scaling and squaring. The identity's rounding would repeat each step.

    Below a norm of 1/2, the series of degree 16 is exact to rounding. Grouped by fourth powers,
    as Paterson and Stockmeyer do, it takes six products.
    """
    norm = jnp.linalg.norm(jax.lax.stop_gradient(matrix), 1)
    squarings = jnp.maximum(jnp.frexp(norm)[1] + 1, 0)
    powers = [matrix * jnp.ldexp(jnp.ones_like(norm), -squarings)]
    for _ in range(3):
        powers.append(powers[-1] @ powers[0])

    def group(first: int) -> Array:
        terms = (power * (1 / math.factorial(k)) for k, power in enumerate(powers, first))
        return functools.reduce(jnp.add, terms)

    change = group(1) + powers[3] @ (group(5) + powers[3] @ (group(9) + powers[3] @ group(13)))

    def square(change: Array, index: Array) -> tuple[Array, None]:
        is_needed = index < squarings
        return jax.lax.cond(is_needed, lambda: 2 * change + change @ change, lambda: change), None

    change, _ = jax.lax.scan(square, change, jnp.arange(_MAX_SQUARINGS))
    return jnp.where(squarings > _MAX_SQUARINGS, jnp.nan, change)
