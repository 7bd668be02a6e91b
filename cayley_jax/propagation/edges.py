"""Warns when a state reaches the edge of a grid or of a truncated basis."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Inexact

from .._inputs import user_stacklevel
from ..systems import System
from .driven import DrivenFlow
from .flow import Passage
from .grid import make_grid


class EdgeWarning(UserWarning):
    """The state has reached the edge of its basis, so a larger one would give another result."""


def warn_of_edges(system: System, pulse: Any, y0: Any, duration: Any, steps: int) -> None:
    if system.space is not None:
        flow = DrivenFlow(system, pulse, y0, None, "auto", "auto")
        check_edges(system, flow.traverse(make_grid(np.array([0, duration]), flow.knots, steps)))


def check_edges(system: System, passage: Passage) -> None:
    states = passage.on_the_way
    if system.space is None or states is None or not np.isfinite(states).all():
        return
    states = np.moveaxis(states, 1, -1).reshape(-1, states.shape[1])
    mixtures = _pure_parts(states, system.size) if system.is_open else states[..., None]
    norms = np.linalg.norm(mixtures, axis=(1, 2), keepdims=True)
    for complaint in system.space.complaints(mixtures / np.where(norms > 0, norms, 1)):
        warnings.warn(complaint, EdgeWarning, stacklevel=user_stacklevel())


def _pure_parts(flat: np.ndarray, n: int) -> Inexact[np.ndarray, "states n parts"]:
    """Columns B with `B B^H = rho`, for each density matrix."""
    vectors, weights, _ = np.linalg.svd(flat.reshape(-1, n, n))
    return vectors * np.sqrt(weights)[:, None]
