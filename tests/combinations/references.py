"""Every figure from its definition, by SciPy in double precision.

The library is asked only for a system's matrices, and for a pulse's values and knots. The reference
of an objective or a penalty takes the arguments of its class.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.special import eval_legendre

import cayley_jax as cj
from cayley_jax import objectives, penalties, pulses
from tests.combinations.recipes import CORNERS, build, weighted_sum
from tests.open_reference import liouvillians
from tests.reference import members_of

NODES, WEIGHTS = legendre.leggauss(14)
REFERENCES = {}
# The lowest derivative that may jump at the knots of a shape, where that is not the value itself.
SMOOTHNESS = {pulses.BSpline: 3, pulses.FlatTop: 2, "linear": 1, "cubic": 3}


def reference(cls):
    def register(f):
        REFERENCES[cls] = f
        return f

    return register


def evaluate(call, *given):
    return REFERENCES[call.f](*given, *build(call.args), **build(call.options))


def in_double(leaf):
    return jnp.asarray(leaf, float) if jnp.result_type(leaf).kind == "f" else leaf


def sampler(pulse, chunk=512):
    """The pulse at any array of times, by one compiled program."""
    compiled = jax.jit(lambda times: pulse(times))

    def values(times):
        padded = np.resize(times, (-(-times.size // chunk), chunk))
        with jax.enable_x64(True):
            found = np.concatenate([compiled(part) for part in padded])
        return found[: times.size].reshape(*times.shape, -1)

    return values


def distinct(times, duration):
    """From 0 to the duration, with those merged that only rounding sets apart."""
    times = np.union1d(np.clip(times, 0, duration), [0, duration])
    return np.append(times[np.append(True, np.diff(times) > 1e-6 * duration)][:-1], duration)


def breaks(pulse, order):
    """For each control, the times at which the form of the pulse lets that derivative jump."""
    if isinstance(pulse, pulses.Stack):
        return [own for term in pulse.terms for own in breaks(term, order)]
    if isinstance(pulse, pulses.Sum | pulses.Product):
        terms = [breaks(term, order) for term in pulse.terms]
        return [np.hstack([t[j % len(t)] for t in terms]) for j in range(max(map(len, terms)))]
    if isinstance(pulse, pulses.Carrier):
        own = breaks(pulse.envelope, order)
        return [
            np.hstack(own[j : j + 2]) for j in range(0, len(own), 2) for _ in range(1 + pulse.iq)
        ]
    if isinstance(pulse, pulses.Fixed):
        return breaks(pulse.source, order)
    kind = getattr(pulse, "interpolation", type(pulse))
    starts_late = isinstance(pulse, pulses.Samples) and pulse.times[0] > 0
    is_rough = starts_late or order >= SMOOTHNESS.get(kind, 0)
    times = pulse.knots() if is_rough else [0, pulse.duration]
    return [np.asarray(times)] * jax.eval_shape(lambda: pulse(0.0)).size


class Waveform:
    """A pulse as Legendre series on short panels, which give its derivatives and integrals."""

    def __init__(self, pulse, hidden=False):
        with jax.enable_x64(True):
            pulse = jax.tree.map(in_double, pulse)
            values, self.duration = sampler(pulse), float(pulse.duration)
            self.breaks, self.hidden = [breaks(pulse, order) for order in (0, 1)], np.zeros(0)
            if hidden:  # Such a function is the whole pulse, or the first of a stack with a rate.
                self.hidden = np.multiply(
                    CORNERS, float(getattr(pulse, "terms", [pulse])[0].stretch)
                )
            knots = distinct([*pulse.knots(), *self.hidden], self.duration)
        pieces = itertools.pairwise(knots)
        edges = np.unique([t for a, b in pieces for t in np.linspace(a, b, 2 + int(2 * (b - a)))])
        edges = np.union1d(edges, [0.011, 0.047, 0.19])  # for the first moments of stiff decay
        for _ in range(8):
            self.edges, self.halves = edges, np.diff(edges) / 2
            self.times = edges[:-1, None] + self.halves[:, None] * (1 + NODES)
            self.weights, self.values = self.halves[:, None] * WEIGHTS, values(self.times)
            self.series = np.linalg.solve(legendre.legvander(NODES, len(NODES) - 1), self.values)
            size = max(1, np.abs(self.values).max())
            rough = np.abs(self.series[:, -2:]).max(axis=(1, 2)) > 1e-11 * size
            if not rough.any():
                return
            edges = np.union1d(edges, (edges[:-1] + self.halves)[rough])
        raise AssertionError(f"The pulse is not smooth near {self.times[rough, 0]}, nor a knot.")

    def __call__(self, t):
        k = min(np.searchsorted(self.edges, t, "right"), len(self.halves)) - 1
        return legendre.legval((t - self.edges[k]) / self.halves[k] - 1, self.series[k])

    def derivative(self, order, places=NODES):
        """`(panels, places, controls)`, at places from -1 to 1 within each panel."""
        series = legendre.legder(self.series, order, axis=1)
        basis = legendre.legvander(places, series.shape[1] - 1)
        return basis @ series / self.halves[:, None, None] ** order

    def steps(self, control, order, times):
        """By how much a derivative of one control jumps at some of the knots."""
        ends = self.derivative(order, np.array([-1.0, 1.0]))[..., control]
        after = np.abs(self.edges[:, None] - times).argmin(axis=0)
        return ends[after, 0] - ends[after - 1, 1]

    def jumps(self, control, order):
        """Its steps where it may jump, and those times with both ends of the pulse."""
        edges = distinct(self.breaks[order][control], self.duration)
        return self.steps(control, order, edges[1:-1]), edges

    def has_undeclared_jump(self, control, order):
        return np.any(np.abs(self.steps(control, order, self.hidden)) > 1e-6)

    def integral(self, values):
        return np.tensordot(self.weights, values, 2)


def generators(system):
    """The matrices A of `y' = (A[0] + sum u_j A[j]) y`, for density matrices flattened by rows."""
    closed = getattr(system, "hamiltonian", system)
    terms = np.array([np.asarray(closed.drift), *np.asarray(closed.controls)], complex)
    if not isinstance(system, cj.Lindbladian):
        return -1j * terms if isinstance(system, cj.Hamiltonian) else terms
    jumps = (
        [] if stack is None else np.asarray(stack.dense(), complex)
        for stack in (system.jumps, system.controlled_jumps)
    )
    return liouvillians(terms[0], terms[1:], *jumps)


def propagators(terms, wave):
    """At the waveform's times, and at its end. The solver starts anew on each panel."""
    size, degrees = terms.shape[1], np.arange(len(NODES))
    flat, state, found = terms.reshape(len(terms), -1), np.eye(size, dtype=complex).ravel(), []

    def slope(place, y, half, series):
        matrix = flat[0] + (eval_legendre(degrees, place) @ series) @ flat[1:]
        return half * (matrix.reshape(size, size) @ y.reshape(size, size)).ravel()

    for panel in zip(wave.halves, wave.series, strict=True):
        run = solve_ivp(
            slope, (-1, 1), state, "DOP853", [*NODES, 1], args=panel, rtol=1e-11, atol=1e-13
        )
        state = run.y[:, -1]
        found.append(run.y[:, :-1].T)
    return np.reshape(found, (*wave.times.shape, size, size)), state.reshape(size, size)


