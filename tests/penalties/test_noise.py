import functools

import jax
import numpy as np
import pytest
from scipy.integrate import simpson

import cayley_jax as cj
from cayley_jax.objectives import Gate
from cayley_jax.penalties import Custom, Sensitivity
from cayley_jax.pulses import BSpline, PiecewiseConstant
from tests.reference import anharmonic, optimize
from tests.support import X, Y, Z, central_difference, dop853, hermitian, in_numpy

slow = pytest.mark.slow
FREE = cj.Hamiltonian(0 * Z, [X / 2, Y / 2])
SLOTS = PiecewiseConstant(np.random.default_rng(0).uniform(-1, 1, (8, 2)), 4)


def penalty_of(system, pulse, objective, penalty):
    return float(
        cj.cost(system, pulse, objective, penalties=penalty) - cj.cost(system, pulse, objective)
    )


def noise_on(pulse, omegas, densities):
    """The infidelity from dephasing, by Simpson's rule on 64 parts of each given interval."""
    dense = np.interp(np.arange(64 * len(omegas) - 63) / 64, np.arange(len(omegas)), omegas)
    response = cj.filter_function(FREE, pulse, Z / 2, dense)
    return simpson(response * np.interp(dense, omegas, densities), x=dense) / (2 * np.pi)


def infidelities(gates, ideal):
    return 1 - abs(np.einsum("ij,...ij", ideal.conj(), gates) / ideal.shape[1]) ** 2


@pytest.mark.slow
def test_free_evolution_and_the_spin_echo():
    omegas, flip = np.array([0.1, 1, 2.5, 7]), 1e-7
    idle = cj.filter_function(FREE, PiecewiseConstant([[0, 0]], 4), Z / 2, omegas)
    np.testing.assert_allclose(idle, np.sin(2 * omegas) ** 2 / omegas**2, rtol=1e-8)

    times, values = [0, 2, 2 + flip, 4], [[0, 0], [np.pi / flip, 0], [0, 0], [0, 0]]
    echo = cj.filter_function(FREE, cj.pulses.Samples(times, values, "hold"), Z / 2, omegas)
    np.testing.assert_allclose(echo, 4 * np.sin(omegas) ** 4 / omegas**2, rtol=1e-4)


@slow
@pytest.mark.parametrize("of_gain", [False, True])
def test_it_agrees_with_the_filter_functions_package(of_gain):
    import filter_functions as ff

    rng, omegas = np.random.default_rng(1), np.geomspace(0.05, 12, 40)
    drift, *controls, error = (
        h - np.trace(h) / 3 * np.eye(3) for h in (hermitian(rng, 3) for _ in range(4))
    )
    values, system = np.asarray(SLOTS.values).T, cj.Hamiltonian(drift, controls)
    noise = [controls[1], values[1]] if of_gain else [error, np.ones(8)]
    theirs = ff.PulseSequence(
        [[drift, np.ones(8)], *map(list, zip(controls, values, strict=True))],
        [noise],
        np.full(8, 0.5),
    )
    operator = 1 if of_gain else error
    expected = theirs.get_filter_function(omegas)[0, 0].real / 3
    np.testing.assert_allclose(
        cj.filter_function(system, SLOTS, operator, omegas), expected, rtol=1e-7
    )
    penalty = Sensitivity(operator, spectrum=(omegas, 1 / omegas))
    dense = np.union1d(omegas, np.linspace(0.05, 12, 20_000))
    expected = ff.infidelity(theirs, np.interp(dense, omegas, 1 / omegas), dense)[0]
    assert penalty_of(system, SLOTS, Gate(np.eye(3)), penalty) == pytest.approx(expected, rel=1e-5)


@slow
def test_it_is_the_mean_infidelity_under_sampled_noise():
    rng, omegas, size = np.random.default_rng(2), np.linspace(0.2, 4, 20), 1e-3
    times = (np.arange(160) + 0.5) / 40
    shares = np.gradient(omegas) * np.pad(np.ones(18), 1, constant_values=0.5) / (2 * np.pi)
    waves = np.sqrt(shares / omegas)[:, None] * np.exp(1j * omegas[:, None] * times)
    noise = size * ((rng.normal(size=(4000, 20)) + 1j * rng.normal(size=(4000, 20))) @ waves).real

    def gates(detunings):
        axes = np.concatenate(
            np.broadcast_arrays(*np.asarray(SLOTS(times)).T[..., None], detunings[..., None]), -1
        )
        angles = np.linalg.norm(axes, axis=-1)[..., None, None] / 80
        steps = (
            np.cos(angles) * np.eye(2)
            - 1j * np.sinc(angles / np.pi) * np.tensordot(axes, [X, Y, Z], 1) / 80
        )
        return functools.reduce(np.matmul, np.moveaxis(steps, -3, 0)[::-1])

    sampled = infidelities(gates(noise), gates(np.zeros(160))).mean()
    penalty = Sensitivity(Z / 2, size**2, spectrum=(omegas, 1 / omegas))
    assert penalty_of(FREE, SLOTS, Gate(X), penalty) == pytest.approx(sampled, rel=0.05)


