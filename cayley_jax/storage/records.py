"""A pulse as a JSON record that names its arrays, and back."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import interpolate

from .. import pulses
from .._inputs import as_real
from ..pulses import Function, Pulse
from ..pulses.carrier import Turned
from ..pulses.param_bounds import read_param_bounds
from ..pulses.pulse import read_positive, shapes_of
from .archive import ArchiveError
from .fingerprint import PROBE_TIMES, behave_alike

# The arguments of each constructor, which are also its attributes. They are part of the format.
_FIELDS = {
    "PiecewiseConstant": ("values", "duration", "bounds", "max_modulus"),
    "BSpline": ("coefficients", "duration", "bounds", "max_modulus"),
    "SineSeries": ("coefficients", "duration"),
    "Sum": ("terms",),
    "Carrier": ("envelope", "frequencies", "iq"),
    "Filtered": ("source", "bandwidth"),
    "Samples": ("times", "values", "interpolation", "bounds", "max_modulus"),
    "Spline": ("spline", "bounds", "max_modulus"),
    "Stack": ("terms",),
    "Product": ("source", "envelope"),
    "Fixed": ("source",),
    "Gaussian": ("duration", "sigma"),
    "DRAG": ("duration", "sigma", "beta"),
    "Blackman": ("duration",),
    "FlatTop": ("duration", "rise", "ramp"),
    "Turned": ("source", "factor"),
}


def encode(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    """The record of a pulse, or of a part of one. Its arrays are added to `arrays`."""
    if isinstance(node, Pulse):
        fields = _function_fields(node) if isinstance(node, Function) else _fields(node)
        records = {key: encode(value, f"{name}.{key}", arrays) for key, value in fields.items()}
        return {"type": type(node).__name__} | records
    if isinstance(node, tuple | list):
        return [encode(item, f"{name}.{k}", arrays) for k, item in enumerate(node)]
    if isinstance(node, interpolate.BSpline):
        return encode([node.t, node.c], name, arrays)
    if isinstance(node, str):
        return {"text": node}
    if node is None or isinstance(node, bool):
        return node
    arrays[name] = node
    return name


def decode(record: Any, arrays: dict[str, np.ndarray], template: Pulse | None) -> Pulse:
    """Each `Function` takes its `f` and the layout of its `params` from the next in `template`."""
    shapes = [] if template is None else shapes_of(template)
    return _decode(record, arrays, (shape for shape in shapes if isinstance(shape, Function)))


def _fields(pulse: Pulse) -> dict[str, Any]:
    if type(pulse).__name__ not in _FIELDS:
        raise TypeError(
            f"A {type(pulse).__name__} cannot be saved. Write it as a `pulses.Function`, or save "
            "the result of its `discretize`."
        )
    return {key: getattr(pulse, key) for key in _FIELDS[type(pulse).__name__]}


def _function_fields(pulse: Function) -> dict[str, Any]:
    times = PROBE_TIMES * float(pulse.duration)
    return {
        "params": jax.tree.leaves(eqx.filter(pulse.params, eqx.is_array)),
        "duration": pulse.duration,
        "breakpoints": pulse.breakpoints,
        "stretch": pulse.stretch,
        "times": times,
        "samples": pulse(times),
    } | ({} if pulse.param_bounds is None else {"param_bounds": pulse.param_bounds})


def _decode(record: Any, arrays: dict[str, np.ndarray], functions: Iterator[Function]) -> Any:
    if isinstance(record, list):
        return [_decode(item, arrays, functions) for item in record]
    if not isinstance(record, dict):
        return arrays[record] if isinstance(record, str) else record
    if "text" in record:
        return str(record["text"])
    kind = record["type"]
    fields = {k: _decode(value, arrays, functions) for k, value in record.items() if k != "type"}
    if kind == "Function":
        return _function(fields, next(functions, None))
    if kind == "Spline":
        knots, coefficients = fields["spline"]
        degree = len(knots) - len(coefficients) - 1
        fields["spline"] = interpolate.BSpline(knots, coefficients, degree)
    arguments = {key: fields[key] for key in _FIELDS[kind]}
    return (Turned if kind == "Turned" else getattr(pulses, kind))(**arguments)


def _function(fields: dict[str, Any], template: Function | None) -> Function:
    if template is None:
        raise ArchiveError(
            "The saved pulse is built on a function of yours, and files hold no code. Pass the "
            "guess, or any pulse with the same `Function`s in it, as `template`."
        )
    old, rest = eqx.partition(template.params, eqx.is_array)
    saved, given = (
        [a.shape for a in arrays] for arrays in (fields["params"], jax.tree.leaves(old))
    )
    if saved != given:
        raise ArchiveError(
            f"The `params` of `template` have shapes {given}, but the saved ones have {saved}. "
            "Pass the guess that was optimised."
        )
    new = jax.tree.unflatten(
        jax.tree.structure(old), [as_real(a, "params") for a in fields["params"]]
    )
    pulse = Function(template.f, eqx.combine(new, rest), fields["duration"], fields["breakpoints"])
    if "param_bounds" in fields:
        flat = as_real(np.hstack([[], *map(np.ravel, fields["params"])]), "params")
        bounds = read_param_bounds(fields["param_bounds"], flat)
        pulse = eqx.tree_at(lambda p: p.param_bounds, pulse, bounds, is_leaf=lambda x: x is None)
    pulse = eqx.tree_at(lambda p: p.stretch, pulse, read_positive(fields["stretch"], "stretch"))
    if not behave_alike(fields["samples"], np.asarray(pulse(fields["times"]))):
        raise ArchiveError(
            "With the saved `params`, the function in `template` gives other amplitudes than were "
            "saved. Pass the function that was optimised, with the variables that it read then."
        )
    return pulse
