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
from gpdpfa._sampling import core, shards
from tests.helpers import assert_same_bits, planted, quick, themed, weekly

warnings.simplefilter("ignore")
folder = Path(sys.argv[1])
counts = planted(20, 150)[0]
holes = np.where(np.random.default_rng(0).random(counts.shape) < 0.05, np.nan, counts)
holes[7] = np.nan
labelled = pd.DataFrame(counts[:, :2] + 1, columns=["a", "b"])  # On 3 ranks, one shard is empty.
thin = planted(20, 1500, level=60)[0]  # Its loadings are integrated out.
thin_holes = np.where(np.random.default_rng(0).random(thin.shape) < 0.01, np.nan, thin)
cases = [
    (counts * 1000, {"max_draw_memory": 30_000}),
    (counts > 0, {"likelihood": "bernoulli", "n_chains": 2}),
    (holes, {"innovation": 0.1}),
    (labelled, {"likelihood": "negative_binomial"}),
    (holes * 9, {"likelihood": "negative_binomial", "seasons": 4, "dynamics": "pooled"}),
    (counts, {"transitions": True}),
    (thin > 0, {"likelihood": "bernoulli", "learn_eta": "per_factor"}),
    (thin_holes, {"likelihood": "negative_binomial", "learn_eta": True}),
    (thin > 0, dict.fromkeys(["n_factors", "likelihood", "innovation", "learn_eta"], "auto")),
    (weekly(42)[0], dict.fromkeys(["likelihood", "seasons", "innovation"], "auto")),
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
        assert whole.settings_["reason"].equals(alone.settings_["reason"])
        assert_same_bits(gpdpfa.load(folder / "m").resume(6), alone)
    comm.barrier()

# The ranks share rows out.
texts = themed()[0]
for X in (texts, texts > 0, texts.mul(np.resize([1, 1, 200], len(texts)), axis=0)):
    settings = {"likelihood": "auto", "learn_eta": True, "seasons": 7, "n_burnin": 30}
    alone = quick(**settings).fit(X)
    mpi.fit(quick(n_samples=4, **settings), X.to_numpy(), comm, times=X.index).save(folder / "m")
    whole = mpi.gather(mpi.load(folder / "m", comm).resume(6))
    if whole is not None:
        assert_same_bits(whole, alone)
        np.testing.assert_array_equal(whole.row_strengths(), alone.row_strengths())
        assert_same_bits(gpdpfa.load(folder / "m").resume(6), alone)
    comm.barrier()
with pytest.raises(ValueError, match="n_features cannot be combined with several rows"):
    mpi.fit(quick(), texts, comm, n_features=60)

# A message that the caller has under way must not be taken for one of ours.
hours = pd.DataFrame(holes, pd.date_range("2024-01-01", periods=20, freq="6h"))
partly_seen, labels = (
    gpdpfa.io.read_table(hours, every="day"),
    {"kind": list("aabab"), "heat": [0.5, 2, 1, 3, 2]},
)
pending = comm.isend("the caller's", dest=0)
whole = mpi.gather(mpi.fit(quick(), partly_seen, comm, covariates=labels))
if comm.rank == 0:
    assert_same_bits(whole, quick().fit(partly_seen, covariates=labels))
    assert [comm.recv(source=rank) for rank in range(comm.size)] == ["the caller's"] * comm.size
pending.wait()

with pytest.MonkeyPatch.context() as patch:
    patch.setattr(core, "instruction_set", "baseline")
    alone = quick().fit(counts)
    patch.setattr(
        core, "instruction_set", core.supported_instruction_sets()[-1 if comm.rank else 0]
    )
    patch.setattr(shards, "_LONGEST_SUM", 100)
    np.testing.assert_array_equal(mpi.fit(quick(), counts, comm).strengths_, alone.strengths_)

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
    with pytest.raises(ValueError, match="disagree on the rows"):
        mpi.fit(quick(), texts + is_last, comm)
    with pytest.raises(ValueError, match="tensor cannot be combined with MPI"):
        mpi.fit(quick(tensor=True), counts, comm)
    with pytest.raises(ValueError, match="gather"):
        unseeded.forecast()
print("passed")
