"""What the pulses that are made of several others share."""

import itertools
from collections.abc import Iterable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import AnyArray, RealLike, is_traced, joined, namespace, on_host, promote, stacked
from .pulse import (
    MOST_PARTS,
    Pulse,
    half_waves_at,
    has_function,
    map_alike,
    read_duration,
    read_pulse,
)


class Combination(Pulse):
    """All of its `terms` start at zero, and it lasts as long as the longest."""

    terms: tuple[Pulse, ...]

    @property
    def duration(self) -> Float[Array, ""]:  # pyright: ignore[reportIncompatibleVariableOverride]
        # Not by `max`, whose derivative is NaN if XLA rounds an entry differently in two places.
        if len(self.terms) == 1:
            return self.terms[0].duration
        durations = stacked([term.duration for term in self.terms])
        xp = namespace(durations)
        is_longest = xp.argmax(durations, axis=0)[..., None] == np.arange(len(self.terms))
        return promote(xp.where(is_longest, xp.moveaxis(durations, 0, -1), 0).sum(axis=-1))

    @property
    def half_waves(self) -> int | Array | None:
        return None if has_function(self) else half_waves_at(self._rates().max(), self.duration)

    def knots(self) -> Float[AnyArray, " knots"]:
        knots = [term.knots() for term in self.terms]
        return jnp.sort(joined(knots)) if is_traced(knots) else np.unique(joined(knots))

    def with_duration(self, duration: RealLike) -> Self:
        new, old = on_host(read_duration(duration)), on_host(self.duration)
        terms = tuple(t.with_duration(promote(on_host(t.duration) / old * new)) for t in self.terms)
        return eqx.tree_at(lambda pulse: pulse.terms, self, terms)

    @property
    def _takes_any_time(self) -> bool:
        return True

    def _side_by_side(self, t: Float[Array, ""]) -> Float[Array, " amplitudes"]:
        return map_alike(lambda term: term(t), self.terms)

    def _breaks(self, order: int) -> list[Float[AnyArray, " knots"]]:
        terms = [term._breaks(order) for term in self.terms]  # of one control, or of all
        return [joined([own[j % len(own)] for own in terms]) for j in range(self._controls)]

    def _rates(self) -> Float[AnyArray, " terms"]:
        """The highest angular frequency of each term."""
        rates = [np.pi * term.half_waves / on_host(term.duration) for term in self.terms]
        return stacked(rates)

    def _summary(self) -> str:
        return ", ".join(map(repr, self.terms))


def read_terms(terms: Iterable[Pulse], example: str) -> list[Pulse]:
    given = list(itertools.islice(terms, MOST_PARTS + 1)) if isinstance(terms, Iterable) else []
    if not given:
        raise ValueError(f"`terms` must be a list of pulses. Pass {example}.")
    return [read_pulse(term, f"terms[{k}]") for k, term in enumerate(given)]
