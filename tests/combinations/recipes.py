"""How a seed becomes a combination: a recipe for each public class, and the choice among them.

A recipe builds nothing. It returns a `Call`, which can be printed, built in either precision or
under a transform, and read by the references.
"""

import dataclasses
import operator
from collections import defaultdict
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import optax
import scipy.interpolate

import cayley_jax as cj
from cayley_jax import objectives, penalties, pulses, schemes
from tests.open_reference import density_matrix
from tests.support import complex_normal, hermitian, sparse_hermitian

# A combination depends on a vector x, which the laws trace, batch and differentiate. Each entry
# moves one part, and may lie anywhere in [-1, 0.3].
SYSTEM, PULSE, DURATION, OBJECTIVE = range(4)
REST = np.zeros(4)
LARGE = 66  # operators of up to 64 levels are made dense


@dataclasses.dataclass
class Varied:
    """An argument that is a function of x."""

    at: Callable


class Call:
    """`f(*args, **options)`, not yet made. An argument may be a call, a `Varied` or a list."""

    def __init__(self, f, *args, **options):
        self.f, self.args, self.options = f, args, options

    def __repr__(self):
        named = (f"{name}={shown(value)}" for name, value in self.options.items())
        return f"{self.f.__name__}({', '.join([*map(shown, self.args), *named])})"


@dataclasses.dataclass
class Shifted:
    """A system that is built at another value of x, as the members of an ensemble are."""

    call: Call
    shift: float

    def __repr__(self):
        return f"{self.call} at {self.shift}"


def build(value, x=REST):
    if isinstance(value, Shifted):
        return build(value.call, x + value.shift * np.eye(len(REST))[SYSTEM])
    if isinstance(value, Call):
        return value.f(*build(value.args, x), **build(value.options, x))
    if isinstance(value, dict):
        return {name: build(item, x) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(build(item, x) for item in value)
    return value.at(x) if isinstance(value, Varied) else value


def shown(value):
    if isinstance(value, Varied):
        return shown(value.at(REST))
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {shown(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value))}]"
    if np.prod(shape := getattr(value, "shape", ())) > 6 or len(shape) > 1:
        return f"<{' x '.join(map(str, shape))}>"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, np.ndarray):
        return str(np.round(value, 4).tolist())
    return getattr(value, "__name__", repr(value))


class UnfitError(Exception):
    """This recipe does not fit what has been drawn so far, so another is taken."""


@dataclasses.dataclass
class Draw:
    """The random numbers of one seed, and what the later recipes must know of the earlier ones."""

    rng: np.random.Generator
    # What the law will do.
    searches: bool = False
    traces: bool = False
    twice: bool = False  # differentiates twice
    reopens: bool = False  # makes a Lindbladian and a Generator of the system
    exports: bool = False
    batches: bool = False  # needs an ensemble
    # What has been drawn.
    single: bool = False
    size: int = 0
    drives: int = 2
    rates: int = 0
    span: float = 4.0
    kind: type = cj.Hamiltonian
    structure: str = "dense"
    stiff: bool = False
    depth: int = 0
    fixed: bool = False  # whether a term of the pulse is `Fixed`
    hidden: bool = False  # whether a function has jumps or corners that it does not declare
    squares: bool = True  # whether the cost is a sum of squares
    infidelity: bool = True
    timed: bool = False  # whether the duration is penalised
    native: bool = True  # whether the kernel takes the scheme
    order: int = 6
    risks: tuple[str, ...] = ()  # why the library may refuse

    def chance(self, probability):
        return self.rng.random() < probability

    def among(self, *options):
        return options[self.rng.integers(len(options))]

    def require(self, condition):
        """Gives up the recipe unless the condition holds."""
        if not condition:
            raise UnfitError

    def suits(self, condition, reason):
        """As `require`, for what the library may refuse. Now and then it is tried all the same."""
        if not condition:
            self.require(self.chance(0.04))
            self.risks += (reason,)

    def part(self, family, *args, **facts):
        """Draws a recipe of the family. `facts` hold while that recipe runs."""
        recipes, weights = zip(*FAMILIES[family], strict=True)
        before = vars(self).copy()
        for _ in range(1000):
            vars(self).update(before | facts)
            try:
                chosen = self.rng.choice(len(recipes), p=np.divide(weights, sum(weights)))
                call = recipes[chosen](self, *args)
            except UnfitError:
                continue
            vars(self).update({name: before[name] for name in facts})
            return call
        raise AssertionError(f"No recipe of the family {family!r} fits {self}.")


