"""What must hold of every combination that is not refused. A seed checks one of these laws."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import qutip

import cayley_jax as cj
from tests.combinations.recipes import PULSE, REST, SYSTEM, build, mixed_state, orthonormal
from tests.combinations.references import Dynamics, Truth, Waveform, as_matrix, evaluate, generators
from tests.support import central_difference, precision

LAWS = {}


class UnverifiedError(Exception):
    """A result says that its figures could not be verified, which counts as a refusal."""


def law(weight, **needs):
    """Adds a law, which is drawn with this weight. `needs` tell the recipes what it will do."""

    def register(f):
        LAWS[f] = weight, needs
        return f

    return register


def agree(what, found, expected, within):
    """Unlike NumPy's checks, this does not let NaN agree with NaN."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape, f"{what} has shape {found.shape}, not {expected.shape}."
    apart = np.abs(found - expected)
    assert np.all(apart <= within), (
        f"{what} is off by {apart.max():.2g}, where {np.max(within):.2g} is allowed:\n"
        f"{np.ravel(found)[:8]} should be\n{np.ravel(expected)[:8]}"
    )


def rounding(case):
    """A few dozen steps, each of up to twenty factors, round a state by up to 1,000 epsilon."""
    return 1000 * np.finfo(np.float32 if case.draw.single else float).eps


def penalty_error(case, truth):
    """That of its quadrature, and `2 tol sqrt(p most)` from the states, where `most` is 16."""
    # At an undeclared jump no quadrature converges fast, and the library warns beyond 1e-3.
    share = 1e-3 if case.draw.hidden else min(100 * case.tol, 1e-3)
    return share * truth.penalties + 8 * case.tol * np.sqrt(truth.penalties)


def some_state(case):
    is_mixed = case.draw.kind is cj.Lindbladian and case.draw.chance(0.5)
    return mixed_state(case.draw) if is_mixed else orthonormal(case.draw, 1)[:, 0]


def finals(solution, system):
    """With an axis of members."""
    return solution.final if isinstance(system, cj.Ensemble) else solution.final[None]


def norms(states):
    return np.linalg.norm(np.reshape(states, (len(states), -1)), axis=1)


def parts(pulse):
    """The pulse and all that it is made of."""
    yield pulse
    inner = [getattr(pulse, name) for name in ("source", "envelope") if hasattr(pulse, name)]
    for part in getattr(pulse, "terms", inner):
        yield from parts(part)


# Figures are true.


@law(4)
def scores_are_true(case):
    system, pulse, objective = case.problem()
    options, initial = build(case.solver) | {"tol": case.tol, "progress": False}, some_state(case)
    cost = cj.cost(system, pulse, objective, penalties=build(case.penalties), **options)
    final = finals(cj.propagate(system, pulse, initial, pulse.duration, **options), system)
    truth = Truth(case, system, pulse)
    errors = norms(np.asarray(final) - truth.dynamics.final(initial))
    agree("The error of the state", errors, 0 * errors, case.tol)
    within = truth.gain * case.tol + penalty_error(case, truth).sum()
    agree("The cost", cost, truth.cost + truth.penalties.sum(), within)


def optimize(case, problem, **changes):
    options = build(case.solver | case.search) | {"tol": case.tol, "progress": False}
    return cj.optimize(*problem, **options | changes)


@law(2.5, searches=True)
def results_are_true(case):
    """And the search gains, keeps the form of its guess, resumes, and is saved without loss."""
    system, guess, objective = case.problem()
    guesses = [guess, guess.randomized(1)] if case.draw.chance(0.15) else guess
    problem = system, guesses, objective
    with tempfile.TemporaryDirectory() as folder:
        result = optimize(case, problem)
        if case.draw.chance(0.2):
            optimize(case, problem, checkpoint=Path(folder, "run"), max_iterations=3)
            resumed = optimize(case, problem, checkpoint=Path(folder, "run"))
            np.testing.assert_array_equal(resumed.history, result.history, "A resumed search")
        check_saving(case, result, guess, Path(folder, "result"))
    check_form(case, result.pulse, guess)
    if "could not be verified" in result.message:
        raise UnverifiedError(result.message)
    truth = Truth(case, system, result.pulse)
    check_figures(case, result, truth)
    check_verdict(case, result, truth)
    if not {"minimize", "limits", "levels"} & set(case.search):
        check_history(case, result, truth, guess)


def check_figures(case, result, truth):
    within, phases = truth.gain * case.tol, () if result.phases is None else result.phases
    agree("The cost", result.cost, truth.cost, within)
    agree("The cost at the phases reported", result.cost, truth.cost_at(phases), within)
    agree("The members' costs", result.member_costs, truth.member_costs(phases), within)
    agree("The penalties", result.penalties, truth.penalties, penalty_error(case, truth))
    costs, figures = truth.term_costs(phases), {}  # each with a last axis of members
    if len(costs) > 1:
        agree("The sum of the terms", truth.factors @ result.term_costs, result.cost, within)
        figures["term_costs"] = costs
    for term, own in zip(truth.terms, costs, strict=True):
        if term.leakage is not None and "leakage" not in figures:
            figures["leakage"] = term.leakage
            if d := term.levels:
                figures["average_fidelity"] = (d * (1 - own) + 1 - term.leakage) / (d + 1)
    choices = [truth.weights]
    if truth.worst:  # The figures are then those of the worst member, or of one that ties with it.
        is_worst = (truth.weights > 0) & (result.member_costs >= result.cost - within)
        choices = np.eye(len(is_worst))[is_worst]
    for name, values in figures.items():
        found = getattr(result, name)
        expected = min(
            (values @ weights for weights in choices), key=lambda v: np.abs(v - found).max()
        )
        agree(f"`{name}`", found, expected, 2 * within)


