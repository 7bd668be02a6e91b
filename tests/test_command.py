"""Each command's files, checked by SciPy against the infidelity that it claims."""

from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax import __main__ as command
from tests.support import X, Y, Z, by_exponentials, dop853, in_numpy


def run(name, out, capsys, *flags):
    """The printed figures by their labels, and the saved result."""
    assert command.main([name, "--out", str(out), *flags]) == 0
    printed = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    result = cj.load(out / f"{name}.npz")
    assert float(printed["infidelity"]) == pytest.approx(result.cost, rel=1e-3)
    assert (int(printed["iterations"]), printed["engine"]) == (result.iterations, "native")
    assert float(printed["time"]) > 0
    assert matplotlib.image.imread(out / f"{name}.png").std() > 0
    return printed, result


def play(path, drift, controls, y0):
    """The final state under the rows of a CSV file."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    hamiltonians = np.asarray(drift) + np.tensordot(table[:, 2:], np.asarray(controls), 1)
    return by_exponentials(hamiltonians, np.r_[0, table[:, 1]], y0, table[-1:, 1])[0]


def infidelity(ideal, final):
    return 1 - abs(np.vdot(ideal, final) / np.vdot(ideal, ideal)) ** 2


def true_infidelity(system, spline, y0, ideal):
    knots = spline.knots()
    return infidelity(ideal, dop853(system, in_numpy(spline), y0, knots[[0, -1]], knots, 1e-11)[-1])


def test_cnot(tmp_path, capsys):
    _, result = run("cnot", tmp_path / "new", capsys)
    system, _, gate = cj.models.cnot()
    y0, ideal = np.eye(9)[:, [0, 1, 3, 4]], np.eye(9)[:, [0, 1, 4, 3]]
    assert result.cost <= 1e-6
    assert result.method == "gauss-newton"
    assert result.iterations <= 25
    assert result.cost == pytest.approx(true_infidelity(system, result.pulse, y0, ideal), abs=1e-9)
    assert np.abs(result.pulse(np.linspace(0, 100, 10_001))).max() <= 2 * np.pi * 0.08

    played = infidelity(ideal, play(tmp_path / "new/cnot.csv", system.drift, system.controls, y0))
    assert played == pytest.approx(result.cost, abs=1e-8)
    assert cj.cost(system, result.pulse.discretize(0.01), gate) == pytest.approx(played, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--shortest"], ["--optimizer", "lbfgs", "--scheme", "CFCT"]])
def test_cnot_with_flags(flags, tmp_path, capsys):
    printed, result = run("cnot", tmp_path, capsys, *flags)
    y0, ideal = np.eye(9)[:, [0, 1, 3, 4]], np.eye(9)[:, [0, 1, 4, 3]]
    truth = true_infidelity(cj.models.cnot().system, result.pulse, y0, ideal)
    assert result.cost == pytest.approx(truth, abs=1e-9)
    assert result.cost <= 1e-6
    if "--shortest" in flags:
        assert float(printed["duration"]) == pytest.approx(float(result.pulse.duration), rel=1e-3)
        assert result.pulse.duration <= 42
    else:
        assert printed["method"] == "lbfgs"
        assert result.steps > 300  # as a scheme of order 4 needs


def test_build_names_the_file_in_the_cache(capsys):
    assert command.main(["build"]) == 0
    assert Path(capsys.readouterr().out.strip()).stat().st_size > 0


@pytest.mark.slow
def test_inversion(tmp_path, capsys):
    printed, result = run("inversion", tmp_path, capsys)
    costs = [
        abs(play(tmp_path / "inversion.csv", d * Z / 2, [g * X / 2, g * Y / 2], [1, 0])[0]) ** 2
        for d in np.linspace(-1, 1, 32)
        for g in np.linspace(0.9, 1.1, 8)
    ]
    assert np.mean(costs) <= 1e-4
    np.testing.assert_allclose(result.member_costs, costs, atol=1e-9)
    assert float(printed["worst"]) == pytest.approx(max(costs), rel=1e-3)
    assert np.abs(result.pulse.values).max() <= 1


@pytest.mark.slow
def test_qft(tmp_path, capsys):
    _, result = run("qft", tmp_path, capsys)
    system, k = cj.models.qft().system, np.arange(16)
    final = play(tmp_path / "qft.csv", system.drift, system.controls, np.eye(16))
    truth = infidelity(np.exp(2j * np.pi * np.outer(k, k) / 16) / 4, final)
    assert truth <= 1e-4
    assert result.cost == pytest.approx(truth, abs=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("_optimised")
def test_double_well(tmp_path, capsys):
    printed, result = run("double-well", tmp_path, capsys)
    system, _, transfer = cj.models.double_well()
    truth = true_infidelity(system, result.pulse, transfer.initial, np.asarray(transfer.target))
    assert truth <= 1e-4
    assert result.cost == pytest.approx(truth, abs=2e-7)  # 2 sqrt(cost) tol
    assert int(printed["levels"]) < 250
    assert np.abs(result.pulse(np.linspace(0, 20, 10_001))).max() <= 6


@pytest.mark.slow
def test_a_missed_goal_is_a_failure(monkeypatch, capsys):
    def too_short():
        guess = cj.pulses.PiecewiseConstant([0.5], 2, (-1, 1))
        return cj.models.Problem(cj.Hamiltonian(0 * Z, [X / 2]), guess, cj.objectives.Gate(X))

    cnot = command._COMMANDS["cnot"]._replace(problem=too_short)
    monkeypatch.setitem(command._COMMANDS, "cnot", cnot)
    assert command.main(["cnot"]) == 1
    assert "stalled" in capsys.readouterr().err


def test_a_bad_directory_is_refused_before_the_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        command.main(["cnot", "--out", str(tmp_path / "file")])
    assert "cannot write into --out" in capsys.readouterr().err
