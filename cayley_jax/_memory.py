"""Refuses work that cannot fit in memory, before it starts."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp


def require_memory(entries: int, what: str, remedy: str) -> None:
    """Raises `ValueError` if so many complex numbers would fill over half of the memory."""
    needed = entries * jnp.result_type(complex).itemsize
    if needed > 2**27 and needed > _capacity() / 2:
        raise ValueError(
            f"{what} would take about {needed / 1e9:,.1f} GB, and this device has "
            f"{_capacity() / 1e9:.1f} GB of memory. {remedy}"
        )


@functools.cache
def _capacity() -> float:
    """Of an accelerator, or else of the host or its container."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    capacity = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        capacity = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        capacity = min(capacity, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return capacity
