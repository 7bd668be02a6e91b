"""`tol` bounds the true error, on random problems and on those that trouble other solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import cayley_jax as cj
from cayley_jax.propagation.error_control import MAX_STEPS
from tests.support import (
    UP,
    DrivenSpin,
    X,
    Z,
    by_exponentials,
    dop853,
    drawn,
    error,
    hermitian,
    in_numpy,
    unit_columns,
)

TOLERANCES = [1e-4, 1e-6, 1e-8, 1e-10]


@functools.cache
def random_problem(seed):
    """The arguments of `propagate`, and the true states. Few shapes, to spare the compiler."""
    rng = np.random.default_rng(seed)
    n, columns, controls = [(2, 1, 1), (3, 3, 2), (5, 1, 2), (8, 2, 3)][seed % 4]
    duration = 10 ** rng.uniform(-1, 1.3)
    drift = hermitian(rng, n) * 10 ** rng.uniform(-0.5, 1.7) / duration
    y0 = unit_columns(rng, n, columns)
    if seed % 5 == 0:  # a fast level that is hardly occupied
        drift[-1, -1] += 10 ** rng.uniform(1.5, 2.5) / duration
        y0[-1] *= 10 ** rng.uniform(-6, -2)
    system = cj.Hamiltonian(drift, [hermitian(rng, n) for _ in range(controls)])
    values = rng.normal(size=(7, controls)) * 10 ** rng.uniform(-1, 1.2) / duration
    times = np.r_[0, np.sort(rng.uniform(0, duration, rng.integers(4))), duration]

    kind = seed // 4 % 4
    if kind == 0:
        hamiltonians = drift + np.tensordot(values, system.controls, 1)
        truth = by_exponentials(hamiltonians, np.linspace(0, duration, 8), y0, times)
        return (system, cj.pulses.PiecewiseConstant(values, duration), y0, times), truth
    if kind == 3:
        centre, width, carrier = rng.uniform([0.2, 0.02, 0], [0.8, 0.3, 60])

        def burst(t, xp=jnp):
            x = t / duration
            return values[0] * xp.exp(-(((x - centre) / width) ** 2)) * xp.cos(carrier * x)

        truth = dop853(system, lambda t: burst(t, np), y0, times, [centre * duration])
        return (system, burst, y0, times), truth
    pulse = (cj.pulses.SineSeries if kind == 1 else cj.pulses.BSpline)(values, duration)
    truth = dop853(system, in_numpy(pulse), y0, times, np.linspace(0, duration, 7)[1:-1])
    return (system, pulse, y0, times), truth


@pytest.mark.parametrize(
    "seed", [*range(16), *(pytest.param(s, marks=drawn(0.05)) for s in range(16, 1200))]
)
def test_random_problems_meet_the_tolerance(seed):
    arguments, truth = random_problem(seed)
    for tol in (1e-4, 10 ** -np.random.default_rng(seed).uniform(4, 10), 1e-10):
        solution = cj.propagate(*arguments, tol=tol)
        assert error(solution.states, truth) <= tol
        assert solution.error <= tol


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CrankNicolson", "CFCT", "CMT", "CFET4", "Cayley4"])
def test_every_scheme_meets_the_tolerance(name):
    scheme = getattr(cj.schemes, name)()
    for seed in range(0, 32, 4):
        arguments, truth = random_problem(seed)
        for tol in (1e-4, 1e-6 if scheme.order == 2 else 1e-10):
            assert error(cj.propagate(*arguments, tol=tol, scheme=scheme).states, truth) <= tol


@pytest.mark.slow
@pytest.mark.parametrize("tol", TOLERANCES)
def test_integrate_meets_the_tolerance(tol):
    times = np.linspace(0, DrivenSpin.duration, 5)
    solution = cj.integrate(DrivenSpin.generator, np.eye(2), times, tol=tol)
    assert error(solution.states, [DrivenSpin.exact(t) for t in times]) <= tol


def gaussian(x):
    return jnp.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def hann(x):
    return jnp.where(abs(x) < 0.5, 2 * jnp.cos(np.pi * x) ** 2, 0)


def square(x):
    return jnp.where(abs(x) < 0.5, 1.0, 0)


def two_pulses(shape, width=0.1):
    return lambda t: np.pi / 2 / width * (shape((t - 2) / width) + shape((t - 480) / width))


OUTPUTS = [500, [0, 1, 100 * np.e, 500], np.linspace(0, 500, 11), np.linspace(0, 500, 1000)]


@pytest.mark.slow
@pytest.mark.parametrize("times", OUTPUTS, ids=["final", "uneven", "11", "1000"])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize(
    "pulse",
    [two_pulses(gaussian), two_pulses(gaussian, 0.025), two_pulses(hann), two_pulses(square)],
    ids=["gaussian", "narrower", "hann", "square"],
)
def test_two_narrow_pulses_flip_the_qubit(pulse, tol, times):
    solution = cj.propagate(cj.Hamiltonian(0 * Z, [X / 2]), pulse, UP, times, tol=tol)
    assert error(solution.final, [0, -1j]) <= tol


def test_a_narrow_burst_without_area_is_not_missed():
    """The ground state is exact on any grid until a resonant carrier, of mean zero, arrives."""
    system = cj.Hamiltonian(np.diag([0, 100.0]), [X])

    def burst(t, xp=jnp):
        return 10 * xp.exp(-(((t - 31.7) / 0.1) ** 2)) * xp.cos(100 * t)

    during = dop853(system, lambda t: burst(t, np), UP, [31, 31.7, 32.4])[-1]
    expected = during * np.exp([0, -100j * (50 - 32.4)])
    assert abs(expected[1]) > 0.5
    assert error(cj.propagate(system, burst, UP, 50, tol=1e-6).final, expected) <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("tol", TOLERANCES)
@pytest.mark.parametrize("scheme", [None, cj.schemes.CFCT(), cj.schemes.Cayley6()])
def test_ten_constant_slots(tol, scheme, engine):
    values, times = np.random.default_rng(0).uniform(-2, 2, 10), [0, 2.5, 7, 10]
    pulse = cj.pulses.PiecewiseConstant(values, 10)
    solution = cj.propagate(
        cj.Hamiltonian(Z, [X]), pulse, np.eye(2), times, tol=tol, scheme=scheme, engine=engine
    )
    expected = by_exponentials([Z + u * X for u in values], np.arange(11), np.eye(2), times)
    assert error(solution.states, expected) <= tol


@pytest.mark.slow
@pytest.mark.parametrize("tol", TOLERANCES)
@pytest.mark.parametrize("side", ["left", "right"])
def test_uneven_breakpoints(tol, side):
    edges, values = np.array([0, 0.013, 1, np.e, np.pi, 9.99, 10]), np.array([5, -1, 2, 0, 1, 9.0])
    expected = by_exponentials([Z + u * X for u in values], edges, np.eye(2), [10])[0]

    def f(values, t):
        return jnp.asarray(values)[jnp.searchsorted(edges[1:-1], t, side=side)]

    pulse = cj.pulses.Function(f, values, 10, breakpoints=edges[1:-1])
    solution = cj.propagate(cj.Hamiltonian(Z, [X]), pulse, np.eye(2), 10, tol=tol)
    assert error(solution.final, expected) <= tol
    assert solution.steps < 500
    solution = cj.integrate(
        lambda t: -1j * (Z + f(values, t) * X), np.eye(2), 10, tol=tol, breakpoints=edges
    )
    assert error(solution.final, expected) <= tol


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_an_undeclared_jump_is_right_or_refused(seed):
    rng = np.random.default_rng(seed)
    # Jumps at or just beside an edge of every grid are those that N and 2N steps both miss.
    start = [2.5, 5 + np.pi / 1e3, 1.25 - np.e / 1e5, rng.uniform(1, 5)][seed % 4]
    end, height, tol = (
        start + rng.uniform(0.01, 4),
        10 ** rng.uniform(-5, 0.5),
        TOLERANCES[seed // 4],
    )
    expected = by_exponentials([Z, Z + height * X, Z], [0, start, end, 10], UP, [10])[0]

    def pulse(t):
        return jnp.where((t >= start) & (t < end), height, 0)

    try:
        outcome = cj.propagate(cj.Hamiltonian(Z, [X]), pulse, UP, 10, tol=tol)
    except cj.ToleranceError as refusal:
        outcome = str(refusal)
    if isinstance(outcome, str):
        assert "declare their exact times as its breakpoints" in outcome
        # A jump costs up to its height times a step, so only a high one may be refused.
        assert height * 10 / MAX_STEPS > tol / 1000
    else:
        assert error(outcome.final, expected) <= tol


@pytest.mark.slow
def test_the_refusal_says_where_the_jumps_are():
    with pytest.raises(cj.ToleranceError, match=r"near t = 2\.64159265, 3\.64159265 .*Function"):
        cj.propagate(cj.Hamiltonian(Z, [X]), lambda t: square(t - np.pi), UP, 5)
    with pytest.raises(cj.ToleranceError, match=r"near t = 2\.218.*integrate\(\.\.\., breakpoints"):
        cj.integrate(lambda t: -1j * (Z + square(t - np.e) * X), UP, 5)


@pytest.mark.slow
@pytest.mark.parametrize("tol", TOLERANCES)
def test_steps_land_on_jumps_at_round_times(tol):
    values, system = np.random.default_rng(0).uniform(-2, 2, 10), cj.Hamiltonian(Z, [X])
    expected = by_exponentials([Z + u * X for u in values], np.arange(11), UP, [10])[0]

    def solve(values, **options):
        slots = lambda t: jnp.asarray(values)[t.astype(int)]  # noqa: E731
        return cj.propagate(system, slots, UP, [0, np.pi, 10], **options)

    solution = solve(values, tol=tol)
    assert error(solution.final, expected) <= tol
    assert solution.steps < 500
    assert solve(values, steps=solution.steps, estimate_error=True).error <= tol
    if tol == 1e-8:
        again = jax.jit(lambda values: solve(values, steps=solution.steps).final)(values)
        assert error(again, expected) <= tol


def test_jumps_at_output_times_need_no_declaring():
    solution = cj.propagate(cj.Hamiltonian(Z, [X]), lambda t: square(t - 1.5), UP, [0, 1, 2, 3])
    expected = by_exponentials([Z, Z + X, Z], [0, 1, 2, 3], UP, [3])[0]
    assert error(solution.final, expected) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("tol", TOLERANCES)
def test_a_shifted_drift_costs_no_steps(tol, engine):
    pulse = cj.pulses.SineSeries([1, -0.5, 2], 10)
    plain = cj.Hamiltonian(Z, [X])
    expected = dop853(plain, in_numpy(pulse), UP, [0, 10])[-1] * np.exp(-1e5j)
    shifted = cj.Hamiltonian(Z + 1e4 * np.eye(2), [X])
    solution = cj.propagate(shifted, pulse, UP, 10, tol=tol, engine=engine)
    assert error(solution.final, expected) <= tol
    assert solution.steps <= 1.15 * cj.propagate(plain, pulse, UP, 10, tol=tol).steps


def test_integrate_takes_out_a_shift_too():
    solution = cj.integrate(lambda t: DrivenSpin.generator(t) - 1e4j * np.eye(2), np.eye(2), 10)
    assert error(solution.final, DrivenSpin.exact(10) * np.exp(-1e5j)) <= 1e-8
    assert solution.steps <= 1.15 * cj.integrate(DrivenSpin.generator, np.eye(2), 10).steps


@pytest.mark.slow
@pytest.mark.parametrize("in_the_pulse", [True, False])
@pytest.mark.parametrize("plain", [True, False])
def test_units_do_not_matter(in_the_pulse, plain, engine):
    def solve(unit):
        scales = (1, unit) if in_the_pulse else (unit, 1)
        pulse = cj.pulses.BSpline(scales[1] * np.array([1, -0.5, 2, 1]), 10 / unit)
        if plain:
            pulse = lambda t: scales[1] * gaussian(t * unit - 5)  # noqa: E731
        system = cj.Hamiltonian(unit * Z, [scales[0] * X])
        return cj.propagate(system, pulse, UP, 10 / unit, engine=engine)

    nanoseconds, seconds = solve(1.0), solve(1e9)
    assert seconds.steps == nanoseconds.steps
    assert error(seconds.final, nanoseconds.final) < 1e-13


def test_an_oscillator_in_si_units():
    """Position and velocity differ by a factor of 1e9, which is neither stiff nor singular."""
    system = cj.Generator([[0, 1], [-1e18, 0]])
    solution = cj.propagate(system, None, [1e-9, 0], 1e-8)
    assert error(solution.final, [1e-9 * np.cos(10), -np.sin(10)]) <= 1e-8
    assert solution.steps < 50


def test_stiff_decay_and_growth():
    for drift in (np.array([[-2000.0, 1], [0, -1]]), np.array([[0, 1.0], [1, 0]])):
        solution = cj.propagate(cj.Generator(drift), None, [1, 1], 6)
        assert error(solution.final, scipy.linalg.expm(6 * drift) @ [1, 1]) <= 1e-8


@pytest.mark.slow
def test_estimate_error_marks_just_the_unresolved_members(engine):
    strengths, system = np.geomspace(0.1, 100, 100), cj.Hamiltonian(Z, [X])

    def solve(strength, **options):
        pulse = cj.pulses.SineSeries(strength * jnp.array([1, 0.5]), 5)
        return cj.propagate(system, pulse, UP, 5, engine=engine, **options)

    batch = jax.vmap(lambda strength: solve(strength, steps=60, estimate_error=True))(strengths)

    def slope(t, y):
        u = strengths * (np.sin(np.pi * t / 5) + 0.5 * np.sin(2 * np.pi * t / 5))
        return -1j * np.ravel(Z @ y.reshape(2, -1) + u * (X @ y.reshape(2, -1)))

    truth = solve_ivp(slope, (0, 5), np.repeat(UP + 0j, 100), "DOP853", rtol=1e-13, atol=1e-14)
    true = np.linalg.norm(batch.final - truth.y[:, -1].reshape(2, -1).T, axis=1)
    for threshold in (1e-8, 1e-6, 1e-4):
        assert 10 < (true > threshold).sum() < 90
        np.testing.assert_array_equal(batch.error > threshold, true > threshold)
    measurable = (true > 1e-10) & (true < 1e-3)
    np.testing.assert_allclose(batch.error[measurable], true[measurable], rtol=0.05)


@pytest.mark.slow
def test_estimate_error_sees_a_jump_wherever_it_is():
    def solve(start):
        return cj.propagate(
            cj.Hamiltonian(0 * Z, [X]), lambda t: t > start, UP, 1, steps=10, estimate_error=True
        )

    starts = np.linspace(0.5001, 0.5999, 101)
    batch = jax.vmap(solve)(starts)
    exact = np.stack([np.cos(1 - starts), -1j * np.sin(1 - starts)], axis=1)
    assert np.all(6 * batch.error > np.linalg.norm(batch.final - exact, axis=1))


def test_estimate_error_sees_pulses_between_the_samples():
    system, pulse = cj.Hamiltonian(0 * Z, [X / 2]), two_pulses(gaussian, 0.02)
    assert cj.propagate(system, pulse, UP, 500, steps=13, estimate_error=True).error > 0.5
