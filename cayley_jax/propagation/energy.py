"""The energies of a problem: the mean that is taken out, and the scales that are left."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..schemes import Scheme


def take_out_mean(
    matrices: Inexact[Array, "count n n"], initial: Array, scheme: Scheme
) -> tuple[Inexact[Array, "count n n"], Float[Array, " count"]]:
    """Splits each matrix into `rest + i rate I`, where `rate` is its mean in the initial state.

    A Cayley factor is most accurate near eigenvalue zero, and the levels that matter lie near
    the state's own energy, which can be far from the middle of the spectrum.
    """
    if not (scheme.shift_energy and jnp.iscomplexobj(matrices)):
        return matrices, jnp.zeros(len(matrices))
    unit = _normalised(initial)
    rates = jnp.sum(unit.conj() * (matrices @ unit), axis=(1, 2)).imag
    return matrices - 1j * rates[:, None, None] * jnp.eye(len(initial)), rates


def restore_mean(states: Array, phases: Float[Array, " steps"], stops: Any) -> Array:
    """Multiplies each state by `exp(i phase)` for every step before it."""
    if not jnp.iscomplexobj(states):
        return states
    # A tree of sums, whose rounding does not build up along the steps.
    totals = jnp.pad(jax.lax.associative_scan(jnp.add, phases), (1, 0))
    return states * jnp.exp(1j * totals[stops])[:, None, None]


def speeds(matrices: Inexact[Array, "count n n"], initial: Array) -> Float[Array, " count"]:
    """How fast each matrix M turns the initial state: `sqrt(|M^2 y0| / |y0|)`.

    The square makes this, and `spectral_bound`, all but free of the units of y's components.
    """
    frozen, unit = jax.lax.stop_gradient((matrices, _normalised(initial)))
    scale = _largest_entry(frozen)
    twice = (frozen / scale) @ ((frozen / scale) @ unit)
    return scale[..., 0, 0] * jnp.sqrt(jnp.linalg.norm(twice, axis=(1, 2)))


def spectral_bound(matrices: Inexact[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """`sqrt(|M^2|)`, which no eigenvalue exceeds."""
    frozen = jax.lax.stop_gradient(matrices)
    scale = _largest_entry(frozen)
    square = (frozen / scale) @ (frozen / scale)
    return scale[..., 0, 0] * jnp.sqrt(jnp.abs(square).sum(axis=-1).max(axis=-1))


def damping_bound(matrices: Inexact[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """What no eigenvalue's real part exceeds. It is zero for a unitary flow."""
    return jnp.minimum(spectral_bound(matrices), spectral_bound(matrices + matrices.conj().mT) / 2)


def jitter(edges: Any, areas: Inexact[Array, "steps channels"]) -> Float[Array, ""]:
    """How much the rounding of the edges matters, where A's mean over each step jumps at them.

    An edge at t is off by about `0.3 eps t`, independently of the others.
    """
    edges, areas = jax.lax.stop_gradient((edges, areas))
    widths = jnp.diff(edges)
    spare = widths <= 0
    means = areas / jnp.where(spare, 1, widths)[:, None]
    times = jnp.where(spare[1:] | spare[:-1], 0, edges[1:-1])
    return 0.3 * jnp.linalg.norm(times[:, None] * jnp.diff(means, axis=0))


def _largest_entry(matrices: Array) -> Array:
    """A divisor that keeps powers of SI frequencies within single precision's range."""
    largest = jnp.abs(matrices).max(axis=(-2, -1), keepdims=True)
    return jnp.where(largest > 0, largest, 1)


def _normalised(state: Array) -> Array:
    squared = jnp.sum((state * state.conj()).real)
    return state / jnp.sqrt(jnp.where(squared > 0, squared, 1))
