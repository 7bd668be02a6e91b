"""Named arrays and a JSON manifest in one `.npz` file, written atomically and read with care."""

import contextlib
import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._files import replacing

FORMAT = 3  # the newest. A file gets the oldest one that can hold it, so more versions read it.
_FORMAT_1 = {"PiecewiseConstant", "BSpline", "SineSeries", "Function", "Sum", "Carrier", "Filtered"}

_LIBRARY = "cayley_jax"
_MAX_BYTES = 2**30
# We do not compress. A file that swells by more than this when unpacked is not one of ours.
_MAX_SWELLING, _HARMLESS_BYTES = 100, 2**24
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, ValueError)
_HOW_TO_OPEN = {
    "result": "Read it with `cayley_jax.load`.",
    "checkpoint": "Pass it to the same call of `optimize` as `checkpoint=`, and save the result.",
}


class ArchiveError(ValueError):
    """The file is not one that this version can read."""


def write(path: Path, kind: str, manifest: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Whenever the process ends, `path` holds all of the old file or all of the new."""
    header = {"library": _LIBRARY, "format": _format_for(manifest), "kind": kind}
    members: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    members["manifest"] = np.frombuffer(json.dumps(header | manifest).encode(), np.uint8)
    if (size := sum(array.nbytes + 256 for array in members.values())) > _MAX_BYTES:
        raise ValueError(
            f"The {kind} would take {size / 2**30:.1f} GiB, and the limit is 1 GiB. Use fewer "
            "coefficients or fewer starts."
        )
    with replacing(path, kind) as file:
        np.savez(file, **members)


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if path.is_fifo():  # opening it could wait for ever, and an archive is not read in order
        raise ArchiveError(f"{path} is a pipe. Copy the {kind} into a regular file first.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path, kind)
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(path, archive)
                manifest = _read_manifest(path, archive, kind)
                names = (name.removesuffix(".npy") for name in archive.namelist())
                return manifest, {name: _read_array(archive, name) for name in names}
        except ArchiveError:
            raise
        except (*_DAMAGE, KeyError, OSError) as error:
            raise _damaged(path, error) from error


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Blames the file for contents that are missing or make no sense."""
    try:
        yield
    except ArchiveError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error


def _format_for(record: object) -> int:
    if isinstance(record, dict):
        kind = record.get("type", "Sum")
        own = 3 if kind == "Turned" else 1 + (kind not in _FORMAT_1 or "param_bounds" in record)
        return max(own, _format_for(list(record.values())))
    return max(map(_format_for, record), default=1) if isinstance(record, list) else 1


def _check_size(path: Path, archive: zipfile.ZipFile) -> None:
    size = sum(member.file_size for member in archive.infolist())
    limit = min(_MAX_BYTES, max(_HARMLESS_BYTES, _MAX_SWELLING * path.stat().st_size))
    if size > limit:
        raise ArchiveError(
            f"{path} is too large: it would unpack to {size / 2**20:.0f} MiB, more than cayley_jax "
            "writes into a file of its size. Check that it is the file you meant."
        )


def _read_manifest(path: Path, archive: zipfile.ZipFile, kind: str) -> dict[str, Any]:
    if "manifest.npy" not in archive.namelist():
        raise _foreign(path, kind)
    text = _read_array(archive, "manifest").tobytes()
    manifest = json.loads(text) if text.startswith(b"{") else {}
    if manifest.get("library") != _LIBRARY or not isinstance(manifest.get("format"), int):
        raise _foreign(path, kind)
    if manifest["format"] > FORMAT:
        raise ArchiveError(
            f"{path} has format {manifest['format']}, from a newer cayley_jax; this one reads up "
            f"to format {FORMAT}. Upgrade cayley_jax."
        )
    if manifest["kind"] != kind:
        found = str(manifest["kind"])
        raise ArchiveError(f"{path} is a {found}, not a {kind}. {_HOW_TO_OPEN[found]}")
    return manifest


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy would set aside whatever memory the header asks for, so that is checked first."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biufc":
            raise ValueError(f"`{name}` does not hold numbers")
        if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise ValueError(f"`{name}` claims a shape of {shape}, too large or small for its data")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _foreign(path: Path, kind: str) -> ArchiveError:
    return ArchiveError(f"{path} is not a {kind} of cayley_jax. Check the path.")


def _damaged(path: Path, error: Exception) -> ArchiveError:
    return ArchiveError(
        f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it again from "
        "where it was written."
    )
