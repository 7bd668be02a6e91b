"""Against the real QuTiP and dynamiqs, which the library itself never needs."""

import ast
import pickle
import re
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax import pulses
from tests.support import error, finish, start_python

qutip = pytest.importorskip("qutip")

TIGHT = {"method": "vern9", "atol": 1e-12, "rtol": 1e-12, "nsteps": 10**6}
VALUES = np.random.default_rng(0).uniform(-1, 1, (6, 2))
TIMES = np.linspace(0, 4, 6)  # beyond the end of the pulses

LOWER = qutip.destroy(2) & qutip.qeye(3)
MODE = qutip.qeye(2) & qutip.destroy(3)
DRIFT = LOWER.dag() * MODE + MODE.dag() * LOWER + 0.3 * MODE.dag() * MODE
CONTROLS = [LOWER + LOWER.dag(), 1j * (MODE.dag() - MODE)]
KET = (qutip.basis([2, 3], [0, 0]) + 1j * qutip.basis([2, 3], [1, 1])).unit()


def kets_of(result):
    return np.array([state.full() for state in result.states])


@pytest.mark.parametrize(
    "pulse",
    [
        pulses.PiecewiseConstant(VALUES, 3),
        pulses.BSpline(VALUES, 3),
        lambda t: [jnp.sin(t), 0.5],
    ],
    ids=["slots", "spline", "function"],
)
def test_sesolve_reproduces_our_states(pulse):
    system = cj.Hamiltonian(DRIFT, CONTROLS)
    hamiltonian = cj.to_qutip(system, pulse)
    assert hamiltonian.dims == DRIFT.dims
    theirs = kets_of(qutip.sesolve(hamiltonian, KET, TIMES, options=TIGHT))
    assert error(cj.propagate(system, pulse, KET, TIMES).states[..., None], theirs) < 2e-8


def test_mesolve_reproduces_our_density_matrices():
    system = cj.Lindbladian(cj.Hamiltonian(DRIFT, CONTROLS), [0.3 * LOWER, 0.2j * MODE + LOWER])
    pulse, rho = pulses.PiecewiseConstant(VALUES, 3), KET.proj()
    theirs = kets_of(qutip.mesolve(cj.to_qutip(system, pulse), rho, TIMES, options=TIGHT))
    assert error(cj.propagate(system, pulse, rho, TIMES).states, theirs) < 2e-8


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_slots_are_held_exactly_and_are_zero_outside(unit):
    system = cj.Hamiltonian([[0]], [[[1]]])
    hamiltonian = cj.to_qutip(system, pulses.PiecewiseConstant([1, 2, 3], 3 * unit))
    times = unit * np.array([-5, -1e-6, 1e-6, 0.999, 1.001, 2.999, 3.001, 9])
    assert [hamiltonian(t).full().item() for t in times] == [0, 0, 1, 1, 2, 3, 0, 0]


@pytest.mark.parametrize(
    "pulse",
    [
        pulses.PiecewiseConstant(np.pi * 10 * np.eye(100)[70], 10),
        pulses.PiecewiseConstant(np.pi * 100 * np.eye(1000)[30], 10),
        pulses.PiecewiseConstant([0, np.pi / 5], 10),
        pulses.Function(lambda _, t: 10 * np.sqrt(np.pi) * jnp.exp(-100 * (t - 5) ** 2), None, 10),
    ],
    ids=["spike", "early spike", "two slots", "gaussian"],
)
def test_the_options_in_the_warning_keep_qutip_from_missing_a_pi_pulse(pulse):
    with pytest.warns(UserWarning, match="stride over") as caught:
        hamiltonian = cj.to_qutip(cj.Hamiltonian(0 * qutip.sigmaz(), qutip.sigmax() / 2), pulse)
    written = re.search(r"options=({.*})", str(caught[0].message))[1]
    options = ast.literal_eval(written.replace("10**6", "1000000"))
    final = qutip.sesolve(hamiltonian, qutip.basis(2, 0), [0, 10], options=options).final_state
    assert error(final.full()[:, 0], [0, -1j]) < 1e-4


