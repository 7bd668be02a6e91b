"""Reads a table of numbers from text, as instruments and spreadsheets save it."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .columns import DRIVES, UNIT, Column, Warn, is_index, rises, role_of

MAX_BYTES = 2**26

_MARKS = {  # UTF-32's begin as UTF-16's do, and so come first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_SEPARATORS = "\t;|, "
_UNSIGNED = r"(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[eEdD][+-]?\d+)?"  # Fortran writes D for E
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED}(?= *[+-]))?([ +-]*{_UNSIGNED})(?:[ij]|im)\)?")
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}|{_COMPLEX.pattern}", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
# Such as #N/A, #DIV/0! or the #### of a narrow column. Each stands for a number, so is no comment.
_SPREADSHEET_ERROR = re.compile(r'#(N/?[AVB]|[^\W\d]+(/0)?[!?]|#{2,})"?($|[\t;|,])')


class Row(NamedTuple):
    line: int
    cells: list[str]


class Clock(NamedTuple):
    """The times of samples that are only numbered, as in the files of Rigol's oscilloscopes."""

    line: int
    start: float
    increment: float


class Table(NamedTuple):
    columns: list[Column]
    lines: list[int]  # of each row in the file, counted from 1
    names: list[str]  # of the columns, in lower case; empty if there is no header
    comments: list[str]


class TableError(ValueError):
    """A line of the file cannot be read, or can be read in more than one way."""

    def __init__(self, line: int, complaint: str):
        super().__init__(f"line {line}: {complaint}")


