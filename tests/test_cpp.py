"""The C++ library without Python: its tests, its benchmark, and its use from another project."""

import re

import pytest

from tests.helpers import ROOT, program, run

CMAKE = program("cmake")


def build(source, folder, *options, target="all"):
    run([CMAKE, "-S", source, "-B", folder, *options])
    run([CMAKE, "--build", folder, "--parallel", "2", "--target", target])


def test_the_cpp_tests_pass(tmp_path):
    build(
        ROOT, tmp_path, "-DGPDPFA_TESTS=ON", "-DGPDPFA_BENCH=OFF", "-DCMAKE_CXX_FLAGS_RELEASE=-O2"
    )
    assert (
        "100% tests passed"
        in run([program("ctest"), "--test-dir", tmp_path, "-j2", "--output-on-failure"]).stdout
    )


@pytest.fixture(scope="module")
def without_openmp(tmp_path_factory):
    folder = tmp_path_factory.mktemp("build")
    build(ROOT, folder, "-DGPDPFA_OPENMP=OFF", "-DCMAKE_BUILD_TYPE=Debug")
    return folder


def test_the_benchmark_makes_or_reads_a_matrix(without_openmp, tmp_path):
    short = [without_openmp / "gpdpfa_bench", "--factors", "4", "--burnin", "1", "--sweeps", "2"]
    made = run(
        [*short, "--binary", "--features", "300", "--events", "900"], GPDPFA_ISA="baseline"
    ).stdout
    assert re.search(
        r"baseline, 1 threads.*allocation.*non-zeros per second.*peak memory", made, re.DOTALL
    )
    path = tmp_path / "x.mtx"
    path.write_text(
        "%%MatrixMarket matrix coordinate integer general\n% note\n2 3 2\n1 1 4\n2 3 1\n"
    )
    assert run([*short, path]).stdout.startswith("2 steps x 3 features, 2 non-zeros")
    path.write_text(path.read_text().replace("2 3 1", "9 3 1"))
    assert "line 5" in run([*short, path], check=False).stderr


def test_the_manuals_project_builds_against_the_installed_library(without_openmp, tmp_path):
    run([CMAKE, "--install", without_openmp, "--prefix", tmp_path / "prefix"])
    manual = (ROOT / "docs" / "cpp.md").read_text()
    for name, language in (("CMakeLists.txt", "cmake"), ("main.cpp", "cpp")):
        (tmp_path / name).write_text(re.search(f"```{language}\n(.*?)```", manual, re.DOTALL)[1])
    build(tmp_path, tmp_path / "build", f"-DCMAKE_PREFIX_PATH={tmp_path / 'prefix'}")
    assert run([tmp_path / "build" / "example"]).stdout.startswith("12 counts")
