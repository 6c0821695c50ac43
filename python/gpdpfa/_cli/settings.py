"""From flags to a model's parameters, and from a fit's choices back to flags."""

from argparse import Namespace
from typing import Any

from gpdpfa._checks import positive
from gpdpfa._choices import DYNAMICS_OF_SERIES, PER_FACTOR, UNDIRECTED
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._sampling.settings import Setting, as_periods
from gpdpfa._sampling.shards import Shards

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


def of_series(parameters: dict[str, Any]) -> dict[str, Any]:
    """Those that apply to `GPAR`."""
    known = set(GPAR().get_params())
    if parameters.get("dynamics") not in DYNAMICS_OF_SERIES:
        known.remove("dynamics")
    return {name: value for name, value in parameters.items() if name in known}


def machine(arguments: Namespace, shards: Shards) -> dict[str, Any]:
    threads = arguments.threads or (1 if shards.size > 1 else None)
    return {"n_threads": threads, "n_jobs": arguments.jobs, "progress": not arguments.quiet}


def choices_as_flags(settings: dict[str, Setting]) -> list[str]:
    lines = [
        f"Chose {_spelled(name, setting.value)}: {setting.reason}."
        for name, setting in settings.items()
        if setting.is_chosen
    ]
    return [*lines, "Pass any of these flags to override it."] if lines else []


def _spelled(name: str, value: Any) -> str:
    flag = f"--{name.removeprefix('n_').replace('_', '-')}"
    if value == PER_FACTOR:
        return "--per-factor-eta"
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    return f"{flag} {','.join(map(str, value)) if isinstance(value, tuple) else str(value).lower()}"
