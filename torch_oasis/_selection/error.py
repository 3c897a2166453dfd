"""The relative Frobenius error of a Nyström approximation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data import Rows, Shard, in_memory, open_shard
from .._runtime import checks
from .._runtime.collective import collective
from .._runtime.comm import Group
from .._runtime.precision import full_precision, widest
from .result import Selection

_BLOCK = 1024
_PAIRS = 128


def approximation_error(
    selection: Selection,
    data: Any,
    *,
    num_entries: int | None = None,
    seed: int = 0,
    group: Group = None,
) -> float:
    """The relative error ‖K − Φ Φᵀ‖ / ‖K‖ in the Frobenius norm. K is never held whole.

    Args:
        selection: From `select_landmarks`.
        data: `(n, d)` rows, which need not be those it was chosen from; or the precomputed matrix.
        num_entries: Estimate from this many random entries, as the paper does with 100,000. By
            default all n² are used. A sample can miss error that sits in a few entries.
        seed: Fixes the sample.
        group: A `torch.distributed` group; `data` is then this rank's shard.

    Example:
        >>> x = torch.eye(4)
        >>> approximation_error(select_landmarks(x, 3, "linear"), x)
        0.5
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"Got a {type(selection).__name__}; pass the result of select_landmarks.")
    like = selection.cholesky
    with collective(group, like.device) as comm, full_precision(like.device):
        if num_entries is not None:
            num_entries = checks.count("num_entries", num_entries)
        seed = checks.count("seed", seed, minimum=0)
        comm.agree(num_entries=num_entries, seed=seed, landmarks=selection.rank)
        names = selection._column_names
        width = selection._feature_map(like.dtype).in_features
        shard = open_shard(
            data, comm, names=names, width=width, dtype=like.dtype, device=like.device
        )
        matrix = _Matrix(selection, shard)
        sums = matrix.exact() if num_entries is None else matrix.sampled(num_entries, seed)
        error, norm = comm.sum(sums).tolist()
    return math.sqrt(error / norm) if norm else 0.0


class _Matrix:
    """Squared sums of K − Φ Φᵀ and of K, over this rank's part of the entries."""

    def __init__(self, selection: Selection, shard: Shard) -> None:
        self._shard = shard
        self._features = selection._feature_map(shard.rows.dtype)
        self._kernel, self._points = selection.kernel._for_selection(shard)
        self._sums = torch.zeros(2, dtype=widest(shard.rows.device), device=shard.rows.device)

    def exact(self) -> Tensor:
        shard = self._shard
        size = self._shard.rows.dtype.itemsize
        # Each group of columns costs a pass over the rows, so groups are as wide as memory allows.
        per_row = size * (shard.rows.entries_per_row + len(self._features.projection))
        room = min(each for (each,) in shard.comm.exchange([shard.memory_limit]))
        group = max(int(room / (8 * per_row)), _BLOCK)
        for first in range(0, shard.total, group):
            indices = torch.arange(first, min(first + group, shard.total), device=self._sums.device)
            points, features = self._at(indices)
            blocks = [(self._kernel._bind(y), features[span]) for span, y in points.tiles(_BLOCK)]
            for span, x, own in self._features.tiles(shard.rows):
                x = x if self._points is shard else self._points.rows.take(_range(span, x.device))
                for block, other in blocks:
                    exact = block(x)
                    self._add(exact, torch.addmm(exact, own, other.T, alpha=-1))
        return self._sums

    def sampled(self, count: int, seed: int) -> Tensor:
        shard = self._shard
        comm = self._shard.comm
        random = np.random.default_rng(seed)
        for first in range(0, count, 16 * _BLOCK):
            pairs = random.integers(shard.total, size=(2, min(16 * _BLOCK, count - first)))
            entries = torch.as_tensor(pairs, device=self._sums.device)
            indices, places = entries.unique(return_inverse=True)
            points, features = self._at(indices)
            for left, right in places.split(_PAIRS, 1)[comm.rank :: comm.size]:
                exact = self._kernel._bind(points.take(right))(points.take(left)).diagonal()
                self._add(exact, exact - (features[left] * features[right]).sum(1))
        return self._sums

    def _at(self, indices: Tensor) -> tuple[Rows, Tensor]:
        rows = self._shard.take(indices)
        points = rows if self._points is self._shard else self._points.take(indices)
        return in_memory(points), self._features(rows)

    def _add(self, exact: Tensor, difference: Tensor) -> None:
        for total, values in zip(self._sums, (difference, exact), strict=True):
            total += torch.linalg.vector_norm(values, dtype=total.dtype).square()


def _range(span: slice, device: torch.device) -> Tensor:
    return torch.arange(span.start, span.stop, device=device)
