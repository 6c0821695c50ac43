"""The checks that test_mpi.py runs on every rank."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py.MPI import COMM_WORLD as comm
from scipy import sparse

import gpdpfa
from gpdpfa import mpi
from tests.helpers import assert_same_bits, planted, quick

warnings.simplefilter("ignore")
folder = Path(sys.argv[1])
counts = planted(20, 150)[0]
holes = np.where(np.random.default_rng(0).random(counts.shape) < 0.05, np.nan, counts)
holes[7] = np.nan
labelled = pd.DataFrame(counts[:, :2] + 1, columns=["a", "b"])  # On 3 ranks, one shard is empty.
cases = [
    (counts * 1000, {"max_draw_memory": 30_000}),
    (counts > 0, {"likelihood": "bernoulli", "n_chains": 2}),
    (holes, {"innovation": 0.1}),
    (labelled, {}),
]

for X, settings in cases:
    alone = quick(**settings).fit(X)
    own = mpi.feature_range(X.shape[1], comm)
    shard = pd.DataFrame(X).iloc[:, own.start : own.stop]
    sharded = mpi.fit(quick(n_samples=4, **settings), shard, comm, n_features=X.shape[1])
    sharded.save(folder / "m")
    sharded = mpi.load(folder / "m", comm).resume(6)
    np.testing.assert_array_equal(sharded.components_, alone.components_[:, own])
    whole = mpi.gather(sharded)
    assert (whole is None) == (comm.rank > 0)
    if whole is not None:
        assert_same_bits(whole, alone)
        assert whole.features_.equals(alone.features_)
        assert_same_bits(gpdpfa.load(folder / "m").resume(6), alone)
    comm.barrier()

unseeded = mpi.fit(quick(n_burnin=3, random_state=None), counts, comm)
assert len({draws.tobytes() for draws in comm.allgather(unseeded.draws_["c"])}) == 1

for layout in ("csr", "csc", "coo"):
    if comm.rank == 0:
        sparse.save_npz(folder / f"{layout}.npz", sparse.coo_array(counts).asformat(layout))
    comm.barrier()
    dataset, n_features = mpi.read_shard(folder / f"{layout}.npz", comm)
    np.testing.assert_array_equal(
        dataset.X.toarray(), counts[:, mpi.feature_range(n_features, comm)]
    )

is_last = comm.rank == comm.size - 1
with pytest.raises(ValueError, match="negative"):
    mpi.fit(quick(), -counts if is_last else counts, comm)
with pytest.raises(ZeroDivisionError):
    mpi.fit(quick(), counts, comm, callback=lambda _: 0 / (not is_last))
with pytest.raises(FileNotFoundError):
    unseeded.save(folder / "absent" / "m")
if comm.size > 1:
    with pytest.raises(ValueError, match="disagree on the model's settings"):
        mpi.fit(quick(eta=1 if is_last else 0.1), counts, comm)
    with pytest.raises(ValueError, match="gather"):
        unseeded.forecast()
print("passed")
