"""The flow of a system under a pulse: samples become weights, and weights a product of factors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import engines
from .._inputs import is_traced
from ..pulses import PiecewiseConstant, Pulse
from ..pulses.function import amplitudes_of
from ..schemes import Cayley6, CommutatorFree, Quadrature, Scheme
from ..schemes.named import ConstantStep
from ..systems import Hamiltonian, System
from .energy import damping_bound, jitter, restore_mean, spectral_bound, speeds, take_out_mean
from .flow import Flow, Passage, as_columns, read_scheme, read_state
from .grid import Grid, legendre_moments, quadrature_nodes


class DrivenFlow(Flow):
    name = "pulse"
    declare = "`pulses.Function(f, params, duration, breakpoints=[...])`"

    def __init__(self, system: System, pulse: Any, y0: Any, scheme: Any, adjoint: str, engine: str):
        check_system(system)
        self.system = system
        self.y0 = read_state(y0, system.size)
        self.initial = as_columns(self.y0, _generators(system))
        constant = pulse is None or isinstance(pulse, PiecewiseConstant)
        self.scheme = read_scheme(scheme, ConstantStep if constant else Cayley6)
        self.method = engines.choose_method(
            engine, adjoint, unitary_product=_is_unitary_product(system, self.scheme)
        )
        self._pulse, self.knots, self.is_function = _vectorised(pulse), np.empty(0), callable(pulse)
        if isinstance(pulse, Pulse):
            self.knots = pulse.knots()
            if pulse.half_waves is not None:
                self.is_function, self.half_waves = False, pulse.half_waves
                self.bandwidth = np.pi * pulse.half_waves / self.knots[-1]
        probe = jax.make_jaxpr(lambda times: self._pulse(times))(jnp.zeros(1))
        (_, amplitudes), controls = probe.out_avals[0].shape, len(system.controls)
        if amplitudes != controls:
            raise ValueError(
                f"`pulse` gives {amplitudes} amplitudes, but `system` has {controls} controls. "
                "Give one for each; a pulse's array has the shape (count, controls)."
            )
        self.traced = is_traced(system, self.initial, probe.consts, self.knots)

    def advance(self, grid: Grid, state: Any, quadrature: Quadrature) -> Passage:
        samples = self._sample(quadrature_nodes(grid, quadrature))
        moments = _moments(grid.edges, samples, quadrature, self.scheme.moment_count)
        return _advance(self.system, moments, grid, self.initial, state, self.scheme, self.method)

    def signal(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(self._sample(times)) * self._control_norms

    def _sample(self, times: Any) -> Float[Any, "*times controls"]:
        if self.traced or not self.is_function:
            return self._pulse(times)
        return self.in_batches(self._pulse, np.asarray(times))

    @functools.cached_property
    def _control_norms(self) -> np.ndarray:
        return np.abs(np.asarray(self.system.controls)).sum(axis=-1).max(axis=-1)


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"`system` cannot be a {type(system).__name__}. Pass `Hamiltonian(drift, controls)` "
            "or `Generator(drift, controls)`."
        )
    if system.drift.ndim != 2:
        raise ValueError("`system` is a batch of systems. Map over it with `jax.vmap`.")


def _is_unitary_product(system: System, scheme: Scheme) -> bool:
    return isinstance(system, Hamiltonian) and isinstance(scheme, CommutatorFree)


@jax.jit
def _generators(system: System) -> Array:
    return system.generators()


def _vectorised(pulse: Any) -> Callable[[Any], Float[Array, "*times controls"]]:
    if pulse is None:
        return lambda times: jnp.zeros((*times.shape, 0))
    if isinstance(pulse, Pulse):
        if pulse.duration.ndim != 0:
            raise ValueError("`pulse` is a batch of pulses. Map over it with `jax.vmap`.")
        return pulse
    if callable(pulse):
        at_each = jax.vmap(functools.partial(amplitudes_of, pulse))
        return lambda times: _with_shape(at_each(times.ravel()), times.shape)
    raise TypeError(
        f"`pulse` cannot be a {type(pulse).__name__}. Pass a pulse, such as "
        "`pulses.PiecewiseConstant(values, duration)`, or one function of t for all controls."
    )


def _with_shape(values: Array, shape: tuple[int, ...]) -> Array:
    return values.reshape(*shape, values.shape[-1])


@functools.partial(jax.jit, static_argnames="count")
def _moments(
    edges: Array, samples: Float[Array, "steps nodes controls"], quadrature: Quadrature, count: int
) -> Float[Array, "steps count controls+1"]:
    """A_k of step s is `sum_j moments[s, k, j] G_j`. The drift is a control of amplitude 1."""
    amplitudes = jnp.pad(samples, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    return legendre_moments(edges, amplitudes, quadrature, count)


@functools.partial(jax.jit, static_argnames="method")
@jax.default_matmul_precision("highest")
def _advance(
    system: System,
    moments: Float[Array, "steps count controls+1"],
    grid: Grid,
    initial: Array,
    state: Array,
    scheme: Any,
    method: engines.Method,
) -> Passage:
    if system.size > 64:  # XLA would spend seconds on folding operators that are constants
        system = jax.lax.optimization_barrier(system)
    generators, stops = system.generators(), jnp.asarray(grid.stops)
    operators, rates = take_out_mean(generators, initial, scheme)
    if _is_unitary_product(system, scheme):
        weights = jax.vmap(scheme.exponents)(moments).reshape(-1, len(operators))
        states = engines.product(
            operators, weights, state, stops * len(scheme.rows), scheme.poles, method
        )
    else:
        states = engines.step_through(
            scheme, lambda step: jnp.tensordot(step, operators, 1), moments, state, stops
        )
    areas, bounds = jnp.abs(jax.lax.stop_gradient(moments[:, 0])), spectral_bound(operators)
    turning = speeds(generators, initial)
    unitary = isinstance(system, Hamiltonian)
    return Passage(
        states=restore_mean(states, moments[:, 0] @ rates, stops),
        stiffness=areas @ bounds,
        damping=jnp.zeros(len(areas)) if unitary else areas @ damping_bound(operators),
        sensitivity=areas.sum(axis=0) @ turning + jitter(grid.edges, moments[:, 0] * turning),
    )
