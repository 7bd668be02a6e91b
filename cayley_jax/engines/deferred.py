"""A call that is traced only if it is compiled.

`lax.platform_dependent` traces all of its branches, and compiles one. Tracing the scan engine
for an accelerator that is not there would double the wait for a first result on a CPU.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def call_deferred(f: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`f(*arguments)`, which has the shapes and types of `like`. It has no derivative."""
    (templates, result_tree), (leaves, tree) = map(jax.tree.flatten, (like, arguments))

    def flat(*operands: Any) -> list[Any]:
        return jax.tree.leaves(f(*tree.unflatten(operands[len(templates) :])))

    return result_tree.unflatten(_deferred.bind(*templates, *leaves, f=flat, count=len(templates)))


def _run(*operands: Any, f: Callable[..., Any], count: int) -> Any:
    return f(*operands)


def _batched(operands: Any, axes: Any, *, f: Callable[..., Any], count: int) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    templates = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[:count], axes[:count], strict=True)
    ]
    mapped = jax.vmap(f, (*[0] * count, *axes[count:]))
    return _deferred.bind(*templates, *operands[count:], f=mapped, count=count), [0] * count


_deferred = Primitive("cayley_jax_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_run)
_deferred.def_abstract_eval(lambda *types, f, count: types[:count])
batching.primitive_batchers[_deferred] = _batched
mlir.register_lowering(_deferred, mlir.lower_fun(_run, multiple_results=True))
