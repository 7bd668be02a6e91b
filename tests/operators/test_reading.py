"""Operators of small integer types, and sparse arrays of JAX's."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import cayley_jax as cj


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, bool])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_small_integers_do_not_overflow(kind, dtype):
    given = np.array([[0, 100], [120, 0]]).astype(dtype)
    a = given.astype(float)
    system = cj.Hamiltonian(0 * a, cj.quadratures(kind(given)))
    np.testing.assert_array_equal(system.controls, [(a + a.T) / 2, 0.5j * (a.T - a)])


@pytest.mark.parametrize("levels", [2, 80])
def test_small_integers_do_not_wrap_around_into_a_hermitian_matrix(levels):
    matrix = scipy.sparse.coo_array((np.int8([-128, 127]), ([0, 1], [1, 0])), (levels, levels))
    with pytest.raises(ValueError, match=r"not Hermitian.*2.6e\+02"):
        cj.Hamiltonian(matrix)


def test_a_small_sparse_array_of_jax_is_read_and_a_large_one_is_refused():
    def corner(levels):
        return BCOO((jnp.array([3.0]), jnp.array([[1, 1]])), shape=(levels, levels))

    np.testing.assert_array_equal(cj.Hamiltonian(corner(2)).drift, [[0, 0], [0, 3]])
    by_rows = BCSR((np.ones(1), np.zeros(1, int), np.arange(101).clip(0, 1)), shape=(100, 100))
    for large in (corner(100), corner(10**6), by_rows):
        for read in (cj.Hamiltonian, cj.Generator, cj.quadratures, cj.from_qutip):
            with pytest.raises(TypeError, match=r"large BC.*SciPy sparse"):
                read(large)