def check_verdict(case, result, truth):
    if result.converged and (case.draw.infidelity or "goal" in case.search):
        assert result.cost <= result.goal, f"It converged above its goal:\n{result}"
    if "limits" in case.search:
        excess = evaluate(case.search["limits"], truth.wave)
        if "exceeds" in result.message:
            assert not result.converged, f"It converged outside its limits:\n{result}"
            assert excess > -rounding(case), f"It is {-excess:.2g} within its limits:\n{result}"
        else:
            assert excess <= 1e-6 + rounding(case), f"It is {excess:.2g} beyond them:\n{result}"


def check_history(case, result, truth, guess):
    """The optimiser saw about what is reported, and did not end where it began."""
    total, seen = result.cost + result.penalties.sum(), result.history.min()
    # The optimiser's grid is as coarse as the goal allows. It may misjudge a penalty, or the cost
    # of an open system, by 1%.
    within = 1e-4 + case.search.get("goal", 0) / 4 + truth.gain * case.tol
    within += (result.penalties.sum() + abs(result.cost) * (case.draw.kind is cj.Lindbladian)) / 100
    # A smooth maximum lies below the true one until it has been sharpened.
    agree("The least of the history", max(seen, total) if truth.worst else seen, total, within)
    if result.iterations > 2 and not result.converged:
        assert seen < result.history[0], f"It gained nothing on its guess:\n{result}"
        if case.draw.timed:
            assert result.pulse.duration != guess.duration, "A free duration has not moved."


def check_form(case, pulse, guess):
    """Each part keeps its class and its limits, and only a free duration changes."""
    low, high = case.search.get("duration_bounds", (float(guess.duration),) * 2)
    agree(
        "The duration", pulse.duration, (low + high) / 2, (high - low) / 2 + high * rounding(case)
    )
    for part, before in zip(parts(pulse), parts(guess), strict=True):
        assert type(part) is type(before), f"{before} has become {part}."
        if isinstance(part, cj.pulses.Fixed) and low == high:
            for new, old in zip(jax.tree.leaves(part), jax.tree.leaves(before), strict=True):
                np.testing.assert_array_equal(new, old, "A fixed part has changed.")
        bounds, modulus = (getattr(before, name, None) for name in ("bounds", "max_modulus"))
        if bounds is not None or modulus is not None:
            u = np.asarray(part(np.linspace(0, float(part.duration), 500)))
            assert bounds is None or np.all((bounds[0] <= u) & (u <= bounds[1])), part
            assert modulus is None or np.all(np.hypot(u[:, ::2], u[:, 1::2]) <= modulus), part


def check_saving(case, result, guess, path):
    result.save(path)
    loaded = cj.load(path, guess)
    assert repr(loaded) == repr(result), f"{result}\nwas loaded as\n{loaded}"
    for name in set(vars(result)) - {"pulse", "system", "objective", "limits"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name), name)
    times = np.linspace(0, float(result.pulse.duration), 500)
    agree("The loaded pulse", loaded.pulse(times), result.pulse(times), rounding(case))


# Transforms and batches change nothing. These laws hold on any grid, so they take coarse ones.


def loss_of(case, **options):
    """The cost as a function of x, with everything built anew from x."""
    options |= {"steps": case.draw.among(2, 12) if case.draw.stiff else 12, "progress": False}

    def loss(x):
        terms, solver = build((case.penalties, case.solver), x)
        return cj.cost(*case.problem(x), penalties=terms, **solver, **options)

    return loss


def close_to(case, values):
    return 10 * rounding(case) * np.maximum(1, np.abs(values))


@law(2, traces=True)
def jit_changes_nothing(case):
    loss = loss_of(case)
    plain = loss(REST)
    agree("The cost under jit", jax.jit(loss)(REST), plain, close_to(case, plain))


@law(2, traces=True)
def vmap_changes_nothing(case):
    loss, batch = loss_of(case), case.draw.rng.uniform(-0.5, 0.3, (3, len(REST)))
    batch[:, SYSTEM] = -0.98, 0, 0.3
    if case.draw.chance(0.3):  # The members then share their system.
        loss, whole = lambda x: whole(jnp.zeros_like(x).at[PULSE:].set(x[PULSE:])), loss
    alone = list(map(jax.jit(loss), batch))
    agree("The costs under vmap", jax.jit(jax.vmap(loss))(batch), alone, close_to(case, alone))


