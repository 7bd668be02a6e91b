"""The calls of `optimize` whose files the second release (commit f11b41b) left in this folder.

Each checkpoint was stopped after `stopped_at` iterations, in the midst of the stage that it is
named after. `ends.npz` holds the `history` of the same call, run by that release to `resumed_to`
iterations. Where `is_saved`, the result of that call is there too. Never write these files again.

A checkpoint knows its problem by the exact bits, so all the numbers here are free of rounding that
could differ between machines.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax

import cayley_jax as cj
from cayley_jax import objectives, penalties, pulses
from tests.release.problems import VALUES, X, Y, Z, closed, grid, lossy


class Call(NamedTuple):
    problem: tuple
    options: dict
    stopped_at: int
    resumed_to: int
    is_saved: bool = False

    def run(self, **options):
        options = {"goal": 1e-10, "max_iterations": self.resumed_to} | self.options | options
        return cj.optimize(*self.problem, progress=False, **options)


def hill(params, t):
    return params["heights"] * t * (6 - t) / 8 + params["slope"] * t


def squared(inner, t):
    return inner(t) * (1 + inner(t) ** 2)


def remaining(final):
    return jnp.abs(final[0]) ** 2


def first_value(pulse):
    return jnp.sum(pulse(1.0) ** 2)


def calls():
    qubit, guess, gate = closed()
    weak = pulses.BSpline(2 * VALUES, 6, bounds=(-0.375, 0.375))
    spread = [cj.Hamiltonian(d * Z, [X / 2, Y / 2]) for d in (0.375, 0.5, 0.5625)]
    flip = objectives.StateTransfer([1, 0], [0, 1])
    slots = pulses.PiecewiseConstant(8 * VALUES, 6, bounds=(-1, 1))
    limits = cj.Limits((-0.5, 0.5), max_modulus=0.625, max_slew=0.75, max_curvature=4)
    noise = penalties.Sensitivity(Z / 2, 1 / 64, spectrum=([0, 0.25, 0.5], [1, 0.5, 0.25]))
    function = pulses.Function(hill, {"heights": VALUES[1], "slope": 1 / 64}, 6)
    nested = pulses.Function(squared, pulses.BSpline(VALUES, 6, bounds=(-1, 1)), 6)
    lone = pulses.BSpline(VALUES[:, 1], 6, bounds=(-1, 1))
    fixed = pulses.Stack([pulses.Fixed(pulses.PiecewiseConstant(VALUES[:, 0], 6)), lone])
    local = objectives.Gate(X, up_to_local_z=True)
    return {
        "gauss-newton": Call((qubit, guess, gate), {}, 2, 5),
        "before-lbfgs": Call((qubit, weak, gate), {}, 17, 22),
        "after-lbfgs": Call((qubit, weak, gate), {}, 21, 23),
        "limits": Call((qubit, guess, gate), {"limits": limits}, 17, 20, is_saved=True),
        "worst-member": Call((cj.Ensemble(spread, worst=True), guess, gate), {}, 52, 54, True),
        "minimize": Call(
            (qubit, slots, flip), {"minimize": penalties.Duration(), "goal": 1e-4}, 8, 12, True
        ),
        "before-head-start": Call(lossy(), {}, 0, 3),
        "after-head-start": Call(lossy(), {}, 2, 5, is_saved=True),
        "split": Call(grid(), {}, 2, 4),
        "named-split": Call(grid(), {"scheme": cj.schemes.Split(4), "optimizer": "lbfgs"}, 2, 4),
        "adam": Call((qubit, guess, gate), {"optimizer": optax.adam(1 / 16)}, 3, 8),
        "penalties": Call(
            (qubit, guess, local + flip / 2),
            {"penalties": [noise, penalties.Forbidden([1], 1 / 64), penalties.Slew(1 / 256)]},
            2,
            5,
            is_saved=True,
        ),
        "functions": Call(
            (qubit, function, objectives.Custom([1, 0], remaining)),
            {"penalties": penalties.Custom(first_value, 1 / 64)},
            2,
            5,
            is_saved=True,
        ),
        "pulse-as-params": Call((qubit, nested, gate), {}, 2, 4),
        "fixed-term": Call((qubit, fixed, flip), {"duration_bounds": (4, 8)}, 2, 4),
    }
