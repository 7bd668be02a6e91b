"""What a search is asked for, where it stands, and how it ended."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from .accurate_cost import AccurateCost
from .methods import Method, Point
from .tolerances import Tolerances
from .total_cost import Dials


class Settings(NamedTuple):
    """What the user asked of the search."""

    goal: float
    has_goal: bool  # whether the user chose it
    stops_at_goal: bool
    minimizes: bool  # whether the penalties are the measure that `minimize` names
    max_iterations: int
    method: Method
    steps: int | None
    levels: int | None
    tolerances: Tolerances
    max_steps: int


class Resolution(NamedTuple):
    """How finely the optimiser sees the problem."""

    steps: int
    levels: int


class SearchState(NamedTuple):
    """All that the rest of a run depends on. It is replaced whole, so it is never half updated."""

    point: Point
    best: Float[Array, " size"]
    best_value: float
    history: Float[np.ndarray, " iterations+1"]
    resolution: Resolution
    since: int  # the first entry of `history` that is from this resolution
    target: float  # the value at which to verify again, once the goal itself has proved too high
    dials: Dials
    head_start: bool = False  # whether its first iteration was a search without decay
    plan: PyTree = None  # where the search for the least penalty stands
    doublings: int = 0  # of the quadratures by which the optimiser sees the penalties

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


class Stop(enum.Enum):
    """Why a search ended."""

    GOAL = enum.auto()
    ITERATIONS = enum.auto()
    STALLED = enum.auto()
    STATIONARY = enum.auto()
    NOT_FINITE = enum.auto()
    LEAST = enum.auto()  # the search for the least penalty has ended
    INTERRUPTED = enum.auto()
    ERROR = enum.auto()


class Outcome(NamedTuple):
    """How the search from one guess ended."""

    verified: AccurateCost
    stop: Stop
    history: Float[np.ndarray, " iterations+1"]
    misjudged: float  # the best value as the optimiser saw it, if that was far off, or else NaN
    method: str
    resolution: Resolution
    error: Exception | None = None  # that ended the search
