"""What a way of solving a problem must offer, and the search for its cheapest accurate setting."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from measuring import timed

from .problem import Final, Problem

ACCURACY = 1e-6
_MOST_EFFORT = 2**17

Solver = Callable[[jax.Array], Final]  # from the pulse's coefficients


class Contender(abc.ABC):
    """Its setting is an integer effort, and its error falls as `effort ** -order`."""

    problem: Problem
    order: int

    @abc.abstractmethod
    def forward(self, effort: int) -> Callable[[], Final | np.ndarray]:
        """A run that is ready to be timed."""

    @abc.abstractmethod
    def differentiable(self, effort: int) -> Solver | None:
        """The same for `jax.grad`, if it has a gradient."""

    @abc.abstractmethod
    def setting(self, effort: int) -> str:
        """In words, for the table."""


def tolerance(effort: int) -> float:
    """That of an adaptive contender, whose order is therefore 4."""
    return float(effort) ** -4


class Trial(NamedTuple):
    effort: int
    error: float
    seconds: float
    run: Callable[[], Final | np.ndarray]


class Tuned(NamedTuple):
    contender: Contender
    best: Trial
    trials: list[Trial]


def tune(contender: Contender) -> Tuned:
    """Finds the least effort that is accurate enough, to within 2%."""
    trials = [try_effort(contender, 128)]
    while (effort := _next_effort(trials, contender.order)) is not None:
        if effort > _MOST_EFFORT:
            raise RuntimeError(f"{contender.setting(effort)} would not reach {ACCURACY}.")
        trials.append(try_effort(contender, effort))
    return Tuned(contender, min(t for t in trials if t.error <= ACCURACY), trials)


def try_effort(contender: Contender, effort: int) -> Trial:
    run = contender.forward(effort)
    final, seconds = timed(run)
    repeats = [timed(run)[1] for _ in range(min(int(0.1 / seconds), 9))]
    error = contender.problem.error(final)
    return Trial(effort, error, float(np.median(repeats or seconds)), run)


def _next_effort(trials: list[Trial], order: int) -> int | None:
    """A guess from the order, kept between the efforts known to fail and to do."""
    good = min((t for t in trials if t.error <= ACCURACY), default=None)
    high = good.effort if good else 8 * _MOST_EFFORT
    low = max((t.effort for t in trials if t.effort < high), default=0)
    if good and (high - low <= max(1, 0.02 * high) or good.error * 1.02**order > ACCURACY):
        return None
    last = trials[-1]
    guess = last.effort * min(max(1.007 * (last.error / ACCURACY) ** (1 / order), 1 / 4), 4)
    if not low < guess < high:
        guess = math.sqrt(low * high)
    return min(max(math.ceil(guess), low + 1), high - 1)
