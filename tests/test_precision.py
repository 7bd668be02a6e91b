"""Every product of matrices asks for the highest precision, which accelerators do not default to.

Importing dynamiqs makes that the default for the whole process, and would hide a lapse. So the
calls are lowered with the default set back.
"""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax import lie, objectives, penalties, pulses, schemes
from tests import support
from tests.propagation.test_devices import SYSTEMS, transfer
from tests.support import precision
from tests.test_reference import PUBLIC

pytestmark = pytest.mark.filterwarnings("ignore:.*double-precision")
# Copies, since JAX remembers the precision in which it has met an array.
X, Y, Z = np.array([support.X, support.Y, support.Z], np.complex64)
UP = support.UP.astype(np.float32)


def qubit(a=1):
    return cj.Hamiltonian(a * Z, [X, Y])


def sines(a=1):
    return pulses.SineSeries(a * np.ones((3, 2)), 1)


def cost(a, objective=None, system=None, **options):
    objective = objective or objectives.StateTransfer(UP, UP)
    return cj.cost(system or qubit(), sines(a), objective, steps=2, **options)


def solution(a):
    return cj.propagate(qubit(), sines(a), UP, 1, steps=2)


def grid():
    return cj.FourierGrid(-1, 1, 4)


QUICK = {
    "lie.cayley": lambda a: lie.cayley(a * X),
    "lie.inverse_cayley": lambda a: lie.inverse_cayley(a * X),
    "lie.bch": lambda a: lie.bch(a * X, Z, (0.5 + 0.1j, 0.5)),
    "lie.bch3": lambda a: lie.bch3(a * X, Y, Z),
    "lie.symmetric_bch": lambda a: lie.symmetric_bch(a * X, Z),
    "lie.QuadraticGroup": lambda a: lie.QuadraticGroup(a * Z).group_defect(X),
    "lie.QuadraticGroup algebra": lambda a: lie.unitary(2).algebra_defect(a * X),
    "Hamiltonian projected": lambda a: qubit().projected(a * np.eye(2)).drift,
    "objectives.Gate": lambda a: objectives.Gate(a * X, a * np.eye(3, 2))(jnp.eye(3, 2)),
    "objectives.StateTransfer": lambda a: objectives.StateTransfer(a * UP, a * UP)(jnp.eye(2)),
    "objectives.Observable": lambda a: objectives.Observable(a * UP, a * X)(jnp.eye(2)),
    "pulses.SineSeries": lambda a: sines(a)(0.5),
    "quadratures": lambda a: sum(cj.quadratures(a * X)),
    "FourierGrid": lambda a: (grid().operator(a) @ grid().momentum()) @ grid().state(a),
}
SLOW = {
    "Hamiltonian truncated": lambda a: qubit(a).truncated(2).controls,
    "objectives.Gate phases": lambda a: objectives.Gate(a * X, up_to_local_z=True)(jnp.eye(2)),
    "objectives.Custom": lambda a: cost(a, objectives.Custom(UP, lambda y: y[0].real)),
    "propagate": lambda a: solution(a).expect(a * X),
    "propagate energy": lambda a: solution(a).energy(qubit(), sines(a)),
    "propagate error": lambda a: (
        cj.propagate(qubit(), sines(a), UP, 1, steps=2, estimate_error=True).error
    ),
    "integrate": lambda a: cj.integrate(lambda t: a * t * X, UP, 1, steps=2).final,
    "cost checkpoint": lambda a: cost(a, adjoint="checkpoint"),
    "penalties.Forbidden": lambda a: cost(a, penalties=penalties.Forbidden(a * X[:, :1], 1)),
    "penalties.Sensitivity": lambda a: cost(a, penalties=penalties.Sensitivity(a * Z, samples=2)),
    "objectives.PerfectEntangler": lambda a: objectives.PerfectEntangler()(a * jnp.eye(4)),
    "objectives.StateTransfer mixed": lambda a: objectives.StateTransfer(UP, np.eye(2) / 2)(a * Z),
    "penalties.Slew": lambda a: cost(a, penalties=[penalties.Slew(1), penalties.Energy(1)]),
    "pulses.BSpline": lambda a: pulses.BSpline(a * np.ones(3), 1)(0.5),
    "pulses.Samples": lambda a: pulses.Samples(a * np.arange(5), a * np.ones(5))(0.5),
    "pulses.Product": lambda a: pulses.Product(pulses.Stack([sines(a)]), pulses.DRAG(a, beta=a))(
        0.5
    ),
    "pulses.Filtered": lambda a: pulses.Filtered(pulses.Carrier(sines(a), 2), 9)(0.5),
    "schemes.CMT": lambda a: cost(a, scheme=schemes.CMT()),
    "schemes.CFET4": lambda a: cost(a, scheme=schemes.CFET4()),
    "schemes.CFCT": lambda a: cost(a, scheme=schemes.CFCT()),
    **{
        f"cost {kind}": lambda a, make=make: cost(a, *transfer(make())[::-1])
        for kind, make in SYSTEMS.items()
    },
}
# Functions that compute on the host, or that only build constants.
NOT_LOWERED = r"(plot|models|schemes)\.\w+|lie\.(unitary|orthogonal|symplectic|lorentz)|" + (
    r"load|optimize|filter_function|to_qutip|from_qutip|pulses\.read_csv"
)


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_products_are_lowered_at_the_highest_precision(name):
    def scalar(a):
        return jnp.sum((QUICK | SLOW)[name](a)).real

    with precision(double=False), jax.default_matmul_precision(None):
        traced = jax.jit(jax.value_and_grad(scalar)).trace(jnp.ones(()))
        program = traced.lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", program)
    assert not [line for line in products if "HIGHEST" not in line]


def test_no_public_function_is_left_out():
    functions = {name for name, value in PUBLIC.items() if inspect.isfunction(value)}
    left = functions - {name.split()[0] for name in QUICK | SLOW}
    assert not {name for name in left if not re.fullmatch(NOT_LOWERED, name)}
