"""The flow of a system under a pulse: samples become moments, and a scheme takes the steps."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import engines
from .._compiling import compiled_lightly
from .._inputs import (
    AnyArray,
    StateLike,
    is_concrete,
    is_traced,
)
from ..engines.effort import seconds_by_factors, seconds_by_series, seconds_by_splitting
from ..engines.series import longest_step
from ..engines.sharding import largest_in_batch, typed_alike
from ..pulses import PiecewiseConstant, Pulse
from ..schemes import Cayley6, CommutatorFree, Quadrature, Scheme, Split
from ..schemes.decaying import Radau, Taylor
from ..schemes.named import ConstantStep
from ..schemes.scheme import Integrator
from ..systems import Ensemble, Hamiltonian, System
from ..systems.members import closed_part
from ..systems.system import with_drift
from . import by_series as series
from .by_factors import by_factors, by_table, frame_of, generators_for
from .by_splitting import by_splitting, require_splittable
from .flow import Burden, Flow, Moments, Passage, as_columns, read_scheme
from .members import advance_members, split_members
from .sampling import (
    arrays_of,
    compiled_sampler,
    reads_traced_values,
    vectorised,
    with_rates_checked,
)
from .time_grid import TimeGrid, legendre_moments, make_grid, quadrature_nodes

# What takes the steps of each kind of scheme. Any other is a product of factors.
_WAYS = {Taylor: series.by_series, Radau: series.by_collocation, Split: by_splitting}
_CAYLEY6, _CONSTANT_STEP = {degree: Cayley6(degree=degree) for degree in (3, 4)}, ConstantStep()
_SCAN = engines.Method("scan", "checkpoint")
# The pulse's mean size is judged from so many steps, which is also the size of a small chunk.
_GLANCES = 256
_FEW_ENTRIES = 2**17


def default_scheme(system: System, pulse: Any) -> Integrator:
    """What `scheme=None` stands for.

    A traced `Lindbladian` may turn out to be stiff, so its scheme has a fallback, which has to be
    compiled too. Choosing the scheme while the system is concrete spares that.
    """
    is_constant = pulse is None or isinstance(pulse, PiecewiseConstant)
    # The higher degree halves the steps where large energies set them, which in a qubit is rare.
    closed = _CONSTANT_STEP if is_constant else _CAYLEY6[4 if system.size > 2 else 3]
    return series.series_for(system, is_constant) or closed


class DrivenFlow(Flow):
    name = "pulse"
    declare = "`pulses.Function(f, params, duration, breakpoints=[...])`"

    def __init__(
        self, system: System, pulse: Any, y0: StateLike, scheme: Any, adjoint: str, engine: str
    ):
        check_system(system)
        self.system, self.y0, self.state_kind = system, system.read_state(y0), system.state_kind
        self.scheme = read_scheme(scheme, lambda: default_scheme(system, pulse))
        self._layout = layout = generators_for.eval_shape(system, self._solver or self.scheme)
        copies = len(system) if isinstance(system, Ensemble) else 1
        self.initial = as_columns(self.y0, layout.size, layout.dtype, copies)
        self._copies, self._columns = copies, self.initial.shape[1] // copies
        if isinstance(self.scheme, Taylor):
            self.method = engines.choose_series_method(engine, adjoint)
        elif isinstance(self.scheme, Split):
            require_splittable(system)
            self.method = engines.choose_split_method(engine, adjoint, system.is_unitary)
        else:
            unitary = system.is_unitary and isinstance(self.scheme, CommutatorFree)
            self.method = engines.choose_method(engine, adjoint, layout if unitary else None)
        self.is_iterative = self._solver is not None and not engines.is_direct(layout)
        self.dims = closed_part(system).dims
        self.watched, self.may_grow = system.space is not None, system.may_grow
        self._pulse, self.is_function = vectorised(pulse, system), callable(pulse)
        self.knots, self._arrays = np.empty(0), arrays_of(self._pulse)
        if isinstance(pulse, Pulse):
            self.knots = pulse.knots()
            if pulse.half_waves is not None:
                self.is_function, self.half_waves = False, pulse.half_waves
                self.bandwidth = np.pi * pulse.half_waves / self.knots[-1]
        self.traced = not is_concrete(system, self.initial, self.knots, self._arrays)
        if self.is_function and not self.traced:
            self.traced = reads_traced_values(self._pulse)
        self.in_numpy = not self.traced and _is_kernel_alone(system, self.method)
        if self.in_numpy:
            assert isinstance(self.scheme, Scheme)  # as the kernel takes no other
            with np.errstate(all="ignore"):
                self._frame = frame_of(system.generators(), self.initial, self.scheme, True)
        self._glances: np.ndarray | None = None

    def under(self, pulse: Pulse) -> Self:
        """The same concrete flow under a pulse that differs in its numbers, for given grids."""
        other = copy.copy(self)
        other._pulse, other._arrays, other.watched = pulse, arrays_of(pulse), False
        if self.is_function:
            other._compiled = self._compiled
        return other

    def advance(self, grid: TimeGrid, state: Any, quadrature: Quadrature) -> Passage:
        nodes, scheme = quadrature_nodes(grid, quadrature), self.scheme
        samples, span = self._sample(nodes), grid.ends[1] - grid.ends[0]
        samples = with_rates_checked(
            self.system, samples, nodes, span, lambda: self._glance_over(grid.ends)
        )
        moments = legendre_moments(grid.edges, with_drift(samples), quadrature, scheme.moment_count)
        if self.in_numpy:
            assert isinstance(scheme, CommutatorFree)  # as the kernel takes no other
            return by_table(self._frame, state, moments, grid, scheme, self.method)
        given = self.initial, state, moments, grid
        if not isinstance(scheme, Taylor):
            return _advance(self.system, *given, scheme, self.method)
        if scheme.fallback is None:
            return _advance(series.without_idle_jumps(self.system), *given, scheme, self.method)
        if not is_traced(self.system, moments):
            stiff = self._is_stiff(np.asarray(moments)[:, 0], _shares(grid))
            if stiff.all() or not stiff.any():  # which spares compiling the other way
                return _advance_one_way(bool(stiff.any()), self.system, *given, scheme, self.method)
        return _advance_either(self.system, *given, scheme, self.method)

    def unpack(self, states: Any) -> Any:
        if not isinstance(self.system, Ensemble):
            return super().unpack(states)
        members = split_members(states, len(self.system))
        return members.reshape(*members.shape[:2], *self.y0.shape)

    def signal(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(self._sample(times)) * self._control_norms

    def seconds_per_step(self, grid: TimeGrid) -> float:
        scheme, engine, columns = self.scheme, self.method.engine, self._columns
        if isinstance(scheme, Split):
            return self._copies * seconds_by_splitting(scheme._stages, self.system.size, columns)
        if not isinstance(scheme, Taylor):
            return self._copies * seconds_by_factors(scheme, self._layout, columns, engine)
        areas, (scales, entries) = self._areas(grid.ends) / grid.size, self._extent
        stiff, seconds = self._is_stiff(areas, np.array([1 / grid.size])), 0.0
        if not stiff.all():
            angle = np.max(np.add(*scales) @ areas[0], where=~stiff, initial=0)
            kets = len(self.initial) // self.system.size * columns
            seconds += seconds_by_series(angle, int(entries.max()), self.system.size, kets, engine)
        if scheme.fallback is not None and stiff.any():
            seconds += seconds_by_factors(scheme.fallback, self._layout, columns, "scan")
        return self._copies * seconds

    def burden(self, times: np.ndarray) -> Burden:
        if not isinstance(self.scheme, Taylor):
            return Burden()
        areas, share = self._areas(times), np.array([1 / max(len(times), 8)])
        turning, damping = (scale @ areas[0] for scale in self._extent.scales)
        forced = series.is_worth_forcing(self.system, turning + damping)
        if isinstance(self.scheme.fallback, Radau):
            forced = forced & ~self._is_stiff(share * areas, share)
        return Burden(*(float(np.max(each * forced)) for each in (turning, damping)))

    @property
    def too_long(self) -> str | None:
        """Why the states can be NaN, where the steps are split, or are the series' alone."""
        if isinstance(self.scheme, Split) and self.may_grow:
            return (
                "The solution is not finite. Parts of a split step run backwards, and amplify what "
                "should decay; take more `steps`, let `tol` choose them, or pass `Split(2)`, which "
                "has no such part. Failing that, the solution overflowed, or an input was NaN."
            )
        if self.traced or not isinstance(self.scheme, Taylor) or self.may_grow:
            return None
        return (
            f"The solution is not finite. A step spans more than {longest_step():.0e} radians or "
            "e-folds of decay, or an iterative solve did not converge. Check the units, take more "
            "`steps`, or let `tol` choose them."
        )

    @property
    def _solver(self) -> Integrator | None:
        """The scheme that solves linear systems, if any does."""
        if isinstance(self.scheme, Split):
            return None
        return self.scheme.fallback if isinstance(self.scheme, Taylor) else self.scheme

    def _sample(self, times: Any) -> Float[Any, "*times controls"]:
        if self.traced:
            return self._pulse(times)
        if not self.is_function:
            return self.in_batches(self._pulse, times)
        return self.in_batches(lambda batch: self._compiled(batch, *self._arrays), times)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Array]:
        return compiled_sampler(self._pulse, self.batch_size(1))

    def _glance_over(self, times: AnyArray) -> Float[np.ndarray, "samples controls"]:
        """The sizes of the amplitudes here and there, between the times of the first call."""
        if self._glances is None:
            grid = make_grid(np.asarray(times)[[0, -1]], np.empty(0), _GLANCES)
            samples = np.asarray(self._sample(quadrature_nodes(grid, self.scheme.quadrature)))
            self._glances = np.abs(np.concatenate(samples))
        return self._glances

    def _areas(self, times: AnyArray) -> Float[np.ndarray, "1 controls+1"]:
        """About the integrals of the weights' sizes."""
        means = np.append(1, self._glance_over(times).mean(axis=0))
        return float(times[-1] - times[0]) * np.nan_to_num(means, posinf=0)[None]

    def _is_stiff(self, areas: np.ndarray, shares: AnyArray) -> Bool[np.ndarray, "*members"]:
        """Whether each member leaves such steps to the fallback of the series."""
        scheme, scales = cast(Taylor, self.scheme), self._extent.scales
        stiff = series.is_stiff(scheme, scales, areas, shares, self.system.size)
        return np.asarray(stiff) & (scheme.fallback is not None)

    @functools.cached_property
    def _extent(self) -> series.Extent:
        return series.extent_of(self.system)

    @functools.cached_property
    def _control_norms(self) -> np.ndarray:
        return self.system.control_norms()


