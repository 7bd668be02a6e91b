"""Whole optimisations of a Fourier gate against qutip-qtrl's GRAPE, each in a fresh process.

Both start from the same guess and stop at the same fidelity, which SciPy then checks. Each process
imports only its own library, so the imports stand in the functions.

    python benchmarks/qft.py [--spins 4 5] [--limit 120]
"""

import argparse
import functools
import multiprocessing
import os
import time
from typing import NamedTuple

import numpy as np

SLOTS_AND_DURATION = {4: (128, 12.0), 5: (300, 20.0)}
GOAL = 1e-4  # of qutip-qtrl's 1 - |tr| / d, where this library's cost is 1 - |tr|^2 / d^2


class Task(NamedTuple):
    drift: np.ndarray
    controls: np.ndarray
    target: np.ndarray
    guess: np.ndarray
    duration: float
    limit: float  # on qutip-qtrl's seconds


class Outcome(NamedTuple):
    values: np.ndarray
    iterations: int
    seconds: float  # after the imports


def by_cayley(task: Task) -> Outcome:
    import jax

    import cayley_jax as cj

    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    result = cj.optimize(
        cj.Hamiltonian(task.drift, task.controls),
        cj.pulses.PiecewiseConstant(task.guess, task.duration),
        cj.objectives.Gate(task.target),
        goal=1 - (1 - GOAL) ** 2,
        max_iterations=10**4,
        progress=False,
    )
    return Outcome(np.asarray(result.pulse.values), result.iterations, time.perf_counter() - start)


def by_qtrl(task: Task) -> Outcome:
    import qutip
    from qutip_qtrl import pulseoptim

    start = time.perf_counter()
    optimizer = pulseoptim.create_pulse_optimizer(
        qutip.Qobj(task.drift),
        [qutip.Qobj(control) for control in task.controls],
        qutip.qeye(len(task.drift)),
        qutip.Qobj(task.target),
        num_tslots=len(task.guess),
        evo_time=task.duration,
        fid_err_targ=GOAL,
        min_grad=0,
        max_iter=10**4,
        max_wall_time=task.limit,
        method_params={"max_metric_corr": 30, "accuracy_factor": 1},
        dyn_type="UNIT",
        dyn_params={"oper_dtype": np.ndarray},
        fid_params={"phase_option": "PSU"},
    )
    optimizer.dynamics.initialize_controls(task.guess.copy())
    result = optimizer.run_optimization()
    return Outcome(result.final_amps, result.num_iter, time.perf_counter() - start)


def fourier_task(spins: int, limit: float) -> Task:
    import jax

    import cayley_jax as cj
    from cayley_jax.engines import native

    jax.config.update("jax_enable_x64", True)
    native.load()  # builds the kernel, if need be, before the clock starts
    system, (slots, duration) = cj.models.chain(spins).system, SLOTS_AND_DURATION[spins]
    guess = np.random.default_rng(0).uniform(-1, 1, (slots, 2 * spins))
    target = np.fft.ifft(np.eye(2**spins), norm="ortho")
    return Task(
        np.asarray(system.drift), np.asarray(system.controls), target, guess, duration, limit
    )


def error(task: Task, values: np.ndarray) -> float:
    from scipy.linalg import expm

    hamiltonians = task.drift + np.tensordot(values, task.controls, 1)
    gate = functools.reduce(np.matmul, expm(-1j * task.duration / len(values) * hamiltonians)[::-1])
    return 1 - abs(np.vdot(task.target, gate)) / len(gate)


def race(spins: int, limit: float) -> None:
    task = fourier_task(spins, limit)
    for name, optimise in {"cayley_jax": by_cayley, "qutip-qtrl": by_qtrl}.items():
        start = time.perf_counter()
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            outcome = pool.apply(optimise, (task,))
        whole, reached = time.perf_counter() - start, error(task, outcome.values)
        print(
            f"{spins} spins, {name}: {outcome.seconds:.1f} s ({whole:.1f} s with imports), "
            f"{outcome.iterations} iterations, 1 - |tr|/d = {reached:.1e}"
            + (", short of the goal" if reached > GOAL else ""),
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Races `optimize` against qutip-qtrl.")
    parser.add_argument("--spins", type=int, nargs="+", choices=(4, 5), default=(4, 5))
    parser.add_argument("--limit", type=float, default=120, help="on qutip-qtrl's seconds")
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # more threads slow qutip-qtrl's small matrices down
    for spins in arguments.spins:
        race(spins, arguments.limit)
