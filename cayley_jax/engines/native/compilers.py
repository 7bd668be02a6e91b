"""Finds the C++ compilers of this machine, and what sets its CPU apart."""

import contextlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ZIG = [sys.executable, "-m", "ziglang", "c++"]
FLAGS = shlex.split(
    "-std=c++17 -O3 -ffp-contract=fast -fno-math-errno -fPIC -fvisibility=hidden -pthread"
)
# A process may already hold an older libstdc++ than the compiler's, as conda's Python does. So the
# kernel takes in its own, and binds to that alone, so that the two do not mix.
_STATIC = ["-static-libstdc++", "-static-libgcc", "-Wl,--exclude-libs,ALL", "-Wl,-Bsymbolic"]
_CPU = re.compile(r"-m(arch|cpu)=(?!native)")


def candidates() -> list[list[str]]:
    """The compiler that `CXX` names, or else the usual ones, in the order in which to try them."""
    if chosen := os.environ.get("CXX", "").strip():
        # A path may hold spaces, quotes or backslashes that are no syntax.
        readings = [[chosen], _words(chosen), chosen.split()]
        return [next((words for words in readings if shutil.which(words[0])), readings[1])]
    zig = [ZIG] if importlib.util.find_spec("ziglang") else []
    return [["c++"], ["g++"], ["clang++"], *zig]


def command_for(compiler: list[str]) -> list[str]:
    """The compiler with its flags, tuned for this CPU if it can be.

    Raises:
        subprocess.CalledProcessError: if it refuses even the plain flags.
    """
    flags = _users_flags()
    if _names_a_cpu():  # Zig spells x86-64-v3 as x86_64_v3.
        tunings = [[re.sub(r"(?<=\w)-", "_", flag) if _CPU.match(flag) else flag for flag in flags]]
    else:
        tunings = [["-march=native", *flags], ["-mcpu=native", *flags]]
    for tuning in tunings:
        with contextlib.suppress(subprocess.CalledProcessError):
            return _checked([*compiler, *FLAGS, *tuning])
    return _checked([*compiler, *FLAGS, *flags])


def link(command: list[str], compiled: Path, library: Path) -> None:
    """With the C++ runtime inside the library, if the compiler has a copy of it for that."""
    linking = [*command, "-shared", str(compiled), "-o", str(library)]
    try:
        run([*linking, *_STATIC])
    except subprocess.CalledProcessError:
        run(linking)


def identity(command: list[str]) -> list[str]:
    """Tells apart the compilers that go by one name on machines that share a cache."""
    return [*command, *sorted(_macros(command).splitlines()), *platform.libc_ver()]


def target() -> list[str]:
    """All that decides whether a kernel suits this process. No compiler is needed to tell."""
    cpu = [] if _names_a_cpu() else [_cpu_features()]
    return [sys.platform, platform.machine(), *cpu, *FLAGS, *_users_flags()]


def run(command: list[str]) -> str:
    return subprocess.run(
        command, check=True, capture_output=True, text=True, errors="replace"
    ).stdout


def _checked(command: list[str]) -> list[str]:
    macros = _macros(command)
    # For 64-bit Windows, GCC spills AVX registers to a stack that it has not aligned (bug 54412).
    misaligns = "__SEH__" in macros and "__clang__" not in macros
    return [*command, "-mno-avx"] if misaligns else command


def _macros(command: list[str]) -> str:
    return run([*command, "-dM", "-E", "-x", "c++", os.devnull])


def _users_flags() -> list[str]:
    return _words(os.environ.get("CAYLEY_JAX_CXXFLAGS", ""))


def _names_a_cpu() -> bool:
    return any(_CPU.match(flag) for flag in _users_flags())


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line) or line.split()
    except ValueError:  # an apostrophe that closes nothing
        return line.split()


def _cpu_features() -> str:
    """Where the system does not tell them, the machine's name stands in, so none is shared."""
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        if sys.platform == "darwin":
            return run(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"])
        with Path("/proc/cpuinfo").open(errors="replace") as lines:
            for line in lines:
                if line.startswith(("flags", "Features", "features", "isa")):
                    return " ".join(sorted(line.split()))
    return platform.node()
