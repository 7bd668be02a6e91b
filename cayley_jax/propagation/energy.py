"""The energies of a problem: the mean that is taken out, and the scales that are left."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import frozen, library_of
from ..operators import Matrix, Operator
from ..schemes import Scheme


def take_out_mean(
    operators: Operator, initial: Array, scheme: Scheme
) -> tuple[Operator, Float[Array, " count"]]:
    """`split_mean`, if the scheme asks for it.

    A Cayley factor is most accurate near eigenvalue zero, and the levels that matter lie near
    the state's own energy, which can be far from the middle of the spectrum.
    """
    if not (scheme.shift_energy and isinstance(operators, Matrix)):
        return operators, _no_rates(operators)
    return split_mean(operators, initial)


def split_mean(operators: Matrix, initial: Array) -> tuple[Matrix, Float[Array, " count"]]:
    """Splits each of a stack into `rest + i rate I`, where `rate` is its mean in `initial`."""
    if operators.dtype.kind != "c":
        return operators, _no_rates(operators)
    unit = _normalised(initial)
    rates = operators.each(lambda operator: (unit.conj() * (operator @ unit)).sum().imag)
    return operators.each(lambda operator, rate: operator.shifted(-1j * rate), rates), rates


def restore_mean(states: Array, phases: Float[Array, " steps"], stops: Any) -> Array:
    """Multiplies each state by `exp(i phase)` for every step before it."""
    if not jnp.iscomplexobj(states):
        return states
    return states * _turns_before(phases, stops)[:, None, None]


def _turns_before(phases: Float[Array, " steps"], stops: Any) -> Inexact[Any, " stops"]:
    """`exp(i sum(phases[:stop]))`, summed so that rounding does not build up along the steps."""
    if isinstance(phases, np.ndarray):
        # Adding and subtracting a large number leaves multiples of its last digit, whose sums are
        # exact. What remains of each phase is so small that its sums need no care.
        large = 4 * np.abs(phases).sum(dtype=float)
        leading = (phases.astype(float) + large) - large
        first, rest = (np.append(0, np.cumsum(part))[stops] for part in (leading, phases - leading))
        return (np.exp(1j * first) * np.exp(1j * rest)).astype(np.result_type(phases, 1j))
    if len(stops) <= 2:  # spares dozens of small kernels, each to be compiled and launched
        sums = jnp.where(jnp.arange(len(phases)) < stops[:, None], phases, 0).sum(axis=1)
    else:
        sums = jnp.pad(jax.lax.associative_scan(jnp.add, phases), (1, 0))[stops]
    return jnp.exp(1j * sums)


def speeds(operators: Operator, initial: Array) -> Float[Array, " count"]:
    """How fast each operator M turns the initial state: `sqrt(|M^2 y0| / |y0|)`.

    The square makes this all but free of the units of y's components.
    """
    xp, unit = library_of(operators, initial), frozen(_normalised(initial))

    def speed(operator: Operator) -> Array:
        scale = operator.largest_entry()  # keeps squares of SI frequencies within single precision
        return scale * xp.sqrt(xp.linalg.norm(operator @ (operator @ unit / scale) / scale))

    return frozen(operators).each(speed)


def bounds(operators: Operator) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """What no eigenvalue of each exceeds, in modulus and in the size of its real part."""
    return frozen(operators).each(lambda each: (each.spectral_bound(), each.damping_bound()))


def jitter(edges: Any, areas: Inexact[Array, "steps channels"]) -> Float[Array, ""]:
    """How much the rounding of the edges matters, where A's mean over each step jumps at them.

    An edge at t is off by about `0.3 eps t`, independently of the others.
    """
    xp, (edges, areas) = library_of(edges, areas), frozen((edges, areas))
    widths = xp.diff(edges)
    spare = widths <= 0
    means = areas / xp.where(spare, 1, widths)[:, None]
    times = xp.where(spare[1:] | spare[:-1], 0, edges[1:-1])
    return 0.3 * xp.linalg.norm(times[:, None] * xp.diff(means, axis=0))


def _no_rates(operators: Operator) -> Float[Array, " count"]:
    return library_of(operators).zeros(len(operators), jnp.result_type(float))


def _normalised(state: Array) -> Array:
    xp, squared = library_of(state), (state * state.conj()).real.sum()
    return state / xp.sqrt(xp.where(squared > 0, squared, 1))
