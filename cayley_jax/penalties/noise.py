"""How an error in the Hamiltonian reaches the fidelity, at lowest order.

Let `b(t) E(t)` be the error, and U(t) the propagator without it. The d initial states y0 are then
moved by `-i W y0`, with `W = integral b(t) U(t)^H E(t) U(t) dt`, and the infidelity is

    |W y0|^2 / d - |tr(y0^H W y0)|^2 / d^2.

A static error has b = 1. The filter function at w is the sum of this for b = cos(wt) and sin(wt).
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._inputs import AnyArray, OperatorLike, StateLike, as_real, is_traced, promote, squared
from .._memory import require_memory
from ..objectives.subspace import Subspace
from ..operators import Matrix, read_operator
from ..propagation import propagate
from ..propagation.driven import check_system
from ..pulses import Pulse
from ..pulses.quadrature import gauss_rule, panel_edges
from ..pulses.sampling import read_concrete_pulse, require_room_to_sample, resolving_samples
from ..systems import Ensemble, System
from ..systems.members import closed_part, dense_operators, weights_of
from ..systems.subsystems import Dims, common_dims, warn_of_other_dims
from ..systems.system import with_drift

_RADIANS_PER_PANEL = 4  # on which the pulse's Gauss rule is right to about 1e-13
_SAMPLES_PER_PANEL = 16  # of those that resolve a user's function
_MOST_WAVE_SAMPLES = 2**21  # that are held at once, which take some 50 MB


class ErrorTerm(eqx.Module):
    """The operator E(t): a fixed one, or the sum of some controls times their amplitudes."""

    matrix: Matrix | None
    controls: tuple[int, ...] = eqx.field(static=True)
    dims: Dims | None = eqx.field(static=True, metadata={"derived": True})

    def __init__(self, operator: OperatorLike | int | Sequence[int]):
        self.dims = common_dims([operator])
        given = operator if isinstance(operator, list | tuple | range) else [operator]
        indices = [int(index) for index in given if isinstance(index, int | np.integer)]
        if indices and len(indices) == len(given):
            self.matrix, self.controls = None, tuple(sorted(set(indices)))
        else:
            self.matrix, self.controls = read_operator(operator, "operator"), ()

    def check(self, system: System) -> None:
        if not system.is_unitary:
            raise ValueError(
                "The response to noise needs a `Hamiltonian`, or an `Ensemble` of them. For an "
                "open system, design on `system.hamiltonian` first, or use an `Ensemble` of errors."
            )
        if self.matrix is not None and self.matrix.size != system.size:
            raise ValueError(
                f"`operator` has {self.matrix.size} levels, but `system` has {system.size}. Extend "
                "it to the whole space, with `kron`."
            )
        warn_of_other_dims("`operator`", self.dims, "`system`", closed_part(system).dims)
        if not all(0 <= index < system.control_count for index in self.controls):
            raise ValueError(
                f"`operator` names the controls {list(self.controls)}, but `system` has "
                f"{system.control_count}. Count them from 0, or pass a square matrix."
            )

    def terms(
        self,
        controls: Inexact[Array, "members controls n n"],
        areas: Float[Array, "times 1+controls"],
    ) -> tuple[Inexact[Array, "members terms n n"], Float[Array, "times terms"]]:
        """Its operators, and the `areas` of each: a quadrature's weights times the amplitudes."""
        if self.matrix is None:
            chosen = np.array(self.controls)
            return controls[:, chosen], areas[:, 1 + chosen]
        return jnp.tile(self.matrix.dense(), (len(controls), 1, 1, 1)), areas[:, :1]


