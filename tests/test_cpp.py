"""The C++ library without Python: its tests, its benchmark, and its use from another project."""

import json
import re
import sys

import pytest

from gpdpfa._sampling import core
from tests.helpers import ROOT, program, run

pytestmark = pytest.mark.slow
CMAKE = program("cmake")


def build(source, folder, *options):
    run([CMAKE, "-S", source, "-B", folder, *options])
    run([CMAKE, "--build", folder, "--parallel", "2"])


def prefixes(*more):
    eigen = run([sys.executable, "-m", "cmeel", "cmake"]).stdout.strip()
    return f"-DCMAKE_PREFIX_PATH={';'.join([eigen, *map(str, more)])}"


def test_the_cpp_tests_pass(tmp_path):
    options = ("-DGPDPFA_TESTS=ON", "-DGPDPFA_BENCH=OFF", "-DCMAKE_CXX_FLAGS_RELEASE=-O2")
    build(ROOT, tmp_path, prefixes(), *options)
    ctest = [program("ctest"), "--test-dir", tmp_path, "-j2", "--output-on-failure"]
    assert "100% tests passed" in run(ctest).stdout


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """Runs the installed benchmark."""
    folder = tmp_path_factory.mktemp("bench")
    options = ("-DGPDPFA_OPENMP=OFF", "-DCMAKE_CXX_FLAGS_RELEASE=-O1", "-DGPDPFA_ISAS=baseline")
    build(ROOT, folder / "build", prefixes(), *options)
    run([CMAKE, "--install", folder / "build", "--prefix", folder])

    def bench(*words, check=True):
        short = ["--factors", "4", "--burnin", "1", "--sweeps", "2"]
        return run([folder / "bin" / "gpdpfa_bench", *short, *words], check, GPDPFA_ISA="baseline")

    return bench


def test_the_benchmark_runs_a_fit_on_a_made_or_read_matrix(bench, tmp_path):
    made = bench("--binary", "--features", "300", "--events", "900").stdout
    assert re.search(
        r"baseline, 1 threads.*allocation.*non-zeros per second.*peak memory", made, re.DOTALL
    )
    thin = ("--features", "3000", "--events", "900")
    for option in (["--learn-eta"], ["--learn-eta", "per_factor"], ["--eta", "0.01"]):
        assert "integrated out" in bench(*thin, *option).stdout
    path = tmp_path / "x.mtx"
    path.write_text(
        "%%MatrixMarket matrix coordinate integer general\n% note\n2 3 2\n1 1 4\n2 3 1\n"
    )
    assert bench("--learn-eta", path).stdout.startswith("2 steps x 3 features, 2 non-zeros")
    assert "planted" not in bench(path, "--likelihood", "negative_binomial").stdout
    assert "--eta needs a number" in bench(path, "--eta", "few", check=False).stderr
    path.write_text(path.read_text().replace("2 3 1", "9 3 1"))
    assert "line 5" in bench(path, check=False).stderr

    rows = ("--rows", "40", "--steps", "40", "--features", "400", "--events", "40000")
    for likelihood in ("poisson", "bernoulli"):
        words = (*rows, "--likelihood", likelihood, "--factors", "40", "--burnin", "100", "--json")
        found = json.loads(bench(*words).stdout)
        assert found["steps"] == 40
        assert found["median"]["planted_cosine"] > 0.85

    size = ("--steps", "100", "--features", "200", "--events", "400000", "--factors", "60")
    searched, plain = (
        json.loads(bench(*size, "--burnin", n, "--repeats", "2", "--json").stdout)
        for n in ("200", "99")
    )
    assert len({repeat["log_likelihood"] for repeat in searched["repeats"]}) == 2
    assert searched["median"]["factors_in_use"] < 30 < 50 < plain["median"]["factors_in_use"]
    assert all(repeat["planted_cosine"] <= 1 for repeat in searched["repeats"])
    few = json.loads(bench(*size, "--factors", "2", "--json").stdout)
    assert few["median"]["planted_cosine"] < 0.7 < 0.85 < searched["median"]["planted_cosine"]


@pytest.mark.parametrize(("example", "printed"), [(0, "Factor 0 loads 0."), (1, "12 counts")])
def test_the_manuals_programs_build_against_the_installed_library(example, printed, tmp_path):
    """The second is a program for the first release, which knew nothing of Eigen."""
    eigen = f"-DCMAKE_DISABLE_FIND_PACKAGE_Eigen3={example}"
    run([CMAKE, "-S", ROOT, "-B", tmp_path / "library", "-DGPDPFA_OPENMP=OFF", eigen])
    run([CMAKE, "--install", tmp_path / "library", "--prefix", tmp_path / "prefix"])
    manual = (ROOT / "docs" / "cpp.md").read_text()
    for name, language, which in (("CMakeLists.txt", "cmake", 0), ("main.cpp", "cpp", example)):
        blocks = re.findall(f"```{language}\n(.*?)```", manual, re.DOTALL)
        (tmp_path / name).write_text(blocks[which])
    build(tmp_path, tmp_path / "build", prefixes(tmp_path / "prefix"), eigen)
    assert run([tmp_path / "build" / "example"]).stdout.startswith(printed)


def test_two_vector_widths_share_a_program_that_exports_its_targets(tmp_path):
    if "avx2" not in core.supported_instruction_sets():
        pytest.skip("this processor has one width of vectors")
    build(ROOT / "cpp/tests/consumer", tmp_path, prefixes())
    assert run([tmp_path / "two_widths"]).stdout == "rows of 6 and 8, 12 and 12 counts\n"
    run([CMAKE, "--install", tmp_path, "--prefix", tmp_path / "prefix"])
    assert "gpdpfa::gpdpfa" in (tmp_path / "prefix/cmake/consumerTargets.cmake").read_text()
    assert (tmp_path / "prefix/include/gpdpfa/sampler.hpp").exists()
