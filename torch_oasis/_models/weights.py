"""Rows that count for more, for less or for nothing."""

from dataclasses import replace

from torch import Tensor

from .._data import Shard
from .._data.derived import Subset
from .._data.moments import moments


def as_repeated(shard: Shard) -> tuple[Shard, Tensor | None]:
    """A weighted shard as if each row were repeated: with those moments, and no weightless rows.

    If any rows were dropped, it also returns the former global indices of the rest.
    """
    comm = shard.comm
    weights = shard.weights
    assert weights is not None
    mean, variance = moments(shard.rows, comm, weights)
    shard = replace(shard, mean=mean, variance=variance)
    positions = weights.nonzero()[:, 0]
    counts = comm.gather_json(len(positions))
    if sum(counts) == shard.total:
        return shard, None
    rest = replace(
        shard,
        rows=Subset(shard.rows, positions),
        offset=sum(counts[: comm.rank]),
        total=sum(counts),
        targets=None if shard.targets is None else shard.targets[positions],
        weights=weights[positions],
        groups=None if shard.groups is None else shard.groups[positions],
    )
    return rest, comm.gather(positions + shard.offset)
