"""Both engines give the same states and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from tests.support import UP, X, Z, complex_normal, hermitian, unit_columns

QUICK = [1, 2, 19, 68]
SCHEMES = [
    cj.schemes.Cayley6(),
    cj.schemes.CFCT(),
    cj.schemes.Cayley4(),
    cj.schemes.CrankNicolson(),
]


@pytest.mark.parametrize(
    "n", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in range(1, 71)]
)
def test_random_problems(n):
    rng = np.random.default_rng(n)
    controls, columns, steps = n % 5, rng.integers(1, n + 3), [3, 1, 13, 37, 1][n % 5]
    seeds = complex_normal(rng, 3, n, columns) / np.sqrt(n * columns)
    times = np.array([0, steps // 2, steps])

    def run(engine, norm, operators, coefficients, y0):
        def overlap(operators, coefficients, y0):
            system = cj.Hamiltonian(norm * operators[0], norm * operators[1:])
            pulse = cj.pulses.SineSeries(coefficients, steps)
            outputs = times if steps > 1 else times[1:]
            states = cj.propagate(
                system, pulse, y0, outputs, steps=steps, scheme=SCHEMES[n % 4], engine=engine
            ).states
            return jnp.sum(seeds[: len(states)] * states).real, states

        return jax.grad(overlap, (0, 1, 2), has_aux=True)(operators, coefficients, y0)

    run = jax.jit(run, static_argnums=0)
    for norm in (1e-3, 1.0, 30.0, 1e3, 1e6):
        operators = np.array([hermitian(rng, n) for _ in range(controls + 1)])
        inputs = norm, operators, rng.normal(size=(3, controls)), unit_columns(rng, n, columns)
        results = (jax.tree.leaves(run(engine, *inputs)) for engine in ("native", "scan"))
        for native, scan in zip(*results, strict=True):
            scale = np.abs(scan).max(initial=1)
            np.testing.assert_allclose(native, scan, rtol=0, atol=1e-11 * scale)


def test_auto_compiles_to_scan_for_an_accelerator():
    def cost(coefficients):
        pulse = cj.pulses.SineSeries(coefficients, 1)
        return cj.cost(cj.Hamiltonian(Z, [X]), pulse, cj.objectives.Gate(X), steps=4)

    traced = jax.jit(jax.grad(cost)).trace(jnp.ones(2))
    assert "cayley_jax_adjoint" in traced.lower(lowering_platforms=("cpu",)).as_text()
    for platform in ("cuda", "tpu"):
        program = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "cayley_jax_forward" not in program


def test_the_solution_names_its_engine():
    def engine(system, **options):
        return cj.propagate(system(1j * X if system is cj.Generator else X), None, UP, 1, **options)

    assert engine(cj.Hamiltonian, steps=1).engine == "native"
    assert engine(cj.Hamiltonian, steps=1, engine="scan").engine == "scan"
    assert engine(cj.Hamiltonian, steps=1, adjoint="checkpoint").engine == "scan"
    assert engine(cj.Generator, steps=1).engine == "scan"
