"""What an optimisation returns."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..pulses import Pulse


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The best pulse found, and how the search went.

    Attributes:
        pulse: of the guess's type.
        cost: of that pulse, recomputed on a finer time grid than the optimiser saw.
        converged: whether `cost <= goal`.
        message: why the search stopped, and what to try if it fell short.
        iterations: the optimiser's updates.
        history: the cost as the optimiser saw it, for the guess and after each update.
        steps: of the optimiser's last time grid; a fair `steps=` for pulses like this one.
        engine: the one that ran, "native" or "scan".
    """

    pulse: Pulse
    cost: float
    converged: bool
    message: str
    iterations: int
    history: Float[np.ndarray, " iterations+1"] = dataclasses.field(repr=False)
    steps: int
    engine: str
