"""Weighted sums of objectives, whose initial states are propagated side by side."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs import RealLike, as_real, is_traced, on_host
from ..systems import System
from ..systems.states import DensityMatrices, Kets, StateKind, Vectors
from .local_phases import PhaseCosts, Phases
from .objective import Objective, Probe, combine


class WeightedSum(Objective):
    """`sum_k weights[k] terms[k]`, as `a + 0.5 * b` makes it."""

    terms: tuple[Objective, ...]
    weights: tuple[Float[Array, ""], ...]
    _is_positive: bool = eqx.field(static=True, repr=False)  # which a traced weight is taken to be

    def __init__(self, terms: tuple[Objective, ...], weights: tuple[Array, ...]):
        self.terms, self.weights = terms, weights
        self._is_positive = all(is_traced(weight) or float(weight) >= 0 for weight in weights)
        self._dims = next((term._dims for term in terms if term._dims), None)

    def initial_state(self, size: int) -> Inexact[Array, "n columns"]:
        return self._initial(size, Kets())

    def _cost(self, final: Inexact[Array, "n *rest"]) -> Float[Array, ""]:
        return self._member_costs(jnp.asarray(final)[None], jnp.ones(1))[0]

    @property
    def _is_infidelity(self) -> bool:
        return self._is_positive and all(term._is_infidelity for term in self.terms)

    @property
    def _is_of_kets(self) -> bool:
        return all(term._is_of_kets for term in self.terms)

    @property
    def _has_residual(self) -> bool:
        return self._is_positive and all(term._has_residual for term in self.terms)

    def _initial(self, size: int, kind: StateKind) -> Inexact[Array, "n *rest"]:
        states = [_as_state(term, size, kind) for term in self.terms]
        return jnp.concatenate([s if kind.has_columns(s) else s[..., None] for s in states], -1)

    def _member_costs(self, finals: Array, weights: Array) -> Float[Array, " members"]:
        costs = (w * term._member_costs(own, weights) for term, w, own in self._parts(finals))
        return sum(costs, jnp.zeros(()))

    def _phase_costs(self, finals: Array, weights: Array) -> PhaseCosts:
        parts = [(w, term._phase_costs(own, weights)) for term, w, own in self._parts(finals)]
        return PhaseCosts(
            sum((w * part.rest for w, part in parts), jnp.zeros(())),
            tuple(g._replace(factor=w * g.factor) for w, part in parts for g in part.gates),
        )

    def _with_phases(self, phases: Iterator[Phases]) -> Objective:
        terms = tuple(term._with_phases(phases) for term in self.terms)
        return eqx.tree_at(lambda total: total.terms, self, terms)

    def _residual(self, finals: Array, weights: Array, exact: bool) -> Array:
        # The terms balance where none is zero, unless there is only one.
        exact = exact or len(self.terms) > 1
        parts = (
            jnp.sqrt(w) * term._residual(own, weights, exact)
            for term, w, own in self._parts(finals)
        )
        return jnp.hstack([part.reshape(len(finals), -1) for part in parts])

    def _report(self, finals: Array, weights: Array) -> dict[str, Array]:
        """Each term's cost, and the figures of the first term that has any."""
        parts = list(self._parts(finals))
        costs = [jnp.sum(weights * term._member_costs(own, weights)) for term, _, own in parts]
        reports = (term._report(own, weights) for term, _, own in parts)
        return next(filter(None, reports), {}) | {"term_costs": jnp.stack(costs)}

    def _probes(self, system: System, seed: int) -> Iterator[Probe]:
        for term in self.terms:
            yield from term._probes(system, seed)

    def _parts(self, finals: Array) -> Iterator[tuple[Objective, Array, Array]]:
        """Each term, with its weight and its own final states."""
        kind, end = Vectors() if finals.ndim == 3 else DensityMatrices(), 0
        states = [_as_state(term, finals.shape[1], kind) for term in self.terms]
        widths = [state.shape[-1] if kind.has_columns(state) else 1 for state in states]
        if finals.shape[-1] != sum(widths) or finals.ndim not in (3, 4):
            raise ValueError(
                f"`final` has shape {finals.shape[1:]}, but the terms have {sum(widths)} states. "
                "Propagate the objective's `initial_for(system)`."
            )
        for term, weight, state, width in zip(
            self.terms, self.weights, states, widths, strict=True
        ):
            end += width
            yield term, weight, finals[..., end - width : end].reshape(len(finals), *state.shape)


def _as_state(term: Objective, size: int, kind: StateKind) -> Array:
    """A term's initial state as the system will hold it, so an open system's ket as a projector."""
    state = term._initial(size, kind)
    if kind.level_axes == 2 and state.size == size:
        return kind.spanning(state.reshape(size, 1))[..., 0]
    return state


@combine.register
def _(first: Objective, weight: RealLike, second: Objective | None) -> WeightedSum:
    if isinstance(weight, Objective) or np.ndim(weight) != 0:
        raise TypeError("An objective can be multiplied by one real number only, as in `0.5 * a`.")
    factor, terms, weights = as_real(weight, "weight"), [], []
    for part, scale in ((first, factor), (second, as_real(1, "weight"))):
        if isinstance(part, WeightedSum):
            terms += part.terms
            weights += [as_real(on_host(scale) * on_host(w), "weight") for w in part.weights]
        elif part is not None:
            terms.append(part)
            weights.append(scale)
    return WeightedSum(tuple(terms), tuple(weights))
