"""Levenberg-Marquardt on the final states.

An infidelity is the squared length of a residual that is zero at the answer. The Jacobian of that
residual gives the curvature of the cost, which L-BFGS takes hundreds of gradients to learn.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._compiling import compiled_lightly, has_few_entries
from ..._inputs import epsilon, promote
from ...pulses import Pulse
from ...systems.members import by_member
from ..grid_flow import GridFlow
from ..problem import GridCost
from .damped_step import LinearModel, Residual, Solver, Vector, one_thread
from .effort import obstacle, require_room
from .jacobian import Changes, Jacobian
from .method import Pace, Point

# The step's root mean square stays under this share of the limits. Longer ones, even where they
# gain, tend to drive the pulse into a corner of its limits from which it does not return.
_LONGEST_STEP = 0.15
# A step that gains less than this share of its promise is corrected, at most so many times.
_GOOD_RATIO, _MOST_CORRECTIONS = 0.75, 2
_MOST_ATTEMPTS = 6  # with one Jacobian, at ever higher damping
_LEAST_DAMPING = 1e-11  # which keeps the Cholesky factorisation safe
# The Jacobian's steps are halved, at most so often, until its relative error is under this.
_MOST_HALVINGS, _JACOBIAN_ERROR = 4, 0.1


class _Memory(NamedTuple):
    damping: float = 0.1  # in units of the mean eigenvalue of `J^T J`
    halvings: int = 0
    is_stuck: bool = False  # whether no step has been found that gains anything
    cost: float = 0.0  # the objective, without the penalties


class _Trial(NamedTuple):
    x: Float[Array, " size"]
    scaled: Vector
    pulse: Pulse
    value: float
    cost: float
    residual: Residual
    final: np.ndarray


class GaussNewton:
    """The method. It remembers its last results, but only to save computing them again."""

    def __init__(self) -> None:
        self._jacobian: Jacobian | None = None
        self._last: _Trial | None = None
        self._slopes: tuple[np.ndarray, Changes] | None = None  # at `_last`

    @one_thread
    def start(self, cost: GridCost, x: Float[Array, " size"], memory: PyTree = None) -> Point:
        if (reason := obstacle(cost.problem)) is not None:
            raise ValueError(
                f'`optimizer="gauss-newton"` does not apply: {reason}. Leave `optimizer` out.'
            )
        require_room(cost)
        halvings, (here, slopes, changes) = 0, self._linearise(cost, x, 0)
        step, change = _probe(self._flow, here)
        while halvings < _MOST_HALVINGS and _differ(np.tensordot(step, changes, 1), change):
            halvings += 1
            here, slopes, changes = self._linearise(cost, x, halvings)
        memory = _Memory() if memory is None or memory.is_stuck else memory
        return _point(here, _gradient(cost, here, slopes), memory._replace(halvings=halvings))

    @one_thread
    def step(self, cost: GridCost, point: Point) -> Point:
        memory: _Memory = point.memory
        if memory.is_stuck:
            return point
        here, slopes, _ = self._linearise(cost, point.x, memory.halvings)
        coordinates, gradient = cost.problem.coordinates, _gradient(cost, here, slopes)
        strides, damping, hinges = (
            coordinates.strides(here.scaled),
            memory.damping,
            len(cost.dials.shifts),
        )
        model = LinearModel(
            slopes, here.residual, here.scaled, coordinates.folding, strides, hinges
        )
        # Numbers without limits may be far from their unit, and must still move at a fair pace.
        unlimited = np.isinf(coordinates.folding.bounds(len(strides))[1])
        unlimited[-1] &= coordinates.duration is None
        longest = _LONGEST_STEP * max(1, 2 * _rms(here.scaled * unlimited))
        for attempt in range(_MOST_ATTEMPTS if 0 < model.mean_eigenvalue < math.inf else 0):
            solver = model.solver(damping)
            while (length := _rms(solver.first_step)) > longest:
                damping *= max(2, (length / longest) ** 2)
                solver = model.solver(damping)
            trial, ratio = _try_step(self._flow, here, model, solver)
            if ratio > 0:
                self._last, self._slopes = trial, None
                damping *= 0.1 if ratio >= _GOOD_RATIO else 1 - (2 * ratio - 1) ** 3
                return _point(
                    trial, gradient, memory._replace(damping=max(damping, _LEAST_DAMPING))
                )
            damping *= 4 * 2**attempt
        return _point(here, gradient, memory._replace(is_stuck=True))

    def pace(self, point: Point) -> Pace:
        # At a fidelity near zero, the first gains are too small to show in the cost.
        patience = 2 if point.memory.is_stuck else 20 if point.memory.cost > 0.999 else 6
        return Pace(patience, check_every=8)

    def name(self, point: Point) -> str:
        return "gauss-newton"

    def blank_memory(self, x: Float[Array, " size"]) -> _Memory:
        return _Memory()

    def fingerprint(self, x: Float[Array, " size"]) -> tuple[object, list[np.ndarray]]:
        return "gauss-newton", []

    @property
    def _flow(self) -> GridFlow:
        """That of the cost which was linearised last."""
        assert self._jacobian is not None
        return self._jacobian.flow

    def _linearise(
        self, cost: GridCost, x: Array, halvings: int
    ) -> tuple[_Trial, np.ndarray, Changes]:
        known = self._jacobian
        if known is None or known.cost is not cost or known.halvings != halvings:
            known = self._jacobian = Jacobian(cost, halvings)
            self._last = None
        if self._last is None or self._last.x is not x:
            self._last, self._slopes = _evaluate(known.flow, x), None
        if self._slopes is None:
            self._slopes = known(self._last.scaled, self._last.pulse)
        return self._last, *self._slopes


def _gradient(cost: GridCost, here: _Trial, slopes: np.ndarray) -> Vector:
    plain = len(here.residual) - len(cost.dials.shifts)
    return 2 * slopes @ np.append(here.residual[:plain], here.residual[plain:].clip(0))


def _point(trial: _Trial, gradient: Vector, memory: _Memory) -> Point:
    return Point(trial.x, trial.value, gradient, memory._replace(cost=trial.cost))


def _try_step(
    flow: GridFlow, here: _Trial, model: LinearModel, solver: Solver
) -> tuple[_Trial, float]:
    """The best trial from these factors, and the ratio of its real gain to the promised one."""
    before, scaled = model.squares(here.residual), model.moved(solver.first_step)
    promise = before - model.squares(model.residual_at(scaled))
    if not promise > 4 * epsilon() * before:
        return here, 0
    best = _evaluate_scaled(flow, scaled)
    for _ in range(_MOST_CORRECTIONS):
        if (
            before - model.squares(best.residual) >= _GOOD_RATIO * promise
            or model.squares(best.residual) == math.inf
        ):
            break
        # What the linear model missed is nearly the same for a nearby step, so aim off by it.
        missed = best.residual - model.residual_at(best.scaled)
        trial = _evaluate_scaled(flow, model.moved(solver.step(here.residual + missed)))
        if model.squares(trial.residual) >= model.squares(best.residual):
            break
        best = trial
    return best, (before - model.squares(best.residual)) / promise


def _probe(flow: GridFlow, here: _Trial) -> tuple[Vector, np.ndarray]:
    """A short random step within the limits, and the change of the final states that it makes."""
    direction = np.random.default_rng(0).normal(size=len(here.scaled))
    length = epsilon() ** 0.4 * flow.cost.problem.coordinates.strides(here.scaled)
    there = _evaluate_scaled(flow, here.scaled + length * direction / np.linalg.norm(direction))
    return there.scaled - here.scaled, there.final - here.final


def _differ(predicted: np.ndarray, found: np.ndarray) -> bool:
    allowed = _JACOBIAN_ERROR * _rms(np.abs(found)) + 100 * epsilon()
    return _rms(np.abs(predicted.ravel() - found.ravel())) > allowed


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


def _evaluate_scaled(flow: GridFlow, scaled: Vector) -> _Trial:
    folding = flow.cost.problem.coordinates.folding
    return _evaluate(flow, promote(folding.unfolded(scaled, inset=0)))


def _evaluate(flow: GridFlow, x: Float[Array, " size"]) -> _Trial:
    problem = flow.cost.problem
    scaled, pulse = np.asarray(problem.coordinates.folding(np.asarray(x)), float), problem.pulse(x)
    states = flow.states(pulse)
    value, objective, residual = map(np.asarray, _values(flow.cost, pulse, states))
    final = np.asarray(by_member(problem.system, states)[:, -1])
    return _Trial(x, scaled, pulse, float(value), float(objective), residual.astype(float), final)


@compiled_lightly(has_few_entries)
def _values(cost: GridCost, pulse: Pulse, states: Array) -> tuple[Array, Array, Array]:
    scores, total = cost.problem.scores(pulse, states), cost.problem.total_cost
    smooth = total.smooth_cost(scores, cost.dials)
    return total.seen(scores, cost.dials), smooth, cost.residual(pulse, states)
