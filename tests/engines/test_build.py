"""Building and caching the kernel. Most tests swap in a one-line kernel, which builds at once."""

import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

from cayley_jax.engines.native import build, calls
from tests.support import finish, start_python

PART = build.Part("products", "double")
PROPAGATE = """
    import jax; jax.config.update("jax_enable_x64", True)
    import math, warnings, cayley_jax as cj
    warnings.simplefilter("always")
    for steps in (8, 9):
        solution = cj.propagate(cj.Hamiltonian([[0, 1], [1, 0]]), None, [1, 0], 1, steps=steps)
        assert abs(solution.final[0] - math.cos(1)) < 1e-14
    print(solution.engine)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    sources = tmp_path / "src"
    sources.mkdir()
    (sources / "inner.h").write_text("constexpr int kAnswer = 34 + sizeof(CAYLEY_REAL);")
    (sources / "outer.h").write_text('#include "inner.h"')
    for job in ("products", "series"):
        (sources / f"{job}.cc").write_text(
            '#include "outer.h"\n'
            'extern "C" __attribute__((visibility("default"))) int answer() { return kAnswer; }'
        )
    monkeypatch.setattr(build, "_SOURCES", sources)
    monkeypatch.setitem(sys.modules, "ziglang", None)  # whose first build takes minutes
    monkeypatch.setenv("CAYLEY_JAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def builds(capsys):
    assert build.load_library(PART).answer() == 42
    return "building the native engine" in capsys.readouterr().err


def test_it_builds_once_for_each_source_and_setting(cache, capsys, monkeypatch):
    assert builds(capsys)
    assert not builds(capsys)
    monkeypatch.setenv("CAYLEY_JAX_CXXFLAGS", "-DOTHER")
    assert builds(capsys)
    (build._SOURCES / "inner.h").write_text("constexpr int kAnswer = 42;")
    assert builds(capsys)
    assert len(list(cache.iterdir())) == 3


def test_a_call_builds_only_its_own_part(cache, capsys):
    assert builds(capsys)
    (build._SOURCES / "series.cc").write_text("#error not needed")
    assert not builds(capsys)
    assert build.load_library(build.Part("products", "single")).answer() == 38
    assert len(list(cache.iterdir())) == 2


@pytest.mark.parametrize("kept", [0, 0.3, 0.99])
def test_a_damaged_file_is_built_again(cache, capsys, kept):
    assert builds(capsys)
    (library,) = cache.iterdir()
    content = library.read_bytes()
    library.unlink()
    library.write_bytes(content[: int(kept * len(content))])
    assert builds(capsys)
    assert not builds(capsys)


def test_an_unwritable_cache_is_harmless(cache, capsys):
    cache.write_text("a file, where a directory should be")
    assert build.load_library(PART).answer() == 42
    assert "CAYLEY_JAX_CACHE_DIR" in capsys.readouterr().err


def test_a_failed_build_shows_the_compilers_words(cache):
    (build._SOURCES / "products.cc").write_text("#error on purpose")
    with pytest.raises(build.BuildError, match=r"(?s)C\+\+17 compiler.*on purpose"):
        build.load_library(PART)


@pytest.mark.slow
def test_two_processes_may_start_together(tmp_path):
    processes = [start_python(PROPAGATE, CAYLEY_JAX_CACHE_DIR=tmp_path) for _ in range(2)]
    assert [finish(process)[0] for process in processes] == ["native\n"] * 2
    assert all(name.startswith("kernel-") for name in os.listdir(tmp_path))
    assert finish(start_python(PROPAGATE, CAYLEY_JAX_CACHE_DIR=tmp_path)) == ("native\n", "")


def test_builds_may_race(cache):
    with ThreadPoolExecutor(4) as pool:
        libraries = list(pool.map(lambda _: build.load_library(PART), range(4)))
    assert [library.answer() for library in libraries] == [42] * 4
    assert all(name.startswith("kernel-") for name in os.listdir(cache))


@pytest.mark.slow
def test_without_a_compiler(tmp_path):
    insist = """
    try:
        cj.propagate(cj.Hamiltonian([[1]]), None, [1], 1, engine="native")
    except RuntimeError as error:
        print(error)
    """
    out, err = finish(
        start_python(PROPAGATE + insist, PATH=tmp_path, CXX="c++", CAYLEY_JAX_CACHE_DIR=tmp_path)
    )
    assert out.startswith("scan\n")
    assert "apt install g++" in out
    assert err.count("no working C++ compiler") == 1


def script(path, line):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize("named", ["", "g++"])
def test_a_warm_cache_needs_no_compiler(cache, capsys, monkeypatch, named):
    monkeypatch.delenv("CXX", raising=False)
    assert build.fill_cache() == cache
    assert len(list(cache.iterdir())) == 4
    capsys.readouterr()
    monkeypatch.setenv("PATH", str(cache))
    monkeypatch.setenv("CXX", named)
    assert not builds(capsys)


def test_another_cpu_gets_its_own_kernel_unless_the_flags_name_one(cache, capsys, monkeypatch):
    assert builds(capsys)
    monkeypatch.setattr(build.compilers, "_cpu_features", lambda: "other")
    assert builds(capsys)
    monkeypatch.setenv("CAYLEY_JAX_CXXFLAGS", "-march=x86-64-v3")
    assert "other" not in build.compilers.target()


def test_filling_an_unwritable_cache_fails(cache):
    cache.write_text("a file, where a directory should be")
    with pytest.raises(build.BuildError, match="CAYLEY_JAX_CACHE_DIR"):
        build.fill_cache()


@pytest.mark.parametrize("line", ["exit 1", 'case "$*" in *-shared*) exit 1;; esac'])
def test_a_broken_compiler_gives_way_to_the_next(cache, tmp_path, capsys, monkeypatch, line):
    broken = script(tmp_path / "bin" / "c++", line)
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", f"{broken.parent}{os.pathsep}{os.environ['PATH']}")
    assert builds(capsys)


def test_a_bad_flag_shows_the_compilers_words(cache, monkeypatch):
    monkeypatch.setenv("CAYLEY_JAX_CXXFLAGS", "-march=znver9")
    monkeypatch.setenv("CXX", "c++")
    with pytest.raises(build.BuildError, match=r"(?s)CAYLEY_JAX_CXXFLAGS.*c\+\+ said:.*znver9"):
        build.load_library(PART)


@pytest.mark.parametrize(
    ("name", "rest"),
    [("o'neil", ""), ("a\\b", ""), ("a b", ""), ("o'neil", " -g"), ("a\\b", " -g")],
)
def test_cxx_may_be_any_path(cache, tmp_path, capsys, monkeypatch, name, rest):
    compiler = script(tmp_path / name / "c++", f'exec {shutil.which("c++")} "$@"')
    monkeypatch.setenv("CXX", f"{compiler}{rest}")
    assert builds(capsys)


def test_ziglang_comes_last_if_it_is_installed(tmp_path, monkeypatch):
    (tmp_path / "ziglang.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("CXX", raising=False)
    assert build.compilers.candidates()[-1][1:] == ["-m", "ziglang", "c++"]


def wrapper(path, line):
    """A compiler that runs a line of the shell, and then the real one."""
    return script(path, f'{line}\nexec {shutil.which("c++")} "$@"')


@pytest.fixture
def unloadable(tmp_path):
    """A compiler whose libraries need one that the loader cannot find."""
    needed = tmp_path / "libabsent.so"
    build.compilers.run(["c++", "-shared", "-x", "c++", os.devnull, "-o", str(needed)])
    linking = f"-L{tmp_path} -Wl,--no-as-needed -labsent"
    return wrapper(
        tmp_path / "bin" / "c++", f'case "$*" in *-shared*) set -- "$@" {linking};; esac'
    )


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="It needs GNU's linker.")


@linux_only
def test_a_library_that_does_not_load_is_explained_and_built_once(
    cache, unloadable, capsys, monkeypatch
):
    monkeypatch.setenv("CXX", str(unloadable))
    for is_first in (True, False):
        with pytest.raises(build.BuildError, match=r"does not load \(libabsent\.so") as caught:
            build.load_library(PART)
        assert "TMPDIR" not in str(caught.value)
        assert ("building" in capsys.readouterr().err) == is_first
    wrapper(unloadable, 'set -- "$@" -DANOTHER_VERSION')
    assert builds(capsys)


@linux_only
def test_a_library_that_does_not_load_gives_way_to_the_next_compiler(
    cache, unloadable, capsys, monkeypatch
):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", f"{unloadable.parent}{os.pathsep}{os.environ['PATH']}")
    assert builds(capsys)
    assert not builds(capsys)


@linux_only
@pytest.mark.parametrize("can", [True, False])
def test_the_runtime_is_linked_statically_if_it_can_be(cache, tmp_path, capsys, monkeypatch, can):
    if not os.path.isabs(build.compilers.run(["c++", "-print-file-name=libstdc++.a"])):
        pytest.skip("This compiler has no static libstdc++.")
    (build._SOURCES / "inner.h").write_text(
        "const int kAnswer = [] { try { throw 42; } catch (int thrown) { return thrown; } }();"
    )
    line = "" if can else 'case "$*" in *-static-libstdc++*) exit 1;; esac'
    monkeypatch.setenv("CXX", str(wrapper(tmp_path / "c++", line)))
    assert builds(capsys)
    (library,) = cache.iterdir()
    assert (b"libstdc++.so" not in library.read_bytes()) == can


@pytest.mark.parametrize("spelling", ["x86-64-v3", "x86_64_v3"])
def test_a_cpu_is_spelled_as_the_compiler_wants(tmp_path, monkeypatch, spelling):
    compiler = script(tmp_path / "c++", f'case "$*" in *-march={spelling}*) exit 0;; esac; exit 1')
    monkeypatch.setenv("CAYLEY_JAX_CXXFLAGS", "-march=x86-64-v3 -fno-plt")
    assert build.compilers.command_for([str(compiler)])[-2:] == [f"-march={spelling}", "-fno-plt"]


def test_a_build_by_zig_announces_its_wait(cache, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("CXX", str(wrapper(tmp_path / "zig", "")))
    build.load_library(PART)
    assert "minutes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("macros", "avoids"), [("__SEH__", True), ("__SEH__ __clang__", False), ("__linux__", False)]
)
def test_only_gcc_for_windows_avoids_avx(tmp_path, macros, avoids):
    compiler = script(tmp_path / "c++", f"printf '#define %s 1\\n' {macros}")
    assert ("-mno-avx" in build.compilers.command_for([str(compiler)])) == avoids


def test_room_for_propagators_that_is_not_used_is_cleared():
    """One row on one column is taken in turn, with no segments."""
    n, no_pattern = 8, np.empty(0, np.int32)
    arguments = calls._arguments(
        np.full((1, n * n), 1j),
        no_pattern,
        no_pattern,
        np.ones((1, 1)),
        np.eye(n, 1) + 0j,
        np.array([1]),
        poles=(0.5,),
    )
    shape = calls._run_forward(arguments)[1].shape
    for _ in range(20):
        jnp.array(np.full(shape, np.nan + 0j)).block_until_ready()  # leaves NaN in freed memory
        _, propagators, groups = calls._run_forward(arguments)
        assert groups == 0 < propagators.size
        assert not np.asarray(propagators).any()
