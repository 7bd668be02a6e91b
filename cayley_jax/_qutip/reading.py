"""Reads QuTiP's list of time-dependent terms as a system and a pulse."""

import dataclasses
import inspect
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import interpolate

from .. import pulses
from .._inputs import (
    OperatorLike,
    RealLike,
    as_count,
    as_real,
    epsilon,
    promote,
    read,
    user_stacklevel,
)
from ..operators.quadratures import quadratures
from ..operators.reading import for_sums, read_in_numpy, stack, without_tidyup
from ..pulses import Pulse, Samples, Spline, Stack
from ..pulses.fixed import of_time
from ..pulses.function import call_traced
from ..pulses.spline import SciPySpline
from ..systems import Hamiltonian

_INTERPOLATIONS = {0: "hold", 1: "linear", 3: "cubic"}
_PROBES = np.random.default_rng(0).uniform(size=1024)
_SAMPLE_IT = (
    "Pass its values at `tlist` instead, as `[operator, values]`, or write it as a function with "
    "`jax.numpy`."
)

_Number: TypeAlias = int | float | complex | np.number | np.bool_
_Coefficient: TypeAlias = "np.ndarray | interpolate.BSpline | _Call"


class _Term(NamedTuple):
    place: int  # in H
    operator: OperatorLike
    coefficient: _Coefficient
    probed: np.ndarray  # the coefficient, at times that are the same for all of its kind


def from_qutip(
    H: OperatorLike,
    tlist: RealLike | None = None,
    *,
    args: Mapping[str, object] | None = None,
    order: int = 3,
) -> tuple[Hamiltonian, Pulse | None]:
    """Splits QuTiP's list `[H0, [H1, coefficient], ...]` into a system and a pulse.

    A Hermitian term with a real coefficient becomes one control, and so does an anti-Hermitian one
    with an imaginary coefficient. A term and its conjugate, as in `[a.dag(), z], [a, conj(z)]`,
    become two, for the real and the imaginary part of the first one's coefficient.

    Arrays and splines can be optimised, and functions stay as they are. An array or a function is
    zero after `tlist`, and an array before it too, where QuTiP would hold its end values. A spline
    that covers only a part of `tlist` is held at its end values over the rest, with a warning.

    Args:
        H: An operator, or a list of operators and of pairs. A coefficient is a number, an array of
            values at `tlist`, a spline of SciPy's, or a `jax.numpy` function in one of QuTiP's
            forms `f(t)`, `f(t, args)` and `f(t, name=...)`.
        tlist: The times of the arrays, from 0 or later. Functions last until the latest. Splines
            alone need none, and then it is the time that they span together.
        args: The arguments with which the functions are called.
        order: The degree of the spline through the arrays, as in `qutip.QobjEvo`.

    Returns:
        The `Hamiltonian` and its pulse, which is None if no term depends on time.

    Raises:
        TypeError: If a coefficient is a string, a `Coefficient` of QuTiP's or a function that JAX
            cannot trace, if a function returns an operator, or if a term is a superoperator.
        ValueError: If a term is not Hermitian and has no conjugate, or if `tlist` is missing, has
            negative times or does not match an array.

    Examples:
        >>> import qutip
        >>> tlist = np.linspace(0, 2, 5)
        >>> system, pulse = cj.from_qutip([qutip.sigmaz(), [qutip.sigmax(), tlist**2]], tlist)
        >>> print(system, np.round(pulse(1.2), 6))
        Hamiltonian(2 levels, 1 control) [1.44]
    """
    times = None if tlist is None else np.ravel(as_real(tlist, "tlist"))
    pairs = [item if _is_pair(item) else (item, 1) for item in _items(H)]
    varying = [each for _, each in pairs if not isinstance(each, _Number)]
    if times is None and varying and all(isinstance(each, SciPySpline) for each in varying):
        times = np.concatenate([Spline(each).spline.t for each in varying])
    constants, terms = [], []
    for index, (given, coefficient) in enumerate(pairs):
        operator = _read_operator(given, f"H[{index}]")
        if isinstance(coefficient, _Number):
            constants.append((given, operator, coefficient))
        else:
            terms.append(
                _Term(index, operator, *_read_coefficient(coefficient, index, times, args))
            )

    with without_tidyup():
        first, *rest = itertools.starmap(_times, constants or [(pairs[0][0], terms[0].operator, 0)])
        drift, controls, parts = sum(rest, first), [], []
        while terms:
            term, (place, phase) = terms[0], _find_conjugate(terms)
            if place == 0:
                controls.append(phase * term.operator)
            else:
                x, y = quadratures(term.operator)
                controls += [2 * x, -2 * y]
            degree = as_count(order, "order", least=0)
            parts.append(_as_pulse(term.coefficient, None if place else phase, times, degree))
            terms = terms[1:place] + terms[place + 1 :]
    return Hamiltonian(drift, controls), _joined(parts)


