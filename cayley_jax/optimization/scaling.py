"""The numbers of a pulse in units of their limits, so that their physical units do not matter."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._inputs import AnyArray, library_of, promote
from ..pulses import Function, Pulse
from ..pulses.bounds import (
    Bounds,
    Range,
    confine,
    for_each_control,
    read_bounds,
    read_max_modulus,
    without_overshoot,
)
from ..pulses.expansion import Expansion, by_control
from ..pulses.function import with_params
from ..pulses.pulse import Shape, shapes_of, tunable_in, varied_in
from .folding import Sides, partners_among

Varied: TypeAlias = Callable[[PyTree], list[Array]]  # picks the arrays that are varied

# Stretching a pulse by this share is as bold as moving one amplitude across half of its range.
STRETCH = 0.25


class Box(eqx.Module):
    """Numbers with bounds, which broadcast, as `origin + scale * scaled`.

    Between two bounds `scaled` lies in [-1, 1], and beside one it is not negative.
    """

    origin: Array
    scale: Array
    sides: Int[np.ndarray, "..."]

    def __init__(self, low: np.ndarray, high: np.ndarray, scale: np.ndarray):
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        low, high, both = np.where(has_low, low, 0), np.where(has_high, high, 0), has_low & has_high
        self.origin = promote(np.where(both, (low + high) / 2, low + high))
        self.scale = promote(np.select([both, has_high], [(high - low) / 2, -scale], scale))
        self.sides = np.select([both, has_low | has_high], [Sides.BOTH, Sides.ONE], Sides.NONE)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        origin, scale = np.asarray(self.origin), np.asarray(self.scale)
        return (values - origin) / np.where(scale, scale, 1)

    def __call__(self, scaled: Array) -> Array:
        return scaled * self.scale + self.origin


class Stretch(eqx.Module):
    """A duration that may change by large factors, as `origin * exp(STRETCH * scaled)`."""

    origin: Float[Array, ""]
    sides: Int[np.ndarray, ""]

    def __init__(self, origin: Float[Array, ""]):
        self.origin, self.sides = origin, np.array(Sides.NONE)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values / float(self.origin)) / STRETCH

    def __call__(self, scaled: Array) -> Array:
        return self.origin * jnp.exp(STRETCH * scaled)


class Numbers(eqx.Module):
    """All that varies in a pulse's shapes, as one vector, so that one short program serves them.

    An I/Q pair whose modulus is its only limit is in units of that. The other numbers are in a
    `Box`, from which a pair that has both kinds of limit is drawn into its disc.

    Args:
        guess: the pulse to start from.
        units: for each of its shapes, one for each entry of the arrays in its `_parameters`.
        varies_all: varies every array of a pulse in a function's `params`, even its duration.
    """

    places: tuple[int, ...] = eqx.field(static=True)  # of the varied arrays, among the leaves
    box: Box
    sides: Int[np.ndarray, " size"]
    bounds: Bounds | None
    discs: tuple[Int[np.ndarray, "size 2"], Float[Array, "size 1"]] | None  # pairs, and radii
    is_linear: bool = eqx.field(static=True)  # whether the amplitudes are, in the scaled numbers

    def __init__(self, guess: Pulse, units: list[np.ndarray], varies_all: bool):
        varied = arrays_in if varies_all else varied_in
        leaves, layout = jax.tree.flatten(guess)
        numbered = layout.unflatten(
            np.array(k) if eqx.is_array(leaf) else leaf for k, leaf in enumerate(leaves)
        )
        self.places = tuple(map(int, varied([s._parameters for s in shapes_of(numbered)])))
        shapes = shapes_of(guess)
        low, high, radii = np.hstack([np.empty((3, 0)), *(_limits(s, varied) for s in shapes)])
        scale = flat(each[_entries(s, varied)] for s, each in zip(shapes, units, strict=True))

        partners, is_paired = partners_among(np.isfinite(radii)), np.isfinite(radii)
        spare = is_paired & (low <= -radii) & (radii <= high)
        radial = spare & spare[partners]
        self.box = Box(
            np.where(radial, -np.inf, np.maximum(low, -radii)),
            np.where(radial, np.inf, np.minimum(high, radii)),
            np.where(radial, radii, scale),
        )
        self.sides = np.where(radial, Sides.DISC, self.box.sides)
        self.bounds = (promote(low), promote(high)) if np.isfinite([low, high]).any() else None
        pairs = np.column_stack([np.arange(len(radii)), partners])
        self.discs = (pairs, promote(radii[:, None])) if is_paired.any() else None
        params = varied([shape.params for shape in shapes if isinstance(shape, Function)])
        self.is_linear = np.array_equal(radial, is_paired) and not flat(params).size

    def scaled(self, pulse: Pulse) -> Float[np.ndarray, " size"]:
        """The scaled numbers of a concrete pulse."""
        for shape in shapes_of(pulse):
            # `tree_at` and `apply_updates` make pulses that no constructor has seen.
            if isinstance(shape, Expansion):
                values = by_control(np.asarray(shape._parameters))
                read_bounds(shape.bounds, values, "coefficients")
                read_max_modulus(shape.max_modulus, values, "coefficients")
        leaves = jax.tree.leaves(pulse)
        return self.box.scaled(flat(leaves[k] for k in self.places))

    def __call__(self, form: Pulse, scaled: Float[Array, " size"]) -> Pulse:
        """The pulse with these numbers, which may be traced."""
        values = without_overshoot(self.box(scaled), self.bounds, None)
        if self.discs is not None:
            pairs, radii = self.discs
            values = confine(values[pairs], None, radii)[:, 0]
        leaves, layout = jax.tree.flatten(form)
        parts = split(values, [leaves[k].size for k in self.places])
        for k, part in zip(self.places, parts, strict=True):
            leaves[k] = part.reshape(leaves[k].shape)
        return layout.unflatten(leaves)


def _entries(shape: Shape, varied: Varied) -> Int[np.ndarray, " size"]:
    """Which entries of all the arrays in its `_parameters` are varied."""
    entries = np.arange(sum(array.size for array in arrays_in(shape._parameters)))
    return flat(varied(_filled(shape._parameters, entries))).astype(int)


def _limits(node: Any, varied: Varied) -> Float[np.ndarray, "3 size"]:
    """For each varied number of a shape or an array, its two bounds and the radius of its disc."""
    if isinstance(node, Expansion):
        controls = by_control(node._parameters).shape[1]
        low, high, radii = Range.of(node.bounds, node.max_modulus, controls)
        each = [low, high, for_each_control(radii, controls, np.inf)]
        return np.tile(each, len(node._parameters))
    if not isinstance(node, Function):
        return np.full((3, node.size), [[-np.inf], [np.inf], [np.inf]])
    nodes = arrays_in(node.params) if varied is arrays_in else tunable_in(node.params)
    low, high, radii = np.hstack([np.empty((3, 0)), *(_limits(n, varied) for n in nodes)])
    if node.param_bounds is not None:
        own = np.asarray(node.param_bounds)[:, _entries(node, varied)]
        low, high = np.maximum(low, own[0]), np.minimum(high, own[1])
    return np.array([low, high, radii])


def with_flat_params(shape: Function, values: Float[Array, " size"]) -> Function:
    return with_params(shape, _filled(shape.params, values))


def _filled(tree: PyTree, values: Float[AnyArray, " size"]) -> PyTree:
    parts = iter(split(values, [array.size for array in arrays_in(tree)]))
    return jax.tree.map(lambda a: next(parts).reshape(a.shape) if eqx.is_array(a) else a, tree)


def arrays_in(tree: PyTree) -> list[Array]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


def flat(arrays: Iterable[AnyArray]) -> Float[np.ndarray, " size"]:
    return np.hstack([[], *map(np.ravel, arrays)])


def split(x: Any, sizes: list[int]) -> list[Array]:
    ends = np.cumsum(sizes, dtype=int)
    return library_of(x).split(x, ends[:-1]) if sizes else []
