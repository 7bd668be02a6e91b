"""Cayley factors, each by one linear solve of the kind that the operator's structure allows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..operators import Dense, Operator, Sparse, Spectral
from .banded import solve_banded
from .krylov import fixed_point

Columns = Inexact[Array, "n columns"]
Poles = tuple[complex, ...]


def _solve_shifted(term: Array, right: Array) -> Array:
    return jnp.linalg.solve(jnp.eye(len(term), dtype=term.dtype) - term, right)


def is_direct(operator: Operator) -> bool:
    """Whether its factors are found by elimination, and not by iteration."""
    return isinstance(operator, Dense) or (
        isinstance(operator, Sparse) and operator.pattern.is_banded
    )


def apply_factor(
    exponent: Operator,
    pole: Any,
    state: Columns,
    solve_shifted: Callable[[Array, Array], Array] = _solve_shifted,
) -> tuple[Columns, Columns]:
    """`Cay(W, c) y`, which is `y + (1 + conj(c)/c) (h - y)`, and `h = (I - cW)^-1 y`.

    A short step solves for `h - y` itself. Taken from h, it would carry the rounding of
    `I - cW`, which repeats in factor after factor and so adds up.
    """
    if is_direct(exponent):
        term: Any = exponent.map(lambda array: pole * array)
        short = term.largest_entry(if_zero=0) < 1
        right = jnp.where(short, term @ state, state)
        dense = isinstance(term, Dense)
        solved = solve_shifted(term.matrix, right) if dense else solve_banded(term, right)
        change, h = (
            jnp.where(short, solved, solved - state),
            jnp.where(short, solved + state, solved),
        )
    else:
        iterate = _change_by_splitting if isinstance(exponent, Spectral) else _change_by_diagonal
        change = iterate(exponent, pole, state)
        h = state + change
    return state + 2 * pole.real / pole * change, h


def apply_factors(exponent: Operator, poles: Poles, state: Columns) -> Columns:
    """One row. Complex poles come in conjugate pairs, so a real problem stays real."""
    result = _for_each_pole(
        lambda y, pole: apply_factor(exponent, pole, y)[0], state + 0j, poles, exponent
    )
    return result if jnp.iscomplexobj(state) else result.real


def undo_factors(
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


def _change_by_splitting(exponent: Any, pole: Any, state: Columns) -> Columns:
    """`h - y`, for `cW = K + V`, where K is diagonal in momentum and V in position.

    `I - K - V = (I - K) (I - k v) (I - V)`, with `k = K / (1 - K)` and `v = V / (1 - V)`. So
    `h = (1 + v) (y + d)`, where `d = k (y + v (y + d))`. A sweep of that takes two transforms,
    and `k v` stays near 1 at most, however large K and V are.
    """
    k, v = (pole * part / (1 - pole * part) for part in (exponent.kinetic, exponent.potential))
    y = state.T
    d = fixed_point(lambda d: exponent.convolve(k, v * d), exponent.convolve(k, y + v * y), y)
    return (d + v * (y + d)).T


def _change_by_diagonal(exponent: Operator, pole: Any, state: Columns) -> Columns:
    """`h - y`, which solves `x = cW (y + x)`, with the diagonal of cW taken to the left."""
    diagonal = pole * exponent.diagonal()
    scale = 1 / (1 - diagonal)

    def off_diagonal(x: Array) -> Array:
        return scale * (pole * (exponent @ x.T).T - diagonal * x)

    return fixed_point(off_diagonal, scale * pole * (exponent @ state).T, state.T).T
