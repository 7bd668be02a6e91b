"""The Z rotation of each qubit that brings a gate closest to its target.

The best phases move with the gate, so they carry the derivative of the implicit function theorem.
A gradient of the mean cost could do without it, but a Hessian cannot, nor can a worst member.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._inputs import epsilon

# These did as well as Newton's method or better, on 400 random gates of 2 and 4 qubits.
_SWEEPS, _STARTS = 40, 8
# A smooth maximum of this sharpness still tells apart the local minima of a poor gate. It takes 42
# doublings to reach rounding, which leaves more than half of the Newton steps for converging.
_FIRST_SHARPNESS, _MOST_STEPS = 32.0, 100
_STEP_LENGTHS = np.append(2.0 ** -np.arange(-1, 12), 0)  # in Newton steps, all tried at once

Phases = Float[Array, " qubits"]
Sharpened = Callable[[Array, ArrayLike], Float[Array, ""]]  # of an array and a sharpness


def qubit_bits(qubits: int) -> Float[np.ndarray, "qubits d"]:
    """The state of each qubit in each level. The first qubit is the slowest index."""
    return (np.arange(2**qubits) >> np.arange(qubits)[::-1, None] & 1).astype(float)


def rotation_diagonal(phases: Phases) -> Complex[Array, " d"]:
    return jnp.exp(1j * jnp.sum(phases[:, None] * qubit_bits(len(phases)), axis=0))


def fidelity(overlaps: Inexact[Array, "*members d d"], phases: Phases) -> Float[Array, "*members"]:
    """`z^H overlaps z / d^2`, where z is the `rotation_diagonal` of the phases."""
    return _turned(overlaps, phases).mean(axis=(-2, -1)).real


@jax.jit
def phases_for_mean(overlaps: Inexact[Array, "members d d"], weights: Array) -> Phases:
    """The phases that maximise the members' mean `fidelity`."""
    mean, guess = _mean(overlaps, weights), guess_phases(overlaps, weights)
    return _least(lambda phases, _: -fidelity(mean, phases), guess[None], 1.0, 1.0)


@jax.jit
def guess_phases(overlaps: Inexact[Array, "members d d"], weights: Array) -> Phases:
    """As `phases_for_mean`, but without derivatives, and inexact on a poor gate's narrow ridge.

    The fidelity is a cosine in each phase, so each in turn can be set to its best. Several starts
    guard against local maxima.
    """
    mean = jax.lax.stop_gradient(_mean(overlaps, weights))
    qubits = len(mean).bit_length() - 1
    bits = jnp.asarray(qubit_bits(qubits))

    def improve(turn: Array, phases: Array) -> Array:
        ones = bits[turn % qubits]
        lag = jnp.angle(jnp.sum(ones[:, None] * _turned(mean, phases) * (1 - ones)))
        return phases.at[turn % qubits].add(lag)

    exact = jnp.angle(mean[2 ** np.arange(qubits)[::-1], 0])  # for a perfect gate
    climb = jax.vmap(lambda start: jax.lax.fori_loop(0, _SWEEPS * qubits, improve, start))
    found = climb(_starts_around(exact))
    return found[jnp.argmax(jax.vmap(fidelity, (None, 0))(mean, found))]


class FreeGate(NamedTuple):
    """A term `factor * (1 - fidelity)` of each member's cost, whose phases are yet to be chosen."""

    factor: Float[Array, ""]
    overlaps: Inexact[Array, "members d d"]
    guess: Phases