def _items(H: OperatorLike) -> list:
    if hasattr(H, "to_list"):  # a QobjEvo
        return H.to_list()
    items = list(H) if isinstance(H, list | tuple) and not _is_pair(H) else [H]
    if not items:
        raise ValueError("`H` is empty. Pass `[H0, [H1, coefficient], ...]`.")
    return items


def _is_pair(item: object) -> bool:
    if not (isinstance(item, list | tuple) and len(item) == 2 and hasattr(item[0], "shape")):
        return False
    second = item[1]
    if isinstance(second, list | tuple):
        return all(map(np.isscalar, second))
    return len(getattr(second, "shape", ())) < 2


def _read_operator(given: OperatorLike, name: str) -> OperatorLike:
    if callable(given) and not hasattr(given, "shape"):
        raise TypeError(
            f"`{name}` is a function that returns an operator. Split it into constant operators "
            "with coefficients, or pass `-1j * H(t)` as an array to `integrate`."
        )
    if getattr(given, "issuper", False):
        raise TypeError(
            f"`{name}` is a superoperator, such as a Liouvillian. Pass the Hamiltonian's terms "
            "alone, and then add the collapse operators with `Lindbladian(system, c_ops)`."
        )
    return for_sums(given, name)


def _times(given: OperatorLike, operator: OperatorLike, factor: _Number) -> OperatorLike:
    """A product of integers has no -0.0, which the digest in a checkpoint would tell from 0."""
    kinds = {getattr(getattr(x, "dtype", None), "kind", "") for x in (given, np.asarray(factor))}
    return operator * factor + 0 if kinds <= set("biu") else operator * factor


def _read_coefficient(
    given: RealLike, index: int, times: np.ndarray | None, args: Mapping[str, object] | None
) -> tuple[_Coefficient, np.ndarray]:
    name = f"H[{index}][1]"
    if isinstance(given, str):
        raise TypeError(f"`{name}` is a string, which JAX cannot run. {_SAMPLE_IT}")
    if hasattr(given, "replace_arguments"):
        raise TypeError(
            f"`{name}` is a `Coefficient` of QuTiP's, which does not show what it holds. Pass the "
            f"list from which the `QobjEvo` was made. {_SAMPLE_IT}"
        )
    if times is None or len(times) == 0:
        raise ValueError(f"`{name}` needs its times. Pass `tlist`, as you would to the solver.")
    if times.min() < 0:
        raise ValueError(
            f"`tlist` goes back to {times.min():g}, but a pulse starts at 0. Pass "
            f"`tlist - min(tlist)`, and shift the time in `{name}` to match."
        )
    if isinstance(given, SciPySpline):
        spline = _held(Spline(given).spline, times.min(), times.max(), name)
        # `Spline` has made two columns of a complex one.
        parts = spline.c.reshape(len(spline.c), -1)[:, :2]
        spline = interpolate.BSpline(spline.t, parts @ [1, 1j][: parts.shape[1]], spline.k)
        return spline, spline(np.interp(_PROBES, [0, 1], spline.t[[0, -1]]))
    if callable(given):
        call = _Call(given, dict(args or {}))
        try:
            probed = jax.vmap(lambda t: call_traced(call, t, name))(promote(_PROBES * times.max()))
        except (KeyError, TypeError) as error:
            error.add_note(
                f"`{name}` is called as `f(t)`, `f(t, args)` or `f(t, name=...)`, with "
                f"`args={call.args}`. Pass any values that it needs as `args=`."
            )
            error.add_note(_SAMPLE_IT)
            raise
        return call, np.asarray(probed)
    values = 1.0 * np.asarray(read(given, name))
    if values.shape != times.shape:
        raise ValueError(
            f"`{name}` has shape {values.shape}, but `tlist` has {len(times)} times. Give one "
            "value for each."
        )
    return values, values


