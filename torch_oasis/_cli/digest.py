"""A hash of the data that is the same for any split of its rows, to match checkpoints with."""

from typing import Any

import numpy as np
from torch import Tensor


class Digest:
    """The hash of the rows that it has been shown."""

    def __init__(self) -> None:
        self.value = 0

    def add(self, x: Tensor, numbers: Any) -> None:
        """Take in a tile, whose rows have the given numbers."""
        if x.is_sparse:
            rows, columns = x.indices().numpy()
            self.value += of_entries(x.values().numpy(), numbers[rows], columns)
        else:
            self.value += of_entries(x.numpy(), numbers[:, None], np.arange(x.shape[1]))


def of_entries(values: Any, rows: Any, columns: Any) -> int:
    """The sum, modulo 2⁶⁴, of a hash of each value with its row and column."""
    bits = values.astype(np.float64).view(np.uint64)
    bits += (rows.astype(np.uint64) << np.uint64(24)) + np.asarray(columns, dtype=np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        bits ^= bits >> np.uint64(31)
        bits *= np.uint64(multiplier)
    return int(bits.sum())
