"""A set of rows, with what the landmarks leave unexplained of each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._data import Rows, in_memory
from .._native import ColumnStats
from .._runtime import memory
from .._runtime.comm import Comm
from .._runtime.linalg import add_product
from .basis import Basis
from .extension import Shortcut, extension


@dataclass
class Residuals:
    """The paper's Δ = d − rowsum(F ∘ F) for some rows, as of the first `level` landmarks.

    The same class holds a whole shard, the tiers that oASIS cuts from it, and a round's pool.
    """

    rows: Rows
    indices: Tensor  # (n,) global and ascending
    values: Tensor  # (n,) in float64, so that tiny decrements are not lost against the diagonal
    factor: Tensor | None  # (n, at least level), or None if it is recomputed when needed
    height: int  # rows in a tile
    level: int = 0
    places: Tensor | None = None  # (n,) its rows of a factor that it shares with a larger set
    weights: Tensor | None = None  # (n,) at most 1, by which residuals are multiplied to rank them

    def __len__(self) -> int:
        return self.rows.count

    @property
    def features(self) -> Tensor:
        """The filled columns of the factor, which must be kept and not shared."""
        assert self.factor is not None and self.places is None
        return self.factor[:, : self.level]

    def points(self) -> Tensor:
        """All rows as one tensor. For pools only."""
        return next(self.rows.tiles(len(self)))[1] if len(self) else self.rows.take(self.indices)

    def widen(self, columns: int) -> None:
        """Move the factor, which must be kept and not shared, to one with more columns."""
        features = self.features
        self.factor = memory.zeros(len(self), columns, features.dtype, features.device)
        self.features.copy_(features)

    def to(self, dtype: torch.dtype) -> Self:
        """This pool in another precision."""
        return replace(
            self, rows=in_memory(self.points().to(dtype)), factor=self.features.to(dtype)
        )

    def advance(self, basis: Basis, *, greedy: bool = True) -> ColumnStats:
        """Account for the landmarks added since the last time, and tell what each of them did.

        Args:
            greedy: Whether each was the row with the largest residual. Peaks are then not counted.
        """
        level = self.level
        added = basis.size - level
        sums, maxima = self.values.new_zeros(2, added)
        stats = ColumnStats(level, sums, None if greedy else maxima)
        if self.factor is None and greedy and Shortcut.serves(basis, level):
            lower = Shortcut(basis, level)
            for span, x in self.rows.tiles(self.height):
                lower(x, self.values[span], stats)
        elif added:
            self._extend(basis, 0 if self.factor is None else level, stats)
        self.reach(basis)
        return stats

    def reach(self, basis: Basis) -> None:
        """Note that the residuals now account for the whole basis."""
        if basis.size > self.level and len(self):
            # Round-off must not leave a landmark enough to be chosen again.
            places, own = self._look_for(basis.indices[self.level : basis.size])
            self.values.index_add_(0, places, self.values[places].where(own, 0), alpha=-1)
        self.level = basis.size

    def tiles(self, basis: Basis) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each tile's place, rows and features. The residuals must be up to date."""
        if self.factor is None and basis.size:
            return self._recomputed(basis)
        factor = self.factor if self.factor is not None else basis.cholesky.new_empty(len(self), 0)
        return ((span, x, factor[span, : basis.size]) for span, x in self.rows.tiles(self.height))

    def take(self, positions: Tensor, basis: Basis, room: Tensor | None = None) -> Self:
        """A copy of the rows at ascending positions. `room` is space for their factor."""
        positions = positions.to(self.values.device)
        if room is None:
            room = basis.cholesky.new_empty(len(positions), self.level)
        part = self._subset(positions, room[: len(positions)], None)
        if self.level and self.factor is None:
            part._extend(basis, 0)
        elif self.factor is not None:
            filled = self.factor[:, : self.level]
            torch.index_select(filled, 0, self._places_of(positions), out=part.features)
        return part

    def share(self, positions: Tensor) -> Self:
        """The rows at ascending positions, which use this set's factor where it lies.

        They write only columns that this set has yet to compute, and will overwrite.
        """
        assert self.factor is not None
        positions = positions.to(self.values.device)
        return self._subset(positions, self.factor, self._places_of(positions))

    def gather(self, comm: Comm, note: Sequence[float] = ()) -> tuple[Self, list[list[float]]]:
        """These rows joined with those of the other ranks, and every rank's note."""
        if comm.size == 1:
            return self, [list(note)]
        points = self.points()
        parts = {"indices": self.indices, "values": self.values, "factor": self.features}
        if self.weights is not None:
            parts["weights"] = self.weights
        if not points.is_sparse:
            parts["points"] = points
        joined, notes = comm.gather_together(list(parts.values()), note)
        fields: dict[str, Any] = dict(zip(parts, joined, strict=True))
        rows = in_memory(comm.gather(points) if points.is_sparse else fields.pop("points"))
        return replace(self, rows=rows, **fields), notes

    def kernel_block(self, other: "Residuals", basis: Basis) -> Tensor:
        """The block of K between two pools."""
        return basis.columns(other.points())(self.points()).contiguous()

    def unexplained(self, block: Tensor, other: "Residuals") -> Tensor:
        """Turn a `kernel_block` into that of the residual matrix K − F Fᵀ, in place."""
        return add_product(block, self.features, other.features.T, -1)

    def _look_for(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        places = torch.searchsorted(self.indices, indices).clamp_(max=len(self) - 1)
        return places, self.indices[places] == indices

    def _places_of(self, positions: Tensor) -> Tensor:
        return positions if self.places is None else self.places[positions]

    def _subset(self, positions: Tensor, factor: Tensor, places: Tensor | None) -> Self:
        return replace(
            self,
            rows=in_memory(self.rows.take(positions)),
            indices=self.indices[positions],
            values=self.values[positions],
            factor=factor,
            places=places,
            weights=None if self.weights is None else self.weights[positions],
        )

    def _extend(self, basis: Basis, start: int, stats: ColumnStats | None = None) -> None:
        """Compute the columns from `start` on. With `stats`, lower the residuals by its own."""
        extend = extension(basis, start)
        d = self.rows.entries_per_row
        scratch = extend.entries_per_row(kept=self.factor is not None and self.places is None)
        height = self.height * (basis.capacity + d) // (d + scratch)
        for span, x in self.rows.tiles(height if scratch else self.rows.tallest(height)):
            values = self.values[span] if stats else None
            if self.places is not None:
                extend(x, self.factor, values, stats, self.places[span])
            else:
                extend(x, None if self.factor is None else self.factor[span], values, stats)

    def _recomputed(self, basis: Basis) -> Iterator[tuple[slice, Tensor, Tensor]]:
        extend = extension(basis, 0)
        spare = basis.cholesky.new_empty(min(self.height, len(self)), basis.size)
        for span, x in self.rows.tiles(self.height):
            extend(x, factor := spare[: len(x)])
            yield span, x, factor


def check_kernel_values(values: Tensor) -> None:
    """Refuse kernel values, or what is computed from them, that are NaN or inf."""
    # A sum is the quickest test, but can overflow by itself.
    if not (math.isfinite(values.sum()) or values.isfinite().all()):
        raise ValueError(
            "The kernel gave NaN or inf for finite data; rescale the data, use float64 or check "
            "the kernel function."
        )
