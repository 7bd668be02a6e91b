"""Time and memory, as all the benchmarks measure them."""

import contextlib
import ctypes
import multiprocessing
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax

Job = Callable[[], Any]
Key = TypeVar("Key")
Value = TypeVar("Value")


def timed(job: Callable[[], Value]) -> tuple[Value, float]:
    start = time.perf_counter()
    value = jax.block_until_ready(job())
    return value, time.perf_counter() - start


def median_seconds(jobs: Mapping[Key, Job], budget: float = 1.0) -> dict[Key, float]:
    """Jobs that have run before take turns, so that noise falls on all, for `budget` s each."""
    turns = 20
    samples: dict[Key, list[float]] = {key: [] for key in jobs}
    for turn in range(1, turns + 1):
        for key, job in jobs.items():
            share = budget * turn / turns - sum(samples[key])
            while share > 0:
                samples[key].append(timed(job)[1])
                share -= samples[key][-1]
    return {key: statistics.median(seconds) for key, seconds in samples.items()}


def with_resident_growth(job: Callable[[], Value]) -> tuple[Value, int]:
    """Also by how many bytes the process grew at its peak. Only Linux tells; elsewhere, zero."""
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except OSError:
        return job(), 0
    before = _resident_peak()
    return job(), _resident_peak() - before


def in_fresh_process(task: Callable[..., Value], *arguments: Any) -> Value:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(task, arguments)


def machine() -> str:
    device = jax.devices()[0]
    name = platform.processor() if device.platform == "cpu" else device.device_kind
    with contextlib.suppress(OSError, IndexError):
        if device.platform == "cpu":
            name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"{name}, {cores()} cores, JAX {jax.__version__} on {device.platform}"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _resident_peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
