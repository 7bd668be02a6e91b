"""QuTiP's time-dependent lists, against what QuTiP makes of them."""

import functools
import inspect

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.interpolate import CubicSpline, make_interp_spline

import cayley_jax as cj
from cayley_jax.storage.fingerprint import data_digest

qutip = pytest.importorskip("qutip")

A = qutip.destroy(3) & qutip.qeye(2)
N, X = A.dag() * A, A + A.dag()
TLIST = np.array([0, 0.3, 0.5, 1.2, 2, 2.4, 3])
Z = np.exp(1j * TLIST) * TLIST
ARGS = {"w": 2.0, "unused": 1}

FORMS = {
    "arrays": [N, [X, Z.real], 2 * N, [A, Z], [A.dag(), Z.conj()]],
    "real pair": [[A, Z.imag], [A.dag(), Z.imag]],
    "lone term": [X, Z.real],
    "functions": [
        N,
        [X, lambda t: jnp.sin(t)],
        [N, lambda t, args: t * args["w"]],
        [A.dag(), lambda t, w: jnp.exp(1j * w * t)],
        [X * X, Z.real],
        [A, lambda t, **rest: jnp.exp(-1j * rest["w"] * t)],
    ],
    "splines": [[A, CubicSpline(TLIST, Z)], [A.dag(), CubicSpline(TLIST, Z.conj())]],
}


def for_qutip(form):
    """Its functions must return Python's numbers."""
    if inspect.isfunction(form):
        return functools.wraps(form)(lambda *given, **named: complex(form(*given, **named)))
    return [for_qutip(item) for item in form] if isinstance(form, list) else form


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("form", "order"),
    [
        ("arrays", 3),
        ("functions", 3),
        *(
            pytest.param(form, 3, marks=pytest.mark.slow)
            for form in ("real pair", "lone term", "splines")
        ),
        *(pytest.param("arrays", order, marks=pytest.mark.slow) for order in (0, 1, 2, 5)),
    ],
)
def test_the_hamiltonian_is_qutips_at_every_time(form, order):
    system, pulse = cj.from_qutip(FORMS[form], TLIST, args=ARGS, order=order)
    theirs = qutip.QobjEvo(for_qutip(FORMS[form]), tlist=TLIST, args=ARGS, order=order)
    times = np.random.default_rng(0).uniform(0, 3, 20)
    ours = system.drift + np.tensordot(pulse(times), system.controls, 1)
    np.testing.assert_allclose(ours, [theirs(t).full() for t in times], atol=1e-11)
    assert system.dims == (3, 2)


def test_constants_need_no_pulse():
    for terms in (3 * N, [N, [N, 2]], qutip.QobjEvo([N, 2 * N])):
        system, pulse = cj.from_qutip(terms)
        np.testing.assert_allclose(system.drift, 3 * N.full())
        assert pulse is None
    assert cj.Hamiltonian(N, cj.quadratures(A)).dims == (3, 2)


CASES = {
    r"is a string.*values at `tlist`": [N, [X, "sin(t)"]],
    r"`Coefficient`.*list from which": qutip.QobjEvo([N, [X, Z.real]], tlist=TLIST),
    r"(?s)cannot trace `H\[1\]\[1\]`.*values at `tlist`": [N, [X, lambda t: np.sin(t)]],
    r"`H\[1\]` is not Hermitian.*conjugate": [N, [A, Z], [A.dag(), Z]],
    r"`H\[0\]` is not Hermitian": [X, Z],
    r"no other term is its conjugate": [[A, Z], [1j * A.dag(), 1j * Z.conj()]],
    r"shape \(6,\), but `tlist` has 7": [N, [X, TLIST[1:]]],
    r"returns an operator.*integrate": lambda t: t * X,
}


