"""The default `propagate` beside QuTiP's `mesolve`, and a `Generator` beside its `Hamiltonian`.

`propagate` is timed once compiled, with its search for steps. `mesolve` gets sparse operators, the
fastest of its solvers, and the loosest tolerance that is as accurate as `propagate` was, or 1e-8
if that is looser. The errors are against `mesolve` at 1e-13, or SciPy's Radau where it is stiff.

    python benchmarks/mesolve.py [open_qubit readout generator ...]
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from measuring import machine, median_seconds, timed
from scipy.integrate import solve_ivp

import cayley_jax as cj
from cayley_jax.models.parts import lowering_operators
from cayley_jax.systems import System

TOL = 1e-8


class Case(NamedTuple):
    system: cj.Lindbladian
    pulse: cj.pulses.Pulse | Callable[[jax.Array], jax.Array] | None
    amplitudes: list[Callable[[float], float]]  # the same, for QuTiP
    level: int  # the one that is filled at first
    times: np.ndarray
    is_stiff: bool = False


def of_suite(name: str) -> Case:
    system, pulse, _ = getattr(cj.models, name)()
    times = np.linspace(0, float(pulse.duration), 512 * len(pulse.coefficients))
    splines = [qutip.coefficient(u, tlist=times, order=5) for u in np.asarray(pulse(times)).T]
    return Case(system, pulse, splines, 0, times[[0, -1]])


def readout() -> Case:
    b, a = lowering_operators(3, 10)
    n = b.T @ b
    drift = 2 * np.pi * (-1.5 * n - 0.125 * (n @ n - n) + 0.1 * (a.T @ b + b.T @ a))
    hamiltonian = cj.Hamiltonian(drift, [2 * np.pi * 0.004 * (a + a.T)])
    system = cj.Lindbladian(hamiltonian, [(2 * np.pi * 0.005) ** 0.5 * a])
    times = np.linspace(0, 100, 51)
    return Case(system, lambda t: jnp.tanh(t / 5), [lambda t: math.tanh(t / 5)], 10, times)


def spin() -> Case:
    z, x = np.diag([1, 0, -1]), (np.eye(3, k=1) + np.eye(3, k=-1)) / 2**0.5
    system = cj.Lindbladian(cj.Hamiltonian(2 * np.pi * (2870 * z @ z - 168 * z), [10 * x]), [])
    w, times = 2 * np.pi * 2702, np.linspace(0, 1, 101)
    return Case(system, lambda t: jnp.cos(w * t), [lambda t: math.cos(w * t)], 1, times)


def stiff(rate: float) -> Case:
    a1, a2 = lowering_operators(2, 2)
    drift = a1.T @ a1 + a2.T @ a2 + 0.025 * (a1.T @ a2 + a2.T @ a1)
    system = cj.Lindbladian(cj.Hamiltonian(drift), [0.3 * a1, 0.2 * a1.T, rate**0.5 * a2])
    return Case(system, None, [], 2, np.array([0, 10.0]), is_stiff=True)


CASES: dict[str, Callable[[], Case]] = {
    **{n: lambda n=n: of_suite(n) for n in ("open_qubit", "open_transmons", "open_cavity")},
    "readout": readout,
    "spin": spin,
    "stiff_1e4": lambda: stiff(1e4),
    "stiff_2.4e7": lambda: stiff(2.4e7),
}


def compare(case: Case) -> str:
    hamiltonian, n = case.system.hamiltonian, case.system.size
    drift, *controls = (qutip.Qobj(np.array(h)).to("csr") for h in hamiltonian.operators())
    jumps = [qutip.Qobj(c).to("csr") for c in np.array(case.system.jumps) if c.any()]
    terms = [drift, *map(list, zip(controls, case.amplitudes, strict=True))]

    def ours() -> cj.Solution:
        return cj.propagate(case.system, case.pulse, np.eye(n)[case.level], case.times)

    def theirs(method: str, tol: float) -> np.ndarray:
        options = {"method": method, "rtol": tol, "atol": tol / 100, "nsteps": 10**8}
        rho = qutip.fock_dm(n, case.level)
        result = qutip.mesolve(terms, rho, case.times, jumps, options=options)
        return np.array([state.full() for state in result.states])

    def error(states: np.ndarray | jax.Array) -> float:
        return float(np.linalg.norm(np.asarray(states) - truth, axis=(1, 2)).max())

    truth = (
        _by_radau(qutip.liouvillian(drift) + sum(map(qutip.lindblad_dissipator, jumps)), case)
        if case.is_stiff
        else theirs("vern9", 1e-13)
    )
    solution, first = timed(ours)
    wanted, settings = max(error(solution.states), TOL), {}
    for method in ("lsoda",) if case.is_stiff else ("adams", "vern9"):
        for tol in 10.0 ** -np.arange(7, 14):
            states, seconds = timed(lambda method=method, tol=tol: theirs(method, tol))
            if error(states) <= wanted:
                settings[seconds] = method, tol, error(states)
                break
    method, tol, reached = settings[min(settings)]
    seconds = median_seconds({"ours": ours, "theirs": lambda: theirs(method, tol)}, 0.5)
    return (
        f"{solution.steps} | {error(solution.states):.0e} | {first:.1f} | "
        f"{1e3 * seconds['ours']:.3g} | {method}, {tol:.0e} | {reached:.0e} | "
        f"{1e3 * seconds['theirs']:.3g} | {seconds['theirs'] / seconds['ours']:.2g}"
    )


def _by_radau(liouvillian: qutip.Qobj, case: Case) -> np.ndarray:
    """QuTiP flattens by columns, and SciPy's Radau takes real numbers only."""
    matrix, n = liouvillian.full(), case.system.size
    real = np.block([[np.real(matrix), -np.imag(matrix)], [np.imag(matrix), np.real(matrix)]])
    start, span = np.eye(2 * n * n)[case.level * (n + 1)], case.times[[0, -1]]
    options = {"jac": real, "rtol": 1e-10, "atol": 1e-13, "t_eval": case.times}
    parts = solve_ivp(lambda t, y: real @ y, span, start, "Radau", **options).y.T
    return (parts[:, : n * n] + 1j * parts[:, n * n :]).reshape(-1, n, n).mT


