"""Redraws Example 2 and Appendix B of "Commutator-free Cayley methods": the double well.

H(t) = -d2/dx2 + x^4 - 10 x^2 - 100 sin(5 pi t) x, on 250 periodic points, up to T = 2. The upper
row of pictures has Gauss's quadrature, the lower one Milne's. It takes a few minutes.

    python benchmarks/example2.py [out/example2.png]
"""

import functools
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from measuring import machine, median_seconds
from scipy.integrate import solve_ivp

import cayley_jax as cj

jax.config.update("jax_enable_x64", True)

GRID = cj.FourierGrid(-10, 10, 250)
SYSTEM = GRID.hamiltonian(lambda x: x**4 - 10 * x**2, [lambda x: x], mass=0.5)
PACKET = GRID.state(lambda x: np.exp(-((x + 2) ** 2) / (2 * 0.5**2))) + 0j
PAPER_STEPS = 200
TIMES = np.linspace(0, 2, PAPER_STEPS + 1)
STEPS = {
    "CFCT": [200, 800, 3200, 12800, 25600, 51200],
    "CMT": [200, 800, 3200],
    "CFET4": [50, 100, 200],
    "RK45": [200, 12800, 25600, 51200],
}
QUADRATURES = {"Gauss": cj.schemes.GAUSS, "Milne": cj.schemes.MILNE}


def field(t: Any, xp: Any = jnp) -> Any:
    return -100 * xp.sin(5 * np.pi * t)


def field_free(states: np.ndarray) -> np.ndarray:
    """The drift times each state, by NumPy alone."""
    kinetic = (2 * np.pi * np.fft.fftfreq(250, 20 / 250)) ** 2
    return np.fft.ifft(kinetic * np.fft.fft(states)) + (GRID.x**4 - 10 * GRID.x**2) * states


def by_scipy(method: str, **options: float) -> np.ndarray:
    """The states at `TIMES`, which are NaN once they have overflowed."""
    x = GRID.x

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        return -1j * (field_free(y) + field(t, np) * x * y)

    with np.errstate(all="ignore"):
        states = solve_ivp(slope, (0, 2), np.asarray(PACKET), method, TIMES, **options).y.T
    return np.pad(states, ((0, len(TIMES) - len(states)), (0, 0)), constant_values=np.nan)


@functools.cache
def by_rk45(steps: int) -> np.ndarray:
    """Tolerances that every finite step passes hold it to equal steps."""
    return by_scipy("RK45", first_step=2 / steps, max_step=2 / steps, rtol=1e100, atol=1e100)


def solve(method: str, steps: int, quadrature: cj.schemes.Quadrature) -> np.ndarray:
    if method == "RK45":
        return by_rk45(steps)
    scheme, times = getattr(cj.schemes, method)(quadrature), TIMES if steps >= PAPER_STEPS else 2
    return np.asarray(cj.propagate(SYSTEM, field, PACKET, times, scheme=scheme, steps=steps).states)


def draw_row(panels: Any, name: str, reference: np.ndarray) -> None:
    density, convergence, norm, energy = panels
    density.plot(GRID.x, GRID.density(reference[-1]), color="0.75", linewidth=4, label="DOP853")
    energy.plot(TIMES, energies(reference), color="0.75", linewidth=4, label="DOP853")
    for method, counts in STEPS.items():
        runs = {steps: solve(method, steps, QUADRATURES[name]) for steps in counts}
        errors = [np.linalg.norm(run[-1] - reference[-1]) for run in runs.values()]
        print(name, method, *(f" {n}: {e:.2e}" for n, e in zip(counts, errors, strict=True)))
        shown = runs[PAPER_STEPS]
        with np.errstate(all="ignore"):
            lost = np.abs(np.linalg.norm(shown, axis=1) - 1)
            energy.plot(TIMES, energies(shown), linewidth=1, label=method)
        if method != "RK45":
            density.plot(GRID.x, GRID.density(shown[-1]), linewidth=1, label=method)
        convergence.loglog(2 / np.array(counts), errors, "o-", label=method)
        norm.semilogy(TIMES, lost.clip(1e-16, 1e10), label=method)

    widths = np.array([4e-5, 4e-4])
    convergence.loglog(widths, 3e14 * widths**4, "k:", label="slope 4")
    shown = f"{name}, {PAPER_STEPS} steps"
    density.set(title=f"Density at T; {shown}", xlabel="x", xlim=(-7, 7))
    convergence.set(title=f"Error at T; {name}", xlabel="step", ylim=(1e-8, 1e2))
    norm.set(title=f"Norm drift; {shown}", xlabel="t", ylim=(1e-16, 1e4))
    energy.set(title=f"Field-free energy; {shown}", xlabel="t", ylim=(-50, 1200))


def energies(states: np.ndarray) -> np.ndarray:
    return np.sum(states.conj() * field_free(states), axis=1).real


def time_cfct_against_cmt() -> None:
    dense = cj.Hamiltonian(np.asarray(SYSTEM.drift), np.asarray(SYSTEM.controls))
    solve = functools.partial(cj.propagate, pulse=field, y0=PACKET, times=2, steps=PAPER_STEPS)
    cfct = cj.schemes.CFCT()
    jobs = {
        "CMT, dense": lambda: solve(dense, scheme=cj.schemes.CMT()),
        "CFCT, dense, scan": lambda: solve(dense, scheme=cfct, engine="scan"),
        "CFCT, dense, native": lambda: solve(dense, scheme=cfct),
        "CFCT, by FFT": lambda: solve(SYSTEM, scheme=cfct),
    }
    for job in jobs.values():
        job()
    seconds = median_seconds(jobs, 3)
    print(f"{PAPER_STEPS} steps on {machine()}")
    for name, time in seconds.items():
        print(f"{name:20} {time:6.2f} s, {seconds['CMT, dense'] / time:5.1f} times CMT's speed")


def main(path: Path) -> None:
    warnings.simplefilter("ignore", cj.EdgeWarning)  # the paper's grid is marginal
    time_cfct_against_cmt()
    figure = Figure(figsize=(18, 8), layout="constrained")
    reference = by_scipy("DOP853", rtol=1e-12, atol=1e-13)
    for panels, name in zip(figure.subplots(2, 4), QUADRATURES, strict=True):
        draw_row(panels, name, reference)
    for axes in figure.axes:
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"wrote {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out/example2.png"))
