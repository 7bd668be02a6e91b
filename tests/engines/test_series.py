"""The kernel's Taylor series against SciPy. `make sanitize` runs this file."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp

from cayley_jax.engines import native, series
from cayley_jax.operators import Dense, Equation, Pattern, Sparse
from tests.support import central_difference, complex_normal, precision

OWNERS = (0, 2, 0)


def problem(n, columns, is_open, degrees=4, steps=3, seed=0):
    """Operators with about half of their entries zero, and steps of one to four substeps."""
    rng = np.random.default_rng(seed)

    def matrices(count):
        return complex_normal(rng, count, n, n) * (rng.uniform(size=(count, n, n)) < 0.6) / n

    operators = matrices(3) + 6j * np.diag(np.linspace(-1, 1, n))
    moments = rng.uniform(0.05, 0.4, (steps, degrees, 3)) * 0.3 ** np.arange(degrees)[:, None]
    moments[:, 1:, 0] = 0
    initial = complex_normal(rng, n * n if is_open else n, columns)
    return operators, matrices(3) if is_open else None, moments, initial


@functools.partial(jax.jit, static_argnames="engine")
def run(operators, jumps, moments, initial, stops, engine=native.sum_series):
    equation = Equation(Dense(operators), jumps, () if jumps is None else OWNERS)
    return engine(equation, moments, initial, jnp.asarray(stops))


def by_scipy(operators, jumps, moments, initial, stops):
    if jumps is not None:
        one = np.eye(operators.shape[-1])
        operators = np.array([np.kron(k, one) + np.kron(one, k.conj()) for k in operators])
        np.add.at(operators, list(OWNERS), [np.kron(c, c.conj()) for c in jumps])
    states = [initial]
    for step in moments:

        def slope(t, y, step=step):
            matrix = np.tensordot(legendre.legval(2 * t - 1, step), operators, 1)
            return (matrix @ y.reshape(initial.shape)).ravel()

        ends = solve_ivp(slope, (0, 1), states[-1].ravel(), "DOP853", rtol=1e-13, atol=1e-14).y
        states.append(ends[:, -1].reshape(initial.shape))
    return np.array(states)[list(stops)]


# Rows of less than a vector, of each width of strip, and more states than one panel holds.
SHAPES = [(1, 1, True), (3, 5, True), (9, 11, True), (4, 1, False), (5, 150, False)]
MORE = [(2, 1, True), (17, 1, True), (33, 1, True), (1, 3, False), (20, 47, False)]


@pytest.mark.parametrize(
    "shape", [*SHAPES, *(pytest.param(shape, marks=pytest.mark.slow) for shape in MORE)], ids=str
)
def test_states_and_every_gradient(shape):
    check(problem(*shape))


@pytest.mark.parametrize(("n", "degrees"), [(9, 4), (5, 1)])
def test_jumps_on_few_diagonals(n, degrees):
    operators, jumps, moments, initial = problem(n, 1, True, degrees)
    masks = [np.eye(n, k=1) + np.eye(n, k=-3), np.eye(n), np.eye(n, k=n - 1)]
    check((operators, 3 * (jumps + 0.1j) * masks, moments, initial))


@pytest.mark.parametrize("lossy", [False, True])
def test_few_kets_of_a_narrow_band(lossy):
    """Their levels lie along the lanes. If they cannot grow, their series end by their sizes."""
    operators, _, moments, initial = problem(21, 2, False)
    operators = operators * sum(np.eye(21, k=k) for k in (-1, 0, 1))
    if lossy:
        operators = operators - operators.conj().mT
        operators[0] -= np.diag(np.linspace(0, 3, 21))
    check((operators, None, moments, initial))


def test_long_steps_lose_few_digits_at_any_scale():
    """The terms of so long a step would cancel, so it is halved. Each column has its own scale."""
    operators, moments = np.array([[[0, 1j], [1j, 0]]]), np.full((1, 1, 1), 15.9)
    scales = np.array([1e-200, 1, 1e200])
    states, back = jax.vjp(
        lambda moments: run(operators, None, moments, np.eye(2, 1) * scales + 0j, (1,))[0] / scales,
        moments,
    )
    assert np.abs(states - np.array([[np.cos(15.9)], [1j * np.sin(15.9)]])).max() < 1e-14
    np.testing.assert_allclose(back(np.eye(2, 3, 1) + 0j)[0].sum(), -np.sin(15.9), rtol=1e-10)


def test_a_ket_that_is_nan_spares_the_others():
    operators, initial = np.array([[[0, 1j], [1j, 0]]]), np.array([[1, np.nan, 1], [0, 0, 0j]])
    states = run(operators, None, np.full((1, 1, 1), 15.9), initial, (1,))
    np.testing.assert_allclose(states[0, 0], [np.cos(15.9), np.nan, np.cos(15.9)], atol=1e-14)


def test_a_tiny_component_that_grows_is_kept():
    operators, initial = np.diag([0, 1 + 3j])[None], np.array([[1], [1e-30 + 0j]])
    final = run(operators, None, np.ones((70, 1, 1)), initial, (70,))[0, 1, 0]
    np.testing.assert_allclose(final, 1e-30 * np.exp(70 + 210j), rtol=1e-12)


def check(given, stops=(0, 2, 2, 3)):
    states, pull_back = jax.vjp(lambda *given: run(*given, stops), *given)
    expected = by_scipy(*given, stops)
    np.testing.assert_allclose(states, expected, atol=1e-11 * np.abs(expected).max())

    rng = np.random.default_rng(1)
    seeds = complex_normal(rng, *states.shape)
    for index, gradient in enumerate(pull_back(seeds)):
        if gradient is None:
            continue
        direction = complex_normal(rng, *gradient.shape)
        direction = direction.real if index == 2 else direction

        def along(size, index=index, direction=direction):
            moved = [x + size * direction if i == index else x for i, x in enumerate(given)]
            return np.sum(seeds * np.asarray(run(*moved, stops))).real

        slope = np.sum(gradient * direction).real
        np.testing.assert_allclose(slope, central_difference(along, 1e-5), rtol=1e-6, atol=1e-8)


def loss(operators, jumps, moments, initial, stops, engine=native.sum_series):
    return jnp.abs(run(operators, jumps, moments, initial, stops, engine) + 1).sum()


def test_one_state_on_two_threads_has_the_gradient_of_a_batch():
    """The members of a batch have a thread each, where a lone state's steps are shared."""
    given = problem(5, 1, False, steps=120)
    given[2][:] /= 10
    gradient = jax.grad(lambda *given: loss(*given, (0, 30, 48, 100)), (0, 2, 3))
    alone, batch = (
        gradient(*given),
        jax.vmap(lambda y: gradient(*given[:3], y))(given[3][None].repeat(64, 0)),
    )
    for one, many in zip(alone, batch, strict=True):
        np.testing.assert_allclose(one, many[0], atol=1e-11 * np.abs(one).max())