class Dynamics:
    """What a pulse does to each member of a system."""

    def __init__(self, system, wave):
        members, self.weights = members_of(system)
        self.wave, self.size, self.is_open = wave, system.size, system.is_open
        self.weights = self.weights / self.weights.sum(dtype=float)
        self.terms = np.array([generators(member) for member in members])
        courses, ends = zip(*(propagators(terms, wave) for terms in self.terms), strict=True)
        self.courses, self.ends = np.array(courses), np.array(ends)

    def final(self, initial):
        """For each member, the state that `propagate` should end in."""
        return self.evolved(initial) if self.is_open else self.ends @ initial

    def evolved(self, state, maps=None):
        """The image of a matrix, or of a ket's projector, at the end or under other `maps`."""
        maps, rho = self.ends if maps is None else maps, as_matrix(state)
        if self.is_open:
            return (maps @ rho.ravel()).reshape(*maps.shape[:-2], *rho.shape)
        return maps @ rho @ maps.conj().swapaxes(-1, -2)

    def images(self, kets):
        """`[member, i, j]` is the image of `|i><j|`."""
        rows = [[self.evolved(np.outer(a, b.conj())) for b in kets.T] for a in kets.T]
        return np.moveaxis(np.array(rows), 2, 0)


def as_matrix(state):
    return np.outer(state, state.conj()) if state.ndim == 1 else state


