"""Any Optax optimiser as a method. Each iteration is one compiled program."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from ..._compiling import always, compiled_lightly, has_few_entries, jit_arrays
from ..._inputs import promote
from ..problem import GridCost
from .method import Pace, Point

# L-BFGS takes the gradient itself as its first step, and cannot recover from one that is tiny.
_LEAST_SLOPE = 2**-7

_SCHEDULE_STEPS = 10_000  # for so long, a checkpoint tells one schedule from another

Cost = Callable[[Array], Array]
_LineSearch = optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState


class _Memory(NamedTuple):
    state: optax.OptState
    gain: Float[Array, ""]  # the optimiser sees the cost multiplied by this


class OptaxMethod(NamedTuple):
    optimizer: optax.GradientTransformation

    def start(self, cost: GridCost, x: Float[Array, " size"], memory: PyTree = None) -> Point:
        value, gradient = _value_and_gradient(cost, x)
        if memory is None:
            state = _fresh_state(self.optimizer, x)
            if _state_of(optax.LookaheadState, state):
                raise TypeError(
                    "`optax.lookahead` needs two sets of parameters, and `optimize` keeps one. "
                    "Pass its fast optimiser alone, or use it in a loop of your own around `cost`."
                )
            if (
                _state_of(optax.contrib.HutchinsonState, state)
                and cost.problem.adjoint != "checkpoint"
            ):
                raise ValueError(
                    '`optimizer` needs second derivatives. Pass `adjoint="checkpoint"`.'
                )
            gain = _gain_for(gradient) if _final_line_search(state) else promote(np.ones(()))
            memory = _Memory(state, gain)
        return Point(x, value, gradient, memory)

    def step(self, cost: GridCost, point: Point) -> Point:
        return _iterate(self.optimizer, cost, point)

    def pace(self, point: Point) -> Pace:
        # Without a line search, an optimiser may rest on purpose, to warm up or to accumulate.
        return Pace(patience=20 if _final_line_search(point.memory.state) else 200, check_every=50)

    def name(self, point: Point) -> str:
        return "lbfgs" if self is LBFGS else "optax"

    def blank_memory(self, x: Float[Array, " size"]) -> _Memory:
        return _Memory(_fresh_state(self.optimizer, x), promote(np.ones(())))

    def fingerprint(self, x: Float[Array, " size"]) -> tuple[object, list[np.ndarray]]:
        """Its first steps in a bowl show its momenta, and a long straight slope its schedule."""
        memory, origin = self.blank_memory(x), jnp.zeros_like(x)
        data = [self is LBFGS, *map(np.shape, jax.tree.leaves(memory.state))]
        if self is LBFGS:
            return data, []

        def bowl(x: Array) -> Array:
            return jnp.sum(np.linspace(0.1, 0.3, len(x)) * (x - 1) ** 2)

        def course(cost: Cost, steps: int) -> Array:
            def step(point: Point, _: None) -> tuple[Point, Array]:
                return _update(self.optimizer, cost, point), point.x[0]

            start = Point(origin, *jax.value_and_grad(cost)(origin), memory)
            last, firsts = jax.lax.scan(step, start, length=steps)
            return last.x if cost is bowl else jnp.diff(firsts).reshape(-1, 10).sum(axis=1)

        courses = [jax.jit(lambda: course(bowl, 4))()]
        if not _final_line_search(memory.state):
            courses.append(jax.jit(lambda: course(jnp.sum, _SCHEDULE_STEPS + 1))())
        return data, list(map(np.asarray, courses))


# One object, since it is part of the key under which the iteration is compiled.
LBFGS = OptaxMethod(optax.lbfgs(memory_size=30))


def _is_brief(cost: GridCost, x: Array) -> bool:
    """A search takes its first gradient once, and the kernel may do nearly all of that work."""
    problem = cost.problem
    return has_few_entries(cost) and problem.flow(problem.coordinates.form).in_numpy


@compiled_lightly(_is_brief)
def _value_and_gradient(cost: GridCost, x: Array) -> tuple[Array, Array]:
    return _strongly_typed(jax.value_and_grad(lambda x: cost(x))(x))


@compiled_lightly(always, functools.partial(jax.jit, static_argnums=0))
def _fresh_state(optimizer: optax.GradientTransformation, x: Array) -> optax.OptState:
    return _strongly_typed(optimizer.init(x))


def _update(optimizer: optax.GradientTransformation, cost: Cost, point: Point) -> Point:
    x, value, gradient, (state, gain) = point

    def seen(x: Array) -> Array:
        return gain * cost(x)

    extras = {"value": gain * value, "grad": gain * gradient, "value_fn": seen}
    if _state_of(optax.contrib.SAMState, state):
        extras = {"grad_fn": lambda x, _: jax.grad(seen)(x)}
    elif _state_of(optax.contrib.HutchinsonState, state):
        extras = {"obj_fn": seen}
    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(gain * gradient, state, x, **extras)
    x, search = jnp.add(x, jnp.asarray(updates, x.dtype)), _final_line_search(state)
    value, gradient = (search.value, search.grad) if search else jax.value_and_grad(seen)(x)
    return _strongly_typed(Point(x, value / gain, gradient / gain, _Memory(state, gain)))


@jit_arrays
def _iterate(optimizer: optax.GradientTransformation, cost: GridCost, point: Point) -> Point:
    """A schedule-free optimiser takes its gradient at one point, and is scored at another."""
    if (free := _state_of(optax.contrib.ScheduleFreeState, point.memory.state)) is None:
        return _update(optimizer, cost, point)
    ahead = free.b1 * point.x + (1 - free.b1) * free.z
    start = Point(ahead, *jax.value_and_grad(lambda x: cost(x))(ahead), point.memory)
    moved = _update(optimizer, cost, start)
    free = _state_of(optax.contrib.ScheduleFreeState, moved.memory.state)
    x = jnp.asarray(optax.contrib.schedule_free_eval_params(free, moved.x), ahead.dtype)
    return Point(x, cost(x), start.gradient, moved.memory)


def _state_of(kind: type, state: optax.OptState) -> PyTree:
    """The state of this kind within an optimiser's, or None."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)


def _final_line_search(state: PyTree) -> PyTree:
    """The state of the line search that ends a chain, or None if there is none.

    Such a search has already found the value and the gradient at the point that it chose.
    """
    while type(state) is tuple and state:
        state = state[-1]
    return state if isinstance(state, _LineSearch) and state.grad is not None else None


def _gain_for(gradient: Array) -> Array:
    """The factor that makes a nearly flat cost steep enough. A power of two rounds nothing."""
    slope = float(np.linalg.norm(np.asarray(gradient, float)))
    doublings = math.ceil(math.log2(_LEAST_SLOPE / slope)) if 1e-35 < slope < _LEAST_SLOPE else 0
    return promote(np.array(2.0**doublings))


def _strongly_typed(tree: PyTree) -> PyTree:
    """A leaf that changes from a weak type to a strong one would compile the iteration twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)
