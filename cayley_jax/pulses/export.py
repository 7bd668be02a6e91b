"""Files for instruments and other programs. Nothing here knows of JAX or of pulses."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._files import destination
from .._inputs import RealLike, as_count, as_float, epsilon, is_traced

PathLike: TypeAlias = str | os.PathLike[str]

INTERPOLATION_NOTE = "# interpolation: "
_RESERVED = re.compile(
    "OPENQASM|include|defcalgrammar|def|cal|defcal|gate|extern|box|let|break|continue|if|else|end|"
    "return|for|while|in|switch|case|default|pragma|input|output|const|readonly|mutable|qreg|qubit|"
    "creg|bool|bit|int|uint|float|angle|complex|array|void|duration|stretch|gphase|inv|pow|ctrl|"
    "negctrl|durationof|delay|reset|measure|barrier|true|false|im|pi|tau|euler|dt|ns|us|ms|s|U|"
    "port|frame|waveform|newframe|play|nop"
)


class Slots(NamedTuple):
    """Amplitudes that are held between edges."""

    edges: Float[np.ndarray, " count+1"]
    values: Float[np.ndarray, "count controls"]

    @classmethod
    def of(cls, edges: ArrayLike, values: ArrayLike) -> Self:
        if is_traced(edges, values):
            raise TypeError("A traced pulse cannot be written. Do so outside `jit` and `grad`.")
        return cls(np.asarray(edges, float), np.asarray(values, float))

    def sample_time(self) -> float:
        """The length of a slot, for formats in which all have the same."""
        equal = np.linspace(0, self.edges[-1], len(self.edges))
        if np.abs(self.edges - equal).max() > 8 * epsilon() * self.edges[-1]:
            raise ValueError(
                "This format needs equal slots from time 0. Write `pulse.discretize(dt)`."
            )
        return equal[1]

    def pairs(self) -> Complex[np.ndarray, "count pairs"]:
        """`I + iQ`. An odd control at the end has no Q."""
        values = np.pad(self.values, ((0, 0), (0, self.values.shape[1] % 2)))
        return values[:, ::2] + 1j * values[:, 1::2]


def write_csv(path: PathLike, slots: Slots) -> None:
    _write_table(path, "start,end", [slots.edges[:-1], slots.edges[1:]], slots.values)


def write_samples(path: PathLike, times: ArrayLike, values: ArrayLike, interpolation: str) -> None:
    times, values = Slots.of(times, values)
    _write_table(path, f"{INTERPOLATION_NOTE}{interpolation}\ntime", [times], values)


def write_bruker(path: PathLike, slots: Slots, title: str | None, pair: int | None) -> float:
    """See `Pulse.to_bruker`."""
    pairs, sample_time = slots.pairs(), slots.sample_time()
    count = pairs.shape[1]
    if (pair is None and count > 1) or as_count(pair or 0, "pair", least=0) >= count:
        raise ValueError(
            f"A shape file holds one I/Q pair, and this pulse has {count}. Write a file for each, "
            f"with `pair=` from 0 to {count - 1}."
        )
    wave = pairs[:, pair or 0]
    peak = float(np.abs(wave).max())
    amplitudes = 100 * np.abs(wave) / (peak or 1)
    phases = np.round(np.angle(wave + 0, deg=True) % 360, 7) % 360
    header = {
        "TITLE": _as_jcamp_text(Path(path).name if title is None else str(title)),
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "cayley_jax",
        "OWNER": "<>",
        "MINX": f"{amplitudes.min():.9E}",
        "MAXX": f"{amplitudes.max():.9E}",
        "MINY": f"{phases.min():.9E}",
        "MAXY": f"{phases.max():.9E}",
        "$SHAPE_EXMODE": "None",
        "$SHAPE_TOTROT": f"{0:.9E}",
        "$SHAPE_BWFAC": f"{0:.9E}",
        "$SHAPE_INTEGFAC": f"{abs(wave.mean()) / (peak or 1):.9E}",
        "$SHAPE_MODE": 0,
        "$CAYLEY_JAX_PEAK": repr(peak),  # what an amplitude of 100 stands for
        "$CAYLEY_JAX_SAMPLE_TIME": f"{sample_time:.12g}",
        "NPOINTS": len(wave),
    }
    lines = [
        *(f"##{key}= {value}" for key, value in header.items()),
        "##XYPOINTS= (XY..XY)",
        *(f"{a:.9E}, {phase:.9E}" for a, phase in zip(amplitudes, phases, strict=True)),
        "##END=",
    ]
    _write_lines(path, "shape", lines)
    return peak


def write_openqasm(
    path: PathLike,
    slots: Slots,
    full_scale: RealLike,
    frequencies: RealLike,
    name: str,
    ports: Sequence[str] | None,
    qubits: Sequence[int],
) -> None:
    """See `Pulse.to_openqasm`."""
    pairs, sample_time = slots.pairs(), slots.sample_time()
    count = pairs.shape[1]
    scales, hertz = _each(full_scale, "full_scale", count), _each(frequencies, "frequencies", count)
    if scales.min() <= 0 or (np.abs(pairs) > scales * (1 + 8 * epsilon())).any():
        raise ValueError(
            f"`full_scale` must be positive, and no less than the largest modulus of each I/Q "
            f"pair, which is {np.abs(pairs).max(axis=0).tolist()}. Pass the amplitude that the "
            "instrument's full output gives."
        )
    ports = [f"d{k}" for k in range(count)] if ports is None else ports
    ports = [ports] if isinstance(ports, str) else list(ports)
    if len(ports) != count:
        raise ValueError(
            f"There are {len(ports)} `ports`, but {count} I/Q pairs. Name one for each."
        )
    frames, waves = ([f"{name}_{kind}{k}" for k in range(count)] for kind in ("frame", "wave"))
    _check_identifiers([name, *dict.fromkeys(ports), *frames, *waves])
    targets = [as_count(qubit, "qubits", least=0) for qubit in np.ravel(qubits).tolist()]
    if not targets or len(set(targets)) < len(targets):
        raise ValueError(f"`qubits` cannot be {qubits!r}. Pass distinct indices, such as `[0, 1]`.")

    lines = ["OPENQASM 3.0;", 'defcalgrammar "openpulse";', ""]
    lines += [f"// Each sample lasts {sample_time:.12g}, which must be its port's dt.", "cal {"]
    # The specification has `extern port`, which its reference parser, openpulse 1.0, refuses.
    lines += [f"    port {port};" for port in dict.fromkeys(ports)]
    for k, samples in enumerate((pairs / scales).T.tolist()):
        written = (
            f"{z.real + 0!r} {'-' if z.imag < 0 else '+'} {abs(z.imag)!r}im" for z in samples
        )
        lines.append(f"    frame {frames[k]} = newframe({ports[k]}, {float(hertz[k])!r}, 0.0);")
        lines += [f"    waveform {waves[k]} = {{", " " * 8 + ",\n        ".join(written), "    };"]
    lines += ["}", "", f"defcal {name} {', '.join(f'${qubit}' for qubit in targets)} {{"]
    lines += [f"    play({frame}, {wave});" for frame, wave in zip(frames, waves, strict=True)]
    _write_lines(path, "program", [*lines, "}"])


def _write_lines(path: PathLike, kind: str, lines: list[str]) -> None:
    with destination(path, kind) as target:
        Path(target).write_text("\n".join(lines) + "\n", "ascii")


def _write_table(path: PathLike, heading: str, times: list[np.ndarray], values: np.ndarray) -> None:
    header = ",".join([heading, *(f"u{j}" for j in range(values.shape[1]))])
    table = np.column_stack([*times, values])
    with destination(path, "table") as target:
        np.savetxt(target, table, fmt="%.17g", delimiter=",", header=header, comments="")


def _as_jcamp_text(text: str) -> str:
    """One line of ASCII, in which nothing starts a record or a comment. The rest is escaped."""
    escaped = text.encode("unicode_escape").decode("ascii")
    return escaped.replace("$$", r"\x24\x24").replace("##", r"\x23\x23")


def _each(numbers: RealLike, name: str, count: int) -> np.ndarray:
    given = np.array([as_float(number, name) for number in np.ravel(numbers)])
    if len(given) not in (1, count) or not np.isfinite(given).all():
        raise ValueError(
            f"`{name}` cannot be {numbers!r}. Pass one finite number, or one for each of the "
            f"{count} I/Q pairs."
        )
    return np.broadcast_to(given, count)


def _check_identifiers(names: list[str]) -> None:
    """OpenQASM has no way to quote a name, so one that would be read as code is refused."""
    for index, name in enumerate(names):
        valid = isinstance(name, str) and name.isascii() and name.isidentifier()
        if not valid or _RESERVED.fullmatch(name) or name in names[:index]:
            raise ValueError(
                f"{name!r} cannot be a name in OpenQASM. For `name` and `ports`, use different "
                "words of ASCII letters, digits and underscores, that are not keywords and do not "
                "begin with a digit."
            )
