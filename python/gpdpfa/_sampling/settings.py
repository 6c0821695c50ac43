"""Validated settings: what is sampled, and which sweeps are kept."""

from dataclasses import dataclass

from gpdpfa._checks import one_of, positive, whole

LIKELIHOODS = ("poisson", "bernoulli")
DYNAMICS = ("per_step", "shared", "static")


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

    @property
    def binary(self) -> bool:
        return self.likelihood == "bernoulli"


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
