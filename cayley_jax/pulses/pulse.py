"""What every pulse can do.

A pulse is a tree. Its leaves are `Shape`s, which hold the numbers that `optimize` varies, and its
inner nodes add, stack, multiply, modulate or filter them.
"""

import abc
import functools
import inspect
import math
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._compiling import compiled_lightly
from .._inputs import (
    RealLike,
    as_array,
    as_count,
    as_real,
    is_traced,
    joined,
    on_host,
    spoil,
    without_explicit_axes,
    working_dtype,
)
from . import export
from .bounds import Range

_FEW_TIMES = 1024
# Python allows 1,000 nested calls. A level of a pulse takes up to 10 of them, or 16 more with a
# `jit` of its own, which only the lowest levels therefore get.
_MOST_LEVELS, _FEW_LEVELS = 64, 4
# Each part is traced in Python, in about a millisecond or more.
MOST_PARTS = 2**14


class Pulse(eqx.Module):
    """The base class of all pulses: real amplitudes on `[0, duration]`, which are zero outside.

    `pulse(t)` gives the amplitudes. Pulses can be added and subtracted, multiplied by a number or
    an envelope, and divided by a number. A complex number turns each I/Q pair. A pulse is an
    immutable pytree, so it can be an argument under `jit`, `vmap` and `grad`.

    Attributes:
        duration: The length of the pulse.

    Examples:
        >>> pulse = 2 * cj.pulses.PiecewiseConstant([1, 3], duration=2.0)
        >>> print(pulse.duration, pulse(1.5), pulse(2.5))
        2.0 [6.] [0.]
    """

    duration: eqx.AbstractVar[Float[Array, ""]]

    def __init_subclass__(cls, **options: bool):
        """Gives overrides their base's docstring, which `help` cannot find from an instance."""
        super().__init_subclass__(**options)
        for name, method in vars(cls).items():
            if inspect.isfunction(method) and not method.__doc__ and name in vars(Pulse):
                method.__doc__ = None if name.startswith("_") else getattr(Pulse, name).__doc__

    def __call__(self, t: ArrayLike) -> Float[Array, "*times controls"]:
        """Evaluates the amplitudes, which are zero outside `[0, duration]`.

        Args:
            t: A time, or an array of times.

        Returns:
            An array of shape `(controls,)` for one time, and otherwise `(*t.shape, controls)`.

        Examples:
            >>> pulse = cj.pulses.PiecewiseConstant([1, 3], duration=2.0)
            >>> print(pulse(np.array([0.5, 1.5, 2.5]))[:, 0])
            [1. 3. 0.]
        """
        # A user's function is never compiled here: a cached program would miss the changes of
        # the variables that it reads, and every new lambda would wait for the compiler.
        is_ready = isinstance(t, np.ndarray) and t.dtype == working_dtype()
        times = cast(Array, t) if is_ready else jnp.asarray(t, float)
        if has_function(self):
            return _evaluate(self, times)
        is_deep = is_traced(times) and _size_of([self])[0] > _FEW_LEVELS
        return without_explicit_axes(_evaluate if is_deep else _evaluate_compiled, self, times)

    def __add__(self, other: "Pulse") -> "Pulse":
        return add(self, other)

    def __radd__(self, other: int) -> Self:
        """For the built-in `sum`, which starts from 0."""
        if not (isinstance(other, int) and other == 0):
            return NotImplemented
        return self

    def __mul__(self, factor: "Pulse | RealLike") -> "Pulse":
        # Without the dispatcher's own frame, a warning points at the user's line.
        return multiply.dispatch(Pulse)(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # NumPy's numbers and arrays leave `*` to this class

    def __truediv__(self, number: RealLike) -> "Pulse":
        divisor = on_host(as_array(number, "divisor"))
        if not is_traced(divisor) and not divisor.all():
            raise ZeroDivisionError("A pulse cannot be divided by zero.")
        return self * (1 / divisor)

    def __neg__(self) -> "Pulse":
        return self * -1

    def __sub__(self, other: "Pulse") -> "Pulse":
        return self + -read_pulse(other, "term")

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        plain = leaves and all(map(eqx.is_array, leaves)) and not is_traced(leaves)
        if plain and np.ndim(self.duration) == 0:
            return f"{type(self).__name__}({self._summary()})"
        return eqx.tree_pformat(self)

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        """Lists the times between which the pulse is smooth.

        A propagation puts the edges of its steps there, so that jumps and corners cost no accuracy.

        Returns:
            The times in increasing order, with both ends of the pulse among them.

        Examples:
            >>> print(cj.pulses.PiecewiseConstant([1, 3], duration=2.0).knots())
            [0. 1. 2.]
        """
        return self._equal_pieces(1)

    @property
    @abc.abstractmethod
    def half_waves(self) -> Any:
        """Internal. The most half oscillations that it makes, or None with a user's function."""

    @abc.abstractmethod
    def with_duration(self, duration: RealLike) -> Self:
        """Stretches the pulse in time, and keeps its amplitudes.

        Carriers and filters keep their frequencies, since those belong to the hardware. A
        `Function` keeps the factor as its `stretch`.

        Args:
            duration: The new length.

        Returns:
            A new pulse of the same kind.

        Raises:
            ValueError: If `duration` is not one positive number, or is shorter than the rise and
                fall of a filter.

        Examples:
            >>> slow = cj.pulses.PiecewiseConstant([1, 3], duration=2.0).with_duration(4.0)
            >>> print(slow.knots(), slow(1.5))
            [0. 2. 4.] [1.]
        """

    def randomized(self, seed: int, amplitude: RealLike | None = None) -> Self:
        """Draws a random guess of the same form, for another start of `optimize`.

        Coefficients are drawn evenly from `[-amplitude, amplitude]`, within the pulse's limits. The
        `params` of a `Function` move by up to `amplitude`, within their bounds, and a pulse among
        them is drawn as it would be alone. Envelopes and `Fixed` pulses stay as they are.

        Args:
            seed: An integer that is not negative. The same seed gives the same pulse.
            amplitude: The largest coefficient to draw, or one for each control. The default is all
                that the limits allow, and without limits the pulse's largest coefficient.
                `params` move by up to the largest entry, and by default by half of their size.

        Returns:
            A new pulse with the same duration and limits.

        Raises:
            ValueError: If `amplitude` is negative, or is missing for a pulse that is zero and has
                no limits.

        Examples:
            >>> form = cj.pulses.PiecewiseConstant(np.zeros(4), duration=1.0, bounds=(-1, 1))
            >>> guess = form.randomized(seed=0, amplitude=0.1)
            >>> print(0 < np.abs(guess.values).max() <= 0.1)
            True
        """
        rng = np.random.default_rng(as_count(seed, "seed", least=0))
        return map_shapes(lambda shape: shape._randomized(rng, amplitude), self)

    def discretize(self, dt: float) -> "Pulse":
        """Samples the pulse as a waveform generator would play it.

        The value at the middle of each sample is held for `dt`. If `dt` does not divide the
        duration, the pulse is lengthened to a whole sample.

        Args:
            dt: The length of one sample.

        Returns:
            A `PiecewiseConstant`, with the limits that those of this pulse's shapes imply.

        Raises:
            ValueError: If `dt` is not positive, is twice the duration or more, or would give more
                than 1e8 samples.

        Examples:
            >>> ramp = cj.pulses.Samples([0, 2], [0, 2], "linear")
            >>> print(ramp.discretize(0.5).values[:, 0])
            [0.25 0.75 1.25 1.75]
        """
        return discretize(self, dt)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes slots or `Samples` as comma-separated values, with every digit.

        Slots get the header `start,end,u0,u1,...` and a line each. Interpolated `Samples` are
        written as `time,u0,u1,...`. `read_csv` reads either back, without the limits.

        Args:
            path: The file to write. An existing one is replaced only when the new one is complete.

        Raises:
            TypeError: If the pulse is traced, or is of another kind and so needs `discretize`
                first.

        Examples:
            >>> from pathlib import Path
            >>> cj.pulses.PiecewiseConstant([1, 3], duration=2.0).to_csv("pulse.csv")
            >>> print(Path("pulse.csv").read_text(), end="")
            start,end,u0
            0,1,1
            1,2,3
        """
        export.write_csv(path, self._slots())

    def to_bruker(
        self, path: str | os.PathLike[str], *, title: str | None = None, pair: int | None = None
    ) -> float:
        """Writes equal slots as a Bruker shape file, in percent of the peak and in degrees.

        Args:
            path: The file to write. An existing one is replaced only when the new one is complete.
            title: The title in the file's header, by default the file's name. What is not plain
                ASCII is escaped.
            pair: The index of the I/Q pair to write, if there are several. A lone control has no Q.

        Returns:
            The modulus that 100 percent stands for, to which the power must be set.

        Raises:
            TypeError: If the pulse is traced, or has no slots and so needs `discretize` first.
            ValueError: If the slots are unequal, or `pair` does not choose one of the pairs.

        Examples:
            >>> cj.pulses.PiecewiseConstant([1, 3 + 4j], duration=2.0).to_bruker("pulse.shape")
            5.0
        """
        return export.write_bruker(path, self._slots(), title, pair)

    def to_openqasm(
        self,
        path: str | os.PathLike[str],
        *,
        full_scale: RealLike,
        frequencies: RealLike,
        name: str = "pulse",
        ports: Sequence[str] | None = None,
        qubits: Sequence[int] = (0,),
    ) -> None:
        """Writes equal slots as an OpenQASM 3 `defcal`, with a waveform for each I/Q pair.

        A slot must last one sample of its port. An odd control at the end gives a real waveform.
        Ports are declared without `extern`, which the reference parser refuses.

        Args:
            path: The file to write. An existing one is replaced only when the new one is complete.
            full_scale: The amplitude that a sample of 1 gives, or one for each pair.
            frequencies: The frequency of the frames in hertz, or one for each pair.
            name: The name of the gate that is defined.
            ports: The name of a port for each pair. The default is d0, d1, and so on.
            qubits: The physical qubits that the gate acts on.

        Raises:
            TypeError: If the pulse is traced, or has no slots and so needs `discretize` first.
            ValueError: If the slots are unequal, the pulse exceeds `full_scale`, or a name is not
                valid in OpenQASM.

        Examples:
            >>> from pathlib import Path
            >>> pulse = cj.pulses.PiecewiseConstant([1, 3 + 4j], duration=2.0)
            >>> pulse.to_openqasm("x.qasm", full_scale=8, frequencies=5e9, name="x90")
            >>> "0.375 + 0.5im" in Path("x.qasm").read_text()
            True
        """
        export.write_openqasm(path, self._slots(), full_scale, frequencies, name, ports, qubits)

    @abc.abstractmethod
    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        """At one time in `[0, duration]`."""

    @abc.abstractmethod
    def _summary(self) -> str:
        """What goes between the brackets when it is printed."""

    def _range(self) -> Range:
        """What the limits of its shapes imply for the whole, within its duration."""
        return Range.unlimited(count_controls(self))

    def _extent(self) -> Range:
        """The range of its values as they are now, as far as that is known without sampling."""
        return self._range().tightened()

    def _strengths(self, norms: np.ndarray) -> list[np.ndarray]:
        """See `control_strengths`."""
        return [norms for _ in shapes_of(self)]

    @property
    def _controls(self) -> int:
        """A pulse that is made of others asks those, which is far quicker than tracing it."""
        if has_function(self):
            return jax.eval_shape(lambda: self(0.0)).shape[-1]
        return _count_controls(*_types_of(self))

    @property
    def _takes_any_time(self) -> bool:
        """Whether `_amplitudes` is finite outside the duration, so that no time needs moving.

        Each move within another doubles the time that XLA takes to compile them.
        """
        return False

    @property
    def _levels(self) -> int:
        """How many it adds to the depth of nesting."""
        return 1

    @property
    def _parts(self) -> list["Pulse"]:
        """The pulses that it is directly made of."""
        return pulses_in(vars(self))

    @property
    def _smoothness(self) -> int:
        """The lowest derivative that may jump at an inner knot. The value itself is 0."""
        return 0

    def _breaks(self, order: int) -> list[Float[np.ndarray | Array, " knots"]]:
        """For each control, the ends and the knots where the derivative of that order may jump."""
        knots = self._equal_pieces(1) if order < self._smoothness else self.knots()
        return [knots] * count_controls(self)

    @property
    def _fixed_terms(self) -> list["Pulse"]:
        """The `Fixed` pulses in it, but for the envelopes of products."""
        return [term for part in self._parts for term in part._fixed_terms]

    @property
    def _tunable(self) -> list["Array | Shape"]:
        """The shapes and arrays that `optimize` varies if it is among a function's `params`."""
        return [] if self._hides_shapes else [n for part in self._parts for n in part._tunable]

    @property
    def _hides_shapes(self) -> bool:
        """Whether the shapes in it are left out of `shapes_of`, and so are never varied."""
        return False

    def _slots(self) -> export.Slots:
        raise TypeError(
            f"This {type(self).__name__} has no slots to write. Choose their length first, and "
            "write `pulse.discretize(dt)`."
        )

    def _equal_pieces(self, count: int) -> Float[np.ndarray | Array, " count+1"]:
        duration = on_host(self.duration)
        return duration * np.linspace(0, 1, count + 1).astype(duration.dtype)


class Shape(Pulse):
    """A pulse that is not made of other pulses."""

    duration: Float[Array, ""]

    @property
    @abc.abstractmethod
    def _parameters(self) -> PyTree[Array]:
        """What `optimize` varies."""

    @property
    def _tunable(self) -> list["Array | Shape"]:
        return [self]

    def with_duration(self, duration: RealLike) -> Self:
        return eqx.tree_at(lambda shape: shape.duration, self, read_duration(duration))

    @abc.abstractmethod
    def _randomized(self, rng: np.random.Generator, amplitude: Any) -> Self: ...


# The results of these are pulses of kinds that build on this file, so other files define them.


@functools.singledispatch
def add(first: Pulse, second: Pulse) -> Pulse:
    raise NotImplementedError


@functools.singledispatch
def multiply(pulse: Pulse, factor: Pulse | RealLike) -> Pulse:
    raise NotImplementedError


@functools.singledispatch
def converted(value: Any) -> Any:
    """A pulse in place of an object that stands for one, such as a spline of SciPy's."""
    return value


@functools.singledispatch
def discretize(pulse: Pulse, dt: float) -> Pulse:
    raise NotImplementedError


def shapes_of(pulse: Pulse) -> list[Shape]:
    return [node for node in jax.tree.leaves(pulse, is_leaf=_is_leaf) if _is_shape(node)]


def map_shapes(f: Callable[[Any], Shape], pulse: Any) -> Any:
    """Replaces each shape, in the order of `shapes_of`."""
    return jax.tree.map(lambda node: f(node) if _is_shape(node) else node, pulse, is_leaf=_is_leaf)


def has_function(pulse: Pulse) -> bool:
    return any(shape.half_waves is None for shape in shapes_of(pulse))


def is_pulse(node: Any) -> bool:
    return isinstance(node, Pulse)


def pulses_in(tree: PyTree) -> list[Pulse]:
    """The outermost ones."""
    return list(filter(is_pulse, jax.tree.leaves(tree, is_leaf=is_pulse)))


def tunable_in(tree: PyTree) -> list[Array | Shape]:
    """Its arrays, but in place of a pulse the `_tunable` parts of that."""
    nodes = jax.tree.leaves(tree, is_leaf=is_pulse)
    parts = (n._tunable if is_pulse(n) else [n] if eqx.is_array(n) else [] for n in nodes)
    return [node for part in parts for node in part]


def varied_in(tree: PyTree) -> list[Array]:
    """The arrays that `optimize` varies in a shape's `_parameters`."""
    parts = (varied_in(n._parameters) if isinstance(n, Shape) else [n] for n in tunable_in(tree))
    return [array for part in parts for array in part]


def count_controls(pulse: Pulse) -> int:
    return pulse._controls


def _types_of(pulse: Pulse) -> tuple[Hashable, tuple[jax.ShapeDtypeStruct, ...]]:
    arrays, form = jax.tree.flatten(pulse)
    return form, tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in arrays)


