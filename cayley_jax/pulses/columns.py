"""Which columns of a table are its times and its controls, by their names and their numbers."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Inexact

Column: TypeAlias = Inexact[np.ndarray, " rows"]
Warn: TypeAlias = Callable[[str], None]  # is told of a reading that probably is not meant

UNIT = r"\s*[(\[][^)\]]*[)\]]"
DRIVES = ("amplitude", "phase")

_ROLES = {  # the names of each, in lower case
    "time": r"(t|times?|timestamp|tlist|zeit|temps|seconds?)([^a-z\d].*)?",
    "start": r"start([^a-z].*)?",
    "end": r"end([^a-z].*)?",
    "counter": r"(unnamed: \d+|index|idx|sample|point|row|sequence|step|n|k)?"
    r"[\W_]*(n[or]\.?|number|index)?",
    "phase": r"(phase|phi)([^a-z].*)?",
    "amplitude": r"(?!.*time)([iq]|re(al)?|im(ag)?|u\d+|amp|amplitude|magnitude)([^a-z].*)?",
    "setting": r"(durations?|dt)([^a-z].*)?|gate",  # of a slot, in Varian's shapes
}
_IN_PHASE, _QUADRATURE = {"i", "re", "real"}, {"q", "im", "imag", "imaginary"}
_CHOOSE = "Choose the columns with `columns=`, those of the times first."


def role_of(name: str) -> str | None:
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, name.lower())), None)


def rises(column: Column) -> bool:
    return bool((np.diff(np.real(column)) > 0).all())


def is_index(column: Column) -> bool:
    """Whether it may number the rows, of which some may have been filtered out."""
    return rises(column) and not (np.real(column) % 1).any()


def lists_slots(names: list[str], columns: list[Column]) -> bool:
    """Whether there are starts and ends, by their names or by the first two columns' numbers."""
    roles = set(map(role_of, names))
    if {"start", "end"} <= roles:
        return True
    if "time" in roles or len(columns[0]) < 2 or len(columns) < 3:
        return False
    return bool(np.mean(columns[0][1:] == columns[1][:-1]) > 0.5)


def arrange(names: list[str], columns: list[Column], warn: Warn) -> list[int]:
    """The indices of the times, and then of the controls. `names` is empty without a header."""
    roles = [role_of(name) for name in names]
    wanted = ("start", "end") if lists_slots(names, columns) else ("time",)
    times = [k for word in wanted for k, role in enumerate(roles) if role == word]
    if len(times) > len(wanted):
        raise ValueError(f"several of the columns {names} hold times. {_CHOOSE}")
    if not (named := len(times) == len(wanted)):
        times = list(range(len(wanted)))
        if wanted == ("time",) or (names and roles[0] in DRIVES):
            _check_first_is_time(names, columns, warn)
    controls = [k for k in range(len(columns)) if k not in times]
    if not names:
        return times + controls
    if lengths := [name for name in names if role_of(name) == "setting" and name != "gate"]:
        warn(f"{lengths[0]!r} is not read as the slots' lengths; give starts and ends. {_CHOOSE}")
    # A counter stands before the times. After them, `n` or `step` may be the name of a ramp.
    counters = [k for k in controls if roles[k] == "counter" and is_index(columns[k])]
    controls = [k for k in controls if k not in counters or k > times[0]] or controls
    for k in controls:
        if named and names[k] in ("", "index"):
            raise ValueError(f"one of the columns {names} may only count the rows. {_CHOOSE}")
        if k in counters or (k < times[0] and _counts(columns[k])):
            warn(f"{names[k]!r} is read as a control, but may only count the rows. {_CHOOSE}")
        if roles[k] == "phase" and len(controls) > 1:
            warn(
                f"{names[k]!r} is read as a control, and is not turned into I and Q. For those, "
                "pass `amplitude * exp(1j * phase)`, with the phase in radians, to "
                "`pulses.Samples`. To keep the columns as they are, list them in `columns=`."
            )
    return times + _in_order({k: names[k] for k in controls}, warn)


def _counts(column: Column) -> bool:
    return is_index(column) and bool((np.diff(column) == 1).all())


def _check_first_is_time(names: list[str], columns: list[Column], warn: Warn) -> None:
    """Where no name says so, the first column is taken for the times."""
    first, name = columns[0], names[0] if names else None
    role = None if name is None else "counter" if name == "i" and _counts(first) else role_of(name)
    # A remark such as "amplitude, in volts" has words that name no column.
    if role in DRIVES and all(map(role_of, names)):
        raise ValueError(
            f"none of the columns {names} holds times. If one does, name it first in `columns=`. "
            "If the rows are equal slots, load them with NumPy, and pass I and Q to "
            "`PiecewiseConstant(values, duration)`."
        )
    # Three numbers in a row often rise by chance.
    if len(columns) > max(len(first), 3) and rises(np.array([each[0] for each in columns])):
        complaint = (
            "the times seem to run along the first row, but are read down the first column. Save "
            "the transpose, as with `np.column_stack([times, amplitudes])`, or confirm the layout "
            "with `columns=`."
        )
        if not rises(first):
            raise ValueError(complaint)
        warn(complaint)
    elif role in DRIVES:
        warn(f"{name!r} is read as the times, but seems to be a control. {_CHOOSE}")
    elif name in names[1:] or any(np.array_equal(first, each) for each in columns[2:]):
        warn(f"the times seem to be repeated in a column that is read as a control. {_CHOOSE}")
    elif (role == "counter" and is_index(first)) or (
        _counts(first) and min(len(columns), len(first)) > 2 and rises(columns[1])
    ):
        warn(f"the first column is read as the times, but may only count the rows. {_CHOOSE}")


def _in_order(controls: dict[int, str], warn: Warn) -> list[int]:
    """Controls that are called u0, u1, ... go by their numbers, and each I before its own Q."""
    matches = {k: re.match(r"u(\d+)(\b|_)", name) for k, name in controls.items()}
    numbers = {k: int(match[1]) for k, match in matches.items() if match}
    if len(numbers) == len(controls):
        return sorted(controls, key=numbers.__getitem__)
    if [re.split(r"[\W_]", name)[0] for name in controls.values()] == ["q", "i"]:
        return list(controls)[::-1]
    words = {k: set(re.findall(r"[a-z]+|\d+", re.sub(UNIT, "", controls[k]))) for k in controls}
    channels = defaultdict(lambda: ([], []))  # the Is and the Qs that have their other words alike
    for k in controls:
        if parts := words[k] & (_IN_PHASE | _QUADRATURE):
            channels[frozenset(words[k] - parts)][parts <= _QUADRATURE].append(k)
    pairs = {pair for channel in channels.values() for pair in zip(*channel, strict=False)}
    swaps = {k: i + q - k for i, q in pairs if q < i for k in (i, q)}
    order = [swaps.get(k, k) for k in controls]
    if pairs - set(zip(order[::2], order[1::2], strict=False)):
        warn(f"the controls pair as (0, 1), (2, 3), ..., which parts an I from its Q. {_CHOOSE}")
    return order
