"""Compiles the kernel for this CPU, once, into the user's cache.

A cached file is named after what it was built from and after its own checksum, and appears by
an atomic rename. So racing processes need no lock, and a damaged file is never loaded.
"""

import contextlib
import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jaxlib.version

_SOURCES = Path(__file__).parent / "src"
_FLAGS = shlex.split(
    "-std=c++17 -O3 -ffp-contract=fast -fno-math-errno -fPIC -fvisibility=hidden -pthread"
)
_INSTALL = (
    "Install a C++17 compiler (`apt install g++`, `dnf install gcc-c++` or `xcode-select "
    "--install`), or name one in the CXX environment variable."
)


class BuildError(RuntimeError):
    """The native engine cannot be built on this machine."""


def load_library() -> ctypes.CDLL:
    command, macros = _compiler()
    sources = [path.read_bytes() for path in sorted(_SOURCES.iterdir()) if path.is_file()]
    key = _digest(repr((sources, jaxlib.version.__version__, command, macros)).encode())
    cache = _cache_directory()
    return _load_cached(cache, key) or _build(command, cache, key)


def _cache_directory() -> Path:
    if chosen := os.environ.get("CAYLEY_JAX_CACHE_DIR"):
        return Path(os.path.expanduser(chosen)).absolute()
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or default), "cayley_jax")


def _compiler() -> tuple[list[str], str]:
    """The command, and its predefined macros, which tell its version and the CPU's features."""
    chosen = shlex.split(os.environ.get("CXX", ""))
    compilers = [chosen] if chosen else [["c++"], ["g++"], ["clang++"]]
    extra = shlex.split(os.environ.get("CAYLEY_JAX_CXXFLAGS", ""))
    for compiler in compilers:
        for tuning in (["-march=native"], ["-mcpu=native"], []):
            command = [*compiler, *_FLAGS, *tuning, *extra]
            with contextlib.suppress(OSError, subprocess.CalledProcessError):
                return command, _run([*command, "-dM", "-E", "-x", "c++", os.devnull])
    tried = ", ".join(compiler[0] for compiler in compilers)
    raise BuildError(f"The native engine found no working C++ compiler (tried {tried}). {_INSTALL}")


def _load_cached(cache: Path, key: str) -> ctypes.CDLL | None:
    with contextlib.suppress(OSError):
        for path in cache.glob(f"kernel-{key}-*.so"):
            with contextlib.suppress(OSError):
                if path.name == _file_name(path, key):
                    return ctypes.CDLL(str(path))
                path.unlink()
    return None


def _build(command: list[str], cache: Path, key: str) -> ctypes.CDLL:
    _say(f"building the native engine into {cache} (once; this takes some seconds)")
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            built = Path(scratch, "kernel.so")
            headers = ["-isystem", jax.ffi.include_dir()]
            _run([*command, *headers, "-shared", str(_SOURCES / "kernel.cc"), "-o", str(built)])
            _store(built, cache, key)
            return _load_cached(cache, key) or ctypes.CDLL(str(built))
    except subprocess.CalledProcessError as error:
        raise BuildError(
            f"{command[0]} could not build the native engine. {_INSTALL}\n{error.stderr[-2000:]}"
        ) from error
    except OSError as error:
        raise BuildError(
            f"The native engine could not be built or loaded: {error}. Point TMPDIR and "
            "CAYLEY_JAX_CACHE_DIR to directories where you may write and execute files."
        ) from error


def _store(built: Path, cache: Path, key: str) -> None:
    try:
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as staging:
            os.replace(shutil.copy(built, staging), cache / _file_name(built, key))
    except OSError as error:
        _say(
            f"cannot write to {cache} ({error.strerror}), so each run will build again; "
            "point CAYLEY_JAX_CACHE_DIR to a writable directory"
        )


def _file_name(library: Path, key: str) -> str:
    return f"kernel-{key}-{_digest(library.read_bytes())}.so"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _run(command: list[str]) -> str:
    return subprocess.run(
        command, check=True, capture_output=True, text=True, errors="replace"
    ).stdout


def _say(message: str) -> None:
    print(f"cayley_jax: {message}", file=sys.stderr, flush=True)
