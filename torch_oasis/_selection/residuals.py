"""A set of rows, with what the landmarks leave unexplained of each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._data import Rows, in_memory
from .._runtime.comm import Comm
from .._runtime.linalg import spans
from .._runtime.precision import widest
from .basis import Basis
from .extension import Extension

# A narrow block gets a taller tile: one that would hold this many copies of its new columns.
_COPIES = 10
_NARROWEST = 8  # columns; narrower blocks get no taller tiles, since they are padded anyway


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

    def __len__(self) -> int:
        return self.rows.count

    @property
    def features(self) -> Tensor:
        """The filled columns of the factor, which must be kept."""
        assert self.factor is not None
        return self.factor[:, : self.level]

    def points(self) -> Tensor:
        """All rows as one tensor. For pools only."""
        return next(self.rows.tiles(len(self)))[1] if len(self) else self.rows.take(self.indices)

    def to(self, dtype: torch.dtype) -> Self:
        """This pool in another precision."""
        return replace(
            self, rows=in_memory(self.points().to(dtype)), factor=self.features.to(dtype)
        )

    def advance(self, basis: Basis) -> None:
        """Account for the landmarks added since the last time."""
        for _ in self.advancing(basis):
            pass

    def advancing(self, basis: Basis) -> Iterator[tuple[Tensor, Tensor]]:
        """`advance`, showing each tile's earlier residuals and squared new features."""
        level, added = self.level, basis.size - self.level
        if not added:
            return
        for span, _, _, squares in self._extended(basis, 0 if self.factor is None else level):
            squares = squares[:, -added:]  # without a factor, the earlier columns come too
            yield self.values[span], squares
            self.values[span] -= squares.sum(1)
        check_kernel_values(self.values)
        if len(self):  # round-off must not leave a landmark enough to be chosen again
            new = basis.indices[level : basis.size]
            places = torch.searchsorted(self.indices, new).clamp_(max=len(self) - 1)
            self.values[places[self.indices[places] == new]] = 0
        self.level = basis.size

    def tiles(self, basis: Basis) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each tile's place, rows and features. The residuals must be up to date."""
        if self.factor is None and basis.size:
            return (tile[:3] for tile in self._extended(basis, 0))
        factor = self.factor if self.factor is not None else basis.cholesky.new_empty(len(self), 0)
        return ((span, x, factor[span, : basis.size]) for span, x in self.rows.tiles(self.height))

    def take(self, positions: Tensor, basis: Basis, room: Tensor | None = None) -> Self:
        """A copy of the rows at ascending positions. `room` is space for their factor."""
        if room is None:
            room = basis.cholesky.new_empty(len(positions), self.level)
        part = self._subset(positions, room)
        if self.level and self.factor is None:
            for _ in part._extended(basis, 0):
                pass
        elif self.level:
            torch.index_select(self.features, 0, positions, out=part.features)
        return part

    def shrink(self, positions: Tensor) -> Self:
        """The rows at ascending positions, moved to the front of the factor, which spoils `self`.

        No row is overwritten before it has moved, because the positions ascend.
        """
        assert self.factor is not None
        part = self._subset(positions, self.factor)
        for span in spans(len(part), self.height):
            part.features[span] = self.features.index_select(0, positions[span])
        return part

    def gather(self, comm: Comm, note: Sequence[float] = ()) -> tuple[Self, list[list[float]]]:
        """These rows joined with those of the other ranks, and every rank's note."""
        if comm.size == 1:
            return self, [list(note)]
        points = self.points()
        parts = [self.indices[:, None], self.values[:, None], self.features]
        if points.is_sparse:
            points = comm.gather(points)
        else:
            parts.append(points)
        joined, notes = comm.gather_with_note(torch.cat([p.double() for p in parts], 1), note)
        indices, values, factor, *rest = joined.split([p.shape[1] for p in parts], 1)
        return replace(
            self,
            rows=in_memory(rest[0].to(points.dtype).contiguous() if rest else points),
            indices=indices[:, 0].long(),
            values=values[:, 0].contiguous(),
            factor=factor.to(points.dtype).contiguous(),
        ), notes

    def kernel_block(self, other: "Residuals", basis: Basis) -> Tensor:
        """The block of K between two pools."""
        return basis.kernel._bind(other.points(), basis.origin)(self.points()).contiguous()

    def unexplained(self, block: Tensor, other: "Residuals") -> Tensor:
        """Turn a `kernel_block` into that of the residual matrix K − F Fᵀ, in place."""
        return block.addmm_(self.features, other.features.T, alpha=-1)

    def _subset(self, positions: Tensor, room: Tensor) -> Self:
        return replace(
            self,
            rows=in_memory(self.rows.take(positions)),
            indices=self.indices[positions],
            values=self.values[positions],
            factor=room[: len(positions)],
        )

    def _extended(self, basis: Basis, start: int) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """Each tile's place, rows, factor, and squared features from column `start` on."""
        height, d = self.height, self.rows.entries_per_row
        if self.factor is not None:  # the earlier columns only stream past, and take no room
            entries, width = height * (basis.capacity + d), max(basis.size - start, _NARROWEST)
            height = max(height, entries // (_COPIES * width + d))
        extend = Extension(basis, start, min(height, len(self)))
        spare = basis.cholesky.new_empty(height if self.factor is None else 0, basis.size)
        for span, x in self.rows.tiles(height):
            factor = spare[: len(x)] if self.factor is None else self.factor[span]
            yield span, x, factor, extend(x, factor)


def check_kernel_values(values: Tensor) -> None:
    """Refuse kernel values, or what is computed from them, that are NaN or inf."""
    if not math.isfinite(values.sum(dtype=widest(values.device))):
        raise ValueError(
            "The kernel gave NaN or inf for finite data; rescale the data, use float64 or check "
            "the kernel function."
        )
