"""A pulse from a file of comma-separated values."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._inputs import as_count, as_float, check_choice, user_stacklevel
from .columns import Column, Warn, arrange, lists_slots
from .export import INTERPOLATION_NOTE, PathLike
from .piecewise import PiecewiseConstant
from .samples import INTERPOLATIONS, Samples
from .tables import TableError, read_table


def read_csv(
    path: PathLike,
    *,
    interpolation: str | None = None,
    columns: Sequence[int] | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    from_zero: bool = False,
    duration: float | None = None,
) -> PiecewiseConstant | Samples:
    """Reads a pulse from a table of times and amplitudes, such as `to_csv` or an instrument wrote.

    The encoding, the separator and the decimal mark are found from the file. Titles above the
    numbers, blank lines and lines that begin with # are passed over. The header's names say which
    columns hold the times, I and Q, and which only count the rows. Its units are not converted. A
    column of complex numbers fills two controls. A layout that is in doubt gives a warning.

    Args:
        path: The file, of up to 64 MiB.
        interpolation: "cubic", "linear" or "hold", as for `Samples`. The default is the one that
            `to_csv` noted in the file, or else "cubic".
        columns: The indices of the columns to read, those of the times first. They are taken in
            this order, whatever their names. The default is all but a counter of the rows.
        decimal: The decimal mark, "." or ",", where the file leaves it open.
        skip: The number of lines to leave out at the top.
        from_zero: Whether to shift the times to begin at 0, as a trace that starts before its
            trigger needs.
        duration: The time at which the last row ends under "hold", for a file that lists each slot
            by its start. It is counted after the shift of `from_zero`.

    Returns:
        A `PiecewiseConstant` if the file lists equal slots, and otherwise `Samples`.

    Raises:
        ValueError: If the file is damaged or too large, or can be read in more than one way. The
            message names the line at fault.

    Examples:
        >>> np.savetxt("trace.csv", [[-1, 0], [0, 2], [2, 0]], delimiter=",", header="time,u")
        >>> pulse = cj.pulses.read_csv("trace.csv", interpolation="linear", from_zero=True)
        >>> print(pulse.times, pulse(2.0))
        [0. 1. 3.] [1.]
    """
    check_choice(interpolation, "interpolation", (None, *INTERPOLATIONS))
    check_choice(decimal, "decimal", (None, ".", ","))
    skip = None if skip is None else as_count(skip, "skip", least=0)
    if columns is not None:
        columns = [as_count(k, "columns", least=0) for k in np.ravel(columns).tolist()]
    duration = None if duration is None else as_float(duration, "duration")

    def warn(doubt: str) -> None:
        warnings.warn(f"In {path}, {doubt}", stacklevel=user_stacklevel())

    try:
        found, lines, names, comments = read_table(Path(path), columns, decimal, skip, warn)
        found = found if columns else [found[k] for k in arrange(names, found, warn)]
        slots = lists_slots(names, found)
        numbers = _in_parts(found, 2 if slots else 1, lines)
        if duration is not None and (slots or interpolation != "hold"):
            raise ValueError(
                '`duration` ends the last of the rows that `interpolation="hold"` holds, in a file '
                "that gives no end. To stretch a pulse, use its `with_duration`."
            )
        if slots:
            return _slots(numbers, lines, interpolation, from_zero)
        if len(numbers) < 2 and duration is None:
            raise TableError(lines[0], "this is the only row, but a pulse needs two times.")
        times, values = _checked(numbers[:, 0], lines, from_zero), numbers[:, 1:]
        if (interpolation := interpolation or _noted(comments)) == "hold":
            return _held(times, values, duration, warn)
        return Samples(times, values, interpolation)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _in_parts(columns: list[Column], times: int, lines: list[int]) -> np.ndarray:
    """A real table. NumPy writes even the times as complex numbers, beside complex amplitudes."""
    parts = []
    for k, column in enumerate(columns):
        if k < times and np.imag(column).any():
            line = lines[np.flatnonzero(np.imag(column))[0]]
            raise TableError(line, "the time is complex. Name its column first in `columns=`.")
        is_pair = k >= times and np.iscomplexobj(column)
        parts += [np.real(column), np.imag(column)] if is_pair else [np.real(column)]
    return np.column_stack(parts)


def _held(
    times: np.ndarray, values: np.ndarray, duration: float | None, warn: Warn
) -> PiecewiseConstant | Samples:
    last = float(times[-1])
    if duration is None:
        warn(
            "the last row is held for no time, since the pulse ends there. If each row starts a "
            f"slot, pass the end of the last as `duration=`. If not, pass `duration={last!r}`."
        )
    if duration is None or duration == last:
        return Samples(times, values, "hold")
    if not last < duration < np.inf:
        raise ValueError(
            f"its last row starts at {last!r}, so `duration` cannot be {duration!r}. Pass the time "
            "at which that row ends."
        )
    return _between(np.append(times, duration), values)


def _slots(
    numbers: np.ndarray, lines: list[int], interpolation: str | None, from_zero: bool
) -> PiecewiseConstant | Samples:
    starts, ends, values = numbers[:, 0], numbers[:, 1], numbers[:, 2:]
    if interpolation not in (None, "hold") or not values.size:
        raise ValueError(
            "it lists slots, which need amplitudes and are held. Leave out `interpolation`; to "
            "interpolate, choose the starts and the amplitudes with `columns=`."
        )
    gaps = np.flatnonzero(np.abs(starts[1:] - ends[:-1]) > 1e-6 * np.abs(ends - starts)[1:])
    if len(gaps):
        raise TableError(
            lines[gaps[0] + 1],
            f"this slot starts at {starts[gaps[0] + 1]:.9g}, but the one before ends at "
            f"{ends[gaps[0]]:.9g}. Put the rows in order, and fill a pause with zeros.",
        )
    edges = _checked(np.append(starts[0], ends), [lines[0], *lines], from_zero)
    return _between(edges, values)


def _between(edges: np.ndarray, values: np.ndarray) -> PiecewiseConstant | Samples:
    equal = np.linspace(0, edges[-1], len(edges))
    # To single precision, in which the file may have been written.
    if np.abs(edges - equal).max() <= min(3e-7 * edges[-1], 0.01 * equal[1]):
        return PiecewiseConstant(values, edges[-1])
    return Samples(edges, values, "hold")


def _checked(times: np.ndarray, lines: list[int], from_zero: bool) -> np.ndarray:
    if len(stalls := np.flatnonzero(np.diff(times) <= 0)):
        before, after = times[stalls[0] : stalls[0] + 2]
        raise TableError(
            lines[stalls[0] + 1],
            f"the time goes from {before:.9g} to {after:.9g}, but must increase. Sort the rows, "
            "save the times with more digits, or name their column first in `columns=`.",
        )
    if times[0] < 0 and not from_zero:
        raise TableError(
            lines[0],
            f"the times begin at {times[0]:g}, but a pulse starts at 0. Pass `from_zero=True` to "
            "shift them.",
        )
    return times - times[0] if from_zero else times


def _noted(comments: list[str]) -> str:
    notes = (text for text in comments if text.startswith(INTERPOLATION_NOTE))
    return next(notes, "cubic").removeprefix(INTERPOLATION_NOTE).strip(",;\t ")