def _held(spline: interpolate.BSpline, start: float, end: float, name: str) -> interpolate.BSpline:
    """With a constant piece at each end at which it falls short of these times."""
    knots, points, degree = spline.t, spline.c, spline.k
    rounding = 4 * epsilon() * end
    if start < knots[0] - rounding:
        knots, points = (
            np.r_[[start] * (degree + 1), knots[1:]],
            np.r_[points[[0] * degree], points],
        )
    if end > knots[-1] + rounding:
        knots, points = (
            np.r_[knots[:-1], [end] * (degree + 1)],
            np.r_[points, points[[-1] * degree]],
        )
    if knots is not spline.t:
        warnings.warn(
            f"`{name}` is a spline from {spline.t[0]:g} to {spline.t[-1]:g}, but the times run "
            f"from {start:g} to {end:g}. Its end values are held over the rest, where QuTiP may "
            "hold an earlier value than the last. Make the spline on all of those times.",
            stacklevel=user_stacklevel(),
        )
    return interpolate.BSpline(knots, points, degree)


def _find_conjugate(terms: list[_Term]) -> tuple[int, complex]:
    """The place of the first term's conjugate, and its coefficient's phase if that is itself.

    The conjugate of `[A, z]` is `[A^H / ratio, ratio * conj(z)]`, for any number `ratio`.
    """
    term, z = terms[0], terms[0].probed
    signs = itertools.product((1, -1), range(len(terms)))
    others = (k for k in range(1, len(terms)) if terms[k].probed.shape == z.shape and z.any())
    fits = ((complex(np.sum(z * terms[k].probed) / np.vdot(z, z)), k) for k in others)
    for ratio, place in itertools.chain(signs, fits):
        other = terms[place]
        if _are_close(ratio * z.conj(), other.probed) and _are_adjoint(term, other, ratio):
            return place, 1 if ratio == 1 else 1j
    raise ValueError(
        f"`H[{term.place}]` is not Hermitian, and no other term is its conjugate. Add "
        "`[operator.dag(), conj(coefficient)]`, with the coefficient in the same form; for "
        "dynamics that are not unitary, use `Generator.from_hamiltonian`."
    )


def _are_adjoint(first: _Term, second: _Term, ratio: complex) -> bool:
    a, b = (read_in_numpy(t.operator, f"H[{t.place}]", False) for t in (first, second))
    if a.shape != b.shape:
        return False
    parts = [np.asarray(array) for array in jax.tree.leaves(stack([a.adjoint(), ratio * b]))]
    return all(_are_close(*both) for both in parts)


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and bool(np.abs(a - b).max() <= epsilon() ** 0.75 * np.abs(a).max())


def _as_pulse(given: _Coefficient, phase: complex | None, times: RealLike, order: int) -> Pulse:
    if isinstance(given, _Call):
        call = dataclasses.replace(given, real=phase == 1, imaginary=phase == 1j)
        return Function(call, times.max())
    if isinstance(given, interpolate.BSpline):
        values = _amplitudes(given.c, phase)
        parts = np.column_stack([values.real, values.imag][: 1 if phase else 2])
        return Spline(interpolate.BSpline(given.t, parts, given.k))
    values, order = _amplitudes(given, phase), min(order, len(times) - 1)
    if order in _INTERPOLATIONS:
        return Samples(times, values, _INTERPOLATIONS[order])
    return Spline(interpolate.make_interp_spline(times, values, order))


def _amplitudes(values: RealLike, phase: complex | None) -> RealLike:
    """Real ones for one control, if the values have a constant `phase`; else complex, for two."""
    return values + 0j if phase is None else values.real if phase == 1 else values.imag


def _joined(parts: list[Pulse]) -> Pulse | None:
    samples = [part for part in parts if isinstance(part, Samples)]
    if len(samples) == len(parts) > 1:
        values = jnp.column_stack([part.values for part in samples])
        return Samples(samples[0].times, values, samples[0].interpolation)
    return Stack(parts) if len(parts) > 1 else next(iter(parts), None)


class Function(pulses.Function):
    """One that counts as `Fixed`. Stored results and checkpoints know it by this name."""

    def __init__(self, call: "_Call", duration: RealLike):
        super().__init__(of_time(call, duration).f, None, duration)

    @property
    def _fixed_terms(self) -> list[Pulse]:
        return [self]


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """A coefficient as a function of t alone, called by QuTiP's rules."""

    f: Callable[..., RealLike]
    args: dict[str, object]
    real: bool = False
    imaginary: bool = dataclasses.field(default=False, metadata={"added": True})

    def __call__(self, t: Array) -> Array:
        try:
            parameters = list(inspect.signature(self.f).parameters.values())
        except ValueError:
            parameters = []
        names = [parameter.name for parameter in parameters]
        if names == ["t", "args"]:
            value = self.f(t, self.args)
        elif any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            value = self.f(t, **self.args)
        else:
            value = self.f(t, **{name: self.args[name] for name in names[1:] if name in self.args})
        phase = 1 if self.real else 1j if self.imaginary else None
        return jnp.asarray(_amplitudes(value + 0j, phase))
