"""Free coordinates, any value of which keeps the limits, so that Optax need not know them."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import AnyArray, epsilon, namespace

# A number that lies on a limit, where the fold is flat, starts this far inside.
_INSET = 0.05


class Sides(enum.IntEnum):
    """The limits of a scaled number s, and how it follows from the free coordinate x."""

    NONE = 0  # s = x
    ONE = 1  # s >= 0, as sqrt(1 + x^2) - 1
    BOTH = 2  # |s| <= 1, as sin(x)
    DISC = 3  # the same for a pair of neighbours, as sin(|x|) x / |x|


class Folding(NamedTuple):
    """Folds free coordinates into the limits. A kind that does not occur is None, to save time."""

    one_sided: Bool[np.ndarray, " size"] | None
    two_sided: Bool[np.ndarray, " size"] | None
    partners: Int[np.ndarray, " size"] | None  # the other of a pair in a disc, or else itself

    @classmethod
    def within(cls, sides: Int[np.ndarray, " size"]) -> "Folding":
        partners = partners_among(sides == Sides.DISC) if Sides.DISC in sides else None
        return cls(_mask(sides == Sides.ONE), _mask(sides == Sides.BOTH), partners)

    def __call__(self, x: Float[AnyArray, " size"]) -> Float[Array, " size"]:
        """NumPy does the work if `x` is concrete."""
        xp = namespace(x)
        scaled = xp.asarray(x)
        if self.one_sided is not None:
            scaled = xp.where(self.one_sided, xp.sqrt(1 + x**2) - 1, scaled)
        if self.two_sided is not None:
            scaled = xp.where(self.two_sided, xp.sin(x), scaled)
        if self.partners is not None:
            moduli = xp.sqrt(x**2 + x[self.partners] ** 2 + epsilon() ** 2)
            scaled = xp.where(
                self.partners != np.arange(len(x)), xp.sin(moduli) / moduli * x, scaled
            )
        return scaled

    def unfolded(self, scaled: np.ndarray, inset: float = _INSET) -> Float[np.ndarray, " size"]:
        """The free coordinates of scaled numbers. Those on a limit move inside by `inset`."""

        def arcsine(s: np.ndarray) -> np.ndarray:
            on_limit = (np.abs(s) >= 1 - 1e-6) & (inset > 0)
            return np.where(on_limit, np.sign(s) * (np.pi / 2 - inset), np.arcsin(s.clip(-1, 1)))

        x = scaled
        if self.one_sided is not None:
            distances = np.sqrt(scaled.clip(0) * (scaled.clip(0) + 2))
            x = np.where(
                self.one_sided, np.where((scaled <= 1e-6) & (inset > 0), inset, distances), x
            )
        if self.two_sided is not None:
            x = np.where(self.two_sided, arcsine(scaled), x)
        if self.partners is not None:
            moduli = np.hypot(scaled, scaled[self.partners]).clip(epsilon())
            x = np.where(self.partners != np.arange(len(x)), arcsine(moduli) / moduli * scaled, x)
        return x

    def bounds(self, size: int) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, " size"]]:
        """The least and the greatest value of each scaled number that is not in a disc."""
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        if self.one_sided is not None:
            low[self.one_sided] = 0
        if self.two_sided is not None:
            low[self.two_sided], high[self.two_sided] = -1, 1
        return low, high

    def discs(self) -> Int[np.ndarray, "2 pairs"]:
        """The indices of the first and of the second number in each disc."""
        partners = np.zeros(0, int) if self.partners is None else self.partners
        first = np.flatnonzero(partners > np.arange(len(partners)))
        return np.stack([first, partners[first]])


def partners_among(is_paired: Bool[np.ndarray, " size"]) -> Int[np.ndarray, " size"]:
    """The index of the neighbour with which each number is paired, or else its own."""
    pairs, partners = np.flatnonzero(is_paired).reshape(-1, 2), np.arange(len(is_paired))
    partners[pairs] = pairs[:, ::-1]
    return partners


def _mask(flags: np.ndarray) -> np.ndarray | None:
    return flags if flags.any() else None
