"""Drives one chain's sampler, a sweep at a time, and keeps its draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpdpfa._data.axis import first_steps
from gpdpfa._sampling.bursts import factor_burst_sizes
from gpdpfa._sampling.chain import Chain, Detail, Draw, Thinner, etas_of
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.pacing import SWEEPS_PER_SCORE
from gpdpfa._sampling.sampler import make_sampler, n_loadings
from gpdpfa._types import Array


class Runner:
    def __init__(self, fit: Fit, number: int, threads: int) -> None:
        self.fit = fit
        self.chain = fit.chains[number]
        self.thinner = Thinner(self.chain.draws, fit.chain_budget)
        self.sequence_starts = first_steps(fit.data.lengths)
        self.n_search = fit.n_search
        self.is_warm = False  # Whether the last sweep was of the warm-up
        self.sampler = make_sampler(
            fit.data,
            fit.prior,
            fit.shards.instruction_set,
            seed=fit.seed,
            chain=number,
            threads=threads,
            initial_level=fit.initial_level,
            n_burnin=fit.n_search,
            shards=fit.shards if fit.shards.size > 1 else None,
        )
        if self.chain.state is not None:
            with fit.shards.together():
                self.sampler.set_state(self.chain.state)

    def advance_to(self, sweep: int) -> None:
        if self.n_search != self.fit.n_search:
            self.n_search = self.fit.n_search
            self.sampler.set_burnin(self.n_search)
        for number in range(self.sampler.sweeps + 1, sweep + 1):
            self.is_warm = self.sampler.is_warming_up
            self.sampler.sweep(self._needs_draw(number) or self._needs_score(number))
            self._record()

    def store_state(self) -> None:
        """Brings the chain up to date, wherever an interrupt fell."""
        self._record()
        self.thinner = Thinner(self.chain.draws, self.fit.chain_budget)
        self.chain.state = self._finite(self.sampler.get_state())

    def _finite(self, values: dict[str, Any]) -> dict[str, Any]:
        """Nothing is kept or saved without this check."""
        for name in values.keys() & {"lambda", "theta", "strengths", "c_t", "effects"}:
            if not np.isfinite(np.max(values[name], initial=0)):
                raise FloatingPointError(
                    f"the sampler's {name} is no longer finite at sweep {self.sampler.sweeps:,}, "
                    "so the run stops and saves nothing; look for extreme exposures or priors"
                )
        return values

    def _record(self) -> None:
        """Keeps the last sweep's score and draw, if the schedule wants them. Safe to repeat."""
        if self._needs_score(self.sampler.sweeps):
            self.chain.scores.append(np.nan if self.is_warm else self.sampler.log_likelihood)
        if self._needs_draw(self.sampler.sweeps):
            self._keep()

    def _needs_score(self, sweep: int) -> bool:
        scored = min(sweep, self.fit.n_search) // SWEEPS_PER_SCORE
        return self.fit.judges_progress and scored > len(self.chain.scores)

    def _needs_draw(self, sweep: int) -> bool:
        return self.fit.schedule.draws_by(sweep) > len(self.chain.draws)

    def _keep(self) -> None:
        raw = self._finite(self.sampler.get_draw())
        counts = raw["counts"].astype(np.min_scalar_type(raw["totals"].max()))
        entries = sum(self.fit.feature_shards.everyones(len(counts)))
        data = self.fit.data
        prior = self.fit.prior
        options = {
            n: raw[n].astype(np.float32)
            for n in ("effects", "slopes", "log_dispersions", "transitions")
        }
        nbytes = (
            raw["strengths"].nbytes
            + options["effects"].nbytes
            + options["slopes"].nbytes
            + options["transitions"].nbytes
            + 2 * n_loadings(data, prior)
            + 4 * prior.bursts * data.n_features
            + (2 + counts.itemsize) * entries
        )
        names = ["gamma0", "c", "totals", "log_likelihood"]
        names += [name for name in ("effect_shapes", "slope_means") if len(raw[name])]
        names += ["pool_shape", "pool_mean"] * (prior.dynamics == "pooled")
        names += ["eta"] * bool(prior.learn_eta)
        traces = {name: raw[name] for name in names}
        traces |= {"lambda": raw["lambda"][0], "c_t": self._rates(raw)}
        if prior.rows:
            traces["concentration"] = float(np.median(raw["row_shapes"].sum(axis=1)))
        if prior.eta_per_factor:
            etas = raw["factor_eta"][0]
            live = etas[raw["totals"] > 0] if raw["totals"].any() else etas
            traces |= {"factor_eta": etas, "eta": float(np.exp(np.log(live).mean()))}
        detail = Detail(raw["strengths"], raw["sizes"], raw["factors"], counts, **options)
        if prior.bursts:
            etas = etas_of(traces, prior)
            traces["burst_sizes"] = factor_burst_sizes(self.fit, detail, raw["totals"], etas)
        self.chain.draws.append(Draw(traces, nbytes, detail))
        self.thinner.note_last_draw()

    def _rates(self, raw: dict[str, Any]) -> Array:
        """For each sequence, the rate of step 0 and then its shared rate or each step's."""
        if self.fit.prior.dynamics == "shared":
            return np.column_stack([raw["c0"], raw["c_t"][self.sequence_starts]]).ravel()
        if len(raw["c0"]) == 1:
            return np.concatenate([raw["c0"], raw["c_t"]])
        return np.insert(raw["c_t"], self.sequence_starts, raw["c0"])


def parcel_for(fit: Fit, number: int) -> Fit:
    """What a worker needs to continue one chain: no other chain, and no old draw's content."""
    chains = [Chain() for _ in fit.chains]
    chain = fit.chains[number]
    blanks = [Draw({}, draw.nbytes, None) for draw in chain.draws]
    chains[number] = Chain(chain.state, blanks, list(chain.scores))
    return replace(fit, chains=chains, catch_up=None)


def advance_parcel(parcel: Fit, number: int, threads: int, sweep: int) -> Chain:
    """Runs on a worker. Returns the new state and the new draws."""
    parcel = parcel_for(parcel, number)  # A scheduler may run a task twice on the same object.
    known = len(parcel.chains[number].draws)
    runner = Runner(parcel, number, threads)
    runner.advance_to(sweep)
    runner.store_state()
    return Chain(runner.chain.state, runner.chain.draws[known:], runner.chain.scores)
