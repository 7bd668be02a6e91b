"""An objective, its penalties and its limits, added up, for both `cost` and `optimize`."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._inputs import AnyArray, greatest, larger, on_host, promote, squared
from .._memory import require_memory
from ..objectives.local_phases import PhaseCosts, Phases
from ..objectives.objective import Objective
from ..penalties.limits import Gauge
from ..penalties.penalty import Penalty, Trajectory
from ..penalties.quadrature import ClosedRule, Fineness, PulseQuadrature
from ..propagation.time_grid import make_grid
from ..pulses import Pulse
from ..pulses.pulse import has_function
from ..systems import System
from ..systems.members import dense_operators, weights_of
from ..systems.states import StateKind

# The optimiser aims this share inside each limit, so that its last small errors do not matter.
LIMIT_MARGIN = 5e-4
# The check of a quadrature starts from at most so many panels, which a brief and strong pulse in a
# long span would otherwise exceed by far, and gives up at so many nodes, which take seconds.
_MOST_PANELS, _MOST_NODES = 2**9, 2**18

States = Inexact[Array, "members times n *rest"]  # at the `times`, or only the final ones


class Dials(NamedTuple):
    """The numbers by which a search changes its cost on the way, without compiling it again."""

    pressure: float = 1.0  # multiplies the penalties
    sharpness: float = 4.0  # how closely the smooth maximum follows an ensemble's worst member
    # Limits add `stiffness * mean(max(excess + shifts, 0)^2)`, an augmented Lagrangian.
    stiffness: float = 3.0
    shifts: Float[AnyArray, " places"] = np.zeros(0)


class Scores(NamedTuple):
    cost: Float[Array, ""]  # the objective alone
    member_costs: Float[Array, " members"]
    penalties: tuple[Float[Array, ""], ...]
    excesses: Float[Array, " places"]  # over the limits that the optimiser aims at
    phase_costs: PhaseCosts | None = None  # if there are free phases that suit the worst member
    ceilings: tuple[Float[Array, ""], ...] = ()  # see `Penalty._ceiling`

    def total(self) -> Float[Array, ""]:
        return self.cost + sum(self.penalties)

    def quadrature_error(self, rougher: "Scores", tol: float) -> float:
        """The greatest share by which a penalty differs there, beyond what `tol` explains.

        A penalty is a square, whose root the states' error moves by `2 tol sqrt(ceiling)` at most.
        """
        own, other, ceilings = (
            np.sqrt(np.abs(np.array(values, float)))
            for values in (self.penalties, rougher.penalties, self.ceilings)
        )
        unexplained = np.abs(own - other) - 4 * tol * ceilings
        with np.errstate(all="ignore"):
            return float(np.max(2 * unexplained / own, where=unexplained > 0, initial=0))


class TotalCost(eqx.Module):
    """An objective plus penalties, for one system and for pulses of one form.

    Attributes:
        quadrature: the rule by which penalties integrate the pulse, or None if there are none.
        rule: the one by which they integrate the states.
        gauge: measures the pulse against its limits, or None if there are none.
        intervals: the least number that the penalties ask `rule` to have.
        worst: whether the cost is that of the worst member, and not the mean.
        y0, controls: if a penalty needs the propagators, those are what is propagated. These are
            then the objective's initial states, and the system's controls.
    """

    objective: Objective
    penalties: tuple[Penalty, ...]
    quadrature: PulseQuadrature | None
    rule: ClosedRule
    gauge: Gauge | None
    weights: Float[Array, " members"]
    y0: Inexact[Array, "n *columns"] | None
    controls: Inexact[Array, "members controls n n"] | None
    intervals: int = eqx.field(static=True)
    worst: bool = eqx.field(static=True)
    state_kind: StateKind = eqx.field(static=True)

    def __init__(
        self,
        system: System,
        objective: Objective,
        penalties: tuple[Penalty, ...],
        form: Pulse,
        steps: int | None = None,
        gauge: Gauge | None = None,
    ):
        for penalty in penalties:
            penalty._check_initial(system, objective)
        self.objective, self.gauge = objective, gauge
        self.weights, self.state_kind = weights_of(system), system.state_kind
        self.worst = getattr(system, "worst", False)
        self.y0 = self.controls = None
        if any(penalty._needs_propagators for penalty in penalties):
            self.y0 = objective.initial_for(system)
            self.controls = promote(dense_operators(system)[:, 1:])
        self.intervals = max((penalty._intervals(form, system) for penalty in penalties), default=1)
        require_memory(
            8 * self.intervals * len(self.weights) * system.size,
            f"The states at a penalty's {self.intervals:.0e} `samples`",
            "Pass fewer. If you passed none, check the units of the energies and frequencies.",
        )
        self.penalties, self.quadrature, self.rule = _with_rules(
            penalties, form, self.intervals, Fineness(), steps
        )

    def refined(
        self, pulse: Pulse, fineness: Fineness, most_panels: float = math.inf
    ) -> "TotalCost":
        """With finer quadratures, which are laid over this pulse."""
        parts = _with_rules(self.penalties, pulse, min(self.intervals, 2 * most_panels), fineness)
        return eqx.tree_at(lambda t: (t.penalties, t.quadrature, t.rule), self, parts)

    def refinements(self, pulse: Pulse) -> Iterator[tuple[int, "TotalCost", "TotalCost | None"]]:
        """Ever more doublings, each with its total cost and the halved one that checks it.

        There is only this one, with no check, if its quadratures are exact.
        """
        if self.intervals == 1 and not (self.penalties and has_function(pulse)):
            yield 0, self, None
            return
        # A function is smooth and passes at once, or has a corner and needs all that it can get.
        for doublings in itertools.count(2, 1 if self.intervals > 1 else 4):
            fine, halved = (
                self.refined(pulse, Fineness(doublings, halved, is_final=True), _MOST_PANELS)
                for halved in (False, True)
            )
            yield doublings, fine, halved
            sizes = (part.size for part in jax.tree.leaves((fine.rule, fine.quadrature)))
            if 2 * max(sizes) > _MOST_NODES:
                return

    def times(self, pulse: Pulse) -> Float[AnyArray, " times"]:
        """Those at which it needs the states."""
        return on_host(self.rule.nodes) * on_host(pulse.duration)

    def initial_for(self, system: System) -> Inexact[Array, "n *rest"]:
        """What to propagate."""
        return (
            self.objective.initial_for(system) if self.y0 is None else promote(np.eye(system.size))
        )

    def __call__(self, pulse: Pulse, states: States) -> Scores:
        trajectory = self._trajectory(pulse, states)
        finals = trajectory.states[:, -1]
        if (free := self._phase_costs(finals)) is None:
            costs = self.objective._member_costs(finals, self.weights)
        else:
            costs = free(free.minimax(self.weights))
        cost = greatest(self._counted(costs)) if self.worst else jnp.sum(self.weights * costs)
        penalties = tuple(penalty(trajectory) for penalty in self.penalties)
        ceilings = tuple(penalty._ceiling(trajectory) for penalty in self.penalties)
        return Scores(cost, costs, penalties, self._excesses(pulse), free, ceilings)

    def report(self, pulse: Pulse, states: States) -> dict[str, Array]:
        """The objective's further figures, such as a gate's leakage.

        They are taken as the cost is: as means over the members, or from the worst one alone.
        """
        finals = self._trajectory(pulse, states).states[:, -1]
        objective, weights = self.objective, self.weights
        if (free := self._phase_costs(finals)) is not None:
            objective = objective._with_phases(iter(free.minimax(weights)))
        if self.worst:
            worst = jnp.argmax(self._counted(objective._member_costs(finals, weights)))
            weights = jax.nn.one_hot(worst, len(weights))
        return objective._report(finals, weights)

    def seen(self, scores: Scores, dials: Dials) -> Float[Array, ""]:
        """The smooth function that a method lowers."""
        total = self.smooth_cost(scores, dials) + dials.pressure * sum(scores.penalties)
        return (
            total
            if self.gauge is None
            else total + jnp.sum(jax.nn.relu(_hinges(scores.excesses, dials)) ** 2)
        )

    def smooth_cost(self, scores: Scores, dials: Dials) -> Float[Array, ""]:
        """The objective, or for the worst member a smooth maximum, which is never above it."""
        if not self.worst:
            return scores.cost
        free = scores.phase_costs
        costs = scores.member_costs if free is None else free(self._smooth_phases(free, dials))
        return self._smooth_maximum(costs, dials.sharpness)

    @property
    def has_residual(self) -> bool:
        return all(term._has_residual for term in (self.objective, *self.penalties))

    @property
    def has_dials(self) -> bool:
        """Whether what is `seen` depends on any of the `Dials` but the pressure."""
        return self.worst or self.gauge is not None

    @property
    def is_balanced(self) -> bool:
        """Whether something pulls against the objective, so that it need not end at zero."""
        return bool(self.penalties) or self.gauge is not None

    def residual(self, pulse: Pulse, states: States, dials: Dials) -> Float[Array, " rows"]:
        """Real numbers whose squares add up to what is `seen`, at least where that is small.

        The last of them, one for each of `dials.shifts`, count only where they are positive.
        """
        trajectory, exact = self._trajectory(pulse, states), self.is_balanced or self.worst
        weights = jnp.ones_like(self.weights) / len(self.weights) if self.worst else self.weights
        objective, finals = self.objective, trajectory.states[:, -1]
        if (free := self._phase_costs(finals)) is not None:
            objective = objective._with_phases(iter(self._smooth_phases(free, dials)))
        rows = objective._residual(finals, weights, exact)
        if self.worst:
            rows = self._towards_worst(rows.reshape(len(rows), -1) * np.sqrt(len(rows)), dials)
        parts = [rows]
        for penalty in self.penalties:
            parts += [jnp.sqrt(dials.pressure) * part for part in penalty._residual(trajectory)]
        parts.append(_hinges(self._excesses(pulse), dials))
        reals = [p for a in parts for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
        return jnp.concatenate([part.ravel() for part in reals])

    def _trajectory(self, pulse: Pulse, states: States) -> Trajectory:
        given = states
        if self.y0 is not None:
            states = jnp.tensordot(given, self.y0, 1, precision="highest")
        propagators = None if self.y0 is None else given
        quadrature = cast(PulseQuadrature, self.quadrature)  # which only penalties read
        return Trajectory(
            pulse,
            quadrature,
            self.rule,
            states,
            self.weights,
            self.state_kind,
            propagators,
            self.controls,
        )

    def _excesses(self, pulse: Pulse) -> Float[Array, " places"]:
        parts = [] if self.gauge is None else self.gauge.excesses(pulse).values()
        return jnp.concatenate([jnp.zeros(0), *parts]) + LIMIT_MARGIN

    def _phase_costs(self, finals: Inexact[Array, "members n *rest"]) -> PhaseCosts | None:
        """None unless there are free phases, and they must suit the worst member."""
        free = self.objective._phase_costs(finals, self.weights) if self.worst else None
        return free if free is not None and free.gates else None

    def _smooth_phases(self, free: PhaseCosts, dials: Dials) -> list[Phases]:
        """Those that suit the smooth maximum. The minimax phases would give it corners."""
        return free.minimize(self._smooth_maximum, dials.sharpness)

    def _counted(self, costs: Float[Array, " members"]) -> Float[Array, " members"]:
        return jnp.where(self.weights > 0, costs, -jnp.inf)

    def _smooth_maximum(self, costs: Float[Array, " members"], sharpness: ArrayLike) -> Array:
        if self.objective._is_infidelity:  # which must look alike at every size
            return jnp.exp(self._soft_maximum(_logarithms(costs), sharpness))
        return self._soft_maximum(costs, sharpness)

    def _soft_maximum(self, values: Float[Array, " members"], sharpness: ArrayLike) -> Array:
        counted = self.weights > 0
        total = jax.nn.logsumexp(sharpness * values, where=counted)
        return (total - jnp.log(counted.sum())) / sharpness

    def _towards_worst(self, rows: Inexact[Array, "members rows"], dials: Dials) -> Array:
        """Each member's residual, scaled so that the squares add up to the smooth maximum."""
        logarithms, counted = _logarithms(squared(rows).sum(axis=1)), self.weights > 0
        behind = jnp.where(counted, logarithms - self._soft_maximum(logarithms, dials.sharpness), 0)
        factors = counted * jnp.exp((dials.sharpness - 1) / 2 * behind) / counted.sum() ** 0.5
        return rows * factors[:, None]