def map_alike(
    f: Callable[[Pulse], Float[Array, " size"]], items: Sequence[Pulse]
) -> Float[Array, " total"]:
    """`f` of each pulse, end to end. Those of one form share a `vmap`.

    So the program, and the time to compile it, grow with the number of forms and not of pulses.
    """
    groups: dict[Hashable, list[int]] = {}
    for k, item in enumerate(items):  # a user's function may need its `params` to be concrete
        groups.setdefault(k if has_function(item) else _types_of(item), []).append(k)
    results, owners = [], []
    for places in groups.values():
        alike = [items[k] for k in places]
        results.append(
            f(*alike) if len(alike) == 1 else jax.vmap(f)(jax.tree.map(_batched, *alike))
        )
        owners.extend(np.repeat(places, results[-1].shape[-1]))
    whole, order = jnp.concatenate([r.ravel() for r in results]), np.argsort(owners, kind="stable")
    return whole if owners == sorted(owners) else whole[order]


def _batched(*arrays: Array) -> Array:
    """Joined while flat, so that XLA sees where they are neighbouring slices of one vector."""
    join = joined if jax.sharding.get_abstract_mesh().explicit_axes else jnp.concatenate
    return join([jnp.ravel(a) for a in arrays]).reshape(len(arrays), *jnp.shape(arrays[0]))


