"""How time and memory grow with a finite-difference grid, and the memory of two large gradients.

Each case has a process of its own. Memory is on the host, so this is for a CPU.

    python benchmarks/grids.py
"""

import resource
import sys
from collections.abc import Callable

import jax
import numpy as np
from measuring import in_fresh_process, machine, median_seconds, timed, with_resident_growth

import cayley_jax as cj

jax.config.update("jax_enable_x64", True)

STEPS, FACTORS_A_STEP = 20, 15
Cost = Callable[[np.ndarray], jax.Array]


def transfer(system: cj.Hamiltonian, initial: object, target: object, **options: str) -> Cost:
    objective = cj.objectives.StateTransfer(initial, target)
    return lambda coefficients: cj.cost(
        system, cj.pulses.SineSeries(coefficients, 1), objective, steps=STEPS, **options
    )


def on_a_line(points: int, order: int, engine: str) -> tuple[float, float]:
    """Microseconds a factor for value and gradient, and their megabytes."""
    grid = cj.FiniteDifferenceGrid(-10, 10, points, order)
    system = grid.hamiltonian(lambda x: x**4 - 10 * x**2, [lambda x: x], mass=0.5)
    packet = grid.state(lambda x: np.exp(-2 * (x + 2) ** 2))
    both = jax.jit(jax.value_and_grad(transfer(system, packet, packet, engine=engine)))
    program = both.lower(np.ones(4)).compile()
    _, growth = with_resident_growth(lambda: timed(lambda: program(np.ones(4))))
    seconds = median_seconds({engine: lambda: program(np.ones(4))})[engine]
    return 1e6 * seconds / (STEPS * FACTORS_A_STEP), growth / 1e6


def plane() -> tuple[Cost, int]:
    grid = cj.FourierGrid((-8, -8), (8, 8), (128, 128))
    system = grid.hamiltonian(lambda x, y: (x**2 + 2 * y**2) / 2 + 0.1 * x * y, list(grid.x))
    initial = grid.state(lambda x, y: np.exp(-((x - 1) ** 2 + y**2) / 2))
    target = grid.state(lambda x, y: np.exp(-(x**2 + (y - 1) ** 2) / 2))
    return transfer(system, initial, target), system.control_count


def spins() -> tuple[Cost, int]:
    system = cj.models.chain(12).system
    return transfer(system, *np.eye(2, system.size)), system.control_count


def large_gradient(problem: Callable[[], tuple[Cost, int]]) -> tuple[float, float, float]:
    """Its seconds, its relative distance from a central difference, and the process's peak GB."""
    cost, controls = problem()
    point, direction = np.random.default_rng(0).normal(size=(2, 4, controls)) / 2
    both = jax.jit(jax.value_and_grad(cost)).lower(point).compile()
    (_, gradient), seconds = timed(lambda: both(point))
    slope = (both(point + 1e-4 * direction)[0] - both(point - 1e-4 * direction)[0]) / 2e-4
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    return seconds, float(abs(np.vdot(gradient, direction) / slope - 1)), gigabytes


def main() -> None:
    print(f"{machine()}\nValue and gradient, {STEPS} steps of Cayley6")
    for engine, order in [("native", 2), ("native", 8), ("scan", 2)]:
        for points in (2048, 20480):
            time, memory = in_fresh_process(on_a_line, points, order, engine)
            case = f"{engine:6} order {order}, {points:5} points"
            print(f"{case}: {time:7.0f} us a factor, {memory:5.1f} MB")
    for name, problem in {"128 x 128 Fourier grid": plane, "chain of 12 spins": spins}.items():
        seconds, distance, peak = in_fresh_process(large_gradient, problem)
        print(f"{name}: {seconds:.1f} s, {peak:.2f} GB in all, {distance:.0e} from differences")


if __name__ == "__main__":
    main()