def _with_rules(
    penalties: tuple[Penalty, ...],
    pulse: Pulse,
    intervals: float,
    fineness: Fineness,
    steps: int | None = None,
) -> tuple[tuple[Penalty, ...], PulseQuadrature | None, ClosedRule]:
    quadrature = PulseQuadrature.over(pulse, fineness, steps) if penalties else None
    each = max((penalty._intervals_per_panel for penalty in penalties), default=1)
    if intervals == 1:  # only the last state counts
        rule = ClosedRule.on(np.array([0.0, 1.0]), 1, Fineness())
    elif each << fineness.doublings == 1:  # the trapezoid rule is best on equal intervals
        rule = ClosedRule.on(np.linspace(0, 1, int(intervals) + 1), 1, fineness)
    else:
        knots = pulse.knots() / on_host(pulse.duration)
        panels = make_grid(np.array([0.0, 1.0]), knots, math.ceil(intervals / each))
        rule = ClosedRule.on(panels.edges, each, fineness)
    return tuple(penalty._with_rules(pulse, fineness) for penalty in penalties), quadrature, rule


def _hinges(excesses: Float[Array, " places"], dials: Dials) -> Float[Array, " places"]:
    scale = jnp.sqrt(dials.stiffness / max(len(excesses), 1))
    return scale * (excesses + dials.shifts)


def _logarithms(costs: Array) -> Array:
    return jnp.log(larger(costs, 1e-30))
