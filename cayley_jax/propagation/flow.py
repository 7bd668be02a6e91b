"""A flow is an initial value problem with its scheme, ready to be taken over any grid."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import as_array, promote
from ..engines import Method
from ..schemes import Quadrature, Scheme
from .grid import Grid

# Concrete grids run in chunks of one of these sizes, so memory does not grow with the steps,
# and a new number of steps compiles nothing.
_SMALL_CHUNK, _LARGE_CHUNK = 256, 8192
# The most matrix entries to hold at once for each quadrature node.
_SAMPLE_ENTRIES = 2**20


class Passage(NamedTuple):
    """The states at a grid's stops, with what error control needs to know of the way there."""

    states: Any  # (outputs, n, columns)
    stiffness: Any  # (steps,), a bound on each step's largest eigenvalue of hA
    damping: Any  # (steps,), likewise for its real part
    sensitivity: Any  # the factor by which the rounding of A and of the times reaches the state


class Flow(abc.ABC):
    y0: Inexact[Array, "n *columns"]  # in the shape that was given
    initial: Inexact[Array, "n columns"]
    scheme: Scheme
    method: Method
    knots: Float[np.ndarray | Array, " knots"]
    traced: bool
    name: str  # of the argument that depends on time
    is_function: bool  # whether that is a function of the user's, which has to be surveyed
    declare: str  # how the user declares its breakpoints
    sample_size: int = 1  # the entries of its value, where they are many
    half_waves: int = 0  # of a built-in pulse
    bandwidth: Any = 0.0  # the highest frequency that those can make

    @abc.abstractmethod
    def advance(self, grid: Grid, state: Any, quadrature: Quadrature) -> Passage:
        """Takes `state` over the whole of `grid` at once."""

    @abc.abstractmethod
    def signal(self, times: np.ndarray) -> np.ndarray:
        """`(*times, channels)` values that, summed over channels, change by as much as A does."""

    def in_batches(self, f: Callable[[Array], Any], times: np.ndarray) -> np.ndarray:
        """A user's function at concrete times, uncompiled and always as many at once, since JAX
        prepares its operations anew for every shape."""
        size = int(np.clip(_SAMPLE_ENTRIES // 8 // self.sample_size, 1, 2**15))
        batches = np.resize(times, (-(-times.size // size), size))
        values = np.concatenate([np.asarray(f(promote(batch))) for batch in batches])
        return values[: times.size].reshape(*times.shape, *values.shape[1:])

    def traverse(self, grid: Grid, quadrature: Quadrature | None = None) -> Passage:
        """Takes the initial state over `grid`. A concrete flow gives NumPy arrays."""
        quadrature = quadrature or self.scheme.quadrature
        if self.traced:
            return self.advance(grid, self.initial, quadrature)
        size = _SMALL_CHUNK if grid.size <= _LARGE_CHUNK // 2 else _LARGE_CHUNK
        size = min(size, _SAMPLE_ENTRIES // self.sample_size + 1)
        stops, repeats = np.unique(grid.stops, return_inverse=True)
        state = np.asarray(self.initial)
        states, parts = [state[None]] if stops[0] == 0 else [], []
        for start in range(0, grid.size, size):
            edges = grid.edges[start : start + size + 1]
            wanted = stops[(stops > start) & (stops < start + len(edges))] - start
            chunk = Grid(edges, np.union1d(wanted, len(edges) - 1), grid.margin)
            chunk = chunk.padded(size, _room_for(len(chunk.stops)))
            passage = jax.device_get(self.advance(chunk, state, quadrature))
            state = passage.states[-1]
            states.append(passage.states[: len(wanted)].copy())
            parts.append(passage._replace(states=None))
        return Passage(
            states=np.concatenate(states)[repeats],
            stiffness=np.concatenate([part.stiffness for part in parts]),
            damping=np.concatenate([part.damping for part in parts]),
            sensitivity=sum(float(part.sensitivity) for part in parts),
        )


def _room_for(outputs: int) -> int:
    return next(room for room in (1, 32, _SMALL_CHUNK, 2048, _LARGE_CHUNK) if room >= outputs)


def read_state(y0: Any, size: int) -> Inexact[Array, "n *columns"]:
    state = as_array(y0, "y0")
    if state.ndim not in (1, 2) or len(state) != size or state.size == 0:
        raise ValueError(
            f"`y0` has shape {state.shape}, but the operators are {size} by {size}. Pass a state "
            f"of shape ({size},), or several as the columns of ({size}, columns)."
        )
    return state


def read_scheme(scheme: Any, default: type) -> Scheme:
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(
            f"`scheme` cannot be {scheme!r}. Pass an instance, such as `schemes.CFCT()`."
        )
    return scheme or default()


@jax.jit
def as_columns(y0: Array, generator: Array) -> Inexact[Array, "n columns"]:
    """Complex if the generator is. Being compiled, it is traced whenever `jit` is running."""
    return y0.reshape(len(y0), -1).astype(jnp.result_type(generator, y0))