def as_columns(levels, size):
    return np.eye(size)[:, levels or slice(None)] if np.ndim(levels) < 2 else levels


# Objectives.


@dataclasses.dataclass
class Term:
    """The truth about one term of an objective."""

    costs: Callable  # of each member, as a function of the free phases
    starts: list  # the kets or density matrices that it starts from
    phases: int = 0
    leakage: np.ndarray | None = None  # of each member
    levels: int | None = None  # of a gate
    gain: float = 3  # the most that an error of the states is multiplied by in the cost


def process_fidelity(images, targets):
    d = targets.shape[1]
    return np.einsum("ai,mijab,bj->m", targets.conj(), images, targets, optimize=True).real / d**2


@reference(objectives.StateTransfer)
def transfer(dynamics, initial, target, phase="common"):
    if (
        target.ndim == 2
        and np.isclose(np.trace(target), 1)
        and np.allclose(target, target.T.conj())
    ):
        root = scipy.linalg.sqrtm(target)
        if not dynamics.is_open:
            costs = 1 - np.einsum("ij,mji->m", target, dynamics.evolved(initial)).real
            return Term(lambda _: costs, [initial])
        roots = np.sqrt(np.linalg.eigvalsh(root @ dynamics.evolved(initial) @ root))
        return Term(lambda _: 1 - roots.sum(axis=1) ** 2, [initial], gain=3 + 1 / roots.min())
    if initial.ndim > target.ndim:
        costs = 1 - (target.conj() @ dynamics.evolved(initial) @ target).real
        return Term(lambda _: costs, [initial])
    kets, targets = (np.reshape(part, (dynamics.size, -1)) for part in (initial, target))
    if phase == "fixed":
        costs = 2 - 2 * np.sum(targets.conj() * (dynamics.ends @ kets), axis=1).real.mean(axis=1)
    elif phase == "each":
        each = np.einsum("ai,miiab,bi->mi", targets.conj(), dynamics.images(kets), targets)
        costs = 1 - each.real.mean(axis=1)
    else:
        costs = 1 - process_fidelity(dynamics.images(kets), targets)
    return Term(lambda _: costs, list(kets.T))


@reference(objectives.Gate)
def gate(dynamics, target, subspace, up_to_local_z):
    basis, d = as_columns(subspace, dynamics.size), len(target)
    images = basis.conj().T @ dynamics.images(basis) @ basis
    overlaps = np.einsum("ai,mijab,bj->mab", target.conj(), images, target) / d**2

    def costs(phases):
        rotations = ([1, np.exp(1j * phase)] for phase in (phases if up_to_local_z else ()))
        z = functools.reduce(np.kron, rotations, np.ones(1)) * np.ones(d)
        return 1 - (z.conj() @ overlaps @ z).real

    leakage = 1 - np.einsum("miiaa->m", images).real / d
    return Term(costs, list(basis.T), int(np.log2(d)) * up_to_local_z, leakage, d)


