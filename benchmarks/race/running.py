"""One race: every contender is tuned and verified, and then all are timed in turns."""

import dataclasses
import sys
from collections.abc import Iterable

import jax
from measuring import Job, median_seconds, timed, with_resident_growth

from .contender import Contender, Tuned, try_effort, tune
from .entries import Entry
from .problem import Problem


@dataclasses.dataclass
class Standing:
    """Times are in seconds. The last three are of value and gradient together."""

    name: str
    is_peer: bool
    tuned: Tuned
    forward: float = 0
    gradient: float | None = None
    compilation: float | None = None
    peak_bytes: int | None = None


def race(problem: Problem, entries: Iterable[Entry]) -> list[Standing]:
    standings, jobs = [], {}
    for name, is_peer, variants in entries:
        print(f"{problem.name}: {name}", file=sys.stderr, flush=True)
        standing = Standing(name, is_peer, _fastest(variants(problem)))
        standings.append(standing)
        jobs[name, "forward"] = standing.tuned.best.run
        if gradient := _verified_gradient(standing):
            jobs[name, "gradient"] = gradient
    seconds = median_seconds(jobs, 0.5)
    for standing in standings:
        standing.forward = seconds[standing.name, "forward"]
        standing.gradient = seconds.get((standing.name, "gradient"))
    return standings


def _fastest(variants: list[Contender]) -> Tuned:
    """With one more trial, so that its curve of work and precision passes the accuracy asked."""
    candidates = [tune(variant) for variant in variants]
    tuned = candidates[0]
    if len(candidates) > 1:
        seconds = median_seconds(dict(enumerate(each.best.run for each in candidates)), 0.15)
        tuned = candidates[min(seconds, key=lambda index: seconds[index])]
    if tuned.best.seconds < 0.5:
        tuned.trials.append(try_effort(tuned.contender, 2 * tuned.best.effort))
    return tuned


def _verified_gradient(standing: Standing) -> Job | None:
    """Compiles it, and notes how long that took and how much memory a call takes."""
    contender, problem = standing.tuned.contender, standing.tuned.contender.problem
    solve = contender.differentiable(standing.tuned.best.effort)
    if solve is None:
        return None
    both = jax.jit(jax.value_and_grad(lambda coefficients: problem.fidelity(solve(coefficients))))
    jax.clear_caches()  # or the tuning would have done some of the tracing
    compiled, standing.compilation = timed(lambda: both.lower(problem.coefficients).compile())

    def job() -> tuple[jax.Array, jax.Array]:
        return jax.block_until_ready(compiled(problem.coefficients))

    (_, gradient), growth = with_resident_growth(job)
    if not problem.has_gradient(gradient):
        raise RuntimeError(f"{standing.name} has a wrong gradient on {problem.name}.")
    buffers = compiled.memory_analysis()
    standing.peak_bytes = max(growth, buffers.temp_size_in_bytes if buffers else 0)
    return job
