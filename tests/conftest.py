import os
import runpy
from pathlib import Path

# Set before any library reads them: idle threads and ranks must leave the cores to other tests.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest

pytest.register_assert_rewrite("tests.helpers")


def pytest_addoption(parser):
    parser.addoption(
        "--seed-shift",
        type=int,
        default=0,
        metavar="N",
        help="add N to the seed of every fit and C++ test: a test that passes by luck then fails",
    )


def pytest_configure(config):
    if not (shift := config.getoption("--seed-shift")) or "GPDPFA_SEED_SHIFT" in os.environ:
        return  # A worker has it from its parent.
    folder = Path(__file__).parent / "seed_shift"
    os.environ["GPDPFA_SEED_SHIFT"] = str(shift)
    paths = [str(folder), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    runpy.run_path(str(folder / "sitecustomize.py"))


def pytest_collection_modifyitems(items):
    # The C++ tests take longest, so they start first and the others run beside them.
    items.sort(key=lambda item: item.path.name != "test_cpp.py")


@pytest.fixture
def counts():
    from tests.helpers import planted

    return planted()[0]
