"""Redraws Example 1 of "Commutator-free Cayley methods": a driven two-level system.

H(t) = [[D, V exp(-2iwt)], [V exp(2iwt), -D]], with D = V = 1/2 and w = 1, up to T = 20 pi.

    python benchmarks/example1.py [out/example1.png]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cayley_jax as cj

jax.config.update("jax_enable_x64", True)

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
END = 20 * np.pi
STEPS = [125, 250, 500, 1000, 2000, 4000, 8000]
SHOWN = 1000  # the steps of the runs that are drawn against time
SCHEMES = {"CFCT": cj.schemes.CFCT(), "CMT": cj.schemes.CMT(), "CFET4": cj.schemes.CFET4()}


def exact(t: float) -> np.ndarray:
    """H is constant in the frame that turns with the field."""
    return expm(-1j * t * Z) @ expm(-0.5j * t * (X - Z))


def solve(method: str, steps: int) -> np.ndarray:
    """The propagator after each of so many equal steps."""
    times = np.linspace(0, END, steps + 1)
    xp = np if method == "RK45" else jnp

    def generator(t: float) -> np.ndarray | jax.Array:
        return -0.5j * (Z + xp.cos(2 * t) * X + xp.sin(2 * t) * Y)

    if method in SCHEMES:
        solution = cj.integrate(generator, np.eye(2), times, scheme=SCHEMES[method], steps=steps)
        return np.asarray(solution.states)
    # Tolerances that every step passes hold RK45 to the same steps as the others.
    run = solve_ivp(
        lambda t, y: (generator(t) @ y.reshape(2, 2)).ravel(),
        (0, END),
        np.eye(2, dtype=complex).ravel(),
        t_eval=times,
        first_step=END / steps,
        max_step=END / steps,
        rtol=1e3,
        atol=1e3,
    )
    return run.y.T.reshape(-1, 2, 2)


def main(path: Path) -> None:
    figure = Figure(figsize=(15, 4.5), layout="constrained")
    solution, convergence, drift = (figure.add_subplot(1, 3, column) for column in (1, 2, 3))
    times, widths = np.linspace(0, END, SHOWN + 1), END / np.array(STEPS)
    solution.plot(times, [exact(t)[0, 0].real for t in times], "k", linewidth=1, label="exact")

    print("steps ", *(f"{steps:9}" for steps in STEPS), " norm drift")
    for index, method in enumerate([*SCHEMES, "RK45"]):
        runs = {steps: solve(method, steps) for steps in STEPS}
        errors = [np.linalg.norm(run[-1] - exact(END), 2) for run in runs.values()]
        lost = np.abs(np.linalg.norm(runs[SHOWN][:, :, 0], axis=1) - 1)
        print(f"{method:6}", *(f"{error:9.3e}" for error in errors), f" {lost.max():.1e}")
        solution.plot(times, runs[SHOWN][:, 0, 0].real, ".", markevery=(2 * index, 8), label=method)
        convergence.loglog(widths, errors, "o-", label=method)
        drift.semilogy(times, lost.clip(1e-16), label=method)

    convergence.loglog(widths, 20 * widths**4, "k:", label="slope 4")
    solution.set(title=f"Solution, {SHOWN} steps", xlabel="t", ylabel="Re Y[0, 0]")
    convergence.set(title="Error at T", xlabel="step", ylabel="spectral norm")
    drift.set(title=f"Norm drift, {SHOWN} steps", xlabel="t", ylabel="| |y| - 1 |")
    for axes in figure.axes:
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"wrote {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out/example1.png"))
