"""Multiples, products, stacks, envelopes, complex amplitudes and bounds on parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import cayley_jax as cj
from cayley_jax import pulses
from cayley_jax.pulses import DRAG, Blackman, FlatTop, Function, Gaussian, PiecewiseConstant, Stack
from cayley_jax.pulses.pulse import shapes_of
from cayley_jax.pulses.strengths import control_strengths
from tests.support import UP, X, Y, Z, dop853, error

VALUES = np.random.default_rng(0).uniform(-0.5, 0.5, (4, 2))
SLOTS = PiecewiseConstant(VALUES, 4, (-1, 2), max_modulus=3)
ONE = PiecewiseConstant([1.0, -2], 3, (-2, 1))
AT = np.linspace(0, 4, 41)
LOWER = np.diag(np.sqrt([1, 2]), 1)
slow = pytest.mark.slow


def test_a_multiple_of_a_shape_is_such_a_shape_with_scaled_limits():
    for pulse in (-2 * SLOTS, SLOTS * np.float64(-2), np.float64(2) * -SLOTS, SLOTS / -0.5):
        np.testing.assert_array_equal(pulse.values, -2 * VALUES)
        np.testing.assert_array_equal(pulse.bounds, [[-4, -4], [2, 2]])
        np.testing.assert_array_equal(pulse.max_modulus, [6])


@pytest.mark.parametrize(
    ("factor", "values"),
    [
        (0, 0),
        (np.array([2, -3]), [2, -3]),
        (jnp.cos, np.cos(AT)[:, None]),
        (ONE, np.select([AT < 1.5, AT <= 3], [1, -2])[:, None]),
    ],
    ids=["zero", "each", "function", "pulse"],
)
def test_products(factor, values):
    product = SLOTS * factor
    np.testing.assert_allclose(product(AT), values * np.asarray(SLOTS(AT)), atol=1e-15)
    assert product.duration == 4
    varied = product.randomized(0)
    assert (varied.source.values != VALUES).all()
    np.testing.assert_array_equal(varied.envelope(AT), product.envelope(AT))


def test_a_fixed_factor_is_the_envelope_on_either_side():
    for product in (Blackman(4) * SLOTS, jnp.cos * SLOTS, pulses.Fixed(ONE) * SLOTS):
        assert product.source is SLOTS


def test_an_envelope_with_params_is_fixed_but_its_function_is_still_watched():
    product = SLOTS * Function(jnp.multiply, 2.0, 4, [1.5])
    assert [len(jax.tree.leaves(shape._parameters)) for shape in shapes_of(product)] == [1, 0]
    assert 1.5 in product.knots()


def test_a_stack_puts_controls_and_limits_side_by_side():
    np.testing.assert_array_equal(Stack([ONE, SLOTS])(AT), np.hstack([ONE(AT), SLOTS(AT)]))
    np.testing.assert_array_equal(Stack([ONE, SLOTS]).knots(), [0, 1, 1.5, 2, 3, 4])
    assert Stack([ONE, SLOTS])._range().radii == [np.inf]
    low, high, radii = Stack([SLOTS, ONE])._range()
    assert (low.tolist(), high.tolist(), radii.tolist()) == ([-1, -1, -2], [2, 2, 1], [3])


def test_limits_pass_through_an_envelope():
    for envelope, limits in [(Blackman(4), [-1, 2, 3]), (ONE, [-4, 2, 6]), (jnp.cos, None)]:
        found = [side[0] for side in (SLOTS * envelope)._range()]
        assert found == (limits or [-np.inf, np.inf, np.inf])


def test_each_column_knows_the_norm_that_it_drives():
    parts = [pulses.Carrier(SLOTS, 1), 3 * (SLOTS * [1, 0]), pulses.Fixed(ONE), ONE * jnp.ones_like]
    found = control_strengths(Stack(parts), np.array([2.0, 3, 5, 7, 11]))
    assert [each.tolist() for each in found] == [[2, 2], [9, 1], [11], [1]]


def test_envelopes_follow_their_formulas():
    bell = np.exp(-((AT - 2) ** 2) / (2 * 0.7**2))
    lifted, slope = (bell - bell[0]) / (1 - bell[0]), -(AT - 2) / 0.7**2 * bell / (1 - bell[0])
    blackman = scipy.signal.windows.blackman
    for envelope, expected in [
        (Gaussian(4, 0.7), lifted),
        (Gaussian(4, 1e9), AT * (4 - AT) / 4),
        (DRAG(4, 0.7, beta=0.3), np.column_stack([lifted, 0.3 * slope])),
        (Blackman(4), blackman(41)),
        (FlatTop(4, 1), scipy.signal.windows.tukey(41, 0.5)),
        (FlatTop(4, 1, "blackman"), np.insert(blackman(21), 10, np.ones(20))),
    ]:
        np.testing.assert_allclose(envelope(AT), expected.reshape(41, -1), atol=1e-14)
        np.testing.assert_allclose(envelope.with_duration(8)(2 * AT), envelope(AT), atol=1e-14)
        low, high, _ = envelope._extent()
        assert np.all((low - 1e-14 <= envelope(AT)) & (envelope(AT) <= high + 1e-14))


@slow
def test_drag_cancels_leakage():
    system = cj.Hamiltonian(np.diag([0, 0, -2.0]), cj.quadratures(LOWER))
    pulse = [0.73 * DRAG(8, beta=beta) for beta in (0, 1 / 2)]
    plain, cured = (abs(cj.propagate(system, p, [1, 0, 0], 8).final[2]) ** 2 for p in pulse)
    assert cured < plain / 5


@slow
@pytest.mark.parametrize("envelope", [Gaussian(4, 0.05), FlatTop(3, 0.1), jnp.cos])
def test_a_product_is_propagated_to_its_tolerance(envelope):
    system, pulse = cj.Hamiltonian(Z, [X, Y]), SLOTS * envelope
    restarts = np.union1d(pulse.knots(), AT)
    expected = dop853(system, jax.jit(lambda t: pulse(t)), UP, [0, 4], restarts, 1e-11)
    assert error(cj.propagate(system, pulse, UP, 4).final, expected[-1]) < 1e-8


@slow
def test_slots_under_an_envelope_are_optimised_in_a_duration_that_varies():
    system, guess = cj.Hamiltonian(Z / 4, [X, Y]), SLOTS * FlatTop(4, 0.5)
    gate = cj.objectives.Gate(X)
    result = cj.optimize(system, guess, gate, duration_bounds=(3, 5), progress=False)
    assert result.converged
    duration = result.pulse.duration
    assert result.pulse.envelope.rise == pytest.approx(duration / 8)
    np.testing.assert_allclose(result.pulse(np.array([0, duration])), 0, atol=1e-15)


def test_a_complex_amplitude_fills_two_controls():
    u = 0.3 - 0.4j
    drive = np.tensordot([u.real, u.imag], cj.quadratures(LOWER), 1)
    np.testing.assert_allclose(drive, (u * LOWER.T + np.conj(u) * LOWER) / 2)
    np.testing.assert_array_equal(PiecewiseConstant([[u, 2]], 1).values, [[0.3, -0.4, 2, 0]])
    np.testing.assert_array_equal(Function(lambda _, t: u, None, 1)(0.5), [0.3, -0.4])
    np.testing.assert_array_equal(Function(lambda _, t: [t, u], None, 1)(0.5), [0.5, 0.3, -0.4])


@slow
def test_a_complex_function_drives_a_rotating_field():
    system = cj.Hamiltonian(np.diag([0, -1.0]), cj.quadratures([[0, 1], [0, 0]]))
    final = cj.propagate(system, lambda t: jnp.exp(1j * t), UP, 2).final
    assert abs(final[1]) == pytest.approx(np.sin(1), abs=1e-8)


def test_quadratures_keep_the_kind_of_the_operator():
    assert all(map(scipy.sparse.issparse, cj.quadratures(scipy.sparse.csr_array(LOWER))))
    operator = cj.FourierGrid(0, 1, 4).operator(1 + 2j)
    np.testing.assert_allclose([np.asarray(h)[0, 0] for h in cj.quadratures(operator)], [1, 2])


def bump(params, t):
    return params["height"][0] * jnp.exp(-(t**2) / params["width"])


PARAMS = {"width": 2.0, "height": np.array([1.0, 3])}


def test_bounds_on_params_are_laid_out_as_they_are():
    pulse = Function(bump, PARAMS, 1, param_bounds=({"width": 1.9}, {"height": [1, None]}))
    np.testing.assert_array_equal(
        pulse.param_bounds, [[-np.inf, -np.inf, 1.9], [1, np.inf, np.inf]]
    )
    assert min(pulse.randomized(seed).params["width"] for seed in range(6)) == 1.9
    listed = Function(jnp.polyval, [1, 2], 1, param_bounds=(0, np.array([1, 3])))
    np.testing.assert_array_equal(listed.param_bounds, [[0, 0], [1, 3]])
    assert jax.jit(lambda a: Function(jnp.multiply, a, 1, param_bounds=(0, 1))(0.5))(4.0) == 0.5


CASES = {
    r"2 controls, but its envelope has 3": lambda: SLOTS * Stack([ONE, SLOTS]),
    r"array of shape \(41,\).*Samples": lambda: SLOTS * AT,
    r"complex factor.*number \* pulse": lambda: pulses.Product(SLOTS, 1j),
    r"complex factor.*3 controls": lambda: 1j * Stack([ONE, SLOTS]),
    r"complex factor.*iq=True": lambda: SLOTS * (lambda t: jnp.exp(1j * t)),
    r"trace `envelope`": lambda: SLOTS * (lambda t: np.sin(t)),
    r"different controls.*Stack": lambda: SLOTS - ONE,
    r"Stack\(\[a, b\]\)": lambda: Stack([]),
    r"two ramps take longer": lambda: FlatTop(1, 0.6),
    r"`sigma` cannot be": lambda: Gaussian(1, 0),
    r"hold 2, outside.*\(-inf, 1\)": lambda: Function(
        bump, PARAMS, 1, param_bounds=(None, {"width": 1})
    ),
    r"`param_bounds` cannot be.*with": lambda: Function(
        bump, PARAMS, 1, param_bounds=({"with": 1}, 9)
    ),
    r"`param_bounds` cannot be.*\(low, high\)": lambda: Function(
        bump, PARAMS, 1, param_bounds=PARAMS
    ),
    r"all the lows first": lambda: Function(bump, PARAMS, 1, param_bounds=(9, 0)),
    r"`a` must be a square": lambda: cj.quadratures(UP),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()
