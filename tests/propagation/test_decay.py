"""The default way of systems that decay: its accuracy, its structure, and its choice of method."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax.propagation.driven import DrivenFlow, default_scheme
from cayley_jax.schemes.named import ConstantStep
from tests.open_reference import (
    LOWER,
    by_expm,
    by_scipy,
    density_matrix,
    distance,
    liouvillians,
)
from tests.support import (
    UP,
    X,
    Y,
    Z,
    central_difference,
    complex_normal,
    dop853,
    error,
    hermitian,
    in_numpy,
    precision,
)

slow = pytest.mark.slow
TIMES = np.array([0, 0.7, 2])


def random_problem(seed, rate, n=3):
    """Half of the problems decay from level to level, and the others in no special basis."""
    rng = np.random.default_rng(seed)
    drift, control = 5 * hermitian(rng, n), hermitian(rng, n)
    strong = complex_normal(rng, n, n) / n if seed % 2 else np.outer(*np.eye(n)[[0, -1]]) + 0j
    jumps = [rate**0.5 * strong, 0.1 * complex_normal(rng, n, n)]
    system = cj.Lindbladian(cj.Hamiltonian(drift, [control]), jumps)
    pulse = cj.pulses.SineSeries(2 * rng.normal(size=4), 2)
    return system, pulse, density_matrix(rng, n), liouvillians(drift, [control], jumps)


QUICK = [(0, 1e-4, 1e-10), (1, 1, 1e-8), (2, 300, 1e-6), (3, 30, 1e-4), (4, 1e6, 1e-7)]
MANY = [(seed, 10.0 ** (seed % 13 - 5), 10.0 ** -(4 + seed % 5)) for seed in range(5, 44)]


@pytest.mark.parametrize(
    ("seed", "rate", "tol"), [*QUICK, *(pytest.param(*each, marks=slow) for each in MANY)]
)
def test_random_problems_from_weak_to_stiff_are_within_tol(seed, rate, tol):
    system, pulse, rho, terms = random_problem(seed, rate)
    if seed % 2 and rate * np.finfo(float).eps > tol / 10:  # rounding alone spoils such a jump
        with pytest.raises(cj.ToleranceError, match="decay"):
            cj.propagate(system, pulse, rho, TIMES, tol=tol / 100)
        return
    solution = cj.propagate(system, pulse, rho, TIMES, tol=tol)
    truth = by_scipy(terms, in_numpy(pulse), rho, TIMES, stiff=rate > 1e3, tol=tol * (rate > 1e3))
    assert distance(solution.states, truth) <= tol
    assert solution.steps < (200 if rate < 1e3 else 3000)


def test_the_order_is_eight():
    system, pulse, rho, terms = random_problem(1, 1)
    truth = by_scipy(terms, in_numpy(pulse), rho, [0, 2])
    coarse, fine = (
        distance(cj.propagate(system, pulse, rho, 2, steps=steps).states, truth)
        for steps in (14, 28)
    )
    assert abs(np.log2(coarse / fine) - 8) < 0.2


@pytest.mark.parametrize("rate", [1e-4, 1, 100])
def test_a_step_of_any_length_is_completely_positive_and_keeps_the_trace(rate):
    system, pulse, _, _ = random_problem(1, rate)
    pulse = cj.pulses.SineSeries(10 * pulse.coefficients, 60)
    images = cj.propagate(system, pulse, np.eye(9).reshape(3, 3, 9), 60, steps=1).final
    choi = np.reshape(images, (3, 3, 3, 3)).transpose(0, 2, 1, 3).reshape(9, 9)
    assert np.linalg.eigvalsh(choi).min() > -1e-13
    np.testing.assert_allclose(np.trace(images), np.eye(3).ravel(), atol=1e-12)


@pytest.mark.filterwarnings("ignore:These `steps` are too stiff")
@pytest.mark.parametrize("rate", [1e-3, 3, pytest.param(1e6, marks=slow)])
def test_given_steps_are_no_less_accurate_than_with_cayley_factors(rate):
    system, pulse, rho, terms = random_problem(2, rate)
    truth = by_scipy(terms, in_numpy(pulse), rho, TIMES, stiff=rate > 1e3)
    for steps in (4, 16, 200):
        ours, theirs = (
            distance(cj.propagate(system, pulse, rho, TIMES, steps=steps, scheme=s).states, truth)
            for s in (None, cj.schemes.Cayley4())
        )
        assert ours < theirs


@pytest.mark.filterwarnings("ignore:These `steps` are too stiff")
@pytest.mark.parametrize("rate", [1, pytest.param(1e6, marks=slow)])
def test_slots_are_no_less_accurate_either(rate):
    system, _, rho, terms = random_problem(2, rate)
    pulse = cj.pulses.PiecewiseConstant([3, -1], 2)
    truth = by_expm(terms[0] - terms[1], by_expm(terms[0] + 3 * terms[1], rho, 1), 1)
    ours = distance(cj.propagate(system, pulse, rho, 2, steps=2).final, truth)
    if rate == 1:
        assert ours < 1e-14
    else:
        theirs = cj.propagate(system, pulse, rho, 2, steps=2, scheme=ConstantStep()).final
        assert ours < distance(theirs, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "population", "purity"),
    [
        ("open_qubit", 0.469121874, 0.811449175),
        ("open_transmons", 0.159479387, 0.987820936),
        ("open_cavity", 0.033219417, 0.750845736),
    ],
)
def test_the_open_models(name, population, purity):
    system, pulse, objective = getattr(cj.models, name)()
    solution = cj.propagate(system, pulse, np.eye(system.size)[0], pulse.duration, tol=1e-9)
    assert abs(1 - objective(solution.final) - population) < 2e-9
    assert abs(np.linalg.norm(solution.final) ** 2 - purity) < 3e-9
    assert solution.engine == "native"
    assert solution.steps < 200


def test_a_spline_needs_one_step_from_knot_to_knot():
    system, pulse, _ = cj.models.lossy_cat()
    assert cj.propagate(system, pulse, np.eye(20)[0], 20).steps == 39


def two_qubits(rate):
    a1, a2 = np.kron(LOWER, np.eye(2)), np.kron(np.eye(2), LOWER)
    drift = a1.T @ a1 + a2.T @ a2 + 0.025 * (a1.T @ a2 + a2.T @ a1)
    return drift, [0.3 * a1, 0.2 * a1.T, rate**0.5 * a2]


@pytest.mark.parametrize("rate", [1e4, 2.4e7, 1e12])
def test_stiff_decay_takes_few_steps(rate):
    drift, jumps = two_qubits(rate)
    rho = np.diag([0.0, 0, 1, 0])
    solution = cj.propagate(cj.Lindbladian(cj.Hamiltonian(drift), jumps), None, rho, 10)
    truth = by_scipy(liouvillians(drift, [], jumps), lambda t: [], rho, [0, 10], stiff=True)
    assert distance(solution.states, truth) <= 1e-8
    assert solution.steps < 50


@slow
def test_stiff_decay_of_too_many_levels_for_a_matrix():
    a, q = np.kron(np.diag(np.sqrt(np.arange(1, 6)), 1), np.eye(2)), np.kron(np.eye(6), LOWER)
    drift, jumps, rho = a.T @ a + 30 * (a.T @ q + q.T @ a), [3e3 * q], np.diag(np.eye(12)[8])
    solution = cj.propagate(cj.Lindbladian(cj.Hamiltonian(drift), jumps), None, rho, 1, tol=1e-7)
    assert distance(solution.final, by_expm(liouvillians(drift, [], jumps)[0], rho, 1)) <= 1e-7
    assert solution.steps < 200


@pytest.mark.slow
def test_a_stiff_method_may_not_damp_what_only_turns():
    """On a few steps of Radau's method, both grids would lose the coherence of the first qubit."""
    drift, jump = 200 * np.kron(Z, np.eye(2)), 1e6 * np.kron(np.eye(2), LOWER)
    system, plus = cj.Lindbladian(cj.Hamiltonian(drift), [jump] * 3), np.kron([1, 1], UP) / 2**0.5
    final = cj.propagate(system, None, plus, 10, tol=1e-4).final
    assert abs(final[0, 2] - np.exp(-4000j) / 2) <= 1e-4


