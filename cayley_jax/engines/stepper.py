"""Any scheme on any matrices, one step at a time, on the scan engine."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Inexact, Int, PyTree

from ..lie.singular import solve_shifted
from ..operators import Dense
from ..schemes import Scheme
from .factor import apply_factor
from .fold import fold

_MAX_SQUARINGS = 32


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
            return _exponential(exponent) @ state, None
        result = state
        for pole in scheme.poles:
            result, _ = apply_factor(Dense(exponent), pole, result, solve_shifted)
        # Complex poles come in conjugate pairs, so a real problem stays real.
        return (result if jnp.iscomplexobj(state) else result.real), None

    def step(state: Array, item: Any) -> Array:
        return jax.lax.scan(apply_exponent, state, scheme.exponents(moments_of(item)))[0]

    with jax.default_matmul_precision("highest"):
        return fold(step, initial, steps, stops)


def _exponential(matrix: Array) -> Array:
    """`expm`, scaled here to a norm below 2.

    Its own scaling rounds down, which can cost 8 digits, and the same ones at half the step.
    """
    norm = jnp.linalg.norm(jax.lax.stop_gradient(matrix), 1)
    squarings = jnp.maximum(jnp.frexp(norm)[1] - 1, 0)
    small = matrix * jnp.ldexp(jnp.ones_like(norm), -squarings)

    def square(power: Array, index: Array) -> tuple[Array, None]:
        return jax.lax.cond(index < squarings, lambda: power @ power, lambda: power), None

    power = jax.scipy.linalg.expm(small, max_squarings=0)
    power, _ = jax.lax.scan(square, power, jnp.arange(_MAX_SQUARINGS))
    return jnp.where(squarings > _MAX_SQUARINGS, jnp.nan, power)
