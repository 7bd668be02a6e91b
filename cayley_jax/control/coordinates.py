"""The free, dimensionless coordinates in which an optimiser moves a pulse.

Every point is a pulse within its bounds, so line searches need no projection, and a problem
takes the same course in any units.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._inputs import clip
from ..pulses import Function, Pulse
from ..systems import System

# A guess that lies on a bound, where the map is flat, starts this far inside.
_INSET = 0.05


def coordinates_for(system: System, guess: Pulse) -> "Amplitudes | Params":
    return Params(guess) if isinstance(guess, Function) else Amplitudes(system, guess)


class Params:
    """Maps x to a `Function`'s `params`, each array in units of its largest entry in the guess."""

    def __init__(self, guess: Function):
        self.guess, self.arrays = guess, eqx.filter(guess.params, eqx.is_array)
        if not jax.tree.leaves(self.arrays):
            raise ValueError("`pulse` has nothing to optimise. Put its numbers in `params`.")
        self.scales = jax.tree.map(lambda a: float(np.abs(a).max(initial=0)) or 1, self.arrays)

    def start(self) -> PyTree[Array]:
        return jax.tree.map(jnp.divide, self.arrays, self.scales)

    def pulse(self, x: PyTree[Array]) -> Pulse:
        params = eqx.combine(jax.tree.map(jnp.multiply, x, self.scales), self.guess.params)
        return eqx.tree_at(lambda p: p.params, self.guess, params)


class Amplitudes:
    """Maps x to each control's amplitudes:

    - between two bounds, `middle + half_range sin(x)`;
    - beside one, `bound +- scale (sqrt(1 + x^2) - 1)`;
    - without any, `scale x`, where an amplitude of `scale` turns the state by about pi.
    """

    def __init__(self, system: System, guess: Pulse):
        self.guess = guess
        low, high = np.asarray(getattr(guess, "bounds", None) or ([-np.inf], [np.inf]), float)
        self.low, self.high = low, high
        self.two_sided = np.isfinite(low) & np.isfinite(high)
        self.one_sided = np.isfinite(low) ^ np.isfinite(high)
        low, high = np.where(np.isfinite(low), low, 0), np.where(np.isfinite(high), high, 0)
        self.origin = np.where(self.two_sided, (low + high) / 2, low + high)
        norms = system.control_norms()
        natural = np.pi / (float(guess.duration) * np.where(norms > 0, norms, 1))
        natural *= np.where(self.one_sided & np.isfinite(self.high), -1, 1)
        self.scale = np.where(self.two_sided, (high - low) / 2, natural)
        self._compiled_values = jax.jit(self._values)

    def start(self) -> Array:
        values = np.clip(np.asarray(self.guess.parameters), self.low, self.high)
        y = (values - self.origin) / np.where(self.scale, self.scale, 1)
        angle = np.where(np.abs(y) < 1 - 1e-6, np.arcsin(y.clip(-1, 1)), y * (np.pi / 2 - _INSET))
        distance = np.where(y > 1e-6, np.sqrt(np.abs(y * (y + 2))), _INSET)
        return jnp.asarray(np.select([self.two_sided, self.one_sided], [angle, distance], y))

    def pulse(self, x: Array) -> Pulse:
        return eqx.tree_at(lambda p: p.parameters, self.guess, self._compiled_values(x))

    def _values(self, x: Array) -> Array:
        y = jnp.where(self.one_sided, jnp.sqrt(1 + x**2) - 1, x)
        values = jnp.where(self.two_sided, jnp.sin(x), y) * self.scale + self.origin
        return values + jax.lax.stop_gradient(
            clip(values, self.low, self.high) - values
        )  # rounding