def test_checkpoints_and_long_steps_give_the_same_gradient():
    """Many states leave no room to keep every step, and one step has over a hundred substeps."""
    operators, _, moments, initial = problem(2, 1, False, degrees=1, steps=70)
    operators = operators - operators.conj().mT
    moments[31] *= 200
    gradient = jax.grad(loss, 2)
    many = np.pad(initial, ((0, 0), (0, 2**14)))  # the kernel skips states that are zero
    few = gradient(operators, None, moments, initial, (35, 69))
    np.testing.assert_allclose(gradient(operators, None, moments, many, (35, 69)), few, atol=1e-10)
    assert not few[69].any()
    for step in (3, 31, 60):
        direction = np.zeros_like(moments)
        direction[step, 0, 1] = 1
        slope = central_difference(
            lambda e, d=direction: loss(operators, None, moments + e * d, initial, (35, 69))
        )
        np.testing.assert_allclose(few[step, 0, 1], slope, rtol=1e-6)


def test_a_batch_and_single_precision():
    operators, jumps, moments, initial = problem(3, 5, True)
    batch = np.array([moments, moments / 2, moments / 3])
    both = jax.value_and_grad(lambda moments: loss(operators, jumps, moments, initial, (3,)))
    values, gradients = jax.vmap(both)(batch)
    with precision(double=False):
        value, gradient = both(batch[1])
    assert gradient.dtype == np.float32
    np.testing.assert_allclose(value, values[1], rtol=1e-5)
    np.testing.assert_allclose(gradient, gradients[1], atol=1e-5 * np.abs(gradients[1]).max())


@pytest.mark.parametrize("weight", [1e9, np.nan])
def test_a_step_that_cannot_be_taken_is_nan_from_there_on(weight):
    operators, jumps, moments, initial = problem(3, 5, True)
    moments[2, 0, 1] = weight
    states = run(operators, jumps, moments, initial, (0, 2, 2, 3))
    assert np.isfinite(states[:3]).all()
    assert np.isnan(states[3]).all()


def test_a_state_that_stands_still_has_a_gradient():
    """All the terms are zero, but not their derivatives."""
    operators, initial = np.array([np.zeros((2, 2)), [[0, 0], [1, 0]]]) + 0j, np.eye(2, 1) + 0j
    second = jax.grad(lambda moments: run(operators, None, moments, initial, (1,))[0, 1, 0].real)
    np.testing.assert_allclose(second(np.zeros((1, 4, 2)))[0, :, 1], [1, 0, 0, 0], atol=1e-14)


def test_operators_on_a_pattern():
    operators, _, moments, initial = problem(4, 1, False)
    pattern = Pattern(4, [0, 1, 2], [1, 2, 3])
    values = operators[:, pattern.rows, pattern.columns]

    def norm(values, form):
        equation = Equation(form(Sparse(values, pattern)))
        return jnp.linalg.norm(native.sum_series(equation, moments, initial, jnp.array([3])))

    sparse, dense = (
        jax.jit(jax.value_and_grad(norm), static_argnums=1)(values, form)
        for form in (lambda same: same, lambda sparse: Dense(sparse.dense()))
    )
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-12), sparse, dense)


@pytest.mark.parametrize("stops", [(2, 1, 2, 3), (0, 1, 2, 4), (-1, 1, 2, 3)])
def test_bad_stops_are_an_error(stops):
    with pytest.raises(Exception, match="cayley_jax: "):
        jax.block_until_ready(run(*problem(3, 5, True), stops))


@pytest.mark.slow
@pytest.mark.parametrize("is_open", [False, True])
def test_plain_jax_agrees(is_open):
    given = problem(3, 5, is_open)
    given[2][1] *= 1 if is_open else 12
    arguments = (0, 1, 2, 3) if is_open else (0, 2, 3)
    fast, plain = (
        jax.tree.leaves(jax.value_and_grad(loss, arguments)(*given, (0, 2, 2, 3), engine))
        for engine in (native.sum_series, series.forward)
    )
    for first, second in zip(fast, plain, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-10 * np.abs(first).max())
