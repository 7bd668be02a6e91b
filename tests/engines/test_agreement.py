"""Both engines give the same states and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from tests.support import UP, X, Z, complex_normal, drawn, hermitian, unit_columns

QUICK = [2, 19]
SCHEMES = [
    cj.schemes.Cayley6(),
    cj.schemes.CFCT(),
    cj.schemes.Cayley4(),
    cj.schemes.CrankNicolson(),
]


@pytest.mark.parametrize(
    "n", [n if n in QUICK else pytest.param(n, marks=drawn(0.1)) for n in range(1, 71)]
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

    # In one program, both get the same mean energy. At a norm of 1e6 its last bit is worth 1e-10.
    both = jax.jit(lambda *inputs: [jax.tree.leaves(run(e, *inputs)) for e in ("native", "scan")])
    for norm in (1e-3, 1.0, 30.0, 1e3, 1e6):
        operators = np.array([hermitian(rng, n) for _ in range(controls + 1)])
        inputs = norm, operators, rng.normal(size=(3, controls)), unit_columns(rng, n, columns)
        for native, scan in zip(*both(*inputs), strict=True):
            scale = np.abs(scan).max(initial=1)
            np.testing.assert_allclose(native, scan, rtol=0, atol=1e-11 * scale)


@pytest.mark.slow
def test_nested_batches_of_pulses_systems_and_states_are_one_kernel_call():
    def overlap(coefficients, drift, y0, engine="native"):
        system, pulse = cj.Hamiltonian(drift, [X]), cj.pulses.SineSeries(coefficients, 1)
        return cj.propagate(system, pulse, y0, 1, steps=4, engine=engine).final[0].real

    rng = np.random.default_rng(0)
    drifts = np.array([hermitian(rng, 2) for _ in range(3)])
    batches = rng.normal(size=(2, 3)), drifts, unit_columns(rng, 2, 4).T
    nested = jax.value_and_grad(overlap)
    for axes in [(None, None, 0), (None, 0, None), (0, None, None)]:
        nested = jax.vmap(nested, axes)
    program = jax.jit(nested).lower(*batches).compile()
    for name in ("cayley_jax_forward", "cayley_jax_adjoint"):
        (call,) = (line for line in program.as_text().splitlines() if f'"{name}_double"' in line)
        assert "[2,3,4," in call
        assert "/while/" not in call
    one = jax.jit(jax.value_and_grad(lambda *member: overlap(*member, "scan")))
    values, gradients = program(*batches)
    for index in [(0, 0, 0), (1, 0, 3), (0, 2, 1)]:
        value, gradient = one(*(batch[i] for batch, i in zip(batches, index, strict=True)))
        np.testing.assert_allclose(values[index], value, rtol=0, atol=1e-11)
        np.testing.assert_allclose(gradients[index], gradient, rtol=0, atol=1e-11)


def test_auto_compiles_to_scan_for_an_accelerator():
    def cost(coefficients):
        pulse = cj.pulses.SineSeries(coefficients, 1)
        return cj.cost(cj.Hamiltonian(Z, [X]), pulse, cj.objectives.Gate(X), steps=4)

    traced = jax.jit(jax.grad(cost)).trace(jnp.ones(2))
    assert "cayley_jax_adjoint" in traced.lower(lowering_platforms=("cpu",)).as_text()
    for platform in ("cuda", "tpu"):
        program = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "cayley_jax_forward" not in program


@pytest.mark.slow
def test_the_solution_names_its_engine():
    def engine(system, **options):
        return cj.propagate(system(1j * X if system is cj.Generator else X), None, UP, 1, **options)

    assert engine(cj.Hamiltonian, steps=1).engine == "native"
    assert engine(cj.Hamiltonian, steps=1, engine="scan").engine == "scan"
    assert engine(cj.Hamiltonian, steps=1, adjoint="checkpoint").engine == "scan"
    assert engine(cj.Generator, steps=1).engine == "native"
    assert engine(cj.Generator, steps=1, scheme=cj.schemes.Cayley6()).engine == "scan"
