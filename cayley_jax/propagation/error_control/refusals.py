"""Why a tolerance cannot be met, and what to do about it."""

from ..._inputs import ENABLE_X64, is_single_precision
from ..flow import Flow

_SLOW_IT_DOWN = (
    "Check the units (energies are angular frequencies, in the inverse of the unit of time), "
    "move to a rotating frame"
)

_SLOW_THE_DECAY = (
    "Check the units (a jump includes the square root of its rate), leave out the levels that "
    "decay so fast"
)


class ToleranceError(ValueError):
    """The error cannot be brought under `tol`."""


def below_precision(
    tol: float, floor: float, angle: float = 0, by_decay: bool = False
) -> ToleranceError:
    precision = "single" if is_single_precision() else "double"
    message = (
        f"`tol={tol:g}` is below what {precision} precision allows: rounding alone leaves an error "
        f"of about {floor:.0e} here. Raise `tol`, which is absolute"
    )
    message += f", or enable x64 with {ENABLE_X64}." if is_single_precision() else "."
    if angle > 1e3 and by_decay:
        message += (
            f" Rounding grows with the decay or growth, which reaches {angle:.0e} e-folds. "
            f"{_SLOW_THE_DECAY}, or shorten the time."
        )
    elif angle > 1e3:
        message += (
            f" Rounding grows with the phase, which reaches {angle:.0e} radians. {_SLOW_IT_DOWN}, "
            "or shorten the time."
        )
    return ToleranceError(message)


def too_many_steps(tol: float, max_steps: int, angle: float, decay: float) -> ToleranceError:
    """`angle` bounds the radians and the e-folds of `decay` together."""
    cause = f"phases of up to {angle:.0e} radians. {_SLOW_IT_DOWN}"
    if decay > angle / 2:
        cause = f"decay or growth of up to {decay:.0e} e-folds. {_SLOW_THE_DECAY}"
    return ToleranceError(
        f"`tol={tol:g}` would need more than `max_steps={max_steps}` steps: the problem has "
        f"{cause}, raise `tol`, or raise `max_steps`."
    )


def too_fast(frequency: float, half_waves: float, max_steps: int) -> ToleranceError:
    return ToleranceError(
        f"`pulse` oscillates {half_waves / 2:.0e} times, far more than `max_steps={max_steps}` "
        f"steps can follow. A carrier, a filter or a narrow envelope gives it frequencies of up to "
        f"{frequency:.0e}. {_SLOW_IT_DOWN}, or raise `max_steps`."
    )


def too_rough(flow: Flow, tol: float, max_steps: int, times: list[float]) -> ToleranceError:
    limit = f"for `tol={tol:g}` within `max_steps={max_steps}` steps"
    if not times:
        return ToleranceError(
            f"`{flow.name}` varies too fast {limit}. {_SLOW_IT_DOWN}, or raise `max_steps`. If it "
            "is noisy, compute it in double precision or raise `tol`. If it has very many jumps, "
            f"declare them as its breakpoints: {flow.declare}."
        )
    places = list(dict.fromkeys(f"{t:.9g}" for t in times))
    listed = ", ".join(places[:6]) + (", ..." if len(places) > 6 else "")
    return ToleranceError(
        f"`{flow.name}` changes too abruptly near t = {listed} {limit}. If it jumps or has "
        f"corners there, declare their exact times as its breakpoints: {flow.declare}. If it is "
        "smooth, raise `max_steps`."
    )


def diverged() -> ToleranceError:
    return ToleranceError(
        "The solution overflows, or a Cayley factor is singular however many steps are taken. "
        "Check the signs and the units, or shorten the time."
    )
