"""The default way of a system that decays: a Taylor series, and a fallback for stiff steps."""

import functools
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from .. import engines
from .._compiling import compiled_lightly, has_few_entries
from .._inputs import AnyArray, is_traced, namespace
from ..engines.series import longest_step
from ..operators import Equation, Sparse
from ..operators.equation import Scales
from ..schemes import Cayley6
from ..schemes.decaying import Radau, Taylor
from ..schemes.named import ConstantStep
from ..systems import Ensemble, Generator, Lindbladian, System
from ..systems.lindbladian import is_known_zero
from ..systems.members import member_of
from .by_factors import generators_for
from .energy import bounds, jitter, restore_mean, speeds, split_mean
from .flow import Moments, Passage
from .time_grid import TimeGrid

AnySystem = TypeVar("AnySystem", bound=System)

# A step of Radau's method costs as much as the series does over about so many e-folds, and it can
# span only a radian or so.
_STIFF_DECAY = 2000
# Likewise for the Cayley factors of a `Generator`, in radians or e-folds.
_STIFF_GENERATOR = 256
# Up to so many radians times levels, the series takes a `Generator` sooner than its fallback
# could be compiled.
_CHEAP_GENERATOR = 2e6
# A larger sparse `Generator` is as a rule a fine grid, whose norm is far beyond its state's speed.
_LARGEST_SPARSE = 4096


class Extent(NamedTuple):
    """How large a system's operators are. An ensemble's arrays have a leading axis of members."""

    scales: Scales
    entries: Array  # about the products that a term of the series takes for each ket


def series_for(system: System, is_constant: bool) -> Taylor | None:
    """The series with the fallback that this system may need, if the series suits it at all."""
    member = member_of(system)
    if isinstance(member, Lindbladian):
        may_be_stiff = is_traced(system) or member.controlled_jumps is not None
        if not may_be_stiff:
            turning, damping = extent_of(system).scales
            may_be_stiff = np.any(damping[..., 0] > _STIFF_DECAY * turning[..., 0])
        return _taylor(is_constant, Radau if may_be_stiff else None)
    if not isinstance(member, Generator):
        return None
    is_sparse = isinstance(member.drift, Sparse) and member.size <= _LARGEST_SPARSE
    if not (is_sparse or eqx.is_array(member.drift)):
        return None
    return _taylor(is_constant, ConstantStep if is_constant else Cayley6)


@functools.cache
def _taylor(is_constant: bool, fallback: type | None) -> Taylor:
    """Its tables take as long to build as a small problem takes to solve."""
    if fallback is None:
        return Taylor(is_constant)
    return Taylor(is_constant, Radau(is_constant) if fallback is Radau else fallback())


def without_idle_jumps(system: AnySystem) -> AnySystem:
    """If all its jumps are known to be zero, the system with None in their place."""
    member = member_of(system)
    if not isinstance(member, Lindbladian) or member.controlled_jumps is not None:
        return system
    if not is_known_zero(member.jumps):
        return system
    return eqx.tree_at(lambda given: member_of(given).jumps, system, None)  # pyright: ignore


def extent_of(system: System) -> Extent:
    """It holds NumPy arrays if the system is concrete, even under `jit`."""
    if is_traced(system):
        return _extent(system)
    with eval_context():
        return jax.device_get(_extent(system))


@compiled_lightly(has_few_entries, jax.jit)
def _extent(system: System) -> Extent:
    if isinstance(system, Ensemble):
        return jax.vmap(_extent)(system.members)
    equation = _equation(system)
    counts = [jnp.count_nonzero(array) for array in jax.tree.leaves(equation)]
    if equation.jumps is None:  # the steps take the mean energy out
        equation = Equation(split_mean(equation.operators, jnp.ones((system.size, 1)))[0])
    return Extent(equation.scales(), 2 * jnp.array(counts).sum() + 8 * system.size)


def is_stiff(
    scheme: Taylor, scales: Scales, areas: AnyArray, shares: AnyArray, levels: int
) -> Bool[AnyArray, "*members"]:
    """Whether each member takes the fallback, because the series would cost far more.

    The series is exact where the fallback is not, so it keeps whatever it can do cheaply.

    Args:
        scheme: the series, with its fallback.
        scales: those of the system's `Extent`.
        areas: the integral of each weight over each step.
        shares: each step's share of the whole span.
        levels: the size of the system.
    """
    turning, damping = ((abs(areas) * scale[..., None, :]).sum(axis=-1) for scale in scales)
    if isinstance(scheme.fallback, Radau):
        return (damping > _STIFF_DECAY * namespace(turning).maximum(turning, 1)).any(axis=-1)
    cheap = (shares * _CHEAP_GENERATOR / levels).clip(_STIFF_GENERATOR, longest_step() / 2)
    return (turning + damping > cheap).any(axis=-1)