@functools.lru_cache
def _count_controls(form: Any, types: tuple[jax.ShapeDtypeStruct, ...]) -> int:
    """Tracing a pulse takes as long as propagating a qubit, so the answer is kept."""
    return jax.eval_shape(lambda pulse: pulse(0.0), form.unflatten(types)).shape[-1]


def half_waves_at(frequency: Any, duration: Any) -> Any:
    count = on_host(frequency) * on_host(duration) / np.pi
    return jnp.ceil(jax.lax.stop_gradient(count)) if is_traced(count) else math.ceil(count)


def divided(time: Array, length: Array) -> Array:
    """`time / length`. A traced length may be zero, and then the only time within it is zero."""
    return time / jnp.where(length == 0, 1, length)


def in_short(numbers: Any) -> str:
    """One number if all are equal, or else a list."""
    items = [f"{number:.4g}" for number in np.ravel(numbers)]
    return items[0] if len(set(items)) == 1 else f"[{', '.join(items)}]"


def refuse_result(value: object, name: str) -> None:
    if isinstance(getattr(value, "pulse", None), Pulse):
        raise TypeError(f"`{name}` cannot be a {type(value).__name__}. Pass its `.pulse`.")


def read_pulse(pulse: Any, name: str) -> Pulse:
    refuse_result(pulse, name)
    if not isinstance(pulse := converted(pulse), Pulse):
        raise TypeError(
            f"`{name}` cannot be a {type(pulse).__name__} here, as it needs a duration. Pass one "
            "from `pulses`; wrap a function as `pulses.Function(f, params, duration)`, and values "
            "as `pulses.Samples(times, values)`."
        )
    return pulse


