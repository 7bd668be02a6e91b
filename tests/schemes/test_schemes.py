import numpy as np
import pytest
import scipy.linalg

import cayley_jax as cj
from cayley_jax.schemes import CFCT, CFET4, CMT, MILNE, Cayley4, Cayley6, CommutatorFree, Quadrature
from tests.support import UP, DrivenSpin, X, Z, by_exponentials, error, precision

SIMPSON = Quadrature([0, 0.5, 1], [1 / 6, 2 / 3, 1 / 6])


def example_error(steps, scheme, engine=None):
    end = DrivenSpin.duration
    if engine is None:
        solution = cj.integrate(DrivenSpin.generator, np.eye(2), end, scheme=scheme, steps=steps)
    else:
        arguments = DrivenSpin.system(), DrivenSpin.pulse, np.eye(2), end
        solution = cj.propagate(*arguments, scheme=scheme, steps=steps, engine=engine)
    return np.linalg.norm(solution.final - DrivenSpin.exact(end), 2)


@pytest.mark.slow
@pytest.mark.parametrize("engine", [None, "auto"], ids=["integrate", "propagate"])
@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (cj.schemes.CrankNicolson(), 2),
        (CFCT(), 4),
        (CMT(), 4),
        (CFET4(), 4),
        (CFET4(MILNE), 4),
        (Cayley4(), 4),
        (Cayley4(MILNE), 4),
        (Cayley6(), 6),
        (Cayley6(degree=4), 6),
    ],
)
def test_order(scheme, order, engine):
    coarse, fine = (example_error(steps, scheme, engine) for steps in (400, 800))
    assert scheme.order == order
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("engine", [None, "auto"], ids=["integrate", "propagate"])
@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (CFCT(), [9.465e-4, 5.933e-5, 3.710e-6]),
        (CMT(), [1.998e-4, 1.250e-5, 7.814e-7]),
        (CFET4(), [4.611e-5, 2.884e-6, 1.803e-7]),
        (CFCT(MILNE), [9.275e-4, 5.813e-5, 3.635e-6]),
        (CMT(MILNE), [1.806e-4, 1.130e-5, 7.063e-7]),
    ],
)
def test_the_error_table_of_example_1(scheme, expected, engine):
    errors = [example_error(steps, scheme, engine) for steps in (500, 1000, 2000)]
    np.testing.assert_allclose(errors, expected, rtol=5e-4)


def test_a_users_table_runs_on_both_engines(engine):
    """Suzuki's five real stages; a stage of length w about x sees the moments (w, w (2x - 1))."""
    w = np.array([1, 1, -(4 ** (1 / 3)), 1, 1]) / (4 - 4 ** (1 / 3))
    rows = np.column_stack([w, w * (2 * np.cumsum(w) - w - 1)])
    scheme = CommutatorFree(rows, order=4, quadrature=SIMPSON)
    coarse, fine = (example_error(steps, scheme, engine) for steps in (400, 800))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)


def test_nodes_on_an_edge_sample_their_own_slot(engine):
    values = np.random.default_rng(0).normal(size=7)
    expected = by_exponentials([Z + u * X for u in values], np.linspace(0, 0.7, 8), UP, [0.7])[0]
    arguments = cj.Hamiltonian(Z, [X]), cj.pulses.PiecewiseConstant(values, 0.7), UP, 0.7
    solution = cj.propagate(*arguments, scheme=Cayley4(SIMPSON), steps=140, engine=engine)
    assert error(solution.final, expected) < 1e-11


def test_published_schemes_take_out_no_energy():
    h = np.diag([3.0, 5.0])
    solution = cj.propagate(
        cj.Hamiltonian(h), None, np.eye(2), 1, scheme=cj.schemes.CrankNicolson(), steps=1
    )
    assert (
        error(solution.final, np.linalg.solve(np.eye(2) + 0.5j * h, np.eye(2) - 0.5j * h)) < 1e-15
    )


@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_pade_poles(degree):
    poles = np.array(cj.schemes.pade_poles(degree))

    def miss(z):
        return abs(np.prod((1 + poles.conj() * z) / (1 - poles * z)) - np.exp(z))

    z = 0.2j * degree
    assert np.log2(miss(2 * z) / miss(z)) == pytest.approx(2 * degree + 1, abs=0.2)


def test_a_higher_degree_pays_under_large_constant_energies():
    def miss(scheme, steps):
        solution = cj.propagate(cj.Hamiltonian(20 * X), None, UP, 1, scheme=scheme, steps=steps)
        return error(solution.final, scipy.linalg.expm(-20j * X) @ UP)

    assert miss(Cayley6(degree=4), 15) < miss(Cayley6(), 20) / 50  # 300 solves each
    with pytest.raises(ValueError, match="`degree` 2 is too low"):
        Cayley6(degree=2)


def test_quadrature_orders():
    assert [rule.order for rule in (cj.schemes.GAUSS, MILNE, SIMPSON)] == [4, 4, 4]
    assert [cj.schemes.gauss(points).order for points in (1, 3, 8)] == [2, 6, 16]
    np.testing.assert_allclose(MILNE.moments(2)[1], [-1, 0, 1], atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["native", "scan"])
def test_the_norm_holds_for_a_million_steps(engine):
    options = {"scheme": CFCT(), "steps": 10**6, "engine": engine}
    driven = cj.propagate(DrivenSpin.system(), DrivenSpin.pulse, UP, 1e4, **options)
    constant = cj.propagate(cj.Hamiltonian(0.3 * Z + 0.2 * X), None, UP, 100, **options)
    for solution in (driven, constant):
        assert abs(np.linalg.norm(solution.final) - 1) < 1e-10
    assert error(constant.final, scipy.linalg.expm(-100j * (0.3 * Z + 0.2 * X))[:, 0]) < 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*double-precision")
def test_the_rounding_of_many_short_exponentials_does_not_add_up():
    with precision(double=False):
        qubit = cj.Hamiltonian([[0, 1], [1, 0]])
        final = cj.propagate(qubit, None, [1, 0], 4, scheme=cj.schemes.CFET4(), steps=4000).final
    np.testing.assert_allclose(final, [np.cos(4), -1j * np.sin(4)], atol=1e-5)
