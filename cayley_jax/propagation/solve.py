"""The entry points, `propagate` and `integrate`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._inputs import (
    RealLike,
    StateLike,
    as_count,
    check_nesting,
    epsilon,
    is_traced,
    promote,
    user_stacklevel,
)
from .._memory import require_memory
from .._progress import waiting
from ..engines.sharding import typed_alike
from ..lie.singular import report_singular
from ..pulses import Pulse
from ..pulses.function import call_traced, read_breakpoints
from ..pulses.pulse import converted
from ..schemes import Scheme
from ..schemes.scheme import Integrator
from ..systems import System
from .backwards import (
    Drive,
    counted_back,
    explaining,
    mirrored,
    mirrored_matrix,
    negated,
    runs_backwards,
)
from .driven import DrivenFlow, check_system
from .edges import check_edges
from .error_control.blind_spots import shortfall
from .error_control.estimate import estimate_on
from .error_control.search import MAX_STEPS, Search, default_tolerance, read_tolerance
from .error_control.survey import Survey, require_finite, surveys
from .flow import Flow, Passage
from .general import GeneralFlow, check_matrix_function
from .sampling import vectorised
from .solution import Solution, are_hermitian
from .time_grid import (
    CutSteps,
    TimeGrid,
    equivalent_steps,
    make_grid,
    margin_of,
    quadrature_nodes,
    read_steps,
    read_times,
)

_SINGULAR = (
    "The solution is not finite. A Cayley factor I - cW is singular, which happens when a step "
    "times an eigenvalue of the generator meets 1/c; take more `steps`, or let `tol` choose "
    "them. Failing that, the solution overflowed, or an input was NaN."
)
_UNCONVERGED = (
    "The solution is not finite. An iterative solve did not converge, which happens when the steps "
    "are far too long for the problem; take more `steps`, or let `tol` choose them. Failing that, "
    "an input was NaN."
)


def propagate(
    system: System,
    pulse: Drive,
    y0: StateLike,
    times: RealLike,
    *,
    scheme: Integrator | None = None,
    steps: int | None = None,
    tol: float | None = None,
    estimate_error: bool = False,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> Solution:
    """Solves the equation of motion of a system under a pulse.

    By default it chooses the time steps itself, so that the states are within `tol` of the true
    ones. With `steps`, it works under `jit`, `vmap` and `grad`.

    Args:
        system: A `Hamiltonian`, `Generator`, `Lindbladian` or `Ensemble`.
        pulse: A pulse from `pulses`, a spline of SciPy's, a `jax.numpy` function of t, or None for
            a system without controls.
        y0: The state at the first time, of shape `(n,)`, or several as `(n, columns)`. For a
            `Lindbladian` it is a ket or a density matrix.
        times: A final time T, which means `[0, T]`, or an array of times that increase. If they
            decrease, the state is taken backwards in time, which a system with jumps refuses.
        scheme: The way to take a step, from `schemes`. A `Hamiltonian` takes `Cayley6` by
            default, with `degree=4` if it has more than two levels, or one Pade (6, 6) approximant
            a step where it is constant. A `Lindbladian` or a `Generator` takes a Taylor series,
            with a fallback for stiff steps.
        steps: The number of equal steps, to which more are added where output times or breakpoints
            need an edge. It is required under `jit`, `vmap` and `grad`, where the `solution.steps`
            of an earlier call will do.
        tol: The 2-norm error that no column of any state may exceed, if `steps` is not given. The
            default is 1e-8, or 1e-4 in single precision.
        estimate_error: Whether to fill `solution.error` although `steps` is given. That takes three
            times the work.
        adjoint: The way to take gradients. "reversible" stores no states, "checkpoint" allows
            forward mode and Hessians, and "auto" chooses.
        engine: "native" is the compiled kernel, and "scan" is plain JAX. "auto" takes "native" on a
            CPU wherever it applies.
        max_steps: The most steps that `tol` may choose.
        progress: Whether a call that takes more than two seconds shows its steps and the time left.

    Returns:
        A `Solution`, with a state for each of the times.

    Raises:
        ToleranceError: If `tol` is below the precision, or needs more than `max_steps` steps.
        ValueError: If the pulse or `y0` does not fit the system, or if both `steps` and `tol` are
            given.
        TypeError: If `steps` is missing under `jit`, `vmap` or `grad`.
        numpy.linalg.LinAlgError: If the given `steps` make a factor singular, or are too long for
            an iterative solve to converge.

    Warns:
        EdgeWarning: If the state reaches the edge of a grid or of a truncated basis.
        UserWarning: If the given `steps` are too long for the solver of stiff steps.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> qubit = cj.Hamiltonian(0 * X, [X / 2])
        >>> pi_pulse = cj.pulses.PiecewiseConstant([1.0], duration=np.pi)
        >>> solution = cj.propagate(qubit, pi_pulse, [1, 0], np.linspace(0, np.pi, 3))
        >>> print(np.round(abs(solution.states[:, 1]) ** 2, 6))  # sin(t / 2)^2
        [0.  0.5 1. ]
    """
    check_nesting(y0, "y0")
    times, pulse = read_times(times), converted(pulse)
    _warn_if_before_pulse(pulse, times)

    def solve(system: System, pulse: Drive, times: Array) -> Solution:
        check_system(system)
        system = typed_alike(system, y0, pulse, times, _closed_over(pulse))
        flow = DrivenFlow(system, pulse, y0, scheme, adjoint, engine)
        flow.initial = typed_alike(flow.initial, system)
        failure = _UNCONVERGED if flow.is_iterative else _SINGULAR if system.may_grow else None
        with waiting("propagate" if progress else None):
            solution, run = _solve(
                flow, times, steps, tol, estimate_error, max_steps, flow.too_long or failure
            )
        check_edges(system, run)
        return solution

    if not runs_backwards(times):
        return solve(system, pulse, times)
    check_system(system)
    vectorised(pulse, system)  # which checks that it suits the system
    system, (pulse, origin) = negated(system), mirrored(pulse)
    with explaining(origin):
        return dataclasses.replace(solve(system, pulse, counted_back(times, origin)), times=times)


def integrate(
    A: Callable[[Array], ArrayLike],
    y0: StateLike,
    times: RealLike,
    *,
    scheme: Scheme | None = None,
    steps: int | None = None,
    tol: float | None = None,
    estimate_error: bool = False,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
    breakpoints: RealLike = (),
    progress: bool = True,
) -> Solution:
    """Solves the linear equation `y' = A(t) y`, for a matrix function of your own.

    If `A` lies in a quadratic Lie algebra, the solution keeps the invariant of the group. A real
    problem has a real solution.

    Args:
        A: A `jax.numpy` function of t that returns a square matrix.
        y0: The state at the first time, of shape `(n,)`, or several as `(n, columns)`.
        times: A final time T, which means `[0, T]`, or an array of times that increase or decrease.
        scheme: The way to take a step, from `schemes`, but not `Split`. The default is `Cayley6()`.
        steps: The number of equal steps. It is required under `jit`, `vmap` and `grad`.
        tol: The 2-norm error that no column of any state may exceed, if `steps` is not given. The
            default is 1e-8, or 1e-4 in single precision.
        estimate_error: Whether to fill `solution.error` although `steps` is given.
        adjoint: The way to take gradients, as for `propagate`.
        engine: "auto" or "scan", since only the scan engine takes a general matrix function.
        max_steps: The most steps that `tol` may choose.
        breakpoints: The times at which `A` jumps or has a corner. They become edges of steps.
        progress: Whether a call that takes more than two seconds shows its steps and the time left.

    Returns:
        A `Solution`, with a state for each of the times.

    Raises:
        ToleranceError: If `tol` is below the precision, or needs more than `max_steps` steps.
        ValueError: If `y0` does not fit `A`, or if both `steps` and `tol` are given.
        TypeError: If JAX cannot trace `A`, or `steps` is missing under `jit`, `vmap` or `grad`.
        numpy.linalg.LinAlgError: If the given `steps` make a factor singular.

    Examples:
        >>> def rotation(t):
        ...     return t * jnp.array([[0, -1], [1, 0]])
        >>> final = cj.integrate(rotation, [1, 0], np.sqrt(np.pi / 2), steps=16).final
        >>> print(np.round(final, 4))  # turned by t^2 / 2, which is 45 degrees
        [0.7071 0.7071]
    """
    times = read_times(times)
    check_matrix_function(A)

    def solve(function: Callable[[Array], ArrayLike], knots: RealLike, times: Array) -> Solution:
        flow = GeneralFlow(function, y0, knots, scheme, adjoint, engine)
        flow.initial = typed_alike(flow.initial, times, flow.knots, _closed_over(function))
        with waiting("integrate" if progress else None):
            return _solve(flow, times, steps, tol, estimate_error, max_steps, _SINGULAR)[0]

    if not runs_backwards(times):
        return solve(A, breakpoints, times)
    knots = counted_back(read_breakpoints(breakpoints), 0.0)
    with explaining(0.0):
        solution = solve(mirrored_matrix(A), knots, counted_back(times, 0.0))
    return dataclasses.replace(solution, times=times)


def _warn_if_before_pulse(pulse: Drive, times: Array) -> None:
    if not isinstance(pulse, Pulse) or is_traced(times):
        return
    if (earliest := np.asarray(times).min()) < -margin_of(times):
        warnings.warn(
            f"`times` reach back to {earliest:g}, but `pulse` is zero before 0. If it should act "
            "there, count the times from 0 and shift the pulse's formula, or pass a plain function "
            "of t, which is never cut off.",
            stacklevel=user_stacklevel(),
        )


def _closed_over(function: Drive) -> list[Array]:
    """The arrays that a user's function reads. Their types matter only on a mesh of devices."""
    if jax.sharding.get_abstract_mesh().empty or not callable(function):
        return []
    return jax.make_jaxpr(lambda t: call_traced(function, t, "pulse"))(0.0).consts


