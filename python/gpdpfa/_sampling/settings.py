"""Validated settings: what is sampled, and which sweeps are kept."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpdpfa._checks import one_of, positive, switch, whole
from gpdpfa._choices import DYNAMICS, LIKELIHOODS, MONTH, PER_FACTOR, UNDIRECTED

GIVEN = "given"
DEFAULT = "the default"
FIT_SUMS = "add each step's rows up, as Dataset.sums() does, or on the command line --sums"


class Setting(NamedTuple):
    value: Any
    reason: str  # GIVEN, DEFAULT, or what in the data led to it

    @property
    def is_chosen(self) -> bool:
        return self.reason not in (GIVEN, DEFAULT)


@dataclass
class Prior:
    """Mirrors `gpdpfa::Prior`."""

    n_factors: int
    likelihood: str
    dynamics: str
    innovation: float
    eta: float
    e0: float
    f0: float
    theta_start: float
    start_rate: tuple[float, float] | None = None
    lambda_prior: tuple[float, float] | None = None
    fixed_lambda: float | None = None
    seasons: Any = ()  # Becomes a tuple of periods
    transitions: bool = False
    tensor: bool | str = False
    learn_eta: bool | str = False
    rows: bool = False  # Whether a step has several, which the sampler then goes by

    def __post_init__(self) -> None:
        self.n_factors = whole("n_factors", self.n_factors, 1, 65_535)
        one_of("likelihood", self.likelihood, LIKELIHOODS)
        one_of("dynamics", self.dynamics, DYNAMICS)
        self.innovation = positive("innovation", self.innovation, or_zero=True)
        for name in ("eta", "e0", "f0", "theta_start"):
            setattr(self, name, positive(name, getattr(self, name)))
        for name in ("innovation", "eta", "e0", "f0", "theta_start"):
            value = getattr(self, name)
            if value != 0 and not 1e-12 <= value <= 1e12:
                raise ValueError(f"{name} must lie between 1e-12 and 1e12, not {value!r}")
        if self.innovation > 0 and self.dynamics == "static":
            raise ValueError("innovation must be 0 with dynamics='static', which has no chain")
        self.seasons = as_periods(self.seasons)
        self.transitions = switch("transitions", self.transitions)
        self.tensor = _switch_or(UNDIRECTED, "tensor", self.tensor)
        self.learn_eta = _switch_or(PER_FACTOR, "learn_eta", self.learn_eta)
        if self.transitions and self.dynamics == "static":
            raise ValueError(
                "transitions cannot be combined with dynamics='static', which has no chain"
            )
        self.check_covariates(bool(self.seasons))
        if switch("rows", self.rows) and (option := self.obstacle_to_rows):
            raise ValueError(f"{option} cannot be combined with several rows in a step: {FIT_SUMS}")

    @property
    def obstacle_to_rows(self) -> str | None:
        obstacles = {
            "likelihood='negative_binomial'": self.bursts,
            "transitions": self.transitions,
            "tensor": self.tensor,
        }
        return next((name for name, is_on in obstacles.items() if is_on), None)

    def check_covariates(self, present: bool) -> None:
        if present and self.transitions:
            raise ValueError("transitions cannot be combined with seasons or covariates")

    @property
    def is_series(self) -> bool:
        """Whether it is GPAR's, whose one weight has a prior in place of the gamma process."""
        return self.lambda_prior is not None

    @property
    def eta_per_factor(self) -> bool:
        return self.learn_eta == PER_FACTOR

    @property
    def undirected(self) -> bool:
        return self.tensor == UNDIRECTED

    @property
    def bursts(self) -> bool:
        return self.likelihood == "negative_binomial"

    @property
    def takes_ones(self) -> bool:
        return self.likelihood == "bernoulli"

    @property
    def binary(self) -> bool:
        """Whether a step's cells are 0 or 1. The sums of binary rows are counts."""
        return self.takes_ones and not self.rows


def _switch_or(word: str, name: str, value: object) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, str) or value != word:
        raise ValueError(f"{name} must be True, False or {word!r}, not {value!r}")
    return word


def as_periods(seasons: Any) -> tuple[int | str, ...]:
    periods = [] if seasons is None else np.ravel(np.array(seasons, object)).tolist()
    steps = [
        int(p) if isinstance(p, float) and p.is_integer() else p for p in periods if p != MONTH
    ]
    name = f"seasons: a period, if it is not {MONTH!r}, is in steps and"
    return (*sorted({whole(name, period, 2) for period in steps}), *[MONTH] * (MONTH in periods))


@dataclass
class Schedule:
    n_burnin: int
    n_samples: int
    thin: int

    def __post_init__(self) -> None:
        self.n_burnin = whole("n_burnin", self.n_burnin, 0)
        self.n_samples = whole("n_samples", self.n_samples)
        self.thin = whole("thin", self.thin)

    @property
    def last_sweep(self) -> int:
        return self.n_burnin + self.n_samples * self.thin

    def draws_by(self, sweep: int) -> int:
        return max(sweep - self.n_burnin, 0) // self.thin
