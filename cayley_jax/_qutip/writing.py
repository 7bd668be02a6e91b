"""Hands a driven system to QuTiP, which is imported only when that is asked for."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array
from scipy.sparse import csr_array

from .._inputs import as_count, is_traced, user_stacklevel
from ..operators import Matrix, Sparse
from ..operators.reading import without_tidyup
from ..propagation.backwards import Drive
from ..propagation.driven import check_system
from ..propagation.sampling import vectorised
from ..pulses import PiecewiseConstant, Pulse
from ..pulses.pulse import converted
from ..pulses.sampling import resolving_samples
from ..pulses.tabulation import Table, tabulated
from ..systems import Ensemble, Hamiltonian, Lindbladian, System

if TYPE_CHECKING:
    from qutip import Qobj, QobjEvo

# A pulse is idle where it changes by less than this share of its fastest change.
_IDLE = 1e-4
# Beyond this share of entries, QuTiP is faster with a dense matrix.
_FULL = 0.25
# QuTiP takes operators and tables for equal if they differ by 1e-12. Numbers below this size are
# therefore kept from it, inside functions.
_SMALL = 1e-3


def to_qutip(
    system: System,
    pulse: Drive = None,
    *,
    dims: Sequence[int] | None = None,
) -> QobjEvo:
    """Hands a system under a pulse to QuTiP, whose solvers can then check a result.

    The amplitudes are the pulse's own, to their rounding. For a pulse from `pulses` the result
    holds no JAX code, so it can be pickled and used by QuTiP's parallel solvers.

    QuTiP chooses its steps without knowing the pulse, and can stride over one that idles first. A
    warning then gives the `max_step` to pass in the solver's `options`; for a plain function of t,
    choose that yourself.

    Args:
        system: A `Hamiltonian` or a `Lindbladian`.
        pulse: The pulse, as `propagate` takes it.
        dims: The sizes of the subsystems. The default is those of the operators that the system was
            built from, if they were QuTiP's or dynamiqs's.

    Returns:
        A `QobjEvo`: H(t) for `qutip.sesolve`, or the Liouvillian of a `Lindbladian` for
        `qutip.mesolve`.

    Raises:
        ImportError: If QuTiP 5 is not installed.
        TypeError: If `system` is a `Generator` or an `Ensemble`, or an argument is traced.
        ValueError: If the pulse or `dims` do not fit the system.

    Examples:
        >>> import qutip
        >>> qubit = cj.Hamiltonian(0 * qutip.sigmaz(), [qutip.sigmax() / 2])
        >>> pi_pulse = cj.pulses.PiecewiseConstant([1.0], duration=np.pi)
        >>> result = qutip.sesolve(cj.to_qutip(qubit, pi_pulse), qutip.basis(2, 0), [0, np.pi])
        >>> print(f"{qutip.expect(qutip.sigmaz(), result.final_state):.3f}")
        -1.000
    """
    qutip, pulse = _import_qutip(), converted(pulse)
    hamiltonian = _read_hamiltonian(system, pulse)
    sizes = _read_dims(dims, hamiltonian)

    is_open = isinstance(system, Lindbladian)

    def term(matrix: Matrix, jump: bool = False) -> tuple[Qobj, float]:
        """QuTiP drops and merges entries below 1e-12, so each term's size goes to its factor."""
        data, size = _in_unit_size(matrix, sparse=is_open)
        operator = qutip.Qobj(data, dims=[sizes, sizes])
        if jump:
            return qutip.lindblad_dissipator(operator), size**2
        return qutip.liouvillian(operator) if is_open else operator, size

    with without_tidyup():
        drift, *controls = map(term, hamiltonian.operators())
        constants = [drift]
        if isinstance(system, Lindbladian):
            constants += [term(jump, jump=True) for jump in system.jumps]
            controls += [term(jump, jump=True) for jump in system.controlled_jumps or ()]
        coefficients = _coefficients(qutip, pulse, system, [size for _, size in controls])
        terms: list[Qobj | list] = [
            size * operator if size >= _SMALL else [operator, _Coefficient(None, 0, size).at]
            for operator, size in constants
        ]
        terms += [[each, u] for (each, _), u in zip(controls, coefficients, strict=True)]
        if isinstance(pulse, Pulse):
            _warn_if_easy_to_miss(pulse)
        return qutip.QobjEvo(terms)


