"""The run loop: progress, callbacks, checkpoints and interrupts, here or on joblib workers."""

import math
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import joblib
from tqdm.auto import tqdm

from gpdpfa._machine import cpu_quota
from gpdpfa._sampling import core
from gpdpfa._sampling.chain import Chain, Thinner
from gpdpfa._sampling.driver import Runner, advance_parcel, parcel_for
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.pacing import Pacer
from gpdpfa._sampling.runaway import RunawayWatch


@dataclass(frozen=True)
class Progress:
    """What a callback sees. `log_likelihood` is that of the first chain's last kept draw."""

    sweep: int
    n_sweeps: int
    n_draws: int
    log_likelihood: float | None


Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class Controls:
    threads: int
    n_jobs: int | None
    progress: bool | str
    callback: Callback | None
    checkpoint: Callable[[], None] | None
    checkpoint_every: float
    deadline: float | None  # On the monotonic clock
    has_settled: Callable[[Fit], bool]  # Whether more draws would hardly move the rates


def _has_openmp() -> bool:
    """Not in a build without it, nor in a forked child."""
    return core.usable_threads(2) > 1


def default_threads() -> int:
    threads = core.usable_threads(0) if _has_openmp() else joblib.cpu_count()
    return threads if "OMP_NUM_THREADS" in os.environ else min(threads, cpu_quota() or threads)