FAMILIES, COVERED = defaultdict(list), set()


def recipe(family, *classes, weight=1.0):
    """Adds a recipe for these classes to a family, from which it is drawn with this weight."""

    def register(f):
        FAMILIES[family].append((f, weight))
        COVERED.update(classes)
        return f

    return register


# Systems. "closed" is the family of Hamiltonians, of which the others are made.


def moved(start, direction):
    return Varied(lambda x: start + x[SYSTEM] * direction)


def operators(draw, size):
    """A drift and controls. A long span has a weak drift, so that it costs no more steps."""
    drift, change, *controls = (hermitian(draw.rng, size) for _ in range(2 + draw.drives))
    return 4 / draw.span * drift, 1 / draw.span * change, controls


def decay(draw):
    """The square root of a rate. As x goes to -1 it vanishes, so stiff members meet mild ones."""
    draw.stiff = draw.span < 10 and draw.chance(0.25)
    root = np.sqrt(draw.among(130, 600) if draw.stiff else draw.among(0.04, 2) / draw.span)
    return lambda x: root * (1 + x[SYSTEM])


def take_size(draw, size):
    is_plain = draw.kind is not cj.Lindbladian and not draw.reopens and draw.span < 10
    draw.require(size < LARGE or is_plain)
    draw.size = size
    return size


@recipe("closed", cj.Hamiltonian, weight=12)
def dense(draw):
    drift, change, controls = operators(draw, take_size(draw, draw.among(2, 3, 4, 4)))
    return Call(cj.Hamiltonian, moved(drift, change), controls)


@recipe("closed", weight=1.5)
def sparse(draw):
    size, bandwidth = take_size(draw, LARGE), draw.among(2, None)
    draw.structure = "banded" if bandwidth else "sparse"
    drift, *controls = (sparse_hermitian(draw.rng, size, bandwidth) for _ in range(1 + draw.drives))
    return Call(cj.Hamiltonian, drift if draw.traces else moved(drift, drift / 4), controls)


@recipe("closed")
def truncated(draw):
    drift, change, controls = operators(draw, 6)
    whole = Call(cj.Hamiltonian, moved(drift, change), controls)
    return Call(cj.Hamiltonian.truncated, whole, take_size(draw, draw.among(3, 4)))


def on_grid(draw, grid):
    """The mass keeps the kinetic energy below about 5."""
    positions = np.linspace(-1, 1, draw.size)
    potential = 4 / draw.span * positions**2
    controls = [np.sin((k + 1) * positions + k) for k in range(draw.drives)]
    mass = draw.size**2 / 16 * draw.span / 4
    return Call(grid.f.hamiltonian, grid, moved(potential, potential / 4), controls, mass=mass)


@recipe("closed", cj.FourierGrid, weight=2.5)
def fourier_grid(draw):
    draw.structure = "fourier"
    return on_grid(draw, Call(cj.FourierGrid, -2, 2, take_size(draw, draw.among(4, LARGE))))


@recipe("closed", cj.FiniteDifferenceGrid)
def finite_difference_grid(draw):
    size = take_size(draw, draw.among(5, LARGE))
    return on_grid(draw, Call(cj.FiniteDifferenceGrid, -2, 2, size, order=draw.among(2, 4)))


@recipe("member", weight=2)
def closed(draw):
    return draw.part("closed")


@recipe("member", cj.Generator, weight=0.7)
def lossy(draw):
    draw.require(not draw.reopens)
    draw.suits(not draw.exports, "QuTiP has no Generator")
    draw.kind, root = cj.Generator, decay(draw)
    drift, change, controls = operators(draw, take_size(draw, draw.among(2, 3, 4)))
    loss = np.diag(np.arange(draw.size) == draw.size - 1) / 2
    leaky = Varied(lambda x: drift + x[SYSTEM] * change - 1j * root(x) ** 2 * loss)
    if draw.chance(0.5):
        return Call(cj.Generator.from_hamiltonian, leaky, controls)
    return Call(cj.Generator, Varied(lambda x: -1j * leaky.at(x)), [-1j * c for c in controls])


