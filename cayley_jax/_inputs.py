"""Turns what users pass into arrays of the working precision, or says why it cannot.

Concrete values are checked at once, in NumPy. Traced values cannot raise, so `spoil` turns
them into NaN where they are invalid.
"""

import contextlib
import functools
import inspect
import itertools
import math
import numbers
import os
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, Bool
from typing_extensions import TypeAliasType

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'

# What users may pass: an array of NumPy or JAX, nested lists, a SciPy sparse matrix, or an object
# of QuTiP or dynamiqs. Those two are optional packages, so their types cannot be named.
OperatorLike = TypeAliasType("OperatorLike", Any)
StateLike = TypeAliasType("StateLike", Any)
RealLike = TypeAliasType("RealLike", Any)  # a real number, or an array or nested lists of them

AnyArray: TypeAlias = np.ndarray | Array  # NumPy's if it is concrete, and JAX's if it is traced

_MOST_AXES = 32

with eval_context():
    _OUTERMOST = get_opaque_trace_state()


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a running `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_concrete(*trees: Any) -> bool:
    """Whether JAX would compute with these at once: none is traced, and no `jit` is running."""
    return _is_outermost() or not is_traced(trees, jax.device_put(0.0))


def on_host(value: Any) -> Any:
    """In NumPy if it is concrete, so that what is computed from it stays concrete under `jit`."""
    return value if is_traced(value) else np.asarray(value)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is traced, and otherwise NumPy."""
    return jnp if is_traced(arrays) else np


def library_of(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is an array of JAX, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def frozen(tree: Any) -> Any:
    """The same values without a derivative. What is concrete stays as it is."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def working_dtype(kind: type = float) -> np.dtype:
    """What `float` or `complex` stands for, which `jax_enable_x64` sets."""
    return np.dtype(jax.dtypes.canonicalize_dtype(kind))


def epsilon() -> float:
    """The machine epsilon of the working precision."""
    return float(np.finfo(working_dtype()).eps)


def is_single_precision() -> bool:
    return working_dtype() == np.float32


def spoil(value: Array, valid: Bool[ArrayLike, "..."]) -> Array:
    """`value`, but NaN with a NaN gradient where it is not `valid`."""
    if library_of(value, valid) is np:
        return np.where(valid, value, np.nan)  # pyright: ignore[reportReturnType]
    return value * jnp.where(valid, 1.0, jnp.nan)


def clip(value: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """As `jnp.clip`, which however halves the gradient of a value that lies on a limit."""
    xp = library_of(value, low, high)
    return xp.where(xp.less(value, low), low, xp.where(xp.greater(value, high), high, value))


def larger(first: Array, second: ArrayLike) -> Array:
    """As `jnp.maximum`, whose derivative is zero if XLA rounds the larger one in two ways."""
    return jnp.where((first < second) | jnp.isnan(second), second, first)


def greatest(values: Array) -> Array:
    """Of a flat array. The derivative of `max` is NaN if XLA rounds an entry in two ways."""
    return jnp.sum(jnp.where(jnp.arange(len(values)) == jnp.argmax(values), values, 0))


def squared(z: Array) -> Array:
    """`abs(z)**2`, with a gradient at zero."""
    return z.real**2 + z.imag**2


def stacked(arrays: Sequence[ArrayLike]) -> Any:
    """Along a new first axis, in NumPy if all are concrete.

    `jnp.stack` fails under a `vmap` on an explicit mesh that maps only some of them.
    """
    return jnp.array(arrays) if is_traced(arrays) else np.stack(arrays)


def joined(arrays: Sequence[AnyArray]) -> Any:
    """Flat arrays end to end, in NumPy if all are concrete.

    The detour through rows puts constants on an explicit mesh, where `vmap` needs them.
    """
    if is_traced(arrays):
        return jnp.hstack([jnp.expand_dims(array, 0) for array in arrays])[0]
    return np.concatenate(arrays)


def without_explicit_axes(f: Callable[..., Any], *arguments: Any) -> Any:
    """`f(*arguments)`, with the sharding inside it left to XLA.

    Under `vmap` on an explicit mesh, JAX cannot search an array, nor index one that is shared.
    """
    if not (jax.sharding.get_abstract_mesh().explicit_axes and is_traced(arguments)):
        return f(*arguments)
    automatic: Any = jax.sharding.auto_axes(f, out_sharding=jax.sharding.PartitionSpec())
    return automatic(*arguments)


def read(value: Any, name: str) -> np.ndarray | Array:
    """Finite numbers in their own precision: a NumPy array, unless they are traced."""
    check_nesting(value, name)
    value = _unwrap(value, name)
    if is_single_precision() and any(map(_is_double_array, jax.tree.leaves(value))):
        _warn_of_single_precision()
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` is not a regular array. Pass one array, with rows of the same length."
        ) from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"`{name}` must hold numbers, but got {type(value).__name__}. Pass a NumPy or JAX "
            "array, nested lists, a SciPy sparse matrix, a QuTiP Qobj or a dynamiqs array."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` contains NaN or infinity. Pass finite numbers only.")
    return array


def promote(array: np.ndarray | Array) -> Array:
    """In the working precision. What is concrete stays so, even under `jit`."""
    dtype = working_dtype(complex if np.iscomplexobj(array) else float)
    if isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type:
        return array
    with contextlib.nullcontext() if _is_outermost() else jax.ensure_compile_time_eval():
        if isinstance(array, jax.Array):
            return jnp.asarray(array, dtype)
        with np.errstate(over="ignore"):  # `jnp.asarray` would compile a program for each shape
            return jax.device_put(np.array(array, dtype))


def as_array(value: Any, name: str) -> Array:
    return promote(read(value, name))


def as_real(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"`{name}` must be real, but is complex. Pass real numbers; a complex parameter can be "
            "two of them, its real and its imaginary part."
        )
    return array


def read_square(value: Any, name: str) -> Any:
    matrix = read(value, name)
    check_square(matrix.shape, name)
    return matrix


def check_square(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"`{name}` must be a square matrix, but has shape {shape}. Pass an (n, n) "
            "array, of zeros if need be; for a batch, use `jax.vmap`."
        )
    return shape[0]


def refuse_superoperator(value: Any, name: str) -> None:
    if getattr(value, "issuper", False):
        raise TypeError(
            f"`{name}` is a superoperator. Pass the operator on kets from which it was made."
        )


def as_count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    if is_traced(value):
        raise TypeError(
            f"`{name}` cannot be traced. Pass a Python integer, as a static argument under `jit`."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_random_key(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but is {value!r}. Pass a Python `int`.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {value}. Raise it.")
    if int(value) > most:
        raise ValueError(f"`{name}` can be at most {most}, but is {value}. Lower it.")
    return int(value)


def as_float(value: Any, name: str) -> float:
    try:
        if isinstance(value, np.complexfloating):  # which `float` would take, and cut short
            raise TypeError(value)
        return float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a real number, not {value!r}. Pass a float.") from error


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` cannot be {value!r}. Choose one of {choices}.")


