"""Tables as people save them, and files for instruments, read back by other parsers."""

import numpy as np
import pytest

from cayley_jax.pulses import BSpline, PiecewiseConstant, Samples, read_csv, tables

VALUES = np.random.default_rng(0).uniform(-1, 1, (5, 3))
SLOTS = PiecewiseConstant(VALUES, 0.7)
TIMES = np.array([0.1, 0.2, 0.5, 0.6, 1.3])
CLEAN = "time,I,Q\n0,0.5,-1\n1.5,2e-3,0\n4,1250,7\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "pulse.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_csv(path, **options)

    return read


@pytest.mark.parametrize(
    "pulse",
    [
        SLOTS,
        Samples(TIMES, VALUES),
        Samples(TIMES, VALUES, "linear"),
        Samples(TIMES, VALUES[1:], "hold"),
    ],
)
def test_what_was_written_is_read_back(pulse, tmp_path, read):
    pulse.to_csv(tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_text()
    bare = "\n".join(line for line in text.splitlines() if not line[0].isalpha())
    for again in (read(text), read(bare)):
        assert repr(again) == repr(pulse)
        np.testing.assert_array_equal(again.values, pulse.values)
        np.testing.assert_array_equal(again.knots(), pulse.knots())


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("time", "Zeit (\xb5s)").encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + SEMICOLONS,
    "grouped": SEMICOLONS.replace("1250", "1.250,0"),
    "quoted": '"' + SEMICOLONS.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": SEMICOLONS.replace(";", "   "),
    "titles": "Model,MSO54\nSample Interval,1e-9\n\n" + CLEAN,
    "units": CLEAN.replace("Q\n", "Q\nns,V,V\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": CLEAN + "# the end\n",
    "no header": CLEAN.partition("\n")[2],
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "typeset minus": CLEAN.replace("-1", "\u22121"),
    "Q first": "t,Q (V),I (V)\n0,-1,0.5\n1.5,0,2e-3\n4,7,1250\n",
    "time last": "u1,u0,t [ns]\n-1,0.5,0\n0,2e-3,1.5\n7,1250,4\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, read):
    pulse = read(FORMS[form])
    np.testing.assert_array_equal(pulse.times, [0, 1.5, 4])
    np.testing.assert_array_equal(pulse.values, [[0.5, -1], [2e-3, 0], [1250, 7]])


DOUBTS = {
    r"line 1: in '1,234'.*decimal=": "0;1,234\n1;2\n",
    r"line 2: in '1.234'": "0;1\n1;1.234\n",
    r"line \d: in .*numbers alike": "0;0,5\n1;0.5\n",
    r"line 2: .*title or a row of data.*skip=2": CLEAN.replace("0.5", "O.5"),
    r"line 1: .*title or a row of data": "NaN,1\n1,2\n2,3\n",
    r"line 3: 'NaN' is not a plain number": CLEAN.replace("2e-3", "NaN"),
    r"line 3: '' is not a plain number": CLEAN.replace("2e-3", ""),
    r"line 3: '1e999' is no finite": CLEAN.replace("2e-3", "1e999"),
    r"line 4: line 2 has 3 cells, but this one has 2": CLEAN.removesuffix(",7\n"),
    r"line 3: '#DIV/0!' is not": CLEAN.replace("1.5", "#DIV/0!"),
    r"line 2: '#N/A .*title or a row": CLEAN.replace("\n0,", "\n#N/A,"),
    r"line 1: the header names 3 columns, but 2 hold": "t;I;Q\n0;1;\n1;2;\n",
    r"line 2: 'ok' is not.*columns=": "t,u,note\n0,1,ok\n1,2,ok\n",
    r"line 5: 'Total' is not": CLEAN + "Total,1,2\n",
    r"line 1: the header names 2 columns.*decimal marks": "t,u\n0,0,0,5\n1,0,1,5\n",
    r"line 4: the time goes from 1.5 to 1,": CLEAN.replace("\n4,", "\n1,"),
    r"line 1: the times begin at -1.*from_zero": "-1,0\n1,1\n",
    r"line 3: this slot starts at 2": "start,end,u0\n0,1,5\n2,3,5\n",
    r"only count the rows.*columns=": ",time,u\n7,0,1\n3,2,1\n",
    r"no line holds a time.*PiecewiseConstant": "1\n2\n3\n",
    r"no line holds": "",
    r"only row": "0,1\n",
    r"not text": b"PK\x03\x04\x14\x00",
}


@pytest.mark.parametrize("message", DOUBTS)
def test_what_is_damaged_or_ambiguous_names_its_line(message, read):
    with pytest.raises(ValueError, match=rf"pulse.csv: .*{message}"):
        read(DOUBTS[message])


def test_the_options_settle_the_doubts(read):
    assert read("0;1,234\n1;2\n", decimal=",").values[0] == 1.234
    assert read("0;1,234\n1;2\n", decimal=".").values[0] == 1234
    assert (
        read("Interval,1e-9\n0,1\n1,2\n", skip=1, interpolation="linear").interpolation == "linear"
    )
    scope = read(
        "Record Length,2,,-1e-9,0.25\nSource,CH1,,1e-9,0.5\n", columns=[3, 4], from_zero=True
    )
    assert (scope.times.tolist(), scope.values.tolist()) == ([0, 2e-9], [[0.25], [0.5]])


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 64 MiB"):
        read_csv(tmp_path / "large.csv")


@pytest.mark.parametrize(
    ("pair", "wave"), [(0, VALUES[:, 0] + 1j * VALUES[:, 1]), (1, VALUES[:, 2])]
)
def test_jcamp_reads_a_bruker_shape(pair, wave, tmp_path):
    jcamp, title = pytest.importorskip("jcamp"), "\u03c0/2 $$ x\n##NPOINTS= 1"
    peak = SLOTS.to_bruker(tmp_path / "shape", title=title, pair=pair)
    with open(tmp_path / "shape", "rb") as file:
        shape = jcamp.read(file)
    found = peak * shape["x"] / 100 * np.exp(1j * np.radians(shape["y"]))
    np.testing.assert_allclose(found, wave, atol=1e-8)
    assert (shape["npoints"], shape["maxx"], shape["data type"]) == (5, 100, "Shape Data")
    assert shape["title"].encode().decode("unicode_escape") == title
    assert (shape["$cayley_jax_peak"], shape["$cayley_jax_sample_time"]) == (peak, 0.14)


def test_openpulse_reads_the_waveforms(tmp_path):
    openpulse = pytest.importorskip("openpulse")
    options = {"full_scale": [2, 4], "frequencies": [5e9, 0], "ports": ["drive", "flux"]}
    SLOTS.to_openqasm(tmp_path / "x.qasm", name="x90", qubits=[3, 1], **options)
    _, cal, defcal = openpulse.parse((tmp_path / "x.qasm").read_text()).statements

    def value(node):
        if hasattr(node, "lhs"):
            return value(node.lhs) + {"+": 1, "-": -1}[node.op.name] * value(node.rhs)
        if hasattr(node, "expression"):
            return -value(node.expression)
        return node.value * (1j if isinstance(node, openpulse.ast.ImaginaryLiteral) else 1)

    declared = {line.identifier.name: line.init_expression for line in cal.body}
    played = [[declared[a.name] for a in line.expression.arguments] for line in defcal.body]
    waves = [[value(sample) for sample in wave.values] for _, wave in played]
    np.testing.assert_array_equal(waves, [VALUES[:, 0] / 2 + 0.5j * VALUES[:, 1], VALUES[:, 2] / 4])
    frames = [(frame.arguments[0].name, frame.arguments[1].value) for frame, _ in played]
    assert frames == [("drive", 5e9), ("flux", 0)]
    assert (defcal.name.name, [qubit.name for qubit in defcal.qubits]) == ("x90", ["$3", "$1"])


def test_what_a_format_cannot_hold_is_refused_before_writing(tmp_path):
    path, fine = tmp_path / "file", {"full_scale": 2, "frequencies": 5e9}
    for message, write in {
        r"discretize\(dt\)": lambda: BSpline(VALUES, 1).to_bruker(path),
        "equal slots": lambda: Samples(TIMES, VALUES, "hold").to_openqasm(path, **fine),
        "pair=": lambda: SLOTS.to_bruker(path),
        "largest modulus": lambda: SLOTS.to_openqasm(path, full_scale=0.1, frequencies=1),
        "'x; reset' cannot be a name": lambda: SLOTS.to_openqasm(path, name="x; reset", **fine),
        "'measure' cannot be a name": lambda: SLOTS.to_openqasm(
            path, ports=["a", "measure"], **fine
        ),
        "1 `ports`, but 2": lambda: SLOTS.to_openqasm(path, ports="a", **fine),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            write()
    assert not path.exists()
