"""The default `propagate` beside QuTiP's `sesolve`, as a person in a notebook calls each.

Both start from NumPy's arrays, make their system and pulse, and return one column at 101 times.
Nothing is left to compile. QuTiP gets sparse operators, compiled splines for the amplitudes, the
fastest of its solvers, and the loosest tolerance that is as accurate as `propagate` was.

    python benchmarks/default_call.py [qubit chain ...]
"""

import functools
import sys
from collections.abc import Callable

import jax
import numpy as np
import qutip
import scipy.sparse
from measuring import machine, median_seconds, timed

import cayley_jax as cj
from cayley_jax.systems.members import dense_operators

SUITE = ("qubit", "ensemble", "transmons", "charge", "chain", "cavity")
METHODS = ("adams", "dop853", "vern7", "vern9")


class Case:
    """A problem of the speed suite, in plain arrays."""

    def __init__(self, name: str):
        system, pulse, objective = getattr(cj.models, name)()
        self.members = np.asarray(dense_operators(system))
        self.coefficients, self.duration = np.asarray(pulse.coefficients), float(pulse.duration)
        self.y0 = np.asarray(objective.initial_state(system.size))[:, 0]
        self.times = np.linspace(0, self.duration, 101)

    def by_cayley(self) -> np.ndarray:
        """The states, as `(times, members * n)`."""
        first, *others = (cj.Hamiltonian(each[0], each[1:]) for each in self.members)
        system = cj.Ensemble([first, *others]) if others else first
        pulse = cj.pulses.SineSeries(self.coefficients, self.duration)
        states = np.asarray(cj.propagate(system, pulse, self.y0, self.times).states)
        return np.hstack(list(states)) if others else states

    def by_qutip(self, method: str, tol: float, samples: int = 32) -> np.ndarray:
        """An ensemble's members are the blocks of one system. `samples` are for each harmonic."""
        drift, *controls = (
            qutip.Qobj(scipy.sparse.block_diag(each, "csr") if len(each) > 1 else each[0]).to("csr")
            for each in self.members.swapaxes(0, 1)
        )
        harmonics = np.arange(1, len(self.coefficients) + 1)
        knots = np.linspace(0, self.duration, samples * len(harmonics))
        values = np.sin(np.outer(knots, harmonics) * np.pi / self.duration) @ self.coefficients
        splines = (qutip.coefficient(u, tlist=knots, order=5) for u in values.T)
        terms = [drift, *map(list, zip(controls, splines, strict=True))]
        options = {"method": method, "rtol": tol, "atol": tol, "nsteps": 10**7}
        options["normalize_output"] = False
        y0 = qutip.Qobj(np.tile(self.y0, len(self.members)))
        states = qutip.sesolve(terms, y0, self.times, options=options).states
        return np.array([state.full().ravel() for state in states])


def fastest_setting(
    case: Case, error: Callable[[np.ndarray], float], wanted: float
) -> tuple[str, float]:
    found: dict[tuple[str, float], float] = {}
    for method in METHODS:
        for tol in 10.0 ** -np.arange(8, 14, 0.5):
            job = functools.partial(case.by_qutip, method, tol)
            states, seconds = timed(job)
            if error(states) <= wanted:
                found[method, tol] = min(seconds, timed(job)[1])
                break
            if seconds > 2 * min(found.values(), default=np.inf):
                break
    return min(found, key=found.__getitem__)


def compare(case: Case) -> str:
    truth = case.by_qutip("vern9", 1e-14, samples=256)

    def error(states: np.ndarray) -> float:
        apart = (states - truth).reshape(len(truth), len(case.members), -1)
        return float(np.linalg.norm(apart, axis=2).max())

    reached = error(case.by_cayley())
    method, tol = fastest_setting(case, error, reached)
    jobs = {"ours": case.by_cayley, "theirs": lambda: case.by_qutip(method, tol)}
    ours, theirs = median_seconds(jobs, 0.5).values()
    return (
        f"{reached:.0e} | {1e3 * ours:.3g} | {method}, {tol:.0e} | {1e3 * theirs:.3g} | "
        f"{theirs / ours:.2g}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{machine()}\n")
    print(
        "| | Error | `propagate`, ms | QuTiP's setting | `sesolve`, ms | Our speed, `sesolve` = 1 |"
    )
    print("|---" * 6 + "|")
    for name in sys.argv[1:] or SUITE:
        print(f"| `{name}` | {compare(Case(name))} |", flush=True)
