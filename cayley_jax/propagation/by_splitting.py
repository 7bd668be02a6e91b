"""The way of `Split`: moments become the weights of kicks and flights on a Fourier grid."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .. import engines
from .._inputs import epsilon, is_traced, spoil
from ..operators import Spectral
from ..schemes.quadratures import combine
from ..schemes.split import Split
from ..systems import Ensemble, FourierGrid, Generator, Hamiltonian, System
from ..systems.members import member_of
from .energy import bounds, jitter, speeds
from .flow import Moments, Passage
from .time_grid import TimeGrid

# The states of a passage whose spread in kinetic energy is measured.
_LOOKS = 32


def can_split(system: System) -> bool:
    """Whether `Split` applies. A small traced grid passes, and gives NaN if it should not."""
    member = member_of(system)
    if not isinstance(member, Hamiltonian | Generator):
        return False
    if isinstance(member.drift, Spectral):
        return True
    if not (isinstance(system.space, FourierGrid) and eqx.is_array(member.drift)):
        return False
    if is_traced(system):
        return True
    with jax.ensure_compile_time_eval():
        return bool(_is_splittable(system))


def require_splittable(system: System) -> None:
    if system.is_open:
        raise ValueError(
            "`schemes.Split` does not solve a master equation. Leave `scheme` out, or absorb with "
            "a complex potential and `Generator.from_hamiltonian`."
        )
    if not can_split(system):
        raise ValueError(
            "`schemes.Split` needs operators that are each a function of position plus a function "
            "of momentum on one `FourierGrid`, and those of `system` are not stored so. Make it "
            "with `grid.hamiltonian`, or from the operators of a grid of more than 64 points. For "
            "any other system, a truncated one included, leave `scheme` out."
        )


def by_splitting(
    system: System,
    initial: Array,
    state: Array,
    moments: Moments,
    grid: TimeGrid,
    scheme: Split,
    method: engines.Method,
) -> Passage:
    generators, is_valid = _spectral_generators(system)
    energies = generators.map(lambda array: spoil(1j * array, is_valid))
    if system.is_unitary:
        energies = energies.map(jnp.real)
    stages = engines.Stages(
        *(jax.vmap(functools.partial(combine, t))(moments) for t in scheme._tables())
    )
    states = engines.split_product(energies, stages, state, jnp.asarray(grid.stops), method.adjoint)

    areas = jnp.abs(jax.lax.stop_gradient(moments[:, 0]))
    largest, damping = bounds(generators)
    kinetic = Spectral(energies.kinetic, 0 * energies.potential, energies.points)
    potential = energies.map(jnp.subtract, kinetic)
    # Kicks and flights are rounded apart, and with those that run backwards they span two steps.
    turning = 2 * (speeds(kinetic, initial) + speeds(potential, initial))
    looks = jnp.concatenate([state[None], states[:: max(len(states) // _LOOKS, 1)]])
    return Passage(
        states=states,
        stiffness=areas @ largest,
        damping=jnp.zeros(len(areas)) if system.is_unitary else areas @ damping,
        sensitivity=areas.sum(axis=0) @ turning + jitter(grid.edges, moments[:, 0] * turning),
        spread=areas @ _kinetic_spreads(*jax.lax.stop_gradient((energies, looks, initial))),
    )


def _spectral_generators(system: System) -> tuple[Spectral, Bool[Array, ""]]:
    """The generators, and whether they are right. A small grid's are stored as dense matrices."""
    generators, grid = system.generators(), system.space
    if isinstance(generators, Spectral):
        return generators.map(lambda array: array + 0j), jnp.array(True)
    assert isinstance(grid, FourierGrid)  # `require_splittable` has refused the others
    matrices, axes = generators.dense(), range(-len(grid.points), 0)

    def transformed(rows: Array) -> Array:
        waves = jnp.fft.fftn(rows.reshape(*rows.shape[:2], *grid.points), axes=axes, norm="ortho")
        return waves.reshape(rows.shape)

    # The diagonal of F M F^H is the kinetic part plus a constant, which is the potential's mean.
    diagonal = jnp.diagonal(transformed(transformed(matrices.mT).conj().mT), 0, 1, 2).conj()
    kinetic = diagonal - diagonal[:, :1]
    potential = jnp.diagonal(matrices, 0, 1, 2) - kinetic.mean(axis=1, keepdims=True)
    split = Spectral(kinetic, potential, grid.points)
    missed, sizes = (jnp.abs(m).max(axis=(1, 2)) for m in (split.dense() - matrices, matrices))
    return split, (missed <= 64 * epsilon() * sizes).all()


@jax.jit
def _is_splittable(system: System) -> Bool[Array, ""]:
    if isinstance(system, Ensemble):
        return jax.vmap(_is_splittable)(system.members).all()
    return _spectral_generators(system)[1]


def _kinetic_spreads(
    energies: Spectral, states: Complex[Array, "looks n columns"], initial: Array
) -> Float[Array, " operators"]:
    """The largest standard deviation of each operator's kinetic part, in any of these states.

    A state that has been absorbed counts for as much as is left of it.
    """
    axes, tiny = range(len(energies.points)), np.finfo(initial.dtype).tiny
    scale = energies.largest_entry()  # keeps squares of SI frequencies within single precision
    kinetic, at_first = energies.kinetic.real[..., None] / scale, (abs(initial) ** 2).sum(axis=0)
    if len(at_first) != states.shape[-1]:  # Gauss-Newton propagates the identity in their place
        at_first = 1

    def spreads(state: Array) -> Array:
        waves = jnp.fft.fftn(state.reshape(*energies.points, -1), axes=axes, norm="ortho")
        populations = jnp.abs(waves.reshape(state.shape)) ** 2
        total = populations.sum(axis=0).clip(tiny)
        means = (kinetic * populations).sum(axis=1, keepdims=True) / total
        squares = ((kinetic - means) ** 2 * populations).sum(axis=1)
        return (squares / jnp.maximum(total, at_first)).max(axis=1)

    return scale * jnp.sqrt(jnp.nan_to_num(jax.lax.map(spreads, states)).max(axis=0))
