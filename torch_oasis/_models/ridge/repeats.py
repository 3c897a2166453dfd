"""Identical rows, which validation must not take for independent evidence.

Rows with the same features and targets become one row with their summed weight. That leaves the
fit as it is, and leaving the row out then leaves out all its copies. The exception is a table of
a few discrete columns, whose rows coincide by chance: new rows will repeat them too, so each of
them counts as an observation of its own.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data import Rows, Shard, tile_height
from ..._runtime.precision import HOST

_SAMPLE = 1024  # distinct rows, by which the columns are judged
_WIDEST = 1024  # columns; wider rows do not coincide by chance
_FEWEST_MEASUREMENTS = 10  # fewer values may all differ by chance
_LIKELY = 0.02  # the number of other rows that chance must be expected to make equal to a row


class Observations(NamedTuple):
    """This rank's `(n,)` parts of a `Problem`. One of some identical rows has all their weight."""

    weights: Tensor
    copies: Tensor
    groups: Tensor | None


def merge_repeats(shard: Shard) -> Observations:
    """Find the identical rows of all ranks, by one pass that hashes them."""
    assert shard.targets is not None
    comm = shard.comm
    ones = shard.mean.new_ones(shard.rows.count)
    given = comm.gather(ones if shard.weights is None else shard.weights)
    targets = shard.targets.reshape(len(ones), math.prod(shard.targets.shape[1:]))
    live = given.nonzero()[:, 0]
    groups = None
    if shard.groups is not None:
        groups = _numbered(comm.gather(shard.groups), live)
        live = live[groups[live].argsort(stable=True)]  # copies join the lowest of their groups
    points = comm.gather(_hash_rows(shard.rows))[live]
    keys = points + comm.gather(_hash(targets, _multipliers(targets, seed=1)))[live]
    kinds, first = _distinct(keys)

    # Whole weights count rows, so that weighting a row and repeating it are the same.
    is_whole = not (given % 1).any()
    counts = _totals(kinds, given[live] if is_whole else torch.ones_like(given[live]), len(first))
    copies = torch.ones_like(given)
    if counts.max() > 1:
        by_chance = _coincide_by_chance(shard, targets, live[first], points[first])
        if groups is None:
            copies[live[first]] = torch.where(by_chance, _reduced(counts), 1)
        else:
            kinds, first = _distinct(keys + by_chance[kinds] * groups[live])
    weights = torch.zeros_like(given)
    weights[live[first]] = _totals(kinds, given[live], len(first))
    if groups is not None:
        groups = _numbered(groups, live[first])
    own = slice(shard.offset, shard.offset + shard.rows.count)
    return Observations(weights[own], copies[own], None if groups is None else groups[own])


def _numbered(labels: Tensor, live: Tensor) -> Tensor:
    """Each row's place among the labels of the `live` rows."""
    present = labels[live].unique()
    if len(present) < 2:
        raise ValueError(
            "groups puts all distinct rows in one group, so none can be left out; pass at least "
            "two different labels, or no groups."
        )
    return torch.searchsorted(present, labels)


def _distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Each key's place among the distinct ones, and where each of those first occurs."""
    distinct, kinds = keys.unique(return_inverse=True)
    positions = torch.arange(len(keys), device=keys.device)
    first = torch.full_like(distinct, len(keys)).scatter_reduce_(0, kinds, positions, "amin")
    return kinds, first


def _totals(kinds: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros(count).index_add_(0, kinds, values)


def _reduced(counts: Tensor) -> Tensor:
    """Counts without the factor that repeating the whole table gives. Equal ones are a design."""
    whole = counts.clamp(max=2.0**53).long().to(HOST).numpy()
    return counts if whole.min() == whole.max() else counts / int(np.gcd.reduce(whole))


def _coincide_by_chance(shard: Shard, targets: Tensor, distinct: Tensor, points: Tensor) -> Tensor:
    """Whether the repeats of each distinct row are coincidences, and not copies.

    Args:
        targets: This rank's.
        distinct: The global indices of the distinct rows, in random order.
        points: The hashes of their features.
    """
    never = torch.zeros_like(points, dtype=torch.bool)
    if shard.rows.width > _WIDEST:
        return never
    x = shard.look_up(distinct[:_SAMPLE], shard.rows.take).to_dense().to(HOST).numpy()
    y = shard.look_up(distinct[:_SAMPLE], targets.__getitem__).to(HOST).numpy()
    frequencies = [np.unique(column, return_counts=True)[1] / len(x) for column in x.T]
    _, places, outcomes = points.unique(return_inverse=True, return_counts=True)
    has_other_targets = outcomes[places] > 1
    is_lookup = max(map(len, frequencies)) <= 2 and not has_other_targets.any()
    if _holds_measurements(x) or (_holds_measurements(y) and not is_lookup):
        return never
    # If the columns were independent, two rows would be equal with a chance of about e^−entropy.
    entropy = -sum(float(each @ np.log(each)) for each in frequencies)
    return has_other_targets | (len(distinct) * math.exp(-entropy) >= _LIKELY)


def _holds_measurements(table: np.ndarray) -> bool:
    """Whether some column has another value in most rows."""
    values = 1 + np.count_nonzero(np.diff(np.sort(table, 0), axis=0), axis=0)
    return bool(values.max() > max(_FEWEST_MEASUREMENTS, 0.8 * len(table)))


def _hash_rows(rows: Rows) -> Tensor:
    like = torch.empty(0, rows.width, dtype=rows.dtype, device=rows.device)
    multipliers = _multipliers(like, seed=0)
    hashes = multipliers.new_empty(rows.count)
    for span, x in rows.tiles(tile_height(16 * rows.entries_per_row, rows.device)):
        hashes[span] = _hash(x, multipliers)
    return hashes


def _multipliers(like: Tensor, seed: int) -> Tensor:
    """An odd number for each 32 bits of a row."""
    shape = (like.shape[1], like.element_size() // 4)
    drawn = np.random.default_rng(seed).integers(-(2**63), 2**63 - 1, shape)
    return torch.from_numpy(drawn | 1).to(like.device)


def _hash(x: Tensor, multipliers: Tensor) -> Tensor:
    """64 bits for each row. Integer sums wrap around, and do not depend on their order."""
    values = (x.values() if x.is_sparse else x) + 0  # which turns −0.0 into 0.0
    words = values.reshape(-1).view(torch.int32).view(*values.shape, multipliers.shape[1])
    words ^= (words >> 16) & 0xFFFF  # round numbers end in zeros, which a product would keep
    if not x.is_sparse:
        return words.long().mul_(multipliers).flatten(1).sum(1)
    rows, columns = x.indices()
    return _totals(rows, (words * multipliers[columns]).sum(1), len(x))
