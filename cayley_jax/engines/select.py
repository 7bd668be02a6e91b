"""Which engine and which adjoint run."""

import functools
import warnings
from typing import NamedTuple

import jax
from jaxtyping import Array, Complex, Float, Int

from .._inputs import check_choice, user_stacklevel
from . import native, scan


class Method(NamedTuple):
    engine: str
    adjoint: str
    portable: bool = True  # whether `scan` stands in when the code is compiled for an accelerator


def choose_method(engine: str, adjoint: str, *, unitary_product: bool) -> Method:
    """Resolves "auto". A unitary product is a Hamiltonian under a `CommutatorFree` scheme."""
    check_choice(engine, "engine", ("auto", "native", "scan"))
    check_choice(adjoint, "adjoint", ("auto", "reversible", "checkpoint"))
    if not unitary_product and (engine == "native" or adjoint == "reversible"):
        asked = '`engine="native"`' if engine == "native" else '`adjoint="reversible"`'
        raise ValueError(
            f"{asked} needs a `Hamiltonian`, and a scheme other than CMT and CFET4. "
            'Leave `engine` and `adjoint` at "auto".'
        )
    if engine == "native" and adjoint == "checkpoint":
        raise ValueError(
            '`engine="native"` has only the reversible adjoint. For `adjoint="checkpoint"`, '
            'leave `engine` at "auto".'
        )
    if not unitary_product or adjoint == "checkpoint":
        return Method("scan", "checkpoint")
    if engine == "native":
        native.load()
        return Method("native", "reversible", portable=False)
    if engine == "auto" and _default_platform() == "cpu" and _native_is_available():
        return Method("native", "reversible")
    return Method("scan", "reversible")


def product(
    operators: Complex[Array, "operators n n"],
    weights: Float[Array, "rows operators"],
    initial: Complex[Array, "n columns"],
    stops: Int[Array, " stops"],
    poles: scan.Poles,
    method: Method,
) -> Complex[Array, "stops n columns"]:
    """The state after each of `stops` rows, which are sorted. Later rows are skipped.

    A row `w` applies `Cay(W, c)` for each pole c, where `W = sum_j w[j] operators[j]` is
    skew-Hermitian.
    """
    arguments = operators, weights, initial, stops
    if method.adjoint == "checkpoint":
        return scan.product(*arguments, poles)
    if method.engine == "scan":
        return scan.reversible_product(*arguments, poles)
    if not method.portable:
        return native.product(*arguments, poles)
    return jax.lax.platform_dependent(
        *arguments,
        cpu=lambda *arguments: native.product(*arguments, poles),
        default=lambda *arguments: scan.reversible_product(*arguments, poles),
    )


def _default_platform() -> str:
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return device if isinstance(device, str) else device.platform


@functools.cache
def _native_is_available() -> bool:
    try:
        native.load()
    except native.BuildError as error:
        warnings.warn(
            f'{error}\nUsing `engine="scan"`, which gives the same answers more slowly.',
            stacklevel=user_stacklevel(),
        )
        return False
    return True
