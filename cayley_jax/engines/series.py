"""The Taylor series of an equation whose weights are polynomials on each step, in plain JAX.

If `K(t) = sum_d K_d t^d`, the terms of `y' = K y` obey `(k + 1) y_(k+1) = sum_d K_d y_(k-d)`. A
step is cut into substeps on which few digits cancel. Their number and that of the terms come from
norms alone: stopping when a term of the state is small would lose a tiny component that grows, and
the derivative of a state that stands still.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._inputs import epsilon, is_single_precision, spoil
from ..operators import Equation
from .fold import fold
from .sharding import largest_in_batch, typed_alike

Columns = Inexact[Array, "rows columns"]

# A loop whose length is traced has no reverse derivative. So substeps run in nested loops of
# these fixed lengths, of which the parts that are not needed are skipped.
_LOOPS = (32, 32, 32)
_MOST_TERMS = 56
# Row k holds the coefficients of 1, t, t^2 and t^3 in the k-th Legendre polynomial on [0, 1].
_LEGENDRE = np.array([[1, 0, 0, 0], [-1, 2, 0, 0], [1, -6, 6, 0], [-1, 12, -30, 20]], float)


def longest_step() -> float:
    """The most that the norm of the equation times one step may be. Beyond it, states are NaN."""
    return math.prod(_LOOPS) * _reach()


@jax.default_matmul_precision("highest")
def forward(
    equation: Equation,
    moments: Float[Array, "steps degrees operators"],
    initial: Columns,
    stops: Int[Array, " stops"],
) -> Inexact[Array, "stops rows columns"]:
    """See `engines.sum_series`. JAX differentiates this, in any mode and up to third order."""
    equation, moments, initial = typed_alike((equation, moments, initial), stops)
    moments = moments.at[:, 1:, 0].set(0)  # the drift's weight is constant
    counts, terms, is_valid = _schedule(equation, jax.lax.stop_gradient(moments))

    def step(state: Columns, item: tuple[Array, Array, Array]) -> Columns:
        moments, count, terms = item

        def substep(index: Array, state: Columns) -> Columns:
            return _sum_terms(equation, _weights_on(index, count, moments), terms, state)

        return _repeat(substep, count, _LOOPS, jnp.zeros_like(count), state)

    return fold(step, initial, (spoil(moments, is_valid[:, None, None]), counts, terms), stops)


def _reach() -> float:
    """The norm of the equation times the longest substep."""
    return 2.0 if is_single_precision() else 5.0


def _schedule(equation: Equation, moments: Array) -> tuple[Array, Array, Array]:
    """For each step: its substeps, their terms, and whether it can be taken at all."""
    powers = np.arange(1, moments.shape[1] + 1)
    table = np.abs(_LEGENDRE[: len(powers), : len(powers)])
    bounds = jnp.abs(moments) @ jnp.add(*equation.scales()) @ table
    needed = ((bounds * 4.0 ** (powers - 1) / _reach()) ** (1 / powers)).max(axis=1)
    is_valid = needed <= math.prod(_LOOPS)
    counts = largest_in_batch(jnp.where(is_valid, jnp.ceil(needed), 1).clip(1))
    bounds = jnp.where(is_valid[:, None], bounds, 0) / counts[:, None] ** powers

    def next_size(recent: Array, k: Array) -> tuple[Array, Array]:
        size = jnp.sum(bounds * recent, axis=1, keepdims=True) / k
        return jnp.hstack([size, recent[:, :-1]]), size[:, 0] > epsilon() / 2

    first = jnp.zeros_like(bounds).at[:, 0].set(1)
    matters = jax.lax.scan(next_size, first, jnp.arange(1, _MOST_TERMS + 1))[1]
    # A derivative with respect to the coefficient of t^d begins d + 1 terms later. Where the
    # equation vanishes, higher derivatives have no other terms, so three are always allowed for.
    terms = jnp.maximum(matters.sum(axis=0), 2 * len(powers)) + len(powers)
    return counts.astype(int), largest_in_batch(terms), is_valid


def _weights_on(index: Array, count: Array, moments: Array) -> Float[Array, "degrees operators"]:
    """The coefficients of 1, t, t^2, ... on one of `count` substeps, in its own time."""
    degrees = np.arange(len(moments))
    binomials = np.array([[math.comb(e, d) for e in degrees] for d in degrees])
    shift = binomials * (index / count) ** np.maximum(degrees - degrees[:, None], 0)
    shifted = jnp.matmul(shift, _LEGENDRE[: len(moments), : len(moments)].T) @ moments
    return (shifted * (1 / count) ** (degrees[:, None] + 1)).astype(moments.dtype)


def _sum_terms(equation: Equation, weights: Array, terms: Array, state: Columns) -> Columns:
    """The change is summed apart from the state, whose rounding would otherwise enter each term."""

    def add_term(k: Array, recent: Array, change: Columns) -> tuple[Array, Columns]:
        term = jax.vmap(equation.slope)(weights, recent).sum(axis=0) / k
        return jnp.concatenate([term[None], recent[:-1]]), change + term

    def add_if_needed(carry: tuple[Array, Columns], k: Array) -> tuple[tuple[Array, Columns], None]:
        return jax.lax.cond(k <= terms, add_term, lambda _, *same: same, k, *carry), None

    recent = jnp.pad(state[None], ((0, len(weights) - 1), (0, 0), (0, 0)))
    start = recent, jnp.zeros_like(state)
    return state + jax.lax.scan(add_if_needed, start, jnp.arange(1, _MOST_TERMS + 1))[0][1]


def _repeat(
    substep: Callable[[Array, Columns], Columns],
    count: Array,
    loops: tuple[int, ...],
    first: Array,
    state: Columns,
) -> Columns:
    """Takes the substeps from `first` on, as many as `loops` hold, but none from `count` on."""
    if not loops:
        return substep(first, state)
    part = functools.partial(_repeat, substep, count, loops[1:])

    @jax.checkpoint
    def take_if_needed(state: Columns, start: Array) -> tuple[Columns, None]:
        return jax.lax.cond(start < count, part, lambda _, same: same, start, state), None

    starts = first + math.prod(loops[1:]) * jnp.arange(loops[0])
    return jax.lax.scan(take_if_needed, state, starts)[0]
