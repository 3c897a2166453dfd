"""What a preparation learns from the training rows: levels, values for gaps, and cycles."""

import math
from collections import Counter
from typing import Any

import numpy as np
import torch

from .._data import Rows, tile_height
from .._runtime.comm import Comm
from .features import PERIODS, Preparation

MOST_LEVELS = 256  # of one column
MOST_LEVELS_IN_ALL = 1024  # of the columns that have more than a few
FEW_LEVELS = 32  # up to here, even a category of one row is kept
FEWEST_ROWS = 3  # of a category among more than that
_FEWEST_IDENTIFIERS = 10  # fewer texts may all differ by chance
_SAMPLE_ROWS = 20_000
_SAMPLE_ENTRIES = 1 << 21


def are_identifiers(counts: Counter[Any]) -> bool:
    """Whether nearly every row has a value of its own."""
    return len(counts) >= max(_FEWEST_IDENTIFIERS, 0.9 * counts.total())


def common_levels(columns: dict[str, Counter[str]]) -> dict[str, list[str]]:
    """The categories that get a feature, from each column's counts. Identifiers have none."""
    columns = {name: Counter() if are_identifiers(each) else each for name, each in columns.items()}
    large = sum(len(counts) > FEW_LEVELS for counts in columns.values())
    most = min(max(MOST_LEVELS_IN_ALL // max(large, 1), FEW_LEVELS), MOST_LEVELS)
    return {name: _commonest(counts, most) for name, counts in columns.items()}


def _commonest(counts: Counter[str], most: int) -> list[str]:
    levels = sorted(counts, key=lambda level: (-counts[level], level))
    if len(levels) > FEW_LEVELS:
        repeats = math.gcd(*counts.values())  # giving every row twice changes nothing
        levels = [level for level in levels if counts[level] >= FEWEST_ROWS * repeats]
    return sorted(levels[:most])


def learn_means(preparation: Preparation, coded: Rows, comm: Comm) -> None:
    """Let a gap take the mean of each feature, over the rows of all ranks."""
    sums = np.zeros(len(preparation.owners))
    counts = np.zeros_like(sums)
    for _, tile in coded.tiles(tile_height(4 * len(sums))):
        x = preparation.one_hot(tile).numpy()
        present = ~np.isnan(x)
        sums += x.sum(0, np.float64, where=present)
        counts += present.sum(0)
    sums, counts = comm.sum(torch.from_numpy(np.stack([sums, counts]))).numpy()
    preparation.fill = (sums / counts.clip(1)).tolist()


def learn_defaults(preparation: Preparation, coded: Rows, comm: Comm) -> None:
    """Choose the treatment of gaps and dates that suits prediction, over the rows of all ranks.

    A gap takes the column's median, or no category, and is flagged if the training rows have
    any. Dates get the cycles that they resolve.
    """
    counts = comm.gather_json(coded.count)
    offset = sum(counts[: comm.rank])
    total = sum(counts)
    stride = math.ceil(total / min(max(_SAMPLE_ENTRIES // coded.width, 256), _SAMPLE_ROWS))
    gaps = torch.zeros(coded.width, dtype=torch.int64, device=coded.device)
    largest = torch.full((1, coded.width), math.nan, dtype=coded.dtype, device=coded.device)
    parts = [largest[:0]]
    for span, tile in coded.tiles(tile_height(coded.width)):
        parts.append(tile[-(offset + span.start) % stride :: stride].clone())
        if tile.sum().isnan():
            gaps += tile.isnan().sum(0)
            largest = largest.fmax(torch.from_numpy(np.fmax.reduce(tile.numpy(), 0)))
    sample = comm.gather(torch.cat(parts))
    # The sample can miss every value of a column that is nearly empty.
    medians = sample.nanmedian(0).values
    medians = medians.where(~medians.isnan(), comm.gather(largest).nanmedian(0).values)
    columns = zip(preparation.columns, medians.nan_to_num().tolist(), comm.sum(gaps), strict=True)
    preparation.fill = []
    for place, (name, median, missing) in enumerate(columns):
        levels = preparation.levels.get(name)
        preparation.fill += [median] if levels is None else [0.0] * len(levels)
        if 0 < missing < total and levels != []:
            preparation.flagged.append(name)
        if name in preparation.dates:
            preparation.cycles += [[name, each] for each in _cycles(sample[:, place].numpy())]


def _cycles(days: Any) -> list[str]:
    """The periods that the dates go through twice, in steps of less than half a period."""
    steps = np.diff(np.unique(days[~np.isnan(days)]))
    span = steps.sum()
    return [name for name, each in PERIODS.items() if span >= 2 * each and steps.min() < each / 2]
