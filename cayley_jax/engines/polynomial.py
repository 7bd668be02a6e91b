"""The scan engine for few columns or many zeros: short rows by products alone, with no solve.

The factors of a row multiply to `q(-W) q(W)^-1`, where `q(W) = prod(I - cW)`. For a short
skew-Hermitian W, a polynomial of a dozen terms gives `h = q(W)^-1 y` to rounding. The state then
changes by `(q(-W) - q(W)) h`. The polynomials are found for a whole chunk of rows at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..operators import Dense, Operator
from .chunks import Chunk, Pair, States, Walk, added
from .factor import Columns, Poles, is_direct
from .leja import Interpolant, interpolant, reach
from .packed import Packed, pack
from .sharding import largest_in_batch

Form = Operator | Packed

# Whole matrices are the quicker below this many levels, and can still be so up to that many.
_SMALLEST, _SMALL = 13, 32
# The entries beside the diagonal that a packed row may have. Each width has to be compiled.
_SMALL_WIDTHS, _LARGE_WIDTHS = (2, 5), (4, 10)
# A packed row pays with so many levels for each entry, and a full one with so many for each column.
_LEVELS_PER_ENTRY, _LEVELS_PER_COLUMN = 4, 16


def suits(operators: Operator) -> bool:
    return is_direct(operators) and operators.size >= _SMALLEST


def is_accurate(operators: Operator, weights: Chunk, poles: Poles) -> Bool[Array, ""]:
    """Whether every row is short enough."""
    return (jnp.abs(weights) @ _row_sums(operators).max(axis=1)).max() <= reach(poles)


class Forms:
    """The forms in which products with these operators pay, the cheapest first.

    Attributes:
        exist: whether any of them holds all the entries.
    """

    def __init__(self, operators: Operator, columns: int):
        self.operators, n = operators, operators.size
        self._forms: list[Form] = [operators]
        self._chosen = jnp.array(0)
        if isinstance(operators, Dense):
            offered = _SMALL_WIDTHS if n <= _SMALL else _LARGE_WIDTHS
            widths = [width for width in offered if width * _LEVELS_PER_ENTRY <= n]
            packed, needed = pack(operators, widths[-1])
            in_full = n > _SMALL and columns * _LEVELS_PER_COLUMN <= n
            self._forms = [*map(packed.narrowed, widths), *[operators] * in_full]
            self._chosen = (needed > np.array(widths)).sum()
        self.exist: Bool[Array, ""] = self._chosen < len(self._forms)

    def scan(self, step: Callable[..., Any], carry: Any, rows: Any, reverse: bool = False) -> Any:
        """`lax.scan` of `step(form, carry, row)`, in the cheapest form that holds the entries."""

        def in_form(form: Form) -> Any:
            return jax.lax.scan(functools.partial(step, form), carry, rows, reverse=reverse)

        return jax.lax.switch(self._chosen, [functools.partial(in_form, f) for f in self._forms])


def walk(forms: Forms, poles: Poles, columns: int) -> Walk:
    operators, q = forms.operators, np.poly(poles).real
    diagonals = operators.each(lambda operator: operator.diagonal().imag)
    radii = jnp.maximum(_row_sums(operators) - jnp.abs(diagonals), 0)

    def with_inverses(chunk: Chunk) -> tuple[Chunk, Interpolant]:
        """Gershgorin's discs hold each row's eigenvalues."""
        centres, spans = chunk @ diagonals, jnp.abs(chunk) @ radii
        found = interpolant(poles, (centres - spans).min(axis=1), (centres + spans).max(axis=1))
        return chunk, found._replace(degree=largest_in_batch(found.degree))

    def apply_row(form: Form, state: Columns, row: Any) -> tuple[Columns, Columns]:
        weights, inverse = row
        state += _change(q, _powers(form.combined(weights), inverse, state, len(poles)))
        return state, state

    def undo_row(form: Form, carry: Any, row: Any) -> tuple[Any, Array]:
        (pair, d_operators), (negated, inverse, seed) = carry, row
        pair += jnp.pad(seed, ((0, 0), (columns, 0)))
        powers = _powers(form.combined(negated), inverse, pair, len(poles))
        lefts, rights = _sides(q, powers)
        if isinstance(form, Packed) and d_operators is None:
            d_row = form.overlaps(lefts, rights)
        else:  # an entry that is zero has a cotangent too
            _, pull_back = jax.vjp(lambda each, w: each.combined(w) @ rights, operators, -negated)
            share, d_row = pull_back(lefts.conj())
            d_operators = added(d_operators, share)
        return (pair + _change(q, powers), d_operators), d_row

    def advance(chunk: Chunk, state: Columns) -> States:
        return forms.scan(apply_row, state, with_inverses(chunk))[1]

    def undo(chunk: Chunk, seeds: States, pair: Pair, d_operators: Any) -> tuple[Pair, Any, Chunk]:
        rows = *with_inverses(-chunk), seeds
        (pair, d_operators), d_chunk = forms.scan(undo_row, (pair, d_operators), rows, reverse=True)
        return pair, d_operators, d_chunk

    return Walk(advance, undo, operators.size * columns)


def _powers(exponent: Form, inverse: Interpolant, state: Columns, highest: int) -> list[Columns]:
    """`W^k h` for k up to `highest`, where `h = q(W)^-1 state`, by Horner's rule."""
    nodes, differences, degree = inverse
    at = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def nest(carry: tuple[Array, Columns]) -> tuple[Array, Columns]:
        k, h = carry
        return k - 1, at(differences, k) * state + exponent @ h - at(nodes, k) * h

    def multiply(power: Columns, _: None) -> tuple[Columns, Columns]:
        power = exponent @ power
        return power, power

    start = degree - 1, at(differences, degree) * state
    _, h = jax.lax.while_loop(lambda carry: carry[0] >= 0, nest, start)
    # In a loop, since XLA would fuse the products and so compute the earlier ones many times over.
    return [h, *jax.lax.scan(multiply, h, length=highest)[1]]