@recipe("member", cj.Lindbladian, weight=1.3)
def open_system(draw):
    draw.require(not draw.reopens)
    draw.kind = cj.Lindbladian
    hamiltonian, root = draw.part("closed"), decay(draw)
    lower, dephase = np.eye(draw.size, k=1), 0.1 * hermitian(draw.rng, draw.size)
    jumps = [Varied(lambda x: root(x) * lower), dephase][: draw.among(0, 1, 1, 1, 2)]
    draw.stiff &= bool(jumps)
    if draw.chance(0.7):
        return Call(cj.Lindbladian, hamiltonian, jumps)
    draw.rates = 1
    return Call(cj.Lindbladian, hamiltonian, jumps, controlled_jumps=[lower])


@recipe("system", weight=2.5)
def alone(draw):
    draw.require(not draw.batches)
    return draw.part("member")


@recipe("system", cj.Ensemble)
def ensemble(draw):
    draw.suits(not draw.exports, "QuTiP has no Ensemble")
    member, shifts = draw.part("member"), draw.among((0, -0.98), (0.2, -0.98, 0))
    members = [Shifted(member, shift) for shift in shifts]
    weights = draw.among(None, [1, 2, 0][: len(shifts)], [3, 1, 2][: len(shifts)])
    return Call(cj.Ensemble, members, weights, worst=draw.chance(0.4))


# Pulses. A recipe takes the number of controls and the duration.

BOUND = 0.6


def values(draw, count, controls):
    """Whatever x is, they and the moduli of their pairs are below `BOUND`."""
    start, direction = draw.rng.uniform(-1, 1, (2, count, controls))
    return Varied(lambda x: 0.3 * start + 0.1 * x[PULSE] * direction)


def shape_limits(draw, controls):
    modulus = {"max_modulus": BOUND} if controls % 2 == 0 else {}
    return draw.among({}, {"bounds": (-BOUND, BOUND)}, {"bounds": (-BOUND, None)}, modulus)


def uneven_times(draw, duration):
    fractions = np.linspace(0, 1, 5) + np.append(draw.rng.uniform(0, 0.15, 4), 0)
    return duration * np.append(draw.among(0, fractions[0]), fractions[1:])


def inner(draw, controls, duration, **facts):
    draw.require(draw.depth < 2)
    return draw.part("pulse", controls, duration, depth=draw.depth + 1, **facts)


@recipe("pulse", pulses.PiecewiseConstant, weight=3)
def slots(draw, controls, duration):
    limits = shape_limits(draw, controls)
    return Call(pulses.PiecewiseConstant, values(draw, 5, controls), duration, **limits)


@recipe("pulse", pulses.BSpline, weight=2)
def b_spline(draw, controls, duration):
    return Call(pulses.BSpline, values(draw, 4, controls), duration, **shape_limits(draw, controls))


@recipe("pulse", pulses.SineSeries, weight=2)
def sines(draw, controls, duration):
    return Call(pulses.SineSeries, values(draw, 3, controls), duration)


@recipe("pulse", pulses.Samples, weight=2)
def samples(draw, controls, duration):
    times, kind = uneven_times(draw, duration), draw.among("hold", "linear", "cubic")
    heights, limits = values(draw, 5, controls), shape_limits(draw, controls)
    return Call(pulses.Samples, times, heights, kind, **({} if kind == "cubic" else limits))


@recipe("pulse", weight=12)
def short_feature(draw, controls, duration):
    draw.require(duration > 10)
    times = np.array([0, *(0.49 * duration + np.array([0, 0.4, 1])), duration])
    heights = values(draw, 4, controls)
    feature = Varied(lambda x: np.array([[0], [6], [6], [0]]) * heights.at(x))
    return Call(pulses.Samples, times, feature, "hold")


@recipe("pulse", pulses.Spline)
def spline(draw, controls, duration):
    fit = draw.among(scipy.interpolate.CubicSpline, scipy.interpolate.PchipInterpolator)
    heights = values(draw, 5, controls).at(REST)
    return Call(pulses.Spline, Call(fit, uneven_times(draw, duration), heights))


def wave(params, t):
    return params["heights"][0] * jnp.sin(params["rate"] * t)


def bump(params, t):
    return 4 * params["heights"][0] * jnp.exp(-(((t - params["centre"]) / 0.3) ** 2))


