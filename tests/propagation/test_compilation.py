"""New values of the same shapes run the programs that are already compiled."""

import logging

import jax
import numpy as np
import pytest

import cayley_jax as cj
from tests.support import hermitian, unit_columns

PULSES = {
    "sines": cj.pulses.SineSeries,
    "spline": lambda values, duration: cj.pulses.BSpline(values, duration, (-duration, duration)),
    "slots": cj.pulses.PiecewiseConstant,
}


@pytest.mark.parametrize("shape", PULSES)
def test_propagate_compiles_once(shape, caplog):
    def compilations(seed):
        rng = np.random.default_rng(seed)
        system = cj.Hamiltonian(hermitian(rng, 3), [hermitian(rng, 3)])
        duration = 2 + rng.random()
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            pulse = PULSES[shape](rng.random(5), duration)
            for options in ({"steps": 20}, {"tol": 1e-7}):
                cj.propagate(system, pulse, unit_columns(rng, 3, 2), duration, **options)
        return [message for message in caplog.messages if message.startswith("Compiling")]

    assert compilations(0)
    assert [compilations(seed) for seed in range(1, 9)] == [[]] * 8
