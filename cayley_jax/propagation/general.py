"""The flow of `y' = A(t) y` for any matrix function A."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import engines
from .._inputs import is_traced, promote
from ..pulses.function import call_traced, read_breakpoints
from ..schemes import Cayley6, Quadrature
from .flow import (
    Flow,
    Passage,
    in_batches,
    read_scheme,
    read_state,
    restore_mean,
    spectral_bound,
    speeds,
    take_out_mean,
)
from .grid import Grid, quadrature_nodes

# Matrix entries to hold at once where A is evaluated for many times.
_BATCH_ENTRIES = 2**18


class GeneralFlow(Flow):
    name = "A"
    declare = "`integrate(..., breakpoints=[...])`"
    resolving_steps = None

    def __init__(
        self, function: Any, y0: Any, breakpoints: Any, scheme: Any, adjoint: str, engine: str
    ):
        if not callable(function):
            raise TypeError("`A` must be a function of t. For a constant, pass `lambda t: matrix`.")
        self._matrix: Callable[[Array], Array] = lambda t: promote(call_traced(function, t, "A"))
        probe = jax.vmap(self._matrix)(jnp.zeros(1))[0]
        if probe.ndim != 2 or probe.shape[0] != probe.shape[1]:
            raise ValueError(f"`A` returned shape {probe.shape}. Return a square matrix.")
        self.y0 = read_state(y0, len(probe))
        self.initial = self.y0.reshape(len(probe), -1).astype(jnp.result_type(probe, self.y0))
        self.knots = read_breakpoints(breakpoints)
        self.scheme = read_scheme(scheme, Cayley6)
        self.method = engines.choose_method(engine, adjoint, unitary_product=False)
        self.traced = is_traced(jnp.add(probe, 0), self.initial, self.knots)
        # Compiled for this flow alone: A may read variables that change before the next call.
        self._compiled_advance, self._compiled_signal = (
            jax.jit(self._advance),
            jax.jit(self._signal),
        )

    def advance(self, grid: Grid, state: Any, quadrature: Quadrature) -> Passage:
        return self._compiled_advance(grid, state, quadrature)

    def signal(self, times: np.ndarray) -> np.ndarray:
        return in_batches(self._compiled_signal, times, min(2**26 // self.signal_cost + 1, 2**15))

    @property
    def signal_cost(self) -> int:
        return len(self.initial) ** 2

    @jax.default_matmul_precision("highest")
    def _advance(self, grid: Grid, state: Array, quadrature: Quadrature) -> Passage:
        to_moments = quadrature.moments(self.scheme.moment_count)

        def moments_of(step: tuple[Array, Array]) -> Array:
            width, nodes = step
            return width * jnp.tensordot(to_moments, jax.vmap(self._matrix)(nodes), 1)

        def shifted(moments: Array) -> tuple[Array, Array]:
            return take_out_mean(moments, self.initial, self.scheme)

        @jax.checkpoint
        def measure(step: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            first = moments_of(step)[:1]
            rest, phase = shifted(first)
            return phase[0], spectral_bound(rest[0]), speeds(first, self.initial)[0]

        steps, stops = (jnp.diff(grid.edges), quadrature_nodes(grid, quadrature)), grid.stops
        states = engines.step_through(
            self.scheme, lambda step: shifted(moments_of(step))[0], steps, state, jnp.asarray(stops)
        )
        phases, stiffness, angles = self._map(measure, steps)
        return Passage(restore_mean(states, phases, stops), stiffness, angles.sum())

    def _signal(self, times: Array) -> Array:
        """A times a vector of scattered phases, which no change of A is likely to leave alone."""
        vector = np.exp(1j * np.arange(len(self.initial)) ** 2)
        return self._map(lambda t: jnp.sum(self._matrix(t) * vector, axis=1), times)

    def _map(self, f: Callable[[Any], Any], inputs: Any) -> Any:
        return jax.lax.map(f, inputs, batch_size=max(_BATCH_ENTRIES // self.signal_cost, 1))
