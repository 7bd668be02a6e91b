"""Keeps the progress of each start in a file, from which a killed run goes on as if unbroken."""

import os
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.multihost_utils import process_allgather

from ..systems import Ensemble, System
from . import archive
from .descent import DEFAULT_OPTIMIZER, Point, fresh_state, update
from .fingerprint import behave_alike, behaviour, data_digest
from .progress import Progress, Resolution
from .run import Run

# A save comes after this many seconds, and after this many times as long as the last one took.
_PAUSE, _PAUSE_FACTOR = 1.0, 20


class Checkpoint:
    """Without a path it keeps nothing. `goal` and `max_iterations` may change between calls."""

    def __init__(self, path: str | os.PathLike[str] | None, runs: list[Run]):
        self._path, self._next_save = None if path is None else _read_path(path), 0.0
        self.progress: list[Progress | None] = [None] * len(runs)
        if self._path is None:
            return
        self._digests, self._probes = _digests(runs), _probes(runs)
        hosts = _hosts(runs[0].whole.system)
        self._writes = jax.process_index() == min(hosts)  # they all have the same progress
        if self._path.exists() and self._path.stat().st_size > 0:
            self._restore(self._path, runs)
        else:
            self.save()  # a path that cannot be written fails before the work
        if len(hosts) == jax.process_count() > 1:
            self._require_agreement()

    def note(self, start: int, progress: Progress) -> None:
        self.progress[start] = progress
        if progress.iterations == 0 or time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        if self._path is None or not self._writes:
            return
        began = time.monotonic()
        arrays: dict[str, Any] = dict(self._probes)
        for start, progress in enumerate(self.progress):
            for k, leaf in enumerate(jax.tree.leaves(progress)):
                arrays[f"start.{start}.{k}"] = jax.random.key_data(leaf) if _is_key(leaf) else leaf
        archive.write(self._path, "checkpoint", {"digests": self._digests}, arrays)
        self._next_save = began + max(_PAUSE, _PAUSE_FACTOR * (time.monotonic() - began))

    def _require_agreement(self) -> None:
        done = [-1 if progress is None else progress.iterations for progress in self.progress]
        if np.ptp(process_allgather(np.array(done)), axis=0).any():
            raise ValueError(
                "The processes found different progress at `checkpoint`. The first one writes it: "
                "name one file that all can read, or copy that one's file to the others."
            )

    def _restore(self, path: Path, runs: list[Run]) -> None:
        manifest, arrays = archive.read(path, "checkpoint")
        with archive.decoding(path):
            changed = [
                name for name, own in self._digests.items() if manifest["digests"][name] != own
            ]
            changed = changed or [
                name.split(".")[0]
                for name, probe in self._probes.items()
                if name not in arrays or not behave_alike(arrays[name], probe)
            ]
            if changed:
                raise archive.ArchiveError(
                    f"{path} is the checkpoint of a different problem: it differs in "
                    f"{' and '.join(dict.fromkeys(changed))}. It has been left as it is. Name "
                    "another file, or delete it to start afresh."
                )
            for start, run in enumerate(runs):
                if f"start.{start}.0" in arrays:
                    blanks, layout = jax.tree.flatten(_blank(run))
                    saved = (
                        _like(blank, arrays[f"start.{start}.{k}"]) for k, blank in enumerate(blanks)
                    )
                    self.progress[start] = jax.tree.unflatten(layout, saved)


def _read_path(path: Any) -> Path:
    advice = 'Pass the name of a file, such as "run.npz".'
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`checkpoint` cannot be {path!r}. {advice}")
    if Path(path).is_dir():
        raise IsADirectoryError(f"`checkpoint` cannot be the directory {path}. {advice}")
    return Path(path)


def _hosts(system: System) -> set[int]:
    """The processes that share the search."""
    devices = (system.devices or jax.devices()) if isinstance(system, Ensemble) else []
    return {device.process_index for device in devices} or {jax.process_index()}


def _digests(runs: list[Run]) -> dict[str, str]:
    whole, settings = runs[0].whole, runs[0].settings
    state = fresh_state(settings.optimizer, whole.coordinates.start)
    parts = {
        "`system`": whole.system,
        "`pulse`": [run.guess for run in runs],
        "`objective`": whole.objective,
        "`penalties`": whole.penalties,
        "`duration_bounds`": whole.coordinates.duration_bounds,
        "`scheme`": whole.scheme,
        "`steps`": settings.steps,
        "`levels`": settings.levels,
        "`optimizer`": [
            settings.optimizer is DEFAULT_OPTIMIZER,
            *map(np.shape, jax.tree.leaves(state)),
        ],
    }
    return {name: data_digest(part) for name, part in parts.items()}


def _probes(runs: list[Run]) -> dict[str, np.ndarray]:
    """Named after what they probe, up to the dot."""
    whole, optimizer = runs[0].whole, runs[0].settings.optimizer
    values = [v for run in runs for v in behaviour(whole.system, run.guess, whole.objective)]
    probes = {f"what a function of yours returns.{k}": value for k, value in enumerate(values)}
    if optimizer is not DEFAULT_OPTIMIZER:
        probes["`optimizer`.0"] = np.asarray(_trial_run(optimizer, len(whole.coordinates.start)))
    return probes


def _trial_run(optimizer: optax.GradientTransformation, size: int) -> jax.Array:
    """Where an optimiser's first steps lead in a bowl. That shows its learning rate and momenta."""

    def bowl(x: jax.Array) -> jax.Array:
        return jnp.sum(np.linspace(0.1, 0.3, size) * (x - 1) ** 2)

    @jax.jit
    def descend(x: jax.Array) -> jax.Array:
        start = Point(x, *jax.value_and_grad(bowl)(x), fresh_state(optimizer, x), jnp.ones(()))
        return jax.lax.fori_loop(0, 4, lambda _, point: update(optimizer, bowl, point), start).x

    return descend(jnp.zeros(size))


def _blank(run: Run) -> Progress:
    x = run.whole.coordinates.start
    point = Point(x, x[0], x, fresh_state(run.settings.optimizer, x), x[0])
    return Progress(point, x, 0.0, np.zeros(1), Resolution(0, 0), 0, 0.0)


def _like(blank: Any, saved: np.ndarray) -> Any:
    if _is_key(blank):
        return jax.random.wrap_key_data(jnp.asarray(saved), impl=jax.random.key_impl(blank))
    if isinstance(blank, jax.Array):
        return jnp.asarray(saved.reshape(blank.shape), blank.dtype)
    return saved if isinstance(blank, np.ndarray) else type(blank)(saved)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
