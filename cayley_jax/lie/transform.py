"""The c-Cayley transform and its inverse."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from .._inputs import as_array, is_traced, promote, read_square
from .singular import report_singular, solve_shifted


def cayley(omega: ArrayLike, pole: ArrayLike = 0.5) -> Inexact[Array, "n n"]:
    """`(I - c omega)^-1 (I + conj(c) omega)`, with `c` the pole.

    It maps the Lie algebra of any quadratic group into the group. For the default pole it is
    `exp(omega)` to second order.
    """
    w, c = promote(read_square(omega, "omega")), as_pole(pole, "pole")
    return report_singular(
        solve_shifted(c * w, jnp.eye(len(w)) + c.conj() * w),
        "I - pole * omega is singular: 1 / pole is an eigenvalue of `omega`. "
        "Scale `omega` down, or choose another `pole`.",
    )


def inverse_cayley(matrix: ArrayLike, pole: ArrayLike = 0.5) -> Inexact[Array, "n n"]:
    """The `omega` for which `cayley(omega, pole)` is `matrix`."""
    x, c = promote(read_square(matrix, "matrix")), as_pole(pole, "pole")
    return report_singular(
        solve_shifted(-c / c.conj() * x, (x - jnp.eye(len(x))) / c.conj()),
        "The inverse transform is singular: -conj(pole) / pole is an eigenvalue of `matrix`. "
        "Choose a `pole` with another phase.",
    )


def as_pole(value: ArrayLike, name: str) -> Inexact[Array, ""]:
    pole = as_array(value, name)
    if pole.ndim != 0 or (not is_traced(pole) and complex(pole).real == 0):
        raise ValueError(
            f"`{name}` must be one number with a real part other than zero, such as 0.5, but is "
            f"{value}. With a purely imaginary pole the transform is always the identity."
        )
    return pole
