"""Quadratic Lie groups."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._inputs import as_array, as_count, is_traced, promote, read_square
from .._memory import require_memory


class QuadraticGroup(eqx.Module):
    """The Lie group of the matrices X with `X J X^H = J`.

    Its algebra is the matrices W with `W J + J W^H = 0`. A Cayley scheme keeps a solution in such a
    group, and this class measures how well.

    Args:
        form: The invertible matrix J.
        real: Whether the members must also be real.

    Raises:
        ValueError: If `form` is not square, or is singular.

    Examples:
        >>> su11 = cj.lie.QuadraticGroup(np.diag([1, -1]))
        >>> squeeze = np.array([[np.cosh(1), 1j * np.sinh(1)], [-1j * np.sinh(1), np.cosh(1)]])
        >>> print(su11.group_defect(squeeze) < 1e-14)
        True
    """

    form: Inexact[Array, "n n"]
    real: bool = eqx.field(static=True)

    def __init__(self, form: ArrayLike, real: bool = False):
        self.form = promote(read_square(form, "form"))
        self.real = real
        if not is_traced(self.form) and np.linalg.slogdet(np.asarray(self.form)).sign == 0:
            raise ValueError("`form` is singular. Pass an invertible matrix J.")

    @jax.default_matmul_precision("highest")
    def group_defect(self, matrix: ArrayLike) -> Float[Array, "..."]:
        """Measures how far a matrix X is from the group.

        Args:
            matrix: An `(n, n)` matrix, or a batch of them such as `solution.states`.

        Returns:
            The Frobenius norm of `X J X^H - J` for each matrix. In a real group, the imaginary part
            of X counts too.

        Raises:
            ValueError: If the matrices do not have the group's size.

        Examples:
            >>> print(cj.lie.unitary(2).group_defect(np.diag([1, 2])))  # 2^2 - 1
            3.0
        """
        x = self._read(matrix)
        return self._defect(x @ self.form @ x.conj().mT - self.form, x)

    @jax.default_matmul_precision("highest")
    def algebra_defect(self, matrix: ArrayLike) -> Float[Array, "..."]:
        """Measures how far a matrix W is from the group's Lie algebra.

        Args:
            matrix: An `(n, n)` matrix, or a batch of them.

        Returns:
            The Frobenius norm of `W J + J W^H` for each matrix. In a real group, the imaginary part
            of W counts too.

        Raises:
            ValueError: If the matrices do not have the group's size.

        Examples:
            >>> h, group = np.diag([0, 1]), cj.lie.unitary(2)
            >>> print(group.algebra_defect(-1j * h), group.algebra_defect(h))
            0.0 2.0
        """
        w = self._read(matrix)
        return self._defect(w @ self.form + self.form @ w.conj().mT, w)

    def _read(self, matrix: ArrayLike) -> Array:
        array = as_array(matrix, "matrix")
        if array.shape[-2:] != self.form.shape:
            raise ValueError(
                f"`matrix` has shape {array.shape}, but the group's members have shape "
                f"{self.form.shape}. Build the group with the size of your matrices."
            )
        return array

    def _defect(self, residual: Array, matrix: Array) -> Array:
        """The Frobenius norm, of the imaginary part too if there should be none."""
        if self.real:
            residual = jnp.concatenate([residual, matrix.imag], axis=-1)
        squared = jnp.sum((residual * residual.conj()).real, axis=(-2, -1))
        exact = squared == 0  # where the square root has no gradient
        return jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, squared)))


def unitary(size: int) -> QuadraticGroup:
    """Makes the unitary group, in which the propagators of a closed quantum system lie.

    Args:
        size: The number of rows of its matrices.

    Returns:
        The `QuadraticGroup` with `J = I`.

    Examples:
        >>> print(cj.lie.unitary(2).group_defect(np.diag([1, 1j])))
        0.0
    """
    return QuadraticGroup(np.eye(_read_size(size), dtype=int))


def orthogonal(size: int) -> QuadraticGroup:
    """Makes the orthogonal group, of rotations and reflections.

    Args:
        size: The number of rows of its matrices.

    Returns:
        The real `QuadraticGroup` with `J = I`.

    Examples:
        >>> print(cj.lie.orthogonal(2).group_defect(np.array([[0, -1], [1, 0]])))
        0.0
    """
    return QuadraticGroup(unitary(size).form, real=True)


def symplectic(size: int) -> QuadraticGroup:
    """Makes the real symplectic group, in which the flows of linear classical mechanics lie.

    Args:
        size: The number of rows of its matrices, which is twice the number of modes.

    Returns:
        The real `QuadraticGroup` with `J = [[0, I], [-I, 0]]`.

    Raises:
        ValueError: If `size` is odd.

    Examples:
        >>> free_flight = np.array([[1, 3], [0, 1]])
        >>> print(cj.lie.symplectic(2).group_defect(free_flight))
        0.0
    """
    if _read_size(size) % 2:
        raise ValueError(f"`size` must be even, but is {size}. Pass twice the number of modes.")
    return QuadraticGroup(np.kron([[0, 1], [-1, 0]], np.eye(size // 2, dtype=int)), real=True)


def _read_size(size: int) -> int:
    size = as_count(size, "size")
    require_memory(4 * size**2, f"A group of `size={size}`", "Lower it.")
    return size


def lorentz() -> QuadraticGroup:
    """Makes the Lorentz group O(3, 1), with time as the last coordinate.

    Returns:
        The real `QuadraticGroup` with `J = diag(1, 1, 1, -1)`.

    Examples:
        >>> boost = np.eye(4)
        >>> boost[2:, 2:] = [[1.25, 0.75], [0.75, 1.25]]  # to 0.6 of the speed of light
        >>> print(cj.lie.lorentz().group_defect(boost))
        0.0
    """
    return QuadraticGroup(np.diag([1, 1, 1, -1]), real=True)
