"""Pulses, and functions of time, that `optimize` leaves as they are."""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._inputs import AnyArray, RealLike, epsilon
from .bounds import Range
from .function import Function
from .pulse import Pulse, has_function, read_part, shapes_of
from .sampling import resolving_samples


class Wrapper(Pulse):
    """A pulse that is made of one `source`, and is as long and as fast as that."""

    source: Pulse

    @property
    def duration(self) -> Float[Array, ""]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.source.duration

    @property
    def half_waves(self) -> int | Array | None:
        return self.source.half_waves

    def with_duration(self, duration: RealLike) -> Self:
        return eqx.tree_at(lambda pulse: pulse.source, self, self.source.with_duration(duration))

    @property
    def _takes_any_time(self) -> bool:
        return self.source._takes_any_time

    @property
    def _controls(self) -> int:
        return self.source._controls

    def _summary(self) -> str:
        return repr(self.source)


class Fixed(Wrapper):
    """A pulse that `optimize` and `randomized` leave as it is.

    It is still stretched with the whole pulse, by `with_duration` or by a search whose duration
    varies. Such a search warns if that changes its values.

    Args:
        source: The pulse to hold fixed, such as a measured one that is added to a pulse being
            designed.

    Raises:
        TypeError: If `source` is not a pulse.

    Examples:
        >>> bias = cj.pulses.Fixed(cj.pulses.PiecewiseConstant([1, 3], duration=2.0))
        >>> print(bias.randomized(seed=0)(1.5))
        [3.]
    """

    def __init__(self, source: Pulse):
        source = read_part(source, "source")
        if has_function(source) and not (isinstance(source, Function) and is_fixed(source)):
            # A user's function has to stay in sight, so that its changes are noticed.
            source = of_time(source, source.duration, source.knots()[1:-1])
        self.source = source

    def knots(self) -> Float[AnyArray, " knots"]:
        return self.source.knots()

    def _breaks(self, order: int) -> list[Float[AnyArray, " knots"]]:
        return self.source._breaks(order)

    @property
    def _fixed_terms(self) -> list[Pulse]:
        return [self]

    @property
    def _hides_shapes(self) -> bool:
        return not isinstance(self.source, Function)

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        return self.source._amplitudes(t)

    def _range(self) -> Range:
        return self.source._range()

    def _extent(self) -> Range:
        return self.source._extent()

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        return [] if self._hides_shapes else [norms]


def is_fixed(pulse: Pulse) -> bool:
    """Whether it has no number that `optimize` would vary."""
    parameters = jax.tree.leaves([shape._parameters for shape in shapes_of(pulse)])
    return not any(map(eqx.is_array, parameters))


def has_fixed_clock(pulse: Pulse) -> bool:
    """Whether stretching the pulse would change what a `Fixed` term gives at some time."""
    terms = pulse._fixed_terms
    end = max((float(part.duration) for part in [*terms, *shapes_of(pulse)]), default=0)
    for term in terms:
        times, values = resolving_samples(term)
        changes = np.abs(term.with_duration(2 * float(term.duration))(times) - values)
        # One that ends early drops to zero there, and that moment moves.
        changes = np.abs(values) if term.duration < (1 - 8 * epsilon()) * end else changes
        if np.any(changes.max(axis=0) > 64 * epsilon() * np.abs(values).max(axis=0)):
            return True
    return False


def of_time(
    f: Callable[[Array], RealLike], duration: RealLike, breakpoints: RealLike = ()
) -> Function:
    """A plain function of t, as a pulse without parameters."""
    return Function(_OfTime(f), None, duration, breakpoints)


@dataclasses.dataclass(frozen=True, eq=False)
class _OfTime:
    """Unlike a lambda it can be pickled, and is equal to another of the same function."""

    f: Callable[[Array], RealLike]

    def __call__(self, params: None, t: Array) -> RealLike:
        return self.f(t)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OfTime) and other.f is self.f

    def __hash__(self) -> int:
        return id(self.f)

    @property
    def __name__(self) -> str:
        return getattr(self.f, "__name__", type(self.f).__name__)
