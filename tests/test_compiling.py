"""What a call compiles, and that compiling less changes no answer."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import cayley_jax as cj
from cayley_jax._compiling import jit_arrays
from tests.support import X, Z, finish, hermitian, start_python

QUBIT = cj.Hamiltonian(0 * Z, [X / 2])
TIMES = np.linspace(0, 1, 11)


@pytest.fixture
def compiled():
    """The names of the programs that XLA has compiled."""
    names = []

    def note(event, seconds, fun_name="", **others):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def random_problem(levels, duration=1.0, sparse=False):
    rng = np.random.default_rng(levels)
    operators = [hermitian(rng, levels) for _ in range(3)]
    if sparse:
        operators = [scipy.sparse.csr_array(np.triu(np.tril(h, 1), -1)) for h in operators]
    pulse = cj.pulses.SineSeries(rng.normal(size=(5, 2)), duration)
    return cj.Hamiltonian(operators[0], operators[1:]), pulse, np.eye(levels)[0]


def turned_by(pulse, **options):
    final = np.asarray(cj.propagate(QUBIT, pulse, [1, 0], 1.0, **options).final)
    return 2 * np.arctan2(-final[1].imag, final[0].real)


def test_another_size_compiles_only_the_call_of_the_kernel(compiled):
    cj.propagate(*random_problem(4), TIMES)
    compiled.clear()
    cj.propagate(*random_problem(4, duration=1.5), 1.5 * TIMES)
    assert not compiled
    cj.propagate(*random_problem(13), TIMES)
    assert set(compiled) == {"jit(_product)"}


@pytest.mark.parametrize(("levels", "sparse"), [(4, False), (70, True)])
def test_a_concrete_call_agrees_with_a_traced_one(levels, sparse):
    system, pulse, y0 = random_problem(levels, sparse=sparse)

    def solve(system):
        solution = cj.propagate(system, pulse, y0, TIMES, steps=20, estimate_error=True)
        return solution.states, solution.error

    (states, error), (traced_states, traced_error) = solve(system), jax.jit(solve)(system)
    np.testing.assert_allclose(states, traced_states, atol=1e-13, rtol=0)
    assert error == pytest.approx(float(traced_error), rel=1e-4)
    assert isinstance(states, jax.Array)
    np.testing.assert_array_equal(solve(system)[0], states)


def test_a_function_that_is_typed_again_compiles_nothing(compiled):
    def typed(height):
        return cj.pulses.Function(lambda p, t: p * jnp.sin(np.pi * t), height, 1)

    assert turned_by(typed(1.0), steps=16) == pytest.approx(2 / np.pi)
    compiled.clear()
    assert turned_by(typed(2.0), steps=16) == pytest.approx(4 / np.pi)
    assert not compiled


READERS = {
    "a number": lambda box: lambda p, t: box["value"] + 0 * t,
    "a table": lambda box: lambda p, t: jnp.asarray(np.full(999, box["value"]))[t.astype(int)],
    "a choice of params": lambda box: lambda p, t: p[int(box["value"]) - 1] + 0 * t,
    "a callback": lambda box: (
        lambda p, t: jax.pure_callback(
            lambda t, value=box["value"]: 0 * t + value, t, t, vmap_method="expand_dims"
        )
    ),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("wrap", [lambda pulse: pulse, cj.pulses.Fixed], ids=["bare", "fixed"])
def test_a_function_follows_the_variables_that_it_reads(reader, wrap):
    box = {}
    pulse = wrap(cj.pulses.Function(READERS[reader](box), [1.0, 2.0], 1))
    for box["value"] in (1.0, 2.0):
        assert turned_by(pulse, steps=8) == pytest.approx(box["value"])


@pytest.mark.slow
def test_a_search_follows_a_constant_that_jax_leaves_out_of_the_program():
    code = """
        import jax, jax.numpy as jnp, numpy as np, cayley_jax as cj
        jax.config.update("jax_enable_x64", True)
        system, box = cj.Hamiltonian(np.zeros((8, 8)), [np.eye(8)[::-1]]), {}
        custom = cj.objectives.Custom(np.eye(8)[0], lambda y: 1 - abs(jnp.vdot(box["aim"], y)) ** 2)
        for level in (7, 0):
            box["aim"] = np.eye(8)[level] + 0j
            guess = cj.pulses.PiecewiseConstant([0.7], 1)
            result = cj.optimize(system, guess, custom, goal=1e-6, progress=False)
            print(np.sin(result.pulse.values[0]) ** 2)
    """
    out, _ = finish(start_python(code, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS=1))
    assert list(map(float, out.split())) == pytest.approx([1, 0], abs=1e-6)


def test_the_programs_of_fresh_functions_are_not_kept_for_ever():
    apply, functions = jit_arrays(lambda f, x: f(x)), weakref.WeakSet()
    for k in range(24):
        functions.add(f := functools.partial(jnp.multiply, k))
        assert apply(f, np.ones(())) == k
    gc.collect()
    assert len(functions) == 16


def test_a_cost_follows_the_variables_that_its_functions_read():
    box, pulse = {}, cj.pulses.PiecewiseConstant([0.0], 1)
    custom = cj.objectives.Custom([1, 0], lambda y: box["value"] * abs(y[0]))
    stay = cj.objectives.StateTransfer([1, 0], [1, 0])
    penalty = cj.penalties.Custom(lambda pulse: box["value"] * pulse.duration)
    for box["value"] in (1.0, 2.0):
        assert cj.cost(QUBIT, pulse, stay + custom) == pytest.approx(box["value"])
        assert cj.cost(QUBIT, pulse, stay, penalties=penalty) == pytest.approx(box["value"])
