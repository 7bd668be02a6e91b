"""One compiled iteration of any Optax optimiser, and the record of where it has been."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._inputs import epsilon


class Descent:
    """Minimises `cost(x, grid)`. `history[i]` is the cost after i updates."""

    def __init__(
        self, cost: Callable[[Any, Any], Array], start: PyTree[Array], optimizer: Any
    ) -> None:
        self._cost, self._optimizer = cost, optax.with_extra_args_support(optimizer)
        self._next, self._state = start, _strongly_typed(jax.jit(self._optimizer.init)(start))
        self._remembers = _ends_with_line_search(self._state)
        self._iterate = jax.jit(self._iteration)
        self.history: list[float] = []
        self.best, self.best_value = start, np.inf

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def stalled(self) -> bool:
        # Other optimisers may rest on purpose, to warm up or to accumulate.
        patience = 20 if self._remembers else 200
        recent = self.history[-patience:]
        return len(recent) == patience and bool(np.ptp(recent) <= 4 * epsilon())

    def advance(self, grid: Any) -> bool:
        """Evaluates the next point, and prepares the one after it. Says whether all is finite."""
        x = self._next
        value, slope, self._next, self._state = self._iterate(x, self._state, grid)
        self.history.append(float(value))
        if self.history[-1] < self.best_value:
            self.best, self.best_value = x, self.history[-1]
        return math.isfinite(self.history[-1] + float(slope))

    def forget_values(self, grid: Any) -> None:
        """For when the grid has changed, and with it the cost of every point."""
        if self._remembers:
            self._state = optax.tree.set(self._state, value=jnp.array(np.inf, float))
        self.best_value = float(self._iterate(self.best, self._state, grid)[0])

    def _iteration(self, x: Any, state: Any, grid: Any) -> tuple[Any, Any, Any, Any]:
        cost = jax.jit(lambda x: self._cost(x, grid))  # traced once for all of its uses
        if self._remembers:
            value, grad = optax.value_and_grad_from_state(cost)(x, state=state)
        else:
            value, grad = jax.value_and_grad(cost)(x)
        updates, state = self._optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=cost
        )
        return value, optax.tree.norm(grad), optax.apply_updates(x, updates), _strongly_typed(state)


def _ends_with_line_search(state: Any) -> bool:
    """Then the state holds the value and gradient at the very point that the update leads to."""
    while type(state) is tuple and state:
        state = state[-1]
    searches = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    return isinstance(state, searches) and state.grad is not None


def _strongly_typed(state: Any) -> Any:
    """A leaf that changes from a weak type to a strong one would compile the iteration twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
