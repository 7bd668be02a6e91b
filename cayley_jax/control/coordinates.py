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


class Coordinates:
    """Maps x to each control's amplitudes:

    - between two bounds, `middle + half_range sin(x)`;
    - beside one, `bound +- scale (sqrt(1 + x^2) - 1)`;
    - without any, `scale x`, where an amplitude of `scale` turns the state by about pi.

    The `params` of a `Function` have no known units, and are their own coordinates.
    """

    def __init__(self, system: System, guess: Pulse):
        self.guess = guess
        low, high = np.asarray(getattr(guess, "bounds", None) or ([-np.inf], [np.inf]), float)
        self.low, self.high = low, high
        self.two_sided = np.isfinite(low) & np.isfinite(high)
        self.one_sided = np.isfinite(low) ^ np.isfinite(high)
        low, high = np.where(np.isfinite(low), low, 0), np.where(np.isfinite(high), high, 0)
        self.origin = np.where(self.two_sided, (low + high) / 2, low + high)
        norms = np.linalg.norm(np.asarray(system.controls), 2, axis=(1, 2))
        natural = np.pi / (float(guess.duration) * np.where(norms > 0, norms, 1))
        natural *= np.where(self.one_sided & np.isfinite(self.high), -1, 1)
        self.scale = np.where(self.two_sided, (high - low) / 2, natural)
        self._compiled_values = jax.jit(self._values)

    def start(self) -> PyTree[Array]:
        if isinstance(self.guess, Function):
            return eqx.filter(self.guess.params, eqx.is_array)
        y = (np.asarray(self.guess.parameters) - self.origin) / np.where(self.scale, self.scale, 1)
        angle = np.where(np.abs(y) < 1 - 1e-6, np.arcsin(y.clip(-1, 1)), y * (np.pi / 2 - _INSET))
        distance = np.where(y > 1e-6, np.sqrt(np.abs(y * (y + 2))), _INSET)
        return jnp.asarray(np.select([self.two_sided, self.one_sided], [angle, distance], y))

    def pulse(self, x: PyTree[Array]) -> Pulse:
        if isinstance(self.guess, Function):
            return eqx.tree_at(lambda p: p.params, self.guess, eqx.combine(x, self.guess.params))
        return eqx.tree_at(lambda p: p.parameters, self.guess, self._compiled_values(x))

    def _values(self, x: Array) -> Array:
        y = jnp.where(self.one_sided, jnp.sqrt(1 + x**2) - 1, x)
        values = jnp.where(self.two_sided, jnp.sin(x), y) * self.scale + self.origin
        return values + jax.lax.stop_gradient(
            clip(values, self.low, self.high) - values
        )  # rounding
