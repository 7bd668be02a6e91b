"""The time to a verified goal, by the default method and by `optax.lbfgs`, in one run.

Further tables have the shortest and the gentlest pulses, and designs for systems that decay.

Both get the same guesses. Time spent on tracing and compiling is counted apart. SciPy then checks
the cost of each design's first result.

    python benchmarks/designs.py [cnot fock ...] [--seeds 3]
"""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from measuring import machine
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

import cayley_jax as cj
from cayley_jax import models
from cayley_jax.engines import native
from cayley_jax.penalties import Duration, Energy

LBFGS = optax.lbfgs(memory_size=30)
MAX_ITERATIONS = 1500


class Design(NamedTuple):
    problem: Callable[[int], models.Problem]
    options: dict[str, Any]


RACES = {
    "cnot": Design(models.cnot, {"goal": 1e-6}),
    "cnot-1e-10": Design(models.cnot, {"goal": 1e-10}),
    "inversion": Design(models.inversion, {"goal": 1e-4}),
    "qft": Design(models.qft, {"goal": 1e-4}),
    "double-well": Design(
        lambda _: models.double_well(),
        {"goal": 1e-4, "levels": 24, "scheme": cj.schemes.Split(), "tol": 1e-5},
    ),
    "robust": Design(models.robust, {"goal": 1e-5}),
    "fock": Design(models.fock, {"goal": 1e-5}),
    "binomial": Design(models.binomial, {"goal": 1e-5}),
    "binomial-1": Design(functools.partial(models.binomial, duration=1), {"goal": 1e-5}),
    "toffoli": Design(models.toffoli, {"goal": 1e-4}),
}
LEAST = {
    "shortest-cnot": Design(models.cnot, {"goal": 1e-6, "minimize": Duration}),
    "quick-x": Design(models.quick_x, {"goal": 1e-2, "minimize": Duration}),
    "gentlest-cnot": Design(models.cnot, {"goal": 1e-6, "minimize": Energy}),
}
LOSSY = {
    "lossy-cat": Design(models.lossy_cat, {"max_iterations": 1000}),
    "lossy-cnot": Design(
        lambda seed: models.cnot(seed)._replace(system=models.open_transmons().system),
        {"max_iterations": 300},
    ),
}


class Timing(NamedTuple):
    result: cj.Result
    working: float
    compiling: float


def solve(design: Design, seed: int, optimizer: Any = None) -> Timing:
    problem, options, spans = (
        design.problem(seed),
        {"max_iterations": MAX_ITERATIONS} | design.options,
        [],
    )
    if "minimize" in options:
        options["minimize"] = options["minimize"]()

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    result = cj.optimize(*problem, optimizer=optimizer, progress=False, **options)
    seconds = time.perf_counter() - start
    jax.monitoring.unregister_event_time_span_listener(listen)
    return Timing(result, seconds - covered(spans), covered(spans))


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union, since one program is traced within another."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def as_scipy(pulse: cj.pulses.Pulse) -> Callable[[float], np.ndarray]:
    knots = np.asarray(pulse.knots())
    if isinstance(pulse, cj.pulses.PiecewiseConstant):
        return BSpline(knots, np.asarray(pulse.values), 0)
    coefficients = np.reshape(pulse.coefficients, (len(knots), -1))
    return BSpline(np.pad(knots, 3, "edge"), np.pad(coefficients, ((1, 1), (0, 0))), 3)