@slow
def test_a_static_error_with_leakage_for_each_member():
    pulse, errors = BSpline(SLOTS.values, 4), np.diag([0.0, 1, 2])
    members = [anharmonic(3, detuning)[0] for detuning in (0.1, 0.4)]

    def final(member, size):
        system = cj.Hamiltonian(member.drift + size * errors, member.controls)
        return dop853(system, in_numpy(pulse), np.eye(3, 2), [0, 4], pulse.knots())[-1]

    expected = [
        infidelities(np.array([final(m, 1e-4), final(m, -1e-4)]), final(m, 0)).mean() / 1e-8
        for m in members
    ]
    ensemble = cj.Ensemble(members, [1, 3])
    np.testing.assert_allclose(
        cj.filter_function(ensemble, pulse, errors, 0, subspace=[0, 1]), expected, rtol=1e-5
    )
    penalty = penalty_of(ensemble, pulse, Gate(X, [0, 1]), Sensitivity(errors))
    assert penalty == pytest.approx(np.array([0.25, 0.75]) @ expected, rel=1e-5)

    def total(s):
        return cj.cost(
            ensemble,
            pulse.with_duration(4 + s),
            Gate(X, [0, 1]),
            penalties=Sensitivity([0, 1], samples=28),
            steps=28,
        )

    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(
        central_difference(jax.jit(total)), rel=1e-7
    )


@slow
@pytest.mark.parametrize(
    ("operator", "optimizer"), [(Z / 2, None), ([0, 1], None), (Z / 2, "lbfgs")]
)
def test_a_gate_whose_infidelity_grows_as_the_fourth_power(operator, optimizer):
    """As the composite pulses CORPSE (Cummins and Jones, 2000) and BB1 (Wimperis, 1994) achieve."""
    guess = BSpline(np.zeros((12, 2)), 20, (-1, 1)).randomized(0, 0.5)
    result = optimize(
        guess, FREE, Gate(X), goal=1e-12, minimize=Sensitivity(operator), optimizer=optimizer
    )
    assert result.converged
    assert result.method == (optimizer or "gauss-newton")

    def infidelity(size):
        detuning, gain = (0, 1 + size) if isinstance(operator, list) else (size / 5, 1)
        system = cj.Hamiltonian(detuning * Z / 2, gain * FREE.controls)
        return infidelities(
            dop853(system, in_numpy(result.pulse), np.eye(2), [0, 20], guess.knots())[-1], X
        )

    assert np.log2(infidelity(0.02) / infidelity(0.01)) == pytest.approx(4, abs=0.2)


@slow
def test_a_gate_that_resists_one_over_f_noise():
    omegas = np.geomspace(1e-3, 0.3, 12)
    penalty, guess = (
        Sensitivity(Z / 2, spectrum=(omegas, 1 / omegas)),
        BSpline(np.full((12, 2), 0.2), 20, (-1, 1)),
    )
    plain, guarded = (optimize(guess, FREE, Gate(X), minimize=least) for least in (None, penalty))
    before, after = (noise_on(r.pulse, omegas, 1 / omegas) for r in (plain, guarded))
    assert guarded.converged
    assert guarded.penalties[0] == pytest.approx(after, rel=1e-4)
    assert after < before / 50


@slow
def test_a_custom_penalty_is_minimised_and_its_changes_are_noticed(tmp_path):
    def run(**options):
        penalty = Custom(lambda pulse: (np.array([1, price]) * pulse.values**2).sum())
        guess, system = PiecewiseConstant([[0.5, 0.5]], 4), cj.Hamiltonian(0 * Z, [X / 2, X / 2])
        return optimize(guess, system, Gate(X), minimize=penalty, **options)

    price = 3
    result = run(checkpoint=tmp_path / "run")
    assert result.method == "lbfgs"
    np.testing.assert_allclose(
        result.pulse.values[0], np.pi / 4 * np.array([0.75, 0.25]), rtol=2e-3
    )
    price = 4
    with pytest.raises(ValueError, match="what a function of yours returns"):
        run(checkpoint=tmp_path / "run")


BAD = {
    "needs a `Hamiltonian`": lambda: penalty_of(
        cj.Lindbladian(FREE, []), SLOTS, Gate(X), Sensitivity(Z)
    ),
    "has 3 levels": lambda: cj.filter_function(FREE, SLOTS, np.eye(3), [1]),
    r"names the controls \[2\]": lambda: cj.filter_function(FREE, SLOTS, 2, [1]),
    "has no cut-offs": lambda: Sensitivity(Z, spectrum=lambda w: 1 / w),
    "goes back in frequency": lambda: Sensitivity(Z, spectrum=([2, 1], [1, 1])),
    "cannot choose its `samples`": lambda: jax.jit(
        lambda p: cj.cost(FREE, p, Gate(X), penalties=Sensitivity(Z), steps=8)
    )(SLOTS),
    "`f` cannot be": lambda: Custom(1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()
