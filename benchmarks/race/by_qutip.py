"""QuTiP's solver behind `sesolve`, set up beforehand, on sparse operators and compiled splines."""

from collections.abc import Callable

import numpy as np
import qutip
import scipy.sparse

from .contender import Contender, tolerance
from .problem import Problem


class QuTiP(Contender):
    order = 4

    def __init__(self, problem: Problem, method: str):
        self.problem, self._method = problem, method
        # The members of an ensemble are the blocks of one system.
        drift, *controls = (
            qutip.Qobj(scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, members)), "csr"))
            for members in problem.operators.swapaxes(0, 1)
        )
        times = np.linspace(0, problem.duration, 256 * len(problem.coefficients))
        samples = np.asarray(problem.sines(times[:, None]) @ problem.coefficients)
        terms = [[control, u] for control, u in zip(controls, samples.T, strict=True)]
        self._hamiltonian = qutip.QobjEvo([drift, *terms], tlist=times)
        self._initial = qutip.Qobj(np.tile(problem.y0, (len(problem.operators), 1)))

    def forward(self, effort: int) -> Callable[[], np.ndarray]:
        tol, ends = tolerance(effort), [0, self.problem.duration]
        options = {"method": self._method, "rtol": tol, "atol": tol, "nsteps": 10**6}
        solver = qutip.SESolver(self._hamiltonian, options=options | {"normalize_output": False})
        shape = -1, *self.problem.y0.shape
        return lambda: solver.run(self._initial, ends).final_state.full().reshape(shape)

    def differentiable(self, effort: int) -> None:
        return None

    def setting(self, effort: int) -> str:
        return f"{self._method}, tol {tolerance(effort):.1e}"
