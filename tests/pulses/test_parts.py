"""What parts of a pulse do to each other: complex factors, squares, many terms and deep nests."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate

import cayley_jax as cj
from cayley_jax import pulses
from cayley_jax.optimization.coordinates import Coordinates
from cayley_jax.pulses import (
    DRAG,
    BSpline,
    Fixed,
    Function,
    Gaussian,
    PiecewiseConstant,
    Product,
    Stack,
    Sum,
)
from cayley_jax.pulses.fixed import has_fixed_clock
from tests.support import X, Y, Z

VALUES = np.array([0.1 + 0.2j, 0.3 - 0.1j])
AT = np.array([1.0, 3])  # one time in each slot
QUBIT, FLIP = cj.Hamiltonian(0 * Z, [X / 2, Y / 2]), cj.objectives.Gate(X)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def as_complex(pulse):
    return np.asarray(pulse(AT)) @ [1, 1j]


@pytest.mark.parametrize("limits", [{}, {"max_modulus": 1}, {"bounds": (-0.25, 0.5)}])
def test_a_complex_number_turns_each_pair(limits):
    pulse = PiecewiseConstant(VALUES, 4, **limits)
    np.testing.assert_allclose(as_complex(1j * pulse), 1j * VALUES, atol=1e-16)
    np.testing.assert_allclose(as_complex(pulse / (3 + 4j)), VALUES / (3 + 4j))
    np.testing.assert_array_equal(as_complex(0j * pulse), 0)
    radius = 5 * np.hypot(0.5, 0.5) if "bounds" in limits else 5 if limits else np.inf
    np.testing.assert_allclose((pulse * (3 + 4j))._range().radii, radius)
    assert isinstance(1j * pulse, PiecewiseConstant) == ("bounds" not in limits)


def test_a_complex_number_makes_a_pair_of_a_lone_control():
    np.testing.assert_array_equal(as_complex(2j * PiecewiseConstant([1, 3], 4)), [2j, 6j])


@slow
def test_a_turned_pulse_is_optimised_within_its_limits():
    """Only Q may be driven, and then only -1j turns it into the I that the gate needs."""
    guess = -1j * PiecewiseConstant([0.5j], 4, ([0, 0], [0, 1]))
    result = cj.optimize(QUBIT, guess, FLIP, goal=1e-12, progress=False)
    np.testing.assert_allclose(result.pulse.source.values, [[0, np.pi / 4]], atol=1e-5)
    turned = as_complex(1j * DRAG(10, beta=0.5))
    np.testing.assert_allclose(turned, 1j * as_complex(DRAG(10, beta=0.5)))


def test_two_pairs_are_not_multiplied_in_silence():
    heights, drag = PiecewiseConstant([1j], 10), DRAG(10, beta=0.5)
    with pytest.warns(UserWarning, match="I times I and Q times Q.*Product") as caught:
        product = heights * drag
    assert caught[0].filename == __file__
    assert product == Product(heights, drag)


def test_a_square_warns_of_its_frozen_factor():
    u, f = BSpline([0.5, 0.25, 1], 10), Function(jnp.multiply, 2.0, 10)
    for first, second in [(u, u), (u * Gaussian(10), u), (f, f), (0 * u, 0 * u)]:
        with pytest.warns(UserWarning, match="vary only the first"):
            first * second
    for second in (Fixed(u), BSpline([0.5, 0.25, 2], 10), f):
        assert (u * second).source is u
    assert (PiecewiseConstant([2, 2], 4) * PiecewiseConstant([3, 3], 4))(1.0) == 6


def test_only_a_fixed_term_that_depends_on_time_has_a_clock():
    u, ramp = PiecewiseConstant([1, 1], 4), Fixed(PiecewiseConstant([1, 2], 4))
    early = Fixed(u.with_duration(3))
    assert all(map(has_fixed_clock, [Stack([ramp, u]), u + 2 * ramp, Stack([early, u])]))
    assert not any(map(has_fixed_clock, [u, Stack([Fixed(u), u]), u * ramp, u + Gaussian(4)]))
    Coordinates(u + ramp, np.ones(1), None)
    for options in [{"duration_bounds": (3, 5)}, {"duration_bounds": None, "is_stretchy": True}]:
        with pytest.warns(UserWarning, match="`Fixed` part of `pulse` is stretched"):
            Coordinates(u + ramp, np.ones(1), **options)


@slow
def test_a_search_warns_that_it_stretches_a_function_of_qutip():
    terms = [[Z / 2, lambda t: jnp.cos(1.3 * t)], [X / 2, np.full(21, 0.3)]]
    problem = *cj.from_qutip(terms, np.linspace(0, 10, 21)), FLIP
    with pytest.warns(UserWarning, match="own clock") as caught:
        cj.optimize(*problem, minimize=cj.penalties.Duration(), max_iterations=0, progress=False)
    assert caught[0].filename == __file__


def played(inner, t):
    return inner(t)


def test_the_params_of_a_function_move_by_the_amplitude():
    pulse = Function(jnp.polyval, np.ones(200), 1)
    for amplitude, reach in [(0, 0), (1e-3, 1e-3), (7, 7), ([1, 2], 2), (None, 0.5)]:
        moves = np.asarray(pulse.randomized(0, amplitude).params) - 1
        np.testing.assert_allclose([-moves.min(), moves.max()], reach, rtol=0.02)
    with pytest.raises(ValueError, match="`amplitude` cannot be -1"):
        pulse.randomized(0, -1)


def test_a_pulse_among_params_is_drawn_as_it_would_be_alone():
    inner = BSpline(np.full(10, 0.8), 10, bounds=(-1, 1))
    assert Function(played, inner, 10).randomized(3, 0.5).params == inner.randomized(3, 0.5)


def test_of_a_pulse_among_params_only_the_coefficients_move():
    disc = PiecewiseConstant(VALUES, 4, max_modulus=0.5)
    params = {
        "box": BSpline([0.8, 0.1], 4, (-1, 1)),
        "disc": disc,
        "gain": 2.0,
        "kept": Fixed(disc),
    }
    low = {"disc": -0.25, "gain": 1}
    guess = Function(lambda p, t: p["gain"], params, 4, param_bounds=(low, None))
    coordinates = Coordinates(guess, np.ones(1), None)
    assert coordinates.start.shape == (2 + 4 + 1,)
    far = 10 * np.random.default_rng(0).normal(size=(200, 7))
    moved = jax.jit(jax.vmap(coordinates.pulse))(np.vstack([coordinates.start, far]))
    moved = jax.device_get(moved.params)
    box, disc = moved["box"], moved["disc"]
    np.testing.assert_allclose(box.coefficients[0], [0.8, 0.1])
    np.testing.assert_allclose(disc.values[0] @ [1, 1j], VALUES)
    assert 0.99 < np.abs(box.coefficients).max() <= 1
    assert 0.49 < np.abs(disc.values @ [1, 1j]).max() <= 0.5
    assert -0.25 <= disc.values.min() < -0.24
    assert 1 <= moved["gain"].min() < 1.1
    for kept, value in [(box.duration, 4), (box.bounds[1], 1), (disc.max_modulus, 0.5)]:
        np.testing.assert_array_equal(kept, value)
    assert (moved["kept"].source.values @ [1, 1j] == VALUES).all()


def test_envelopes_and_carriers_among_params_move_but_for_their_durations():
    drag, top = DRAG(4, 1, beta=0.5), pulses.FlatTop(4, 1.5)
    params = [pulses.Carrier(drag, 3), 2 * top, Fixed(top), Gaussian(4, 2)]
    guess = Function(lambda p, t: p[0](t), params, 4)
    assert "5 params" in repr(guess)
    coordinates = Coordinates(guess, np.ones(1), None, as_released=True)
    moved = coordinates.pulse(1.25 * coordinates.start).params
    expected = [
        pulses.Carrier(DRAG(4, 1.25, beta=0.625), 3.75),
        2 * pulses.FlatTop(4, 1.875),
        Fixed(top),
        Gaussian(4, 2.5),
    ]
    jax.tree.map(np.testing.assert_allclose, moved, expected)


@slow
def test_the_width_of_an_envelope_among_params_is_optimised():
    guess = Function(played, Gaussian(10, sigma=2), 10)
    result = cj.optimize(cj.Hamiltonian(0 * Z, [X / 2]), guess, FLIP, progress=False)
    times = np.linspace(0, 10, 1001)
    assert result.pulse.params.duration == 10
    assert np.trapezoid(result.pulse(times)[:, 0], times) == pytest.approx(np.pi, abs=1e-3)


@slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_pulse_among_params_may_be_bounded_on_one_side(tmp_path):
    inner = PiecewiseConstant([0.5, 0.1], 4, bounds=(0, np.inf))
    guess = Function(played, inner, 4, inner.knots(), param_bounds=(None, None))
    problem = cj.Hamiltonian(0 * Z, [X / 2]), guess, FLIP
    cj.optimize(*problem, checkpoint=tmp_path / "c.npz", max_iterations=1, progress=False)
    values = cj.optimize(
        *problem, checkpoint=tmp_path / "c.npz", progress=False
    ).pulse.params.values
    assert values.min() >= 0
    assert 2 * values.sum() == pytest.approx(np.pi, abs=1e-3)


def test_a_spline_is_as_smooth_as_its_knots_allow():
    x, y, splines = np.arange(6.0), [0, 1, 4, 2, 5, 3], scipy.interpolate
    linear, late = splines.make_interp_spline(x, y, 1), splines.CubicSpline(x + 1, y)
    given = [splines.CubicSpline(x, y), splines.PchipInterpolator(x, y), linear, late]
    assert [pulses.Spline(each)._smoothness for each in given] == [3, 2, 1, 0]


@slow
def test_a_function_of_a_spline_is_optimised_within_the_bounds_of_that():
    inner = BSpline(np.full(10, 0.8), 10, bounds=(-1, 1))
    guess = Function(lambda p, t: 2 * (1 - jnp.cos(p(t))), inner, 10)
    result = cj.optimize(cj.Hamiltonian(0 * Z, [X / 2]), guess, FLIP, progress=False)
    found = result.pulse.params
    assert result.converged
    assert (found.duration, *found.bounds) == (10, -1, 1)
    assert np.abs(found.coefficients).max() <= 1


def test_terms_of_one_form_keep_their_places_and_their_durations():
    def spline(height, duration):
        knots = np.repeat([0, duration], 4)
        exact = scipy.interpolate.BSpline(knots, [0, height, 1, 0], 3)(AT) * (duration >= AT)
        return BSpline([height, 1], duration), exact

    (a, at_a), (b, at_b), (c, at_c) = spline(1, 4), spline(2, 2), spline(3, 5)
    slots, pair = PiecewiseConstant([5, 6], 4), PiecewiseConstant(VALUES, 4)
    expected = np.column_stack([at_a, VALUES.real, VALUES.imag, at_b, [5, 6], at_c])
    np.testing.assert_allclose(Stack([a, pair, b, slots, c])(AT), expected, atol=1e-15)
    np.testing.assert_allclose(Sum([a, slots, b])(AT), (at_a + at_b + [5, 6])[:, None])


def test_the_program_of_a_stack_hardly_grows_with_its_terms():
    def arithmetic(count):
        stack = Stack([BSpline([0.1, 0.2], 4, (-1, 1))] * count)
        coordinates = Coordinates(stack, np.ones(count), None)
        program = str(jax.make_jaxpr(lambda x: coordinates.pulse(x)(AT))(coordinates.start))
        return program.count(" mul "), program.count("select_n")

    assert arithmetic(40) == arithmetic(4) > (0, 0)


NESTS = {
    "stack": ("terms", 64, lambda pulse: Stack([pulse])),
    "product": ("source", 63, lambda pulse: pulse * [1, 1]),
    "fixed": ("source", 64, Fixed),
    "carrier": ("envelope", 64, lambda pulse: pulses.Carrier(pulse, 0, iq=True)),
    "filter": ("source", 32, lambda pulse: pulses.Filtered(pulse, 30)),
    "function": ("params", 11, lambda pulse: Function(played, pulse, 4)),
}


def nested(wrap, depth, pulse=None):
    pulse = pulse or PiecewiseConstant([0.5 + 0j], 4)
    for _ in range(depth):
        pulse = wrap(pulse)
    return pulse


@pytest.mark.parametrize("kind", NESTS)
def test_a_nest_that_is_too_deep_is_refused(kind):
    name, depth, wrap = NESTS[kind]
    deepest = nested(wrap, depth)
    with pytest.raises(ValueError, match=f"64 deep, but `{name}`"):
        wrap(deepest)


def test_depth_is_counted_through_a_fixed_function():
    with pytest.raises(ValueError, match="64 deep"):
        nested(Fixed, 2000, Function(jnp.multiply, 2.0, 4))


@slow
def test_the_deepest_nest_is_optimised():
    guess = nested(NESTS["stack"][2], 64)
    result = cj.optimize(QUBIT, guess, FLIP, goal=1e-12, optimizer="lbfgs", progress=False)
    area = 4 * np.asarray(result.pulse(1.0))  # an odd multiple of pi, about x
    np.testing.assert_allclose([np.cos(area[0] / 2), area[1]], 0, atol=1e-5)


def test_a_time_outside_a_nested_term_leaves_the_gradient_finite():
    def total(height):
        short = Function(lambda p, t: p * jnp.sqrt(p * (2 - t)), height, 2)
        return Stack([Stack([short]), PiecewiseConstant([1], 4)])(AT).sum()

    assert jax.jit(jax.grad(total))(4.0) == pytest.approx(3)


@slow
def test_sizes_that_run_away_are_refused():
    for build in (
        lambda: Stack(itertools.repeat(Gaussian(1))),
        lambda: nested(lambda pulse: Stack([pulse, pulse]), 60),
    ):
        with pytest.raises(ValueError, match="16384 others, but `terms`"):
            build()
