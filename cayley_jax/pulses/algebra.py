"""The operations of every pulse whose result is a pulse of another kind."""

import math
import warnings
from typing import TypeGuard

import numpy as np

from .._inputs import AnyArray, RealLike, as_float, epsilon, is_traced, read, user_stacklevel
from .._memory import require_memory
from .bounds import confine, in_parts
from .carrier import Turned
from .expansion import Expansion
from .fixed import is_fixed
from .piecewise import PiecewiseConstant
from .product import Product
from .pulse import Pulse, add, converted, count_controls, discretize, multiply
from .sum import Sum

_MAX_SAMPLES = 10**8
_NOT_COMPLEX = (
    "`*` multiplies two pulses control by control, so I/Q pairs give I times I and Q times Q. If "
    "that is meant, write `pulses.Product(source, envelope)`. For their complex product, multiply "
    "by a complex number, or write a `pulses.Function` that returns it."
)


@add.register
def _(first: Pulse, second: Pulse) -> Sum:
    return Sum([first, second])


@multiply.register
def _(pulse: Pulse, factor: Pulse | RealLike) -> Pulse:
    factor = converted(factor)
    if isinstance(factor, Pulse):
        is_swapped = is_fixed(pulse) and not is_fixed(factor)
        product = Product(factor, pulse) if is_swapped else Product(pulse, factor)
        if count_controls(pulse) % 2 == count_controls(factor) % 2 == 0:
            warnings.warn(_NOT_COMPLEX, stacklevel=user_stacklevel())
        return product
    if callable(factor) or (number := read(factor, "factor")).ndim:
        return Product(pulse, factor)
    if np.iscomplexobj(number):
        return _times_complex(pulse, number)
    return pulse._scaled(number) if _can_scale(pulse, number) else Product(pulse, factor)


def _can_scale(pulse: Pulse, number: AnyArray) -> TypeGuard[Expansion]:
    if not isinstance(pulse, Expansion):
        return False
    is_free = pulse.bounds is None and pulse.max_modulus is None
    return is_free or (not is_traced(number) and bool(number != 0))


def _times_complex(pulse: Pulse, number: AnyArray) -> Pulse:
    controls = count_controls(pulse)
    if controls == 1:
        return Product(pulse, PiecewiseConstant(number[None], pulse.duration))
    if controls % 2:
        raise ValueError(
            f"A complex factor turns I/Q pairs, but the pulse has {controls} controls. Multiply "
            "the pairs alone, and put the rest beside them with `pulses.Stack`."
        )
    if _can_scale(pulse, number) and pulse.bounds is None:  # a disc can turn, but a box cannot
        return pulse._turned(number)
    return Turned(pulse, in_parts(number[None]))


@discretize.register
def _(pulse: Pulse, dt: float) -> PiecewiseConstant:
    dt, duration = as_float(dt, "dt"), float(pulse.duration)
    if not 0 < dt < math.inf:
        raise ValueError(f"`dt` must be positive, but is {dt}. Pass the time of one sample.")
    if not 0.5 < duration / dt <= _MAX_SAMPLES:
        raise ValueError(
            f"`dt={dt:g}` would cut a duration of {duration:g} into {duration / dt:.2g} "
            "samples. Pass the time of one sample, in the unit of the duration."
        )
    count = math.ceil(duration / dt * (1 - 8 * epsilon()))
    require_memory(count * count_controls(pulse), f"The samples for `dt={dt:g}`", "Raise `dt`.")
    bounds, max_modulus = pulse._range().as_limits()
    values = confine(pulse((np.arange(count) + 0.5) * dt), bounds, max_modulus)
    return PiecewiseConstant(values, count * dt, bounds, max_modulus=max_modulus)
