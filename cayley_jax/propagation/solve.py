"""The entry points, `propagate` and `integrate`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._inputs import as_count, is_traced, promote
from ..lie.singular import report_singular
from ..pulses import Pulse
from ..schemes import Scheme
from ..systems import Hamiltonian, System
from .driven import DrivenFlow
from .estimate import estimate_on
from .flow import Flow
from .general import GeneralFlow
from .grid import Grid, equivalent_steps, make_grid, quadrature_nodes, read_times
from .search import MAX_STEPS, Search, default_tolerance, read_tolerance
from .solution import Solution
from .survey import Survey, require_finite, surveys

_SINGULAR = (
    "The solution is not finite. A Cayley factor I - cW is singular, which happens when a step "
    "times an eigenvalue of the generator meets 1/c; take more `steps`, or let `tol` choose "
    "them. Failing that, the solution overflowed, or an input was NaN."
)


def propagate(
    system: System,
    pulse: Pulse | Callable[[Array], Any] | None,
    y0: Any,
    times: Any,
    *,
    scheme: Scheme | None = None,
    steps: int | None = None,
    tol: float | None = None,
    estimate_error: bool = False,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Solves the equation of motion of `system` under `pulse`.

    Args:
        system: a `Hamiltonian` or a `Generator`.
        pulse: a pulse, a `jax.numpy` function of t, or None for a system without controls.
        y0: the state at the first time, `(n,)` or `(n, columns)`.
        times: a final time T, meaning `[0, T]`, or an increasing array.
        scheme: by default `Cayley6()`, or one Pade (6, 6) factor a step where H is constant.
        steps: this many equal steps, and more where output times or breakpoints need an edge.
            Required under `jit`, `vmap` and `grad`; an earlier `solution.steps` will do.
        tol: without `steps`, the 2-norm error that no column of any state exceeds. The default
            is 1e-8, or 1e-4 in single precision.
        estimate_error: with `steps`, fills `solution.error`, for three times the work.
        adjoint: "reversible" stores no states; "checkpoint" allows forward mode and Hessians.
        engine: "native" or "scan". "auto" takes "native" on a CPU wherever it applies.
        max_steps: the most steps that `tol` may choose.

    Raises:
        ToleranceError: if `tol` is below the precision, or needs more than `max_steps` steps.
        numpy.linalg.LinAlgError: if the given `steps` make a factor singular.
    """
    flow = DrivenFlow(system, pulse, y0, scheme, adjoint, engine)
    regular = isinstance(system, Hamiltonian)
    return _solve(flow, times, steps, tol, estimate_error, max_steps, may_be_singular=not regular)


def integrate(
    A: Callable[[Array], ArrayLike],
    y0: Any,
    times: Any,
    *,
    scheme: Scheme | None = None,
    steps: int | None = None,
    tol: float | None = None,
    estimate_error: bool = False,
    adjoint: str = "auto",
    engine: str = "auto",
    max_steps: int = MAX_STEPS,
    breakpoints: Any = (),
) -> Solution:
    """Solves `y' = A(t) y`, on the scan engine. A real problem has a real solution.

    `A` is a `jax.numpy` function that returns a square matrix. If that lies in a quadratic Lie
    algebra, the solution keeps the group's invariant. `breakpoints` lists the times at which
    `A` jumps or has a corner. The other arguments are those of `propagate`.
    """
    flow = GeneralFlow(A, y0, breakpoints, scheme, adjoint, engine)
    return _solve(flow, times, steps, tol, estimate_error, max_steps, may_be_singular=True)


def _solve(
    flow: Flow,
    times: Any,
    steps: Any,
    tol: Any,
    estimate_error: bool,
    max_steps: Any,
    *,
    may_be_singular: bool,
) -> Solution:
    times, max_steps = read_times(times), as_count(max_steps, "max_steps")
    flow.traced |= is_traced(times)
    if steps is None:
        if flow.traced:
            raise TypeError(
                "Under `jit`, `vmap` or `grad`, `tol` cannot choose the steps. Pass `steps=`, such "
                "as the `solution.steps` of one earlier call outside them."
            )
        search = Search(flow, np.asarray(times, float), read_tolerance(tol), max_steps)
        steps, estimate = search.run()
        states, error = estimate.run.states, estimate.error
    else:
        if tol is not None:
            raise ValueError(
                "Pass `steps` or `tol`, not both. To check given steps, add `estimate_error=True`."
            )
        steps = equivalent_steps(times, flow.knots, as_count(steps, "steps"))
        states, error = _take_steps(flow, times, steps, estimate_error)
        # In a batch, an infinite estimate marks the member, and spares the others.
        if may_be_singular and not (flow.traced and estimate_error):
            states = report_singular(states, _SINGULAR)
    states = states.reshape(len(times), *flow.y0.shape)
    error = None if error is None else promote(error)
    return Solution(times, promote(states), promote(states[-1]), steps, error, flow.method.engine)


def _take_steps(flow: Flow, times: Array, steps: int, with_error: bool) -> tuple[Any, Any]:
    grid = make_grid(times, flow.knots, steps)
    if with_error:
        estimate = estimate_on(flow, grid, None if flow.traced else _survey(flow, times, steps))
        states, error = estimate.run.states, estimate.error
    else:
        states, error = flow.traverse(grid).states, None
    if not flow.traced and not np.isfinite(states).all():
        _blame_inputs(flow, grid)
    return states, error


def _survey(flow: Flow, times: Array, steps: int) -> Survey:
    found = surveys(
        flow, np.asarray(times, float), default_tolerance() / 1e3, max(steps, MAX_STEPS)
    )
    return [survey for survey in found if steps % survey.period == 0][-1]


def _blame_inputs(flow: Flow, grid: Grid) -> None:
    nodes = np.ravel(jax.device_get(quadrature_nodes(grid, flow.scheme.quadrature)))
    require_finite(flow.signal(nodes).T, nodes, flow.name)
