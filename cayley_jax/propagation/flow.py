"""A flow is an initial value problem with its scheme, ready to be taken over any grid."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import AnyArray, library_of, on_host, working_dtype
from .._progress import counting_steps
from ..engines import Method
from ..schemes import Quadrature
from ..schemes.scheme import Integrator
from ..systems.states import StateKind, Vectors
from ..systems.subsystems import Dims
from .time_grid import TimeGrid

# Concrete grids run in chunks of one of these sizes, so memory does not grow with the steps,
# and a new number of steps compiles nothing.
_SMALL_CHUNK, _LARGE_CHUNK = 256, 8192
# Concrete times are sampled in batches of these sizes.
_SMALL_BATCH, _FUNCTION_BATCH, _LARGE_BATCH = 1024, 4096, 2**15
# A state of up to so many entries has the same room for outputs in every chunk.
_SMALL_STATE = 512
# The most matrix entries to hold at once for each quadrature node.
_SAMPLE_ENTRIES = 2**20
# The estimated time of one chunk. A running program cannot be stopped, so Ctrl-C waits for this.
_CHUNK_SECONDS = 0.4
# How many states of a watched flow are kept.
_GLIMPSES = 97

Moments = Float[Array, "steps degrees controls+1"]  # of each step's weights, the drift's first


class Passage(NamedTuple):
    """The states at a grid's stops, with what error control needs to know of the way there."""

    states: Any  # (outputs, n, columns)
    stiffness: Any  # (steps,), a bound on each step's largest eigenvalue of hA
    damping: Any  # (steps,), likewise for its real part
    sensitivity: Any  # the factor by which the rounding of A and of the times reaches the state
    on_the_way: Any = None  # states at evenly spaced steps, if the flow is watched
    fell_back: Any = None  # (steps,), whether the series left each to its fallback, if it has one
    spread: Any = None  # (steps,), each split step times the state's spread in kinetic energy


class Burden(NamedTuple):
    """The radians and the e-folds of decay that a series must follow, if one takes the steps."""

    turning: float = 0
    damping: float = 0


