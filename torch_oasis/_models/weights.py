"""Rows that count for more, for less or for nothing."""

from dataclasses import replace

import torch
from torch import Tensor

from .._data import Shard, tile_height
from .._data.derived import Subset


def as_repeated(shard: Shard) -> tuple[Shard, Tensor | None]:
    """A weighted shard as if each row were repeated: with those moments, and no weightless rows.

    If any rows were dropped, it also returns the former global indices of the rest.
    """
    comm, weights = shard.comm, shard.weights
    assert weights is not None
    mean, variance = _moments(shard, weights)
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
    )
    return rest, comm.gather(positions + shard.offset)


def _moments(shard: Shard, weights: Tensor) -> tuple[Tensor, Tensor]:
    rows = shard.rows
    # Sums about the plain mean do not cancel, but sparse rows cannot be moved.
    shift = torch.zeros_like(shard.mean) if rows.is_sparse else shard.mean
    sums = shift.new_zeros(2, rows.width)
    for span, x in rows.tiles(tile_height(8 * rows.entries_per_row)):
        if x.is_sparse:
            (row, column), values = x.indices(), x.values().to(sums.dtype)
            sums.index_add_(1, column, weights[span][row] * torch.stack([values, values.square()]))
        else:
            centred = x - shift
            sums += weights[span] @ torch.stack([centred, centred.square()])
    first, second = shard.comm.sum(sums) / shard.comm.sum(weights.sum())
    return shift + first, (second - first.square()).clamp(min=0)
