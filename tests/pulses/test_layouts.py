"""Which column is which, in the tables that other programs and instruments write."""

import io

import numpy as np
import pytest

from cayley_jax.pulses import PiecewiseConstant, read_csv

pytestmark = pytest.mark.filterwarnings("error")

T, U = np.array([0, 1.5, 4]), np.array([0.5 - 1j, 0.002, -0.25 + 7j])
PARTS = np.column_stack([U.real, U.imag])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "pulse.csv").write_text(content)
        return read_csv(tmp_path / "pulse.csv", **options)

    return read


def table(header, row):
    """`k` counts from 0, `n` from 1, and `gaps` as the index of a filtered table does."""
    rows = (
        row.format(k=k, n=k + 1, gaps=k * k + 2, t=t, i=u.real, q=u.imag)
        for k, (t, u) in enumerate(zip(T, U, strict=True))
    )
    return "\n".join([header, *rows])


def saved(array, **options):
    np.savetxt(text := io.StringIO(), array, **options)
    return text.getvalue()


LAYOUTS = {
    "pandas": table(",time,I,Q", "{k},{t},{i},{q}"),
    "pandas, filtered": table(",tlist,I,Q", "{gaps},{t},{i},{q}"),
    "pandas, twice": table(",Unnamed: 0,time,I,Q", "{k},{k},{t},{i},{q}"),
    "pandas, times as index": table(",Q,I", "{t},{q},{i}"),
    "R": table('"time" "I" "Q"', '"{n}" {t} {i} {q}'),
    "R, commas": table('"time","Q","I"', '"{n}",{t},{q},{i}'),
    "R, other names": table('"tlist" "x" "y"', '"{n}" {t} {i} {q}'),
    "R, unquoted": table("time Q I", "{n} {t} {q} {i}"),
    "sample": table("Sample,Time (s),I,Q", "{n},{t},{i},{q}"),
    "Nr.": table("Nr.;Zeit;I;Q", "{n};{t};{i};{q}"),
    "R, filtered": table('"time" "I" "Q"', '"{gaps}" {t} {i} {q}'),
    "gate time": table("Gate time,I,Q", "{t},{i},{q}"),
    "real time": table("Real time,I,Q", "{t},{i},{q}"),
    "a qubit's name": table("t,Q1_flux,I_bias", "{t},{i},{q}"),
    "settings above a margin": table("Gain,1,2,3\n,t,I,Q", ",{t},{i},{q}"),
    "remark on t": table("# time t [ns] u", "{t} {i} {q}"),
    "units after underscores": table("time_ns,Q_V,I_V", "{t},{q},{i}"),
    "units after spaces": table("# time (ns) Q (V) I (V)", "{t} {q} {i}"),
    "units below": table("Time,Q,I\nseconds,V,V", "{t},{q},{i}"),
    "header with commas": table("# time, imag, real", "{t} {q} {i}"),
    "header with spaces": table("# Q I time", "{q},{i},{t}"),
    "remark on time": table("# amplitudes against time", "{t} {i} {q}"),
    "remark on I": table("# I and Q", "{t} {i} {q}"),
    "NumPy, complex": saved(np.column_stack([T, U])),
    "Python, complex": table("t,u", "{t},({i}{q:+}j)"),
    "MATLAB": table("t,u", "{t},{i}{q:+}i"),
    "Julia": "0\t0.5 - 1.0im\n1.5\t2e-3\n4\t-2.5e-1 + 7im",
    "Fortran": saved(np.column_stack([T, PARTS]), fmt="%.3E").replace("E", "D"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_pulse(layout, read):
    pulse = read(LAYOUTS[layout])
    np.testing.assert_array_equal(pulse.times, T)
    np.testing.assert_array_equal(pulse.values, PARTS)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("Q1,I1,Q2,I2", [1, 0, 3, 2]),
        ("I1,Q1,I2,Q2", [0, 1, 2, 3]),
        ("q0_q,q0_i,q1_i,q1_q", [1, 0, 2, 3]),
        ("flux,bias,drive_q,drive_i", [0, 1, 3, 2]),
        ("u1_V,u0_V,u3_V,u2_V", [1, 0, 3, 2]),
    ],
)
def test_each_i_comes_before_its_own_q(header, order, read):
    assert read(f"t,{header}\n0,0,1,2,3\n1,0,1,2,3").values[0].tolist() == order