class PhaseCosts(NamedTuple):
    """The cost of each member of an ensemble, as a function of the phases that they share."""

    rest: Float[Array, " members"]  # of the terms that have no free phases
    gates: tuple[FreeGate, ...] = ()

    def __call__(self, phases: list[Phases]) -> Float[Array, " members"]:
        pairs = zip(self.gates, phases, strict=True)
        return sum((g.factor * (1 - fidelity(g.overlaps, at)) for g, at in pairs), self.rest)

    def minimax(self, weights: Float[Array, " members"]) -> list[Phases]:
        """The phases of each gate that make the greatest cost of any weighted member least."""
        # A smooth maximum errs by its width, and its derivatives by rounding over its width. So the
        # width is the square root of the precision, relative to the gates' costs.
        costs = self._unsigned()([gate.guess for gate in self.gates]) - self.rest
        size = jnp.max(costs, where=weights > 0, initial=0)
        width = epsilon() ** 0.5 * size + 32 * epsilon() * self._scale()

        def maximum(costs: Array, sharpness: ArrayLike) -> Array:
            return jax.nn.logsumexp(sharpness * costs, where=weights > 0) / sharpness

        return self.minimize(maximum, 1 / jax.lax.stop_gradient(width))

    def minimize(self, maximum: Sharpened, sharpness: ArrayLike) -> list[Phases]:
        """The phases of each gate that make `maximum(costs, sharpness)` least."""
        costs, scale, guesses = self._unsigned(), self._scale(), [g.guess for g in self.gates]
        ends = np.cumsum([len(guess) for guess in guesses])[:-1]

        def value(phases: Phases, sharpness: ArrayLike) -> Array:
            return maximum(costs(jnp.split(phases, ends)), sharpness) / scale

        starts = _starts_around(jnp.concatenate(guesses))
        first = _FIRST_SHARPNESS / jnp.maximum(scale, 1)
        return jnp.split(_least(value, starts, first, sharpness), ends)

    def _unsigned(self) -> "PhaseCosts":
        """A gate that is subtracted must get phases that suit it, and not the worst ones."""
        return self._replace(gates=tuple(g._replace(factor=abs(g.factor)) for g in self.gates))

    def _scale(self) -> Float[Array, ""]:
        """The size of the numbers that are added up, which decides their rounding."""
        size = sum((abs(gate.factor) for gate in self.gates), abs(self.rest).max())
        return jax.lax.stop_gradient(size) + epsilon()


def _mean(overlaps: Inexact[Array, "members d d"], weights: Array) -> Inexact[Array, "d d"]:
    return jnp.sum(weights[:, None, None] * overlaps, axis=0)


def _turned(overlaps: Inexact[Array, "*members d d"], phases: Phases) -> Array:
    z = rotation_diagonal(phases)
    return z.conj()[:, None] * overlaps * z


def _starts_around(phases: Phases) -> Float[Array, "starts qubits"]:
    offsets = np.random.default_rng(0).uniform(-np.pi, np.pi, (_STARTS, len(phases)))
    offsets[0] = 0
    return phases + offsets


def _least(
    f: Sharpened, starts: Float[Array, "starts qubits"], first: ArrayLike, last: ArrayLike
) -> Phases:
    """The lowest minimum of `f(phases, last)` that `_descend` finds, with all its derivatives."""

    def solve(*_: object) -> Phases:
        minima = jax.vmap(lambda start: _descend(f, start, first, last))(starts)
        return jnp.angle(jnp.exp(1j * minima[jnp.argmin(jax.vmap(f, (0, None))(minima, last))]))

    def solve_linear(times_hessian: Callable[[Array], Array], slope: Array) -> Array:
        identity = jnp.eye(len(slope))
        hessian = jax.vmap(times_hessian)(identity)
        return jnp.linalg.solve(hessian + _least_curvature(hessian) * identity, slope)

    return jax.lax.custom_root(lambda at: jax.grad(f)(at, last), starts[0], solve, solve_linear)


def _least_curvature(hessian: Float[Array, "qubits qubits"]) -> Float[Array, ""]:
    """That of rounding. It stands in where the cost does not depend on a phase."""
    return 8 * epsilon() * (1 + jax.lax.stop_gradient(jnp.abs(hessian).max()))


def _descend(f: Sharpened, start: Phases, first: ArrayLike, last: ArrayLike) -> Phases:
    """Newton's method on `f(phases, sharpness)`, as the sharpness doubles from first to last."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        phases, count, _ = state
        sharpness = jnp.minimum(first * 2.0**count, last)
        slope, times_hessian = jax.linearize(lambda at: jax.grad(f)(at, sharpness), phases)
        hessian = jax.vmap(times_hessian)(jnp.eye(len(phases)))
        curvatures, axes = jnp.linalg.eigh(hessian)
        slopes = jnp.sum(axes * slope[:, None], axis=0)
        # Along each axis the step goes downhill, and by a radian at most.
        lengths = slopes / jnp.maximum(abs(curvatures) + _least_curvature(hessian), abs(slopes))
        trials = phases - _STEP_LENGTHS[:, None] * jnp.sum(axes * lengths, axis=1)
        values = jax.vmap(f, (0, None))(trials, sharpness)
        best = jnp.argmin(values - 4 * epsilon() * (_STEP_LENGTHS == 1))  # a tie goes to Newton
        goes_on = (sharpness < last) | (values[-1] - values[best] > 4 * epsilon())
        return trials[best], count + 1, goes_on & (count < _MOST_STEPS)

    # All three derive from `start`, so that inside `shard_map` they vary as it does.
    state = start, 0 * start[0], jnp.isfinite(start).all()
    return jax.lax.while_loop(lambda state: state[2], step, state)[0]