def read_table(
    path: Path, columns: Sequence[int] | None, decimal: str | None, skip: int | None, warn: Warn
) -> Table:
    """The arguments are those of `read_csv`, and a function that is told of doubts."""
    everything = list(enumerate(re.split(r"\r*\n|\r", _read_text(path)), 1))
    lines = everything[skip:]
    comments = [text.strip() for _, text in lines if _is_comment(text)]
    if any(re.fullmatch(r"##DATA TYPE= *Shape Data", text) for text in comments):
        raise ValueError(
            "it is a Bruker shape, whose rows are amplitudes and phases without times. Load them "
            'with `np.loadtxt(path, delimiter=",")`, and pass `amplitude * exp(1j * phase)`, with '
            "the phase in radians, to `PiecewiseConstant(values, duration)`."
        )
    separator = _find_separator([text for _, text in lines], columns)
    clock = _find_clock(list(_split(everything[:200], separator, None)))
    if clock and skip and skip >= clock.line:
        warn(f"line {clock.line} gives the times of the samples. Leave out `skip=` to use them.")
        clock = None
    rows = list(_split(everything[clock.line :] if clock else lines, separator, columns))
    start = next((k for k, row in enumerate(rows) if _is_data(row.cells)), None)
    if start is None:
        # If a column holds text, this names its first cell.
        _require_numbers([row for row in rows if _count_numbers(row.cells) > 1])
        raise ValueError(
            "no line holds a time and an amplitude as plain numbers. Leave units and dates out of "
            "the cells; if other columns hold text, choose yours with `columns=`. For amplitudes "
            "without times, use `PiecewiseConstant(np.loadtxt(path), duration)`."
        )
    data = [row for row in rows[start:] if not _is_comment(row.cells[0])]
    width = len(data[0].cells)
    if columns is None:
        _check_margin(rows[max(start - 1, 0) :], data[0])
    _check_titles(rows[:start])
    for line, cells in data:
        if len(cells) != width:
            raise TableError(
                line,
                f"line {data[0].line} has {width} cells, but this one has {len(cells)}. Complete "
                "this line, or begin it with # if it is no data. If commas are decimal marks, "
                "separate the cells by semicolons.",
            )
    used = [k for k in range(width) if any(row.cells[k] for row in data)]
    if len(used) < width:
        data = [Row(line, [cells[k] for k in used]) for line, cells in data]
    numbers = _to_numbers(data, decimal, separator)
    if clock and (columns is None or columns[0] == 0):
        numbers[0] = clock.start + clock.increment * numbers[0]
    # `columns` has not chosen among the cells of a comment.
    titles = [row for row in rows[:start] if columns is None or not _is_comment(row.cells[0])]
    # R quotes its names, and gives none to its first column, which numbers the rows from 1.
    numbered = np.real(numbers[0][0]) >= 1 and is_index(numbers[0]) and any(map(rises, numbers[1:]))
    quoted = all(everything[row.line - 1][1].startswith('"') for row in titles[-1:])
    names = _read_names(titles, width, used, separator, numbered, quoted)
    return Table(numbers, [row.line for row in data], names, comments)


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        content = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    if max(len(content), path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_BYTES // 2**20} MiB. Read it with NumPy, and "
            "pass as many of its rows as you need to `pulses.Samples`."
        )
    encoding = next((name for name, marks in _MARKS.items() if content.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:64]:
        encoding = (
            "utf-16-be" if content[:256:2].count(0) > content[1:256:2].count(0) else "utf-16-le"
        )
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Every code page writes numbers alike, so a wrong one can garble only the titles.
        text = content.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or "\0" in text:
        raise ValueError("it is not text. Unpack it, or save the sheet as CSV.")
    if not text.isascii():  # wide digits, hard spaces, and the marks of joined files
        # Not all of NFKC, which would turn a raised digit into a plain one.
        wide = re.sub("[\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), text)
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", wide).replace("\u2212", "-")
        text = re.sub("[\xa0\u202f\u3000]", " ", text)
    return text.rstrip("\x1a")


def _find_separator(lines: list[str], columns: Sequence[int] | None) -> str:
    """The one that makes numbers of the most lines, judged at both ends of the file."""
    sample = list(enumerate(lines[:200] + lines[200:][-200:], 1))

    def score(separator: str) -> tuple[int, int]:
        rows = [row.cells for row in _split(sample, separator, columns)]
        whole = sum(map(_is_data, rows))
        return whole, 0 if whole else sum(map(_count_numbers, rows))

    return max(_SEPARATORS, key=score)


def _split(
    lines: list[tuple[int, str]], separator: str, columns: Sequence[int] | None
) -> Iterator[Row]:
    """The lines that are not blank, without the empty cells at their ends."""
    for line, text in lines:
        if '"' in text and len(text) < csv.field_size_limit():
            cells = next(csv.reader([text.strip(" ")], delimiter=separator, skipinitialspace=True))
        else:
            cells = text.split(None if separator == " " else separator)
        cells = [cell.strip() for cell in cells]
        if columns is not None and not _is_comment(text):
            cells = [cells[k] if k < len(cells) else "" for k in columns]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _is_comment(text: str) -> bool:
    return text.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(text.lstrip())


def _count_numbers(cells: list[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in cells)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(_NUMBER.fullmatch, filled))


def _find_clock(rows: list[Row]) -> Clock | None:
    for above, (line, cells) in itertools.pairwise(rows):
        named = [cell.lower() for cell in above.cells[-2:]] == ["start", "increment"]
        if named and _count_numbers(cells) == _count_numbers(cells[-2:]) == 2 < len(cells):
            return Clock(line, *(float(cell.replace(",", ".")) for cell in cells[-2:]))
    return None


def _check_margin(rows: list[Row], first: Row) -> None:
    """Tektronix writes settings to the left of the samples, so that some samples look like text."""
    filled = [k for k, cell in enumerate(first.cells) if cell]
    for line, cells in rows if filled[0] else ():
        if cells[0][:1].isalpha() and _is_data(cells[filled[0] :]):
            raise TableError(
                line, f"{cells[0][:40]!r} stands beside the numbers. Pass `columns={filled}`."
            )


def _check_titles(titles: list[Row]) -> None:
    """What stands above the numbers is left out, so none of it may be a damaged row of them."""
    for row in titles:
        first = next(cell for cell in row.cells if cell)
        doubtful = bool(_NUMBER.fullmatch(first) or re.match(r"[+-]?[\d.,]+ ?\w{0,2}$", first))
        if row is titles[-1] and role_of(first) != "time" and not _is_comment(first):
            doubtful |= any(map(_NUMBER.fullmatch, row.cells))
        if doubtful:
            raise TableError(
                row.line,
                f"{' | '.join(row.cells)[:80]!r} may be a title or a row of data. Make each of "
                f"its cells a plain number, or pass `skip={titles[-1].line}` to begin below it.",
            )


def _read_names(
    titles: list[Row], width: int, used: list[int], separator: str, numbered: bool, quoted: bool
) -> list[str]:
    """From the last title, or from the one before if the last is a line of units."""

    def clarity(title: Row) -> tuple[bool, bool, int]:
        roles = [role_of(name) for name in _as_names(title, width, separator) if name]
        is_remark = title is not titles[-1] and _is_comment(title.cells[0])
        return "time" in roles or "start" in roles, not is_remark, sum(map(bool, roles))

    for title in sorted(titles[:-3:-1], key=clarity, reverse=True):
        names = _as_names(title, width, separator)
        known = list(itertools.takewhile(bool, map(role_of, names)))
        time_first = len(names) > 1 and (known[:1] == ["time"] or names[0] == "start")
        if numbered and len(names) == width - 1 > 1 and not _is_comment(title.cells[0]):
            if quoted or len(known) == len(names):
                names = ["", *names]
            elif not (time_first and separator == ","):
                names = ["", *["control"] * len(names)]  # read as the times, with a warning
        if len(names) == width and not any(names[k] for k in range(width) if k not in used):
            return [names[k] for k in used]
        if separator == " " or (time_first and len(names) < width and separator != ","):
            continue  # a name may have spaces in it, or stand for several controls
        if time_first or (len(names) > 2 and "time" in known):
            raise TableError(
                title.line,
                f"the header names {len(names)} columns, but {len(used)} hold numbers. Choose "
                f"among them with `columns=`, or pass `skip={title.line}`. If commas are decimal "
                "marks, separate the cells by semicolons.",
            )
    return []


def _as_names(title: Row, width: int, separator: str) -> list[str]:
    """A header that was typed may have another separator, and spaces before its units."""
    names = [cell.lstrip("#% ").lower() for cell in title.cells]
    if len(names) > 1 and separator != " ":
        return names
    typed = re.findall(r"[^\s,;|]+", re.sub(UNIT, "", " ".join(names)))
    roles = [role_of(name) for name in typed]
    # Remarks such as "amplitude against time", "gate time" or "time t" are no headers.
    is_known = all(roles) and roles not in (["counter", "time"], ["setting", "time"])
    if len(typed) == width and (roles[0] == "time" or is_known) and roles.count("time") < 2:
        return typed
    is_phrase = bool({"and", "against", "in", "of", "over", "vs"} & set(typed))
    if len(typed) == width != len(names) and roles[0] in DRIVES and not is_phrase:
        return [typed[0], *["control"] * (width - 1)]  # enough for a warning
    return [] if title.cells[0] == "#" else names


def _require_numbers(data: list[Row]) -> None:
    for line, cells in data:
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise TableError(
                    line,
                    f"{cell[:40]!r} is not a plain number. Write one, without a unit; or begin the "
                    "line with # if it is no data; or choose other `columns=`.",
                )


def _to_numbers(data: list[Row], decimal: str | None, separator: str) -> list[Column]:
    _require_numbers(data)
    decimal = decimal or _find_decimal(data, separator)
    grouping = "," if decimal == "." else "."

    def real(line: int, cell: str) -> float:
        whole, _, fraction = cell.lower().replace("d", "e").partition(decimal)
        if grouping in cell and _GROUPED[grouping].fullmatch(whole):
            whole = whole.replace(grouping, "")
        try:
            value = float(f"{whole}.{fraction}" if decimal in cell else whole.replace(".", "?"))
        except ValueError:
            value = np.inf
        if abs(value) == np.inf:
            raise TableError(
                line,
                f"{cell!r} is no finite number with the decimal mark {decimal!r}. Correct it, or "
                "pass the other as `decimal=`.",
            )
        return value

    def number(line: int, cell: str) -> complex:
        if cell[-1].isdigit() or not (parts := _COMPLEX.fullmatch(cell)):
            return real(line, cell)
        imaginary = parts[2].replace(" ", "").replace("+-", "-")
        return complex(real(line, parts[1] or "0"), real(line, imaginary))

    rows = [[number(line, cell) for cell in cells] for line, cells in data]
    return [np.array(column) for column in zip(*rows, strict=True)]


def _find_decimal(data: list[Row], separator: str) -> str:
    """The mark that the numbers show to be the decimal one. `1,234` alone does not."""
    found = {mark: [(line, c) for line, cells in data for c in cells if mark in c] for mark in ".,"}
    if both := [cell for _, cell in found[","] if "." in cell]:
        return max(".,", key=both[0].rfind)
    mark = "," if found[","] else "."
    certain = not all(_GROUPED[mark].fullmatch(cell) for _, cell in found[mark])
    if (found[","] and found["."]) or (
        found[mark] and not certain and (mark == "," or separator == ";")
    ):
        line, cell = min(found.values(), key=lambda cells: len(cells) or np.inf)[0]
        raise TableError(
            line,
            f"in {cell!r}, the mark may be a decimal one or may group thousands. Write all "
            'numbers alike, or pass `decimal=","` or `decimal="."`.',
        )
    return mark
