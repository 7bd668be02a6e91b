"""Pulses that users write as functions."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._inputs import (
    RealLike,
    as_array,
    as_real,
    clip,
    is_traced,
    joined,
    on_host,
    promote,
    required_arguments,
)
from .bounds import in_parts
from .expansion import read_amplitude
from .param_bounds import ParamBounds, confine_params, read_param_bounds
from .pulse import (
    Pulse,
    Shape,
    check_parts,
    divided,
    is_pulse,
    map_shapes,
    pulses_in,
    read_duration,
    varied_in,
)

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Function(Shape):
    """A pulse with a formula of your own, `f(params, t)`, whose parameters `optimize` varies.

    Args:
        f: A function written with `jax.numpy`. For one time it returns a number, or a list or an
            array with an entry for each control. A complex number fills two controls.
        params: A pytree of real numbers and arrays, such as a dictionary. Of a pulse in it, the
            coefficients are varied within their limits, and so are an envelope's `sigma`, `beta`
            and `rise` and a carrier's frequencies, but no duration and nothing that is `Fixed`.
        duration: The length of the pulse, which is zero outside `[0, duration]`.
        breakpoints: The times at which `f` jumps or has a corner. They become edges of steps.
            Pass the `knots()` of a pulse in `params` here, as they are not inherited.
        param_bounds: The limits `(low, high)`, each one number or laid out as `params` is. None or
            a missing key leaves that side open. They are kept as two flat arrays.

    Attributes:
        stretch: The factor by which `with_duration` has stretched the pulse, which is then
            `f(params, t / stretch)`.

    Raises:
        TypeError: If `f` is not a function, or `params` are complex. A function that JAX cannot
            trace is refused when the pulse is first evaluated.
        ValueError: If `params` lie outside their bounds, or the duration is not positive.

    Examples:
        >>> def chirp(params, t):
        ...     return params["height"] * jnp.cos(params["rate"] * t**2)
        >>> pulse = cj.pulses.Function(chirp, {"height": 2.0, "rate": np.pi}, duration=3.0)
        >>> print(np.round(pulse(1.0), 6))
        [-2.]
    """

    f: Callable[[Any, Array], Any] = eqx.field(static=True)
    params: PyTree
    breakpoints: Float[Array, " breakpoints"]
    stretch: Float[Array, ""]
    param_bounds: ParamBounds | None = eqx.field(default=None, metadata={"added": True})

    def __init__(
        self,
        f: Callable[[PyTree, Array], RealLike],
        params: PyTree,
        duration: RealLike,
        breakpoints: RealLike = (),
        *,
        param_bounds: PyTree = None,
    ):
        if not callable(f):
            raise TypeError(f"`f` cannot be {f!r}. Pass a function `f(params, t)`.")
        check_parts(pulses_in(params), "params")
        self.f = f
        self.params = jax.tree.map(
            lambda x: as_real(x, "params") if eqx.is_array_like(x) else x, params, is_leaf=is_pulse
        )
        self.duration = read_duration(duration)
        self.breakpoints = read_breakpoints(breakpoints)
        self.stretch = promote(np.ones(()))
        self.param_bounds = read_param_bounds(param_bounds, self.params)

    @property
    def _parameters(self) -> PyTree[Array]:
        return self.params

    @property
    def _parts(self) -> list[Pulse]:
        """Those among its `params`, or the one that `of_time` has wrapped."""
        return pulses_in([self.params, getattr(self.f, "f", None)])

    @property
    def _levels(self) -> int:
        """Each moves its times inside. With ten in a row that compiles in seconds, not with 16."""
        return 6 if self._parts else 1

    @property
    def half_waves(self) -> None:
        return None

    def knots(self) -> Float[np.ndarray | Array, " knots"]:
        ends, inner = self._equal_pieces(1), on_host(self.breakpoints)
        inner = (
            jnp.sort(clip(inner, *ends)) if is_traced(ends, inner) else np.sort(inner.clip(*ends))
        )
        return joined([ends[:1], inner, ends[1:]])

    def with_duration(self, duration: RealLike) -> Self:
        duration = read_duration(duration)
        ratio = on_host(duration) / on_host(self.duration)
        stretched = (promote(ratio * on_host(old)) for old in (self.breakpoints, self.stretch))
        return eqx.tree_at(
            lambda p: (p.duration, p.breakpoints, p.stretch), self, (duration, *stretched)
        )

    def _randomized(self, rng: np.random.Generator, amplitude: Any) -> Self:
        width = None if amplitude is None else 2 * read_amplitude(amplitude, None).max()

        def moved(node: Any) -> Any:
            if is_pulse(node):
                return map_shapes(lambda shape: shape._randomized(rng, amplitude), node)
            return _moved(node, rng, width)

        return self._with_confined(jax.tree.map(moved, self.params, is_leaf=is_pulse))

    def _perturbed(self, rng: np.random.Generator) -> Self:
        """With every array moved. Checkpoints hold its values, so this must not change."""
        return self._with_confined(jax.tree.map(lambda a: _moved(a, rng, None), self.params))

    def _with_confined(self, params: PyTree) -> Self:
        return with_params(self, confine_params(params, self.param_bounds))

    def _summary(self) -> str:
        count = sum(array.size for array in varied_in(self.params))
        name = getattr(self.f, "__name__", type(self.f).__name__)
        return f"{name}, {count} params, duration={float(self.duration):.6g}"

    def _amplitudes(self, t: Float[Array, ""]) -> Float[Array, " controls"]:
        return amplitudes_of(self._call, divided(t, self.stretch))

    def _call(self, t: Array) -> Any:
        try:
            return self.f(confine_params(self.params, self.param_bounds), t)
        except (TypeError, IndexError) as error:
            error.add_note(
                "`f` is called as `f(params, t)`, with every number in `params` a float."
            )
            raise


def with_params(pulse: Any, params: PyTree) -> Any:
    return eqx.tree_at(lambda p: p.params, pulse, params) if jax.tree.leaves(params) else pulse


def _moved(leaf: Any, rng: np.random.Generator, width: float | None) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    width = size_of(leaf) if width is None else width
    return promote(np.asarray(leaf) + width * rng.uniform(-0.5, 0.5, leaf.shape))


def size_of(param: Array) -> float:
    """The unit in which an array of `params` is varied."""
    return float(np.abs(param).max(initial=0, where=np.isfinite(param))) or 1.0


def read_breakpoints(breakpoints: Any) -> Float[Array, " breakpoints"]:
    times = as_real(breakpoints, "breakpoints")
    if times.ndim != 1:
        raise ValueError(f"`breakpoints` has shape {times.shape}. Pass a flat list of times.")
    return times


def takes_more_than_time(f: Callable[..., Any]) -> bool:
    """A decorator may supply the arguments that the signature of the wrapped function shows."""
    return required_arguments(f) > 1 and not hasattr(f, "__wrapped__")


def call_traced(f: Callable[[Array], Any], t: Array, name: str) -> Array:
    """`f(t)` as an array, with advice if `f` cannot be traced."""
    try:
        value = f(t)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy` in place of `numpy` and "
            "`math`, and with `jnp.where` in place of `if`:\n"
            "    np.exp(-t), math.exp(-t)  ->  jnp.exp(-t)\n"
            "    np.array([a, b])          ->  [a, b]\n"
            "    a if 0 < t < 1 else b     ->  jnp.where((0 < t) & (t < 1), a, b)\n"
            "    table[int(t)]             ->  jnp.asarray(table)[t.astype(int)]\n"
            "For measured values or an interpolation, pass `pulses.Samples(times, values)`."
        ) from error
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` returned a {type(value).__name__} that is not an array of numbers. Return "
            "a number, a flat list of numbers or an array."
        ) from error


def amplitudes_of(f: Callable[[Array], Any], t: Array) -> Float[Array, " controls"]:
    """What a user's function gives at one time, as one real number for each control.

    A complex number fills two controls. In a list, the real numbers beside it still fill one.
    """

    def in_real_numbers(t: Array) -> Any:
        value = f(t)
        if not isinstance(value, list | tuple):
            return value
        split = (eqx.is_array_like(item) and jnp.iscomplexobj(item) for item in value)
        parts = ([x.real, x.imag] if both else [x] for x, both in zip(value, split, strict=True))
        return [number for part in parts for number in part]

    value = call_traced(in_real_numbers, t, "pulse")
    if value.ndim > 1:
        raise ValueError(
            f"`pulse` returned shape {value.shape}. Return one number for each control."
        )
    value = jnp.atleast_1d(as_array(value, "pulse(t)"))
    return in_parts(value) if jnp.iscomplexobj(value) else value
