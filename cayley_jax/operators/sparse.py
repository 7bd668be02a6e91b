"""A matrix of few entries, whose places are known when the program is compiled."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Inexact, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._inputs import library_of
from .operator import Matrix


class Pattern:
    """The given places, their mirror images and the whole diagonal, sorted by row and column."""

    def __init__(self, size: int, rows: Any, columns: Any):
        self.size = size
        places = self._key(rows, columns), self._key(columns, rows), np.arange(size) * (size + 1)
        self._keys = np.unique(np.concatenate(places))
        self.rows, self.columns = (part.astype(np.int32) for part in np.divmod(self._keys, size))
        self._digest = hashlib.sha256(self._keys.tobytes()).hexdigest()

    @classmethod
    def union(cls, patterns: Sequence["Pattern"]) -> "Pattern":
        if len(distinct := set(patterns)) == 1:
            return patterns[0]
        return cls(patterns[0].size, *np.hstack([[p.rows, p.columns] for p in distinct]))

    def find(self, rows: Any, columns: Any) -> Int[np.ndarray, " places"]:
        """The indices of these places among the entries."""
        return np.searchsorted(self._keys, self._key(rows, columns))

    @functools.cached_property
    def diagonal(self) -> Int[np.ndarray, " n"]:
        return np.flatnonzero(self.rows == self.columns)

    @functools.cached_property
    def rank(self) -> Int[np.ndarray, " n"]:
        """The position of each row in an order that keeps the band narrow."""
        graph = scipy.sparse.csr_array((np.ones(len(self.rows)), (self.rows, self.columns)))
        reordered = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        return min(np.arange(self.size), reordered, key=self._bandwidth_in)

    @functools.cached_property
    def bandwidth(self) -> int:
        """The furthest that an entry lies from the diagonal, in the order of `rank`."""
        return self._bandwidth_in(self.rank)

    @property
    def is_banded(self) -> bool:
        """Whether elimination, at about `bandwidth^2` a row, beats a dozen sparse products."""
        return self.bandwidth**2 <= 100 * len(self.rows) / self.size

    def _bandwidth_in(self, rank: np.ndarray) -> int:
        return int(np.abs(rank[self.rows] - rank[self.columns]).max())

    def _key(self, rows: Any, columns: Any) -> np.ndarray:
        return np.asarray(rows, np.int64) * self.size + np.asarray(columns, np.int64)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Pattern({self.size}, {len(self.rows)} entries, {self._digest[:16]})"


class Sparse(Matrix):
    values: Inexact[Array, "*stack entries"]
    pattern: Pattern = eqx.field(static=True)

    @classmethod
    def from_entries(cls, pattern: Pattern, rows: Any, columns: Any, values: Any) -> "Sparse":
        """Zero but at these distinct places. NumPy values stay NumPy values."""
        places, shape = pattern.find(rows, columns), (*values.shape[:-1], len(pattern.rows))
        if isinstance(values, np.ndarray):
            entries: Any = np.zeros(shape, values.dtype)
            entries[..., places] = values
            return cls(entries, pattern)
        return cls(jnp.zeros(shape, values.dtype).at[..., places].set(values), pattern)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], self.pattern.size, self.pattern.size)

    def _apply(self, states: Inexact[Array, "n columns"]) -> Inexact[Array, "n columns"]:
        if library_of(self, states) is np:
            return self.to_scipy() @ states
        terms = self.values[:, None] * jnp.asarray(states)[self.pattern.columns]
        return jax.ops.segment_sum(terms, self.pattern.rows, self.size, indices_are_sorted=True)

    def adjoint(self) -> Self:
        mirrored = self.pattern.find(self.pattern.columns, self.pattern.rows)
        return self.map(lambda values: values[..., mirrored].conj())

    def diagonal(self) -> Inexact[Array, " n"]:
        return self.values[self.pattern.diagonal]

    def shifted(self, number: Any) -> Self:
        return self.map(
            lambda values: values + number * (self.pattern.rows == self.pattern.columns)
        )

    def spectral_bound(self) -> Float[Array, ""]:
        xp, scale = library_of(self), self.largest_entry()
        unit = self.map(lambda values: abs(values) / scale)
        return scale * xp.sqrt((unit @ (unit @ xp.ones((self.size, 1), unit.dtype))).max())

    def dense(self) -> Inexact[Array, "*stack n n"]:
        zeros = jnp.zeros(self.shape, jnp.result_type(self.dtype))
        return zeros.at[..., self.pattern.rows, self.pattern.columns].set(self.values)

    def on(self, pattern: Pattern) -> "Sparse":
        """The same matrix, stored on a larger pattern."""
        if pattern == self.pattern:
            return self
        return Sparse.from_entries(pattern, self.pattern.rows, self.pattern.columns, self.values)

    def to_scipy(self) -> scipy.sparse.csr_array:
        places = self.pattern.rows, self.pattern.columns
        return scipy.sparse.csr_array((np.array(self.values), places), shape=self.shape)
