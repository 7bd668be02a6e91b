"""Quadrature rules on [0, 1], and the Legendre moments that they give."""

import functools
import operator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact
from numpy.polynomial import legendre

from .._inputs import RealLike, as_count

# A table that is off by more than this has an error that smaller steps do not shrink, and
# that comparing step sizes therefore cannot see.
TABLE_PRECISION = 1e-14


class Quadrature(eqx.Module):
    """The rule `sum_q weights[q] f(nodes[q])` for the integral of `f` over [0, 1].

    A scheme samples the equation at these nodes within each step. The arguments are kept as
    attributes.

    Args:
        nodes: The points at which to sample, within [0, 1].
        weights: One weight for each node. They sum to 1, to all 16 digits.

    Raises:
        ValueError: If the lengths differ, a node lies outside [0, 1], or the weights do not sum to
            1.

    Examples:
        >>> simpson = cj.schemes.Quadrature([0, 1 / 2, 1], [1 / 6, 2 / 3, 1 / 6])
        >>> simpson.order
        4
    """

    nodes: tuple[float, ...] = eqx.field(static=True)
    weights: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, nodes: RealLike, weights: RealLike):
        x, b = read_table(nodes, "nodes", 1), read_table(weights, "weights", 1)
        if x.shape != b.shape:
            raise ValueError(f"There are {len(x)} `nodes`, but {len(b)} `weights`. Give one each.")
        if x.min() < 0 or x.max() > 1:
            raise ValueError("`nodes` must lie in [0, 1]. From [-1, 1], map x to (x + 1) / 2.")
        if abs(b.sum() - 1) > TABLE_PRECISION:
            raise ValueError(
                f"`weights` must sum to 1, but sum to {b.sum()}. Scale them to the interval "
                "[0, 1], and give all 16 digits."
            )
        self.nodes, self.weights = tuple(x.tolist()), tuple(b.tolist())

    @property
    def order(self) -> int:
        """The lowest degree of polynomial that the rule gets wrong."""
        integrals = self.moments(2 * len(self.nodes) + 1).sum(axis=1)
        return 1 + int(np.argmax(np.abs(integrals[1:]) > 1e-10))

    def moments(self, count: int) -> np.ndarray:
        """Internal. The `(count, nodes)` matrix from samples `h A(t + x_q h)` to `A_1, A_2, ...`.

        `A_k = (2k - 1) h sum_q b_q P_(k-1)(x_q) A(t + x_q h)`, with P shifted to [0, 1].
        """
        return _moments(self.nodes, self.weights, count).copy()


@functools.lru_cache
def _moments(nodes: tuple[float, ...], weights: tuple[float, ...], count: int) -> np.ndarray:
    polynomials = legendre.legvander(2 * np.array(nodes) - 1, count - 1).T
    return (2 * np.arange(count) + 1)[:, None] * polynomials * weights


def combine(table: Any, terms: Inexact[Array, "..."], axis: int = 0) -> Inexact[Array, "..."]:
    """`sum_k table[:, k] terms[k]`, along `axis`.

    So short a sum fuses with its neighbours, unlike a product.
    """
    columns = np.transpose(table).astype(np.finfo(terms.dtype).dtype)
    columns = columns.reshape(terms.shape[axis], -1, *[1] * (terms.ndim - 1 - axis))
    before = (slice(None),) * axis
    parts = [terms[*before, k : k + 1] * column for k, column in enumerate(columns)]
    return functools.reduce(operator.add, parts)


def read_table(values: Any, name: str, ndim: int, kind: type = float) -> np.ndarray:
    """Coefficients, which stay in double precision whatever JAX is set to."""
    try:
        table = np.asarray(values).astype(kind, casting="safe")
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != ndim or table.size == 0 or not np.isfinite(table).all():
        layout = "a list" if ndim == 1 else "equally long lists"
        numbers = "real numbers" if kind is float else "numbers"
        raise ValueError(f"`{name}` cannot be {values!r}. Pass {layout} of finite {numbers}.")
    return table


def gauss(points: int) -> Quadrature:
    """Makes the Gauss-Legendre rule, which has the highest order for its number of nodes.

    Args:
        points: The number of nodes.

    Returns:
        A `Quadrature` of order `2 * points`.

    Raises:
        ValueError: If `points` is below 1 or above 1024.

    Examples:
        >>> rule = cj.schemes.gauss(3)
        >>> print(rule.order, np.round(rule.nodes, 4))  # 1/2 and 1/2 -+ sqrt(15) / 10
        6 [0.1127 0.5    0.8873]
    """
    x, b = legendre.leggauss(as_count(points, "points", most=1024))  # it takes points^3
    return Quadrature((x + 1) / 2, b / 2)


@functools.cache
def lobatto(points: int) -> Quadrature:
    """The Gauss-Lobatto rule, of order `2 * points - 2`, whose nodes include both ends."""
    polynomial = legendre.Legendre.basis(points - 1)
    x = np.concatenate([[-1], np.real(polynomial.deriv().roots()), [1]])
    b = 1 / polynomial(x) ** 2
    return Quadrature((x + 1) / 2, b / b.sum())


GAUSS = gauss(2)
"""The Gauss-Legendre rule of two points, which is the default of the schemes of order 4."""

MILNE = Quadrature(nodes=(1 / 4, 1 / 2, 3 / 4), weights=(2 / 3, -1 / 3, 2 / 3))
"""Milne's rule, which has order 4 from three evenly spaced nodes inside the step."""
