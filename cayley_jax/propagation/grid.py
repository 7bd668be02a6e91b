"""The time grid: steps no longer than asked for, with every output time and knot on an edge.

Concrete times are handled in NumPy, so that a new number of steps compiles nothing. Traced
times go through the same code in `jax.numpy`, where the number of steps cannot depend on
them: the grid then ends in spare steps of no length, which the engines skip.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import as_real, clip, epsilon, is_traced, promote, spoil
from ..schemes import Quadrature


def namespace(*arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


class Grid(NamedTuple):
    edges: Float[np.ndarray | Array, " steps+1"]
    stops: Int[np.ndarray | Array, " outputs"]  # the number of steps before each output
    margin: Any  # times closer than this may differ by rounding alone

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def halved(self) -> "Grid":
        starts, ends = self.edges[:-1], self.edges[1:]
        xp = namespace(self.edges)
        halves = xp.stack([starts, (starts + ends) / 2], axis=1).ravel()
        return Grid(xp.concatenate([halves, ends[-1:]]), 2 * self.stops, self.margin)

    def padded(self, steps: int, outputs: int) -> "Grid":
        """The same concrete grid in larger arrays, so that it can share a compiled program."""
        edges = np.pad(self.edges, (0, steps - self.size), mode="edge")
        stops = np.pad(self.stops, (0, outputs - len(self.stops)), mode="edge")
        return Grid(edges, stops, self.margin)


@jax.jit
def quadrature_nodes(grid: Grid, quadrature: Quadrature) -> Float[Array, "steps nodes"]:
    """Where to sample. A node on an edge moves just inside, to the right side of any jump."""
    starts, ends = grid.edges[:-1, None], grid.edges[1:, None]
    nodes = starts + jnp.array(quadrature.nodes) * (ends - starts)
    inside = clip(nodes, starts + grid.margin, jnp.inf)
    return clip(inside, -jnp.inf, ends - grid.margin)


def read_times(times: Any) -> Float[Array, " outputs"]:
    given = as_real(times, "times")
    if given.ndim > 1 or (given.ndim == 1 and len(given) < 2):
        raise ValueError(
            f"`times` has shape {given.shape}. Pass a final time, or a flat array of at least two "
            "times that begins with the time of `y0`."
        )
    xp = namespace(given)
    array = xp.asarray(given)
    if array.ndim == 0:
        array = xp.stack([xp.zeros_like(array), array])
    forward = xp.diff(array) >= 0
    if is_traced(array):
        return spoil(array, forward.all())
    if not forward.all():
        at = int(np.argmin(forward))
        raise ValueError(
            f"`times` must increase, but go back from {array[at]:g} to {array[at + 1]:g}. Sort "
            "them; a single final time must not be negative."
        )
    return promote(array)


def make_grid(times: Any, knots: Any, steps: int) -> Grid:
    """Cuts each interval between outputs and knots into equal steps of at most `span / steps`."""
    xp = namespace(times, knots)
    marks, outputs, margin = _marks(times, knots)
    counts = _counts(marks, outputs, margin, steps)
    before = xp.concatenate([xp.zeros(1, int), xp.cumsum(counts)])
    size = steps + len(counts) if xp is jnp else max(int(before[-1]), 1)
    index = xp.arange(size + 1)
    interval = xp.minimum(xp.searchsorted(before, index, side="right"), len(counts)) - 1
    fraction = (index - before[interval]) / xp.maximum(counts[interval], 1)
    edges = marks[interval] + fraction * xp.diff(marks)[interval]
    edges = xp.where(index < before[-1], edges, marks[outputs[-1]])
    return Grid(edges, before[outputs], margin)


def equivalent_steps(times: Any, knots: Any, steps: int) -> int:
    """The largest `steps` that gives the same grid: its number of steps, if they are equal."""
    if is_traced(times, knots):
        return steps
    marks, outputs, margin = _marks(times, knots)
    counts = _counts(marks, outputs, margin, steps)
    if not counts.any():
        return steps
    longest = np.max(np.diff(marks)[counts > 0] / counts[counts > 0])
    nearest = round((marks[outputs[-1]] - marks[outputs[0]]) / longest)
    for candidate in range(nearest, max(steps, nearest - 2), -1):
        if np.array_equal(_counts(marks, outputs, margin, candidate), counts):
            return candidate
    return steps


def _marks(times: Any, knots: Any) -> tuple[Any, Any, Any]:
    """Outputs and knots in order, the places of the outputs among them, and the margin."""
    xp = namespace(times, knots)
    times, knots = xp.asarray(times, float), xp.asarray(knots, float)
    margin = 4 * epsilon() * xp.abs(times).max()
    if xp is np:
        following = np.minimum(np.searchsorted(times, knots - margin), len(times) - 1)
        knots = knots[np.abs(times[following] - knots) > margin]
    else:
        margin = jax.lax.stop_gradient(margin)
    # A traced knot may part from an output that it meets, so both stay, with an empty step
    # between them that carries the derivative. The knot goes last: that step samples its left.
    order = xp.argsort(xp.concatenate([times, knots + margin]), stable=True)
    return xp.concatenate([times, knots])[order], xp.argsort(order)[: len(times)], margin


def _counts(marks: Any, outputs: Any, margin: Any, steps: int) -> Any:
    """The number of steps in each interval between marks."""
    xp = namespace(marks)
    lengths, span = xp.diff(marks), marks[outputs[-1]] - marks[outputs[0]]
    per_time = steps / xp.where(span > 0, span, xp.inf)
    shares = lengths * per_time - xp.minimum(margin * per_time, 0.25)
    index = xp.arange(len(lengths))
    used = (index >= outputs[0]) & (index < outputs[-1]) & ((lengths > 0) | is_traced(marks))
    return xp.where(used, xp.ceil(xp.clip(xp.nan_to_num(shares), 1, steps)), 0).astype(int)