@slow
def test_a_traced_rate_finds_its_own_method():
    def excited(rate):
        system = cj.Lindbladian(cj.Hamiltonian(X / 2), [rate**0.5 * LOWER])
        return cj.propagate(system, None, UP, 3, steps=6).final[1, 1].real

    def truth(rate):
        terms = liouvillians(X / 2, [], [rate**0.5 * LOWER])
        return by_expm(terms[0], np.diag(UP), 3)[1, 1].real

    both = jax.jit(jax.value_and_grad(excited))
    value, slope = both(0.5)
    np.testing.assert_allclose(value, truth(0.5), rtol=1e-12)
    np.testing.assert_allclose(slope, central_difference(lambda e: truth(0.5 + e)), rtol=1e-8)
    np.testing.assert_allclose(both(1e9), [1e-18, -2e-27], rtol=1e-6)  # (drive / rate)^2
    np.testing.assert_allclose(jax.vmap(excited)(jnp.array([0.5, 1e9])), [value, 1e-18], rtol=1e-6)


def test_a_scheme_that_was_chosen_ahead_has_no_fallback_to_compile():
    system, pulse, _, _ = random_problem(0, 1)
    assert default_scheme(system, pulse).fallback is None
    assert default_scheme(random_problem(0, 1e6)[0], pulse).fallback is not None