@pytest.mark.parametrize(
    ("header", "order"),
    [("I1,I2,Q1,Q2", [0, 1, 2, 3]), ("I,I,Q,Q", [0, 1, 2, 3]), ("flux,Q,I,bias", [0, 2, 1, 3])],
)
def test_an_i_that_is_not_paired_with_its_q_warns(header, order, read):
    content = f"t,{header}\n0,0,1,2,3\n1,0,1,2,3"
    with pytest.warns(UserWarning, match="parts an I from its Q.*columns="):
        assert read(content).values[0].tolist() == order
    assert read(content, columns=[0, 1, 3, 2, 4]).values[0].tolist() == [0, 2, 1, 3]


@pytest.mark.parametrize("separator", "; ")
@pytest.mark.parametrize("last", [3, 7])
def test_a_name_may_stand_for_several_controls(separator, last, read):
    content = f"time;controls\n1;0.1;5\n2;0.2;4\n{last};0.4;3".replace(";", separator)
    with pytest.warns(UserWarning, match="may only count the rows.*columns="):
        doubted = read(content)
    for pulse in (doubted, read(content, columns=[0, 1, 2])):
        assert pulse.times.tolist() == [1, 2, last]
        assert pulse.values.tolist() == [[0.1, 5], [0.2, 4], [0.4, 3]]


def test_slots_may_be_counted_and_complex(read):
    pulse = read(",start,end,u\n0,0,2,1+2j\n1,2,4,3j")
    assert (pulse.duration, pulse.values.tolist()) == (4, [[1, 2], [0, 3]])


RIGOL = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3e-07,5e-10\n0,3.28,1,\n1,3.2,2,\n2,3,4,\n"


@pytest.mark.parametrize("columns", [None, [0, 1]])
def test_rigol_gives_the_times_by_an_increment(columns, read):
    pulse = read(RIGOL, from_zero=True, columns=columns)
    np.testing.assert_allclose(pulse.times, [0, 5e-10, 1e-9], rtol=1e-12)
    assert pulse.values[:, 0].tolist() == [3.28, 3.2, 3]


