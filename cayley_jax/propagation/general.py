"""The flow of `y' = A(t) y` for any matrix function A."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import engines
from .._compiling import compiled_as_now
from .._inputs import is_concrete, promote, working_dtype
from ..engines.effort import seconds_by_factors
from ..operators import Dense
from ..pulses.function import call_traced, read_breakpoints, takes_more_than_time
from ..schemes import Cayley6, Quadrature, Scheme, Split
from ..systems.system import read_columns
from .energy import bounds, jitter, restore_mean, speeds, take_out_mean
from .flow import Flow, Passage, as_columns, read_scheme
from .time_grid import TimeGrid, legendre_moments, quadrature_nodes


def check_matrix_function(function: Any) -> None:
    if not callable(function):
        raise TypeError("`A` must be a function of t. For a constant, pass `lambda t: matrix`.")
    if takes_more_than_time(function):
        raise TypeError(
            "`A` takes more arguments than t. It gives the matrix of `y' = A(t) y` and not the "
            "slope, so pass `lambda t: matrix`."
        )


class GeneralFlow(Flow):
    name = "A"
    declare = "`integrate(..., breakpoints=[...])`"
    is_function = True

    def __init__(
        self, function: Any, y0: Any, breakpoints: Any, scheme: Any, adjoint: str, engine: str
    ):
        self._matrices = jax.vmap(lambda t: promote(call_traced(function, t, "A")))
        probe = jax.make_jaxpr(self._matrices)(np.zeros(1))
        shape, dtype = probe.out_avals[0].shape[1:], probe.out_avals[0].dtype
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"`A` returned shape {shape}. Return a square matrix.")
        self.y0 = read_columns(y0, shape[0])
        self.initial = as_columns(self.y0, shape[0], dtype)
        self.sample_size = shape[0] ** 2
        self.knots = read_breakpoints(breakpoints)
        if isinstance(scheme, Split):
            raise ValueError(
                "`schemes.Split` cannot tell kinetic from potential energy in a matrix `A`. "
                "Call `propagate` with a `FourierGrid`'s `hamiltonian`, or leave `scheme` out."
            )
        self.scheme = read_scheme(scheme, Cayley6)
        if not isinstance(self.scheme, Scheme):
            raise TypeError("`integrate` takes a scheme of factors, such as `schemes.Cayley6()`.")
        self._factors = self.scheme
        self._layout = Dense(jax.ShapeDtypeStruct(shape, dtype))  # pyright: ignore[reportArgumentType]
        if engine == "native":
            raise ValueError(
                '`engine="native"` cannot run a matrix function. Leave `engine` at "auto", or call '
                "`propagate` with a `Hamiltonian` or a `Generator`."
            )
        self.method = engines.choose_method(engine, adjoint, unitary=None)
        self.traced = not is_concrete(self.initial, probe.consts, self.knots)

    def advance(self, grid: TimeGrid, state: Any, quadrature: Quadrature) -> Passage:
        nodes, count = quadrature_nodes(grid, quadrature), self.scheme.moment_count
        if not self.traced:
            samples = self.in_batches(self._compiled, np.asarray(nodes))
            moments = legendre_moments(grid.edges, samples, quadrature, count)
            return _advance_sampled(moments, grid, self.initial, state, self.scheme)

        # A traced grid comes whole, too long to sample ahead, so each step samples for itself.
        def moments_of(step: tuple[Array, Array]) -> Array:
            edges, nodes = step
            return legendre_moments(edges, self._matrices(nodes)[None], quadrature, count)[0]

        steps = jnp.column_stack([grid.edges[:-1], grid.edges[1:]]), nodes
        return _advance(moments_of, steps, grid, self.initial, state, self._factors)

    @functools.cached_property
    def _compiled(self) -> Callable[[Array], Array]:
        return compiled_as_now(self._matrices, np.zeros(self.batch_size(1), working_dtype()))

    def seconds_per_step(self, grid: TimeGrid) -> float:
        return seconds_by_factors(self.scheme, self._layout, self.initial.shape[1], "scan")

    def signal(self, times: np.ndarray) -> np.ndarray:
        """A times a vector of scattered phases, which no change of A is likely to leave alone."""
        vector = np.exp(1j * np.arange(len(self.initial)) ** 2)
        return self.in_batches(lambda times: np.asarray(self._compiled(times)) @ vector, times)


@jax.default_matmul_precision("highest")
def _advance(
    moments_of: Callable[[Any], Array],
    steps: Any,
    grid: TimeGrid,
    initial: Array,
    state: Array,
    scheme: Scheme,
) -> Passage:
    def shifted(step: Any) -> Array:
        return take_out_mean(Dense(moments_of(step)), initial, scheme)[0].dense()

    @jax.checkpoint
    def measure(step: Any) -> tuple[Array, ...]:
        first = Dense(moments_of(step)[:1])
        rest, phase = take_out_mean(first, initial, scheme)
        return tuple(value[0] for value in (phase, *bounds(rest), speeds(first, initial)))

    stops = jnp.asarray(grid.stops)
    states = engines.step_through(scheme, shifted, steps, state, stops)
    phases, stiffness, damping, angles = jax.lax.map(measure, steps)
    sensitivity = angles.sum() + jitter(grid.edges, angles[:, None])
    return Passage(restore_mean(states, phases, stops), stiffness, damping, sensitivity)


_advance_sampled = jax.jit(functools.partial(_advance, lambda moments: moments))