def _is_kernel_alone(system: System, method: engines.Method) -> bool:
    """Whether the kernel does all the heavy work, on arrays that lie in this process's memory."""
    arrays = (leaf for leaf in jax.tree.leaves(system) if isinstance(leaf, jax.Array))
    is_local = all(len(array.devices()) == 1 for array in arrays)
    return isinstance(system, Hamiltonian) and method.engine == "native" and is_local


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"`system` cannot be a {type(system).__name__}. Pass `Hamiltonian(drift, controls)` "
            "or `Generator(drift, controls)`."
        )
    if system.is_batch:
        raise ValueError(
            "`system` is a batch of systems. Map over it with `jax.vmap`, or wrap it in `Ensemble`."
        )


def _is_brief(
    system: System,
    initial: Array,
    state: Array,
    moments: Moments,
    grid: TimeGrid,
    scheme: Integrator,
    method: engines.Method,
) -> bool:
    """Whether the kernel does the work, and leaves XLA only a few numbers to handle."""
    members = len(system) if isinstance(system, Ensemble) else 1
    entries = members * (moments.size + system.size**2) + len(grid.stops) * state.size
    return method.engine == "native" and entries <= _FEW_ENTRIES


@compiled_lightly(_is_brief, functools.partial(jax.jit, static_argnums=6))
@jax.default_matmul_precision("highest")
def _advance(
    system: System,
    initial: Array,
    state: Array,
    moments: Moments,
    grid: TimeGrid,
    scheme: Integrator,
    method: engines.Method,
) -> Passage:
    if isinstance(system, Ensemble):
        advance = functools.partial(_advance, scheme=scheme, method=method)
        return advance_members(advance, system, initial, state, moments, grid)
    if len(state) > 64:  # XLA would spend seconds on folding operators that are constants
        system = jax.lax.optimization_barrier(system)
    way = _WAYS.get(type(scheme), by_factors)
    return way(system, initial, state, moments[:, : scheme.moment_count], grid, scheme, method)


