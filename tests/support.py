"""Right answers that owe nothing to the library, and random problems to ask them of."""

import contextlib
import itertools
import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

import cayley_jax as cj

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
UP = np.array([1.0, 0.0])


def drawn(share):
    """The marks of a slow case that runs only if it is among the share that the commit draws."""
    return [pytest.mark.slow, pytest.mark.share(share)]


@contextlib.contextmanager
def precision(double):
    """As `jax.enable_x64`. Kept programs remember the precision in which they met our arrays."""
    forget = jax.clear_caches if double != jax.config.jax_enable_x64 else lambda: None
    forget()
    try:
        with jax.enable_x64(double):
            yield
    finally:
        forget()


def error(states, expected):
    """The largest 2-norm error of any column of any (n,) or (..., n, columns) state."""
    difference = np.asarray(states) - expected
    return np.linalg.norm(difference, axis=-2 if difference.ndim > 1 else 0).max()


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def hermitian(rng, n):
    """Of spectral norm 1."""
    matrix = complex_normal(rng, n, n)
    matrix += matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


def sparse_hermitian(rng, n, bandwidth=None):
    """A few entries a row, within a band or anywhere."""
    rows = np.arange(n).repeat(3)
    columns = rng.integers(n, size=3 * n)
    if bandwidth is not None:
        columns = np.minimum(rows + rng.integers(bandwidth + 1, size=3 * n), n - 1)
    matrix = scipy.sparse.csr_array((complex_normal(rng, 3 * n), (rows, columns)), shape=(n, n))
    return (matrix + matrix.conj().T) / 4


def unit_columns(rng, n, columns):
    matrix = complex_normal(rng, n, columns)
    return matrix / np.linalg.norm(matrix, axis=0)


def algebra_member(rng, group):
    """W = S J^-1 is in the algebra if S is of the opposite symmetry to J."""
    form = np.asarray(group.form)
    s = rng.normal(size=form.shape) if group.real else complex_normal(rng, *form.shape)
    s = s - s.conj().T if np.allclose(form, form.conj().T) else s + s.conj().T
    w = s @ np.linalg.inv(form)
    return w / np.linalg.norm(w, 2)


def in_numpy(pulse):
    """A built-in smooth pulse as a plain function, from its definition."""
    coefficients = np.asarray(pulse.coefficients).reshape(len(pulse.coefficients), -1)
    count, duration = len(coefficients), float(pulse.duration)
    if isinstance(pulse, cj.pulses.SineSeries):
        return lambda t: np.sin(np.arange(1, count + 1) * np.pi * t / duration) @ coefficients
    knots = np.pad(np.linspace(0, duration, count), 3, mode="edge")
    return BSpline(knots, np.pad(coefficients, ((1, 1), (0, 0))), 3)


def dop853(system, u, y0, times, breakpoints=(), rtol=3e-14):
    """The states at `times`, by SciPy, which restarts at every output and breakpoint."""
    factor = -1j if isinstance(system, cj.Hamiltonian) else 1 + 0j
    y0, matrices = np.asarray(y0, complex), [np.asarray(system.drift), *np.asarray(system.controls)]
    terms = factor * np.vstack(matrices)
    if terms.size > 10**4 and np.count_nonzero(terms) < terms.size / 8:
        terms = scipy.sparse.csr_array(terms)

    def slope(t, y):
        return np.append(1, u(t)) @ (terms @ y.reshape(y0.shape)).reshape(len(matrices), -1)

    states = {times[0]: y0}
    for start, end in itertools.pairwise(np.union1d(times, breakpoints)):
        run = solve_ivp(slope, (start, end), states[start].ravel(), "DOP853", rtol=rtol, atol=1e-15)
        states[end] = run.y[:, -1].reshape(y0.shape)
    return np.array([states[t] for t in times])


def by_exponentials(hamiltonians, edges, y0, times):
    """The states at `times`, for a Hamiltonian that is constant between `edges`."""
    states = []
    for t in times:
        state = y0
        for h, width in zip(hamiltonians, np.diff(np.minimum(edges, t)), strict=True):
            state = scipy.linalg.expm(-1j * width * h) @ state
        states.append(state)
    return np.array(states)


def central_difference(f, step=1e-5):
    """The derivative of f at 0, to fourth order."""
    return np.asarray(8 * (f(step) - f(-step)) - (f(2 * step) - f(-2 * step))) / (12 * step)


class DrivenSpin:
    """Example 1 of Wembe et al.: H = [[D, V exp(-2iwt)], [V exp(2iwt), -D]], D = V = 1/2, w = 1."""

    duration = 20 * np.pi

    @staticmethod
    def system():
        return cj.Hamiltonian(Z / 2, [X / 2, Y / 2])

    @staticmethod
    def pulse(t):
        return jnp.stack([jnp.cos(2 * t), jnp.sin(2 * t)])

    @staticmethod
    def generator(t):
        return -0.5j * (Z + jnp.cos(2 * t) * X + jnp.sin(2 * t) * Y)

    @staticmethod
    def exact(t):
        return scipy.linalg.expm(-1j * t * Z) @ scipy.linalg.expm(-0.5j * t * (X - Z))


def start_python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Its standard output and standard error. It must succeed."""
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out, err
