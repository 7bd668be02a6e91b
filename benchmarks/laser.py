"""Value and gradient on `models.laser`, against Dopri8 with FFTs and against Strang splitting.

The rules are those of speed.py: the cheapest setting within 1e-6 of SciPy, all in one run.

    python benchmarks/laser.py
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from measuring import machine
from race import report
from race.by_cayley import Cayley
from race.by_diffrax import Diffrax
from race.contender import Contender, Solver
from race.entries import Entry
from race.problem import Final, Problem
from race.running import race
from race.slopes import Slope
from scipy.integrate import solve_ivp

import cayley_jax as cj

X = np.linspace(-10, 10, 250, endpoint=False)
KINETIC, WELL = (2 * np.pi * np.fft.fftfreq(250, 20 / 250)) ** 2, X**4 - 10 * X**2


def minus_i_h(field: Any, y: Any, fft: Any) -> Any:
    return -1j * (fft.ifft(KINETIC * fft.fft(y)) + (WELL + field * X) * y)


class Laser(Problem):
    def _by_scipy(self, coefficients: jax.Array) -> np.ndarray:
        table = np.ravel(coefficients)
        frequencies = np.arange(1, len(table) + 1) * np.pi / self.duration

        def slope(t: float, y: np.ndarray) -> np.ndarray:
            return minus_i_h(np.sin(frequencies * t) @ table, y, np.fft)

        run = solve_ivp(slope, (0, self.duration), self.y0[:, 0], "DOP853", rtol=1e-12, atol=1e-13)
        return run.y[None, :, -1:]


def by_transforms(problem: Problem) -> Slope:
    def action(amplitudes: jax.Array, state: jax.Array) -> jax.Array:
        change = minus_i_h(amplitudes[1], jax.lax.complex(*state.reshape(2, -1)), jnp.fft)
        return jnp.concatenate([change.real, change.imag]).reshape(state.shape)

    return Slope("FFT", problem, action)


class Strang(Contender):
    """Half a step of the potential at the midpoint, a whole one of the kinetic energy, and half."""

    order = 2

    def __init__(self, problem: Problem):
        self.problem = problem

    def forward(self, effort: int) -> Callable[[], Final]:
        compiled = jax.jit(self.differentiable(effort)).lower(self.problem.coefficients).compile()
        return lambda: compiled(self.problem.coefficients)

    def differentiable(self, effort: int) -> Solver:
        h = self.problem.duration / effort
        flight, well = np.exp(-1j * h * KINETIC), np.exp(-1j * h * WELL)

        def step(y: jax.Array, field: jax.Array) -> tuple[jax.Array, None]:
            kick = well * jax.lax.complex(jnp.cos(h * field * X), -jnp.sin(h * field * X))
            return kick * jnp.fft.ifft(flight * jnp.fft.fft(y)), None

        def solve(coefficients: jax.Array) -> Final:
            fields = jax.vmap(self.problem.sines)(h * (np.arange(effort) + 0.5)) @ coefficients
            # The halves that meet between two steps are taken as one.
            first = jnp.exp(-0.5j * h * (WELL + fields[0] * X)) * self.problem.y0[:, 0]
            y, _ = jax.lax.scan(step, first, (fields + jnp.append(fields[1:], 0)[:, None]) / 2)
            return (np.exp(0.5j * h * WELL) * y)[None, :, None]

        return solve

    def setting(self, effort: int) -> str:
        return f"{effort} steps"


def dopri8(problem: Problem) -> list[Contender]:
    slope = by_transforms(problem)
    return [Diffrax(slope, diffrax.Dopri8(), adaptive=adaptive) for adaptive in (False, True)]


ENTRIES = [
    Entry("Cayley6", False, lambda problem: [Cayley(problem, cj.schemes.Cayley6(), "auto")]),
    Entry("Diffrax Dopri8", True, dopri8),
    Entry("Strang splitting", False, lambda problem: [Strang(problem)]),
]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine(), report.markdown({"laser": race(Laser("laser"), ENTRIES)}), sep="\n\n")
