"""Banded solves by block cyclic reduction, which takes `log n` parallel stages on any device."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._inputs import epsilon, spoil
from ..operators import Sparse

Blocks = Inexact[Array, "blocks b b"]

# Smaller blocks would mean more stages to compile, and more and tinier solves.
_LEAST_BLOCK = 8


def solve_banded(term: Sparse, right: Inexact[Array, "n columns"]) -> Inexact[Array, "n columns"]:
    """`(I - term)^-1 right`, or NaN if the elimination breaks down.

    Blocks are not pivoted. That is safe for a Cayley factor of a Hamiltonian.
    """
    pattern, matrix = term.pattern, term.map(jnp.negative).shifted(1)
    size = max(pattern.bandwidth, _LEAST_BLOCK)
    count = -(-pattern.size // size)
    block, row = divmod(pattern.rank, size)
    rows, columns = pattern.rows, pattern.columns
    bands = jnp.zeros((3, count, size, size), matrix.dtype).at[1].set(jnp.eye(size))
    places = 1 + block[columns] - block[rows], block[rows], row[rows], row[columns]
    rights = jnp.zeros((count, size, right.shape[1]), right.dtype).at[block, row].set(right)
    lower, middle, upper = bands.at[places].set(matrix.values)
    solution = _reduce(lower, middle, upper, rights)[block, row]

    residual, x, b, a = jax.lax.stop_gradient((right - matrix @ solution, solution, right, matrix))
    terms = a.largest_entry() * jnp.abs(x).max() + jnp.abs(b).max()
    return spoil(solution, jnp.abs(residual).max() <= epsilon() ** 0.7 * terms)


def _reduce(lower: Blocks, middle: Blocks, upper: Blocks, right: Array) -> Array:
    """Solves `lower[i] x[i-1] + middle[i] x[i] + upper[i] x[i+1] = right[i]`."""
    count, size, _ = middle.shape
    if count == 1:
        return jnp.linalg.solve(middle, right)
    # Each odd x is `own - from_left x[i-1] - from_right x[i+1]`. Put that into the even rows.
    odd = jnp.linalg.solve(middle[1::2], jnp.concatenate([lower, upper, right], axis=-1)[1::2])
    evens, odds = count - count // 2, count // 2
    around = jnp.pad(odd, ((1, evens - odds), (0, 0), (0, 0)))
    left = jnp.split(lower[::2] @ around[:-1], [size, 2 * size], axis=-1)
    far = jnp.split(upper[::2] @ around[1:], [size, 2 * size], axis=-1)
    even = _reduce(-left[0], middle[::2] - left[1] - far[0], -far[1], right[::2] - left[2] - far[2])

    from_left, from_right, own = jnp.split(odd, [size, 2 * size], axis=-1)
    beside = jnp.pad(even, ((0, 1), (0, 0), (0, 0)))
    solved = own - from_left @ beside[:odds] - from_right @ beside[1 : odds + 1]
    return jnp.zeros_like(right).at[::2].set(even).at[1::2].set(solved)