def _in_unit_size(matrix: Matrix, sparse: bool) -> tuple[np.ndarray | csr_array, float]:
    """The matrix over a power of two near its largest entry, and that power.

    It is stored by its entries if it has few, or if `sparse` asks for that.
    """
    data = matrix.to_scipy() if isinstance(matrix, Sparse) else np.array(matrix)
    if (
        sparse
        or not isinstance(data, np.ndarray)
        or np.count_nonzero(data) <= _FULL * matrix.size**2
    ):
        data = csr_array(data)
        data.eliminate_zeros()
    largest = float(np.abs(data.data if isinstance(data, csr_array) else data).max(initial=0))
    size = 2.0 ** round(math.log2(largest)) if largest else 1.0
    return data.astype(complex) / size, size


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
            "normalise. Pass a `Hamiltonian`, or a `Lindbladian` for a system that decays."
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


def _coefficients(
    qutip: ModuleType, pulse: Drive, system: System, factors: Sequence[float]
) -> list[Callable[[float], complex]]:
    """Each control's amplitude, times its factor."""
    sample = vectorised(pulse, system)
    if isinstance(pulse, PiecewiseConstant):
        # QuTiP holds a table's first and last entries for ever, so these are the zeros outside.
        # It merges tables that agree to five digits, so each gets a length of its own.
        width, slots = float(pulse.duration) / len(pulse.values), len(pulse.values)
        starts = width * np.arange(-1, slots + len(factors))
        table = np.asarray(sample(starts + width / 2), float) * factors
        if all(size == 0 or size >= _SMALL for size in np.abs(table).max(axis=0)):
            return [
                qutip.coefficient(column[:length], tlist=starts[:length], order=0)
                for length, column in enumerate(table.T, slots + 2)
            ]
    source = tabulated(pulse) if isinstance(pulse, Pulse) else _Compiled(sample)
    return [_Coefficient(source, control, factor).at for control, factor in enumerate(factors)]


class _Compiled:
    """A plain function of t. It has no end, so no table can stand in for it."""

    def __init__(self, sample: Callable[[Array], Array]):
        compiled = jax.jit(lambda t: sample(t))
        # QuTiP asks for each control in turn.
        self._at = functools.lru_cache(1)(lambda t: np.asarray(compiled(np.float64(t))).tolist())

    def amplitude(self, t: float, control: int) -> float:
        return self._at(t)[control]

    def __deepcopy__(self, memo: dict) -> _Compiled:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A plain function of t cannot go to other processes, since it runs on JAX. Give it a "
            "duration: pass `pulses.Function(lambda _, t: f(t), None, duration)` to `to_qutip`."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Coefficient:
    source: Table | _Compiled | None  # None for a constant
    control: int
    factor: float

    def at(self, t: float) -> float:
        """Not `__call__`: QuTiP reads annotations, and cannot resolve those of an object."""
        return self.factor * (1 if self.source is None else self.source.amplitude(t, self.control))


def _warn_if_easy_to_miss(pulse: Pulse) -> None:
    """An adaptive solver lengthens its steps while nothing changes, then misses what is short."""
    times, values = resolving_samples(pulse)
    # A staircase is judged by one sample for each length of its shortest step.
    steps = np.flatnonzero(np.diff(values, axis=0).any(axis=1))
    stride = np.diff(steps, prepend=-1, append=len(values) - 1).min()
    times, values = times[stride // 2 :: stride], values[stride // 2 :: stride]
    changes = np.abs(np.diff(values, axis=0)).max(axis=1, initial=0)
    if not changes.any():
        return
    busy = values.any(axis=1) & np.append(True, changes > _IDLE * changes.max())
    spacing = times[1] - times[0]
    idle = spacing * (np.diff(np.flatnonzero(busy), prepend=-1).max(initial=1) - 1)
    # The time that the pulse would take to cross its whole range at its fastest.
    feature = spacing * np.ptp(values, axis=0).max() / changes.max()
    knots, fastest = np.unique(pulse.knots()), np.argmax(changes)
    if np.any((times[fastest] < knots) & (knots <= times[fastest + 1])):
        feature = max(feature, np.diff(knots).min())  # a jump, to a value that lasts a whole piece
    if idle > np.clip(0.05 * float(pulse.duration), 0.9 * feature, 3 * feature):
        warnings.warn(
            f"`pulse` idles for a time of {idle:.3g}, after which QuTiP's adaptive solver may "
            f'stride over it. Pass `options={{"max_step": {feature / 2:.2g}, "nsteps": 10**6}}` '
            "to the solver.",
            stacklevel=user_stacklevel(),
        )