def test_large_operators_stay_sparse_and_grids_convert():
    hamiltonian = cj.to_qutip(cj.Hamiltonian(qutip.num(500)))(0)
    assert hamiltonian == qutip.num(500)
    assert hamiltonian.dtype is qutip.data.CSR
    oscillator = cj.FourierGrid(-9, 9, 72).hamiltonian(lambda x: x**2 / 2)
    assert cj.to_qutip(oscillator)(0).eigenenergies()[:3] == pytest.approx([0.5, 1.5, 2.5])


def test_dims_can_be_given_to_plain_arrays():
    assert cj.to_qutip(cj.Hamiltonian(DRIFT.full()), dims=(2, 3))(0) == DRIFT


def test_bad_input(monkeypatch):
    system, pulse = cj.Hamiltonian(DRIFT, CONTROLS), pulses.BSpline(VALUES, 3)
    for kind, message, convert in [
        (TypeError, r"system\[k\]", lambda: cj.to_qutip(cj.Ensemble([system]), pulse)),
        (TypeError, "normalise", lambda: cj.to_qutip(cj.Generator(DRIFT))),
        (ValueError, "has 2 controls", lambda: cj.to_qutip(system)),
        (ValueError, "makes 4 levels", lambda: cj.to_qutip(system, pulse, dims=[2, 2])),
        (TypeError, "flat list", lambda: cj.to_qutip(system, pulse, dims=DRIFT.dims)),
        (TypeError, "outside", lambda: jax.jit(cj.to_qutip)(system, pulse)),
    ]:
        with pytest.raises(kind, match=message):
            convert()
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(ImportError, match="pip install"):
        cj.to_qutip(system, pulse)


def import_dynamiqs():
    """Which changes JAX's settings."""
    with warnings.catch_warnings(), jax.default_matmul_precision(None):
        warnings.simplefilter("ignore")
        return pytest.importorskip("dynamiqs")


@pytest.fixture(params=["qutip dense", "qutip csr", "dynamiqs dense", "dynamiqs dia"])
def foreign(request):
    """Makes a Qobj into that kind of object."""
    library, layout = request.param.split()
    if library == "qutip":
        return lambda qobj: qobj.to(layout)
    dynamiqs = import_dynamiqs()
    layout = getattr(dynamiqs, layout)
    return lambda qobj: dynamiqs.asqarray(qobj, layout=layout if qobj.isoper else dynamiqs.dense)


@pytest.mark.slow
@pytest.mark.parametrize("foreign", ["qutip csr", "dynamiqs dia"], indirect=True)
def test_their_objects_mean_what_arrays_do_wherever_they_are_passed(foreign):
    other = qutip.basis([2, 3], [0, 2])
    pulse = pulses.PiecewiseConstant(VALUES, 3)

    def figures(convert, convert_kets):
        closed = cj.Hamiltonian(convert(DRIFT), [convert(control) for control in CONTROLS])
        opened = cj.Lindbladian(closed, convert(0.3 * LOWER))
        ket, rho, kets = convert(KET), convert(KET.proj()), convert_kets([KET, other])
        solution = cj.propagate(closed, pulse, ket, 3, steps=12)
        objectives = [
            cj.objectives.StateTransfer(ket, convert(other)),
            cj.objectives.Observable(ket, convert(CONTROLS[1])),
            cj.objectives.Gate(convert(qutip.sigmay()), subspace=kets),
            cj.objectives.Custom(ket, lambda final: final.ravel()[0].imag),
        ]
        return [
            solution.states,
            solution.expect(convert(MODE)),
            cj.propagate(closed, pulse, kets, 3, steps=12).final,
            cj.propagate(opened, pulse, rho, 3, steps=12).final,
            closed.projected(kets).controls,
            cj.Generator(convert(LOWER), convert(MODE)).controls,
            jax.tree.leaves(cj.penalties.Forbidden(kets, 1.0))[1],
            cj.cost(opened, pulse, cj.objectives.StateTransfer(rho, convert(other)), steps=12),
            *(cj.cost(closed, pulse, objective, steps=12) for objective in objectives),
        ]

    theirs = figures(foreign, lambda kets: [foreign(ket) for ket in kets])
    plain = figures(
        lambda qobj: qobj.full().squeeze(), lambda kets: np.hstack([ket.full() for ket in kets])
    )
    for got, expected in zip(theirs, plain, strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-14, strict=True)
    assert cj.to_qutip(cj.Hamiltonian(foreign(DRIFT))).dims == DRIFT.dims