def test_a_refusal_names_decay():
    system, pulse, rho, _ = random_problem(1, 1e13)
    with pytest.raises(cj.ToleranceError, match=r"decay.*square root of its rate"):
        cj.propagate(system, pulse, rho, TIMES)
    with pytest.raises(cj.ToleranceError, match=r"max_steps.*decay"):
        cj.propagate(*random_problem(2, 1e9)[:3], TIMES, scheme=cj.schemes.Cayley4())


def test_mismatched_units_are_refused_before_any_work():
    system = cj.Lindbladian(cj.Hamiltonian(1e9 * np.diag([0, 1, 2]), [np.eye(3)]), [np.eye(3)] * 2)
    with pytest.raises(cj.ToleranceError, match=r"max_steps.*phases.*rotating frame"):
        cj.propagate(system, cj.pulses.SineSeries(np.ones(4), 2), np.eye(3)[0], TIMES)


@pytest.mark.parametrize("angle", [3e-4, np.pi / 2])
def test_a_weak_resonant_drive_is_not_stepped_over(angle):
    def pulse(t):
        return angle / 100 * jnp.array([jnp.cos(30 * t), -jnp.sin(30 * t)])

    system = cj.Lindbladian(cj.Hamiltonian(np.diag([0, 30]), [X, Y]), [])
    ket = np.array([np.cos(angle), -1j * np.sin(angle) * np.exp(-3000j)])
    final = cj.propagate(system, pulse, UP, 100, tol=1e-4).final
    assert distance(final, np.outer(ket, ket.conj())) <= 1e-4


def test_without_jumps_the_states_share_one_propagator():
    system, pulse = cj.Lindbladian(cj.Hamiltonian(Z, [X]), []), cj.pulses.SineSeries([1, 2], 2)
    program = jax.jit(lambda y0: cj.propagate(system, pulse, y0, 2, steps=5).states)
    (call,) = (
        x for x in program.lower(np.ones((2, 2, 7))).as_text().splitlines() if "custom_call" in x
    )
    assert call.split("->")[-1].startswith(" (tensor<2x2x2xcomplex")


def test_a_controlled_rate():
    """The excited population is `exp(-integral of the rate)`."""
    system = cj.Lindbladian(cj.Hamiltonian(Z), [0.5 * LOWER], controlled_jumps=[2 * LOWER])
    solution = cj.propagate(system, lambda t: jnp.sin(t) ** 2, [0, 1], TIMES)
    exponent = TIMES / 4 + 2 * TIMES - np.sin(2 * TIMES)
    np.testing.assert_allclose(solution.states[:, 1, 1], np.exp(-exponent), atol=1e-8)
    assert repr(system) == "Lindbladian(2 levels, 0 controls, 1 jump, 1 controlled jump)"
    with pytest.raises(ValueError, match=r"controlled_jumps\[0\].*negative.*at t = .*bounds"):
        cj.propagate(system, jnp.cos, [0, 1], TIMES)


@slow
@pytest.mark.parametrize("options", [{}, {"engine": "scan"}, {"scheme": cj.schemes.Cayley4()}])
def test_an_ensemble_with_controls_and_controlled_rates(options):
    rng = np.random.default_rng(0)
    parts = [
        (hermitian(rng, 3), [hermitian(rng, 3)], *complex_normal(rng, 2, 2, 3, 3) / 4)
        for _ in range(2)
    ]
    members = [cj.Lindbladian(cj.Hamiltonian(h, u), c, controlled_jumps=r) for h, u, c, r in parts]
    pulse, rho = cj.pulses.BSpline(rng.uniform(0, 2, (4, 3)), 2), density_matrix(rng, 3)
    states = cj.propagate(cj.Ensemble(members), pulse, rho, TIMES, **options).states
    for found, part in zip(states, parts, strict=True):
        assert distance(found, by_scipy(liouvillians(*part), in_numpy(pulse), rho, TIMES)) <= 1e-8