def check_with_scipy(result: cj.Result) -> None:
    system, objective, pulse = result.system, result.objective, result.pulse
    members = list(system) if isinstance(system, cj.Ensemble) else [system]
    operators = -1j * np.array([[m.drift, *m.controls] for m in members]).swapaxes(0, 1).copy()
    y0, amplitudes = np.asarray(objective.initial_for(system), complex), as_scipy(pulse)
    state = np.tile(y0.reshape(len(y0), -1), (len(members), 1, 1))

    def slope(t: float, y: np.ndarray, start: float, end: float) -> np.ndarray:
        u = np.append(1, amplitudes(np.clip(t, start + 1e-12, end - 1e-12)))
        return (np.tensordot(u, operators, 1) @ y.reshape(state.shape)).ravel()

    for piece in itertools.pairwise(pulse.knots()):
        run = solve_ivp(slope, piece, state.ravel(), "DOP853", rtol=1e-10, atol=1e-12, args=piece)
        state = run.y[:, -1].reshape(state.shape)
    truth = np.mean(jax.vmap(objective)(state.reshape(-1, *y0.shape)))
    if abs(truth - result.cost) > 1e-9 + 2e-3 * result.cost:
        raise RuntimeError(f"SciPy finds a cost of {truth:.3e}, not {result.cost:.3e}.")


def summary(timings: list[Timing]) -> str:
    iterations = ", ".join(str(each.result.iterations) for each in timings)
    seconds = statistics.geometric_mean(each.working for each in timings)
    cost = statistics.geometric_mean(max(each.result.cost, 1e-16) for each in timings)
    return f"{iterations} | {seconds:.2f} | {cost:.0e}"


def race(names: list[str], seeds: int) -> None:
    print(
        "| Design | Method | Iterations | s | Cost | L-BFGS: iterations | s | Cost "
        "| Speed, L-BFGS = 1 |"
    )
    print("|---" * 9 + "|")
    ratios = []
    for name in names:
        count = 1 if name == "double-well" else seeds  # it has one guess
        pairs = [(solve(RACES[name], s), solve(RACES[name], s, LBFGS)) for s in range(count)]
        ours, theirs = map(list, zip(*pairs, strict=True))
        if name != "double-well":  # on whose grid SciPy takes minutes; the slow tests check it
            check_with_scipy(ours[0].result)
        ratios.append(statistics.geometric_mean(b.working / a.working for a, b in pairs))
        method = max((each.result.method for each in ours), key=len)
        row = f"| `{name}` | {method} | {summary(ours)} | {summary(theirs)} | {ratios[-1]:.1f} |"
        print(row, flush=True)
    print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}\n")


def find_least(names: list[str], seeds: int) -> None:
    print("| Design | Least found | Iterations | s | Cost | First compilation, s |")
    print("|---" * 6 + "|")
    for name in names:
        jax.clear_caches()
        timings = [solve(LEAST[name], seed) for seed in range(seeds)]
        check_with_scipy(timings[0].result)
        found = ", ".join(f"{each.result.penalties[0]:.4g}" for each in timings)
        print(
            f"| `{name}` | {found} | {summary(timings)} | {timings[0].compiling:.1f} |", flush=True
        )


def design_with_decay(names: list[str]) -> None:
    print("| Design | Iterations | s | Cost | Compilation, s | Cost of a design without decay |")
    print("|---" * 6 + "|")
    for name in names:
        timing, (system, guess, objective) = solve(LOSSY[name], 0), LOSSY[name].problem(0)
        closed = cj.optimize(system.hamiltonian, guess, objective, progress=False)
        naive = float(cj.cost(system, closed.pulse, objective))
        figures = f"{timing.result.iterations} | {timing.working:.1f} | {timing.result.cost:.3e}"
        print(
            f"| `{name}` | {figures} | {timing.compiling:.1f} | {naive:.3e} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Times whole designs.")
    parser.add_argument("designs", nargs="*", help=f"of {', '.join(RACES | LEAST | LOSSY)}")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    chosen = arguments.designs or list(RACES | LEAST | LOSSY)
    if unknown := set(chosen) - set(RACES | LEAST | LOSSY):
        parser.error(f"no such design: {', '.join(unknown)}.")
    jax.config.update("jax_enable_x64", True)
    native.load()
    native.load_series()
    print(machine(), end="\n\n")
    if raced := [name for name in chosen if name in RACES]:
        race(raced, arguments.seeds)
    if least := [name for name in chosen if name in LEAST]:
        find_least(least, arguments.seeds)
    if lossy := [name for name in chosen if name in LOSSY]:
        design_with_decay(lossy)