TEKTRONIX = (
    "Record Length,2.5e+03,,  0.0,  0.08,\nSample Interval,1e-09,,  1e-9,  0.16,\n"
    "Trigger Point,1.25e+03,,  2e-9,  0.24,\n,,,  3e-9,  0.32,\nSource,CH1,,  4e-9,  0.4,\n"
)
REFUSED = {
    r"line 3: the times begin at -3e-07.*from_zero": RIGOL,
    r"line 3: 'Trigger Point'.*`columns=\[3, 4\]`": TEKTRONIX,
    "none of the columns.*'phase'": "# phase amplitude duration\n0 1023 1\n90 512 1\n180 0 1",
    "none of the columns.*'i', 'q'": "I,Q\n0.1,0\n0.2,0\n0.4,1",
    "along the first row.*transpose": saved([[0, 1, 2, 3], [0, 1, 1, 0]]),
    "several of the columns.*columns=": table("time,I,time,Q", "{t},{i},{t},{q}"),
    "line 1: the header names 4 columns, but 3": table(",time,I,Q", "{k},{t},{i},"),
    "line 1: the header names 3 columns, but 2": table("I;Q;time", "{t};{i};"),
    "line 1: the header names 2 columns.*decimal marks": "t,u\n1,0,5\n2,1,5",
    "line 1: '' is not a plain number": ",1,2\n1,2,3\n2,3,4",
    "line 2: the time is complex": "0,1\n1+1j,2",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_cause(message, read):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


def test_the_advice_for_tektronix_reads_every_sample(read):
    assert read(TEKTRONIX, columns=[3, 4]).values[:, 0].tolist() == [0.08, 0.16, 0.24, 0.32, 0.4]


def test_a_bruker_shape_has_no_times(tmp_path):
    PiecewiseConstant([1, 2, 4], 1).to_bruker(tmp_path / "shape")
    with pytest.raises(ValueError, match="Bruker shape"):
        read_csv(tmp_path / "shape")
    assert np.loadtxt(tmp_path / "shape", delimiter=",").tolist() == [[25, 0], [50, 0], [100, 0]]


@pytest.mark.parametrize(
    ("message", "content"),
    [
        ("not turned into I and Q", table("time,amplitude,phase (deg)", "{t},1,90")),
        ("along the first row", saved([[0, 1, 2, 3], [0.5, 1, 1, 0]])),
        ("times seem to be repeated", table("X,Y,X,Y", "{t},{i},{t},{q}")),
        ("times seem to be repeated", table("", "{t},{i},{t},{q}")),
        ("first column.*count the rows", table("Sample,I,Q", "{k},{i},{q}")),
        ("first column.*count the rows", table(",x,a,b", "{k},{t},{i},{q}")),
        ("first column.*count the rows", table("", "{k},{t},{i}")),
        ("first column.*count the rows", table("i,real,imag", "{k},{i},{q}")),
        ("first column.*count the rows", table(",x,a,b", "{gaps},{t},{i},{q}")),
        ("'i' is read as the times", "I,Q,ns\n0.1,0,0\n0.2,0,2\n0.4,1,4"),
        ("'amplitude' is read as the times", table("amplitude,detuning", "{t},{i}")),
        ("'amplitude' is read as the times", table("# amplitude detuning", "{t} {i}")),
        ("'phase' is read as the times", "phase,x,y\n0,1,5\n1,2,5"),
        ("slots' lengths", "duration,amp\n1,5\n2,6\n4,7"),
        ("slots' lengths", "Duration (ns),amp\n1,5\n2,6\n4,7"),
        ("slots' lengths", "start,duration,u0\n0,2,5\n2,1,6\n3,2,7"),
        ("slots' lengths", "start,duration,u0\n0,1,5\n1,2,6"),
        ("'messung'.*count the rows", table("Messung;Zeit;I", "{n};{t};{i}")),
    ],
)
def test_a_doubtful_layout_warns_until_the_columns_are_chosen(message, content, read):
    with pytest.warns(UserWarning, match=f"{message}.*columns=") as caught:
        read(content)
    assert [warning.filename for warning in caught] == [__file__]
    assert read(content, columns=[0, 1]).values.shape[1] == 1


def test_a_ramp_is_not_dropped_as_a_counter(read):
    with pytest.warns(UserWarning, match="'n' is read as a control"):
        assert read("t,x,n\n0,5,-1\n2,5,0\n4,5,1").values[:, 1].tolist() == [-1, 0, 1]


@pytest.mark.parametrize(
    ("titles", "more"),
    [("# time amplitudes", " 0"), ("# gate time", ""), ("# step time", ""), ("# I Q\nx y", "")],
)
def test_a_remark_is_no_header(titles, more, read):
    pulse = read(f"{titles}\n1 0.1{more}\n3 0.2{more}\n5 0.4{more}")
    assert pulse.times.tolist() == [1, 3, 5]


def test_skipping_the_increment_warns(read):
    with pytest.warns(UserWarning, match="line 2 gives the times"):
        assert read(RIGOL, skip=2).times.tolist() == [0, 1, 2]


def test_slots_that_are_listed_by_their_starts_need_a_duration(read):
    starts = saved([[0, 1], [0.5, 2], [1, 3]], fmt="%14.6g", delimiter="\t")
    pulse = read(starts, interpolation="hold", duration=1.5)
    assert isinstance(pulse, PiecewiseConstant)
    assert (pulse.duration, pulse.values.tolist()) == (1.5, [[1], [2], [3]])
    assert read(starts, interpolation="hold", duration=4).times.tolist() == [0, 0.5, 1, 4]
    with pytest.warns(UserWarning, match="held for no time.*`duration=1.0`"):
        assert read(starts, interpolation="hold").duration == 1
    assert read(starts, interpolation="hold", duration=1.0).duration == 1
    with pytest.raises(ValueError, match=r"`duration` cannot be 0\.7"):
        read(starts, interpolation="hold", duration=0.7)
    with pytest.raises(ValueError, match="with_duration"):
        read(starts, duration=1.5)
