"""The rows on which settings are chosen, and what is known of each column over all rows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard, in_memory, tile_height
from ..._data.moments import moments
from ..._runtime.devices import move
from ..._runtime.precision import HOST
from .outliers import varies
from .problem import Problem


class Sample(NamedTuple):
    """The same on every rank, on the host, and in float64."""

    points: Tensor  # (s, d), dense or sparse
    problem: Problem
    deviations: Tensor  # (d,) over all rows; 0 for a column that varies only by round-off
    extremes: Tensor  # (2, d), the least and the greatest value in all rows
    total: int  # the distinct rows that have weight


def take_sample(shard: Shard, problem: Problem, count: int, seed: int) -> Sample:
    """Up to `count` rows that follow the weights and hold every class.

    They are drawn from the rows in an order that their values define. So the sample is the same
    however the rows are ordered, repeated or shared out, and whatever the columns' units.
    """
    comm = shard.comm
    mean, variance = moments(shard.rows, comm, problem.weights)
    deviations = variance.sqrt() * varies(mean, variance.sqrt(), shard.rows.dtype)
    keys, extremes = _survey(shard, problem, mean, deviations)
    order = comm.broadcast(comm.gather(keys).argsort(stable=True))
    whole = problem.gather(comm).take(order)
    drawn, weights = whole.sample(count, seed)
    points = move(shard.look_up(order[drawn], shard.rows.take), HOST, torch.float64)
    part = whole.take(drawn)._replace(weights=weights)
    return Sample(
        points.coalesce() if points.is_sparse else points,
        part.map(_on_host),
        _on_host(deviations),
        _on_host(extremes),
        int(whole.weights.count_nonzero()),
    )


def batch(points: Tensor, problem: Problem, count: int, seed: int) -> tuple[Tensor, Problem]:
    """Part of a sample, with weights that are 1 for a typical observation."""
    positions, weights = problem.sample(count, seed)
    part = problem.take(positions)
    unit = (weights.square() / part.copies).sum() / weights.sum()
    return in_memory(points).take(positions), part._replace(weights=weights / unit)


def _survey(
    shard: Shard, problem: Problem, mean: Tensor, deviations: Tensor
) -> tuple[Tensor, Tensor]:
    """A random projection of each standardised row and its targets, and the columns' extremes."""
    rows = shard.rows
    random = np.random.default_rng(0)
    direction = mean.new_tensor(random.normal(size=rows.width))
    direction = torch.where(deviations > 0, direction / deviations, 0)
    keys = problem.targets @ mean.new_tensor(random.normal(size=problem.targets.shape[1]))
    lowest = mean.clone()
    highest = mean.clone()
    for span, x in rows.tiles(tile_height(4 * rows.entries_per_row, rows.device)):
        if x.is_sparse:
            row, column = x.indices()
            keys[span].index_add_(0, row, x.values() * direction[column])
            continue
        keys[span] += (x - mean) @ direction
        if len(live := x[problem.weights[span] > 0]):
            lowest = lowest.minimum(live.amin(0))
            highest = highest.maximum(live.amax(0))
    lowest = shard.comm.gather(lowest[None]).amin(0)
    highest = shard.comm.gather(highest[None]).amax(0)
    return keys, torch.stack([lowest, highest])


def _on_host(tensor: Tensor) -> Tensor:
    return move(tensor, HOST, torch.float64 if tensor.is_floating_point() else None)
