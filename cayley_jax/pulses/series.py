"""Pulses that are sums of harmonics."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .pulse import Pulse, as_columns, read_coefficients, read_duration


class SineSeries(Pulse):
    """`sum_k coefficients[k-1] sin(k pi t / duration)`.

    `coefficients` is `(count, controls)`, or `(count,)` for one control.
    """

    coefficients: Float[Array, "count *controls"]

    def __init__(self, coefficients: Any, duration: Any):
        self.coefficients = read_coefficients(coefficients, "coefficients")
        self.duration = read_duration(duration)

    @property
    def parameters(self) -> Array:
        return self.coefficients

    @property
    def resolving_steps(self) -> int:
        return (len(self.coefficients) + 1) // 2

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        harmonics = jnp.arange(1, len(self.coefficients) + 1)
        sines = jnp.sin(harmonics * (jnp.pi * t / self.duration))
        return jnp.matmul(sines, as_columns(self.coefficients), precision="highest")
