"""Hands a driven system to QuTiP, which is imported only when that is asked for."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._inputs import as_count, is_traced, user_stacklevel
from .operators import Matrix, Sparse
from .propagation.driven import check_system, vectorised
from .pulses import PiecewiseConstant, Pulse
from .pulses.sampling import resolving_samples
from .systems import Ensemble, Hamiltonian, Lindbladian, System

if TYPE_CHECKING:
    from qutip import QobjEvo

# A pulse is idle where it changes by less than this share of its fastest change.
_IDLE = 1e-4


def to_qutip(
    system: System,
    pulse: Pulse | Callable[[Any], Any] | None = None,
    *,
    dims: Sequence[int] | None = None,
) -> QobjEvo:
    """H(t) for `qutip.sesolve`, or for a `Lindbladian` its Liouvillian for `qutip.mesolve`.

    The amplitudes are the pulse's own, not an interpolation. QuTiP chooses its steps without
    knowing the pulse, and can stride over one that idles first. A warning then gives the
    `max_step` to pass in the solver's `options`; for a plain function of t, choose that yourself.

    Args:
        system: a `Hamiltonian` or a `Lindbladian`.
        pulse: as for `propagate`.
        dims: the sizes of the subsystems. The default is those of the operators that the system
            was built from, if they were QuTiP's or dynamiqs's.
    """
    qutip = _import_qutip()
    hamiltonian = _read_hamiltonian(system, pulse)
    sizes = _read_dims(dims, hamiltonian)

    def as_qobj(matrix: Matrix) -> Any:
        data = matrix.to_scipy() if isinstance(matrix, Sparse) else np.array(matrix)
        return qutip.Qobj(data, dims=[sizes, sizes])

    coefficients = _coefficients(qutip, pulse, hamiltonian)
    drift, *controls = map(as_qobj, hamiltonian.operators())
    evolution = qutip.QobjEvo([drift, *map(list, zip(controls, coefficients, strict=True))])
    if isinstance(pulse, Pulse):
        _warn_if_easy_to_miss(pulse)
    if isinstance(system, Lindbladian):
        return qutip.liouvillian(evolution, [as_qobj(jump) for jump in system.jumps])
    return evolution


def _import_qutip() -> Any:
    try:
        import qutip
    except ImportError as error:
        raise ImportError("`to_qutip` needs QuTiP. Run `pip install 'qutip>=5'`.") from error
    if int(qutip.__version__.split(".")[0]) < 5:
        raise ImportError("`to_qutip` needs QuTiP 5. Run `pip install --upgrade qutip`.")
    return qutip


def _read_hamiltonian(system: Any, pulse: Any) -> Hamiltonian:
    if is_traced(system, pulse):
        raise TypeError("`to_qutip` cannot run under `jit`, `vmap` or `grad`. Call it outside.")
    check_system(system)
    if isinstance(system, Ensemble):
        raise TypeError("`system` is an `Ensemble`. Convert one member at a time: `system[k]`.")
    if not isinstance(system, Hamiltonian | Lindbladian):
        raise TypeError(
            f"`system` cannot be a {type(system).__name__}, whose states `sesolve` would "
            "normalise. Pass a `Hamiltonian` or a `Lindbladian`."
        )
    return system.hamiltonian if isinstance(system, Lindbladian) else system


def _read_dims(dims: Any, hamiltonian: Hamiltonian) -> list[int]:
    if dims is None:
        return list(hamiltonian.dims or [hamiltonian.size])
    if np.ndim(dims) != 1:
        raise TypeError(f"`dims` cannot be {dims!r}. Pass a flat list, such as `[2, 3]`.")
    sizes = [as_count(size, "dims") for size in dims]
    if math.prod(sizes) != hamiltonian.size:
        raise ValueError(
            f"`dims` makes {math.prod(sizes)} levels, but `system` has {hamiltonian.size}. Give "
            "the size of each subsystem."
        )
    return sizes


def _coefficients(qutip: Any, pulse: Any, hamiltonian: Hamiltonian) -> list[Any]:
    sample = vectorised(pulse, hamiltonian)
    if isinstance(pulse, PiecewiseConstant):
        # QuTiP holds a table's first and last entries for ever, so these are the zeros outside.
        width = float(pulse.duration) / len(pulse.values)
        starts = width * np.arange(-1, len(pulse.values) + 1)
        table = np.asarray(sample(starts + width / 2), float)
        return [qutip.coefficient(column, tlist=starts, order=0) for column in table.T]

    compiled = jax.jit(lambda t: sample(t))

    @functools.lru_cache(maxsize=1)  # QuTiP asks for each control in turn
    def amplitudes(t: float) -> list[float]:
        return np.asarray(compiled(np.float64(t))).tolist()

    def of_control(index: int) -> Callable[[float], float]:
        return lambda t: amplitudes(t)[index]

    return [of_control(index) for index in range(hamiltonian.control_count)]


def _warn_if_easy_to_miss(pulse: Pulse) -> None:
    """An adaptive solver lengthens its steps while nothing changes, then misses what is short."""
    times, values = resolving_samples(pulse)
    if isinstance(pulse, PiecewiseConstant):
        stride = len(times) // len(pulse.values)
        times, values = times[::stride], values[::stride]
    changes = np.abs(np.diff(values, axis=0)).max(axis=1, initial=0)
    if not changes.any():
        return
    busy = values.any(axis=1) & np.append(True, changes > _IDLE * changes.max())
    spacing = times[1] - times[0]
    idle = spacing * (np.diff(np.flatnonzero(busy), prepend=-1).max(initial=1) - 1)
    # The time that the pulse would take to cross its whole range at its fastest.
    feature = spacing * np.ptp(values, axis=0).max() / changes.max()
    if idle > np.clip(0.05 * float(pulse.duration), 0.9 * feature, 3 * feature):
        warnings.warn(
            f"`pulse` idles for a time of {idle:.3g}, after which QuTiP's adaptive solver may "
            f'stride over it. Pass `options={{"max_step": {feature / 2:.2g}, "nsteps": 10**6}}` '
            "to the solver.",
            stacklevel=user_stacklevel(),
        )
