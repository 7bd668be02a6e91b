"""Systems that are linear in the state and in the pulse."""

import abc
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._inputs import is_traced, promote, read_square, spoil


class System(eqx.Module):
    """`y' = (G_0 + sum_j u_j(t) G_j) y`, with the G made from `drift` and `controls`."""

    drift: Inexact[Array, "n n"]
    controls: Inexact[Array, "controls n n"]

    def __init__(self, drift: Any, controls: Iterable[Any] = ()):
        self.drift = self._read(drift, "drift")
        operators = [
            self._read(operator, f"controls[{j}]") for j, operator in enumerate(_listed(controls))
        ]
        for j, operator in enumerate(operators):
            if operator.shape != self.drift.shape:
                raise ValueError(
                    f"`controls[{j}]` has shape {operator.shape}, but `drift` has shape "
                    f"{self.drift.shape}. Extend each operator to the whole space, with `kron`."
                )
        with jax.ensure_compile_time_eval():
            self.controls = jnp.array(operators).reshape(len(operators), *self.drift.shape)

    @property
    def size(self) -> int:
        """The dimension of the state."""
        return self.drift.shape[-1]

    @abc.abstractmethod
    def generators(self) -> Inexact[Array, "controls+1 n n"]:
        """`G_0, G_1, ...`."""

    def _read(self, operator: Any, name: str) -> Array:
        return promote(read_square(operator, name))


class Generator(System):
    """`y' = (drift + sum_j u_j(t) controls[j]) y`, for any square matrices."""

    def __init__(self, drift: Any, controls: Iterable[Any] = ()):
        super().__init__(drift, controls)

    def generators(self) -> Inexact[Array, "controls+1 n n"]:
        return jnp.concatenate([self.drift[None], self.controls])


class Hamiltonian(System):
    """`i y' = (drift + sum_j u_j(t) controls[j]) y`, for Hermitian operators.

    Units have hbar = 1, so energies are angular frequencies.
    """

    def __init__(self, drift: Any, controls: Iterable[Any] = ()):
        super().__init__(drift, controls)

    def generators(self) -> Inexact[Array, "controls+1 n n"]:
        operators = jnp.concatenate([self.drift[None], self.controls])
        # `tree_at` and `apply_updates` make systems that no constructor has seen.
        hermitian = jax.vmap(lambda h: _is_hermitian(h, h.dtype))(operators)
        return -1j * spoil(operators, hermitian.all())

    def _read(self, operator: Any, name: str) -> Array:
        matrix = read_square(operator, name)
        given = matrix.dtype if matrix.dtype.kind in "fc" else float
        matrix = promote(matrix) if is_traced(matrix) else matrix * np.float64(1)
        hermitian, error = _is_hermitian(matrix, given), (matrix - matrix.conj().T) / 2
        if is_traced(matrix):
            return spoil(promote(matrix - jax.lax.stop_gradient(error)), hermitian)
        if not hermitian:
            raise ValueError(
                f"`{name}` is not Hermitian: it differs from its conjugate transpose by "
                f"{2 * np.abs(error).max():.1e}. Pass `(h + h.conj().T) / 2`, or use `Generator` "
                "for dynamics that are not unitary."
            )
        return promote(matrix - error)


def _is_hermitian(matrix: Any, precision: Any) -> Any:
    """To three quarters of the digits, which allows for the rounding in a change of basis."""
    tolerance = float(np.finfo(precision).eps) ** 0.75
    return abs(matrix - matrix.conj().T).max() <= tolerance * abs(matrix).max()


def _listed(controls: Any) -> list[Any]:
    if len(getattr(controls, "shape", ())) == 2 or not isinstance(controls, Iterable):
        raise TypeError("`controls` must be a list of operators. For one, pass `[operator]`.")
    return list(controls)
