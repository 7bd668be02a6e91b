"""Ties the runs of one call to a checkpoint: what identifies them, and what they keep there."""

import os

import equinox as eqx
import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather, sync_global_devices

from .._inputs import promote
from ..penalties.limits import Gauge, distinct_knots
from ..pulses import PiecewiseConstant, Pulse
from ..schemes import Cayley4, Cayley6
from ..schemes.named import ConstantStep
from ..schemes.scheme import Integrator
from ..storage.checkpoint import Checkpoint, Identity
from ..storage.fingerprint import behaviour, data_digest
from ..systems import Ensemble, System
from .loop import Run
from .state import SearchState


def read_checkpoint(path: str | os.PathLike[str], system: System) -> Checkpoint:
    if _is_everywhere(system):  # the writer may still be saving the end of an earlier search
        sync_global_devices("checkpoint")
    return Checkpoint(path)


def resume(checkpoint: Checkpoint, runs: list[Run], scheme: Integrator | None) -> None:
    """Opens it for these runs, whose `goal` and `max_iterations` may differ from last time.

    `scheme` is the one that the user passed.
    """
    hosts = _hosts(runs[0].whole.system)
    writes = jax.process_index() == min(hosts)  # they all have the same states
    checkpoint.open(_identity(runs, scheme), [run.blank_state() for run in runs], writes)
    if _is_everywhere(runs[0].whole.system):
        _require_agreement(checkpoint.states)
    if checkpoint.is_of_earlier_version:
        pairs = zip(runs, checkpoint.states, strict=True)
        checkpoint.states = [state and run.rescored(state) for run, state in pairs]


def released_scheme(system: System, guess: Pulse) -> Integrator:
    """The default scheme of version 0.1.0, with which its checkpoints go on."""
    if isinstance(guess, PiecewiseConstant):
        return ConstantStep()
    return Cayley4() if system.is_open else Cayley6()


def _hosts(system: System) -> set[int]:
    """The processes that share the search."""
    devices = (system.devices or jax.devices()) if isinstance(system, Ensemble) else []
    return {device.process_index for device in devices} or {jax.process_index()}


def _is_everywhere(system: System) -> bool:
    """Whether there are several processes, and all of them share the search."""
    return len(_hosts(system)) == jax.process_count() > 1


def _require_agreement(states: list[SearchState | None]) -> None:
    done = [-1 if state is None else state.iterations for state in states]
    if np.ptp(process_allgather(np.array(done)), axis=0).any():
        raise ValueError(
            "The processes found different progress at `checkpoint`. The first one writes it: "
            "name one file that all can read, or copy that one's file to the others."
        )


def _as_first_stored(gauge: Gauge, form: Pulse) -> Gauge:
    """Stored digests are of a mesh in which all controls share the gaps between the knots."""
    knots = distinct_knots(form.knots(), form)
    shared = promote((knots[2:] - knots[:-2]) / 2), promote(np.diff(knots[1:-1]))
    return eqx.tree_at(lambda gauge: gauge.mesh, gauge, (*gauge.mesh[:2], *shared))


def _identity(runs: list[Run], scheme: Integrator | None) -> Identity:
    whole, settings = runs[0].whole, runs[0].settings
    method, courses = settings.method.fingerprint(whole.coordinates.start)
    parts = {
        "`system`": whole.system,
        "`pulse`": [run.guess for run in runs],
        "`objective`": whole.objective,
        "`penalties`": () if settings.minimizes else whole.total_cost.penalties,
        "`duration_bounds`": whole.coordinates.duration_bounds,
        "`scheme`": scheme,
        "`steps`": settings.steps,
        "`levels`": settings.levels,
        "`optimizer`": method,
    }
    if whole.total_cost.gauge is not None:
        parts["`limits`"] = _as_first_stored(whole.total_cost.gauge, whole.coordinates.form)
    if settings.minimizes:  # its course depends on the goal
        parts["`minimize` or its `goal`"] = whole.total_cost.penalties, settings.goal
    values = [
        v
        for run in runs
        for v in behaviour(whole.system, run.guess, whole.objective, whole.total_cost.penalties)
    ]
    probes = {f"what a function of yours returns.{k}": value for k, value in enumerate(values)}
    probes |= {f"`optimizer`.{k}": course for k, course in enumerate(courses)}
    return Identity({name: data_digest(part) for name, part in parts.items()}, probes)
