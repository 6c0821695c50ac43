"""The processes that share one chain: this one alone, or the ranks of an MPI communicator."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from gpdpfa._sampling import core
from gpdpfa._types import Array

T = TypeVar("T")
_SHARED = "_raised_on_all_ranks"


class Shards:
    """Whatever communicates is collective: all ranks must call it."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def feature_range(self, n_features: int) -> range:
        starts = core.block_starts(n_features)
        first, end = ((len(starts) - 1) * i // self.size for i in (self.rank, self.rank + 1))
        return range(starts[first], starts[end])

    def add(self, array: Array) -> None:
        if self.size > 1:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, array)

    def everyones(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def to_first(self, value: T) -> Iterator[T]:
        """On rank 0, yields each rank's value in turn, holding one at a time."""
        if self.rank > 0:
            self.comm.ssend(value, dest=0)
            return
        yield value
        for rank in range(1, self.size):
            yield self.comm.recv(source=rank)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raises the first rank's error on all ranks. The body must not communicate."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        for error_of_rank in self.everyones(failure):
            if error_of_rank is not None:
                error_of_rank.__dict__[_SHARED] = True
                raise error_of_rank

    @staticmethod
    def was_shared(error: BaseException) -> bool:
        """Whether `together` raised it, so that all ranks have it."""
        return _SHARED in vars(error)
