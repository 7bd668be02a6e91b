"""Splitting as the default on a Fourier grid, for the calls whose steps nobody else takes.

A number of steps is right for one scheme only, and `steps=` without a scheme means Cayley's. So
`propagate` never chooses `Split`, and `optimize` reports steps that are enough for either.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax.core import eval_context

from .._progress import waiting
from ..operators import Spectral
from ..propagation import ToleranceError
from ..pulses import Pulse
from ..schemes import Split
from ..schemes.scheme import Integrator
from ..systems import Generator, Hamiltonian, System
from ..systems.members import member_of
from .accurate_cost import Accuracy, accurate_cost
from .problem import DesignProblem
from .result import Result
from .state import Settings

Value = TypeVar("Value")

# Where a Cayley factor is found by iteration, a step takes as long as so many split steps.
_SPLIT_STEPS_PER_STEP = 12
_FIRST_ALLOWANCE, _GROWTH = 4096, 8  # in split steps


def may_split(system: System, scheme: Integrator | None, steps: int | None) -> bool:
    """A small grid is left out, since it is stored densely and the kernel solves it."""
    member = member_of(system)
    is_on_grid = isinstance(member, Hamiltonian | Generator) and isinstance(member.drift, Spectral)
    return is_on_grid and scheme is None and steps is None


def by_cheaper_scheme(attempt: Callable[[Split | None, int], Value], max_steps: int) -> Value:
    """`attempt(scheme, max_steps)` by `Split`, unless the usual scheme gets there far sooner.

    A very steep potential can cost splitting a thousand times the steps. So the two take turns,
    with allowances that grow, until one of them raises no `ToleranceError`.
    """
    allowance = _FIRST_ALLOWANCE
    while True:
        with contextlib.suppress(ToleranceError):
            return attempt(Split(), min(allowance, max_steps))
        if allowance >= max_steps:
            return attempt(None, max_steps)
        with contextlib.suppress(ToleranceError):
            return attempt(None, allowance // _SPLIT_STEPS_PER_STEP)
        allowance *= _GROWTH


def scheme_to_search_with(usual: DesignProblem, guess: Pulse, settings: Settings) -> Split | None:
    """The cheaper one for the guess, at the tolerance with which the result will be verified."""

    def attempt(scheme: Split | None, max_steps: int) -> Split | None:
        if scheme is None and max_steps == settings.max_steps:
            return None  # the search itself will show whether that is enough
        accuracy = Accuracy(settings.tolerances.final, 1, max_steps)
        flow = dataclasses.replace(usual, scheme=scheme or usual.scheme).flow(guess)
        with waiting("optimize, choosing the scheme"):
            accuracy.search(flow, np.array([0, float(guess.duration)])).run()
        return scheme

    return by_cheaper_scheme(attempt, settings.max_steps)


def with_usual_steps(result: Result, usual: DesignProblem, settings: Settings) -> Result:
    """With `steps` that suit the usual scheme. Finding them can take longer than the search did."""
    tol = settings.tolerances.working(result.cost)
    accuracy = Accuracy(tol, result.steps, settings.max_steps)
    find = functools.partial(_usual_steps, usual, result.levels, result.pulse, accuracy)
    return dataclasses.replace(result, steps=find)


def _usual_steps(usual: DesignProblem, levels: int, pulse: Pulse, accuracy: Accuracy) -> int:
    """Zero, which `steps=` refuses, if none are enough. They may be asked for under `jit`."""
    with contextlib.suppress(ToleranceError), eval_context():
        return accurate_cost(usual.truncated(levels), pulse, accuracy, or_raise=True).steps
    return 0
