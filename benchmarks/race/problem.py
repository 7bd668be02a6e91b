"""A problem of the speed suite in plain arrays, with its right answers from SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.integrate import solve_ivp

import cayley_jax as cj

Final = Complex[Array, "members n columns"]  # a single system is an ensemble of one


class Problem:
    def __init__(self, name: str):
        self.name = name
        self.system, pulse, objective = getattr(cj.models, name)()
        self.coefficients, self.duration = pulse.coefficients, float(pulse.duration)
        self.y0 = np.asarray(objective.initial_state(self.system.size), complex)
        members = self.system.members if isinstance(self.system, cj.Ensemble) else self.system
        drift, controls = np.asarray(members.drift), np.asarray(members.controls)
        operators = np.concatenate([drift[..., None, :, :], controls], axis=-3)
        # (members, 1 + controls, n, n)
        self.operators = operators.reshape(-1, *operators.shape[-3:]).astype(complex)

        self._reference = self._by_scipy(self.coefficients)
        direction = np.random.default_rng(0).normal(size=self.coefficients.shape)
        self._direction, step = direction / np.linalg.norm(direction), 1e-4
        ahead, behind = (
            self.fidelity(self._by_scipy(self.coefficients + shift * self._direction))
            for shift in (step, -step)
        )
        self._slope = float(ahead - behind) / (2 * step)

    def sines(self, t: Float[Array, ""]) -> Float[Array, " harmonics"]:
        return jnp.sin(np.arange(1, len(self.coefficients) + 1) * np.pi / self.duration * t)

    def fidelity(self, final: Final | np.ndarray) -> Float[Array, ""]:
        overlaps = jnp.sum(self.y0.conj() * final, axis=(1, 2)) / self.y0.shape[1]
        return jnp.mean(overlaps.real**2 + overlaps.imag**2)

    def error(self, final: Final | np.ndarray) -> float:
        """That of the worst column."""
        errors = np.linalg.norm(np.asarray(final) - self._reference, axis=1)
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def has_gradient(self, gradient: jax.Array) -> bool:
        """Whether it agrees with a central difference, in one random direction."""
        return bool(abs(np.sum(gradient * self._direction) - self._slope) < 2e-5)

    def _by_scipy(self, coefficients: jax.Array) -> np.ndarray:
        shape = len(self.operators), *self.y0.shape
        table, generators = np.asarray(coefficients), -1j * self.operators.swapaxes(0, 1)
        frequencies = np.arange(1, len(table) + 1) * np.pi / self.duration

        def slope(t: float, y: np.ndarray) -> np.ndarray:
            amplitudes = np.append(1, np.sin(frequencies * t) @ table)
            return (np.einsum("j,j...", amplitudes, generators) @ y.reshape(shape)).ravel()

        initial = np.broadcast_to(self.y0, shape).ravel()
        solution = solve_ivp(slope, (0, self.duration), initial, "DOP853", rtol=1e-12, atol=1e-13)
        return solution.y[:, -1].reshape(shape)
