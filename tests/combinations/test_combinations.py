"""Random combinations of features are each refused with a reason, or obey a law.

`pytest tests/combinations -m slow -k seed0042` runs one of them alone.
"""

import inspect
import traceback
from pathlib import Path

import jax
import numpy as np
import pytest

import cayley_jax as cj
from tests.combinations import laws, recipes
from tests.support import precision

SEEDS = range(1000)
QUICK = laws.scores_are_true, laws.results_are_true, laws.vmap_changes_nothing
PACKAGES = cj, cj.pulses, cj.objectives, cj.penalties, cj.schemes
NO_INGREDIENTS = {
    *(cj.pulses.Pulse, cj.schemes.Scheme),  # abstract
    *(cj.Result, cj.Solution, cj.ToleranceError, cj.EdgeWarning),  # what comes out
}

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*double-precision"),
    pytest.mark.filterwarnings("ignore::cayley_jax.EdgeWarning"),
    # A rate without bounds may be taken below zero. The result must be true all the same.
    pytest.mark.filterwarnings("ignore:An error ended a search.*is negative"),
]


def drawn(seed):
    """A law, and a combination to hold to it."""
    rng, (weights, needs) = np.random.default_rng(seed), zip(*laws.LAWS.values(), strict=True)
    chosen = rng.choice(len(weights), p=np.divide(weights, sum(weights)))
    return list(laws.LAWS)[chosen], recipes.combination(recipes.Draw(rng, **needs[chosen]))


def is_refusal(error):
    """Whether a `raise` of ours gave it, with an argument's name or a cause and a remedy."""
    place, text = traceback.extract_tb(error.__traceback__)[-1], str(error)
    is_ours = Path(place.filename).is_relative_to(Path(cj.__file__).parent)
    is_raised = is_ours and place.line.startswith("raise ")
    is_plain = type(error) in (ValueError, TypeError, cj.ToleranceError)
    return is_raised and is_plain and ("`" in text or ". " in text)


def check(seed):
    """Returns the refusal, if there is one. Only a combination that took a risk may have one."""
    law, case = drawn(seed)
    try:
        with precision(not case.draw.single):
            law(case)
    except Exception as error:
        if case.draw.risks and (is_refusal(error) or isinstance(error, laws.UnverifiedError)):
            return error
        error.add_note(f"Seed {seed}, under the law {law.__name__}:\n{case}")
        raise


def is_cheap(case):
    draw, shapes = case.draw, (cj.pulses.PiecewiseConstant, cj.pulses.BSpline, cj.pulses.SineSeries)
    is_plain = draw.kind is cj.Hamiltonian and draw.size < 5 and not (draw.single or draw.risks)
    is_short = not {"limits", "minimize", "levels"} & set(case.search)
    on_kernel = draw.native and case.solver["engine"] != "scan"
    return is_plain and is_short and on_kernel and case.pulse.f in shapes


@pytest.mark.parametrize("law", QUICK, ids=lambda law: law.__name__)
def test_the_first_cheap_combination(law):
    check(next(s for s in SEEDS if (pair := drawn(s))[0] is law and is_cheap(pair[1])))


@pytest.mark.slow
@pytest.mark.share(0.02)
@pytest.mark.parametrize("seed", SEEDS, ids="seed{:04}".format)
def test_combination(seed):
    check(seed)


def test_every_public_class_has_a_recipe():
    public = {getattr(package, name) for package in PACKAGES for name in package.__all__}
    assert set(filter(inspect.isclass, public)) - NO_INGREDIENTS == recipes.COVERED


def calls_in(value):
    if isinstance(value, recipes.Shifted):
        value = value.call
    if isinstance(value, recipes.Call):
        yield value.f
        value = [value.args, value.options]
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from calls_in(item)


def test_the_seeds_draw_every_class_and_few_may_be_refused():
    cases = [drawn(seed)[1] for seed in SEEDS[:300]]
    assert not recipes.COVERED - set(calls_in([vars(case) for case in cases]))
    assert np.mean([bool(case.draw.risks) for case in cases]) < 0.15


def test_only_our_own_reasons_count_as_refusals():
    with pytest.raises(ValueError, match="duration") as ours:
        cj.pulses.Blackman(-1)
    with pytest.raises(TypeError, match="broadcasting") as theirs:
        cj.pulses.SineSeries([[1, 1]], 1)(0.5) * jax.numpy.ones(3)
    assert is_refusal(ours.value)
    assert not is_refusal(theirs.value)
