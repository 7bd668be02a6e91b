"""The scan engine's reversible adjoint, which undoes the factors in place of storing states."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from ..operators import Operator
from . import polynomial, scan, tree
from .chunks import Walk
from .deferred import Place, call_in_place
from .factor import Poles
from .sharding import largest_in_batch, typed_alike

Offers = list[tuple[Bool[Array, ""], Walk]]  # each with whether it applies


def product(operators: Operator, *rest: Any) -> Complex[Array, "stops n columns"]:
    """See `engines.product`, whose weights, initial state, stops and poles are the `rest`."""
    operators, weights, initial, stops = typed_alike((operators, *rest[:-1]))
    return _product(operators, weights, initial, stops, rest[-1])


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def _product(
    operators: Operator, weights: Array, initial: Array, stops: Array, poles: Poles
) -> Complex[Array, "stops n columns"]:
    like = jnp.broadcast_to(initial, (len(stops), *initial.shape))
    return call_in_place(
        functools.partial(_multiply, poles), like, operators, weights, initial, stops
    )


def _forward(operators: Any, weights: Any, initial: Any, stops: Any, poles: Poles) -> Any:
    wanted = any(leaf.perturbed for leaf in jax.tree.leaves(operators))
    operators = jax.tree.map(lambda leaf: leaf.value, operators)
    states: Any = _product(operators, weights.value, initial.value, stops.value, poles)
    d_operators = operators.map(jnp.zeros_like) if wanted else None
    return states, (operators, weights.value, stops.value, states[-1], d_operators)


def _backward(poles: Poles, saved: Any, d_states: Array) -> tuple[Any, Array, Array, None]:
    _, weights, _, final, d_operators = saved
    like = d_operators, weights, final
    return *call_in_place(functools.partial(_undo, poles), like, *saved, d_states), None


_product.defvjp(_forward, _backward, symbolic_zeros=True)


@jax.default_matmul_precision("highest")
def _multiply(
    poles: Poles, place: Place, operators: Operator, weights: Array, initial: Array, stops: Array
) -> Array:
    return _by_first(
        lambda walk: walk.forward(weights, initial, stops),
        lambda: scan.forward(operators, weights, initial, stops, poles),
        _walks(operators, weights, poles, initial.shape[1], place),
    )


@jax.default_matmul_precision("highest")
def _undo(
    poles: Poles,
    place: Place,
    operators: Operator,
    weights: Array,
    stops: Array,
    final: Array,
    d_operators: Operator | None,
    d_states: Array,
) -> tuple[Operator | None, Array, Array]:
    # A costate is the conjugate of JAX's cotangent. Equal stops pool theirs in the first's slot.
    seeds = jnp.zeros_like(d_states).at[jnp.searchsorted(stops, stops)].add(d_states.conj())
    carry = final, jnp.zeros_like(final), d_operators
    (_, costate, d_operators), d_weights = _by_first(
        lambda walk: walk.backward(weights, stops, seeds, carry),
        lambda: scan.backward(operators, weights, stops, poles, seeds, carry),
        _walks(operators, weights, poles, final.shape[1], place),
    )
    return d_operators, d_weights, (costate + jnp.where(stops[0] == 0, seeds[0], 0)).conj()


def _walks(operators: Operator, weights: Array, poles: Poles, columns: int, place: Place) -> Offers:
    """Those that may apply, the quickest first."""
    offers: Offers = []
    # On an accelerator, the tree's few large stages are worth its greater work.
    if polynomial.suits(operators) and (place.is_cpu or not tree.suits(operators)):
        forms = polynomial.Forms(operators, columns)
        applies = forms.exist & polynomial.is_accurate(operators, weights, poles)
        offers.append((applies, polynomial.walk(forms, poles, columns)))
    if tree.suits(operators):
        applies = tree.is_accurate(operators, weights, poles)
        offers.append((applies, tree.walk(operators, poles, columns, place.is_cpu)))
    return [(applies, walk.suited_to(place)) for applies, walk in offers]


def _by_first(by_walk: Callable[[Walk], Any], by_solves: Callable[[], Any], offers: Offers) -> Any:
    """Chooses while the program runs, since the zeros and the rows' norms may be traced."""
    # All members of a batch go the same way, or else each would have to go every way.
    refused = largest_in_batch(jnp.array([*(~applies for applies, _ in offers), False]))
    branches = [functools.partial(by_walk, walk) for _, walk in offers]
    return jax.lax.switch(jnp.argmin(refused), [*branches, by_solves])
