"""From what users pass as a pulse to its amplitudes at arrays of times."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiling import compiled_as_now
from .._inputs import (
    AnyArray,
    epsilon,
    is_traced,
    namespace,
    on_host,
    spoil,
    working_dtype,
)
from ..pulses import Pulse
from ..pulses.function import amplitudes_of, takes_more_than_time
from ..pulses.pulse import count_controls, refuse_result
from ..systems import Lindbladian, System
from ..systems.members import member_of
from ..systems.system import counted
from .by_series import extent_of

Sampler = Callable[[Any], Float[Array, "*times controls"]]

# A curve through samples of a rate that touches zero dips below it, by about 2e-5 of its peak at 16
# samples a period. A dip of up to this share is taken for that, and not for a mistake, if it could
# not move a population by more than this in the whole span.
_UNDERSHOOT = 1e-3


def vectorised(pulse: Any, system: System) -> Sampler:
    """The pulse as a function of an array of times, once it is known to suit the system."""
    sample, controls = _sampler(pulse), counted(system.control_count, "control")
    if isinstance(pulse, Pulse):
        amplitudes = count_controls(pulse)
    else:
        amplitudes = jax.eval_shape(lambda times: sample(times), np.zeros(1)).shape[-1]
    if pulse is None and system.control_count:
        raise ValueError(
            f"`pulse` is None, but `system` has {controls}. Pass a pulse, of zeros if need be."
        )
    if amplitudes != system.control_count:
        raise ValueError(
            f"`pulse` gives {counted(amplitudes, 'amplitude')}, but `system` has {controls}. "
            "Give one for each; a pulse's array has the shape (count, controls), so "
            "transpose one that has a row for each control."
        )
    return sample


def _sampler(pulse: Any) -> Sampler:
    if pulse is None:
        return lambda times: namespace(times).zeros((*times.shape, 0), times.dtype)
    if isinstance(pulse, Pulse):
        if pulse.duration.ndim != 0:
            raise ValueError("`pulse` is a batch of pulses. Map over it with `jax.vmap`.")
        return pulse
    if callable(pulse):
        if takes_more_than_time(pulse):
            raise TypeError(
                "`pulse` takes more arguments than t. Bind the others, as in "
                "`lambda t: f(t, args)`, or pass `pulses.Function(f, params, duration)`."
            )
        at_each = jax.vmap(functools.partial(amplitudes_of, pulse))
        return lambda times: _with_shape(at_each(times.ravel()), times.shape)
    refuse_result(pulse, "pulse")
    raise TypeError(
        f"`pulse` cannot be a {type(pulse).__name__}. Pass a pulse, such as "
        "`pulses.PiecewiseConstant(values, duration)`, or one function of t for all controls."
    )


def _with_shape(values: Array, shape: tuple[int, ...]) -> Array:
    return values.reshape(*shape, values.shape[-1])


def with_rates_checked(
    system: System, samples: AnyArray, nodes: Array, span: Any, elsewhere: Callable[[], np.ndarray]
) -> AnyArray:
    """A negative rate would give states with negative probabilities.

    Concrete samples may be those of one chunk, so `elsewhere` gives some from the whole span.
    """
    member = member_of(system)
    if not isinstance(member, Lindbladian) or member.controlled_jumps is None:
        return samples
    first = member.hamiltonian.control_count
    rates = on_host(samples)[..., first:]
    peaks = rates.max(axis=(0, 1), initial=0)
    if not is_traced(samples):
        peaks = np.maximum(peaks, elsewhere()[:, first:].max(axis=0))
    e_folds = span * extent_of(system).scales.damping[..., 1 + first :].reshape(-1, len(peaks))
    dips = _UNDERSHOOT * peaks / (peaks * e_folds.max(axis=0)).clip(1)
    negative = rates < -dips - 16 * epsilon() * abs(rates).max()
    if is_traced(samples):
        return spoil(jnp.asarray(samples), ~negative.any())
    if negative.any():
        step, node, jump = np.argwhere(negative)[0]
        raise ValueError(
            f"The rate of `controlled_jumps[{jump}]`, amplitude {first + jump} of `pulse`, "
            f"is negative: {rates[step, node, jump]:.3g} at t = {float(nodes[step, node]):.6g}. "
            "Give it the lower bound 0, with the pulse's `bounds`, or pass a square."
        )
    return samples


def arrays_of(sample: Sampler) -> list[Array]:
    return jax.tree.leaves(eqx.filter(sample, eqx.is_array))


def reads_traced_values(sample: Sampler) -> bool:
    """Whether a user's function reads a variable that belongs to a `jit`, `vmap` or `grad`."""
    return is_traced(jax.make_jaxpr(lambda times: sample(times))(np.zeros(1)).consts)


def compiled_sampler(sample: Sampler, count: int) -> Callable[..., Array]:
    """One that holds a user's function, as a function of `count` times and of its `arrays_of`."""
    arrays, rest = eqx.partition(sample, eqx.is_array)
    leaves, form = jax.tree.flatten(arrays)

    def at(times: Array, *leaves: Array) -> Array:
        return eqx.combine(form.unflatten(leaves), rest)(times)

    return compiled_as_now(at, np.zeros(count, working_dtype()), *leaves)