def _advance_one_way(stiff: bool, system: System, *given: Any) -> Passage:
    """`_advance`, by the series or by its fallback."""
    initial, state, moments, grid, scheme, method = given
    scheme, method = (scheme.fallback, _SCAN) if stiff else (scheme, method)
    passage = _advance(system, initial, state, moments, grid, scheme, method)
    return passage._replace(fell_back=np.full(len(moments), stiff))


@functools.partial(jax.jit, static_argnames="method")
def _advance_either(
    system: System,
    initial: Array,
    state: Array,
    moments: Moments,
    grid: TimeGrid,
    scheme: Taylor,
    method: engines.Method,
) -> Passage:
    """Chooses while the program runs. Each member of a batch goes the way that it would alone."""
    if isinstance(system, Ensemble):
        advance = functools.partial(_advance_either, scheme=scheme, method=method)
        return advance_members(advance, system, initial, state, moments, grid)
    areas, scales = jax.lax.stop_gradient(moments[:, 0]), series.extent_of(system).scales
    stiff = series.is_stiff(scheme, scales, areas, _shares(grid), system.size)

    def if_chosen(way: bool) -> Passage:
        """A way that no member takes is skipped. On it, the others have nothing to do."""
        given = system, initial, state, jnp.where(stiff == way, moments, 0), grid, scheme, method

        def take() -> Passage:
            return typed_alike(jax.tree.map(jnp.asarray, _advance_one_way(way, *given)), stiff)

        def skip() -> Passage:
            blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(take))
            return typed_alike(blank, given)

        return jax.lax.cond(largest_in_batch(stiff == way), take, skip)

    return jax.tree.map(functools.partial(jnp.where, stiff), if_chosen(True), if_chosen(False))


def _shares(grid: TimeGrid) -> Float[AnyArray, " steps"]:
    """Of the whole span."""
    return (grid.edges[1:] - grid.edges[:-1]) / (grid.ends[1] - grid.ends[0]).clip(1e-37)
