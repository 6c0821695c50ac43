import os

# Set before any library reads them: idle threads and ranks must leave the cores to other tests.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest

pytest.register_assert_rewrite("tests.helpers")


@pytest.fixture
def counts():
    from tests.helpers import planted

    return planted()[0]