def compare_generator(name: str) -> str:
    """Value and gradient, each on the steps that it needs for an error of 1e-6."""
    closed, pulse, objective = getattr(cj.models, name)()
    jobs, y0 = {}, objective.initial_state(closed.size)
    for system in (closed, cj.Generator.from_hamiltonian(closed.drift, closed.controls)):
        steps = cj.propagate(system, pulse, y0, pulse.duration, tol=1e-6).steps

        def cost(coefficients: jax.Array, system: System = system, steps: int = steps) -> jax.Array:
            shape = cj.pulses.SineSeries(coefficients, pulse.duration)
            return objective(cj.propagate(system, shape, y0, pulse.duration, steps=steps).final)

        both = jax.jit(jax.value_and_grad(cost)).lower(pulse.coefficients).compile()
        jobs[type(system)] = lambda both=both: both(pulse.coefficients)
    hamiltonian, generator = median_seconds(jobs, 0.3).values()
    return f"{1e3 * hamiltonian:.3g} | {1e3 * generator:.3g} | {generator / hamiltonian:.2g}"


def main() -> None:
    names = sys.argv[1:] or [*CASES, "generator"]
    if unknown := set(names) - {*CASES, "generator"}:
        sys.exit(
            f"No such problem: {', '.join(unknown)}. Choose from {', '.join(CASES)}, generator."
        )
    print(f"{machine()}\n")
    print("| | Steps | Error | First call, s | ms | `mesolve` | Error | ms | Our speed |")
    print("|---" * 9 + "|")
    for name in filter(CASES.__contains__, names):
        print(f"| `{name}` | {compare(CASES[name]())} |", flush=True)
    if "generator" in names:
        print(
            "\n| Gradient | `Hamiltonian`, ms | `Generator`, ms "
            "| Speed of `Hamiltonian`, `Generator` = 1 |\n|---|---|---|---|"
        )
        for name in ("qubit", "transmons", "chain", "cavity"):
            print(f"| `{name}` | {compare_generator(name)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