def read_part(pulse: Any, name: str) -> Pulse:
    """A pulse from which another is made."""
    check_parts([pulse := read_pulse(pulse, name)], name)
    return pulse


def check_parts(parts: Sequence[Pulse], name: str) -> None:
    levels, count = _size_of(parts)
    if levels > _MOST_LEVELS:
        raise ValueError(
            f"Pulses can be nested {_MOST_LEVELS} deep, but `{name}` goes deeper. Pass all "
            "terms to one `Sum` or `Stack`, and multiply numbers together before applying them. "
            "A `Filtered` counts as 2 levels, and a `Function` of pulses as 6."
        )
    if count > MOST_PARTS:
        raise ValueError(
            f"A pulse can be made of {MOST_PARTS} others, but `{name}` holds more. Give one shape "
            "many coefficients or many columns, in place of many shapes."
        )


def _size_of(pulses: Sequence[Pulse]) -> tuple[int, int]:
    """The levels of these pulses, and the parts on all levels. It stops once they are too many."""
    levels, count, waiting = 0, 0, [(pulse, 0) for pulse in pulses]
    while waiting and count <= MOST_PARTS:
        pulse, above = waiting.pop()
        levels, count = max(levels, level := above + pulse._levels), count + 1
        waiting += [(part, level) for part in pulse._parts]
    return levels, count