def required_arguments(f: Any) -> int:
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def user_stacklevel() -> int:
    """The `stacklevel` with which the caller's warning points at the user's own line."""
    libraries = tuple(os.path.dirname(path) + os.sep for path in (__file__, eqx.__file__))
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return next((i for i, file in enumerate(files) if not file.startswith(libraries)), 1)


def _is_outermost() -> bool:
    """Whether no transformation of JAX is running, which is very quick to find out."""
    return get_opaque_trace_state() == _OUTERMOST


def check_nesting(value: Any, name: str) -> None:
    """Refuses lists so deep that walking them would exhaust Python's stack."""
    level = [value]
    for _ in range(_MOST_AXES + 1):
        if not (lists := {id(item): item for item in level if isinstance(item, list | tuple)}):
            return
        level = itertools.chain.from_iterable(lists.values())
    raise ValueError(f"`{name}` has lists nested over {_MOST_AXES} deep. Flatten them.")


def _unwrap(value: Any, name: str) -> Any:
    """The numbers inside a sparse matrix, a Qobj or a dynamiqs array.

    A ket comes out flat, and a list or a batch of kets as columns.
    """
    if _depends_on_time(value):
        raise TypeError(
            f"`{name}` must hold numbers, but holds a function or a time-dependent term. Keep "
            "constant operators in `Hamiltonian(drift, [h1, h2])`, and their time dependence in "
            "the pulse. `from_qutip(H, tlist)` splits QuTiP's list in that way."
        )
    if _is_object_array(value):  # as QuTiP's `eigenstates` returns
        value = value.tolist()
    if isinstance(value, list | tuple):
        if any(_is_ket(item) and len(item.shape) > 2 for item in value):
            raise _batches_of_kets(name)
        items = [_unwrap(item, name) for item in value]
        if is_list_of_kets(value) and len({len(item) for item in items}) == 1:
            columns = [item.reshape(len(item), 1) for item in items]
            return namespace(items).hstack(columns)
        return items
    if scipy.sparse.issparse(value):
        return value.toarray()
    if not hasattr(value, "isket"):  # NumPy would read a sparse array of JAX's entry by entry
        return value.todense() if hasattr(value, "todense") else value
    if _is_ket(value) and len(value.shape) > 3:
        raise _batches_of_kets(name)
    array = value.full() if hasattr(value, "full") else value.to_jax()
    return array[..., 0].T if _is_ket(value) else array


def _batches_of_kets(name: str) -> ValueError:
    return ValueError(
        f"`{name}` holds kets along several axes, which could be taken for matrices. Put them "
        "along one axis, as `kets.reshape(-1, n, 1)` does, or map over them with `jax.vmap`."
    )


def is_list_of_kets(value: Any) -> bool:
    """Of QuTiP or dynamiqs, or `(n, 1)` arrays. Flat arrays in a list are the rows of a matrix."""
    if _is_ket(value):
        return len(value.shape) == 3  # a batch of dynamiqs
    is_list = isinstance(value, list | tuple) or _is_object_array(value)
    return is_list and len(value) > 0 and all(map(_is_column, value))


def _is_column(value: Any) -> bool:
    shape = getattr(value, "shape", ())
    return len(shape) == 2 and shape[0] > shape[1] == 1


def _depends_on_time(value: Any) -> bool:
    """As a function does, a `QobjEvo`, or QuTiP's `[operator, coefficient]`."""
    if isinstance(value, list | tuple) and len(value) == 2 and hasattr(value[0], "full"):
        return isinstance(value[1], str) or getattr(value[1], "ndim", None) == 1
    return callable(value) and not hasattr(value, "full") and not hasattr(value, "to_jax")


def is_random_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _is_object_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_ket(value: Any) -> bool:
    isket = getattr(value, "isket", False)
    return bool(isket() if callable(isket) else isket)


def _is_double_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype in (np.float64, np.complex128)


@functools.cache
def _warn_of_single_precision() -> None:
    warnings.warn(
        "cayley_jax was given double-precision input, but JAX is set to single precision and "
        f"will round it to 7 digits. To keep them all, start the program with {ENABLE_X64}.",
        stacklevel=user_stacklevel(),
    )
