"""Whether Gauss-Newton applies to a problem, and whether its Jacobian is worth forming."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._compiling import jit_arrays
from ..._memory import require_memory
from ...engines import is_direct
from ...operators import Matrix
from ...systems import Ensemble
from ...systems.members import closed_part
from ..problem import DesignProblem, GridCost

# A Jacobian is worth so many gradients. Penalties slow L-BFGS down far more than Gauss-Newton.
_WORTH, _WORTH_WITH_PENALTIES = 10, 100
_MOST_ENTRIES = 2**26  # complex numbers in the arrays behind one Jacobian; about 1 GB
_OVERHEAD = 1e7  # the operations that fit into the time of one iteration's fixed costs


class _Sizes(NamedTuple):
    members: int
    levels: int
    columns: int
    controls: int
    steps: int
    numbers: int  # that are optimised
    rows: int  # of the residual
    changes: int  # entries of the states that the residual reads

    @property
    def entries(self) -> int:
        """Of the propagators and responses at all nodes, the pulse's slopes and the Jacobian."""
        at_node = self.members * self.levels * (self.levels + 3 * self.controls * self.columns)
        return 4 * self.steps * (at_node + self.controls * self.numbers) + self.numbers * (
            self.rows + 3 * self.changes
        )


def obstacle(problem: DesignProblem) -> str | None:
    """Why Gauss-Newton cannot solve this problem, or None if it can."""
    if not problem.system.is_unitary:
        return "it needs a `Hamiltonian`, or an `Ensemble` of them"
    if not problem.total_cost.has_residual:
        return (
            "it needs a sum of squares, such as a `Gate`, a `StateTransfer` to kets or a "
            "`Residual`, and no custom penalty"
        )
    return None


def require_room(cost: GridCost) -> None:
    remedy = "Leave `optimizer` out, or search on fewer `levels`."
    require_memory(_sizes(cost).entries, "The Jacobian of Gauss-Newton", remedy)


def is_affordable(cost: GridCost) -> bool:
    """Whether a Jacobian fits into memory, and costs less than the gradients that it saves.

    These are rough counts of operations. They are not
    timed, so that a problem always takes the same course.
    """
    members, n, columns, controls, steps, numbers, rows, _ = sizes = _sizes(cost)
    scheme = cost.problem.scheme
    solves = len(getattr(scheme, "rows", [0])) * len(getattr(scheme, "poles", None) or range(8))
    # Operators are seldom full. Under elimination, a few columns take as long as a dozen.
    drift = closed_part(cost.problem.system).drift
    least = min(n, 12) if not isinstance(drift, Matrix) or is_direct(drift) else 3
    column = members * steps * solves * 8 * n * min(n, 4 * math.sqrt(n))
    gradient = 4 * max(columns, least) * column + _OVERHEAD
    responses = 32 * members * steps * controls * columns * n * n
    algebra = min(numbers, rows) ** 2 * (numbers + rows)
    jacobian = 4 * n * column + 2.5 * (responses + algebra) + 30 * sizes.entries
    worth = _WORTH_WITH_PENALTIES if cost.problem.total_cost.is_balanced else _WORTH
    return sizes.entries <= _MOST_ENTRIES and jacobian <= worth * gradient


def _sizes(cost: GridCost) -> _Sizes:
    problem, system = cost.problem, cost.problem.system
    members, columns = len(problem.total_cost.weights), problem.initial.size // system.size
    whole = system.size if problem.basis is None else len(problem.basis)
    return _Sizes(
        members=members,
        levels=system.size,
        columns=columns,
        controls=system.control_count,
        steps=int(np.asarray(cost.grid.stops)[-1]),
        numbers=len(problem.coordinates.start),
        rows=_rows(cost),
        changes=members * len(cost.grid.stops) * whole * columns,
    )


def _rows(cost: GridCost) -> int:
    """The length of the residual, found without a propagation."""
    problem = cost.problem
    members = (len(problem.system),) if isinstance(problem.system, Ensemble) else ()
    shape = *members, len(cost.grid.stops), *problem.initial.shape
    states = jax.ShapeDtypeStruct(shape, jnp.result_type(complex))
    return eqx.filter_eval_shape(_residual, cost, problem.coordinates.form, states).size


_residual = jit_arrays(GridCost.residual)  # so that it is traced only once
