"""Tells whether a problem is still the same, and whether users' functions still do what they did.

A function may read variables that have changed since. So its identity is neither a safe key for a
compiled program, nor of any meaning in another process.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import numpy as np

from .._compiling import Program
from .._inputs import promote
from ..objectives.objective import Objective, Probe
from ..operators.sparse import Pattern
from ..penalties.penalty import Penalty
from ..pulses import Function, Pulse
from ..pulses.pulse import map_shapes, shapes_of
from ..systems import System

# Fractions of a duration, with no pattern that a pulse could share.
PROBE_TIMES = np.random.default_rng(0).uniform(size=256)


def data_digest(node: object) -> str:
    """A hash of all the numbers and settings in a tree, static ones too, but not its functions."""
    digest = hashlib.sha256()
    for part in _contents(node):
        digest.update(part)
    return digest.hexdigest()


def program_digest(
    system: System, pulse: Pulse, objective: Objective, penalties: Sequence[Penalty]
) -> str:
    """A hash of the programs that users' functions compile to. It ignores their `params`."""
    digest = hashlib.sha256()
    for f, argument in _calls(system, pulse, objective, penalties):
        arrays, rest = eqx.partition(f, eqx.is_array)
        program = Program.of(lambda own, x, rest=rest: eqx.combine(own, rest)(x), arrays, argument)
        digest.update(program.digest.encode())
    return digest.hexdigest()


def holds_functions(*trees: object) -> bool:
    """Whether any of these holds a user's function, and so must not enter a cached program."""
    return any(map(_holds_functions, trees))


def _holds_functions(node: object) -> bool:
    if isinstance(node, Pulse | Objective | Penalty):
        return holds_functions(*(getattr(node, field.name) for field in dataclasses.fields(node)))
    return holds_functions(*node) if isinstance(node, tuple | list) else callable(node)


def behaviour(
    system: System, pulse: Pulse, objective: Objective, penalties: Sequence[Penalty]
) -> list[np.ndarray]:
    """What the functions return for fixed arguments, and how they depend on their `params`."""
    rng = np.random.default_rng(0)
    varied = map_shapes(
        lambda s: s._perturbed(rng) if isinstance(s, Function) else s._randomized(rng, 0), pulse
    )
    calls = [
        *_calls(system, pulse, objective, penalties),
        *_calls(system, varied, objective, penalties, seed=1),
    ]
    return [np.asarray(f(argument)) for f, argument in calls]


def behave_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two results of `behaviour` agree, up to the rounding of another machine."""
    if first.shape != second.shape:
        return False
    margin = np.finfo(min(first.dtype, second.dtype)).eps ** 0.7
    largest = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=margin * largest, equal_nan=True)


def _contents(node: object) -> Iterator[bytes]:
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        yield f"{node.dtype}{node.shape}".encode()
        yield np.asarray(node).tobytes()
    elif isinstance(node, Pattern):
        yield from _contents((node.rows, node.columns))
    elif dataclasses.is_dataclass(node):
        names = [field.name for field in dataclasses.fields(node) if _counts(node, field)]
        yield from _contents([type(node).__name__, *(getattr(node, name) for name in names)])
    elif isinstance(node, dict | list | tuple):
        yield f"{len(node)} items".encode()
        for item in sorted(node.items()) if isinstance(node, dict) else node:
            yield from _contents(item)
    elif node is None or isinstance(node, str | int | float | complex):
        yield repr(node).encode()


def _counts(node: object, field: dataclasses.Field) -> bool:
    """Whether a field is part of the digest.

    Released checkpoints hold digests, so a field that is added later must leave those as they are.
    With `metadata={"added": True}` it counts only once it is other than None, False or (), and with
    `{"added": default}` once it is other than that. With `{"derived": True}` it never counts.
    """
    value, added = getattr(node, field.name), field.metadata.get("added")
    if field.name == "devices" or field.metadata.get("derived"):
        return False
    if added is not True:
        return added is None or value != added
    return not (value is None or value is False or (isinstance(value, tuple) and not value))


def _calls(
    system: System, pulse: Pulse, objective: Objective, penalties: Sequence[Penalty], seed: int = 0
) -> Iterator[Probe]:
    for shape in shapes_of(pulse):
        if isinstance(shape, Function):
            yield shape, promote(PROBE_TIMES * float(shape.duration))
    yield from objective._probes(system, seed)
    for penalty in penalties:
        yield from penalty._probes(pulse)