@reference(objectives.PerfectEntangler)
def entangler(dynamics, subspace):
    """By the spectrum of `U (Y x Y) U^T (Y x Y)`, which gates on single qubits leave alone."""
    basis, flip = as_columns(subspace, dynamics.size), np.fliplr(np.diag([-1, 1, 1, -1]))
    blocks = basis.conj().T @ dynamics.ends @ basis
    left, sizes, right = np.linalg.svd(blocks)
    gates = left @ right
    phases = np.sort(np.angle(np.linalg.eigvals(gates @ flip @ gates.swapaxes(1, 2) @ flip)))
    widest = np.diff(phases, append=phases[:, :1] + 2 * np.pi).max(axis=1)
    leakage = 1 - np.mean(sizes**2, axis=1)
    costs = 1 - np.sin(np.maximum(widest, np.pi) / 2) + leakage
    return Term(lambda _: costs, list(basis.T), leakage=leakage, gain=4 + 4 / sizes.min())


@reference(objectives.Observable)
def observable(dynamics, initial, operator):
    matrix = np.diag(operator) if operator.ndim == 1 else operator
    costs = np.einsum("ij,mji->m", matrix, dynamics.evolved(initial)).real
    return Term(lambda _: costs, [initial])


@reference(objectives.Custom)
def custom_objective(dynamics, initial, f):
    costs = np.array([f(final) for final in dynamics.final(initial)])
    return Term(lambda _: costs, [initial])


@reference(objectives.Residual)
def residual(dynamics, initial, f):
    return custom_objective(dynamics, initial, lambda final: np.sum(np.abs(f(final)) ** 2))


class Truth:
    """The figures of a combination under a pulse."""

    def __init__(self, case, system, pulse):
        self.wave = Waveform(pulse, case.draw.hidden)
        self.dynamics = Dynamics(system, self.wave)
        self.weights, self.worst = self.dynamics.weights, case.system.options.get("worst", False)
        calls, self.factors = [case.objective], np.ones(1)
        if case.objective.f is weighted_sum:
            first, factor, second = case.objective.args
            calls, self.factors = [first, second], np.array([1, build(factor)])
        self.terms = [evaluate(call, self.dynamics) for call in calls]
        self.gain = self.factors @ [term.gain for term in self.terms]
        starts = [start for term in self.terms for start in term.starts]
        self.penalties = np.array([evaluate(p, self.dynamics, starts) for p in case.penalties])

    def term_costs(self, phases):
        """`(terms, members)`."""
        return np.array([term.costs(phases) for term in self.terms])

    def member_costs(self, phases):
        return self.factors @ self.term_costs(phases)

    def cost_at(self, phases):
        costs = self.member_costs(phases)
        return costs[self.weights > 0].max() if self.worst else self.weights @ costs

    @functools.cached_property
    def cost(self):
        """The least over the free phases: the best of a grid, polished under constraints."""
        count = self.terms[0].phases
        grid = sorted(itertools.product(np.arange(16) * np.pi / 8, repeat=count), key=self.cost_at)
        if not count:
            return self.cost_at(())

        def room(z):
            costs = self.member_costs(z[1:])
            return z[0] - (costs[self.weights > 0] if self.worst else self.weights @ costs)

        options = {"method": "SLSQP", "constraints": {"type": "ineq", "fun": room}, "tol": 1e-14}
        fits = (minimize(lambda z: z[0], [self.cost_at(p), *p], **options) for p in grid[:4])
        return min(self.cost_at(fit.x[1:]) for fit in fits)


# Penalties and limits.


@reference(penalties.Duration)
def duration(dynamics, starts, weight):
    return weight * dynamics.wave.duration


@reference(penalties.Energy)
def energy(dynamics, starts, weight):
    return np.sum(weight * dynamics.wave.integral(dynamics.wave.values**2))


