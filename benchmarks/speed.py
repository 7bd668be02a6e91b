"""Value and gradient against Diffrax's Dopri8, at equal accuracy, in one run.

Each contender runs at its cheapest setting whose final columns are all within 1e-6 of SciPy's
DOP853. Dopri8 may take adaptive or constant steps, whichever is faster.

    python benchmarks/speed.py [qubit transmons charge chain cavity]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import cayley_jax as cj

jax.config.update("jax_enable_x64", True)

ACCURACY = 1e-6
Solver = Callable[[jax.Array], jax.Array]  # from the pulse's coefficients to the final columns


class Race:
    def __init__(self, name: str):
        self.system, pulse, self.objective = getattr(cj.models, name)()
        self.coefficients, self.duration = pulse.coefficients, float(pulse.duration)
        self.y0 = self.objective.initial_state(self.system.size).astype(complex)
        self.reference = self._by_scipy()

    def cayley(self, steps: int, engine: str) -> Solver:
        def solve(coefficients: jax.Array) -> jax.Array:
            pulse = cj.pulses.SineSeries(coefficients, self.duration)
            return cj.propagate(
                self.system, pulse, self.y0, self.duration, steps=steps, engine=engine
            ).final

        return solve

    def dopri8(self, *, steps: int | None = None, tol: float | None = None) -> Solver:
        def run(coefficients: jax.Array, max_steps: int) -> diffrax.Solution:
            return diffrax.diffeqsolve(
                diffrax.ODETerm(self._real_slope),
                diffrax.Dopri8(),
                0,
                self.duration,
                None if steps is None else self.duration / steps,
                jnp.stack([self.y0.real, self.y0.imag]),
                coefficients,
                stepsize_controller=(
                    diffrax.ConstantStepSize() if tol is None else diffrax.PIDController(tol, tol)
                ),
                adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=max_steps),
                max_steps=max_steps,
                throw=False,
            )

        # A checkpoint for every step spares Diffrax all recomputation.
        room = 2 + (steps or int(run(self.coefficients, 8192).stats["num_steps"]))
        return lambda coefficients: jax.lax.complex(*run(coefficients, room).ys[0])

    def is_accurate(self, solve: Solver) -> bool:
        errors = np.linalg.norm(solve(self.coefficients) - self.reference, axis=0)
        return bool(errors.max() <= ACCURACY)

    def cheapest(self, solver_for: Callable[[int], Solver], low: int, high: int) -> int:
        """The smallest accurate effort, to within 3%, by bisection."""
        while high - low > max(1, 0.03 * low):
            middle = round((low * high) ** 0.5)
            low, high = (low, middle) if self.is_accurate(solver_for(middle)) else (middle, high)
        assert self.is_accurate(solver_for(high))
        return high

    def seconds(self, solvers: dict[str, Solver]) -> dict[str, float]:
        """Median times of the jitted value and gradient, taken in turns so noise falls on all."""
        jobs = {
            name: jax.jit(jax.value_and_grad(lambda p, solve=solve: self.objective(solve(p))))
            for name, solve in solvers.items()
        }
        gradients = [job(self.coefficients)[1] for job in jobs.values()]
        assert all(np.allclose(gradient, gradients[0], atol=1e-4) for gradient in gradients)
        samples: dict[str, list[float]] = {name: [] for name in jobs}
        for _ in range(7):
            for name, job in jobs.items():
                for _ in range(5):
                    start = time.perf_counter()
                    jax.block_until_ready(job(self.coefficients))
                    samples[name].append(time.perf_counter() - start)
        return {name: float(np.median(times)) for name, times in samples.items()}

    def _slope(self, xp: Any, t: Any, y: Any, coefficients: Any) -> Any:
        sines = xp.sin(xp.arange(1, len(coefficients) + 1) * xp.pi * t / self.duration)
        drift, controls = xp.asarray(self.system.drift), xp.asarray(self.system.controls)
        return -1j * (drift + xp.tensordot(sines @ coefficients, controls, 1)) @ y

    def _real_slope(self, t: Any, parts: jax.Array, coefficients: jax.Array) -> jax.Array:
        """Diffrax supports real states only."""
        slope = self._slope(jnp, t, jax.lax.complex(*parts), coefficients)
        return jnp.stack([slope.real, slope.imag])

    def _by_scipy(self) -> np.ndarray:
        shape, coefficients = self.y0.shape, np.asarray(self.coefficients)
        solution = solve_ivp(
            lambda t, y: self._slope(np, t, y.reshape(shape), coefficients).ravel(),
            (0, self.duration),
            np.ravel(self.y0),
            "DOP853",
            rtol=1e-12,
            atol=1e-13,
        )
        return solution.y[:, -1].reshape(shape)


def report(name: str) -> None:
    race = Race(name)
    steps = race.cheapest(lambda steps: race.cayley(steps, "native"), 16, 2048)
    constant = race.cheapest(lambda steps: race.dopri8(steps=steps), 16, 2048)
    tenths = race.cheapest(lambda tenths: race.dopri8(tol=10 ** (-tenths / 10)), 50, 110)
    times = race.seconds(
        {
            "native": race.cayley(steps, "native"),
            "scan": race.cayley(steps, "scan"),
            "constant": race.dopri8(steps=constant),
            "adaptive": race.dopri8(tol=10 ** (-tenths / 10)),
        }
    )
    best = min(times["constant"], times["adaptive"])
    print(f"{name}: Cayley6 {steps} steps; Dopri8 {constant} steps or tol 1e-{tenths / 10}")
    for contender, seconds in times.items():
        print(f"  {contender:9} {seconds * 1e3:8.2f} ms {best / seconds:7.1f} x Dopri8's speed")


if __name__ == "__main__":
    for problem in sys.argv[1:] or ["qubit", "transmons", "charge", "chain", "cavity"]:
        report(problem)
