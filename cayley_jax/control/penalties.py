"""Costs of the pulse itself, and of the way that the state takes.

Their quadratures are fixed by the guess, so that a finer time grid leaves them as they are.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import as_count, as_real, epsilon, is_traced, promote
from ..pulses import Pulse
from ..pulses.pulse import in_short
from ..pulses.quadrature import quadrature_over
from ..systems import System
from .targets import Subspace, squared

_FUNCTION_PANELS = 256
_LEAST_SAMPLES = 128


class Rule(NamedTuple):
    """A quadrature over a pulse, and its inner knots, all as fractions of the duration."""

    nodes: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    knots: Float[Array, " knots"]

    @classmethod
    def over(cls, pulse: Pulse) -> "Rule":
        waves, duration = pulse.half_waves, float(pulse.duration)
        panels = _FUNCTION_PANELS if waves is None else 2 ** math.ceil(math.log2(waves))
        nodes, weights = (part / duration for part in quadrature_over(pulse, panels))
        knots, used = np.sort(pulse.knots()).clip(0, duration) / duration, weights > epsilon()
        distinct = knots[1:][np.diff(knots) > _margin()]
        return cls(promote(nodes[used]), promote(weights[used]), promote(distinct[:-1]))


class Course(NamedTuple):
    """What a penalty may look at."""

    pulse: Pulse
    rule: Rule
    states: Inexact[Array, "members times n *rest"]  # equally spaced, from start to end
    weights: Float[Array, " members"]
    is_open: bool


class Penalty(eqx.Module):
    """A term that `optimize` adds to the objective, `weight` times some measure."""

    weight: Float[Array, "*controls"]

    def __init__(self, weight: Any):
        self.weight = as_real(weight, "weight")
        if self.weight.ndim > 1 or (not is_traced(self.weight) and np.any(np.less(weight, 0))):
            raise ValueError(f"`weight` cannot be {weight!r}. Pass a number that is not negative.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._summary()})"

    @abc.abstractmethod
    def __call__(self, course: Course) -> Float[Array, ""]: ...

    def _check(self, system: System) -> None:
        if self.weight.ndim:
            raise ValueError(f"`{type(self).__name__}` has several weights. Pass one number.")

    def _intervals(self, pulse: Pulse) -> int:
        """At the ends of how many equal intervals it needs the state."""
        return 1

    def _summary(self) -> str:
        return f"weight={self.weight if is_traced(self.weight) else in_short(self.weight)}"


class _OnControls(Penalty):
    def _check(self, system: System) -> None:
        if self.weight.shape not in ((), (system.control_count,)):
            raise ValueError(
                f"`{type(self).__name__}` has {len(self.weight)} weights, but `system` has "
                f"{system.control_count} controls. Pass one number, or one for each."
            )


class Energy(_OnControls):
    """`sum_j weight_j integral u_j^2 dt`. `weight` is one number, or one for each control."""

    def __call__(self, course: Course) -> Float[Array, ""]:
        pulse, rule = course.pulse, course.rule
        values = pulse(rule.nodes * pulse.duration)
        return pulse.duration * jnp.sum(rule.weights[:, None] * self.weight * values**2)


class Slew(_OnControls):
    """`sum_j weight_j integral (du_j/dt)^2 dt`. `weight` is one number, or one for each control.

    A jump within the pulse counts as a ramp over the mean time between knots, such as one slot.
    """

    def __call__(self, course: Course) -> Float[Array, ""]:
        pulse, (nodes, weights, knots) = course.pulse, course.rule

        def at(fractions: Array) -> Array:
            return pulse(fractions * pulse.duration)

        _, slopes = jax.jvp(at, (nodes,), (jnp.ones_like(nodes),))
        before, after = at(knots + np.array([[-0.5], [0.5]]) * _margin())
        smooth = jnp.sum(weights[:, None] * slopes**2, axis=0)
        jumps = (len(knots) + 1) * jnp.sum((after - before) ** 2, axis=0)
        return jnp.sum(self.weight * (smooth + jumps)) / pulse.duration


class Duration(Penalty):
    """`weight` times the duration, which `optimize` varies within its `duration_bounds`."""

    def __call__(self, course: Course) -> Float[Array, ""]:
        return self.weight * course.pulse.duration


class Forbidden(Penalty):
    """`weight` times the population of `levels`, averaged over time and over the initial states.

    Args:
        levels: indices, or orthonormal basis columns.
        samples: the equal intervals of the trapezoid rule. The default is at least 128, and at
            least one for each coefficient. Take several for each swing of the population.
    """

    levels: Subspace
    samples: int | None = eqx.field(static=True)

    def __init__(self, levels: Any, weight: Any, *, samples: int | None = None):
        super().__init__(weight)
        is_lone = np.isscalar(levels) or getattr(levels, "shape", ())[1:] == (1,)
        self.levels = Subspace([levels] if is_lone else levels, "levels")
        self.samples = None if samples is None else as_count(samples, "samples", least=2)

    def _check(self, system: System) -> None:
        super()._check(system)
        self.levels.columns(system.size)

    def _intervals(self, pulse: Pulse) -> int:
        if self.samples is not None:
            return self.samples
        pieces, least = len(pulse.knots()) - 1, max(_LEAST_SAMPLES, pulse.half_waves or 0)
        return pieces * math.ceil(least / pieces)  # so that they meet equally spaced knots

    def __call__(self, course: Course) -> Float[Array, ""]:
        population = self._of_densities if course.is_open else self._of_kets
        populations = jax.vmap(jax.vmap(population))(course.states)
        averages = jnp.trapezoid(populations, dx=1 / (populations.shape[1] - 1))
        return self.weight * jnp.sum(course.weights * averages)

    def _summary(self) -> str:
        return f"levels={self.levels!r}, {super()._summary()}"

    def _of_kets(self, kets: Inexact[Array, "n *columns"]) -> Float[Array, ""]:
        return squared(self.levels.components(kets)).sum(axis=0).mean()

    def _of_densities(self, operators: Inexact[Array, "n n *count"]) -> Float[Array, ""]:
        """The coherences `|i><j|` that a gate propagates have no trace, and so no say."""
        traces = jax.lax.stop_gradient(jnp.trace(operators).real)
        return jnp.sum(traces * jnp.trace(self.levels.block(operators)).real) / traces.sum()


def read_penalties(penalties: Any, system: System) -> tuple[Penalty, ...]:
    listed = tuple(penalties) if isinstance(penalties, list | tuple) else (penalties,)
    for penalty in listed:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"`penalties` cannot hold {penalty!r}. Pass a list such as "
                "`[penalties.Energy(1e-3), penalties.Slew(1e-4)]`."
            )
        penalty._check(system)
    return listed


def _margin() -> float:
    """Knots closer than this fraction of the duration differ by rounding alone."""
    return 32 * epsilon()
