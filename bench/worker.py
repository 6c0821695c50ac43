"""worker.py METHOD MATRIX JOB: times one method, and prints the result as JSON.

The interpreter that has prgds runs this too, so it keeps to Python 3.8 and imports late.
"""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse


def peak_megabytes() -> float:
    # getrusage would include the memory of the parent at the fork.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def meter_exchanges() -> list:
    """The list gains the bytes and seconds of each exchange, waiting included."""
    from gpdpfa._sampling.shards import Shards

    exchanges = []
    add = Shards.add

    def metered(shards: Shards, array: np.ndarray) -> None:
        start = perf_counter()
        add(shards, array)
        exchanges.append((array.nbytes, perf_counter() - start))

    Shards.add = metered
    return exchanges


def effective_rates(model: Any) -> float:
    """The median, over sampled cells, of the effective draws of a cell's rate."""
    from gpdpfa._diagnostics.summary import convergence
    from gpdpfa._diagnostics.verdicts import sampled_rates

    return float(
        np.nanmedian([convergence(cell)[2] for cell in sampled_rates(model._posterior)[0]])
    )


def time_gpdpfa(path: str, job: dict) -> dict:
    """From the end of burn-in to the return of `fit`, with the keeping of draws."""
    import gpdpfa

    settings = {"n_threads": job["threads"], "random_state": 1, "progress": False, **job["model"]}
    model = (gpdpfa.GPAR if job.get("series") else gpdpfa.Model).paper(**settings)
    marks = {}

    def note_time(progress: Any) -> None:
        if progress.sweep == model.n_burnin:
            marks["start"] = perf_counter()

    comm = None
    if job.get("mpi"):
        from mpi4py.MPI import COMM_WORLD as comm

        exchanges = meter_exchanges()
        shard, n_features = gpdpfa.mpi.read_shard(path, comm)
        gpdpfa.mpi.fit(model, shard, comm, n_features=n_features, callback=note_time)
    else:
        given = {name: job[name] for name in ("lengths", "covariates") if name in job}
        model.fit(sparse.load_npz(path), callback=note_time, **given)
    seconds = (perf_counter() - marks["start"]) / (model.n_samples * model.thin)
    if job.get("summaries"):
        model.components_, model.strengths_  # noqa: B018
    peak = max(comm.allgather(peak_megabytes())) if comm else peak_megabytes()
    extras = (
        {"ESS a second": effective_rates(model) / (seconds * model.n_samples * model.thin)}
        if job.get("ess")
        else {}
    )
    if comm:
        sweeps = model.n_burnin + model.n_samples * model.thin
        # The rank that waits least shows the cost of the exchange itself.
        nbytes, waits = np.min(comm.allgather(exchanges), axis=0).sum(axis=0) / sweeps
        extras = {"exchanged MB": nbytes / 1e6, "exchange ms": 1e3 * waits}
        if comm.rank > 0:
            sys.exit()
    factors = getattr(model, "n_active_factors_", 1)
    sizes = {"MB": peak, "factors": factors, "stored": model.n_stored_draws_}
    return {"ms": 1e3 * seconds, **sizes, **extras}


def time_prgds(path: str, job: dict) -> dict:
    """Its sweep costs the same however many factors are in use, so a short burn-in serves."""
    from apf.models.gpdptf import GPDPTF

    data = sparse.load_npz(path).toarray().astype(int)
    model = GPDPTF(
        data_shp=data.shape,
        core_shp=(100,),
        binary=int(job["binary"]),
        mtx_is_dirichlet=[1],
        seed=1,
        n_threads=job["threads"],
    )
    model.fit(data, n_itns=job["burnin"], verbose=0)
    # The schedule is asked once a sweep, which leaves the reading of the data out of the time.
    marks = []
    schedule = {"gam": lambda _: marks.append(perf_counter()) or True}
    model.fit(data, n_itns=job["sweeps"] + 1, initialize=False, verbose=0, schedule=schedule)
    return {"ms": 1e3 * float(np.median(np.diff(marks))), "MB": peak_megabytes()}