CORNERS = 0.7071, 1.4142


def staircase(heights, t):
    return heights[jnp.sum(t > jnp.array(CORNERS))]


def ramps(heights, t):
    return heights[0] + jnp.maximum(t - jnp.array(CORNERS), 0) @ heights[1:] / (1 + t)


@recipe("pulse", pulses.Function, weight=1.5)
def smooth_function(draw, controls, duration):
    heights = values(draw, 1, controls)
    if draw.chance(0.4):
        return Call(pulses.Function, bump, {"heights": heights, "centre": 0.4 * duration}, duration)
    bounds = draw.among(None, (-1, 1))
    params = {"heights": heights, "rate": 0.7}
    return Call(pulses.Function, wave, params, duration, param_bounds=bounds)


@recipe("pulse", weight=2)
def rough_function(draw, controls, duration):
    f, heights = draw.among(staircase, ramps), values(draw, 3, controls)
    if draw.depth or draw.chance(0.5):
        return Call(pulses.Function, f, heights, duration, breakpoints=CORNERS)
    draw.hidden, draw.risks = True, (*draw.risks, "undeclared breakpoints")
    return Call(pulses.Function, f, heights, duration)


@recipe("envelope", pulses.Gaussian)
def gaussian(draw, controls, duration):
    return Call(pulses.Gaussian, duration, draw.among(None, 0.5))


@recipe("envelope", pulses.DRAG)
def drag(draw, controls, duration):
    draw.require(controls == 2)
    return Call(pulses.DRAG, duration, beta=0.5)


@recipe("envelope", pulses.Blackman)
def blackman(draw, controls, duration):
    return Call(pulses.Blackman, duration)


@recipe("envelope", pulses.FlatTop)
def flat_top(draw, controls, duration):
    return Call(pulses.FlatTop, duration, 0.6, ramp=draw.among("sine", "blackman"))


@recipe("pulse", pulses.Product, weight=2)
def product(draw, controls, duration):
    envelope = draw.part("envelope", controls, draw.among(1, 1, 0.83) * duration)
    is_pair = envelope.f is pulses.DRAG  # which one control multiplies as a real number
    return Call(pulses.Product, inner(draw, 1 if is_pair else controls, duration), envelope)


@recipe("pulse", weight=0.5)
def multiple(draw, controls, duration):
    return Call(operator.mul, draw.among(-0.5, 1.5), inner(draw, controls, duration))


@recipe("pulse", pulses.Sum)
def pulse_sum(draw, controls, duration):
    return Call(pulses.Sum, [inner(draw, controls, share * duration) for share in (1, 0.63)])


@recipe("pulse", pulses.Fixed)
def with_fixed_term(draw, controls, duration):
    draw.fixed = True
    bias = Call(pulses.Fixed, inner(draw, controls, draw.among(1, 0.63) * duration))
    return Call(operator.add, inner(draw, controls, duration), bias)


@recipe("pulse", pulses.Stack, weight=1.5)
def stack(draw, controls, duration):
    draw.require(controls > 1)
    first = inner(draw, 1, draw.among(1, 0.63) * duration)
    return Call(pulses.Stack, [first, inner(draw, controls - 1, duration)])


@recipe("pulse", pulses.Carrier)
def carrier(draw, controls, duration):
    iq = controls % 2 == 0 and draw.chance(0.5)
    envelope = inner(draw, controls if iq else 2 * controls, duration)
    return Call(pulses.Carrier, envelope, draw.among(1.2, -12) / draw.span, iq=iq)


@recipe("pulse", pulses.Filtered, weight=0.7)
def filtered(draw, controls, duration):
    draw.require(draw.depth == 0)
    return Call(pulses.Filtered, inner(draw, controls, duration), 24 / draw.span)


@recipe("rate", weight=3)
def bounded_rate(draw):
    shape, heights = draw.among(pulses.PiecewiseConstant, pulses.BSpline), values(draw, 4, 1)
    rates = Varied(lambda x: (0.5 + heights.at(x)) * 4 / draw.span)
    return Call(shape, rates, draw.among(1, 0.63) * draw.span, bounds=(0, 2))


@recipe("rate")
def free_rate(draw):
    """A search may try negative ones."""
    return Call(pulses.SineSeries, [2 / draw.span, 0], draw.span)