def responses_to(
    operators: Inexact[Array, "members terms n n"],
    areas: Float[Array, "times terms"],
    propagators: Inexact[Array, "members times n n"],
    states: Inexact[Array, "members times n d"],
    times: Float[AnyArray, " times"],
    frequencies: Float[Array, " frequencies"],
) -> Complex[Array, "members frequencies 2 n d"]:
    """Numbers whose squares add up to the infidelity, for the cosine and for the sine."""
    kicks = jnp.einsum("mkab,mtbd,tk->mtad", operators, states, areas, precision="highest")
    pulled_back = jnp.einsum("mtan,mtad->mtnd", propagators.conj(), kicks, precision="highest")

    def moves_at(frequency: Array) -> Array:
        waves = jnp.stack([jnp.cos(frequency * times), jnp.sin(frequency * times)])
        return jnp.einsum("wt,mtnd->mwnd", waves, pulled_back, precision="highest")

    batch = min(len(frequencies), 1 + _MOST_WAVE_SAMPLES // len(times))
    if batch == len(frequencies):
        moves = jax.vmap(moves_at, out_axes=1)(frequencies)
    else:
        moves = jax.lax.map(moves_at, frequencies, batch_size=batch).swapaxes(0, 1)
    y0 = states[:, :1, None] / math.sqrt(states.shape[-1])
    phases = jnp.sum(y0.conj() * moves, axis=(3, 4), keepdims=True)
    return (moves - phases * y0) / math.sqrt(states.shape[-1])


def fastest_turn(
    system: System, amplitudes: Float[np.ndarray, "*batch controls"]
) -> Float[np.ndarray, "*batch"]:
    """A bound on the frequencies in `U^H E U`, while the amplitudes are within these."""
    energies = np.linalg.eigvalsh(dense_operators(system))
    return (with_drift(amplitudes) @ np.ptp(energies, axis=-1).T).max(axis=-1)


def filter_function(
    system: System,
    pulse: Pulse,
    operator: OperatorLike | int | Sequence[int],
    frequencies: Float[np.ndarray | Array, " count"] | Sequence[float],
    *,
    subspace: StateLike | None = None,
) -> Float[np.ndarray, "*members count"]:
    """Computes the response F(w) of a pulse to noise `b(t) operator` in the Hamiltonian.

    At lowest order, noise whose variance is `integral S(w) dw / (2 pi)` gives the infidelity
    `integral S(w) F(w) dw / (2 pi)`, and a static error b gives `b^2 F(0)`.

    Args:
        system: A `Hamiltonian`, or an `Ensemble` of them.
        pulse: A pulse from `pulses`.
        operator: The error, as a Hermitian matrix. The index of a control, or a list of such,
            stands for a relative error in their gain.
        frequencies: The angular frequencies w.
        subspace: The levels on which the gate is wanted, as for `Gate`. The default is all.

    Returns:
        F at each frequency, as a NumPy array. An `Ensemble` gives a row for each member.

    Raises:
        ValueError: If the system is of another kind, or `operator` does not fit it.
        TypeError: If the call is made under `jit`, `vmap` or `grad`. There, pass
            `penalties.Sensitivity` to `cost`.

    Examples:
        >>> qubit = cj.Hamiltonian(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]])
        >>> idle = cj.pulses.PiecewiseConstant([0.0], duration=np.pi)
        >>> dephasing = np.diag([0.5, -0.5])  # whose response is sin(w pi / 2)^2 / w^2
        >>> print(np.round(cj.filter_function(qubit, idle, dephasing, [1, 2]), 4))
        [1. 0.]
    """
    check_system(system)
    pulse, error = read_concrete_pulse(pulse), ErrorTerm(operator)
    error.check(system)
    omegas, n = as_real(frequencies, "frequencies"), system.size
    if is_traced(system, error, omegas):
        raise TypeError(
            "`filter_function` cannot run under `jit`, `vmap` or `grad`. There, pass "
            "`penalties.Sensitivity(operator, spectrum=...)` to `cost`."
        )
    y0 = promote(np.eye(n)) if subspace is None else Subspace(subspace, "subspace").columns(n)
    edges = _panels(system, pulse, np.abs(omegas).max(initial=0))
    nodes, weights = (np.pad(part, (1, 0)) for part in gauss_rule(edges))
    propagators = propagate(system, pulse, np.eye(n), nodes).states.reshape(-1, len(nodes), n, n)
    controls = promote(dense_operators(system)[:, 1:])
    terms = error.terms(controls, weights[:, None] * with_drift(pulse(nodes)))
    states = jnp.matmul(propagators, y0, precision="highest")
    responses = responses_to(*terms, propagators, states, nodes, omegas.ravel())
    values = np.asarray(squared(responses)).sum(axis=(2, 3, 4)).reshape(len(states), *omegas.shape)
    return values if isinstance(system, Ensemble) else values[0]


def _panels(system: System, pulse: Pulse, frequency: float) -> Float[np.ndarray, " edges"]:
    """The edges of panels that follow the pulse, and are shorter where it turns the state fast."""
    require_room_to_sample(pulse)
    count = pulse.half_waves or len(resolving_samples(pulse)[0]) // _SAMPLES_PER_PANEL
    edges = np.unique(panel_edges(pulse, count))
    amplitudes = np.abs(pulse(gauss_rule(edges)[0]))
    rates = fastest_turn(system, amplitudes).reshape(len(edges) - 1, -1).max(axis=1)
    counts = np.ceil((rates + frequency) * np.diff(edges) / _RADIANS_PER_PANEL).clip(1)
    require_memory(
        40 * counts.sum() * len(weights_of(system)) * system.size**2,
        f"Following {_RADIANS_PER_PANEL * counts.sum():.0e} radians",
        "Check the unit of `frequencies`, or leave out the highest.",
    )
    return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), edges)
