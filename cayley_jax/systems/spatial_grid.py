"""Particles on grids. A state is a flat unit vector, so every objective works on it."""

import abc
import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import (
    RealLike,
    StateLike,
    as_array,
    as_count,
    as_real,
    is_traced,
    namespace,
    on_host,
    promote,
    required_arguments,
    spoil,
    user_stacklevel,
)
from .._memory import require_memory
from ..operators import Matrix
from .linear import Hamiltonian
from .spaces import CROWDED, Space

# The share of an axis, at each of its ends, that counts as its edge.
_EDGE = 0.04

# A function of position, its values on the grid, or a constant.
FieldLike: TypeAlias = Callable[..., RealLike] | RealLike


@dataclasses.dataclass(frozen=True, init=False)
class SpatialGrid(Space):
    """Evenly spaced points in a box.

    Attributes:
        lower: The lower end of each axis.
        upper: The upper end of each axis.
        points: The number of points along each axis.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    points: tuple[int, ...]

    def __init__(self, lower: RealLike, upper: RealLike, points: int | Sequence[int]):
        try:
            lower, upper, counts = np.broadcast_arrays(np.atleast_1d(lower), upper, points)
            ends = np.array([lower, upper], float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "`lower`, `upper` and `points` must be numbers that are not traced, or tuples of "
                "one length. Give one entry for each axis."
            ) from error
        if ends.ndim != 2 or not (np.isfinite(ends).all() and (ends[0] < ends[1]).all()):
            raise ValueError("`lower` must be below `upper` on every axis. Pass finite ends.")
        object.__setattr__(self, "lower", tuple(ends[0].tolist()))
        object.__setattr__(self, "upper", tuple(ends[1].tolist()))
        object.__setattr__(self, "points", tuple(as_count(n, "points", 2) for n in counts.tolist()))
        require_memory(
            8 * self.size,  # the positions, the operators and a state
            f"A grid of {self.size:.0e} `points`",
            "Take fewer; the grid has the product of those of its axes.",
        )

    @property
    def size(self) -> int:
        """The number of points in all, which is the length of a state."""
        return math.prod(self.points)

    @property
    def x(self) -> Float[np.ndarray, "..."]:
        """The positions: `(points,)` in one dimension, and `(axes, *points)` in more."""
        axes = self._axes()
        return axes[0] if len(axes) == 1 else np.stack(np.meshgrid(*axes, indexing="ij"))

    def hamiltonian(
        self,
        potential: FieldLike,
        controls: Iterable[FieldLike | Matrix] = (),
        mass: RealLike = 1.0,
    ) -> Hamiltonian:
        """Makes the system `-laplacian / (2 mass) + potential(x) + sum_j u_j controls[j](x)`.

        A function of position is called once with all positions: with `x`, or with one argument for
        each axis if it takes as many. An array of values or a constant will do as well. A
        propagation that reaches the edge of the grid, in position or in momentum, gives an
        `EdgeWarning`.

        Args:
            potential: The potential energy, as a real function of position.
            controls: What the pulse's amplitudes multiply. Each is a real function of position, or
                an operator of this grid such as its `momentum()`.
            mass: The particle's mass, or one mass for each axis.

        Returns:
            A `Hamiltonian` whose operators keep the grid's structure.

        Raises:
            TypeError: If the potential or a control is complex.
            ValueError: If one of them has the wrong shape, or a mass is not positive.

        Examples:
            >>> trap = cj.FourierGrid(-8, 8, 64).hamiltonian(lambda x: x**2 / 2, [lambda x: x])
            >>> print(np.round(trap.eigenstates(3)[0], 6))  # n + 1/2
            [0.5 1.5 2.5]
        """
        if isinstance(controls, numbers.Number):
            raise TypeError(f"`controls` cannot be {controls}. Pass a list, and a mass as `mass=`.")
        lone = callable(controls) or getattr(controls, "shape", None) == self.points
        listed = [controls] if lone or isinstance(controls, Matrix) else controls
        operators = [
            control if isinstance(control, Matrix) else self._real(control, f"controls[{j}]")
            for j, control in enumerate(listed)
        ]
        drift = self._drift(
            0.5 / self._read_mass(mass), self._values(potential, "potential", _as_energy)
        )
        return Hamiltonian(drift, operators, _space=self)

    def operator(self, f: FieldLike) -> Matrix:
        """Makes the operator that multiplies by a function of position.

        It serves for `Solution.expect`, for an `Observable` or as a jump. The operators of one grid
        can be added, scaled by numbers, and multiplied with `@`.

        Args:
            f: A function of position as `hamiltonian` takes it, which here may be complex.

        Returns:
            The diagonal operator. `np.asarray` makes it dense.

        Raises:
            ValueError: If `f` does not give one finite value for each point.

        Examples:
            >>> grid = cj.FourierGrid(-8, 8, 64)
            >>> psi = grid.state(lambda x: np.exp(-(x**2) / 2))
            >>> print(f"{np.vdot(psi, grid.operator(lambda x: x**2) @ psi).real:.4f}")
            0.5000
        """
        return self._diagonal(self._values(f, "f", as_array))

    def momentum(self, axis: int = 0) -> Matrix:
        """Makes the momentum operator `-i d/dx` along an axis.

        Args:
            axis: The index of the axis, counted from 0.

        Returns:
            The operator, which can be a control or an observable. `np.asarray` makes it dense.

        Raises:
            ValueError: If the grid has no such axis.

        Examples:
            >>> grid = cj.FourierGrid(-8, 8, 64)
            >>> psi = grid.state(lambda x: np.exp(-(x**2) / 2 + 2j * x))
            >>> print(f"{np.vdot(psi, grid.momentum() @ psi).real:.4f}")
            2.0000
        """
        if as_count(axis, "axis", 0) >= len(self.points):
            raise ValueError(
                f"`axis` is {axis}, but the grid has {len(self.points)}. Count from 0."
            )
        return self._momentum(axis).map(promote)

    def state(self, f: FieldLike) -> Inexact[Array, " n"]:
        """Turns a wave function into a state.

        Args:
            f: A function of position as `hamiltonian` takes it. It may be complex, and need not be
                normalised.

        Returns:
            A flat unit vector, with an entry for each point.

        Raises:
            ValueError: If `f` is zero on the whole grid, or does not give one finite value for each
                point.

        Examples:
            >>> psi = cj.FourierGrid(-8, 8, 64).state(lambda x: np.exp(-(x**2) / 2))
            >>> print(psi.shape, f"{np.linalg.norm(psi):.4f}")
            (64,) 1.0000
        """
        values = on_host(self._values(f, "f", as_array))
        largest = abs(values).max()
        if not is_traced(largest) and largest == 0:
            raise ValueError("`f` is zero on the whole grid. Move it between `lower` and `upper`.")
        return promote(values / largest / namespace(values).linalg.norm(values / largest))

    def density(self, states: StateLike) -> Float[Array, "*batch points"]:
        """Computes the probability density `|psi(x)|^2`, which integrates to 1.

        Args:
            states: A state, or several with the points along the last axis, as `solution.states`
                has them for one ket. Density matrices give their diagonals. Traced ones cannot be
                told from as many kets as there are points, and a warning says so.

        Returns:
            The density of each state, with one axis for each axis of the grid.

        Raises:
            ValueError: If the last axis does not have the grid's size.

        Examples:
            >>> grid = cj.FourierGrid(-8, 8, 64)
            >>> psi = grid.state(lambda x: np.exp(-(x**2) / 2))
            >>> print(f"{grid.density(psi).max():.4f}")  # 1 / sqrt(pi)
            0.5642
        """
        states = as_array(states, "states")
        if states.shape[-1:] != (self.size,):
            raise ValueError(
                f"`states` has shape {states.shape}, but the grid has {self.size} points. Put "
                "them on the last axis."
            )
        if _are_density_matrices(states):
            weights = jnp.diagonal(states, axis1=-2, axis2=-1).real
        else:
            weights = states.real**2 + states.imag**2
        return weights.reshape(*weights.shape[:-1], *self.points) / math.prod(self._spacings())

    def complaints(self, states: Inexact[np.ndarray, "states n parts"]) -> Iterator[str]:
        waves = states.reshape(len(states), *self.points, -1)
        for axis, points in enumerate(self.points):
            rim, along = math.ceil(_EDGE * points), np.moveaxis(waves, axis + 1, -1)
            where = f" along axis {axis}" if len(self.points) > 1 else ""
            outer = _population(along[..., :rim]) + _population(along[..., -rim:])
            if outer > CROWDED and (remedy := self._remedy_at_the_ends(axis)):
                yield (
                    f"The wave packet reaches the edge of the grid in position{where}, with a "
                    f"population of {outer:.0e}. {remedy}"
                )
            if (fastest := _population(self._by_speed(along)[..., -2 * rim :])) > CROWDED:
                yield (
                    f"The wave packet reaches the edge of the grid in momentum{where}, with a "
                    f"population of {fastest:.0e}. Use more `points`."
                )

    def _remedy_at_the_ends(self, axis: int) -> str | None:
        """None if the packet is meant to go there."""
        return "Move `lower` and `upper` further out."

    def _values(self, f: Any, name: str, read: Any) -> Inexact[Array, " n"]:
        if callable(f):
            try:
                f = f(*self.x) if 1 < len(self.points) == required_arguments(f) else f(self.x)
            except (TypeError, ValueError) as error:
                error.add_note(
                    f"`{name}` gets all positions at once. Write `np.where(x > 0, a, b)` for "
                    "`a if x > 0 else b`, and `np.exp` for `math.exp`."
                )
                raise
        values = read(f, name)
        if values.shape not in ((), self.points, (self.size,)):
            raise ValueError(
                f"`{name}` gives shape {values.shape}, but the grid has {self.points}. Give one "
                "value for each point."
            )
        xp = namespace(values)
        return promote(xp.broadcast_to(xp.ravel(values), self.size))

    def _real(self, f: Any, name: str) -> Matrix:
        return self._diagonal(self._values(f, name, _as_energy))

    def _read_mass(self, mass: Any) -> Any:
        given = as_real(mass, "mass")
        if given.shape not in ((), (len(self.points),)):
            raise ValueError(f"`mass` has shape {given.shape}. Pass one number, or one an axis.")
        if is_traced(given):
            return spoil(given, given > 0) * np.ones(len(self.points))
        if np.min(np.asarray(given)) <= 0:
            raise ValueError(f"`mass` cannot be {mass}. Pass a positive number.")
        return np.asarray(given) * np.ones(len(self.points))

    def _spacings(self) -> list[float]:
        return [float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self._axes()]

    @abc.abstractmethod
    def _axes(self) -> list[np.ndarray]: ...

    @abc.abstractmethod
    def _diagonal(self, values: Inexact[Array, " n"]) -> Matrix: ...

    @abc.abstractmethod
    def _momentum(self, axis: int) -> Matrix: ...

    @abc.abstractmethod
    def _drift(self, scales: Float[Array, " axes"], potential: Float[Array, " n"]) -> Matrix:
        """`potential - sum_a scales[a] d^2/dx_a^2`."""

    @staticmethod
    @abc.abstractmethod
    def _by_speed(waves: np.ndarray) -> np.ndarray:
        """Amplitudes along the last axis, from the least modulus of momentum to the greatest."""


def _as_energy(values: Any, name: str) -> Array:
    energies = as_array(values, name)
    if jnp.iscomplexobj(energies):
        raise TypeError(
            f"`{name}` must be real, but is complex. To absorb, use `Generator.from_hamiltonian` "
            "with the drift `system.drift - 1j * grid.operator(rate)`."
        )
    return energies


def _are_density_matrices(states: Array) -> bool:
    """Square and Hermitian, with a norm of at most 1, where as many kets would have `sqrt(n)`."""
    if states.shape[-2:] != 2 * states.shape[-1:]:
        return False
    if is_traced(states):
        warnings.warn(
            "The traced `states` are square, and each row is taken for a ket. If they are density "
            "matrices, use their diagonals. If they are kets, map over them with `jax.vmap`.",
            stacklevel=user_stacklevel(),
        )
        return False
    matrices = np.asarray(states)
    errors = np.linalg.norm(matrices - matrices.conj().mT, axis=(-2, -1))
    norms = np.linalg.norm(matrices, axis=(-2, -1))
    return not (np.any(errors > 1e-3 * norms) or np.any(norms > 1.1))


def _population(amplitudes: np.ndarray) -> float:
    """The largest of any state."""
    return float((np.abs(amplitudes) ** 2).reshape(len(amplitudes), -1).sum(axis=1).max())
