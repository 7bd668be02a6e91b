"""Bad input gets an error that names the argument and then the remedy."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import cayley_jax as cj
from cayley_jax import Hamiltonian, integrate, lie, schemes
from cayley_jax.objectives import Gate, StateTransfer
from cayley_jax.pulses import BSpline, Function, PiecewiseConstant, SineSeries
from tests.support import UP, X, Z

SYSTEM, PULSE = Hamiltonian(Z, [X]), SineSeries([1], 1)


def propagate(system=SYSTEM, pulse=PULSE, y0=UP, times=1, **options):
    return cj.propagate(system, pulse, y0, times, **options)


def optimize(pulse=PULSE, objective=None, **options):
    return cj.optimize(SYSTEM, pulse, objective or Gate(X), **options)


def nested(depth):
    return functools.reduce(lambda inner, _: [inner], range(depth), 1.0)


CASES = {
    r"`A` takes more arguments.*lambda t:": lambda: integrate(lambda t, y: y, UP, 1),
    r"`steps=1000000000000` would take.*fewer": lambda: propagate(steps=10**12),
    r"`steps=10000000000` would take.*fewer": lambda: optimize(steps=10**10),
    r"states at 1000000 `times` would take.*fewer": lambda: propagate(
        Hamiltonian(scipy.sparse.eye_array(10**5)), None, np.eye(1, 10**5)[0], np.arange(10**6)
    ),
    r"1e\+12 `points` would take.*fewer": lambda: cj.FourierGrid(0, 1, (10**6, 10**6)),
    r"40 `spins` would take": lambda: cj.models.chain(40),
    r"`size=1000000` would take": lambda: lie.unitary(10**6),
    r"`degree` can be at most 128": lambda: schemes.Cayley6(10**9),
    r"`points` can be at most 1024": lambda: schemes.gauss(10**9),
    r"`exponent` can be at most 1024": lambda: cj.FourierGrid(0, 1, 4).momentum() ** 10**9,
    r"`y0` has lists nested over 32 deep": lambda: propagate(y0=nested(2000)),
    r"`periodic` cannot be": lambda: cj.FourierGrid(0, 1, 4, periodic=(True, False)),
    r"`drift` is not Hermitian.*Generator": lambda: Hamiltonian([[0, 1], [0, 0]]),
    r"`controls\[1\]` is not Hermitian.*Pass": lambda: Hamiltonian(Z, [X, 1e-9j * X]),
    r"`drift` must be a square.*Pass": lambda: Hamiltonian(np.ones((2, 3))),
    r"`drift` contains NaN.*finite": lambda: Hamiltonian([[np.nan]]),
    r"`drift` must hold numbers.*Pass": lambda: Hamiltonian("Z"),
    r"`drift` is not a regular.*same length": lambda: Hamiltonian([[1, 0], [0]]),
    r"`controls\[0\]` has shape.*kron": lambda: Hamiltonian(Z, [np.eye(3)]),
    r"`controls` cannot be 1.*list": lambda: Hamiltonian(Z, 1),
    r"`pulse` gives 2 amplitudes.*1 control": lambda: propagate(pulse=PiecewiseConstant([1j], 1)),
    r"`coefficients` contains NaN": lambda: SineSeries([np.nan], 1),
    r"`coefficients` has shape.*at least 2": lambda: BSpline([1], 1),
    r"`duration` cannot be.*positive": lambda: SineSeries([1], -1),
    r"`bounds` must be.*Swap": lambda: BSpline([0, 0], 1, (1, -1)),
    r"`bounds` must be.*NaN": lambda: BSpline([0, 0], 1, (np.nan, 1)),
    r"`bounds` cannot be 1.*\(low, high\)": lambda: BSpline([0, 0], 1, 1),
    r"`bounds` cannot be.*1 control": lambda: BSpline([0, 0], 1, ([-1, -1], [1, 1])),
    r"`bounds` must include zero.*Widen": lambda: BSpline([1, 1], 1, (1, 2)),
    r"`values` exceed `bounds`.*Clip": lambda: PiecewiseConstant([2], 1, (-1, 1)),
    r"`params` must be real": lambda: Function(jnp.multiply, {"a": 1j}, 1),
    r"`dt` must be positive": lambda: PULSE.discretize(0),
    r"`system` cannot be.*Hamiltonian": lambda: propagate(system=Z),
    r"`pulse` cannot be.*PiecewiseConstant": lambda: propagate(pulse=np.ones(3)),
    "`pulse` is None.*has 1 control": lambda: propagate(pulse=None),
    r"`pulse` gives 2.*one for each": lambda: propagate(pulse=lambda t: [t, t]),
    r"`pulse` gives 2 amplitudes": lambda: propagate(pulse=lambda t: jnp.exp(1j * t)),
    r"`pulse` is NaN.*t = 0.5": lambda: propagate(pulse=lambda t: jnp.sqrt(0.5 - t)),
    r"`pulse` is NaN.*Make": lambda: propagate(pulse=lambda t: jnp.log(t - 0.5), steps=2),
    r"trace `pulse`.*jax.numpy": lambda: propagate(pulse=np.sin),
    r"trace `pulse`.*jnp.where": lambda: propagate(pulse=lambda t: 1 if t > 0 else 0),
    r"`y0` has shape \(3,\).*\(2,\)": lambda: propagate(y0=np.ones(3)),
    r"`y0` has shape \(2, 0\)": lambda: propagate(y0=np.ones((2, 0))),
    r"`y0` contains NaN": lambda: propagate(y0=[np.inf, 0]),
    r"`times` must increase.*2 to 1.*Sort": lambda: propagate(times=[0, 2, 1]),
    r"`times` must increase.*-2 to -1.*each direction": lambda: propagate(times=[0, 0, -2, -1]),
    r"`tol` must be a real number": lambda: propagate(tol=np.complex128(1e-3 + 1j)),
    r"`times` has shape \(1,\).*final time": lambda: propagate(times=[1]),
    r"`times` must be real": lambda: propagate(times=1j),
    r"`steps` must be at least 1": lambda: propagate(steps=0),
    r"`steps` must be an integer": lambda: propagate(steps=1.5),
    r"`steps` or `tol`, not both": lambda: propagate(steps=1, tol=1e-3),
    r"`tol` cannot be.*positive": lambda: propagate(tol=np.nan),
    r"`scheme` cannot be.*instance": lambda: propagate(scheme=schemes.CFCT),
    r"`engine` cannot be.*native": lambda: propagate(engine="gpu"),
    r"`adjoint` cannot be.*reversible": lambda: propagate(adjoint="backsolve"),
    r"native.*needs a `Hamiltonian`": lambda: propagate(scheme=schemes.CMT(), engine="native"),
    r"native.*only its own adjoint": lambda: propagate(engine="native", adjoint="checkpoint"),
    r"reversible.*needs a": lambda: integrate(lambda t: X, UP, 1, adjoint="reversible"),
    r"`A` must be a function": lambda: integrate(X, UP, 1),
    r"`A` returned shape.*square": lambda: integrate(lambda t: UP, UP, 1),
    r"`A` is NaN": lambda: integrate(lambda t: jnp.sqrt(-t) * X, UP, 1, steps=2),
    r"`target` is not unitary.*normalisation": lambda: Gate(X + Z),
    r"`target` is not a unit vector.*norm": lambda: StateTransfer(UP, [1, 1]),
    r"`initial` has 2 entries, but `target` has 3": lambda: StateTransfer(UP, [1, 0, 0]),
    r"`subspace` cannot be.*distinct": lambda: Gate(X, [1, 1]),
    r"`subspace` has shape.*2 indices": lambda: Gate(X, [0, 1, 2]),
    r"`subspace` are not orthonormal": lambda: Gate(X, np.ones((3, 2))),
    r"`subspace` names level 2.*from 0": lambda: cj.cost(SYSTEM, PULSE, Gate(X, [1, 2])),
    r"`target` has 4 rows.*`subspace`": lambda: optimize(objective=Gate(np.eye(4))),
    r"(?s)`objective` cannot be.*Gate": lambda: cj.cost(SYSTEM, PULSE, X),
    r"`pulse` cannot be.*pulses.Function": lambda: optimize(pulse=jnp.sin),
    r"`optimizer` cannot be.*optax.adam\(": lambda: optimize(optimizer=optax.adam),
    r"`pulse` gives 8.*\(count, controls\)": lambda: optimize(
        BSpline(np.zeros((2, 8)), 1, (-1, 1))
    ),
    r"nothing to optimise.*`params`": lambda: optimize(Function(lambda _, t: t, None, 1)),
    r"`f\(params, t\)`": lambda: propagate(pulse=Function(lambda t: t, None, 1)),
    r"`goal` is NaN": lambda: optimize(goal=np.nan),
    r"`weights` must sum to 1": lambda: schemes.Quadrature([0.2, 0.8], [1, 1]),
    r"`nodes` must lie in": lambda: schemes.Quadrature([-0.5, 0.5], [0.5, 0.5]),
    r"`quadrature` has order 2.*gauss\(2\)": lambda: schemes.CFCT(schemes.gauss(1)),
    r"`rows` and `poles` advance": lambda: schemes.CommutatorFree([[0.33333333]] * 3, order=2),
    r"`rows` cannot be.*real": lambda: schemes.CommutatorFree([[1j]], order=2),
    r"`poles` cannot be.*conjugate": lambda: schemes.CommutatorFree([[1]], [0.5 + 1j], order=2),
    r"`pole` must be.*real part": lambda: lie.cayley(X, 1j),
    r"`form` is singular": lambda: lie.QuadraticGroup(np.ones((2, 2))),
    r"`size` must be even": lambda: lie.symplectic(3),
    r"`matrix` has shape": lambda: lie.lorentz().group_defect(X),
    r"`b` is \(3, 3\).*one size": lambda: lie.bch(X, np.eye(3)),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()
