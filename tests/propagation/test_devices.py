"""Other devices than this one CPU: programs for accelerators, and ensembles spread out."""

import json
import re
import socket

import jax
import numpy as np
import pytest

import cayley_jax as cj
from tests.support import X, Y, Z, finish, precision, sparse_hermitian, start_python

slow = pytest.mark.slow


def transfer(system):
    return system, cj.objectives.StateTransfer(*np.eye(2, system.size))


def large(bandwidth):
    rng = np.random.default_rng(0)
    drift, *controls = (sparse_hermitian(rng, 300, bandwidth) for _ in range(3))
    return cj.Hamiltonian(drift, controls)


SYSTEMS = {
    "small": lambda: cj.Hamiltonian(Z, [X, Y]),
    "dense": lambda: cj.Hamiltonian(np.ones((40, 40)), [np.eye(40)[::-1], np.eye(40)]),
    "banded": lambda: large(2),
    "sparse": lambda: large(None),
    "fourier": lambda: cj.FourierGrid(-5, 5, 128).hamiltonian(np.square, [np.sin, np.cos]),
    "open": lambda: cj.Lindbladian(cj.Hamiltonian(Z, [X, Y]), [X + 1j * Y]),
    "ensemble": lambda: cj.Ensemble([cj.Hamiltonian(d * Z, [X, Y]) for d in range(3)]),
    "generator": lambda: cj.Generator(1j * Z, [1j * X, Y]),
}
# What XLA itself provides on these platforms.
LIBRARY_CALLS = r"cu_?(solver|blas|lu)\w*|LuDecomposition|Sharding|xla\.sdy\.\w+"


@pytest.mark.filterwarnings("ignore:.*double-precision")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "kind", [kind if kind == "small" else pytest.param(kind, marks=slow) for kind in SYSTEMS]
)
def test_value_and_gradient_lower_for_accelerators(kind, platform):
    with precision(platform == "cuda"):
        system, objective = transfer(SYSTEMS[kind]())

        def cost(coefficients):
            return cj.cost(system, cj.pulses.SineSeries(coefficients, 1), objective, steps=4)

        export = jax.export.export(jax.jit(jax.value_and_grad(cost)), platforms=[platform])
        program = export(jax.numpy.ones((3, 2))).mlir_module()
    calls = set(re.findall(r"custom_call @\"?([\w.]+)", program))
    assert not {call for call in calls if not re.fullmatch(LIBRARY_CALLS, call)}
    assert "callback" not in program
    assert ("f64" in program) == (platform == "cuda")


# Five members, which neither two nor four devices divide.
SPREAD = """
    import json, jax, numpy as np
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    {setup}
    import cayley_jax as cj
    from tests.support import UP, X, Y, Z

    members = [cj.Hamiltonian(d * Z, [X, Y]) for d in np.linspace(-0.2, 0.2, 5)]
    ensemble = cj.Ensemble(members, [1, 2, 3, 4, 5])
    pulse = cj.pulses.SineSeries([[0.5, 0.1], [-0.2, 0.3]], 3)
    objective = cj.objectives.StateTransfer(UP, UP[::-1])

    def cost(ensemble, pulse):
        return cj.cost(ensemble, pulse, objective, steps=9, engine="{engine}")

    solution = cj.propagate(ensemble, pulse, UP, [0, 1, 3], tol=1e-6, engine="{engine}")
    program = jax.jit(jax.grad(cost, 1)).lower(ensemble, pulse).compile()
    for iterations in (2, 4):  # the second call resumes the first
        result = cj.optimize(
            ensemble, pulse, objective, max_iterations=iterations, engine="{engine}",
            checkpoint="{directory}/%d.npz" % jax.device_count(), progress=False,
        )
    numbers = [
        solution.steps, solution.states.real, solution.states.imag,
        program(ensemble, pulse).coefficients, result.pulse.coefficients, result.cost,
    ]
    partitions = program.output_shardings.coefficients.num_devices
    print(json.dumps([partitions, np.concatenate([np.ravel(x) for x in numbers]).tolist()]))
"""


def check_against_one_device(setups, devices, engine, directory):
    programs = [SPREAD.format(setup=s, engine=engine, directory=directory) for s in ["", *setups]]
    processes = [start_python(program) for program in programs]
    try:
        (_, expected), *spread = (json.loads(finish(p)[0].splitlines()[-1]) for p in processes)
    finally:
        for process in processes:
            process.kill()
    for partitions, numbers in spread:
        assert partitions == devices
        np.testing.assert_allclose(numbers, expected, rtol=0, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["native", "scan"])
def test_four_devices(engine, tmp_path):
    check_against_one_device(['jax.config.update("jax_num_cpu_devices", 4)'], 4, engine, tmp_path)


@slow
def test_two_processes(engine, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    setups = [
        f"jax.distributed.initialize({address!r}, 2, {index}, coordinator_bind_address={address!r},"
        " cluster_detection_method='deactivate')"
        for index in range(2)
    ]
    check_against_one_device(setups, 2, engine, tmp_path)
