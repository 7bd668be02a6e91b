"""Diffrax's explicit Runge-Kutta solvers, with constant or adaptive steps."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax

from .contender import Contender, Solver, tolerance
from .problem import Final
from .slopes import Slope, as_final, initial_state

_MOST_STEPS = 2**18


class Diffrax(Contender):
    def __init__(self, slope: Slope, solver: diffrax.AbstractERK, *, adaptive: bool):
        self.problem, self._slope, self._solver = slope.problem, slope, solver
        self._adaptive = adaptive
        self.order = 4 if adaptive else solver.order(None)
        unlimited = jax.jit(lambda *arguments: self._solve(*arguments, _MOST_STEPS))
        self._compiled = unlimited.lower(self.problem.coefficients, self._knob(1)).compile()

    def forward(self, effort: int) -> Callable[[], Final]:
        knob = jax.device_put(self._knob(effort))
        return lambda: self._compiled(self.problem.coefficients, knob)[0]

    def differentiable(self, effort: int) -> Solver:
        knob = self._knob(effort)
        room = 2 + int(self._compiled(self.problem.coefficients, knob)[1])
        return lambda coefficients: self._solve(coefficients, knob, room)[0]

    def setting(self, effort: int) -> str:
        steps = f"tol {tolerance(effort):.1e}" if self._adaptive else f"{effort} steps"
        return f"{steps}, {self._slope.name}"

    def _knob(self, effort: int) -> float:
        return tolerance(effort) if self._adaptive else self.problem.duration / effort

    def _solve(self, coefficients: jax.Array, knob: Any, room: int) -> tuple[Final, jax.Array]:
        """Also the steps tried. A checkpoint for every step spares Diffrax all recomputation."""
        adaptive = diffrax.PIDController(rtol=knob, atol=knob)
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(self._slope.at),  # pyright: ignore[reportArgumentType]
            self._solver,
            0,
            self.problem.duration,
            None if self._adaptive else knob,
            initial_state(self.problem),
            coefficients,
            stepsize_controller=adaptive if self._adaptive else diffrax.ConstantStepSize(),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=room),
            max_steps=room,
            throw=False,
        )
        return as_final(solution.ys[0]), solution.stats["num_steps"]
