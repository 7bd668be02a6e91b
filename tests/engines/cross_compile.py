"""Compiles the kernel for CPUs that no test runs on. `make cross-compile` calls this.

It makes object files only, without optimisation: linking would first build Zig's C++ library for
each target, which takes minutes.
"""

import itertools
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cayley_jax.engines.native import build, compilers

# The header by which an object file says that it is for 64-bit ARM: its offset, and its bytes.
TARGETS = {"aarch64-linux-gnu": (18, b"\xb7\x00"), "aarch64-macos": (4, b"\x0c\x00\x00\x01")}
# Without optimisation, Zig would add a sanitiser of its own accord.
QUICKLY = ["-O0", "-g0", "-fno-sanitize=undefined"]


def check(target, part):
    command = [*compilers.ZIG, *compilers.FLAGS, *QUICKLY, "-target", target]
    offset, expected = TARGETS[target]
    with tempfile.TemporaryDirectory() as scratch:
        compiled = Path(scratch, "kernel.o")
        build.compile_object(command, part, compiled)
        assert compiled.read_bytes().startswith(expected, offset), f"This is not for {target}."
    return f"compiled {part.job} in {part.precision} precision for {target}"


if __name__ == "__main__":
    try:
        with ThreadPoolExecutor(build.cores()) as pool:
            for line in pool.map(lambda job: check(*job), itertools.product(TARGETS, build.PARTS)):
                print(line, flush=True)
    except subprocess.CalledProcessError as error:
        sys.exit(f"{error}\n{error.stderr}")
