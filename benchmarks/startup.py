"""The waits before the first result: the kernel's build, and a fresh process's first gradient.

python benchmarks/startup.py
"""

import os
import tempfile

import jax
from measuring import in_fresh_process, machine, timed

import cayley_jax as cj
from cayley_jax.engines import native

STEPS = {"qubit": 67, "transmons": 173, "chain": 80}  # for an error of 1e-6


def build() -> float:
    with tempfile.TemporaryDirectory() as empty:
        os.environ["CAYLEY_JAX_CACHE_DIR"] = empty
        return timed(native.load)[1]


def first_gradient(name: str) -> float:
    """From after the imports: making the problem, loading the kernel, compiling and running."""
    jax.config.update("jax_enable_x64", True)

    def job() -> cj.pulses.Pulse:
        system, pulse, objective = getattr(cj.models, name)()
        return jax.jit(jax.grad(lambda p: cj.cost(system, p, objective, steps=STEPS[name])))(pulse)

    return timed(job)[1]


if __name__ == "__main__":
    print(machine())
    print(f"build of the kernel: {in_fresh_process(build):.1f} s")
    native.load()
    for name in STEPS:
        print(f"first gradient on {name}: {in_fresh_process(first_gradient, name):.1f} s")
