"""The choice between the series and its fallback changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import cayley_jax as cj
from tests.open_reference import LOWER
from tests.support import UP, X, Z

slow = pytest.mark.slow


@pytest.mark.parametrize("rate", [127, 129, 3000])
def test_one_long_step_of_decay(rate):
    final = cj.propagate(cj.Generator([[-rate, 0], [rate, 0]]), None, UP, 1, steps=1).final
    np.testing.assert_allclose(final, [np.exp(-rate), 1], atol=1e-12)


@slow
def test_a_step_too_long_for_the_fallback_is_warned_of():
    with pytest.warns(UserWarning, match="`steps` are too stiff"):
        cj.propagate(cj.Generator([[-1e8, 0], [1e8, 0]]), None, UP, 1, steps=1)


def lossy(rate):
    return cj.Generator.from_hamiltonian(jnp.diag(jnp.array([0, -1j * rate])) + 50 * X)


def damped(frequency, rate):
    return cj.Lindbladian(cj.Hamiltonian(frequency * Z / 2), [rate**0.5 * LOWER])


@slow
@pytest.mark.parametrize("stiffest", [600, 1e8])
def test_a_lossy_member_of_a_batch_is_not_spoiled_by_a_stiff_one(stiffest):
    def final(rate):
        return cj.propagate(lossy(rate), None, UP, 1, steps=2).final

    expected = scipy.linalg.expm(np.asarray(lossy(0.1).drift))[:, 0]
    assert expected[0].real == pytest.approx(0.91765, abs=1e-5)
    np.testing.assert_allclose(jax.vmap(final)(np.array([0.1, stiffest]))[0], expected, atol=1e-12)


@slow
@pytest.mark.parametrize("as_ensemble", [False, True])
def test_each_open_member_goes_its_own_way(as_ensemble):
    def final(system):
        return cj.propagate(system, None, np.ones(2) / 2**0.5, 1, steps=52).final

    batch = jax.vmap(damped)(np.array([200.0, 1]), np.array([0.01, 1e6]))
    finals = final(cj.Ensemble(batch)) if as_ensemble else jax.vmap(final)(batch)
    assert finals[0, 0, 1] == pytest.approx(np.exp(-200j - 0.005) / 2, abs=1e-12)
    np.testing.assert_allclose(finals[1], np.diag([1, 0]), atol=1e-9)


@slow
def test_a_batch_of_durations_skips_the_substeps_that_no_member_needs():
    """Otherwise each step takes all 32,768 of them, and this runs for hours."""

    def left(rate, duration):
        pulse = cj.pulses.SineSeries([0.0], duration)
        system = cj.Lindbladian(cj.Hamiltonian(Z / 2, [X / 2]), [rate**0.5 * LOWER])
        return cj.propagate(system, pulse, [0, 1], duration, steps=12, engine="scan").final[1, 1]

    rates, durations = np.array([[0.05, 2, 130], [3.7, 3.8, 3.9]])
    found = jax.jit(jax.vmap(left))(rates, durations)
    np.testing.assert_allclose(found, np.exp(-rates * durations), atol=1e-12)


@slow
def test_the_hessian_where_the_whole_equation_vanishes():
    def population(amplitude):
        system = cj.Lindbladian(cj.Hamiltonian(0 * Z, [X]), [0 * LOWER])
        pulse = cj.pulses.PiecewiseConstant([amplitude], 1)
        return cj.propagate(system, pulse, UP, 1, steps=1, adjoint="checkpoint").final[1, 1].real

    assert jax.hessian(population)(0.0) == pytest.approx(2)  # of sin^2
