"""The command's picture of a designed pulse."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from .control import Result
from .propagation import propagate
from .systems import System


def summary(
    system: System, result: Result, start: str, controls: Sequence[str], levels: Sequence[str]
) -> Figure:
    """The pulse, the populations of `levels` from the one called `start`, and the convergence."""
    times = np.linspace(0, float(result.pulse.duration), 501)
    initial = np.array([level == start for level in levels])
    states = np.asarray(propagate(system, result.pulse, initial, times, tol=1e-4).states)

    figure = Figure(figsize=(9, 9), layout="constrained")
    pulse, populations, convergence = (figure.add_subplot(3, 1, row) for row in (1, 2, 3))
    pulse.plot(times, result.pulse(times), label=list(controls))
    pulse.set(title="Pulse", xlabel="time (ns)", ylabel="amplitude (rad/ns)")
    populations.plot(times, np.abs(states) ** 2, label=list(levels))
    populations.set(title=f"Populations, from {start}", xlabel="time (ns)", ylabel="population")
    convergence.semilogy(result.history, label="as optimised")
    convergence.semilogy(result.iterations, result.cost, "o", label="verified")
    convergence.set(title="Convergence", xlabel="iteration", ylabel="infidelity")
    for axes in figure.axes:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