def learn_pgds(train: Any, threads: int, sweeps: int) -> tuple:
    """Rates from every fifth sweep of the second half, and the median time of a sweep."""
    from apf.models.pgds import PGDS

    data = train.toarray().astype(int)
    marks = []
    model = PGDS(data_shp=data.shape, core_shp=(100,), seed=1, n_threads=threads)
    schedule = {"beta": lambda _: marks.append(perf_counter()) or True}
    model.fit(data, n_itns=sweeps // 2, verbose=0, schedule=schedule)
    rates = 0
    for _ in range(sweeps // 10):
        model.update(5, 0)
        rates = rates + model.reconstruct()
    return rates, float(np.median(np.diff(marks)))


def time_transitions(path: str, job: dict) -> dict:
    """`path` has the training counts above the held-out ones."""
    both = sparse.load_npz(path)
    train = both[: both.shape[0] // 2]
    test = both[both.shape[0] // 2 :].toarray()
    sweeps = job["sweeps"]
    if job["peer"]:
        rates, seconds = learn_pgds(train, job["threads"], sweeps)
    else:
        import gpdpfa

        marks = []
        model = gpdpfa.Model.paper(
            transitions=True,
            n_burnin=sweeps // 2,
            n_samples=sweeps // 10,
            thin=5,
            n_threads=job["threads"],
            random_state=1,
            progress=False,
        )
        rates = model.fit(train, callback=lambda _: marks.append(perf_counter())).rate()
        seconds = float(np.median(np.diff(marks[sweeps // 2 :])))
    shares = rates / rates.sum(axis=1, keepdims=True)
    perplexity = float(np.exp(-(test * np.log(shares + 1e-300)).sum() / test.sum()))
    return {
        "ms": 1e3 * seconds,
        "perplexity": perplexity,
        "factors": 100 if job["peer"] else model.n_active_factors_,
    }


if TYPE_CHECKING:
    # A learner fits afresh for so many iterations, and gives a function for its rates.
    Learner = Callable[[int], Callable[[], np.ndarray]]


def learn_gpdpfa(X: Any, threads: int) -> Learner:
    """The second half of the sweeps gives the draws."""
    import gpdpfa

    def run(total: int) -> Callable[[], np.ndarray]:
        settings = {"n_burnin": total // 2, "n_samples": total // 10, "thin": 5, "random_state": 1}
        return gpdpfa.Model.paper(n_threads=threads, progress=False, **settings).fit(X).rate

    return run


def learn_nmf(X: Any, threads: int) -> Learner:
    from sklearn.decomposition import NMF

    def run(total: int) -> Callable[[], np.ndarray]:
        model = NMF(
            100, beta_loss="kullback-leibler", solver="mu", max_iter=total, tol=0, random_state=1
        )
        strengths = model.fit_transform(X.astype(float))
        # Maximum likelihood gives some held-out words a rate of zero, so 1% is spread by frequency.
        smooth = np.outer(X.sum(axis=1), X.sum(axis=0)) / X.sum()
        return lambda: 0.99 * strengths @ model.components_ + 0.01 * smooth

    return run


def learn_topics(X: Any, threads: int, dynamic: bool) -> Learner:
    import tomotopy

    def run(total: int) -> Callable[[], np.ndarray]:
        if dynamic:
            model = tomotopy.DTModel(k=100, t=X.shape[0], seed=1)
        else:
            model = tomotopy.LDAModel(k=100, eta=0.1, seed=1)
        for step, row in enumerate(X.toarray()):
            words = np.repeat(np.arange(len(row)), row).astype(str).tolist()
            model.add_doc(words, **({"timepoint": step} if dynamic else {}))
        model.train(total, workers=threads)

        def rates() -> np.ndarray:
            result = np.full(X.shape, 1e-9)
            words = np.array(list(model.used_vocabs), int)
            for step, document in enumerate(model.docs):
                when = {"timepoint": step} if dynamic else {}
                topics = np.array([model.get_topic_word_dist(k, **when) for k in range(100)])
                result[step, words] = document.get_topic_dist() @ topics
            return result

        return rates

    return run


def race(method: str, path: str, job: dict) -> dict:
    """Doubles the iterations until the time is up or every target perplexity is reached."""
    from gpdpfa import evaluation

    train, test = evaluation.hold_out_tokens(sparse.load_npz(path), 0.2, random_state=0)
    if method in {"LDAModel", "DTModel"}:
        run = learn_topics(train, job["threads"], method == "DTModel")
    else:
        run = {"NMF": learn_nmf, "Model": learn_gpdpfa}[method](train, job["threads"])
    stages = []
    iterations = 10
    seconds = 0.0
    while seconds < job["seconds"] / 2 and all(s["perplexity"] > job["target"] for s in stages):
        start = perf_counter()
        rates = run(iterations)
        seconds = perf_counter() - start
        perplexity = evaluation.perplexity(test, rates())
        stages.append({"iterations": iterations, "seconds": seconds, "perplexity": perplexity})
        iterations *= 2
    return {"stages": stages, "MB": peak_megabytes()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    method = sys.argv[1]
    path = sys.argv[2]
    job = json.loads(sys.argv[3])
    timers = {"gpdpfa": time_gpdpfa, "prgds": time_prgds, "transitions": time_transitions}
    print(json.dumps(timers[method](path, job) if method in timers else race(method, path, job)))