def is_worth_forcing(system: System, totals: np.ndarray) -> Bool[np.ndarray, "*members"]:
    """Whether to take steps so short that the series takes them, over so many radians in all.

    Cayley factors need not follow the levels that stay empty, so they win on a large grid.
    """
    return system.is_open | (totals * system.size <= _CHEAP_GENERATOR)


def by_series(
    system: System,
    initial: Array,
    state: Array,
    moments: Moments,
    grid: TimeGrid,
    scheme: Taylor,
    method: engines.Method,
) -> Passage:
    equation, stops, n = _equation(system), jnp.asarray(grid.stops), system.size
    # The result does not depend on the mean that is taken out, so that needs no derivative.
    is_lossless = isinstance(system, Lindbladian) and equation.jumps is None
    kets = jnp.eye(n) + 0j if is_lossless else _as_kets(jax.lax.stop_gradient(initial), n)
    operators, rates = split_mean(equation.operators, kets)
    centred = Equation(operators, equation.jumps, equation.owners)
    if not isinstance(system, Lindbladian):
        states = engines.sum_series(centred, moments, state, stops, method)
        states = restore_mean(states, moments[:, 0] @ rates, stops)
        scales, turning = bounds(operators), speeds(equation.operators, initial)
        return _passage(states, moments, grid, *scales, turning)
    if is_lossless:  # all the states share the propagator
        propagators = engines.sum_series(centred, moments, kets, stops, method)
        rho = state.reshape(n, n, -1)
        states = jnp.einsum("tik,kls,tjl->tijs", propagators, rho, propagators.conj())
        states = states.reshape(-1, *state.shape)
    else:
        states = engines.sum_series(centred, moments, state, stops, method)
    turning = jnp.maximum(_rounding_rates(centred, state), _rounding_rates(centred, states[-1]))
    scales = centred.scales()
    return _passage(states, moments, grid, jnp.add(*scales), scales.damping, turning)


def by_collocation(
    system: System,
    initial: Array,
    state: Array,
    moments: Moments,
    grid: TimeGrid,
    scheme: Radau,
    method: engines.Method,
) -> Passage:
    """The stiffness that it reports is that of the turning alone, which Radau must resolve."""
    generators, equation = generators_for(system, scheme), _equation(system)
    states = engines.collocate(scheme, generators, moments, state, jnp.asarray(grid.stops))
    # The rounding of fast decay matters only for as long as its levels are filled.
    turning = _rounding_rates(equation, states[-1])
    return _passage(states, moments, grid, *equation.scales(), turning)


def _equation(system: System) -> Equation:
    assert isinstance(system, Generator | Lindbladian)  # `series_for` has refused the others
    return system.equation()


def _as_kets(state: Array, levels: int) -> Array:
    """In two moves, since an explicit mesh cannot follow a reshape that splits and merges."""
    return state.ravel().reshape(levels, -1)


def _rounding_rates(equation: Equation, state: Array) -> Float[Array, " operators"]:
    """How fast the rounding of each operator's entries moves a density matrix, in roundings."""
    operators, state = jax.lax.stop_gradient((equation.operators, state))
    sizes = _as_kets(jnp.abs(state), operators.size)
    unit = sizes / jnp.linalg.norm(sizes).clip(np.finfo(sizes.dtype).tiny)
    return operators.each(lambda operator: jnp.linalg.norm(operator.map(jnp.abs) @ unit))


def _passage(
    states: Array, moments: Moments, grid: TimeGrid, largest: Array, damping: Array, turning: Array
) -> Passage:
    areas = jnp.abs(jax.lax.stop_gradient(moments[:, 0]))
    angle = areas.sum(axis=0) @ turning
    # Some digits cancel within each substep, with errors that add up at random.
    sensitivity = angle + 8 * jnp.sqrt(angle) + jitter(grid.edges, moments[:, 0] * turning)
    return Passage(states, areas @ largest, areas @ damping, sensitivity)
