"""Levenberg and Marquardt's step within limits: the least `|r + J p|^2 + damping |p|^2`."""

import contextlib
import functools
import threading
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg
import scipy.optimize
import threadpoolctl
from jaxtyping import Bool, Float

from ..folding import Folding

Vector = Float[np.ndarray, " size"]
Residual = Float[np.ndarray, " rows"]

# The numbers that rest on a bound, and the hinges that count, are guessed anew at most this often.
_MOST_GUESSES, _MOST_HINGE_GUESSES = 6, 20


class _OneThread(contextlib.ContextDecorator):
    """Leaves BLAS one thread. More would spin while they wait, and take XLA's cores.

    The setting belongs to the process, so the last of several searches to leave restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.close()


_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)
one_thread = _OneThread()


class LinearModel:
    """The residual near one point, with the limits of the step from there.

    The last `hinges` rows count only where they are positive. A pair in a disc is turned so that
    one number points outwards, and has the rim as its bound. Steps are in units of `strides`.
    """

    def __init__(
        self,
        slopes: Float[np.ndarray, "size rows"],
        residual: Residual,
        at: Vector,
        limits: Folding,
        strides: Vector,
        hinges: int = 0,
    ):
        self.residual, self._at, self._strides, self._unturned = residual, at, strides, slopes
        self._plain, self._discs = len(residual) - hinges, limits.discs()
        self._is_plain = np.arange(len(residual)) < self._plain
        self._low, self._high = ((end - at) / strides for end in limits.bounds(len(at)))
        outwards, pairs = self._discs[0], at[self._discs[0]] + 1j * at[self._discs[1]]
        self._low[outwards], self._high[outwards] = -1 - abs(pairs), 1 - abs(pairs)
        self._angles = np.angle(pairs)
        slopes = self._turned(slopes, -self._angles)
        self._slopes = strides[:, None] * slopes if np.any(strides != 1) else slopes
        self._is_wide = len(slopes) > len(residual) and not hinges  # then `J J^T` is the smaller
        factor = self._slopes.T if self._is_wide else self._slopes[:, : self._plain]
        self._gram = factor @ factor.T
        self.mean_eigenvalue = float(np.trace(self._gram)) / min(factor.shape)

    def residual_at(self, scaled: Vector) -> Residual:
        return self.residual + (scaled - self._at) @ self._unturned

    def squares(self, residual: Residual) -> float:
        """The sum of the squares of the rows that count. It is infinite in place of NaN."""
        counted = residual[self._counted(residual)]
        total = float(counted @ counted)
        return total if np.isfinite(residual).all() else np.inf

    def solver(self, damping: float) -> "Solver":
        """Finds the hinges that count after the best step, by Newton's method with a line search.

        `damping` is in units of the mean eigenvalue.
        """
        damping *= self.mean_eigenvalue
        step, residual = np.zeros(len(self._at)), self.residual
        rows = self._counted(residual)
        solver = self._within_bounds(damping, rows)
        for _ in range(_MOST_HINGE_GUESSES if self._plain < len(rows) else 0):
            further = solver.first_step.clip(self._low, self._high) - step
            change = further @ self._slopes
            if np.array_equal(rows, self._counted(residual + change)):
                break
            share = self._best_share(residual, change, step, further, damping)
            step, residual = step + share * further, residual + share * change
            if np.array_equal(rows, rows := self._counted(residual)):
                solver.first_step = step
                break
            solver = self._within_bounds(damping, rows)
        else:
            solver.first_step = step if step.any() else solver.first_step
        return solver

    def _best_share(
        self, residual: Residual, change: Residual, step: Vector, further: Vector, damping: float
    ) -> float:
        """How much of a `further` step is best. The sum is convex, so its slope has one root."""

        def slope(share: float) -> float:
            moved = residual + share * change
            pull = (moved * self._counted(moved)) @ change
            return float(pull + damping * (step + share * further) @ further)

        if slope(0) >= 0 or slope(1) <= 0:
            return float(slope(0) < 0)
        return cast(float, scipy.optimize.brentq(slope, 0, 1, xtol=1e-9, disp=False))

    def moved(self, step: Vector) -> Vector:
        """The point to which a step leads, brought within the limits."""
        step = self._turned(step.clip(self._low, self._high), self._angles)
        scaled = self._at + self._strides * step
        scaled[self._discs] /= np.maximum(np.hypot(*scaled[self._discs]), 1)
        return scaled

    def _counted(self, residual: Residual) -> Bool[np.ndarray, " rows"]:
        return (residual > 0) | self._is_plain

    def _within_bounds(self, damping: float, rows: Bool[np.ndarray, " rows"]) -> "Solver":
        """Finds which numbers the best step leaves on a bound, by a primal-dual active set."""
        slopes, gram, near = self._slopes, self._gram, 1e-12
        if self._plain < len(rows):
            slopes = slopes[:, rows]
            gram = gram + slopes[:, self._plain :] @ slopes[:, self._plain :].T
        system, residual = _System(slopes, rows, gram, self._is_wide, damping), self.residual[rows]
        uphill = slopes @ residual
        at_low, at_high = (self._low > -near) & (uphill > 0), (self._high < near) & (uphill < 0)
        guesses = 0
        while True:
            fixed = np.select([at_low, at_high], [self._low, self._high], 0)
            solver = Solver(system, ~(at_low | at_high), fixed, self.residual)
            step = solver.first_step
            uphill = slopes @ (residual + step @ slopes) + damping * step
            low = np.where(at_low, uphill > 0, step < self._low - near)
            high = np.where(at_high, uphill < 0, step > self._high + near)
            is_settled = np.array_equal(low, at_low) and np.array_equal(high, at_high)
            if is_settled or (guesses := guesses + 1) == _MOST_GUESSES:
                return solver
            at_low, at_high = low, high

    def _turned(self, array: np.ndarray, angles: np.ndarray) -> np.ndarray:
        if not len(angles):
            return array
        turned, (first, second) = array.copy(), array[self._discs]
        pairs = ((first + 1j * second).T * np.exp(1j * angles)).T
        turned[self._discs] = pairs.real, pairs.imag
        return turned


class _System(NamedTuple):
    """The normal equations of the rows that count."""

    slopes: Float[np.ndarray, "size counted"]
    rows: Bool[np.ndarray, " rows"]
    gram: np.ndarray  # `J J^T` if it is wide, and else `J^T J`
    is_wide: bool
    damping: float


class Solver:
    """One factorisation, which gives the step for any residual while the same numbers are free."""

    def __init__(
        self, system: _System, free: Bool[np.ndarray, " size"], fixed: Vector, residual: Residual
    ):
        self._system, self._free, self._fixed = system, free, fixed
        if system.is_wide:
            resting = system.slopes[~free]
            gram = system.gram - resting.T @ resting
        else:
            gram = system.gram[np.ix_(free, free)]
        # No less than the rounding of the matrix, which would otherwise make it indefinite.
        gram[np.diag_indices_from(gram)] += max(system.damping, 1e-14 * np.trace(system.gram))
        self._factors = scipy.linalg.cho_factor(gram.T, True, overwrite_a=True, check_finite=False)
        self.first_step = self.step(residual)

    def step(self, residual: Residual) -> Vector:
        slopes, step, residual = (
            self._system.slopes,
            self._fixed.copy(),
            residual[self._system.rows],
        )
        residual = residual + step @ slopes if step.any() else residual
        if self._system.is_wide:
            step[self._free] = -(slopes @ self._solve(residual))[self._free]
        else:
            step[self._free] = -self._solve((slopes @ residual)[self._free])
        return step

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve(self._factors, right, check_finite=False)
