"""Peak memory of a gradient on `chain`, as the steps grow tenfold. Each runs in its own process.

python benchmarks/memory.py
"""

import multiprocessing
import resource
import sys

import jax

import cayley_jax as cj

STEPS = (200, 2000)
METHODS = [("native", "reversible"), ("scan", "reversible"), ("scan", "checkpoint")]


def peak_megabytes(engine: str, adjoint: str, steps: int) -> float:
    jax.config.update("jax_enable_x64", True)
    system, pulse, objective = cj.models.chain()

    def cost(pulse: cj.pulses.Pulse) -> jax.Array:
        return cj.cost(system, pulse, objective, steps=steps, engine=engine, adjoint=adjoint)

    jax.block_until_ready(jax.jit(jax.grad(cost))(pulse))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for method in METHODS:
            few, many = (pool.apply(peak_megabytes, (*method, steps)) for steps in STEPS)
            print(
                f"{', '.join(method):18} {few:4.0f} MB at {STEPS[0]} steps, {many:4.0f} MB at "
                f"{STEPS[1]}: {many - few:+.0f} MB, ratio {many / few:.2f}"
            )
