"""Where the files for instruments go, and what becomes of one that is already there."""

import errno
import gzip
import io
import os
from unittest import mock

import pytest

from cayley_jax.pulses import PiecewiseConstant

SLOTS = PiecewiseConstant([1, 3], 2)
TEXT = "start,end,u0\n0,1,1\n1,2,3\n"
WRITERS = {
    "csv": SLOTS.to_csv,
    "bruker": SLOTS.to_bruker,
    "openqasm": lambda path: SLOTS.to_openqasm(path, full_scale=4, frequencies=5e9),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_full_disk_leaves_the_old_file(writer, tmp_path):
    resource = pytest.importorskip("resource")
    (path := tmp_path / "pulse").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write"):
            WRITERS[writer](path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("code", [errno.EBUSY, errno.EPERM], ids=["mounted", "sticky folder"])
def test_a_file_that_cannot_be_replaced_is_written_in_place(writer, code, tmp_path):
    WRITERS[writer](path := tmp_path / "pulse")
    expected = path.read_text()
    path.write_text("old")
    full = mock.patch("os.replace", side_effect=OSError(errno.ENOSPC, "full"))
    with full, pytest.raises(OSError, match="full"):
        WRITERS[writer](path)
    assert path.read_text() == "old"
    with mock.patch("os.replace", side_effect=OSError(code, "")):
        WRITERS[writer](path)
    assert [file.read_text() for file in tmp_path.iterdir()] == [expected]


def test_a_table_goes_into_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        SLOTS.to_csv(pipe)
        assert reader.read() == TEXT


def test_a_table_goes_to_standard_output_that_is_a_file(capfd):
    SLOTS.to_csv("/dev/stdout")
    assert capfd.readouterr().out == TEXT


def test_a_table_goes_into_an_open_or_a_compressed_file(tmp_path):
    SLOTS.to_csv(text := io.StringIO())
    SLOTS.to_csv(path := tmp_path / "pulse.csv.gz")
    assert text.getvalue() == gzip.decompress(path.read_bytes()).decode() == TEXT
