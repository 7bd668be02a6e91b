"""What it costs to keep 1,000 states along the way, and to take ten times the members.

python benchmarks/scaling.py
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from measuring import Job, machine, median_seconds

import cayley_jax as cj

STATES = 1000
MEMBERS = (1000, 10000)


def compiled(f: Callable[[jax.Array], jax.Array], argument: jax.Array) -> Job:
    job = functools.partial(jax.jit(f), argument)
    jax.block_until_ready(job())
    return job


def keeping(name: str, states: int) -> Job:
    """On the same steps, however many states are kept."""
    system, pulse, objective = getattr(cj.models, name)()
    y0, times = (
        objective.initial_state(system.size),
        np.linspace(0, float(pulse.duration), states + 1),
    )

    def solve(coefficients: jax.Array) -> jax.Array:
        series = cj.pulses.SineSeries(coefficients, pulse.duration)
        return cj.propagate(system, series, y0, times, steps=STATES).states

    return compiled(solve, pulse.coefficients)


def batch(members: int) -> Job:
    """The gradient of the mean cost of so many detuned copies of `qubit`."""
    system, pulse, objective = cj.models.qubit()
    drifts = np.linspace(-1, 1, members)[:, None, None] * np.asarray(system.drift)

    def mean_cost(coefficients: jax.Array) -> jax.Array:
        series = cj.pulses.SineSeries(coefficients, pulse.duration)

        def cost(drift: jax.Array) -> jax.Array:
            return cj.cost(cj.Hamiltonian(drift, system.controls), series, objective, steps=67)

        return jax.vmap(cost)(drifts).mean()

    return compiled(jax.grad(mean_cost), pulse.coefficients)


def compare(label: str, unit: str, jobs: dict[int, Job]) -> None:
    (few, short), (many, long) = median_seconds(jobs, 0.5).items()
    print(
        f"{label}: {1e3 * short:.3g} ms for {few:,} {unit}, {1e3 * long:.3g} ms for {many:,}: "
        f"ratio {long / short:.1f}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    for name in ("qubit", "transmons", "charge", "chain", "cavity"):
        compare(name, "state", {states: keeping(name, states) for states in (1, STATES)})
    compare("vmap", "members", {members: batch(members) for members in MEMBERS})
