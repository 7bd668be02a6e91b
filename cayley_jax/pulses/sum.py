"""Pulses that are played at once, on the same controls or side by side."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, Float

from .._inputs import AnyArray
from .bounds import Range
from .combination import Combination, read_terms
from .pulse import Pulse, check_parts, count_controls


class Sum(Combination):
    """The sum of pulses on the same controls, also written `a + b`.

    All terms start at zero, and the sum lasts as long as the longest. Each keeps its own limits.

    Args:
        terms: The pulses, which have the same number of controls.

    Raises:
        ValueError: If there are no terms, or their numbers of controls differ.

    Examples:
        >>> short = cj.pulses.PiecewiseConstant([1], duration=1.0)
        >>> long = cj.pulses.PiecewiseConstant([2], duration=2.0)
        >>> pulse = cj.pulses.Sum([short, long])
        >>> print(pulse(0.5), pulse(1.5))
        [3.] [2.]
    """

    def __init__(self, terms: Iterable[Pulse]):
        given = read_terms(terms, "`Sum([a, b])`, or `a + b`")
        self.terms = tuple(
            part for term in given for part in (term.terms if isinstance(term, Sum) else [term])
        )
        check_parts(self.terms, "terms")
        controls = [count_controls(term) for term in given]
        if len(set(controls)) > 1:
            raise ValueError(
                f"The `terms` of a sum drive {controls} controls. Give each the same number, with "
                "a column of zeros and bounds of (0, 0) for a control that it leaves alone. For "
                "pulses on different controls, use `pulses.Stack`."
            )

    @property
    def _controls(self) -> int:
        return self.terms[0]._controls

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        return self._side_by_side(t).reshape(len(self.terms), -1).sum(axis=0)

    def _range(self) -> Range:
        terms = [term._range().tightened().with_zero() for term in self.terms]
        return Range(*(np.sum(parts, axis=0) for parts in zip(*terms, strict=True)))

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        return [each for term in self.terms for each in term._strengths(norms)]


class Stack(Combination):
    """Pulses side by side: the controls of the first, then those of the second, and so on.

    It gives each control a form of its own. All terms start at zero, and the stack lasts as long as
    the longest. Each keeps its own limits.

    Args:
        terms: The pulses, which may differ in kind, duration and number of controls.

    Raises:
        ValueError: If there are no terms.

    Examples:
        >>> short = cj.pulses.PiecewiseConstant([1], duration=1.0)
        >>> long = cj.pulses.PiecewiseConstant([2], duration=2.0)
        >>> pulse = cj.pulses.Stack([short, long])
        >>> print(pulse(0.5), pulse(1.5))
        [1. 2.] [0. 2.]
    """

    def __init__(self, terms: Iterable[Pulse]):
        self.terms = tuple(read_terms(terms, "`Stack([a, b])`"))
        check_parts(self.terms, "terms")

    @property
    def _controls(self) -> int:
        return sum(term._controls for term in self.terms)

    def _breaks(self, order: int) -> list[Float[AnyArray, " knots"]]:
        return [own for term in self.terms for own in term._breaks(order)]

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        return self._side_by_side(t)

    def _range(self) -> Range:
        lows, highs, radii = [], [], {}
        for term in self.terms:
            own = term._range().with_zero() if term.duration < self.duration else term._range()
            if len(lows) % 2:  # its pairs are not pairs of the whole
                own = own.tightened()
            else:
                radii |= dict(enumerate(own.radii, len(lows) // 2))
            lows.extend(own.low)
            highs.extend(own.high)
        moduli = [radii.get(pair, np.inf) for pair in range(len(lows) // 2)]
        return Range.of((lows, highs), moduli, len(lows))

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        parts = np.split(
            norms, np.cumsum([count_controls(term) for term in self.terms[:-1]], dtype=int)
        )
        pairs = zip(self.terms, parts, strict=True)
        return [each for term, part in pairs for each in term._strengths(part)]
