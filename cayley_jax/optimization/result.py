"""What an optimisation returns, and how it is kept."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float

from ..objectives.objective import Objective
from ..penalties.limits import Limits
from ..plot import overview
from ..pulses import Pulse
from ..pulses.pulse import in_short, read_pulse
from ..storage import archive, records
from ..systems import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# How each attribute is kept. These lists are part of the format.
_IN_MANIFEST = {"converged": bool, "message": str, "steps": int, "levels": int, "engine": str}
_NUMBERS = ("cost", "goal", "average_fidelity", "leakage")
_ARRAYS = ("history", "member_costs", "penalties", "start_costs", "phases", "term_costs")


class _OnDemand:
    """A field that may be given a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, holder: object, value: int | Callable[[], int]) -> None:
        vars(holder)[self._name] = value

    def __get__(self, holder: object, owner: type) -> int:
        if holder is None:
            return cast(int, self)
        if callable(find := vars(holder)[self._name]):
            self.__set__(holder, cast(int, find()))
        return vars(holder)[self._name]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The best pulse that `optimize` found, and how the search went.

    Attributes:
        pulse: The best pulse, which has the type of the guess.
        cost: The objective without any penalties. It is verified on the whole system, and on a
            finer time grid than the optimiser saw.
        goal: The cost that the search aimed for.
        converged: Whether `cost <= goal`. An `Observable` or a `Custom` cost that was given no goal
            has converged once it has settled.
        message: Why the search stopped, and what to try if it fell short.
        history: The cost plus penalties as the optimiser saw it, at first and after each update.
        member_costs: The cost of each member of an `Ensemble`, or of the one system.
        penalties: The value of each penalty, with its weight.
        start_costs: The verified cost that each guess reached, as far as the guesses were needed.
        average_fidelity: For a `Gate`, the fidelity averaged over the states of its subspace.
        leakage: For a `Gate` or a `PerfectEntangler`, the mean population that is lost from its
            subspace.
        phases: For a `Gate` with `up_to_local_z`, the Z rotations that remain. The pulse makes the
            target and then `diag(1, exp(i phase))` on each qubit. An ensemble shares them. They
            suit its mean cost, or with `worst=True` they make the greatest cost least.
        term_costs: For a sum of objectives, the cost of each term without its weight. The three
            figures above are then those of the first term that has any. In an ensemble,
            `average_fidelity`, `leakage` and `term_costs` are weighted means, or with `worst=True`
            those of the member whose cost is greatest. Another member may leak more.
        steps: The steps of the optimiser's last time grid, a fair `steps=` for pulses like this
            one. If `optimize` chose `Split` itself, they are raised to what the default scheme of
            `propagate` needs, or are 0 if none were found. That takes a few propagations, when
            they are first read or saved.
        levels: The number of levels of the system that the optimiser saw last.
        engine: The engine that the optimiser ran, "native" or "scan".
        method: The method that ran: "gauss-newton", "lbfgs", "gauss-newton, then lbfgs", "optax"
            for an optimiser of yours, or "none" if the guess met the goal. Files of 0.1.0 give
            None.
        system: The system that was passed, or None after `load`.
        objective: The objective that was passed, or None after `load`.
        limits: The `Limits` that were passed, or None after `load`.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> guess = cj.pulses.PiecewiseConstant(np.full(4, 2.0), duration=1.0)
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
        >>> result = cj.optimize(cj.Hamiltonian(0 * X, [X / 2]), guess, flip, progress=False)
        >>> print(f"{result.history[0]:.3f}", result.cost <= result.goal)  # from cos(1)^2
        0.292 True
    """

    pulse: Pulse
    cost: float
    goal: float
    converged: bool
    message: str
    history: Float[np.ndarray, " iterations+1"]
    member_costs: Float[np.ndarray, " members"]
    penalties: Float[np.ndarray, " penalties"]
    start_costs: Float[np.ndarray, " starts"]
    average_fidelity: float | None = None
    leakage: float | None = None
    phases: Float[np.ndarray, " qubits"] | None = None
    term_costs: Float[np.ndarray, " terms"] | None = None
    steps: int = cast(int, _OnDemand())
    levels: int
    engine: str
    method: str | None = None
    system: System | None = None
    objective: Objective | None = None
    limits: Limits | None = None

    @property
    def iterations(self) -> int:
        """The number of updates that the optimiser made."""
        return len(self.history) - 1

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the result to one `.npz` file, which `load` reads.

        The file is replaced atomically, so an interrupted write leaves the old one whole. The
        system, the objective and the limits are not saved. If `steps` have yet to be found, the
        rest is written first, so that an interrupt loses nothing else.

        Args:
            path: The file to write. No suffix is added to it.

        Raises:
            OSError: If the file cannot be written.

        Examples:
            >>> X = np.array([[0, 1], [1, 0]])
            >>> guess = cj.pulses.PiecewiseConstant(np.full(4, 2.0), duration=1.0)
            >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
            >>> result = cj.optimize(cj.Hamiltonian(0 * X, [X / 2]), guess, flip, progress=False)
            >>> result.save("flip.npz")
            >>> cj.load("flip.npz").cost == result.cost
            True
        """
        if callable(vars(self)["steps"]):
            dataclasses.replace(self, steps=0).save(path)
        figures = {name: getattr(self, name) for name in (*_NUMBERS, *_ARRAYS)}
        arrays = {name: value for name, value in figures.items() if value is not None}
        manifest = {name: kind(getattr(self, name)) for name, kind in _IN_MANIFEST.items()}
        if self.method is not None:
            manifest["method"] = self.method
        manifest["pulse"] = records.encode(self.pulse, "pulse", arrays)
        archive.write(Path(path), "result", manifest, arrays)

    def plot(
        self,
        *,
        controls: Sequence[str] | None = None,
        levels: Sequence[str] | None = None,
        ax: "np.ndarray | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draws the `plot.overview` of this result.

        Args:
            controls: A label for each control.
            levels: A label for each level.
            ax: Matplotlib axes to draw on, one for each panel. The default is a new figure.

        Returns:
            The figure.

        Examples:
            >>> X = np.array([[0, 1], [1, 0]])
            >>> guess = cj.pulses.PiecewiseConstant(np.full(4, 2.0), duration=1.0)
            >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
            >>> result = cj.optimize(cj.Hamiltonian(0 * X, [X / 2]), guess, flip, progress=False)
            >>> result.plot(controls=["drive"], levels=["g", "e"]).savefig("flip.png")
        """
        return overview(self, controls=controls, levels=levels, ax=ax)

    def __repr__(self) -> str:
        lines = {"cost": f"{self.cost:.3e}" if abs(self.cost) < 1e-2 else f"{self.cost:.6g}"}
        if len(self.member_costs) > 1:
            lines["cost"] += (
                f" (worst of {len(self.member_costs)} members: {self.member_costs.max():.3g})"
            )
        if self.average_fidelity is not None:
            lines["average fidelity"] = f"{self.average_fidelity:.8f}"
        if self.leakage is not None:
            lines["leakage"] = f"{self.leakage:z.8f}"
        if self.term_costs is not None:
            lines["terms"] = in_short(self.term_costs)
        if len(self.penalties):
            lines["penalties"] = in_short(self.penalties)
        lines |= {
            "pulse": repr(self.pulse),
            "iterations": f"{self.iterations} ({self.method})"
            if self.iterations and self.method
            else str(self.iterations),
            "message": self.message,
        }
        width, state = max(map(len, lines)), "converged" if self.converged else "not converged"
        rows = (f"  {label:{width}}  {text}" for label, text in lines.items())
        return "\n".join([f"Result, {state}", *rows])


def load(path: str | os.PathLike[str], template: Pulse | None = None) -> Result:
    """Reads a result that `Result.save` wrote.

    It runs no code from the file. So a file cannot hold the function of a `pulses.Function`, and a
    pulse with one in it needs a `template`.

    Args:
        path: The file to read.
        template: A pulse with the same functions as the saved one, such as the guess.

    Returns:
        The `Result`, whose `system`, `objective` and `limits` are None.

    Raises:
        ValueError: If the file is damaged, foreign, too large or of a newer format, or if it needs
            a `template` that is missing or does not match.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> guess = cj.pulses.PiecewiseConstant(np.full(4, 2.0), duration=1.0)
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])
        >>> result = cj.optimize(cj.Hamiltonian(0 * X, [X / 2]), guess, flip, progress=False)
        >>> result.save("flip.npz")
        >>> cj.load("flip.npz").pulse
        PiecewiseConstant(4 x 1, duration=1)
    """
    path, template = Path(path), None if template is None else read_pulse(template, "template")
    manifest, arrays = archive.read(path, "result")
    with archive.decoding(path):
        fields: dict[str, Any] = {name: kind(manifest[name]) for name, kind in _IN_MANIFEST.items()}
        fields |= {name: float(arrays[name]) for name in _NUMBERS if name in arrays}
        fields |= {name: arrays[name].ravel() for name in _ARRAYS if name in arrays}
        pulse = read_pulse(records.decode(manifest["pulse"], arrays, template), "pulse")
        method = str(manifest["method"]) if "method" in manifest else None
        return Result(pulse=pulse, method=method, **fields)
