"""The search for the least penalty among the pulses that meet the goal, as `minimize` asks.

It is a series of ordinary searches, or rounds, of two kinds. One lowers the objective alone until
it meets the goal, and keeps the pulse if its penalty is the least so far. The other lowers the
objective plus `pressure` times the penalty until that settles.

The pressure starts high, where pulses change quickly, and is then moved to where the objective
settles just under the goal. While it is high, each round starts with a leap to half the duration or
half the amplitude, because a turn by 3 pi cannot shrink smoothly to a turn by pi.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..penalties import Duration
from .accurate_cost import AccurateCost
from .loop import Run
from .state import Resolution, SearchState, Stop

# At first, the whole penalty is worth this much of the objective's range.
_HIGH_WEIGHT = 0.03
_PRECISION = 1e-3  # of the least penalty, as a share of it
_LEAP_GAIN = 0.1  # a leap that gains less than this share is the last
_VANISHED = 1e-9  # a penalty that has fallen to this share of its first value counts as zero
_MOST_ROUNDS = 30
_LONGEST_ROUND = 8  # in units of the method's patience


class Candidate(NamedTuple):
    x: Float[Array, " size"]
    cost: float = math.inf
    penalty: float = math.inf
    pressure: float = 0.0  # under which it was found


class Plan(NamedTuple):
    least: Candidate  # the best that meets the goal, or the nearest to it while none does
    resolution: Resolution  # at which that was verified
    anchor: Candidate  # where the next round under pressure starts
    leaps: bool = True  # whether that round starts with a leap
    too_low: float = 0.0  # the highest pressure under which the objective met the goal
    too_high: float = math.inf  # the lowest under which it did not
    haste: float = 1.0  # the power to which the next change of pressure is raised
    first: float = 0.0  # the penalty of the first pulse that met the goal
    rounds: int = 0
    began: int = 0  # the iteration at which this round did


class LeastRun(Run):
    def blank_state(self) -> SearchState:
        state = super().blank_state()
        nothing = Candidate(state.best)
        return state._replace(
            dials=state.dials._replace(pressure=0.0), plan=Plan(nothing, state.resolution, nothing)
        )

    def _stops_at_goal(self, state: SearchState) -> bool:
        return state.dials.pressure == 0

    def _has_stalled(self, state: SearchState) -> bool:
        longest = _LONGEST_ROUND * self.method.pace(state.point).patience
        is_long = state.dials.pressure > 0 and state.iterations - state.plan.began >= longest
        return is_long or super()._has_stalled(state)

    def _negligible_change(self, state: SearchState, value: float) -> float:
        if state.dials.pressure == 0:
            return 0.01 * abs(value - self.settings.goal)
        anchor = state.plan.anchor
        worth = state.dials.pressure * anchor.penalty
        if not state.plan.leaps:
            return _PRECISION * worth / 2
        # A leap is given up once it is too slow to get back under the point that it left.
        return max(5 * _PRECISION * worth, (value - anchor.cost - worth) / 4)

    def _review(self, state: SearchState) -> tuple[SearchState, Stop | None]:
        state, stop = super()._review(state)
        if stop not in (Stop.GOAL, Stop.STALLED):
            return state, stop
        return (
            self._after_pressure(state)
            if state.dials.pressure
            else self._after_reaching(state, stop)
        )

    def _after_reaching(self, state: SearchState, stop: Stop) -> tuple[SearchState, Stop | None]:
        state = state._replace(plan=(plan := self._with_best_kept(state)))
        if not self._has_met_goal(plan):
            longer = self._scaled_duration(state.best, 2)
            if longer is None or plan.rounds >= _MOST_ROUNDS:
                return state, stop
            return self._next_round(state, longer, 0)
        if stop is Stop.STALLED and plan.anchor.pressure:  # so the anchor is a dead end
            limit = min(plan.too_high, plan.anchor.pressure)
            plan = plan._replace(
                anchor=plan.least, leaps=False, too_low=0.0, too_high=limit, haste=1.0
            )
            state = state._replace(plan=plan)
        if plan.anchor.penalty == math.inf:
            state = state._replace(plan=plan._replace(anchor=plan.least, first=plan.least.penalty))
        return self._press(state)

    def _with_best_kept(self, state: SearchState) -> Plan:
        found = _candidate(state, self.refinement.verify_best(state))
        if self._rank(found) < self._rank(state.plan.least):
            return state.plan._replace(least=found, resolution=state.resolution)
        return state.plan

    def _after_pressure(self, state: SearchState) -> tuple[SearchState, Stop | None]:
        plan: Plan = state.plan
        estimate = self.refinement.estimate(state, state.resolution.levels)
        found = _candidate(state, estimate)._replace(cost=float(estimate.scores.cost))
        meets_goal = found.cost <= self.settings.goal
        if meets_goal and estimate.is_usable:
            plan = self._with_best_kept(state)
        if plan.leaps:
            gain = self._merit(plan.anchor) - self._merit(found)
            plan = plan._replace(leaps=gain > _LEAP_GAIN, anchor=found if gain > 0 else plan.anchor)
        elif not meets_goal and found.penalty < plan.anchor.penalty / 2:  # the pulse has collapsed
            plan = plan._replace(too_high=state.dials.pressure, haste=1.0)
        else:
            bracket = {"too_low" if meets_goal else "too_high": state.dials.pressure}
            # A pressure that leaves the objective where it was has to change faster.
            is_idle = abs(found.cost - plan.anchor.cost) < abs(found.cost - self.settings.goal) / 3
            plan = plan._replace(anchor=found, haste=4 * plan.haste if is_idle else 1.0, **bracket)
        state = state._replace(plan=plan)
        # The goal is reached from here if this is the end, or to have something to show meanwhile.
        gain = _LEAP_GAIN if self._next_pressure(state) and not meets_goal else _PRECISION / 10
        if plan.anchor is found and found.penalty < (1 - gain) * plan.least.penalty:
            return self._next_round(state, found.x, 0)
        return self._press(state)

    def _press(self, state: SearchState) -> tuple[SearchState, Stop | None]:
        plan: Plan = state.plan
        if (pressure := self._next_pressure(state)) is None:
            return state, Stop.LEAST
        return self._next_round(
            state, self._leap(plan.anchor.x) if plan.leaps else plan.anchor.x, pressure
        )

    def _next_pressure(self, state: SearchState) -> float | None:
        """None once no pressure promises a noticeably smaller penalty."""
        plan, goal = state.plan, self.settings.goal
        (_, cost, penalty, pressure), least = plan.anchor, plan.least.penalty
        scale = self._unit(state)
        if plan.rounds >= _MOST_ROUNDS or min(penalty, least) <= _VANISHED * plan.first:
            return None
        if plan.leaps or not pressure:
            return min(_HIGH_WEIGHT * scale / penalty, plan.too_high / 2)
        # As a function of the goal, the least penalty lies above its tangent at the anchor.
        floor = penalty + (cost - goal) / pressure
        if min(least, penalty if cost <= goal else math.inf) <= floor + _PRECISION * least:
            return None
        if plan.too_high < 1.003 * plan.too_low or (
            cost <= goal and pressure * penalty > 10 * scale
        ):
            return None
        factor = 3 if cost <= goal else 1 / 3
        if self.whole.objective._is_infidelity and goal > 0:  # it grows as the pressure squared
            aim = max(goal - _PRECISION * pressure * penalty / 2, 0.7 * goal)
            factor = np.exp(
                np.clip(plan.haste / 2 * math.log(aim / max(cost, aim / 100)), -2.3, 1.4)
            )
        if plan.too_low < factor * pressure < plan.too_high:
            return float(factor * pressure)
        if plan.too_high == math.inf:
            return None
        return math.sqrt(plan.too_low * plan.too_high) or plan.too_high / 3

    def _next_round(
        self, state: SearchState, x: Array, pressure: float
    ) -> tuple[SearchState, Stop | None]:
        plan = state.plan._replace(rounds=state.plan.rounds + 1, began=state.iterations)
        # The pull on the limits goes with the pressure.
        shifts = state.dials.shifts * (
            pressure / state.dials.pressure if state.dials.pressure else 0
        )
        stiffness = min(state.dials.stiffness, 10 * self._unit(state))
        dials = state.dials._replace(pressure=float(pressure), stiffness=stiffness, shifts=shifts)
        state = state._replace(dials=dials, plan=plan)
        if pressure and plan.leaps:
            state = self._loosened(state._replace(best=x))
        return self._review(self._restarted(state, x))

    def _leap(self, x: Array) -> Array:
        shortens = any(isinstance(term, Duration) for term in self.whole.total_cost.penalties)
        shorter = self._scaled_duration(x, 0.5) if shortens else None
        return self.whole.coordinates.weakened(x, 0.5) if shorter is None else shorter

    def _scaled_duration(self, x: Array, factor: float) -> Array | None:
        """The same pulse stretched by up to this factor, or None if its bounds leave no room."""
        coordinates, pulse = self.whole.coordinates, self.whole.pulse(x)
        if coordinates.duration_bounds is None:
            return None
        duration = np.clip(factor * float(pulse.duration), *np.asarray(coordinates.duration_bounds))
        if abs(duration / float(pulse.duration) - 1) < 0.02:
            return None
        return coordinates.of(pulse.with_duration(duration))

    def _merit(self, candidate: Candidate) -> float:
        """The logarithm of its penalty, plus its excess over the goal divided by its pressure."""
        _, cost, penalty, pressure = candidate
        excess = max(cost - self.settings.goal, 0) / pressure if pressure else 0
        return math.log(penalty + excess) if penalty + excess > 0 else -math.inf

    def _rank(self, candidate: Candidate) -> tuple[bool, float]:
        misses = not candidate.cost <= self.settings.goal
        return misses, candidate.cost if misses else candidate.penalty

    def _has_met_goal(self, plan: Plan) -> bool:
        return plan.least.cost <= self.settings.goal

    def _best_of(
        self, state: SearchState, last: AccurateCost, guess: AccurateCost | None
    ) -> AccurateCost:
        def rank(verified: AccurateCost) -> tuple[bool, float]:
            return self._rank(_candidate(state, verified))

        plan, verify = state.plan, self.refinement.verify
        if plan.least.cost < math.inf:
            last = min(last, verify(self.whole.pulse(plan.least.x), plan.resolution), key=rank)
        if guess is None:
            return last
        guess = verify(self.guess, state.resolution)
        if self._meets_goal(last) or last.refusal is not None:
            return min(last, guess, key=rank)
        return guess if self._prefers(guess, last, lambda scores: scores.cost) else last


def _candidate(state: SearchState, scored: AccurateCost) -> Candidate:
    """A pulse beyond its limits has an infinite cost."""
    cost, penalty = float(scored.scores.cost), float(sum(scored.scores.penalties))
    if penalty < 0:
        raise ValueError(f"The penalty of `minimize` is {penalty:.3g}. It must not be negative.")
    return Candidate(
        state.best, cost if scored.is_usable else math.inf, penalty, state.dials.pressure
    )