def test_an_open_system_reads_a_list_of_states_as_several_density_matrices(foreign):
    system = cj.Lindbladian(cj.Hamiltonian(qutip.sigmaz()), [])
    kets = qutip.sigmay().eigenstates()[1]  # as many as levels, so the shape alone does not tell
    expected = np.dstack([ket.proj().full() for ket in kets])
    for states in (kets, [ket.proj() for ket in kets]):
        np.testing.assert_allclose(system.read_state(list(map(foreign, states))), expected)


def test_a_batch_of_dynamiqs_means_what_a_list_does():
    dynamiqs, closed = import_dynamiqs(), cj.Hamiltonian(qutip.sigmaz())
    kets = [qutip.Qobj([0.6, 0.8j]), qutip.basis(2, 1)]  # as many as levels
    opened, projectors = cj.Lindbladian(closed, []), [ket.proj() for ket in kets]
    for system, states in [(closed, kets), (opened, kets), (opened, projectors)]:
        batch = dynamiqs.asqarray(np.array([state.full() for state in states]))
        np.testing.assert_allclose(system.read_state(batch), system.read_state(states))


def test_habits_from_qutip_that_would_mislead_are_refused(foreign):
    system, swapped = cj.Hamiltonian(foreign(DRIFT)), qutip.num(3) & qutip.num(2)
    with pytest.raises(ValueError, match=r"Lindbladian\(system, \[\]\)"):
        cj.propagate(system, None, foreign(KET.proj()), 1)
    assert system.read_state(foreign(qutip.qeye([2, 3]))).shape == (6, 6)
    ket = foreign(qutip.basis([3, 2], [1, 1]))
    for mix in (
        lambda: cj.Hamiltonian(foreign(DRIFT), foreign(swapped)),
        lambda: cj.Lindbladian(system, foreign(swapped)),
        lambda: cj.propagate(system, None, ket, 1),
        lambda: cj.propagate(system, None, [ket, ket], 1),
        lambda: cj.propagate(cj.Lindbladian(system, []), None, ket, 1),
    ):
        with pytest.raises(ValueError, match="same order"):
            mix()


def test_time_dependent_operators_are_pointed_to_the_pulse():
    terms = [DRIFT, [CONTROLS[0], lambda t: t]]
    others = ([DRIFT, [CONTROLS[0], coefficient]] for coefficient in ("sin(t)", TIMES))
    for hamiltonian in (terms, qutip.QobjEvo(terms), *others):
        with pytest.raises(TypeError, match="time dependence in the pulse"):
            cj.Hamiltonian(hamiltonian)


def test_superoperators_are_not_taken_for_operators():
    with pytest.raises(TypeError, match=r"`jumps\[0\]` is a superoperator"):
        cj.Lindbladian(cj.Hamiltonian(np.eye(4)), [qutip.lindblad_dissipator(qutip.sigmam())])
    with pytest.raises(TypeError, match="`target` is a superoperator"):
        cj.objectives.Gate(qutip.to_super(qutip.sigmax()))


