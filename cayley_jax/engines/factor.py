"""One Cayley factor, by one linear solve of the kind that the operator's structure allows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..operators import Dense, Operator, Sparse, Spectral
from .banded import solve_banded
from .krylov import fixed_point

Columns = Inexact[Array, "n columns"]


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
