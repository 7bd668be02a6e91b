"""What a scheme is: a rule that takes a step's Legendre moments to a list of exponents."""

import abc
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from .._inputs import RealLike, as_count
from .quadratures import GAUSS, TABLE_PRECISION, Quadrature, combine, read_table


class Integrator(eqx.Module):
    """Any way to take a step from the first few Legendre moments of its equation.

    Attributes:
        order: The order of convergence.
        quadrature: The rule at whose nodes a step samples the equation.
        moment_count: Internal. The number of moments that a step uses.
    """

    order: int = eqx.field(static=True)
    quadrature: Quadrature = eqx.field(static=True)
    moment_count: int = eqx.field(static=True)


class Scheme(Integrator):
    """The base class of the schemes whose step is a product of Cayley factors or exponentials.

    One step applies `Cay(W, c) = (I - cW)^-1 (I + conj(c) W)` for each of its exponents W and each
    pole c. To make a scheme of your own, use `CommutatorFree`.

    Attributes:
        order: The order of convergence.
        quadrature: The rule at whose nodes a step samples the equation.
        poles: The poles c, or None if the step applies `exp(W)` instead.
        shift_energy: Whether the mean energy is taken out of the operators, and its phase restored
            exactly.

    Examples:
        >>> scheme = cj.schemes.CFCT()
        >>> isinstance(scheme, cj.schemes.Scheme), scheme.order, scheme.poles
        (True, 4, (0.5,))
    """

    poles: tuple[complex, ...] | None = eqx.field(static=True)
    shift_energy: bool = eqx.field(static=True)

    @abc.abstractmethod
    def exponents(self, moments: Inexact[Array, "moments n n"]) -> Inexact[Array, "rows n n"]:
        """Internal. The exponents of one step, in the order in which they act."""

    def phase(self, z: np.ndarray) -> np.ndarray:
        """Internal. By how much one step turns a level that the true flow turns by z."""
        angles = self._constant_exponents(z)
        if self.poles is None:
            return angles.sum(axis=0)
        turns = [np.arctan2(c.real * angles, 1 + c.imag * angles) for c in self.poles]
        return 2 * np.sum(turns, axis=(0, 1))

    @abc.abstractmethod
    def _constant_exponents(self, z: np.ndarray) -> np.ndarray:
        """`exponents`, divided by i, for the constant numbers `hA = iz`."""


class CommutatorFree(Scheme):
    """A commutator-free Cayley scheme, made from a table of your own.

    It costs one linear solve a step for each row and each pole, and runs on both engines. Give the
    coefficients to all 16 digits, since smaller steps do not shrink their error. The arguments are
    kept as attributes, which `Cayley6`, `Cayley4`, `CFCT` and `CrankNicolson` have too.

    Args:
        rows: One row for each exponent, of which the first acts first. The row `(f1, f2, ...)`
            stands for `f1 A1 + f2 A2 + ...`, where the `A_k` are the step's Legendre moments.
        poles: The poles, which are real or come in conjugate pairs. `pade_poles` gives those of
            Pade approximants.
        order: The order of convergence, which error control uses to predict the steps.
        quadrature: The rule for the moments, which has at least that order.
        shift_energy: Whether to make the result independent of the zero of energy.

    Raises:
        ValueError: If a pole lacks its conjugate or a real part, if the rows and the poles do not
            advance time by one step, or if the order of `quadrature` is too low.

    Examples:
        >>> rows = [(1 / 2, -1 / 3), (1 / 2, 1 / 3)]
        >>> scheme = cj.schemes.CommutatorFree(rows, cj.schemes.pade_poles(3), order=4)
        >>> problem = cj.models.qubit()
        >>> print(abs(cj.cost(*problem, scheme=scheme) - cj.cost(*problem)) < 1e-7)
        True
    """

    rows: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        rows: RealLike,
        poles: Sequence[complex] | np.ndarray = (0.5,),
        *,
        order: int,
        quadrature: Quadrature = GAUSS,
        shift_energy: bool = True,
    ):
        table, c = read_table(rows, "rows", 2), read_table(poles, "poles", 1, complex)
        unpaired = np.abs(c[:, None] - c.conj()).min(axis=1).max() > TABLE_PRECISION
        if unpaired or np.any(np.real(c) == 0):
            raise ValueError(
                f"`poles` cannot be {poles}. Give each a real part other than zero, and list "
                "the conjugate of each complex one too."
            )
        covered = table[:, 0].sum() * 2 * np.real(c).sum()
        if abs(covered - 1) > TABLE_PRECISION:
            raise ValueError(
                f"`rows` and `poles` advance time by {covered} of a step. Make the sum of the "
                "rows' first entries times twice the sum of the poles 1, to all 16 digits."
            )
        self.rows = tuple(map(tuple, table.tolist()))
        self.poles = tuple(pole if pole.imag else pole.real for pole in c.tolist())
        self.order = as_count(order, "order")
        self.quadrature = check_quadrature(quadrature, self.order)
        self.moment_count = table.shape[1]
        self.shift_energy = shift_energy

    def exponents(self, moments: Inexact[Array, "moments *shape"]) -> Inexact[Array, "rows *shape"]:
        return combine(self.rows, moments)

    def _constant_exponents(self, z: np.ndarray) -> np.ndarray:
        return np.outer([row[0] for row in self.rows], z)


def check_quadrature(quadrature: Quadrature, order: int) -> Quadrature:
    if not isinstance(quadrature, Quadrature):
        raise TypeError(
            f"`quadrature` cannot be {quadrature!r}. Pass `schemes.GAUSS`, `schemes.MILNE` or a "
            "`schemes.Quadrature(nodes, weights)`."
        )
    if quadrature.order < order:
        raise ValueError(
            f"`quadrature` has order {quadrature.order}, but the scheme has order {order}. Pass "
            f"`schemes.gauss({math.ceil(order / 2)})`, or check your rule's digits."
        )
    return quadrature


def pade_poles(degree: int) -> tuple[complex, ...]:
    """Computes the poles whose Cayley factors multiply to a diagonal Pade approximant of `exp`.

    Args:
        degree: The degree of its numerator and its denominator. The approximant has twice that
            order.

    Returns:
        As many poles as the degree, for `CommutatorFree`.

    Raises:
        ValueError: If `degree` is below 1 or above 128.

    Examples:
        >>> cj.schemes.pade_poles(1)
        (0.5,)
        >>> factors = [(1 + np.conj(c)) / (1 - c) for c in cj.schemes.pade_poles(4)]
        >>> print(f"{np.prod(factors).real:.5f}")  # exp(1)
        2.71828
    """
    d = as_count(degree, "degree", most=128)  # beyond which the coefficients underflow
    # The denominator is prod(1 - c z), so its coefficients, reversed, have the poles as roots.
    denominator = [(-1) ** k * math.comb(d, k) / math.perm(2 * d, k) for k in range(d + 1)]
    poles = np.roots(denominator)
    return tuple((poles / (2 * poles.real.sum())).tolist())
