"""Bounds on the parameters of a user's function."""

from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._inputs import clip, epsilon, is_traced, namespace, promote

# An entry for each number in the `params`, in the order of their flattened arrays.
ParamBounds = tuple[Float[Array, " size"], Float[Array, " size"]]


def read_param_bounds(bounds: PyTree, params: PyTree) -> ParamBounds | None:
    if bounds is None:
        return None
    try:
        if isinstance(bounds, Mapping):
            raise TypeError(bounds)
        low, high = bounds
        low, high = _flat(_spread(low, params, -np.inf)), _flat(_spread(high, params, np.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`param_bounds` cannot be {bounds!r}. Pass (low, high), each one real number or laid "
            'out as `params` is, as in `({"width": 1}, {"width": 5, "height": 2})`. None or a '
            "missing key leaves that side open."
        ) from error
    values = _flat(filter(eqx.is_array, jax.tree.leaves(params)))
    if not is_traced(low, high) and not np.all(low <= high):
        raise ValueError(
            f"`param_bounds` must be (low, high) with low <= high, but are ({low}, {high}). Give "
            "all the lows first, then all the highs, and pass no NaN."
        )
    if not is_traced(low, high, values):
        outside = ~np.isclose(values.clip(low, high), values, rtol=4 * epsilon(), atol=0)
        if outside.any():
            k = int(np.argmax(outside))
            raise ValueError(
                f"`params` hold {values[k]:g}, outside its `param_bounds` of ({low[k]:g}, "
                f"{high[k]:g}). Start within them, or widen them."
            )
    return promote(low), promote(high)


def confine_params(params: PyTree, bounds: ParamBounds | None) -> PyTree:
    """Keeps the bounds for `params` that no constructor has checked."""
    if bounds is None:
        return params
    arrays, rest = eqx.partition(params, eqx.is_array)
    leaves, layout = jax.tree.flatten(arrays)
    ends = np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int)
    lows, highs = (jnp.split(side, ends) for side in jax.lax.stop_gradient(bounds))
    inside = [
        clip(a.ravel(), low, high).reshape(a.shape)
        for a, low, high in zip(leaves, lows, highs, strict=False)
    ]
    return eqx.combine(layout.unflatten(inside), rest)


def _spread(limit: PyTree, params: PyTree, free: float) -> Iterator[np.ndarray | Array]:
    """One side's limit for each array in `params`, in the order of `jax.tree.leaves`."""
    if eqx.is_array(params):
        xp = namespace(limit)
        given = jax.tree.map(lambda x: free if x is None else x, limit, is_leaf=lambda x: x is None)
        array = xp.broadcast_to(xp.asarray(given), params.shape)
        if array.dtype.kind not in "iuf":
            raise TypeError(limit)
        yield array
        return
    if jax.tree_util.all_leaves([params]) or params is None:
        return
    children, layout = jax.tree.flatten(params, is_leaf=lambda node: node is not params)
    if isinstance(params, dict) and isinstance(limit, Mapping):
        limit = dict.fromkeys(params) | dict(limit)
    elif isinstance(params, list | tuple) and type(params) in (list, tuple) and np.iterable(limit):
        limit = type(params)(limit)
    shared = limit is None or (eqx.is_array_like(limit) and np.ndim(limit) == 0)
    limits = [limit] * len(children) if shared else layout.flatten_up_to(limit)
    for own, child in zip(limits, children, strict=True):
        yield from _spread(own, child, free)


def _flat(arrays: Iterator) -> Float[np.ndarray, " size"]:
    parts = list(arrays)
    xp = namespace(parts)
    return xp.hstack([np.empty(0), *(xp.ravel(xp.asarray(part)) for part in parts)])  # pyright: ignore