def threads_per_worker(threads: int, workers: int) -> int:
    """Workers share the threads that one process would use."""
    return max(1, core.usable_threads(threads or default_threads()) // workers)


def _next_round(sweeps: int, started: float, wanted_seconds: float) -> int:
    """A coarse clock may show no time at all, and a round grows at most eightfold."""
    seconds = max(time.monotonic() - started, wanted_seconds / 8)
    return max(1, int(sweeps * wanted_seconds / seconds)) if seconds > 0 else 1


class _InProcess:
    """The chains take turns, so that they have the same draws wherever the run stops."""

    def __init__(self, fit: Fit, threads: int) -> None:
        self.runners = [Runner(fit, number, threads) for number in range(len(fit.chains))]

    def advance(self, sweep: int, limit: int) -> int:
        for runner in self.runners:
            runner.advance_to(sweep + 1)
        return sweep + 1

    def store(self) -> None:
        for runner in self.runners:
            runner.store_state()

    def most_latent_counts(self) -> int:
        return max(runner.sampler.n_latent for runner in self.runners)


class _SideBySide(_InProcess):
    """Each chain has threads of its own, which then never wait for each other within a sweep."""

    ROUND_SECONDS = 0.3

    def __init__(self, fit: Fit, threads: int, workers: int) -> None:
        super().__init__(fit, threads // workers)
        self.workers = workers
        self.sweeps_per_round = 1

    def advance(self, sweep: int, limit: int) -> int:
        started = time.monotonic()
        target = min(sweep + self.sweeps_per_round, limit)
        with ThreadPoolExecutor(self.workers) as pool:  # On Ctrl-C it finishes the round.
            for task in [pool.submit(runner.advance_to, target) for runner in self.runners]:
                task.result()
        self.sweeps_per_round = _next_round(target - sweep, started, self.ROUND_SECONDS)
        return target


class _OnWorkers:
    """The chains go out in rounds, each long enough that shipping the data costs little."""

    ROUND_SECONDS = 10.0

    def __init__(self, fit: Fit, controls: Controls, workers: int) -> None:
        self.fit = fit
        self.parallel = joblib.Parallel(n_jobs=controls.n_jobs)
        self.threads = threads_per_worker(controls.threads, workers)
        self.seconds = min(self.ROUND_SECONDS, controls.checkpoint_every)
        self.sweeps_per_round = 10

    def advance(self, sweep: int, limit: int) -> int:
        fit = self.fit
        started = time.monotonic()
        target = min(sweep + self.sweeps_per_round, limit)
        results = self.parallel(
            joblib.delayed(advance_parcel)(parcel_for(fit, number), number, self.threads, target)
            for number in range(len(fit.chains))
        )
        fit.chains = [
            Chain(news.state, chain.draws + news.draws, news.scores)
            for chain, news in zip(fit.chains, results, strict=True)
        ]
        self.store()
        self.sweeps_per_round = max(10, _next_round(target - sweep, started, self.seconds))
        return target

    def store(self) -> None:
        for chain in self.fit.chains:
            Thinner(chain.draws, self.fit.chain_budget)

    def most_latent_counts(self) -> int:
        n_modes = self.fit.data.feature_labels.nlevels if self.fit.prior.tensor else 1
        return max(int(c.state["counts"].sum()) for c in self.fit.chains if c.state) // n_modes


def _engine(fit: Fit, controls: Controls) -> _InProcess | _OnWorkers:
    n_chains = len(fit.chains) if fit.shards.size == 1 else 1
    if n_chains > 1 and (workers := min(n_chains, joblib.effective_n_jobs(controls.n_jobs))) > 1:
        return _OnWorkers(fit, controls, workers)
    threads = core.usable_threads(controls.threads)
    # The common divisor leaves no thread idle. A callback is promised every sweep.
    workers = math.gcd(n_chains, threads) if _has_openmp() else min(n_chains, controls.threads)
    if controls.callback is None and workers > 1:
        return _SideBySide(fit, max(threads, workers), workers)
    return _InProcess(fit, threads)


def run(fit: Fit, controls: Controls) -> None:
    """Completes the schedule. If anything stops it between sweeps, `fit` can be resumed."""
    engine = _engine(fit, controls)
    sweep = fit.sweeps
    last_checkpoint = time.monotonic()
    in_callback = False
    fit.catch_up = engine.store
    save = controls.checkpoint or engine.store  # Saving catches up first.
    try:
        with _progress_bar(fit, controls.progress) as bar:
            pacer = Pacer(fit, controls.deadline, controls.has_settled)
            watch = RunawayWatch(fit)
            limit = pacer.next_stop(sweep)
            while sweep < limit:
                sweep = engine.advance(sweep, min(limit, watch.next_check(sweep)))
                watch.check(engine.most_latent_counts(), sweep)
                limit = pacer.next_stop(sweep) if sweep == limit else limit
                bar.total = fit.schedule.last_sweep
                bar.update(sweep - bar.n)
                if controls.callback is None and controls.checkpoint is None:
                    continue
                in_callback = True
                stop, due = _consult(fit, controls, sweep, time.monotonic() - last_checkpoint)
                in_callback = False
                if stop:
                    break
                if due:
                    save()
                    last_checkpoint = time.monotonic()
        save()
    except BaseException as error:
        # Any other error may have left half a sweep behind, and ranks are interrupted apart.
        is_alone = fit.shards.size == 1
        between_sweeps = in_callback or (is_alone and isinstance(error, KeyboardInterrupt))
        if between_sweeps and (is_alone or fit.shards.was_shared(error)):
            save()
        raise
    finally:
        fit.catch_up = None
        for chain in fit.chains:
            del chain.draws[fit.schedule.draws_by(chain.sweeps) :]


def _consult(fit: Fit, controls: Controls, sweep: int, unsaved_seconds: float) -> tuple[bool, bool]:
    """Whether to stop and whether to checkpoint, as all ranks agree."""
    stop = False
    with fit.shards.together():
        if controls.callback is not None:
            draws = fit.chains[0].draws
            last = draws[-1].traces["log_likelihood"] if draws else None
            stop = bool(
                controls.callback(Progress(sweep, fit.schedule.last_sweep, fit.n_draws, last))
            )
    due = controls.checkpoint is not None and unsaved_seconds >= controls.checkpoint_every
    stops, dues = zip(*fit.shards.everyones((stop, due)), strict=True)
    return any(stops), any(dues)


def _progress_bar(fit: Fit, progress: bool | str) -> "tqdm[None]":
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    shown = fit.shards.rank == 0 and (watched if progress == "auto" else bool(progress))
    return tqdm(
        total=fit.schedule.last_sweep,
        initial=fit.sweeps,
        desc="sampling",
        unit="sweep",
        disable=not shown,
        delay=0.5 if progress == "auto" else 0,
        mininterval=0.1 if watched else 5,
    )
