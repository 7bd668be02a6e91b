"""What a propagation returns."""

import equinox as eqx
from jaxtyping import Array, Float, Inexact


class Solution(eqx.Module):
    """The states at the times asked for.

    Attributes:
        times: the output times.
        states: one for each time, in the shape of `y0`.
        final: the last of them. Under `vmap`, the last of each member's.
        steps: passed back as `steps=`, gives the same time grid.
        error: the estimated largest 2-norm error of any column of any state, or None if it was
            not estimated. It is infinite where the steps are too long for an estimate.
        engine: the one that ran, "native" or "scan".
    """

    times: Float[Array, " times"]
    states: Inexact[Array, "times n *columns"]
    final: Inexact[Array, "n *columns"]
    steps: int = eqx.field(static=True)
    error: Float[Array, ""] | None
    engine: str = eqx.field(static=True)
