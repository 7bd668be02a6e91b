"""Whatever goes wrong in the midst of a search, its best pulse comes back."""

import dataclasses
import errno

import numpy as np
import pytest
import threadpoolctl

import cayley_jax as cj
from cayley_jax.objectives import Gate, StateTransfer
from cayley_jax.optimization.methods.damped_step import one_thread
from cayley_jax.penalties import Energy
from cayley_jax.pulses import BSpline, Function, SineSeries
from cayley_jax.storage import archive
from tests.reference import optimize, true_cost
from tests.support import X, Z

slow = pytest.mark.slow
Q, BARE = cj.Hamiltonian(Z / 2, [X / 2]), cj.Hamiltonian(0 * Z, [X / 2])


@slow
@pytest.mark.parametrize("minimize", [None, Energy()])
def test_a_pulse_beyond_its_limits_is_not_traded_for_a_useless_guess(minimize):
    guess, limits = BSpline(np.full(12, 0.05), 12), cj.Limits(bounds=(-0.47, 0.47))
    result = optimize(guess, Q, Gate(X), limits=limits, minimize=minimize, max_iterations=8)
    assert result.cost == pytest.approx(true_cost(Q, result.pulse, Gate(X)), abs=1e-8)
    assert result.cost < 0.1
    peak = np.abs(result.pulse(np.linspace(0, 12, 10**4))).max()
    assert ("exceeds `bounds`" in result.message) == (peak > 0.47)


@slow
@pytest.mark.filterwarnings("ignore:An error ended a search")
def test_a_rate_that_the_search_takes_below_zero():
    system = cj.Lindbladian(cj.Hamiltonian(0 * Z), [], controlled_jumps=[[[0, 1], [0, 0]]])
    guess, stay = SineSeries([1, 0, 0, 0], 2), StateTransfer([0, 1], [0, 1])
    result = optimize(guess, system, stay, limits=cj.Limits(bounds=(0, 5)), max_iterations=3)
    waves = np.arange(1, 5)
    area = np.ravel(result.pulse.coefficients) @ (4 / np.pi / waves * (waves % 2))
    assert result.cost == pytest.approx(1 - np.exp(-area), abs=1e-7)
    assert result.cost < result.history.min() + 0.01 < 0.5


@slow
def test_a_function_that_refuses_its_own_parameters():
    guess = Function(lambda p, t: BSpline(p, 5, bounds=(-0.5, 0.5))(t), np.full(8, 0.2), 5)
    with pytest.warns(UserWarning, match="An error ended a search"):
        result = optimize(guess, BARE, Gate(X))
    assert not result.converged
    assert "ValueError" in result.message
    assert result.cost == pytest.approx(float(cj.cost(BARE, result.pulse, Gate(X))), abs=1e-8)
    assert result.cost < result.history[0] / 2


def test_an_error_in_a_step_keeps_the_best_pulse(monkeypatch):
    def break_the_method(iteration, pulse, cost):
        if iteration == 2:
            monkeypatch.setattr("cayley_jax.optimization.methods.automatic.Automatic.step", None)

    with pytest.warns(UserWarning, match="An error ended a search.*TypeError"):
        result = optimize(callback=break_the_method)
    assert result.iterations == 2
    assert result.cost == pytest.approx(result.history.min(), rel=1e-3)
    assert result.cost < result.history[0]


def test_a_disk_that_fills_does_not_end_the_search(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(iteration, pulse, cost):
        monkeypatch.setattr(archive, "write", full)

    with pytest.warns(UserWarning, match="`checkpoint` could not be written") as caught:
        result = optimize(checkpoint=tmp_path / "run", callback=fill_the_disk)
    assert result.converged
    assert len(caught) == 1
    monkeypatch.undo()
    np.testing.assert_array_equal(optimize(checkpoint=tmp_path / "run").history, result.history)


def test_a_result_is_saved_before_its_steps_are_searched_for(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    result = optimize()
    with pytest.raises(KeyboardInterrupt):
        dataclasses.replace(result, steps=interrupt).save(tmp_path / "result")
    assert cj.load(tmp_path / "result").cost == result.cost


def test_searches_that_overlap_give_blas_its_threads_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        one_thread.__enter__()
        one_thread.__enter__()  # as a second thread would, which then outlasts the first
        one_thread.__exit__()
        assert threadpoolctl.threadpool_info() != before
        one_thread.__exit__()
        assert threadpoolctl.threadpool_info() == before
