"""One compiled iteration of any Optax optimiser."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from .._inputs import promote
from ..propagation.grid import Grid
from .landscape import Landscape

# One object, since it is part of the key under which the iteration is compiled.
DEFAULT_OPTIMIZER = optax.lbfgs(memory_size=30)
# L-BFGS takes the gradient itself as its first step, and cannot recover from one that is tiny.
_LEAST_SLOPE = 2**-7


class Point(NamedTuple):
    x: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    state: Any  # the optimiser's
    gain: Float[Array, ""]  # the optimiser sees the cost multiplied by this


class Descent(NamedTuple):
    optimizer: optax.GradientTransformation
    landscape: Landscape
    grid: Grid

    def at(self, x: Float[Array, " size"], like: Point | None = None) -> Point:
        """The point x, with the optimiser as it is at `like`, or else a fresh one."""
        fresh, one = fresh_state(self.optimizer, x), promote(np.ones(()))
        # No value is known and nothing points downhill, so a line search ends at its first trial.
        blank = Point(x, promote(np.array(np.inf)), promote(np.zeros(x.shape)), fresh, one)
        point = _iterate(self, blank, np.array(False))
        if like is not None:
            return point._replace(state=like.state, gain=like.gain)
        gain = _gain_for(point.gradient) if final_line_search(fresh) else one
        return point._replace(state=fresh, gain=gain)

    def after(self, point: Point) -> Point:
        return _iterate(self, point, np.array(True))


def read_optimizer(optimizer: object) -> optax.GradientTransformation:
    if optimizer is None:
        return DEFAULT_OPTIMIZER
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` cannot be {optimizer!r}. Pass an Optax transformation, such as "
            "`optax.adam(0.01)` or `optax.lbfgs()`."
        )
    return optimizer


@functools.partial(jax.jit, static_argnums=0)
def fresh_state(optimizer: optax.GradientTransformation, x: Array) -> Any:
    return _strongly_typed(optimizer.init(x))


def final_line_search(state: Any) -> Any:
    """Its state, if that holds the value and gradient at the point that the update leads to."""
    while type(state) is tuple and state:
        state = state[-1]
    searches = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    return state if isinstance(state, searches) and state.grad is not None else None


def update(optimizer: optax.GradientTransformation, cost: Any, point: Point) -> Point:
    x, value, gradient, state, gain = point

    def seen(x: Array) -> Array:
        return gain * cost(x)

    updates, state = optax.with_extra_args_support(optimizer).update(
        gain * gradient, state, x, value=gain * value, grad=gain * gradient, value_fn=seen
    )
    x, search = jnp.add(x, jnp.asarray(updates, x.dtype)), final_line_search(state)
    value, gradient = (search.value, search.grad) if search else jax.value_and_grad(seen)(x)
    return _strongly_typed(Point(x, value / gain, gradient / gain, state, gain))


def _gain_for(gradient: Array) -> Array:
    """A power of two, so that it rounds nothing."""
    slope = float(np.linalg.norm(np.asarray(gradient, float)))
    doublings = math.ceil(math.log2(_LEAST_SLOPE / slope)) if 1e-35 < slope < _LEAST_SLOPE else 0
    return promote(np.array(2.0**doublings))


@eqx.filter_jit
def _iterate(descent: Descent, point: Point, moving: Bool[np.ndarray, ""]) -> Point:
    """Without `moving`, every trial is at `point.x`. One program thus also serves to evaluate."""

    def cost(x: Array) -> Array:
        return descent.landscape(_with_value(x, jnp.where(moving, x, point.x)), descent.grid)

    moved = update(descent.optimizer, cost, point)
    return moved._replace(x=jnp.where(moving, moved.x, point.x))


@jax.custom_jvp
def _with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivative of x, even where x is not finite."""
    return value


_with_value.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


def _strongly_typed(tree: Any) -> Any:
    """A leaf that changes from a weak type to a strong one would compile the iteration twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)