def read_duration(duration: Any) -> Float[Array, ""]:
    return read_positive(duration, "duration")


def read_positive(number: Any, name: str) -> Float[Array, ""]:
    value = as_real(number, name)
    if value.ndim != 0:
        raise ValueError(
            f"`{name}` cannot be an array of shape {value.shape}. Pass one positive number."
        )
    if not is_traced(value) and float(value) <= 0:
        raise ValueError(f"`{name}` cannot be {number}. Pass one positive number.")
    return value


def _is_shape(node: Any) -> bool:
    return isinstance(node, Shape)


def _is_leaf(node: Any) -> bool:
    return _is_shape(node) or (isinstance(node, Pulse) and node._hides_shapes)


def _evaluate(pulse: Pulse, times: Array) -> Array:
    duration = pulse.duration
    inside = times.ravel() if pulse._takes_any_time else _moved_inside(times, duration)
    if times.ndim == 0 and is_traced(times):  # as for a part; `vmap` would deepen Python's stack
        return _zero_outside(pulse._amplitudes(inside.squeeze()), times, duration)
    return _zero_outside(jax.vmap(pulse._amplitudes)(inside), times, duration)


_evaluate_compiled = compiled_lightly(lambda _, times: times.size <= _FEW_TIMES, jax.jit)(_evaluate)


@jax.jit
def _moved_inside(times: Array, duration: Array) -> Array:
    """To the middle, not to an end, where an envelope may have no gradient."""
    return jnp.where((times < 0) | (times > duration), duration / 2, times).ravel()


@jax.jit
def _zero_outside(values: Array, times: Array, duration: Array) -> Array:
    values = values.reshape(*times.shape, values.shape[-1])
    outside = (times < 0) | (times > duration)
    return spoil(jnp.where(outside[..., None], 0, values), duration >= 0)