def stretched(pulse, factor):
    return pulse.with_duration(factor * pulse.duration)


def whole_pulse(draw):
    pulse = draw.part("pulse", draw.drives, draw.span)
    if draw.rates:
        pulse = Call(pulses.Stack, [pulse, draw.part("rate")])
    if draw.traces and draw.chance(0.4):  # A traced filter can only be shortened.
        return Call(stretched, pulse, Varied(lambda x: 0.95 + 0.1 * x[DURATION]))
    return pulse


# Objectives. "term" is the family of which sums are made.


def orthonormal(draw, columns, size=None):
    return np.linalg.qr(complex_normal(draw.rng, size or draw.size, columns))[0]


def turned(draw, target, mixed=False):
    """The target after a phase for each level, which keeps its norms and its spectrum."""
    speeds = draw.rng.uniform(-1, 1, len(target))

    def at(x):
        phases = (1 + 1j * x[OBJECTIVE] * speeds) / (1 - 1j * x[OBJECTIVE] * speeds)
        return (phases * target.T).T * (phases.conj() if mixed else 1)

    return Varied(at)


def mixed_state(draw):
    return 0.6 * density_matrix(draw.rng, draw.size) + 0.4 * np.eye(draw.size) / draw.size


def one_state(draw):
    is_mixed = draw.chance(0.25)
    draw.suits(not is_mixed or draw.kind is cj.Lindbladian, "a density matrix in a closed system")
    return mixed_state(draw) if is_mixed else orthonormal(draw, 1)[:, 0]


def levels(draw, count):
    """As indices, as columns or, where they are all, by default."""
    indices = draw.rng.permutation(draw.size)[:count].tolist()
    return draw.among(indices, orthonormal(draw, count), None if count == draw.size else indices)


@recipe("term", objectives.StateTransfer, weight=2.5)
def transfer(draw, is_first):
    phase = draw.among("common", "common", "each", "fixed")
    is_open = draw.kind is cj.Lindbladian or draw.reopens
    draw.suits(phase != "fixed" or not is_open, "a fixed phase in an open system")
    if draw.chance(0.5):
        initial, target = orthonormal(draw, 2), orthonormal(draw, 2)
    else:
        initial, target = one_state(draw), orthonormal(draw, 1)[:, 0]
    return Call(objectives.StateTransfer, initial, turned(draw, target), phase=phase)


@recipe("term", weight=0.7)
def transfer_to_mixture(draw, is_first):
    # Uhlmann's fidelity has a square root's cusp at a pure density matrix.
    draw.require(not draw.reopens and not (draw.kind is cj.Lindbladian and draw.stiff))
    draw.squares = False
    initial = mixed_state(draw) if draw.kind is cj.Lindbladian else one_state(draw)
    target = draw.among(mixed_state(draw), np.eye(draw.size) / draw.size)
    return Call(objectives.StateTransfer, initial, turned(draw, target, mixed=True))


@recipe("term", objectives.Gate, weight=3)
def gate(draw, is_first):
    d = min(draw.among(2, 2, 4), draw.size)
    target, subspace = turned(draw, orthonormal(draw, d, d)), levels(draw, d)
    is_free = is_first and draw.chance(0.5)  # A result holds the phases of one gate only.
    draw.suits(not is_free or d != 3, "local phases of a qutrit")
    return Call(objectives.Gate, target, subspace, up_to_local_z=is_free)


@recipe("term", objectives.PerfectEntangler, weight=6)
def entangler(draw, is_first):
    # Where a state is wholly lost, the nearest unitary is decided by rounding.
    draw.require(4 <= draw.size < LARGE and not draw.stiff)
    is_open = draw.kind is cj.Lindbladian or draw.reopens
    draw.suits(not is_open, "PerfectEntangler in an open system")
    return Call(objectives.PerfectEntangler, levels(draw, 4))


@recipe("term", objectives.Observable)
def observable(draw, is_first):
    draw.squares = draw.infidelity = False
    diagonal, matrix = draw.rng.uniform(-1, 1, draw.size), hermitian(draw.rng, draw.size)
    measured = draw.among(diagonal, turned(draw, matrix, mixed=True))
    return Call(objectives.Observable, one_state(draw), measured)


