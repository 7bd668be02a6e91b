"""Periodic grids, on which derivatives are exact for every wave that fits."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
from jaxtyping import Array, Float, Inexact

from .._inputs import RealLike, promote
from ..operators import Spectral
from .spatial_grid import SpatialGrid


@dataclasses.dataclass(frozen=True, init=False)
class FourierGrid(SpatialGrid):
    """A periodic grid for a particle, on which derivatives are taken by Fourier transforms.

    They are exact for every wave that fits on the grid, so a smooth wave packet needs few points. A
    state is a flat unit vector, so objectives work on it as on any other ket. The arguments are
    kept as attributes, each a tuple with an entry for each axis.

    Args:
        lower: The first position. A tuple, here or in the other arguments, gives more dimensions.
        upper: The end of the period, which is itself left out.
        points: The number of points along an axis, which is at least 2.
        periodic: Whether the problem itself is periodic, as on a ring or a lattice, so that a state
            at the ends of the grid gives no `EdgeWarning`. It may be a tuple too.

    Raises:
        ValueError: If `lower` is not below `upper`, or the tuples differ in length.

    Examples:
        >>> print(cj.FourierGrid(-2, 2, 4).x)
        [-2. -1.  0.  1.]
        >>> cj.FourierGrid(-2, 2, (4, 8)).size
        32
    """

    periodic: tuple[bool, ...] = dataclasses.field(repr=False, metadata={"derived": True})

    def __init__(
        self,
        lower: RealLike,
        upper: RealLike,
        points: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
    ):
        super().__init__(lower, upper, points)
        flags = np.asarray(periodic)
        if flags.dtype != bool or flags.shape not in ((), (len(self.points),)):
            raise ValueError(f"`periodic` cannot be {periodic!r}. Pass True, or one for each axis.")
        object.__setattr__(self, "periodic", tuple(np.resize(flags, len(self.points)).tolist()))

    def _remedy_at_the_ends(self, axis: int) -> str | None:
        remedy = f"{super()._remedy_at_the_ends(axis)} For a lattice, pass `periodic=True`."
        return None if self.periodic[axis] else remedy

    def _axes(self) -> list[np.ndarray]:
        ends = zip(self.lower, self.upper, self.points, strict=True)
        return [np.linspace(*axis, endpoint=False) for axis in ends]

    def _diagonal(self, values: Inexact[Array, " n"]) -> Spectral:
        return Spectral(promote(np.zeros(self.size, int)), values, self.points)

    def _momentum(self, axis: int) -> Spectral:
        return Spectral(
            promote(self._wavenumbers()[axis]), promote(np.zeros(self.size)), self.points
        )

    def _drift(self, scales: Any, potential: Float[Array, " n"]) -> Spectral:
        return Spectral(
            promote((scales[:, None] * self._wavenumbers() ** 2).sum(0)), potential, self.points
        )

    def _wavenumbers(self) -> Float[np.ndarray, "axes n"]:
        axes = map(np.fft.fftfreq, self.points, self._spacings())
        return 2 * np.pi * np.reshape(np.meshgrid(*axes, indexing="ij"), (len(self.points), -1))

    @staticmethod
    def _by_speed(waves: np.ndarray) -> np.ndarray:
        order = np.argsort(np.abs(np.fft.fftfreq(waves.shape[-1])))
        return np.asarray(scipy.fft.fft(waves, norm="ortho"))[..., order]
