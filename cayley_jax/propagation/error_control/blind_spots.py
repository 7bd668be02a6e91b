"""Where a scheme fails in the same way on two grids, so that comparing them shows nothing.

Throughout, z is a step times an eigenvalue's modulus.
"""

import functools
from typing import Any

import numpy as np

from ..._inputs import namespace
from ...schemes import Scheme, Split
from ...schemes.decaying import Radau, Taylor
from ...schemes.scheme import Integrator
from ..flow import Passage
from ..time_grid import TimeGrid

_Z = np.geomspace(1e-6, 1e3, 1000)
# A Cayley step does not damp fast decay. Beyond this z, halving may hardly reduce the error.
_MAX_DAMPING = 8
# A cubic keeps nearly all of a drive that turns by this much in a step, and half at twice that.
_MAX_DRIVE = 4
# The most that the time between two kicks may be, times the spread in kinetic energy. A Gaussian
# packet then flies no further than four standard deviations of its amplitude.
_MAX_FLIGHT = 2 * 2**0.5
_GOLDEN = (5**0.5 - 1) / 2


def finer_grid(scheme: Integrator, grid: TimeGrid) -> TimeGrid:
    """The grid with every step cut in two: in halves, unless the steps are split.

    Kicks at regular times drive any two levels whose phases part by whole turns in a step, and what
    resonates with the halves does so with the whole steps too. So those are cut irregularly.
    """
    halved = grid.halved()
    if not isinstance(scheme, Split):
        return halved
    xp = namespace(grid.edges)
    offsets = 0.2 * (np.arange(grid.size) * _GOLDEN % 1 - 0.5) * xp.diff(grid.edges)
    shifts = xp.pad(xp.stack([offsets, 0 * offsets], axis=1).ravel(), (1, 0))
    return halved._replace(edges=halved.edges + shifts)


def doubt(scheme: Integrator, run: Passage) -> Any:
    """The factor by which two runs may differ less than they would if each halving gained half.

    A rough potential reaches levels that turn many times in a split step, and shifts the energy by
    way of them. Each halving gains only an octave of these, until the fastest turns just once.
    """
    if not isinstance(scheme, Split):
        return 1.0
    xp = namespace(run.stiffness)
    return 1 + xp.log2(xp.maximum(run.stiffness.max() / (2 * np.pi), 1)) / 2


def shortfall(scheme: Integrator, run: Passage) -> Any:
    """The factor by which the steps must grow to be neither saturated nor stiff.

    For a huge z, a Cayley step tends to +-1 whatever the truth, and falls short of it by a phase
    of 4/z or more. Two grids then agree, unless those phases add up to order one. A step of Radau's
    method tends to 0, so two grids agree once both have lost a level that only turns. Split steps
    agree if a packet flies past a barrier between the kicks of both.
    """
    inexact, run = _inexact_steps(scheme, run)
    xp, largest = namespace(run.stiffness), run.stiffness.max()
    if isinstance(inexact, Split):
        gap = np.diff(np.sort(inexact._kick_times())).max()
        return xp.maximum(gap * run.spread.max() / _MAX_FLIGHT, run.damping.max() / _MAX_DAMPING)
    if isinstance(inexact, Radau):
        unit = xp.maximum(largest, 1)  # keeps the powers within single precision
        loss = inexact.loss(run.stiffness / unit).sum() * unit
        return unit * loss ** (1 / inexact.order)
    if not isinstance(inexact, Scheme):
        return 0.0
    saturation = largest / (10 * (run.stiffness >= largest / 2).sum().clip(1))
    stiff = run.damping.max() / _MAX_DAMPING
    return stiff if inexact.poles is None else xp.maximum(xp.sqrt(saturation), stiff)


def slip(scheme: Integrator, run: Passage) -> Any:
    """The phase that the fastest level loses over the run.

    Beyond a radian the level is detuned. If it starts empty, it then stays empty on both grids
    under a drive that in truth is resonant with it.
    """
    inexact, run = _inexact_steps(scheme, run)
    if not isinstance(inexact, Scheme):
        return 0.0
    return namespace(run.stiffness).interp(run.stiffness, *_phase_errors(inexact)).sum()


def safe_frequency(scheme: Integrator, run: Passage, step: Any, span: Any) -> Any:
    """The frequency beyond which this run, whose steps are no longer than `step`, is blind.

    That is the frequency of a level that slips by just one radian, if any does. The series loses no
    phase, but its cubics lose a drive of more than a few radians a step, to which a level as fast
    as that would respond. The same holds for split steps.
    """
    xp, inexact = namespace(step, run.stiffness), _inexact_steps(scheme, run)[0]
    step, safe = xp.where(step > 0, step, 1), xp.inf
    if isinstance(inexact, Scheme):
        z = xp.interp(step / xp.maximum(span, step), *_phase_errors(inexact)[::-1])
        safe = xp.where(slip(scheme, run) > 1, z / step, safe)
    if isinstance(scheme, Split) or (isinstance(scheme, Taylor) and scheme.moment_count > 1):
        responds = run.stiffness.max() > _MAX_DRIVE / 2
        safe = xp.where(responds, xp.minimum(safe, _MAX_DRIVE / step), safe)
    return safe


def _inexact_steps(scheme: Integrator, run: Passage) -> tuple[Integrator | None, Passage]:
    """The scheme that errs on a constant equation, if any, and the run's scales on its steps."""
    if not isinstance(scheme, Taylor):
        return scheme, run
    if scheme.fallback is None:
        return None, run
    masked = {"stiffness": run.stiffness * run.fell_back, "damping": run.damping * run.fell_back}
    return scheme.fallback, run._replace(**masked)


@functools.cache
def _phase_errors(scheme: Scheme) -> np.ndarray:
    return np.stack([_Z, np.maximum.accumulate(np.abs(scheme.phase(_Z) - _Z))])
