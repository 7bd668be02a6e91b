"""The polar decomposition `U P` of a square matrix, with derivatives of every order.

Those of the SVD are NaN where singular values are equal, as they are for every unitary matrix.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._inputs import epsilon

Square = Inexact[Array, "n n"]
Polar = tuple[Square, Float[Array, ""]]


@jax.custom_jvp
@jax.default_matmul_precision("highest")
def polar(matrix: Square) -> Polar:
    """The nearest unitary matrix U, and the trace of P, which is the sum of the singular values."""
    left, values, right = jnp.linalg.svd(matrix)
    return left @ right, values.sum()


@polar.defjvp
@jax.default_matmul_precision("highest")
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Polar, Polar]:
    # With C = U^H dM, `d tr P = Re tr C`, and `dU = U X` where `P X + X P = C - C^H`.
    unitary, trace = polar(*primals)
    positive, change = (unitary.conj().T @ matrix for matrix in (*primals, *tangents))
    turn = _solve_lyapunov(positive, change - change.conj().T)
    return (unitary, trace), (unitary @ turn, jnp.trace(change).real)


def _solve_lyapunov(positive: Square, right_side: Square) -> Square:
    """X with `P X + X P = right_side`. It is zero within the null space of P, where U is free."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(positive))
    sums = values[:, None] + values
    inverses = jnp.where(sums > len(values) * epsilon() * sums.max(), 1 / sums, 0)

    def solve(_: object, b: Square) -> Square:
        return vectors @ (inverses * (vectors.conj().T @ b @ vectors)) @ vectors.conj().T

    return jax.lax.custom_linear_solve(
        lambda x: positive @ x + x @ positive,
        right_side,
        solve,
        transpose_solve=lambda _, b: solve(_, b.T).T,
    )