def _starts_hermitian(flow: Flow) -> bool:
    """Whether the density matrix of each initial state is, as far as can be seen."""
    if flow.state_kind.level_axes == 1 or is_traced(flow.y0):
        return True
    matrices = np.moveaxis(np.asarray(flow.y0), (0, 1), (-2, -1))
    return bool(are_hermitian(matrices, epsilon() ** 0.75).all())


def _solve(
    flow: Flow,
    times: Array,
    steps: Any,
    tol: Any,
    estimate_error: bool,
    max_steps: Any,
    failure: str | None,
) -> tuple[Solution, Passage]:
    """`failure` explains states that are not finite, where valid input can lead to those."""
    max_steps = as_count(max_steps, "max_steps")
    flow.traced |= is_traced(times)
    require_memory(
        len(times) * flow.initial.size,
        f"The states at {len(times)} `times`",
        "Ask for fewer times or fewer columns of `y0`, or propagate the span in parts.",
    )
    if steps is None:
        if flow.traced:
            raise TypeError(
                "Under `jit`, `vmap` or `grad`, `tol` cannot choose the steps. Pass `steps=`, such "
                "as the `solution.steps` of one earlier call outside them."
            )
        search = Search(flow, np.asarray(times, float), read_tolerance(tol), max_steps)
        steps, estimate = search.run()
        run, error = estimate.run, estimate.error
    else:
        if tol is not None:
            raise ValueError(
                "Pass `steps` or `tol`, not both. To check given steps, add `estimate_error=True`."
            )
        if not isinstance(steps, CutSteps):
            steps = equivalent_steps(times, flow.knots, read_steps(steps))
        run, error = _take_steps(flow, times, steps, estimate_error)
        # In a batch, an infinite estimate marks the member, and spares the others.
        if failure is not None and not (flow.traced and estimate_error):
            run = run._replace(states=report_singular(run.states, failure))
    solution = Solution(
        times,
        states=promote(flow.unpack(run.states)),
        final=promote(flow.final(run.states)),
        steps=steps,
        error=None if error is None else promote(error),
        engine=flow.method.engine,
        _kind=flow.state_kind,
        _has_columns=flow.state_kind.has_columns(flow.y0),
        _is_hermitian=_starts_hermitian(flow),
        _dims=flow.dims,
    )
    return solution, run