def test_one_forbidden_level_needs_no_list(foreign):
    for level in (2, foreign(qutip.basis(3, 2))):
        columns = cj.penalties.Forbidden(level, 1).levels.columns(3)
        np.testing.assert_array_equal(columns, [[0], [0], [1]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*stride over")
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_pickled_pulse_keeps_its_amplitudes(unit):
    spline = pulses.BSpline(VALUES, 3 * unit)
    step = pulses.Function(lambda _, t: jnp.where(t < unit / 3, 1, t / unit), None, 2 * unit)
    pulse = pulses.Carrier(spline, 40 / unit) + step
    converted = pickle.loads(pickle.dumps(cj.to_qutip(cj.Hamiltonian([[0]], [[[1]]]), pulse)))
    times = unit * np.random.default_rng(0).uniform(-0.5, 3.5, 200)
    found = [converted(t).full()[0] for t in times]
    np.testing.assert_allclose(found, pulse(times), rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "make",
    [lambda u: 1j * u, lambda u: pulses.Function(lambda u, t: u(t) ** 2, u, 5)],
    ids=["turned", "squared"],
)
def test_slots_in_another_pulse_idle_only_if_they_do_alone(make):
    system = cj.Hamiltonian(DRIFT, CONTROLS)
    busy, late = [[0.1, 0.2], [0.4, -0.3], [0.9, 0]], [[0, 0], [0, 0], [0.9, 0]]
    cj.to_qutip(system, make(pulses.PiecewiseConstant(busy, 5, (-1, 1))))
    with pytest.warns(UserWarning, match='idles for a time of 3.33.*"max_step": 0.83'):
        cj.to_qutip(system, make(pulses.PiecewiseConstant(late, 5, (-1, 1))))


def test_a_plain_function_says_how_to_pickle_it():
    with pytest.raises(TypeError, match=r"pulses.Function"):
        pickle.dumps(cj.to_qutip(cj.Hamiltonian([[0]], [[[1]]]), jnp.sin))


@pytest.mark.slow
def test_qutips_forked_workers_run_a_spline():
    program = """
        import numpy as np, qutip, cayley_jax as cj
        system = cj.Hamiltonian(0 * qutip.sigmaz(), [qutip.sigmax()])
        h = cj.to_qutip(system, cj.pulses.BSpline([1, 1, 1], 2))
        options = {"map": "parallel", "num_cpus": 2, "progress_bar": "", "max_step": 0.1}
        run = qutip.mcsolve(h, qutip.basis(2), [0, 2], [1e-5 * qutip.sigmaz()], ntraj=2,
            e_ops=[qutip.sigmaz()], options=options, timeout=60)
        assert abs(run.expect[0][-1] - np.cos(3)) < 1e-4, run.expect
    """
    finish(start_python(program))


@pytest.mark.parametrize("size", [1e-13, 1e-30, 1e13])
def test_operators_of_any_size_reach_qutip(size):
    drift, controls = size * DRIFT.full(), [size * control.full() for control in CONTROLS]
    pulse = pulses.PiecewiseConstant([[1, 2]], 1)
    expected, jump = DRIFT + CONTROLS[0] + 2 * CONTROLS[1], np.sqrt(size) * LOWER.full()
    closed = cj.Hamiltonian(drift, controls)
    for system, right in [
        (closed, expected),
        (cj.Lindbladian(closed, [jump]), qutip.liouvillian(expected, [LOWER])),
    ]:
        identity = qutip.data.dense.identity(right.shape[0])
        found = cj.to_qutip(system, pulse).matmul_data(0.5, identity).to_array()
        np.testing.assert_allclose(found / size, right.full(), atol=1e-14)
    strong = cj.to_qutip(
        cj.Hamiltonian(0 * drift, controls), pulses.SineSeries([[1 / size] * 2], 1)
    )
    np.testing.assert_allclose(strong(0.5).full(), sum(CONTROLS).full(), atol=1e-13)


def test_a_liouvillian_has_sparse_terms():
    a = qutip.destroy(20)
    system = cj.Lindbladian(cj.Hamiltonian(a.dag() * a, [a + a.dag()]), [a])
    terms = cj.to_qutip(system, pulses.PiecewiseConstant([1], 1)).to_list()
    assert {(term[0] if isinstance(term, list) else term).dtype for term in terms} == {
        qutip.data.CSR
    }


def test_a_space_of_limited_excitations_has_no_dims():
    first, second = qutip.enr_destroy([3, 3], 2)
    hopping = first.dag() * second + second.dag() * first
    system = cj.Hamiltonian(hopping)
    assert system.dims is None
    assert system.read_state(qutip.enr_fock([3, 3], 2, [1, 0])).shape == (6,)
    np.testing.assert_array_equal(cj.to_qutip(system)(0).full(), hopping.full())


def test_the_amplitude_of_a_controlled_jump_is_its_rate():
    closed = cj.Hamiltonian(DRIFT, CONTROLS[:1])
    system = cj.Lindbladian(closed, [0.3 * LOWER], controlled_jumps=[3j * MODE])
    found = cj.to_qutip(system, pulses.PiecewiseConstant([[2, 0.25]], 1))(0.5)
    expected = qutip.liouvillian(DRIFT + 2 * CONTROLS[0], [0.3 * LOWER, 1.5 * MODE])
    np.testing.assert_allclose(found.full(), expected.full(), atol=1e-14)


def test_mesolve_takes_a_hamiltonian_with_its_own_collapse_operators():
    x, z, a, ket = qutip.sigmax(), qutip.sigmaz(), qutip.destroy(2), qutip.basis(2, 1)
    converted = cj.to_qutip(cj.Hamiltonian(z / 2, [x / 2]), pulses.SineSeries([1.0], 4))
    native = [z / 2, [x / 2, lambda t: np.sin(np.pi * t / 4)]]
    found, expected = (
        kets_of(qutip.mesolve(h, ket, TIMES, [a], options=TIGHT)) for h in (converted, native)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("controls", [CONTROLS, CONTROLS[:1] * 2], ids=["two", "the same"])
def test_slots_that_nearly_agree_are_not_merged(controls):
    values = VALUES[:, :1] * [1, 1 + 9e-6]
    converted = cj.to_qutip(cj.Hamiltonian(DRIFT, controls), pulses.PiecewiseConstant(values, 6))
    for t, (u, v) in enumerate([*values, (0, 0), (0, 0), (0, 0)]):
        expected = DRIFT + u * controls[0] + v * controls[1]
        np.testing.assert_allclose(converted(t + 0.5).full(), expected.full(), rtol=0, atol=1e-14)


def test_a_tiny_entry_beside_large_ones_reaches_the_liouvillian():
    system = cj.Lindbladian(cj.Hamiltonian([[1, 1e-16], [1e-16, 0]]), [])
    assert cj.to_qutip(system).to_list()[0].full()[0, 1] == -1e-16j  # -i H[0, 1] rho[1, 0]


@pytest.mark.parametrize("levels", [10, 80])
@pytest.mark.parametrize("layout", ["csr", "dia", "dense"])
def test_tiny_operators_keep_their_quadratures(layout, levels):
    a, before = 1e-29 * qutip.destroy(levels).to(layout), qutip.settings.core["auto_tidyup"]
    a = qutip.Qobj(a.data)
    assert a.isherm  # to QuTiP's tolerance, and it remembers that
    system = cj.Hamiltonian(0 * a, cj.quadratures(a))
    lower = 1e-29 * qutip.destroy(levels).full()
    np.testing.assert_allclose(system.controls, [(lower + lower.T) / 2, 0.5j * (lower.T - lower)])
    assert qutip.settings.core["auto_tidyup"] == before


@pytest.mark.slow
def test_small_integers_of_dynamiqs_do_not_overflow():
    flip = import_dynamiqs().asqarray(jnp.array([[0, 100], [100, 0]], jnp.int8))
    np.testing.assert_array_equal(cj.from_qutip([flip, flip])[0].drift, [[0, 200], [200, 0]])
