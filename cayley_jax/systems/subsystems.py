"""The tensor structure that QuTiP's and dynamiqs's objects carry as `dims`."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

from .._inputs import user_stacklevel

Dims = tuple[int, ...]


def common_dims(objects: Iterable[Any], known: Dims | None = None) -> Dims | None:
    """An array has none, and an object of one subsystem says nothing against the others."""
    found = sorted(set(filter(None, [known, *map(_dims_of, objects)])), key=len, reverse=True)
    if len(found) > 1 and len(found[1]) > 1:
        raise ValueError(
            f"The dims {found[0]} and {found[1]} both occur in the input. Put the subsystems "
            "in the same order in every tensor product."
        )
    return found[0] if found else None


def warn_of_other_dims(name: str, own: Dims | None, other_name: str, other: Dims | None) -> None:
    """Where two things of one size divide it differently, their levels are not the same."""
    own, other = own or (), other or ()
    if min(len(own), len(other)) > 1 and own != other and math.prod(own) == math.prod(other):
        warnings.warn(
            f"{name} has the dims {own}, but {other_name} has {other}, so its levels differ. Put "
            "the subsystems in the same order in every tensor product.",
            stacklevel=user_stacklevel(),
        )


def _dims_of(value: Any) -> Dims | None:
    if isinstance(value, list | tuple) and value and hasattr(value[0], "isket"):
        return common_dims(value)
    dims = getattr(value, "dims", None) if hasattr(value, "isket") else None
    sizes = dims[0] if isinstance(dims, list) else dims
    if not (sizes and all(isinstance(size, int) for size in sizes)):
        return None
    # A space with a limit on its excitations, as QuTiP's `enr_destroy` makes, is no such product.
    return tuple(sizes) if math.prod(sizes) == getattr(value, "shape", [])[-2] else None
