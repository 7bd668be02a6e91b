"""Compiles brief programs quickly, and decides which compiled programs may be used again.

XLA takes seconds to optimise a program that may run for a millisecond. Whether a call is brief is
decided from its sizes, never from a clock or a count of calls, so the same call always gives the
same bits.
"""

import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike

from ._inputs import is_concrete, is_random_key, library_of

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_LIGHTLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version__.startswith("0.10."):  # Later versions lack this faster code generator.
    _LIGHTLY["xla_cpu_use_fusion_emitters"] = False
_FEW_ENTRIES = 2**15
# One search makes about a dozen programs, which take some 15 MB and 330 of the 65,530 memory maps
# that Linux allows. Of each kind of program, only so many are kept.
_MOST_PROGRAMS = 16


def jit_arrays(f: Callable[Arguments, Value], **options: Any) -> Callable[Arguments, Value]:
    """As `equinox.filter_jit`, but it forgets the programs that were used longest ago.

    A user's function is part of a program's key, so each fresh lambda makes a new program.
    """

    @functools.lru_cache(_MOST_PROGRAMS)
    def program_for(given: _Rest) -> Callable[..., Any]:
        @functools.wraps(f)
        def program(arrays: list[Any]) -> Any:
            arguments, named = _joined(arrays, given)
            return _parted(cast(Callable[..., Value], f)(*arguments, **named))

        return jax.jit(program, **options)

    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        arrays, rest = _parted((arguments, named))
        return _joined(*program_for(rest)(arrays))

    return call


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Rest:
    """All of a tree but its arrays, which are None among its `leaves`."""

    layout: Any
    leaves: tuple[Any, ...]


def _parted(tree: Any) -> tuple[list[Any], _Rest]:
    leaves, layout = jax.tree.flatten(tree)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = (leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
    return arrays, _Rest(layout, tuple(others))


def _joined(arrays: list[Any], rest: _Rest) -> Any:
    pairs = zip(arrays, rest.leaves, strict=True)
    return rest.layout.unflatten(leaf if array is None else array for array, leaf in pairs)


def compiled_lightly(
    is_brief: Callable[..., bool], jit: Callable[..., Any] = jit_arrays
) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """As `jit`, but with XLA's optimisations off for the calls whose arguments `is_brief` accepts.

    That is only on a CPU. Within a user's `jit`, it is a part of their program like any other.
    """

    def decorate(f: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        fully, lightly = jit(f), jit(f, compiler_options=_LIGHTLY)

        @functools.wraps(f)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
            is_light = is_on_cpu() and is_concrete(arguments) and is_brief(*arguments)
            return (lightly if is_light else fully)(*arguments, **named)

        return call

    return decorate


def has_few_entries(*arguments: Any) -> bool:
    """Whether a program that passes over these arrays a few times is brief."""
    return all(np.size(leaf) <= _FEW_ENTRIES for leaf in jax.tree.leaves(arguments))


def always(*arguments: Any) -> bool:
    return True


def compiled_as_now(f: Callable[..., Array], *arrays: ArrayLike) -> Callable[..., Array]:
    """A user's function, lightly compiled for arrays like these, as it behaves at this moment.

    A program is reused only if it is the same `Program`, as for a function that is typed again.
    """
    return _compile(Program.of(f, *arrays))


@dataclasses.dataclass(frozen=True)
class Program:
    """What a user's function does at this moment, since the variables that it reads may change.

    Two are equal if their text and their constants are. JAX may leave large constants out of the
    text, and always leaves out what a callback does, so a program with one is equal to no other.
    """

    digest: str
    device: object
    lowered: jax.stages.Lowered = dataclasses.field(compare=False)

    @classmethod
    def of(cls, f: Callable[..., Any], *arrays: Any) -> "Program":
        traced = jax.jit(lambda *arrays: f(*arrays), keep_unused=True).trace(*arrays)
        text = (lowered := traced.lower()).as_text()
        digest = hashlib.sha256(uuid.uuid4().bytes if "callback" in text else text.encode())
        for constant in _constants(traced.jaxpr):
            digest.update(constant.tobytes())
        return cls(digest.hexdigest(), _default_device(), lowered)


def _constants(node: Any) -> Iterator[np.ndarray]:
    """Those of a traced program, and of all the programs within it."""
    if isinstance(node, core.Literal):
        yield _numbers(node.val)
    elif isinstance(node, core.ClosedJaxpr | core.Jaxpr):
        yield from map(_numbers, getattr(node, "consts", ()))
        yield from _constants([(*eqn.invars, *eqn.params.values()) for eqn in node.eqns])
        yield from _constants(getattr(node, "jaxpr", node).outvars)
    elif isinstance(node, tuple | list):
        for part in node:
            yield from _constants(part)


def _numbers(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_random_key(array) else array)


@functools.lru_cache(4 * _MOST_PROGRAMS)
def _compile(program: Program) -> Callable[..., Array]:
    return program.lowered.compile(_LIGHTLY if is_on_cpu() else None)


def compiled_unless_numpy(f: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`f` itself for NumPy's arrays, and one program for JAX's. Other arguments are static."""
    whole = eqx.filter_jit(f)

    @functools.wraps(f)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        return (f if library_of(arguments, named) is np else whole)(*arguments, **named)

    return call


def is_on_cpu() -> bool:
    device = _default_device()
    return (device if isinstance(device, str) else device.platform) == "cpu"


def _default_device() -> Any:
    return getattr(jax.config, "jax_default_device", None) or jax.default_backend()