def _take_steps(flow: Flow, times: Array, steps: int, with_error: bool) -> tuple[Passage, Any]:
    grid = make_grid(times, flow.knots, steps)
    if with_error:
        estimate = estimate_on(flow, grid, None if flow.traced else _survey(flow, times, steps))
        run, error = estimate.run, estimate.error
    else:
        run, error = flow.traverse(grid), None
    if not flow.traced and not np.isfinite(run.states).all():
        _blame_inputs(flow, grid)
    elif not (flow.traced or with_error):
        _warn_of_long_stiff_steps(flow, run)
    return run, error


def _warn_of_long_stiff_steps(flow: Flow, run: Passage) -> None:
    """The series takes steps of any length, so its fallback must not fail on them in silence."""
    if np.any(run.fell_back) and (factor := float(shortfall(flow.scheme, run))) > 1:
        warnings.warn(
            f"These `steps` are too stiff for the series, and up to {factor:.0e} times too long "
            "for the method that stands in. Unless the fastest levels stay empty, the states are "
            "wrong. Let `tol` choose the steps.",
            stacklevel=user_stacklevel(),
        )


def _survey(flow: Flow, times: Array, steps: int) -> Survey:
    found = surveys(
        flow, np.asarray(times, float), default_tolerance() / 1e3, max(steps, MAX_STEPS)
    )
    return [survey for survey in found if steps % survey.period == 0][-1]


def _blame_inputs(flow: Flow, grid: TimeGrid) -> None:
    nodes = np.ravel(jax.device_get(quadrature_nodes(grid, flow.scheme.quadrature)))
    require_finite(flow.signal(nodes).T, nodes, flow.name)