def populations(final):
    return final.diagonal().real if final.ndim == 2 else (final * final.conj()).real


def imbalance(final):
    return populations(final)[:2] - 0.5


def even_population(final):
    return populations(final)[::2].sum()


@recipe("term", objectives.Residual)
def residual(draw, is_first):
    return Call(objectives.Residual, one_state(draw), imbalance)


@recipe("term", objectives.Custom)
def custom_objective(draw, is_first):
    draw.squares = draw.infidelity = False
    return Call(objectives.Custom, one_state(draw), even_population)


def weighted_sum(first, weight, second):
    return first + weight * second


def whole_objective(draw):
    first = draw.part("term", True)
    if draw.chance(0.75):
        return first
    weight = Varied(lambda x: 0.5 + 0.1 * x[OBJECTIVE])
    return Call(weighted_sum, first, weight, draw.part("term", False))


# Penalties and limits.


def control_weights(draw):
    return draw.among(0.02, np.linspace(0, 0.04, 1 + draw.drives + draw.rates)[1:])


@recipe("penalty", penalties.Energy)
def energy(draw):
    return Call(penalties.Energy, control_weights(draw))


@recipe("penalty", penalties.Slew)
def slew(draw):
    draw.require(not draw.hidden)  # It warns that it leaves an undeclared jump out.
    return Call(penalties.Slew, control_weights(draw))


@recipe("penalty", penalties.Duration)
def duration(draw):
    draw.suits(not (draw.searches and draw.fixed), "a search would stretch a Fixed pulse")
    draw.timed = True
    return Call(penalties.Duration, 0.04 / draw.span)


@recipe("penalty", penalties.Forbidden)
def forbidden(draw):
    avoided = draw.among([draw.size - 1], orthonormal(draw, 1))
    return Call(penalties.Forbidden, avoided, 0.1, **({"samples": 16} if draw.traces else {}))


@recipe("penalty", penalties.Sensitivity, weight=2)
def sensitivity(draw):
    draw.require(draw.size < LARGE)
    draw.suits(draw.kind is cj.Hamiltonian and not draw.reopens, "Sensitivity with decay")
    error = draw.among(hermitian(draw.rng, draw.size), 0, list(range(draw.drives)))
    options = {"samples": 16} if draw.traces else {}
    if draw.chance(0.4):  # White noise, on fewer frequencies than its response has lobes.
        options["spectrum"] = (np.geomspace(0.01, 3, 5), np.ones(5))
    return Call(penalties.Sensitivity, error, 0.01, **options)


def early_power(pulse):
    return (pulse(0.37 * pulse.duration) ** 2).sum()


@recipe("penalty", penalties.Custom)
def custom_penalty(draw):
    draw.squares = False
    return Call(penalties.Custom, early_power, 0.1)


@recipe("limits", cj.Limits)
def limits(draw):
    """One or two of them, which the guess may or may not keep."""
    scale = draw.among(0.5, 1, 3)
    options = [("bounds", (-0.5 * scale, scale)), ("max_slew", scale), ("max_curvature", 2 * scale)]
    options += [("max_modulus", 0.6 * scale)] * ((draw.drives + draw.rates) % 2 == 0)
    return Call(cj.Limits, **dict([draw.among(*options), draw.among(*options)]))


# Schemes, engines and methods.


def named(draw, order, native=True):
    # A fixed number of Cayley steps may meet a pole of stiff decay.
    draw.require(not (draw.stiff and (draw.traces or draw.batches)))
    draw.order, draw.native = order, native and draw.kind is cj.Hamiltonian and not draw.reopens


@recipe("scheme", weight=7)
def default_scheme(draw):
    return None


@recipe("scheme", schemes.Cayley6)
def cayley6(draw):
    named(draw, 6)
    return Call(schemes.Cayley6, degree=draw.among(3, 4))


@recipe("scheme", schemes.Cayley4, schemes.CFCT, schemes.CMT, schemes.CFET4, weight=4)
def fourth_order(draw):
    scheme = draw.among(schemes.Cayley4, schemes.CFCT, schemes.CMT, schemes.CFET4)
    is_product = scheme in (schemes.Cayley4, schemes.CFCT)
    named(draw, 4, native=is_product)
    draw.require(is_product or draw.size < LARGE)  # The others would take dense matrices.
    rule = draw.among(Call(schemes.gauss, 2), Call(getattr, schemes, "MILNE"))
    return Call(scheme, rule)


