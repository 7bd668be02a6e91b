"""Limits on a pulse's amplitudes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import clip, epsilon, is_traced, promote

Bounds = tuple[Float[Array, " controls"], Float[Array, " controls"]]

_LAYOUT = "For several controls, the layout is ([low_0, low_1, ...], [high_0, high_1, ...])."


def read_bounds(bounds: Any, values: Array, name: str) -> Bounds | None:
    """One `low` and one `high` for each control, checked against the `values` called `name`."""
    if bounds is None:
        return None
    controls = 1 if values.ndim == 1 else values.shape[1]
    xp = jnp if is_traced(bounds) else np
    try:
        low, high = (xp.broadcast_to(xp.asarray(limit), (controls,)) for limit in bounds)
        if {low.dtype.kind, high.dtype.kind} - set("iuf"):
            raise TypeError(bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` cannot be {bounds!r}. Pass (low, high), each one real number or one for "
            f"each of the {controls} controls; an open side is infinite."
        ) from error
    limits = promote(low), promote(high)
    if not is_traced(limits):
        _check(np.asarray(limits[0]), np.asarray(limits[1]), values, name)
    return limits


def confine(values: Array, bounds: Bounds | None) -> Array:
    """Keeps the bounds for values that no constructor has checked, such as traced ones."""
    return values if bounds is None else clip(values, *jax.lax.stop_gradient(bounds))


def _check(low: np.ndarray, high: np.ndarray, values: Array, name: str) -> None:
    if not np.all(low <= high):
        raise ValueError(
            f"`bounds` must be (low, high) with low <= high, but are ({low}, {high}). Swap them, "
            f"and pass no NaN. {_LAYOUT}"
        )
    if is_traced(values):
        return
    given = np.asarray(values)
    excess = np.maximum(low - given, given - high)
    if np.any(excess > 4 * epsilon() * np.abs(given)):
        raise ValueError(
            f"`{name}` exceed `bounds` by up to {excess.max():.3g}. Clip them with "
            f"`np.clip({name}, low, high)`, or widen the bounds. {_LAYOUT}"
        )
