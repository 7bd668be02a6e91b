"""Compiles the kernel for this CPU, once, into the user's cache.

The kernel is four libraries: products and series, each in two precisions. A call builds only the
one that it needs.

A cached file is named after what it was built from and for, after its compiler and after its own
checksum, and appears by an atomic rename. So a machine without a compiler can find it, racing
processes need no lock, and a damaged file is never loaded. A file that the system refuses to
load is kept too, so that no later process waits for the same compiler to make it again.
"""

import contextlib
import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib.version

from . import compilers

_SOURCES = Path(__file__).parent / "src"
_INSTALL = (
    "Install a C++17 compiler (`apt install g++`, `dnf install gcc-c++`, `xcode-select "
    "--install`, or `pip install 'cayley-jax[compiler]'`), or name one in the CXX environment "
    "variable."
)
_DIRECTORIES = (
    "Point TMPDIR and CAYLEY_JAX_CACHE_DIR to directories where you may write and execute files."
)


class BuildError(RuntimeError):
    """The native engine cannot be built on this machine."""


class Part(NamedTuple):
    """One library of the kernel."""

    job: str  # the stem of its source file
    precision: str  # "single" or "double"


PARTS = [Part(job, kind) for job in ("products", "series") for kind in ("double", "single")]


def load_library(part: Part) -> ctypes.CDLL:
    """One part of the kernel, from the cache if it is there."""
    return _find_or_build(part)[0]


def fill_cache() -> Path:
    """Builds, on all cores, the parts that the cache lacks, and returns the cache's directory.

    Raises:
        BuildError: if one cannot be built, or the cache cannot be written.
    """
    with ThreadPoolExecutor(cores()) as pool:
        found = list(pool.map(_find_or_build, PARTS))
    if any(path is None for _, path in found):
        raise BuildError(
            f"The native engine was built, but {_cache_directory()} cannot keep it. Point "
            "CAYLEY_JAX_CACHE_DIR to a directory where you may write and execute files."
        )
    return _cache_directory()


def compile_object(command: list[str], part: Part, output: Path) -> None:
    """`command` is a compiler with its flags."""
    real = "float" if part.precision == "single" else "double"
    flags = [f"-DCAYLEY_REAL={real}", "-isystem", jax.ffi.include_dir()]
    compilers.run([*command, *flags, "-c", str(_SOURCES / f"{part.job}.cc"), "-o", str(output)])


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _find_or_build(part: Part) -> tuple[ctypes.CDLL, Path | None]:
    setting = repr((part, jaxlib.version.__version__, compilers.target())).encode()
    key = _digest(b"\0".join([setting, *_sources_of(part)]))
    cache, chosen = _cache_directory(), os.environ.get("CXX", "").strip()
    maker = _digest(os.fsencode(chosen))
    if found := _load_cached(cache, f"{key}-{maker}" if chosen else key):
        return found
    try:
        return _build(part, cache, f"{key}-{maker}")
    except BuildError:
        if found := _load_cached(cache, key):  # CXX names one that this node lacks
            return found
        raise


def _sources_of(part: Part) -> list[bytes]:
    """Its source file, and the headers beside it that it includes, directly or not."""
    names, sources = [f"{part.job}.cc"], []
    for name in names:
        sources.append((_SOURCES / name).read_bytes())
        included = map(bytes.decode, re.findall(rb'#include "(\w+\.h)"', sources[-1]))
        names += [header for header in included if header not in names]
    return sources


def _cache_directory() -> Path:
    if chosen := os.environ.get("CAYLEY_JAX_CACHE_DIR"):
        return Path(os.path.expanduser(chosen)).absolute()
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or default), "cayley_jax")


def _sound_files(cache: Path, name: str) -> Iterator[Path]:
    """Those whose names begin so. Damaged ones are deleted."""
    with contextlib.suppress(OSError):
        for path in sorted(cache.glob(f"kernel-{name}-*.so")):
            with contextlib.suppress(OSError):
                if path.stem.endswith(_digest(path.read_bytes())):
                    yield path
                else:
                    path.unlink()


def _load_cached(cache: Path, name: str) -> tuple[ctypes.CDLL, Path] | None:
    for path in _sound_files(cache, name):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(path)), path
    return None


def _build(part: Part, cache: Path, name: str) -> tuple[ctypes.CDLL, Path | None]:
    """With the first compiler whose library loads."""
    tried, complaints = compilers.candidates(), {}
    for compiler in filter(lambda words: shutil.which(words[0]), tried):
        try:
            return _build_with(compilers.command_for(compiler), part, cache, name)
        except subprocess.CalledProcessError as error:
            words = error.stderr[-2000:].strip() or f"exit status {error.returncode}"
            complaints[shlex.join(compiler)] = f"said: {words}"
        except (BuildError, OSError) as error:
            complaints[shlex.join(compiler)] = f"failed: {error}"
    if not complaints:
        names = ", ".join(compiler[0] for compiler in tried)
        raise BuildError(
            f"The native engine found no working C++ compiler (tried {names}). {_INSTALL}"
        )
    extra = os.environ.get("CAYLEY_JAX_CXXFLAGS")
    advice = f"Check CAYLEY_JAX_CXXFLAGS, which is `{extra}`." if extra else _INSTALL
    said = "".join(f"\n{compiler} {words}" for compiler, words in complaints.items())
    raise BuildError(f"The native engine could not be built. {advice}{said}")


def _build_with(
    command: list[str], part: Part, cache: Path, name: str
) -> tuple[ctypes.CDLL, Path | None]:
    """The library is loaded from a temporary copy if the cache cannot hold or run it."""
    name += f"-{_digest(repr(compilers.identity(command)).encode())}"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        compiled, library = Path(scratch, "kernel.o"), Path(scratch, "kernel.so")
        if kept := next(_sound_files(cache, name), None):
            shutil.copy(kept, library)
        else:
            is_zig = any(Path(word).stem in ("zig", "ziglang") for word in command)
            wait = "minutes if Zig has yet to build its C++ library" if is_zig else "some seconds"
            _say(
                f"building the native engine's {part.job} in {part.precision} precision into "
                f"{cache} (once; this takes {wait})"
            )
            compile_object(command, part, compiled)
            compilers.link(command, compiled, library)
            kept = cache / f"kernel-{name}-{_digest(library.read_bytes())}.so"
            _store(library, kept)
        try:
            return _load_cached(cache, name) or (ctypes.CDLL(str(library)), None)
        except OSError as error:
            cause = str(error).replace(str(library), kept.name)
            remedy = f"Use another compiler, or mend this one and delete that file from {cache}."
            raise BuildError(
                f"its library does not load ({cause}). "
                f"{remedy if os.access(library, os.X_OK) else _DIRECTORIES}"
            ) from error


def _store(built: Path, path: Path) -> None:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as staging:
            os.replace(shutil.copy(built, staging), path)
    except OSError as error:
        _say(
            f"cannot write to {path.parent} ({error.strerror}), so each run will build again; "
            "point CAYLEY_JAX_CACHE_DIR to a writable directory"
        )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _say(message: str) -> None:
    print(f"cayley_jax: {message}\n", end="", file=sys.stderr, flush=True)  # whole, among threads
