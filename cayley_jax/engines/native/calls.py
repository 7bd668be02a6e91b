"""The kernel as a differentiable JAX function."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct
from jaxtyping import Array

from .build import load_library

# Complex multiplications, roughly, that repay the waking of one more thread.
_WORK_PER_THREAD = 200_000
# Each thread adds a propagator for each of its lanes to the memory and to the serial pass.
_MAX_THREADS = 8


@functools.cache
def load() -> int:
    """Builds the kernel if need be, and registers it. Returns the bytes in one of its vectors."""
    library = load_library()
    for name in ("cayley_jax_forward", "cayley_jax_adjoint"):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    return library.cayley_jax_vector_bytes()


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def product(
    operators: Array, weights: Array, initial: Array, stops: Array, poles: tuple[complex, ...]
) -> Array:
    """See `engines.product`."""
    return _run_forward(_arguments(operators, weights, initial, stops, poles))[0]


def _forward(operators: Any, weights: Any, initial: Any, stops: Any, poles: Any) -> Any:
    arguments = _arguments(operators.value, weights.value, initial.value, stops.value, poles)
    states, propagators = _run_forward(arguments)
    wanted = operators.value if operators.perturbed else None
    return states, (arguments, propagators, wanted)


def _backward(poles: Any, saved: Any, d_states: Array) -> tuple[Any, Array, Array, None]:
    arguments, propagators, wanted = saved
    operators, weights, _, _, initial = arguments
    results = operators[:0] if wanted is None else operators, weights, initial
    d_operators, d_weights, d_initial = _call(
        "cayley_jax_adjoint",
        [ShapeDtypeStruct(result.shape, result.dtype) for result in results],
        *arguments,
        propagators,
        d_states,
    )
    return None if wanted is None else d_operators, d_weights, d_initial, None


product.defvjp(_forward, _backward, symbolic_zeros=True)


def _arguments(
    operators: Array, weights: Array, initial: Array, stops: Array, poles: tuple[complex, ...]
) -> tuple[Array, ...]:
    return operators, weights, jnp.array(poles, operators.dtype), stops.astype(jnp.int32), initial


def _run_forward(arguments: tuple[Array, ...]) -> Any:
    """The states, and the propagator of each segment of time."""
    _, weights, poles, stops, initial = arguments
    n, lanes = len(initial), load() // weights.dtype.itemsize
    work = len(weights) * len(poles) * n * n * (n + 8)
    threads = min(work // _WORK_PER_THREAD, len(weights) // lanes, _cores(), _MAX_THREADS)
    results = [
        ShapeDtypeStruct((len(stops), *initial.shape), initial.dtype),
        ShapeDtypeStruct((max(threads, 1) * lanes, n, n), initial.dtype),
    ]
    return _call("cayley_jax_forward", results, *arguments)


def _call(name: str, results: list[ShapeDtypeStruct], *arguments: Array) -> Any:
    return jax.ffi.ffi_call(name, results, vmap_method="expand_dims")(*arguments)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