@recipe("scheme", schemes.CrankNicolson, weight=0.7)
def crank_nicolson(draw):
    named(draw, 2)
    return Call(schemes.CrankNicolson)


@recipe("scheme", schemes.CommutatorFree, schemes.Quadrature)
def own_table(draw):
    named(draw, 4)
    simpson = Call(schemes.Quadrature, [0, 1 / 2, 1], [1 / 6, 2 / 3, 1 / 6])
    rows, poles = [(1 / 2, -1 / 3), (1 / 2, 1 / 3)], Call(schemes.pade_poles, 3)
    return Call(schemes.CommutatorFree, rows=rows, poles=poles, order=4, quadrature=simpson)


@recipe("scheme", schemes.Split, weight=10)
def split(draw):
    fits = draw.structure == "fourier" and draw.kind is cj.Hamiltonian and not draw.reopens
    draw.require(fits or draw.chance(0.3))
    draw.suits(fits, "Split without a Fourier grid")
    named(draw, draw.among(2, 4, 6), native=False)
    return Call(schemes.Split, order=draw.order)


@recipe("engine", weight=1.5)
def automatic_engine(draw):
    return "auto"


@recipe("engine")
def scan_engine(draw):
    draw.require(not draw.searches or draw.chance(0.4))  # A search on it compiles for long.
    return "scan"


@recipe("engine")
def native_engine(draw):
    is_banded = draw.size < LARGE or draw.structure in ("dense", "banded")
    draw.suits(draw.native and is_banded and not draw.twice, "the kernel does not take this")
    return "native"


@recipe("method", weight=2)
def any_cost_method(draw):
    return draw.among(None, None, "lbfgs", Call(optax.adam, 0.05))


@recipe("method")
def gauss_newton(draw):
    draw.suits(draw.squares and draw.kind is cj.Hamiltonian, "Gauss-Newton needs unitary squares")
    return "gauss-newton"


def search_options(draw, terms):
    """Those of `optimize`. A loose goal lets a few iterations reach the stages that follow it."""
    options = {"optimizer": draw.part("method"), "max_iterations": 8}
    if draw.single or draw.chance(0.4):
        options["goal"] = draw.among(1e-3, 0.4)
    if terms and draw.chance(0.3):
        options |= {"minimize": terms, "goal": 0.4, "max_iterations": 20}
    elif terms:
        options["penalties"] = terms
    if draw.timed:
        options["duration_bounds"] = (0.8 * draw.span, 1.5 * draw.span)
    if draw.hidden or draw.chance(0.35):
        options |= {"limits": draw.part("limits"), "max_iterations": 20}
    if draw.size > 3 and draw.kind is not cj.Generator and draw.chance(0.15):
        options["levels"] = 3
    return options


@dataclasses.dataclass
class Combination:
    """All that a seed has drawn."""

    system: Call
    pulse: Call
    objective: Call
    penalties: list[Call]
    solver: dict  # the scheme and the engine
    search: dict  # the other options of `optimize`
    tol: float
    draw: Draw

    def __str__(self):
        parts = vars(self) | {"single": self.draw.single, "risks": self.draw.risks}
        return "\n".join(f"{k:>10}: {shown(v)}" for k, v in parts.items() if k != "draw")

    def problem(self, x=REST):
        return build((self.system, self.pulse, self.objective), x)


def combination(draw):
    draw.single, draw.drives = draw.chance(0.2), draw.among(1, 2, 2, 2)
    draw.span = 40.0 if draw.chance(0.12) else 4.0
    system, pulse, objective = draw.part("system"), whole_pulse(draw), whole_objective(draw)
    terms = [draw.part("penalty") for _ in range(draw.among(0, 1, 1, 2))]
    solver = {"scheme": draw.part("scheme"), "engine": draw.part("engine")}
    if draw.single and draw.stiff:
        draw.risks += ("thousands of e-folds may round by more than `tol`",)
    search = search_options(draw, terms) if draw.searches else {}
    tol = 1e-4 if draw.single else 1e-5 if draw.order == 2 else draw.among(1e-8, 1e-8, 1e-6)
    return Combination(system, pulse, objective, terms, solver, search, tol, draw)
