"""Pulses that users write as functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._inputs import as_real, is_traced
from .pulse import Pulse, read_duration


class Function(Pulse):
    """`f(params, t)`, written with `jax.numpy`, for any pytree of real `params`.

    `breakpoints` lists the times at which `f` jumps or has a corner. They become step edges.
    """

    f: Callable[[Any, Array], Any] = eqx.field(static=True)
    params: PyTree
    breakpoints: Float[Array, " breakpoints"]

    def __init__(
        self, f: Callable[[Any, Array], Any], params: PyTree, duration: Any, breakpoints: Any = ()
    ):
        if not callable(f):
            raise TypeError(f"`f` cannot be {f!r}. Pass a function `f(params, t)`.")
        self.f = f
        self.params = jax.tree.map(
            lambda leaf: as_real(leaf, "params") if eqx.is_array_like(leaf) else leaf, params
        )
        self.duration = read_duration(duration)
        self.breakpoints = read_breakpoints(breakpoints)

    @property
    def parameters(self) -> PyTree[Array]:
        return self.params

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        xp = jnp if is_traced(self.duration, self.breakpoints) else np
        return xp.concatenate([self._equal_pieces(1), self.breakpoints])

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        return amplitudes_of(self._call, t)

    def _call(self, t: Array) -> Any:
        try:
            return self.f(self.params, t)
        except (TypeError, IndexError) as error:
            error.add_note(
                "`f` is called as `f(params, t)`, with every number in `params` a float."
            )
            raise


def read_breakpoints(breakpoints: Any) -> Float[Array, " breakpoints"]:
    times = as_real(breakpoints, "breakpoints")
    if times.ndim != 1:
        raise ValueError(f"`breakpoints` has shape {times.shape}. Pass a flat list of times.")
    return times


def call_traced(f: Callable[[Array], Any], t: Array, name: str) -> Array:
    """`f(t)` as an array, with advice if `f` cannot be traced."""
    try:
        return jnp.asarray(f(t))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy` in place of `numpy` and "
            "`math`, and with `jnp.where` in place of `if`."
        ) from error


def amplitudes_of(f: Callable[[Array], Any], t: Array) -> Float[Array, " controls"]:
    """What a user's function gives at one time, as one real number for each control."""
    value = call_traced(f, t, "pulse")
    if value.ndim > 1:
        raise ValueError(
            f"`pulse` returned shape {value.shape}. Return one number for each control."
        )
    return jnp.atleast_1d(as_real(value, "pulse(t)"))
