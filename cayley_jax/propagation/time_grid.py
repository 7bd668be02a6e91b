"""The time grid: steps no longer than asked for, with every output time and knot on an edge.

Concrete times are handled in NumPy, so that a new number of steps compiles nothing. Traced
times go through the same code in `jax.numpy`, where the number of steps cannot depend on
them: the grid then ends in spare steps of no length, which the engines skip.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._compiling import compiled_unless_numpy
from .._inputs import (
    AnyArray,
    as_count,
    as_real,
    clip,
    epsilon,
    is_traced,
    namespace,
    promote,
    spoil,
    stacked,
    without_explicit_axes,
)
from .._memory import require_memory
from ..schemes import Quadrature
from ..schemes.quadratures import combine

_ENTRIES_PER_STEP = 6  # making a grid takes a dozen real arrays of its length


class TimeGrid(NamedTuple):
    edges: Float[np.ndarray | Array, " steps+1"]
    stops: Int[np.ndarray | Array, " outputs"]  # the number of steps before each output
    margin: Any  # see `margin_of`
    ends: Float[np.ndarray | Array, "2"]  # of the whole grid, of which this may be one chunk

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def halved(self) -> "TimeGrid":
        starts, ends = self.edges[:-1], self.edges[1:]
        xp = namespace(self.edges)
        halves = xp.stack([starts, (starts + ends) / 2], axis=1).ravel()
        return self._replace(edges=xp.concatenate([halves, ends[-1:]]), stops=2 * self.stops)

    def padded(self, steps: int, outputs: int) -> "TimeGrid":
        """The same concrete grid in larger arrays, so that it can share a compiled program."""
        edges = np.pad(self.edges, (0, steps - self.size), mode="edge")
        stops = np.pad(self.stops, (0, outputs - len(self.stops)), mode="edge")
        return self._replace(edges=edges, stops=stops)


@compiled_unless_numpy
def quadrature_nodes(grid: TimeGrid, quadrature: Quadrature) -> Float[Array, "steps nodes"]:
    """Where to sample. A node on an edge moves just inside, to the right side of any jump."""
    starts, ends = grid.edges[:-1, None], grid.edges[1:, None]
    nodes = starts + np.array(quadrature.nodes, starts.dtype) * (ends - starts)
    inside = clip(nodes, starts + grid.margin, np.inf)
    return clip(inside, -np.inf, ends - grid.margin)


@compiled_unless_numpy
def legendre_moments(
    edges: AnyArray, samples: Inexact[Any, "steps nodes *shape"], quadrature: Quadrature, count: int
) -> Inexact[Any, "steps count *shape"]:
    """`A_1, ..., A_count` of each step, from samples at its `quadrature_nodes`."""
    widths = (edges[1:] - edges[:-1]).astype(np.finfo(samples.dtype).dtype)
    sums = combine(quadrature.moments(count), samples, axis=1)
    return widths.reshape(-1, *[1] * (sums.ndim - 1)) * sums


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
        array = stacked([xp.zeros_like(array), array])
    forward = xp.diff(array) >= 0
    if is_traced(array):
        return spoil(array, forward.all())
    if not (forward.all() or (np.diff(array) <= 0).all()):
        signs = np.sign(np.diff(array))
        at = int(np.argmax(signs == -signs[signs != 0][0]))
        raise ValueError(
            f"`times` must increase throughout, or decrease, but turn to go from {array[at]:g} to "
            f"{array[at + 1]:g}. Sort them, or make one call for each direction."
        )
    return given if given.ndim else promote(array)


class CutSteps(int):
    """A number of steps that the output times cut, but do not raise to one for each."""


def read_steps(steps: Any) -> int:
    count = as_count(steps, "steps")
    require_memory(
        _ENTRIES_PER_STEP * count,
        f"The time grid of `steps={count}`",
        "Take fewer steps, or propagate the span in parts.",
    )
    return count


def margin_of(times: Any) -> Any:
    """Times closer than this may differ by rounding alone."""
    if is_traced(times):
        return 4 * epsilon() * jnp.abs(jax.lax.stop_gradient(times)).max()
    return 4 * epsilon() * np.abs(np.asarray(times, float)).max()


def make_grid(times: Any, knots: Any, steps: int) -> TimeGrid:
    """Equal steps of at most `span / steps` from knot to knot, cut again at the output times."""
    return without_explicit_axes(functools.partial(_make_grid, steps=steps), times, knots)


def _make_grid(times: Any, knots: Any, steps: int) -> TimeGrid:
    xp, margin = namespace(times, knots), margin_of(times)
    times = xp.asarray(times, float)
    inner, in_use, on_knot = _inner_edges(times, xp.asarray(knots, float), steps)

    # An output replaces an edge that it meets. But a traced knot may part from the output, so
    # it stays, sorted after it: the empty step between them carries the derivative.
    nearest = times[xp.minimum(xp.searchsorted(times, inner - margin), len(times) - 1)]
    kept = in_use & ((abs(nearest - inner) > margin) | (on_knot & (xp is jnp)))
    sort_keys = xp.concatenate([times, xp.where(kept, inner + margin, xp.inf)])
    order = xp.argsort(sort_keys, stable=True)
    edges = xp.concatenate([times, xp.where(kept, inner, times[-1])])[order]
    stops = xp.argsort(order)[: len(times)]  # the places that the outputs went to
    used = edges if xp is jnp else edges[: stops[-1] + 1]
    return TimeGrid(used, stops, margin, xp.stack([times[0], times[-1]]))


def _inner_edges(times: Any, knots: Any, steps: int) -> tuple[Any, Any, Any]:
    """The edges between the first time and the last; which are in use; and which are knots."""
    xp = namespace(times, knots)
    marks, counts = _pieces(times, knots, steps)
    before = xp.concatenate([xp.zeros(1, int), xp.cumsum(counts)])
    index = xp.arange(1, steps + len(counts) if xp is jnp else before[-1])
    piece = xp.minimum(xp.searchsorted(before, index, side="right"), len(counts)) - 1
    fraction = (index - before[piece]) / xp.maximum(counts[piece], 1)
    return marks[piece] + fraction * xp.diff(marks)[piece], index < before[-1], fraction == 0


def equivalent_steps(times: Any, knots: Any, steps: int) -> int:
    """Raises `steps` to one for each output interval, then as far as leaves the grid the same."""
    steps = max(steps, len(times) - 1)
    if is_traced(times, knots):
        return steps
    times, knots = np.asarray(times, float), np.asarray(knots, float)
    marks, counts = _pieces(times, knots, steps)
    longest = np.max(np.diff(marks) / counts.clip(1))
    nearest = round((times[-1] - times[0]) / longest) if longest > 0 else steps
    for candidate in range(nearest, max(steps, nearest - 2), -1):
        if np.array_equal(_pieces(times, knots, candidate)[1], counts):
            return candidate
    return steps


def inner_knots(times: Any, knots: Any) -> Any:
    """Which knots lie between the first time and the last."""
    margin = margin_of(times)
    return (knots > times[0] + margin) & (knots < times[-1] - margin)


def _pieces(times: Any, knots: Any, steps: int) -> tuple[Any, Any]:
    """The ends of the pieces between knots, and the steps in each. Unused pieces come last."""
    xp, inside = namespace(times, knots), inner_knots(times, knots)
    marks = xp.concatenate([times[:1], xp.sort(xp.where(inside, knots, times[-1])), times[-1:]])
    span = times[-1] - times[0]
    per_time = steps / xp.where(span > 0, span, xp.inf)
    shares = xp.diff(marks) * per_time - xp.minimum(margin_of(times) * per_time, 0.25)
    counts = xp.ceil(xp.clip(xp.nan_to_num(shares), 1, steps)).astype(int)
    return marks, xp.where(xp.arange(len(counts)) <= inside.sum(), counts, 0)
