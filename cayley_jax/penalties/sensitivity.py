"""The penalty on a pulse's response to errors and noise."""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import (
    OperatorLike,
    RealLike,
    as_count,
    as_real,
    clip,
    is_traced,
    on_host,
    promote,
)
from .._memory import require_memory
from ..pulses import Pulse
from ..pulses.sampling import resolving_samples
from ..systems import System
from ..systems.system import with_drift
from .noise import ErrorTerm, fastest_turn, responses_to
from .penalty import Penalty, Squares, Trajectory
from .quadrature import Fineness, knot_margin, rule_for_waves

_LEAST_SAMPLES = 128


class Sensitivity(Penalty):
    """The infidelity, at lowest order, that a static error or noise in the Hamiltonian causes.

    It is that of the objective's initial states with one common phase, as for a `Gate`. Where it is
    zero, the infidelity grows only as the fourth power of a static error. It needs a `Hamiltonian`,
    or an `Ensemble` of them.

    Args:
        operator: The error, as a Hermitian matrix. The index of a control, or a list of such,
            stands for a relative error in their gain.
        weight: The factor by which that infidelity is multiplied, such as the error's variance.
        spectrum: The `(frequencies, densities)` of noise, in place of a static error of unit size.
            The penalty is then `integral S(w) F(w) dw / (2 pi)`, where F is the `filter_function`
            and S joins the densities at these angular frequencies by straight lines.
        samples: The least number of intervals of Simpson's rule over the pulse that `optimize`
            starts with, and that `cost` takes when it is given `steps`. The default has one for
            each radian of the fastest turn, the noise's included, and at least 128. Under `jit`,
            `vmap` or `grad` it must be given.

    Attributes:
        error: Internal. The form in which `operator` is kept.

    Raises:
        ValueError: If `operator` is not Hermitian, the frequencies do not increase, or a density or
            the weight is negative.
        TypeError: If `spectrum` is a function, which would have no cut-offs.

    Examples:
        >>> qubit = cj.Hamiltonian(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]])
        >>> pi_pulse = cj.pulses.PiecewiseConstant([1.0], duration=np.pi)
        >>> flip = cj.objectives.StateTransfer([1, 0], [0, 1])  # which costs nothing here
        >>> gain = cj.penalties.Sensitivity(0, weight=0.1**2)  # an error of 10% in control 0
        >>> print(f"{cj.cost(qubit, pi_pulse, flip, penalties=gain):.4f}")  # (0.1 pi / 2)^2
        0.0247
    """

    error: ErrorTerm
    spectrum: Float[Array, "2 frequencies"] | None
    samples: int | None = eqx.field(static=True)
    _band: Float[Array, "2 nodes"] | None = eqx.field(metadata={"derived": True})  # and weights
    _needs_propagators: ClassVar[bool] = True
    _intervals_per_panel: ClassVar[int] = 2

    def __init__(
        self,
        operator: OperatorLike | int | Sequence[int],
        weight: RealLike = 1,
        *,
        spectrum: tuple[RealLike, RealLike] | None = None,
        samples: int | None = None,
    ):
        super().__init__(weight)
        self.error = ErrorTerm(operator)
        self.spectrum = None if spectrum is None else _read_spectrum(spectrum)
        self.samples = None if samples is None else as_count(samples, "samples", least=2)
        self._band = None

    def _check(self, system: System) -> None:
        super()._check(system)
        self.error.check(system)

    def _intervals(self, pulse: Pulse, system: System) -> int:
        if self.samples is not None:
            return self.samples
        if is_traced(system, pulse, self.spectrum):
            raise TypeError(
                "Under `jit`, `vmap` or `grad`, `Sensitivity` cannot choose its `samples`. "
                "Pass about one for each radian that the state or the noise turns."
            )
        # The optimiser may well double the guess's amplitudes.
        fastest = fastest_turn(system, 2 * np.abs(resolving_samples(pulse)[1]).max(axis=0))
        fastest += 0 if self.spectrum is None else np.abs(on_host(self.spectrum)[0]).max()
        radians = math.ceil(fastest * float(pulse.duration))
        return max(_LEAST_SAMPLES, radians, 2 * (pulse.half_waves or 0))

    def _with_rules(self, pulse: Pulse, fineness: Fineness) -> Self:
        """The response to a pulse of length T swings as `cos(wT)` at most, whatever w are given."""
        if self.spectrum is None:
            return self
        given = on_host(self.spectrum)[0]
        if (self.samples is None or fineness.is_final) and not is_traced(given, pulse.duration):
            radians = np.diff(given) * float(pulse.duration)
        elif is_traced(given):
            radians = np.full(len(given) - 1, self.samples)
        else:  # there is a sample for each radian of the highest frequency
            radians = np.diff(given) * self.samples / abs(given).max()
        require_memory(16 * radians.sum(), "Sampling `spectrum`", "Check its frequencies' unit.")
        band = rule_for_waves(given, radians, fineness)
        return eqx.tree_at(lambda penalty: penalty._band, self, band, is_leaf=lambda x: x is None)

    def _squares(self, trajectory: Trajectory) -> list[Squares]:
        pulse, _, rule, states, member_weights, _, propagators, _ = trajectory
        assert propagators is not None
        frequencies, shares = self._noise()
        states, times = states.reshape(*states.shape[:3], -1), rule.nodes * pulse.duration
        responses = responses_to(*self._terms(trajectory), propagators, states, times, frequencies)
        if self.spectrum is None:  # which has no sine
            responses = responses[:, :, :1]
        weights = self.weight * jnp.outer(member_weights, shares)
        return [(weights[..., None, None, None], responses)]

    def _ceiling(self, trajectory: Trajectory) -> Float[Array, ""]:
        operators, areas = self._terms(trajectory)
        norms = abs(operators).sum(axis=-1).max(axis=(0, -1))
        return self.weight * self._noise()[1].sum() * jnp.sum(abs(areas) * norms) ** 2

    def _noise(self) -> tuple[Float[Array, " frequencies"], Float[Array, " frequencies"]]:
        """Frequencies, and the variance at each. A static error is noise of frequency zero."""
        if self.spectrum is None or self._band is None:
            return jnp.zeros(1), jnp.ones(1)
        frequencies, weights = self._band
        return frequencies, jnp.interp(frequencies, *self.spectrum) * weights / (2 * np.pi)

    def _terms(self, trajectory: Trajectory) -> tuple[Array, Array]:
        """See `ErrorTerm.terms`."""
        pulse, (nodes, before, after) = trajectory.pulse, trajectory.rule
        assert trajectory.controls is not None
        nudged = clip(nodes + np.array([[-0.5], [0.5]]) * knot_margin(), 0, 1)
        left, right = with_drift(pulse(nudged * pulse.duration))
        areas = pulse.duration * (before[:, None] * left + after[:, None] * right)
        return self.error.terms(trajectory.controls, areas)


def _read_spectrum(spectrum: tuple[RealLike, RealLike]) -> Float[Array, "2 frequencies"]:
    advice = "Pass `(frequencies, densities)`: increasing frequencies, and the noise at each."
    if callable(spectrum):
        raise TypeError(f"`spectrum` cannot be a function, which has no cut-offs. {advice}")
    table = as_real(spectrum, "spectrum")
    if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2:
        raise ValueError(f"`spectrum` has shape {table.shape}. {advice}")
    if not is_traced(table):
        frequencies, densities = np.asarray(table)
        if np.any(np.diff(frequencies) <= 0) or densities.min() < 0:
            raise ValueError(f"`spectrum` goes back in frequency, or is negative. {advice}")
    return promote(table)
