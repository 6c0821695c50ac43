"""From flags, and with --auto from the data, to a model's parameters."""

from argparse import Namespace
from typing import Any

from gpdpfa._checks import positive
from gpdpfa._choices import PER_FACTOR, UNDIRECTED
from gpdpfa._data.observations import Data
from gpdpfa._estimators.suggestion import Choice, choices, factors_for_wide, is_wide
from gpdpfa._sampling.settings import as_periods
from gpdpfa._sampling.shards import Shards

AUTO_CHAINS = 4
_PARAMETERS = {
    "factors": "n_factors",
    "likelihood": "likelihood",
    "dynamics": "dynamics",
    "innovation": "innovation",
    "transitions": "transitions",
    "tensor": "tensor",
    "eta": "eta",
    "learn_eta": "learn_eta",
    "early_stopping": "early_stopping",
    "max_time": "max_time",
    "burnin": "n_burnin",
    "samples": "n_samples",
    "thin": "thin",
    "chains": "n_chains",
    "seed": "random_state",
}


def given(arguments: Namespace) -> dict[str, Any]:
    """Those that the user gave and that shape the result."""
    found = {
        name: value
        for flag, name in _PARAMETERS.items()
        if (value := getattr(arguments, flag)) is not None
    }
    if arguments.binary and found.setdefault("likelihood", "bernoulli") != "bernoulli":
        raise ValueError(f"--binary cannot be combined with --likelihood {arguments.likelihood}")
    if arguments.tensor and arguments.undirected:
        found["tensor"] = UNDIRECTED
    if arguments.draw_memory is not None:
        found["max_draw_memory"] = 1e9 * positive("--draw-memory", arguments.draw_memory)
    if arguments.seasons is not None:
        found["seasons"] = (
            as_periods([period for part in arguments.seasons for period in part]) or None
        )
    if arguments.max_time is not None:
        positive("--max-time", arguments.max_time)
    return found


def machine(arguments: Namespace, shards: Shards) -> dict[str, Any]:
    threads = arguments.threads or (1 if shards.size > 1 else None)
    return {"n_threads": threads, "n_jobs": arguments.jobs, "progress": not arguments.quiet}


def completed(
    settings: dict[str, Any], data: Data, *, auto: bool
) -> tuple[dict[str, Any], list[str]]:
    """The settings, and what to say of them."""
    open_choices = {name: choice for name, choice in choices(data).items() if name not in settings}
    if settings.get("transitions"):
        open_choices.pop("seasons", None)
    if settings.get("dynamics") == "static" or data.n_features == 1:
        open_choices.pop("innovation", None)
    if "learn_eta" in open_choices and ("eta" in settings or not open_choices["learn_eta"].value):
        del open_choices["learn_eta"]
    if not auto:
        ignored = [
            choice.reason
            for name, choice in open_choices.items()
            if choice.value == "negative_binomial" or (name == "seasons" and choice.value)
        ]
        return settings, [
            f"This fit ignores that {', and that '.join(ignored)}; --auto would heed it."
        ] * bool(ignored)
    if (
        "n_factors" not in settings
        and is_wide(data)
        and not settings.keys() & {"tensor", "transitions"}
    ):
        open_choices["n_factors"] = factors_for_wide(data)
    if "n_chains" not in settings:
        open_choices["n_chains"] = Choice(
            AUTO_CHAINS, "several chains show which factors are stable"
        )
    if not settings.keys() & {"early_stopping", "n_burnin", "n_samples"}:
        open_choices["early_stopping"] = Choice(
            True, "the run ends once more sweeps would hardly pay"
        )
    lines = [
        f"Chose {_spelled(name, one.value)}: {one.reason}." for name, one in open_choices.items()
    ]
    lines += ["Pass any of these flags to override it."] * bool(lines)
    return {name: choice.value for name, choice in open_choices.items()} | settings, lines


def _spelled(name: str, value: Any) -> str:
    flag = f"--{name.removeprefix('n_').replace('_', '-')}"
    if value == PER_FACTOR:
        return "--per-factor-eta"
    if value is True:
        return flag
    return f"{flag} {','.join(map(str, value)) if isinstance(value, tuple) else str(value).lower()}"
