"""The processes that share one chain: this one alone, or the ranks of an MPI communicator."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from gpdpfa._sampling import core
from gpdpfa._types import Array

T = TypeVar("T")
_NARROWEST_FIRST = ["baseline", "avx2", "avx512"]
_LONGEST_SUM = 1 << 27  # Numbers in one message
_SHARED = "_raised_on_all_ranks"


def share_of(n_features: int, rank: int, size: int) -> range:
    starts = core.block_starts(n_features)
    first, end = ((len(starts) - 1) * i // size for i in (rank, rank + 1))
    return range(starts[first], starts[end])


@cache
def _own_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def _private(comm: Any) -> Any:
    """A duplicate, so that no message of the caller's is taken for one of ours.

    It is kept on the original and freed with it. Its pickled messages may pass 2 GiB.
    """
    from mpi4py.util import pkl5

    if comm.Get_attr(_own_key()) is None:
        comm.Set_attr(_own_key(), comm.Dup())
    return pkl5.Intracomm(comm.Get_attr(_own_key()))


class Shards:
    """Whatever communicates is collective: all ranks must call it. So is making one."""

    def __init__(self, comm: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.comm: Any = _private(comm) if self.size > 1 else None
        # The widest that every rank has: random streams differ with the width of a vector.
        self.instruction_set = (
            min(self.everyones(core.instruction_set), key=_NARROWEST_FIRST.index)
            if self.size > 1
            else None
        )

    def feature_range(self, n_features: int) -> range:
        return share_of(n_features, self.rank, self.size)

    def add(self, array: Array) -> None:
        if self.size > 1:
            from mpi4py import MPI

            assert array.flags.c_contiguous  # Or the sums would go into a copy.
            flat = array.reshape(-1)
            for start in range(0, len(flat), _LONGEST_SUM):
                self.comm.Allreduce(MPI.IN_PLACE, flat[start : start + _LONGEST_SUM])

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
