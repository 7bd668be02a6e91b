"""One compiled iteration of any Optax optimiser, and the record of where it has been."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._inputs import epsilon

_PATIENCE = 20


class Descent:
    """Minimises `cost(x, grid)`. `history[i]` is the cost after i updates."""

    def __init__(
        self, cost: Callable[[Any, Any], Array], start: PyTree[Array], optimizer: Any
    ) -> None:
        self._cost, self._optimizer = cost, optax.with_extra_args_support(optimizer)
        self._next, self._state = start, _strongly_typed(jax.jit(self._optimizer.init)(start))
        # A line search ends on an evaluation at the new point, which the next iteration reuses.
        self._remembers = all(
            any(item is not None for _, item in optax.tree.get_all_with_path(self._state, key))
            for key in ("value", "grad")
        )
        self._iterate = jax.jit(self._iteration)
        self.history: list[float] = []
        self.best, self.best_value = start, np.inf

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def stalled(self) -> bool:
        recent = self.history[-_PATIENCE:]
        return len(recent) == _PATIENCE and bool(np.ptp(recent) <= 4 * epsilon())

    def advance(self, grid: Any) -> float:
        """Evaluates the next point, and prepares the one after it."""
        x = self._next
        value, self._next, self._state = self._iterate(x, self._state, grid)
        value = float(value)
        self.history.append(value)
        if value < self.best_value:
            self.best, self.best_value = x, value
        return value

    def forget_values(self, grid: Any) -> None:
        """For when the grid has changed, and with it the cost of every point."""
        if self._remembers:
            self._state = optax.tree.set(self._state, value=jnp.array(np.inf, float))
        self.best_value = float(self._iterate(self.best, self._state, grid)[0])

    def _iteration(self, x: Any, state: Any, grid: Any) -> tuple[Array, Any, Any]:
        cost = jax.jit(lambda x: self._cost(x, grid))  # traced once for all of its uses
        if self._remembers:
            value, grad = optax.value_and_grad_from_state(cost)(x, state=state)
        else:
            value, grad = jax.value_and_grad(cost)(x)
        updates, state = self._optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=cost
        )
        return jnp.asarray(value), optax.apply_updates(x, updates), _strongly_typed(state)


def _strongly_typed(state: Any) -> Any:
    """A leaf that changes from a weak type to a strong one would compile the iteration twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
