"""Real ranks, started by mpiexec."""

import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from scipy import sparse

import gpdpfa
from gpdpfa._cli import main
from tests.helpers import ROOT, assert_same_bits, planted, program, run

SHORT = [
    "--factors",
    "12",
    "--burnin",
    "210",
    "--samples",
    "5",
    "--thin",
    "2",
    "--seed",
    "1",
    "--quiet",
]


def mpiexec(ranks, *command):
    return [program("mpiexec"), "-n", str(ranks), sys.executable, *map(str, command)]


@pytest.fixture
def matrix(tmp_path):
    sparse.save_npz(tmp_path / "x.npz", sparse.csr_array(planted(30, 200)[0]))
    return tmp_path / "x.npz"


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.slow
def test_the_library_on_ranks(ranks, tmp_path):
    assert (
        run(mpiexec(ranks, "-m", "mpi4py", "-m", "tests.on_ranks", tmp_path)).stdout.count("passed")
        == ranks
    )


@pytest.mark.slow
def test_the_command_writes_the_same_file_as_one_process(matrix, tmp_path):
    fit = ["fit", str(matrix), "--binary", "--threads", "1", *SHORT, "--out"]
    assert main([*fit, str(tmp_path / "alone")]) == 0
    printed = run(mpiexec(3, "-m", "gpdpfa", *fit, tmp_path / "ranks", "--mpi")).stdout
    assert printed.count("30 steps x 200 features") == 1
    for name in ("model.gpdpfa", "report.html"):
        assert (tmp_path / "ranks" / name).read_bytes() == (tmp_path / "alone" / name).read_bytes()


@pytest.mark.slow
def test_bad_input_on_one_rank_ends_all_with_one_line(tmp_path):
    X = np.ones((3, 100))
    X[1, 99] = -2
    sparse.save_npz(tmp_path / "x.npz", sparse.csc_array(X))
    result = run(
        mpiexec(3, "-m", "gpdpfa", "fit", tmp_path / "x.npz", "--mpi", "--out", tmp_path / "o"),
        check=False,
    )
    assert result.returncode != 0
    (line,) = result.stderr.splitlines()
    assert "row 1, column 99" in line


@pytest.mark.slow
def test_a_killed_rank_resumes_on_other_ranks_with_the_same_bits(matrix, tmp_path):
    fit = ["fit", str(matrix), *SHORT, "--burnin", "1500", "--out"]
    out, checkpoint = tmp_path / "ranks", tmp_path / "ranks" / "checkpoint.gpdpfa"
    command = mpiexec(2, "-m", "gpdpfa", *fit, out, "--mpi", "--checkpoint-every", "0")
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not checkpoint.exists():
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        ranks = [one for one in children if one.cmdline()[:3] == [sys.executable, "-m", "gpdpfa"]]
        ranks[-1].kill()
        assert process.wait(timeout=120) != 0
    assert not (out / "model.gpdpfa").exists()
    run(mpiexec(3, "-m", "gpdpfa", *fit, out, "--mpi", "--resume", "--no-report"))
    assert main([*fit, str(tmp_path / "alone"), "--no-report"]) == 0
    assert_same_bits(
        gpdpfa.load(out / "model.gpdpfa"), gpdpfa.load(tmp_path / "alone" / "model.gpdpfa")
    )
    assert [path.name for path in out.iterdir()] == ["model.gpdpfa"]
