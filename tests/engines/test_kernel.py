"""The C++ kernel alone, against NumPy. `make sanitize` runs this file under the sanitisers."""

import jax
import numpy as np
import pytest
from jax import ShapeDtypeStruct

from cayley_jax.engines import native
from cayley_jax.schemes import pade_poles
from tests.support import complex_normal, hermitian, unit_columns


def random_product(seed, n):
    rng = np.random.default_rng(seed)
    count, columns, rows = rng.integers(1, 5), rng.integers(1, 13), rng.integers(1, 50)
    mask = rng.random((n, n)) < rng.choice([0.03, 0.2, 1])
    operators = np.array([-1j * hermitian(rng, n) * (mask | mask.T) for _ in range(count)])
    stops = np.sort(rng.integers(0, rows + 1, rng.integers(1, 6)))
    poles = [(0.5,), (-0.3,), pade_poles(2), pade_poles(3)][seed % 4]
    return operators, rng.normal(size=(rows, count)), unit_columns(rng, n, columns), stops, poles


def by_numpy(operators, weights, initial, stops, poles, tangents):
    """The states, and their derivative along the tangents of the first three arguments."""
    d_operators, d_weights, d_state = tangents
    state, identity = initial, np.eye(len(initial))
    states, d_states = [state], [d_state]
    for row, d_row in zip(weights, d_weights, strict=True):
        w = np.tensordot(row, operators, 1)
        dw = np.tensordot(d_row, operators, 1) + np.tensordot(row, d_operators, 1)
        for c in poles:
            inverse, numerator = np.linalg.inv(identity - c * w), identity + np.conj(c) * w
            after = inverse @ (numerator @ state)
            d_state = inverse @ (numerator @ d_state + dw @ (np.conj(c) * state + c * after))
            state = after
        states.append(state)
        d_states.append(d_state)
    return np.array(states)[stops], np.array(d_states)[stops]


def states_and_cotangents(operators, weights, initial, stops, seeds, poles):
    native.load()
    states, back = jax.vjp(lambda *x: native.product(*x, stops, poles), operators, weights, initial)
    return states, back(seeds)


compiled = jax.jit(states_and_cotangents, static_argnames="poles")


@pytest.mark.parametrize("n", range(1, 71))
def test_states_and_gradients(n):
    *inputs, stops, poles = random_product(n, n)
    rng = np.random.default_rng(0)
    tangents = [complex_normal(rng, *x.shape) / n for x in inputs]
    tangents[1] = tangents[1].real
    expected, d_expected = by_numpy(*inputs, stops, poles, tangents)
    seeds = complex_normal(rng, *expected.shape)
    states, cotangents = compiled(*inputs, stops, seeds, poles)
    np.testing.assert_allclose(states, expected, rtol=0, atol=1e-13)
    derivative = sum(
        np.sum(np.asarray(c) * t).real for c, t in zip(cotangents, tangents, strict=True)
    )
    assert derivative == pytest.approx(np.sum(seeds * d_expected).real, abs=1e-11)


def test_single_precision():
    *inputs, stops, poles = random_product(3, 9)
    seeds = np.ones((len(stops), *inputs[2].shape), complex)
    double = compiled(*inputs, stops, seeds, poles)
    *inputs, seeds = (x.astype("F" if np.iscomplexobj(x) else "f") for x in (*inputs, seeds))
    single = compiled(*inputs, stops, seeds, poles)
    for low, high in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        assert low.dtype.itemsize == high.dtype.itemsize // 2
        np.testing.assert_allclose(low, high, atol=2e-5 * np.abs(high).max())


@pytest.mark.parametrize("norm", [1e2, 1e4, 1e6])
def test_a_dark_state_survives_strong_coupling(norm):
    """Elimination without pivoting alone would lose norm^2 roundings here."""
    native.load()
    operators = -1j * np.array([[[0, 0.6, 0.8], [0.6, 0, 0], [0.8, 0, 0]]])
    dark = np.array([[0], [0.8], [-0.6]], complex)
    states = native.product(operators, np.array([[norm]]), dark, np.array([1]), pade_poles(3))
    assert np.abs(states[0] - dark).max() < 1e-15 * norm


def test_nested_batches_share_arguments():
    operators, weights, initial, stops, poles = random_product(2, 5)
    seeds = np.ones((len(stops), *initial.shape), complex)

    def run(a, b):
        return compiled(a * operators, b * weights, initial, stops, seeds, poles)

    a, b = np.array([1.0, 2]), np.array([0.5, 1, 3])
    batch = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(a, b)
    for i, j in np.ndindex(2, 3):
        for whole, one in zip(
            jax.tree.leaves(batch), jax.tree.leaves(run(a[i], b[j])), strict=True
        ):
            np.testing.assert_array_equal(whole[i, j], one)
    assert jax.vmap(run)(a[:0], b[:0])[0].shape == (0, *seeds.shape)


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_values_that_are_not_finite_come_out_as_nan(poison):
    operators, weights, initial, _, poles = random_product(2, 6)
    operators, weights[0] = operators + 1j * np.eye(6), poison
    stops, seeds = np.array([len(weights)]), initial[None]
    assert np.isnan(compiled(operators, weights, initial, stops, seeds, poles)[0]).any()


@pytest.mark.parametrize(
    "change",
    [
        {"stops": np.array([-1], np.int32)},
        {"stops": np.array([4], np.int32)},
        {"stops": np.array([2**31 - 1], np.int32)},
        {"stops": np.array([2, 1], np.int32)},
        {"stops": np.array([1], np.int64)},
        {"stops": np.zeros(0, np.int32)},
        {"operators": np.ones((1, 2, 3), complex)},
        {"operators": np.ones((1, 2, 2))},
        {"operators": np.ones((2, 2), complex)},
        {"operators": np.ones((3, 1, 2, 2), complex)},
        {"weights": np.ones((3, 2))},
        {"weights": np.ones((3, 1), np.float32)},
        {"initial": np.ones((3, 1), complex)},
        {"initial": np.ones((2, 0), complex)},
        {"segments": 0},
        {"segments": 3},
    ],
    ids=str,
)
def test_malformed_calls_raise(change):
    call = {
        "operators": np.ones((1, 2, 2), complex),
        "weights": np.ones((3, 1)),
        "poles": np.array([0.5 + 0j]),
        "stops": np.array([3], np.int32),
        "initial": np.ones((2, 1), complex),
        "segments": native.load() // 8,
    } | change
    results = [
        ShapeDtypeStruct((max(len(call["stops"]), 1), 2, 1), complex),
        ShapeDtypeStruct((call.pop("segments"), 2, 2), complex),
    ]
    with pytest.raises(jax.errors.JaxRuntimeError, match="cayley_jax: "):
        jax.block_until_ready(jax.ffi.ffi_call("cayley_jax_forward", results)(*call.values()))
