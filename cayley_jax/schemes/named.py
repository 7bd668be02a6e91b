"""The schemes that come with the library.

CFCT is from Wembe, Offen, Maslovskaya, Ober-Bloebaum and Singh, "Commutator-free Cayley
methods"; CMT from Iserles (2001); the rows of CFET4 and Cayley6 are CF4:2 and CF6:5 of
Alvermann and Fehske (2011).
"""

import numpy as np
from jaxtyping import Array, Inexact

from .._inputs import as_count
from .quadratures import GAUSS, Quadrature, combine, gauss
from .scheme import CommutatorFree, Scheme, check_quadrature, pade_poles

_CF4 = ((1 / 2, -1 / 3), (1 / 2, 1 / 3))


class CrankNicolson(CommutatorFree):
    """Order 2, one solve a step: the Cayley transform at the midpoint."""

    def __init__(self):
        super().__init__([[1]], order=2, quadrature=gauss(1), shift_energy=False)


class CFCT(CommutatorFree):
    """Order 4, three solves a step: the commutator-free Cayley scheme, as published."""

    def __init__(self, quadrature: Quadrature = GAUSS):
        a = 1 / (2 - 2 ** (1 / 3))
        b = a - a**2
        rows = [(a, -b), (1 - 2 * a, 0), (a, b)]
        super().__init__(rows, order=4, quadrature=quadrature, shift_energy=False)


class Cayley4(CommutatorFree):
    """Order 4, four solves a step: CFET4 with Pade (2, 2). It is stable under stiff decay."""

    def __init__(self, quadrature: Quadrature = GAUSS):
        super().__init__(_CF4, pade_poles(2), order=4, quadrature=quadrature)


class Cayley6(CommutatorFree):
    """Order 6, fifteen solves a step: five exponents with Pade (3, 3). The default.

    A higher Pade `degree` costs five more solves a step for each. It pays where the steps are
    set by large constant energies, not by the pulse.
    """

    def __init__(self, degree: int = 3):
        if as_count(degree, "degree") < 3:
            raise ValueError(f"`degree` {degree} is too low for order 6. Pass 3 or more.")
        p1, p2, p3 = 0.16, 0.14587456942714338561, 0.11762370828143015682
        q1, q2, q3 = 0.38752405202531186588, 0.15089113704380764664, -0.12805075909013044594
        middle = (1 - 2 * p1 - 2 * q1, 0, -2 * p3 - 2 * q3)
        rows = [(p1, -p2, p3), (q1, -q2, q3), middle, (q1, q2, q3), (p1, p2, p3)]
        super().__init__(rows, pade_poles(degree), order=6, quadrature=gauss(3))


class ConstantStep(CommutatorFree):
    """Order 12, six solves a step, for operators that are constant on each step: Pade (6, 6)."""

    def __init__(self):
        super().__init__([[1]], pade_poles(6), order=2, quadrature=gauss(1))
        self.order = 12  # on a constant, every quadrature is exact


class _TwoMoments(Scheme):
    """Fourth order, from A1 and A2."""

    def __init__(self, quadrature: Quadrature, poles: tuple[complex, ...] | None):
        self.order = 4
        self.quadrature = check_quadrature(quadrature, self.order)
        self.moment_count = 2
        self.poles = poles
        self.shift_energy = False


class CMT(_TwoMoments):
    """Order 4, one solve and four matrix products a step: the Cayley-Magnus scheme."""

    def __init__(self, quadrature: Quadrature = GAUSS):
        super().__init__(quadrature, poles=(0.5,))

    def exponents(self, moments: Inexact[Array, "2 n n"]) -> Inexact[Array, "1 n n"]:
        a1, a2 = moments
        return (a1 - (a1 @ a2 - a2 @ a1) / 6 - a1 @ a1 @ a1 / 12)[None]

    def _constant_exponents(self, z: np.ndarray) -> np.ndarray:
        return (z + z**3 / 12)[None]


class CFET4(_TwoMoments):
    """Order 4, two matrix exponentials a step: the commutator-free exponential scheme."""

    def __init__(self, quadrature: Quadrature = GAUSS):
        super().__init__(quadrature, poles=None)

    def exponents(self, moments: Inexact[Array, "2 n n"]) -> Inexact[Array, "2 n n"]:
        return combine(_CF4, moments)

    def _constant_exponents(self, z: np.ndarray) -> np.ndarray:
        return np.stack([z / 2, z / 2])