def _change(q: np.ndarray, powers: list[Columns]) -> Columns:
    """`(q(-W) - q(W)) h`."""
    return _combination(-2 * q[1::2], powers[1::2])


def _sides(q: np.ndarray, powers: list[Pair]) -> tuple[Columns, Columns]:
    """L and R such that the cost changes by `Re tr(L^H dW R)`, from the powers that undo a row.

    Those are `(-W)^k [h, m]`, with `[h, m] = q(-W)^-1 [state, costate]`. The change is
    `Re sum_ab B[a, b] <(-W)^a m, dW W^b h>`, for the Bezout matrix B of `q(-z)` and `q(z)`.
    """
    h, m = zip(*(jnp.hsplit(power, 2) for power in powers[:-1]), strict=True)
    mixing = _bezout(q) * (-1) ** np.arange(len(h))
    return jnp.hstack(m), jnp.hstack([_combination(line, list(h)) for line in mixing])


def _bezout(q: np.ndarray) -> Float[np.ndarray, "poles poles"]:
    """The coefficients of `(p(x) q(y) - q(x) p(y)) / (x - y)`, where `p(z) = q(-z)`."""
    p = q * (-1) ** np.arange(len(q))
    quotient = (np.outer(p, q) - np.outer(q, p))[1:, :-1]
    for a in reversed(range(len(quotient) - 1)):  # long division
        quotient[a, 1:] += quotient[a + 1, :-1]
    return quotient


def _combination(numbers: np.ndarray, arrays: list[Array]) -> Array:
    terms = zip(numbers.tolist(), arrays, strict=True)
    return jnp.asarray(sum(number * array for number, array in terms))


def _row_sums(operators: Operator) -> Float[Array, "operators n"]:
    return operators.each(lambda each: (each.map(jnp.abs) @ jnp.ones((each.size, 1)))[:, 0])