@slow
def test_a_traced_rate_has_a_gradient_or_if_negative_is_nan():
    system = cj.Lindbladian(cj.Hamiltonian(Z), [], controlled_jumps=LOWER)

    def excited(rates):
        pulse = cj.pulses.PiecewiseConstant(rates, 2)
        return cj.propagate(system, pulse, [0, 1], 2, steps=2).final[1, 1].real

    values, slopes = jax.vmap(jax.value_and_grad(excited))(jnp.array([[0.0, 1], [-0.1, 1]]))
    np.testing.assert_allclose([values[0], *-slopes[0]], np.exp(-1), rtol=1e-12)
    assert np.isnan(values[1])


@slow
def test_derivatives_of_every_kind():
    system, pulse, rho, _ = random_problem(1, 1, n=2)

    @jax.jit
    def entry(x):
        shape = cj.pulses.SineSeries(pulse.coefficients * x[0], x[1])
        return cj.propagate(system, shape, rho, x[1], steps=4).final[0, 1].imag

    x, slope = np.array([1.0, 2.0]), jax.jit(jax.grad(entry))
    expected = [central_difference(lambda e, d=d: entry(x + e * d), 1e-4) for d in np.eye(2)]
    np.testing.assert_allclose(slope(x), expected, atol=1e-9)
    np.testing.assert_allclose(jax.jacfwd(entry)(x), expected, atol=1e-9)
    curvatures = [central_difference(lambda e, d=d: slope(x + e * d), 1e-4) for d in np.eye(2)]
    np.testing.assert_allclose(jax.hessian(entry)(x), curvatures, atol=1e-8)
    np.testing.assert_allclose(jax.grad(lambda x: slope(x)[0])(x), curvatures[0], atol=1e-8)


def test_a_gradient_keeps_the_square_root_of_the_steps():
    system, pulse, _ = cj.models.open_cavity()

    def entry(pulse):
        return cj.propagate(system, pulse, np.eye(40)[0], 1, steps=40_000).final[0, 0].real

    stacks = re.findall(r"c128\[(\d+),1600", str(jax.make_jaxpr(jax.grad(entry))(pulse)))
    assert 200 <= max(map(int, stacks)) <= 201


def test_from_hamiltonian():
    drift, pulse = np.diag([0, 1 - 0.5j]), cj.pulses.SineSeries([1, 2], 2)
    system = cj.Generator.from_hamiltonian(drift, [X])
    solution = cj.propagate(system, pulse, UP, TIMES)
    truth = dop853(cj.Generator(-1j * drift, [-1j * X]), in_numpy(pulse), UP, TIMES)
    assert error(solution.states[..., None], truth[..., None]) <= 1e-8
    assert solution.engine == "native"
    with pytest.raises(ValueError, match=r"Generator\.from_hamiltonian"):
        cj.Hamiltonian(drift)


@slow
@pytest.mark.filterwarnings("ignore:cayley_jax was given double")
def test_single_precision():
    system, pulse, _ = cj.models.open_transmons()
    expected = cj.propagate(system, pulse, np.eye(9)[0], 100).final
    with precision(double=False):
        system, pulse, _ = cj.models.open_transmons()
        for engine in ("native", "scan"):
            final = cj.propagate(system, pulse, np.eye(9)[0], 100, engine=engine).final
            assert final.dtype == np.complex64
            assert distance(final, np.asarray(expected)) <= 1e-4


@pytest.mark.parametrize("is_open", [False, True])
def test_a_long_run_is_cut_into_short_calls(is_open, monkeypatch):
    """A running program cannot be interrupted, so Ctrl-C waits for one such call."""
    system = cj.Hamiltonian(hermitian(np.random.default_rng(0), 200))
    system = cj.Lindbladian(system, [np.eye(200)]) if is_open else system
    taken = []

    def advance(flow, grid, state, quadrature):
        taken.append(grid.stops[-1])
        raise KeyboardInterrupt

    monkeypatch.setattr(DrivenFlow, "advance", advance)
    with pytest.raises(KeyboardInterrupt):
        cj.propagate(system, None, np.eye(200), 1e4, steps=10_000)
    assert taken[0] < 20  # of the 8,192 that a call has room for
