import jax
import numpy as np
import pytest
import scipy.sparse

import cayley_jax as cj
from tests.support import UP, X, Y, Z, error


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["list", "jax", "sparse", "qutip", "dynamiqs"])
def test_operators_and_states_of_every_kind(kind):
    if kind == "qutip":
        convert = pytest.importorskip("qutip").Qobj
    elif kind == "dynamiqs":
        with jax.default_matmul_precision(None):
            convert = pytest.importorskip("dynamiqs").asqarray
    else:
        convert = {"list": np.ndarray.tolist, "jax": jax.numpy.array}.get(kind)
        convert = convert or scipy.sparse.csr_array
    system = cj.Hamiltonian(convert(Z), [convert(X), convert(Y)])
    np.testing.assert_array_equal(system.drift, Z)
    np.testing.assert_array_equal(system.controls, [X, Y])
    final = cj.propagate(cj.Hamiltonian(convert(Y)), None, convert(UP[:, None]), 1).final
    assert final.shape == ((2,) if kind in ("qutip", "dynamiqs") else (2, 1))
    assert error(final.ravel(), [np.cos(1), np.sin(1)]) < 1e-8


@pytest.mark.filterwarnings("ignore")
def test_a_list_of_kets_is_a_list_of_columns():
    kets = pytest.importorskip("qutip").sigmay().eigenstates()[1]
    columns = np.hstack([ket.full() for ket in kets])
    for given in (kets, list(kets)):
        np.testing.assert_allclose(cj.objectives.Gate(X, given).initial_state(2), columns)


def test_rounding_in_an_operator_is_removed():
    for dtype, noise in ((np.complex128, 1e-15), (np.complex64, 1e-7)):
        system = cj.Hamiltonian((X + noise * 1j * Z).astype(dtype))
        np.testing.assert_array_equal(system.drift, X)


def test_a_traced_operator_that_is_not_hermitian_gives_nan(engine):
    def final(drift):
        return cj.propagate(cj.Hamiltonian(drift), None, UP, 1, steps=4, engine=engine).final

    states = jax.vmap(final)(np.array([X, X + 1e4 * np.eye(2) + 1e-6j * Z]))
    assert np.isfinite(states).tolist() == [[True, True], [False, False]]