class Flow(abc.ABC):
    y0: Inexact[Array, "n *columns"]  # in the shape that was given
    initial: Inexact[Array, "n columns"]
    scheme: Integrator
    method: Method
    knots: Float[np.ndarray | Array, " knots"]
    traced: bool
    name: str  # of the argument that depends on time
    is_function: bool  # whether that is a function of the user's, which has to be surveyed
    declare: str  # how the user declares its breakpoints
    sample_size: int = 1  # the entries of its value, where they are many
    state_kind: StateKind = Vectors()
    dims: Dims | None = None  # the sizes of its subsystems, if they are known
    in_numpy: bool = False  # whether only its kernel is compiled, so that a chunk has any size
    watched: bool = False  # whether its states may reach the edge of their basis
    is_iterative: bool = False  # whether its solves may fail to converge
    may_grow: bool = True  # whether it can amplify the rounding of its states
    half_waves: int = 0  # of a built-in pulse
    bandwidth: Any = 0.0  # the highest frequency that those can make

    @abc.abstractmethod
    def advance(self, grid: TimeGrid, state: Any, quadrature: Quadrature) -> Passage:
        """Takes `state` over the whole of `grid` at once."""

    @abc.abstractmethod
    def signal(self, times: np.ndarray) -> np.ndarray:
        """`(*times, channels)` values that, summed over channels, change by as much as A does."""

    @abc.abstractmethod
    def seconds_per_step(self, grid: TimeGrid) -> float:
        """A rough estimate for a concrete grid, which does not change from run to run."""

    def burden(self, times: np.ndarray) -> Burden:
        """What no choice of steps between these concrete times can spare."""
        return Burden()

    def unpack(self, states: Inexact[Any, "outputs n columns"]) -> Inexact[Any, "outputs ..."]:
        """A passage's states as users see them."""
        # In two moves, since an explicit mesh cannot follow a reshape that splits and merges.
        return states.reshape(len(states), -1).reshape(len(states), *self.y0.shape)

    def final(self, states: Inexact[Any, "outputs n columns"]) -> Inexact[Any, "..."]:
        """The last of them, likewise."""
        return self.unpack(states[-1:]).squeeze(-1 - self.y0.ndim)

    def batch_size(self, times: int) -> int:
        """How many of so many concrete times are sampled at once. Each size is compiled anew."""
        if self.is_function:
            return int(np.clip(_SAMPLE_ENTRIES // 8 // self.sample_size, 1, _FUNCTION_BATCH))
        return _SMALL_BATCH if times <= _LARGE_BATCH else _LARGE_BATCH

    def in_batches(self, f: Callable[[Any], Any], times: AnyArray) -> np.ndarray:
        """`f` at concrete times."""
        size = self.batch_size(times.size)
        batches = np.resize(np.asarray(times, working_dtype()), (-(-times.size // size), size))
        values = np.concatenate([np.asarray(f(batch)) for batch in batches])
        return values[: times.size].reshape(*times.shape, *values.shape[1:])

    def traverse(
        self, grid: TimeGrid, quadrature: Quadrature | None = None, start: AnyArray | None = None
    ) -> Passage:
        """Takes `start`, or the initial state, over `grid`. A concrete flow gives NumPy arrays."""
        quadrature = quadrature or self.scheme.quadrature
        state = self.initial if start is None else start
        if self.traced:
            return self.advance(grid, state, quadrature)
        size, stride = self._chunk_sizes(grid, state)
        glimpses = np.linspace(0, grid.stops[-1], _GLIMPSES * self.watched).astype(int)
        stops = np.union1d(grid.stops, glimpses)
        state = np.asarray(state)
        states, parts = [state[None]] if stops[0] == 0 else [], []
        # Chunks with few stops share the program of the others, as far as that costs little.
        least_room = min(len(stops[stops > 0]), _SMALL_CHUNK if state.size <= _SMALL_STATE else 2)
        # As in JAX, a failure shows as NaN.
        with counting_steps(grid.size) as count, np.errstate(all="ignore"):
            for first in range(0, grid.size, stride):
                edges = grid.edges[first : first + stride + 1]
                wanted = stops[(stops > first) & (stops < first + len(edges))] - first
                chunk = grid._replace(edges=edges, stops=np.union1d(wanted, len(edges) - 1))
                if not self.in_numpy:
                    chunk = chunk.padded(size, _room_for(max(len(chunk.stops), least_room)))
                passage = jax.device_get(self.advance(chunk, state, quadrature))
                state = passage.states[-1]
                states.append(passage.states[: len(wanted)].copy())
                parts.append(passage._replace(states=None))
                count(len(edges) - 1)
        kept = np.concatenate(states)

        def joined(field: str) -> np.ndarray | None:
            """Without the padding of a chunk that was cut short."""
            if getattr(parts[0], field) is None:
                return None
            return np.concatenate([getattr(part, field)[:stride] for part in parts])

        return Passage(
            states=kept[np.searchsorted(stops, grid.stops)],
            stiffness=joined("stiffness"),
            damping=joined("damping"),
            sensitivity=sum(float(part.sensitivity) for part in parts),
            on_the_way=kept[np.searchsorted(stops, glimpses)] if self.watched else None,
            fell_back=joined("fell_back"),
            spread=joined("spread"),
        )

    def _chunk_sizes(self, grid: TimeGrid, state: AnyArray) -> tuple[int, int]:
        """The steps for which a chunk of a concrete grid has room, and those that it takes."""
        seconds = self.seconds_per_step(grid) * max(state.size / self.initial.size, 1)
        affordable = max(int(_CHUNK_SECONDS / seconds), 1)
        is_short = grid.size <= _LARGE_CHUNK // 2 or affordable <= _SMALL_CHUNK
        size = _SMALL_CHUNK if is_short and not self.in_numpy else _LARGE_CHUNK
        size = min(size, _SAMPLE_ENTRIES // self.sample_size + 1)
        return size, min(size, affordable)


def _room_for(outputs: int) -> int:
    return next(room for room in (1, 32, _SMALL_CHUNK, 2048, _LARGE_CHUNK) if room >= outputs)


def read_scheme(scheme: Any, default: Callable[[], Integrator]) -> Integrator:
    if scheme is not None and not isinstance(scheme, Integrator):
        raise TypeError(
            f"`scheme` cannot be {scheme!r}. Pass an instance, such as `schemes.CFCT()`."
        )
    return scheme or default()


def as_columns(
    y0: AnyArray, rows: int, dtype: Any, copies: int = 1
) -> Inexact[Array, "rows columns"]:
    """Complex if `dtype` is, and in NumPy unless it is traced."""
    columns = on_host(y0).reshape(rows, -1).astype(jnp.result_type(dtype, y0))
    return library_of(columns).tile(columns, copies)
