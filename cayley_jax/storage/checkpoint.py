"""A file that keeps the state of each start, from which a killed run goes on as if unbroken."""

import os
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._inputs import is_random_key, user_stacklevel
from . import archive
from .fingerprint import behave_alike

# A save comes after this many seconds, and after this many times as long as the last one took.
PAUSE, PAUSE_FACTOR = 1.0, 20
# Counts the sets of defaults that searches have had. Version 0.1.0 had the first.
DEFAULTS = 3
_ADDED_LEAVES = 6  # at the end of a state, since version 0.1.0; if missing they stay blank


class Identity(NamedTuple):
    """What tells one problem from another. Messages quote the names, a probe's up to its dot."""

    digests: dict[str, str]  # of data, which must be the same to the bit
    probes: dict[str, np.ndarray]  # what functions return, which may differ by rounding


class Checkpoint:
    """The `states` of several starts, each a tree of arrays, or None before it has begun."""

    def __init__(self, path: str | os.PathLike[str]):
        self._path, self._next_save = _read_path(path), 0.0
        is_there = self._path.exists() and self._path.stat().st_size > 0
        self._found = archive.read(self._path, "checkpoint") if is_there else None
        # A search keeps the defaults with which it began. Version 0.1.0 did not name its own.
        self.defaults = self._found[0].get("defaults", 1) if self._found else DEFAULTS
        self.states: list[PyTree] = []
        self.is_of_earlier_version = self._has_warned = False

    def open(self, identity: Identity, blanks: list[PyTree], writes: bool) -> None:
        """Reads the states, whose shapes the `blanks` give."""
        self._identity, self._writes, self.states = identity, writes, [None] * len(blanks)
        if self._found is None:
            return self._write()  # so that a path that cannot be written fails before the work
        manifest, arrays = self._found
        with archive.decoding(self._path):
            self._require_same_problem(manifest["digests"], arrays)
            for start, blank in enumerate(blanks):
                if f"start.{start}.0" not in arrays:
                    continue
                leaves, layout = jax.tree.flatten(blank)
                for k, leaf in enumerate(leaves):
                    if f"start.{start}.{k}" in arrays or k < len(leaves) - _ADDED_LEAVES:
                        leaves[k] = _like(leaf, arrays[f"start.{start}.{k}"])
                    else:
                        self.is_of_earlier_version = True
                self.states[start] = jax.tree.unflatten(layout, leaves)

    def note(self, start: int, state: PyTree) -> None:
        """Takes a start's new state, and saves if it is the first or a save is due."""
        is_first, self.states[start] = self.states[start] is None, state
        if is_first or time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """A full disk must not end the search, which may still be saved later."""
        began = time.monotonic()
        try:
            self._write()
        except OSError as error:
            if not self._has_warned:
                warnings.warn(
                    f"`checkpoint` could not be written, so it holds an earlier state. The search "
                    f"goes on, and keeps trying. {error}",
                    stacklevel=user_stacklevel(),
                )
            self._has_warned = True
        self._next_save = began + max(PAUSE, PAUSE_FACTOR * (time.monotonic() - began))

    def _write(self) -> None:
        if not self._writes:
            return
        arrays = dict(self._identity.probes)
        for start, state in enumerate(self.states):
            for k, leaf in enumerate(jax.tree.leaves(state)):
                kept = jax.random.key_data(leaf) if is_random_key(leaf) else leaf
                arrays[f"start.{start}.{k}"] = np.asarray(kept)
        archive.write(
            self._path,
            "checkpoint",
            {"digests": self._identity.digests, "defaults": self.defaults},
            arrays,
        )

    def _require_same_problem(self, digests: dict[str, str], arrays: dict[str, np.ndarray]) -> None:
        own = self._identity.digests
        changed = [name for name in own | digests if own.get(name) != digests.get(name)]
        changed = changed or [
            name.split(".")[0]
            for name, probe in self._identity.probes.items()
            if (not behave_alike(arrays[name], probe) if name in arrays else self.defaults > 1)
        ]
        if changed:
            raise archive.ArchiveError(
                f"{self._path} is the checkpoint of a different problem: it differs in "
                f"{' and '.join(dict.fromkeys(changed))}. It has been left as it is. Name "
                "another file, or delete it to start afresh."
            )


def _read_path(path: object) -> Path:
    advice = 'Pass the name of a file, such as "run.npz".'
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`checkpoint` cannot be {path!r}. {advice}")
    if Path(path).is_dir():
        raise IsADirectoryError(f"`checkpoint` cannot be the directory {path}. {advice}")
    return Path(path)


def _like(blank: PyTree, saved: np.ndarray) -> PyTree:
    """A saved array as a leaf of the blank's type."""
    if is_random_key(blank):
        return jax.random.wrap_key_data(jnp.asarray(saved), impl=jax.random.key_impl(blank))
    if isinstance(blank, jax.Array):
        return jnp.asarray(saved.reshape(blank.shape), blank.dtype)
    return saved if isinstance(blank, np.ndarray) else type(blank)(saved)
