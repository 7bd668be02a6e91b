"""The `cayley-jax` command."""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from . import models
from .control import Result, optimize
from .systems import System

_SAMPLE_TIME = 0.01  # ns: short enough that the samples, held, keep the pulse's fidelity


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="cayley-jax", description="Design a control pulse.")
    problems = parser.add_subparsers(dest="problem", required=True)
    cnot = problems.add_parser("cnot", help="a CNOT gate on two coupled transmons")
    cnot.add_argument("--out", type=Path, metavar="DIR", help="write cnot.csv and cnot.png here")
    out = parser.parse_args(arguments).out
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=out).close()
        except OSError as error:
            cnot.error(f"cannot write into --out {out}: {error.strerror}. Name another directory.")

    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    problem = models.cnot()
    result = optimize(*problem, progress=sys.stderr.isatty())
    print(f"infidelity  {result.cost:.3e} (verified on a finer time grid)")
    print(f"iterations  {result.iterations}")
    print(f"time        {time.perf_counter() - start:.1f} s")
    print(f"engine      {result.engine}")
    if out is not None:
        _write(problem.system, result, out)
    if not result.converged:
        print(result.message, file=sys.stderr)
    return 0 if result.converged else 1


def _write(system: System, result: Result, out: Path) -> None:
    from .plot import summary  # Matplotlib is slow to import

    table, picture = out / "cnot.csv", out / "cnot.png"
    result.pulse.discretize(_SAMPLE_TIME).to_csv(table)
    controls = [f"{quadrature} on qubit {qubit}" for qubit in "12" for quadrature in "XY"]
    levels = [f"|{first}{second}>" for first in "012" for second in "012"]
    summary(system, result, "|10>", controls, levels).savefig(picture, dpi=120)
    print(f"wrote       {table} and {picture}")


if __name__ == "__main__":
    sys.exit(main())
