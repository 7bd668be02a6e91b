"""Products alone give what one solve after another does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import cayley_jax as cj
from cayley_jax.engines import leja, polynomial, reversible, scan
from cayley_jax.operators import Dense
from tests.support import complex_normal, hermitian, precision, unit_columns

slow = pytest.mark.slow
PADE = cj.schemes.pade_poles


def banded(rng, n, reach):
    """Three generators whose levels are shuffled, so that only the count of entries is regular."""
    order = rng.permutation(n)
    inside = abs(order[:, None] - order) <= reach
    return np.array([-1j * hermitian(rng, n) * inside for _ in range(3)])


def longest_weights(rng, operators, poles, rows):
    weights = rng.uniform(-1, 1, (rows, 3)) * rng.choice([1, 1e-3], (rows, 1))
    norms = abs(weights) @ abs(np.asarray(operators)).sum(axis=-1).max(axis=-1)
    return 0.99 * leja.reach(poles) * weights / norms.max()


@pytest.fixture
def without_solves(monkeypatch):
    """Any other way gives NaN."""

    def by_first(by_walk, by_solves, offers):
        applies, walk = offers[0]
        return jax.tree.map(lambda array: jnp.where(applies, array, jnp.nan), by_walk(walk))

    monkeypatch.setattr(reversible, "_by_first", by_first)


@pytest.mark.parametrize("poles", [(0.5,), (0.25, 0.25), (0.7, -0.2), PADE(3), PADE(8)])
def test_the_interpolant_is_right_to_rounding_on_any_piece_within_reach(poles):
    ends = np.sort(np.random.default_rng(0).uniform(-1, 1, (2, 50)), axis=0)
    ends[:, :3] = [[-1, 1, 0], [1, 1, 0]]
    lowest, highest = leja.reach(poles) * ends
    nodes, differences, degree = jax.device_get(leja.interpolant(poles, lowest, highest))
    z, values = 1j * np.linspace(lowest, highest, 101), 0
    for k in reversed(range(nodes.shape[1])):
        values = np.where(k <= degree, differences[:, k] + (z - nodes[:, k]) * values, 0)
    exact = 1 / np.prod([1 - pole * z for pole in poles], axis=0)
    np.testing.assert_allclose(values, exact, rtol=0, atol=3e-15)


@pytest.mark.usefixtures("without_solves")
@pytest.mark.parametrize(
    ("n", "reach", "poles", "wanted", "stops"),
    [
        (13, 1, PADE(3), (1, 2), [0, 5, 5, 128, 129, 140]),
        pytest.param(20, 2, (0.5,), (0, 1, 2), [3, 7], marks=slow),
        pytest.param(40, 5, PADE(6), (1, 2), [1], marks=slow),
        pytest.param(33, 33, PADE(2), (0, 1, 2), [0, 9], marks=slow),
        pytest.param(70, 1, PADE(3), (1, 2), [4, 20], marks=slow),
    ],
)
def test_against_plain_autodiff(n, reach, poles, wanted, stops):
    rng = np.random.default_rng(n)
    matrices = banded(rng, n, reach)
    operators = Dense(matrices)
    if n > 64:
        drift, *controls = (scipy.sparse.csr_array(1j * matrix) for matrix in matrices)
        operators = cj.Hamiltonian(drift, controls).generators()
    weights = longest_weights(rng, matrices, poles, max(stops) + 3)
    seeds, initial = complex_normal(rng, len(stops), n, 2), unit_columns(rng, n, 2)

    def run(product):
        def overlap(*given):
            states = product(*given, jnp.array(stops), poles)
            return jnp.sum(seeds * states).real, states

        slopes, states = jax.jit(jax.grad(overlap, wanted, True))(operators, weights, initial)
        skew = [each.matrix - each.matrix.conj().mT for each in slopes[:-2]]
        return *skew, *slopes[-2:], states

    for value, expected in zip(run(reversible.product), run(scan.forward), strict=True):
        np.testing.assert_allclose(value, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


@slow
def test_batches_whose_members_differ_in_their_zeros_and_in_their_norms():
    rng, poles, stops = np.random.default_rng(0), PADE(3), jnp.array([2, 9])
    initial = unit_columns(rng, 36, 1)

    def batched(product):
        def overlap(weights, matrices):
            return product(Dense(matrices), weights, initial, stops, poles).real.sum()

        return jax.jit(jax.vmap(jax.value_and_grad(overlap)))

    ours, theirs = batched(reversible.product), batched(scan.forward)
    for reaches, lengths in [((1, 1), (1, 1e-4)), ((1, 36), (1, 1)), ((1, 1), (1, 100))]:
        matrices = np.array([banded(rng, 36, reach) for reach in reaches])
        weights = np.array([longest_weights(rng, each, poles, 9) for each in matrices])
        given = weights * np.array(lengths)[:, None, None], matrices
        for value, expected in zip(ours(*given), theirs(*given), strict=True):
            np.testing.assert_allclose(value, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["charge", "chain", "cavity"])
def test_the_zeros_of_the_usual_problems_are_found(name):
    operators = getattr(cj.models, name)().system.generators()
    assert jax.jit(lambda each: polynomial.Forms(each, each.size).exist)(operators)


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_an_accelerator(platform):
    system, pulse, objective = cj.models.cavity()
    slope = jax.grad(lambda pulse: cj.cost(system, pulse, objective, steps=4))
    assert "top_k" in jax.jit(slope).trace(pulse).lower(lowering_platforms=(platform,)).as_text()


@slow
@pytest.mark.usefixtures("without_solves")
@pytest.mark.filterwarnings("ignore:cayley_jax was given double")
def test_single_precision_keeps_its_digits_over_many_rows():
    def final():
        system, pulse, objective = cj.models.charge()
        initial = objective.initial_state(17)
        return np.asarray(cj.propagate(system, pulse, initial, 10, steps=2000, engine="scan").final)

    exact = final()
    with precision(double=False):
        assert np.linalg.norm(final() - exact, axis=0).max() < 3e-5
    jax.clear_caches()