@reference(penalties.Slew)
def slew(dynamics, starts, weight):
    wave = dynamics.wave
    jumps = (wave.jumps(control, 0) for control in range(wave.values.shape[-1]))
    ramps = [np.sum(steps**2) / np.diff(edges).mean() for steps, edges in jumps]
    return np.sum(weight * (wave.integral(wave.derivative(1) ** 2) + ramps))


@reference(penalties.Custom)
def custom_penalty(dynamics, starts, f, weight):
    return weight * f(dynamics.wave)


@reference(penalties.Forbidden)
def forbidden(dynamics, starts, levels, weight):
    basis, wave = as_columns(levels, dynamics.size), dynamics.wave
    rho = dynamics.evolved(np.mean(list(map(as_matrix, starts)), axis=0), dynamics.courses)
    populations = np.einsum("m,mptaa->pt", dynamics.weights, basis.conj().T @ rho @ basis).real
    return weight * wave.integral(populations) / wave.duration


@reference(penalties.Sensitivity)
def sensitivity(dynamics, starts, operator, weight, spectrum=None):
    """By the formula of docs/noise.md."""
    wave, kets, courses = dynamics.wave, np.transpose(starts), dynamics.courses
    if np.ndim(operator) < 2:
        gains = np.atleast_1d(operator)
        operator = np.einsum(
            "ptj,mjab->mptab", wave.values[..., gains], 1j * dynamics.terms[:, gains + 1]
        )
    turned = courses.conj().swapaxes(-1, -2) @ operator @ courses @ kets
    frequencies, shares = np.zeros(1), np.ones(1)
    if spectrum is not None:
        (given, densities), (nodes, weights) = spectrum, legendre.leggauss(200)
        frequencies = given[0] + np.ptp(given) * (1 + nodes) / 2
        shares = np.interp(frequencies, given, densities) * weights * np.ptp(given) / (4 * np.pi)
    angles = frequencies[:, None, None] * wave.times
    noises = np.array([np.cos(angles), np.sin(angles)]) * wave.weights
    shifts, d = np.einsum("bwpt,mptai->mbwai", noises, turned, optimize=True), len(starts)
    along = np.sum(kets.conj() * shifts, axis=(-1, -2))
    response = np.sum(np.abs(shifts) ** 2, axis=(-1, -2)) / d - np.abs(along) ** 2 / d**2
    return weight * dynamics.weights @ response.sum(axis=1) @ shares


@reference(cj.Limits)
def excess(wave, bounds=None, max_modulus=np.inf, max_slew=np.inf, max_curvature=np.inf):
    """The greatest share by which a limit is exceeded, which is negative if all are kept."""
    values, slopes, bends = (wave.derivative(k, np.linspace(-1, 1, 1001)) for k in range(3))
    shares = [np.hypot(values[..., :-1:2], values[..., 1::2]).max(initial=0) / max_modulus - 1]
    if bounds is not None:
        shares += [max(bounds[0] - values.min(), values.max() - bounds[1]) / np.abs(bounds).max()]
    for control in range(values.shape[-1]):
        (steps, edges), (corners, tips) = (wave.jumps(control, order) for order in (0, 1))
        # A jump is a ramp between the middles of the pieces beside it.
        ramps, turns = 2 * steps / (edges[2:] - edges[:-2]), 2 * corners / (tips[2:] - tips[:-2])
        slews = [*slopes[..., control].ravel(), *ramps]
        curves = [*bends[..., control].ravel(), *turns, *np.diff(ramps) / np.diff(edges[1:-1])]
        if wave.has_undeclared_jump(control, 0):
            slews = curves = [1e100]
        elif wave.has_undeclared_jump(control, 1):
            curves = [1e100]
        shares += [np.abs(slews).max() / max_slew - 1, np.abs(curves).max() / max_curvature - 1]
    return max(shares)
