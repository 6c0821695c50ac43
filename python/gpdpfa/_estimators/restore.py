"""From a saved file to the estimator that wrote it."""

from gpdpfa._estimators.base import adopt
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.parameters import plain, settings_of
from gpdpfa._reading.formats.npz import UNREADABLE
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage.reader import load_fit
from gpdpfa._types import PathLike


def load(path: PathLike) -> Model | GPAR:
    """Open a file written by `save` or by a checkpoint. No code in the file is ever run.

    Returns
    -------
    The fitted `Model` or `GPAR` that was saved
    """
    return load_shard(path, Shards())


def load_shard(path: PathLike, shards: Shards) -> Model | GPAR:
    with shards.together():
        fit, header = load_fit(path, shards)
        try:
            parameters = {name: plain(value) for name, value in header["parameters"].items()}
            kinds: dict[str, type[Model | GPAR]] = {"Model": Model, "GPAR": GPAR}
            kind = kinds[header["estimator"]]
            if fit.settings:
                estimator = kind(**parameters)
            else:  # Before version 5, whatever was not given was the paper's.
                estimator = kind.paper(**parameters)
                fit.settings = settings_of(estimator, {})
        except UNREADABLE as error:
            raise ValueError(f"{path} is a damaged gpdpfa model: {error}") from None
    adopt(estimator, fit)
    return estimator
