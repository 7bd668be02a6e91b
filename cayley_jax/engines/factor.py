"""One Cayley factor, by one linear solve."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Inexact


def _solve_shifted(term: Array, right: Array) -> Array:
    return jnp.linalg.solve(jnp.eye(len(term), dtype=term.dtype) - term, right)


def apply_factor(
    exponent: Inexact[Array, "n n"],
    pole: complex,
    state: Inexact[Array, "n columns"],
    solve_shifted: Callable[[Array, Array], Array] = _solve_shifted,
) -> tuple[Array, Array]:
    """`Cay(W, c) y`, which is `y + (1 + conj(c)/c) (h - y)`, and `h = (I - cW)^-1 y`.

    A short step solves for `h - y` itself. Taken from h, it would carry the rounding of
    `I - cW`, which repeats in factor after factor and so adds up.
    """
    term = pole * exponent
    short = jnp.abs(term).max() < 1
    solved = solve_shifted(term, jnp.where(short, term @ state, state))
    change, h = jnp.where(short, solved, solved - state), jnp.where(short, solved + state, solved)
    return state + 2 * pole.real / pole * change, h