@pytest.mark.parametrize("message", CASES)
def test_what_cannot_be_read_exactly_says_how(message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.from_qutip(CASES[message], TLIST)


def matrices(system, pulse, times):
    return system.drift + np.tensordot(pulse(np.array(times)), system.controls, 1)


@pytest.mark.parametrize(
    "terms",
    [
        [[A.dag() - A, 1j * Z.real]],
        [[X, TLIST > 1]],
        [[A, Z], [-A.dag(), -Z.conj()]],
        [[A, Z], [X, Z.real], [2j * A.dag(), -0.5j * Z.conj()]],
        pytest.param([[A.dag() - A, lambda t: 1j * jnp.sin(t)]], marks=pytest.mark.slow),
        pytest.param([[A.dag() - A, CubicSpline(TLIST, 1j * Z.real)]], marks=pytest.mark.slow),
    ],
    ids=["imaginary", "boolean", "negated", "turned", "imaginary function", "imaginary spline"],
)
def test_only_the_sum_has_to_be_hermitian(terms):
    theirs, times = qutip.QobjEvo(for_qutip(terms), tlist=TLIST), [0.2, 1.1, 2.9]
    ours = matrices(*cj.from_qutip(terms, TLIST), times)
    np.testing.assert_allclose(ours, [theirs(t).full() for t in times], atol=1e-12)


@pytest.mark.parametrize("degree", [0, 3])
@pytest.mark.parametrize("others", [False, True], ids=["tlist", "a longer spline"])
def test_a_short_spline_is_held_at_its_ends(degree, others):
    spline = make_interp_spline(TLIST[1:6], Z.real[1:6], degree)
    terms = [[X, spline], [N, CubicSpline(TLIST, 0 * TLIST)]][: 1 + others]
    with pytest.warns(UserWarning, match=r"`H\[0\]\[1\]` is a spline from 0.3 to 2.4.*held"):
        _, pulse = cj.from_qutip(terms, None if others else TLIST)
    held, times = (pulse.terms[0] if others else pulse).spline, np.linspace(0.01, 3, 50)
    np.testing.assert_allclose(held(times)[:, 0], spline(times.clip(0.3, 2.39999999)), atol=1e-6)


@pytest.mark.slow
def test_a_function_lasts_through_times_that_run_backwards():
    terms, times = [qutip.sigmaz(), [qutip.sigmax(), lambda t: t]], np.linspace(3, 1, 9)
    theirs = qutip.sesolve(terms, qutip.basis(2), times, options={"atol": 1e-12, "rtol": 1e-12})
    ours = cj.propagate(*cj.from_qutip(terms, times), [1, 0], times)
    np.testing.assert_allclose(ours.final, theirs.final_state.full()[:, 0], atol=1e-7)


def test_negative_times_and_superoperators_are_refused():
    with pytest.raises(ValueError, match="`tlist` goes back to -1"):
        cj.from_qutip([N, [X, lambda t: t]], np.linspace(-1, 2, 9))
    with pytest.raises(TypeError, match=r"`H\[0\]` is a superoperator.*Lindbladian"):
        cj.from_qutip([qutip.liouvillian(N, [A]), [qutip.liouvillian(X), Z.real]], TLIST)


def test_tiny_terms_and_small_integers_survive_the_sums():
    tiny = [1e-29 * N, [X, 1e-29], [1e-29 * A, Z], [1e-29 * A.dag(), Z.conj()]]
    system, _ = cj.from_qutip(tiny, TLIST)
    np.testing.assert_allclose(system.drift, 1e-29 * (N + X).full())
    np.testing.assert_allclose(system.controls[0], 1e-29 * X.full())
    flip = np.array([[0, 100], [100, 0]], np.int8)
    for kind in (np.asarray, scipy.sparse.csr_array):
        system, _ = cj.from_qutip([kind(flip), [kind(flip), np.int8(2)]])
        np.testing.assert_array_equal(system.drift, [[0, 300], [300, 0]])


@pytest.mark.parametrize(
    ("kind", "digests"), [(int, ["499bb", "4661e"]), (float, ["5ed06", "619c6"])]
)
def test_zeros_keep_the_signs_that_released_checkpoints_hold(kind, digests):
    flip, t = -np.array([[0, 1], [1, 0]], kind), np.linspace(0, 3, 7)
    lists = [[flip, t]], [[flip, -2], [flip, t]]
    assert [data_digest(cj.from_qutip(terms, t))[:5] for terms in lists] == digests


def test_functions_keep_the_digest_that_released_checkpoints_hold():
    terms = [[A, lambda t: jnp.exp(1j * t)], [A.dag(), lambda t: jnp.exp(-1j * t)]]
    assert data_digest(cj.from_qutip(terms, TLIST)[1]).startswith("e7f7c2")