@law(1.5, batches=True)
def members_get_what_they_get_alone(case):
    system, pulse, initial = build(case.system), build(case.pulse), some_state(case)
    options = build(case.solver) | {"steps": case.draw.among(2, 12), "progress": False}
    together, *alone = (
        cj.propagate(each, pulse, initial, pulse.duration, **options).final
        for each in (system, *build(case.system.args[0]))
    )
    agree("The members' states", together, alone, 10 * rounding(case))


# Derivatives are true.

STEP = 1e-4
# Differences of order 4 lose `rounding / STEP`, which is 2e-9, and less to truncation.
DIFFERENCE_ERROR = 1e-7


def differences(f):
    """Along each entry of x. They take double precision, whatever the derivative has taken."""
    with precision(True):
        axes = np.eye(len(REST))
        return np.array([central_difference(lambda h, v=v: f(h * v), STEP) for v in axes])


def derivative_error(case, values):
    return max(DIFFERENCE_ERROR, 10 * rounding(case)) * max(1, np.abs(values).max())


@law(2, traces=True)
def gradients_are_true(case):
    loss = loss_of(case)
    both = jax.jit(jax.value_and_grad(loss))
    slopes = np.asarray(both(REST)[1])
    value = jax.jit(loss) if case.draw.single else lambda x: both(x)[0]
    expected = differences(value)
    agree("The gradient", slopes, expected, derivative_error(case, expected))


@law(0.7, traces=True, twice=True)
def hessians_are_true(case):
    loss, direction = loss_of(case, adjoint="checkpoint"), case.draw.rng.normal(size=len(REST))
    both = jax.jit(lambda x, v: jax.jvp(jax.value_and_grad(loss), (x,), (v,)))
    (_, slopes), (_, bends) = jax.device_get(both(REST, direction))
    changes = differences(lambda x: np.hstack(both(x, direction)[0]))
    gradient, product = changes[:, 0], direction @ changes[:, 1:]
    agree("The gradient", slopes, gradient, derivative_error(case, gradient))
    agree("The Hessian times a vector", bends, product, derivative_error(case, product))


# Other forms of a system agree with it.


@law(1.5, reopens=True)
def closed_systems_agree_with_their_open_forms(case):
    system, pulse, objective = case.problem()
    options, terms = (
        build(case.solver) | {"tol": case.tol, "progress": False},
        build(case.penalties),
    )
    reopen = case.draw.among(
        lambda h: cj.Lindbladian(h, []),
        lambda h: cj.Generator.from_hamiltonian(h.drift, h.controls),
    )
    if isinstance(system, cj.Ensemble):
        other = cj.Ensemble(list(map(reopen, system)), system.weights, **case.system.options)
    else:
        other = reopen(system)
    costs = [cj.cost(s, pulse, objective, penalties=terms, **options) for s in (system, other)]
    truth = Truth(case, system, pulse)
    within = 2 * (truth.gain * case.tol + penalty_error(case, truth).sum())
    agree(f"The cost of {other}", costs[1], costs[0], within)


@law(1.5, exports=True)
def qutip_means_the_same(case):
    """QuTiP solves what it is given as SciPy does, and what comes back is what QuTiP means."""
    system, pulse, ket = build(case.system), build(case.pulse), orthonormal(case.draw, 1)[:, 0]
    exported, wave = cj.to_qutip(system, pulse), Waveform(pulse, case.draw.hidden)
    terms, within = generators(system), max(1e-10, rounding(case))
    for t in case.draw.rng.uniform(0, wave.duration, 8):
        matrix = np.tensordot(np.append(1, wave(t)), terms, 1)
        if system.is_open:  # QuTiP flattens a density matrix by columns.
            matrix = matrix.reshape(4 * [system.size]).transpose(1, 0, 3, 2).reshape(matrix.shape)
        found = exported(t).full() * (1 if system.is_open else -1j)
        agree(f"QuTiP's operator at {t}", found, matrix, within * np.abs(matrix).max())

    options = {"atol": 1e-12, "rtol": 1e-10, "max_step": 0.1, "nsteps": 10**6}
    if system.size < 10:
        start, silent = qutip.Qobj(as_matrix(ket)), [qutip.qzero(system.size)]
        run = qutip.mesolve(exported, start, [0, wave.duration], silent, options=options)
        expected = Dynamics(system, wave).evolved(ket)[0]
        agree("QuTiP's state", run.final_state.full(), expected, max(1e-6, rounding(case)))
    if system.is_open:
        return

    times, order = np.linspace(0, wave.duration, 9), case.draw.among(0, 1, 3)
    listed = [
        [term[0], np.array([term[1](t).real for t in times])] if isinstance(term, list) else term
        for term in exported.to_list()
    ]
    meant = qutip.QobjEvo(listed, tlist=times, order=order)
    back, played = cj.from_qutip(listed, times, order=order)
    terms, moments = 1j * generators(back), case.draw.rng.uniform(0, wave.duration, 8)
    for t, u in zip(moments, np.asarray(played(moments)), strict=True):
        matrix = meant(t).full()
        found = np.tensordot(np.append(1, u), terms, 1)
        agree(f"The operator from QuTiP at {t}", found, matrix, within * np.abs(matrix).max())
