import matplotlib.image
import numpy as np
import pytest

import cayley_jax as cj
from cayley_jax.__main__ import main
from tests.support import by_exponentials


def test_cnot_writes_a_pulse_that_makes_the_gate(tmp_path, capsys):
    assert main(["cnot", "--out", str(tmp_path / "new")]) == 0
    printed = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    assert float(printed["infidelity"]) <= 1e-6
    assert int(printed["iterations"]) > 0
    assert float(printed["time"]) > 0
    assert printed["engine"] == "native"
    assert matplotlib.image.imread(tmp_path / "new" / "cnot.png").std() > 0

    table = np.loadtxt(tmp_path / "new" / "cnot.csv", delimiter=",", skiprows=1)
    system, _, gate = cj.models.cnot()
    hamiltonians = np.asarray(system.drift) + np.tensordot(table[:, 2:], system.controls, 1)
    y0 = np.asarray(gate.initial_state(9))
    final = by_exponentials(hamiltonians, np.r_[table[:, 0], 100], y0, [100])[0]
    assert gate(final) == pytest.approx(float(printed["infidelity"]), abs=1e-8)


def test_a_bad_directory_is_refused_before_the_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        main(["cnot", "--out", str(tmp_path / "file")])
    assert "cannot write into --out" in capsys.readouterr().err
