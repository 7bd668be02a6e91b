"""`Split` against SciPy, against exact exponentials, and against the Cayley schemes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import cayley_jax as cj
from cayley_jax.engines import replay, split_product
from cayley_jax.engines.stages import Stages, _phase_change
from cayley_jax.operators import Spectral
from cayley_jax.schemes import Split
from tests.support import X, Z, complex_normal, precision

pytestmark = pytest.mark.filterwarnings("ignore::cayley_jax.EdgeWarning")
slow = pytest.mark.slow

GRID = cj.FourierGrid(-8, 8, 72)
PACKET = GRID.state(lambda x: np.exp(-((x - 1) ** 2) / 2))
COEFFICIENTS = np.array([[1.5, 0.4], [-1.0, 0.3], [0.7, -0.5]])
PULSE = cj.pulses.SineSeries(COEFFICIENTS, 2)


def well(potential=lambda x: x**2 / 2 + jnp.cos(x), grid=GRID, mass=1.0):
    return grid.hamiltonian(potential, [grid.x.reshape(-1, grid.size)[0], grid.momentum()], mass)


def absorbing(height=20.0):
    rate = GRID.operator(lambda x: height * (x / 8) ** 6)
    return cj.Generator.from_hamiltonian(well().drift - 1j * rate, well().controls)


def by_scipy(system, y0=PACKET):
    matrices = np.asarray(system.generators())

    def slope(t, y):
        u = np.sin(np.pi * t / 2 * np.arange(1, 4)) @ COEFFICIENTS
        return np.append(1, u) @ (matrices @ y)

    return solve_ivp(slope, (0, 2), np.asarray(y0, complex), "DOP853", rtol=1e-13, atol=1e-14).y[
        :, -1
    ]


def distance(first, second):
    return float(np.linalg.norm(np.asarray(first) - np.asarray(second)))


@pytest.mark.parametrize(
    ("order", "steps"),
    [pytest.param(2, 100, marks=slow), pytest.param(4, 30, marks=slow), (6, 16)],
)
def test_order_with_controls_of_position_and_momentum(order, steps):
    system = well(lambda x: 2 * x**2 + jnp.cos(x))
    y0 = GRID.state(lambda x: np.exp(-((x - 1.5) ** 2)))  # it is nil at the grid's seam
    exact = by_scipy(system, y0)
    coarse, fine = (
        distance(cj.propagate(system, PULSE, y0, 2, scheme=Split(order), steps=n).final, exact)
        for n in (steps, 2 * steps)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_phases_are_exact_to_rounding_and_keep_the_digits_of_small_angles():
    angles = np.concatenate([np.linspace(-40, 40, 1001), np.geomspace(1e-12, 1, 50)])
    for given in (angles, angles * (1 - 0.1j)):
        exact = np.expm1(-1j * given)
        allowed = 1e-15 * np.abs(given) * np.abs(1 + exact).clip(1)
        assert (np.abs(jax.jit(_phase_change)(given) - exact) <= allowed).all()


@pytest.mark.parametrize("system", [well, pytest.param(absorbing, marks=slow)])
def test_tolerance_is_met(system):
    exact = by_scipy(system())
    for tol in (1e-3, 1e-7, 1e-11):
        solution = cj.propagate(system(), PULSE, PACKET, 2, scheme=Split(), tol=tol)
        assert distance(solution.final, exact) <= min(tol, 2 * solution.error)
        assert solution.steps < 150
    again = cj.propagate(system(), PULSE, PACKET, 2, scheme=Split(), steps=solution.steps)
    assert distance(again.final, solution.final) < 1e-14


@pytest.mark.parametrize("declared", [True, pytest.param(False, marks=slow)])
def test_tolerance_is_met_across_jumps(declared):
    values = np.random.default_rng(0).normal(size=(7, 2))
    slots, exact = cj.pulses.PiecewiseConstant(values, 2), np.asarray(PACKET)
    for row in values:
        generator = np.tensordot(np.append(1, row), np.asarray(well().generators()), 1)
        exact = scipy.linalg.expm(2 / 7 * generator) @ exact
    pulse = slots if declared else lambda t: slots(t)
    solution = cj.propagate(well(), pulse, PACKET, 2, scheme=Split(), tol=1e-8)
    assert distance(solution.final, exact) <= 1e-8
    assert solution.steps < 100


def error_without_pulse(potential, y0, duration, order, tol, grid=GRID):
    system, pulse = well(potential, grid), cj.pulses.SineSeries(0 * COEFFICIENTS, duration)
    energies, levels = np.linalg.eigh(np.asarray(system.drift))
    exact = levels @ (np.exp(-1j * duration * energies) * (levels.conj().T @ np.asarray(y0)))
    final = cj.propagate(system, pulse, y0, duration, scheme=Split(order), tol=tol).final
    return distance(final, exact)


ROUGH = {
    "wall": lambda x, rng: rng.uniform(1, 30) * (x > rng.uniform(0, 2)),
    "point": lambda x, rng: rng.uniform(-20, 20) * (np.arange(len(x)) == rng.integers(34, 46)),
    "noise": lambda x, rng: 10 ** rng.uniform(-3, 0.5) * rng.normal(size=len(x)),
    "corner": lambda x, rng: rng.uniform(1, 5) * np.abs(x - rng.uniform()),
}


@pytest.mark.parametrize("order", [pytest.param(2, marks=slow), pytest.param(4, marks=slow), 6])
@pytest.mark.parametrize("kind", ROUGH)
def test_tolerance_is_met_in_rough_potentials(kind, order):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        tol, duration = 10 ** rng.uniform(-1 - order, -1), rng.uniform(0.3, 6)
        assert error_without_pulse(ROUGH[kind](GRID.x, rng), PACKET, duration, order, tol) <= tol


@pytest.mark.parametrize("order", [2, pytest.param(4, marks=slow), 6])
def test_tolerance_is_met_where_steps_and_half_steps_resonate(order):
    """A free flight of `revival` changes no state, so on 8 and on 16 steps the kicks add up."""
    revival, flat = 16**2 / np.pi, np.ones(72) / np.sqrt(72)
    ripple = 1e-5 * np.cos(2 * np.pi * GRID.x / 16)
    assert error_without_pulse(ripple, flat, 16 * revival, order, tol=1e-3) <= 1e-3


@slow
def test_a_packet_does_not_fly_past_a_barrier_between_two_kicks():
    grid = cj.FourierGrid(0, 64, 4096)
    packet = grid.state(lambda x: np.exp(-((x - 8) ** 2) / 0.02 + 140j * x))
    system = grid.hamiltonian(lambda x: 300 * np.exp(-((x - 9.5) ** 2) / 0.02))
    exact = cj.propagate(system, None, packet, 0.35, scheme=Split(), steps=600).final
    final = cj.propagate(system, None, packet, 0.35, scheme=Split(2), tol=1e-2).final
    assert distance(final, exact) <= 1e-2


def spread_cost(coefficients, depth, mass, shift, duration, **options):
    """It depends on all that has a derivative, and on the states at several times."""
    system = well(lambda x: depth * x**2 + jnp.cos(x), mass=mass)
    y0 = jnp.column_stack([PACKET * jnp.exp(1j * shift * GRID.x), PACKET[::-1]])
    times = duration * np.array([0, 0.25, 0.25, 1])
    states = cj.propagate(
        system, cj.pulses.SineSeries(coefficients, 2), y0, times, **options
    ).states
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, states.shape)
    return (states * np.exp(1j * phases)).real.sum()


def check_gradient(cost, point):
    both, rng = jax.jit(jax.value_and_grad(cost)), np.random.default_rng(0)
    for index, slope in enumerate(both(point)[1]):
        direction = rng.normal(size=np.shape(slope))
        up, down = (
            both([value + h * direction if i == index else value for i, value in enumerate(point)])
            for h in (1e-5, -1e-5)
        )
        assert np.vdot(slope, direction) == pytest.approx(float(up[0] - down[0]) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("adjoint", ["reversible", pytest.param("checkpoint", marks=slow)])
def test_gradients_match_differences(adjoint):
    point = [COEFFICIENTS, *np.array([0.5, 1.2, 0.3, 1.9])]
    check_gradient(lambda p: spread_cost(*p, scheme=Split(), steps=9, adjoint=adjoint), point)


@slow
def test_gradients_with_absorbing_edges_match_differences():
    def left(point):
        pulse = cj.pulses.SineSeries(point[0], 2)
        final = cj.propagate(absorbing(point[1]), pulse, PACKET, 2, scheme=Split(), steps=9).final
        return jnp.vdot(final, final).real

    check_gradient(left, [COEFFICIENTS, np.float64(20)])


@pytest.mark.parametrize("free_entries", [0, pytest.param(10**6, marks=slow)])
def test_the_replayed_adjoint_against_plain_autodiff(free_entries, monkeypatch):
    """With no room to spare, the 40 steps go in blocks of 3."""
    monkeypatch.setattr(replay, "_FREE_ENTRIES", free_entries)
    rng = np.random.default_rng(0)
    energies = Spectral(*complex_normal(rng, 2, 2, 12), (3, 4))
    stages = Stages(*(0.05 * rng.normal(size=(40, count, 2)) for count in (3, 2)))
    initial, seeds = complex_normal(rng, 12, 2), complex_normal(rng, 4, 12, 2)

    def gradient(adjoint):
        def overlap(energies, stages, initial, stops):
            return (seeds * split_product(energies, stages, initial, stops, adjoint)).real.sum()

        return jax.jit(jax.value_and_grad(overlap, (0, 1, 2)))

    both = gradient("replay"), gradient("checkpoint")
    for stops in ([0, 7, 7, 40], [1, 3, 9, 20], [2, 3, 6, 6], [0, 0, 0, 0]):
        found = (jax.tree.leaves(f(energies, stages, initial, np.array(stops))) for f in both)
        for value, expected in zip(*found, strict=True):
            np.testing.assert_allclose(value, expected, rtol=0, atol=1e-11)


@slow
def test_the_gradient_stores_no_states():
    grid = cj.FourierGrid((-8, -8), (8, 8), (256, 256))
    system, packet = well(lambda x, y: x**2 + y**2, grid), np.ones(grid.size) / 256
    objective = cj.objectives.StateTransfer(packet, packet)

    def room(steps):
        def cost(system, pulse):
            return cj.cost(system, pulse, objective, scheme=Split(), steps=steps)

        program = jax.jit(jax.grad(cost, 1)).lower(system, PULSE).compile()
        return program.memory_analysis().temp_size_in_bytes

    # A step keeps its weights, which are under a hundredth of a state.
    assert (room(410) - room(10)) / 400 < 16 * grid.size / 100


@slow
@pytest.mark.parametrize("points", [(32,), (8, 6), (12, 10), (6, 5, 4)])
def test_small_grids_and_more_dimensions(points):
    grid = cj.FourierGrid(-4, 4, points)
    x = grid.x.reshape(-1, grid.size)
    system = well((x**2).sum(0) / 2 + 0.2 * x[0] * x[-1], grid, mass=np.arange(len(points)) + 1.0)
    y0 = grid.state(np.exp(-((x - 0.5) ** 2).sum(0)))
    final = cj.propagate(system, PULSE, y0, 2, scheme=Split(), tol=1e-9).final
    assert distance(final, by_scipy(system, y0)) <= 1e-9


@slow
def test_ensembles_and_batches():
    members = [well(mass=mass) for mass in (1.0, 1.5)]
    solution = cj.propagate(cj.Ensemble(members), PULSE, PACKET, 2, scheme=Split(), tol=1e-9)
    for member, final in zip(members, solution.final, strict=True):
        assert distance(final, by_scipy(member)) <= 1e-9

    def overlap(mass, duration):
        options = {"scheme": Split(), "steps": solution.steps, "estimate_error": True}
        run = cj.propagate(well(mass=mass), PULSE, PACKET, duration, **options)
        return (PACKET @ run.final).real, run.error

    batch = jax.jit(jax.vmap(jax.value_and_grad(overlap, has_aux=True)))
    (values, errors), slopes = batch(np.array([1, 1.5, 1.5 + 1e-6]), np.full(3, 2.0))
    np.testing.assert_allclose(values[:2], (solution.final @ PACKET).real, atol=1e-12)
    assert slopes[1] == pytest.approx(float(values[2] - values[1]) / 1e-6, rel=1e-4)
    assert errors.max() < 1e-9


@slow
@pytest.mark.filterwarnings("ignore:.*double-precision")
def test_single_precision_does_not_drift_over_many_steps():
    exact, y0 = by_scipy(well()), np.asarray(PACKET)
    with precision(double=False):
        system, pulse = well(), cj.pulses.SineSeries(COEFFICIENTS, 2)
        for options in ({"tol": 1e-4}, {"steps": 2000}):
            final = cj.propagate(system, pulse, y0, 2, scheme=Split(), **options).final
            assert final.dtype == np.complex64
            assert distance(final, exact) < 2e-5


@slow
def test_a_design_is_true_by_another_scheme(tmp_path):
    target = GRID.state(lambda x: np.exp(-((x + 1) ** 2) / 2))
    system, objective = well(lambda x: x**2 / 2), cj.objectives.StateTransfer(PACKET, target)
    options = {"goal": 1e-6, "scheme": Split(), "checkpoint": tmp_path / "run.npz"}
    result = cj.optimize(system, PULSE, objective, progress=False, **options)
    assert result.converged
    true = cj.cost(system, result.pulse, objective, scheme=cj.schemes.Cayley6())
    assert result.cost == pytest.approx(float(true), abs=1e-9)


def test_what_cannot_be_split_is_refused():
    small, line = cj.FourierGrid(-4, 4, 8), cj.FiniteDifferenceGrid(-4, 4, 72)
    x, p = small.operator(small.x), small.momentum()
    for system in (
        cj.Hamiltonian(Z, [X]),
        line.hamiltonian(0, [line.x]),
        small.hamiltonian(0, [x @ p + p @ x]),
    ):
        with pytest.raises(ValueError, match="function of position plus a function of momentum"):
            cj.propagate(system, jnp.sin, np.ones(system.size), 1, scheme=Split())
    with pytest.raises(ValueError, match="master equation"):
        cj.propagate(cj.Lindbladian(well(), []), PULSE, PACKET, 1, scheme=Split())
    with pytest.raises(ValueError, match="Call `propagate`"):
        cj.integrate(lambda t: X, [1, 0], 1, scheme=Split())
    with pytest.raises(ValueError, match="does not run"):
        cj.propagate(well(), PULSE, PACKET, 1, scheme=Split(), engine="native")
    with pytest.raises(ValueError, match="needs a `Hamiltonian`"):
        cj.propagate(absorbing(), PULSE, PACKET, 1, scheme=Split(), adjoint="reversible")
    with pytest.raises(ValueError, match="Pass 2, 4 or 6"):
        Split(3)
