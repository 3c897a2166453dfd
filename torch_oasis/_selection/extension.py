"""The step that takes nearly all the time: new columns of F = C L⁻ᵀ for a tile of rows."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._native import ColumnStats, Fused
from .._runtime.linalg import PANEL, invert, spans
from ..kernels._expansion import Expansion
from .basis import Basis

_VECTOR_BYTES = 32
# Below this width a float64 product is faster into columns. A float32 one prefers rows.
_NARROW = 200
_COPIES = 10  # of a tile's new columns, that tensor operations are allowed room for
_MARGIN = 1e10  # times eps, that a pivot must exceed for the shortcut; float32 has no such room


class Extension(ABC):
    """Block forward substitution for some landmarks, the last of the basis."""

    @abstractmethod
    def __call__(
        self,
        x: Tensor,
        factor: Tensor | None,
        residuals: Tensor | None = None,
        stats: ColumnStats | None = None,
        places: Tensor | None = None,
    ) -> None:
        """Compute the new columns for the rows `x`.

        Args:
            factor: Has the earlier columns, and takes the new. With None, all must be new.
            residuals: Are lowered by the columns of `stats`, which records how.
            places: Where the rows are in `factor`, in ascending order, if it has others too.
        """

    @abstractmethod
    def entries_per_row(self, kept: bool) -> int:
        """The scratch space that a row of a tile takes, with or without rows of a factor to use."""


def extension(basis: Basis, start: int) -> Extension:
    """The extension by the landmarks from `start` on."""
    fused = basis.columns(basis.points(start)).fused(basis.cholesky)
    return _Compiled(fused, basis, start) if fused else _Torch(basis, start)


class Shortcut:
    """Lowers the residuals of rows that keep no factor, without computing its earlier columns.

    The new columns are C times the last columns of L⁻ᵀ. That rounds a few times worse than
    substitution does, so it is only for greedy pivots that are far above round-off.
    """

    @staticmethod
    def serves(basis: Basis, start: int) -> bool:
        """Whether it is both quicker and safe for the landmarks from `start` on."""
        margin = _MARGIN * torch.finfo(basis.cholesky.dtype).eps
        if margin > 1 or not 0 < basis.size - start < start:
            return False
        pivots = basis.cholesky.diagonal()[: basis.size].square()
        return bool(pivots.min() > margin * pivots.max())

    def __init__(self, basis: Basis, start: int) -> None:
        size = basis.size
        last = basis.cholesky.new_zeros(size, size - start)
        last[start:].fill_diagonal_(1)
        upper = basis.cholesky[:size, :size].T
        weights = torch.linalg.solve_triangular(upper, last, upper=True)
        self._columns = Expansion(basis.kernel, basis.points(), weights, basis.origin)
        self._scratch = last[:0]

    def __call__(self, x: Tensor, residuals: Tensor, stats: ColumnStats) -> None:
        """Lower the residuals of the rows `x` by the new columns, and record how in `stats`."""
        if len(x) > len(self._scratch):
            self._scratch = self._scratch.new_empty(len(x), self._scratch.shape[1])
        _count(self._columns(x, self._scratch[: len(x)]).square_(), residuals, stats)


class _Compiled(Extension):
    def __init__(self, fused: Fused, basis: Basis, start: int) -> None:
        self._fused = fused
        self._cholesky = fused.core.pack_cholesky(basis.cholesky[start : basis.size, : basis.size])

    def __call__(
        self,
        x: Tensor,
        factor: Tensor | None,
        residuals: Tensor | None = None,
        stats: ColumnStats | None = None,
        places: Tensor | None = None,
    ) -> None:
        x = x if self._fused.core.serves(x) else x.clone()  # a file's rows may be unaligned
        self._fused.extend(x, self._cholesky, factor, residuals, stats, places)

    def entries_per_row(self, kept: bool) -> int:
        return 0


class _Torch(Extension):
    """The definition, in reused scratch space."""

    def __init__(self, basis: Basis, start: int) -> None:
        self._new = slice(start, basis.size)
        self._capacity = basis.capacity
        points, rows = _padded(basis, start)
        self._columns = basis.columns(points)
        self._earlier = rows[:, :start].T
        corner = rows[:, start:]
        # A product with the small inverse runs up to three times as fast as a solve.
        self._panels = [
            (span, invert(corner[span, span]).T, corner[span.stop :, span].T)
            for span in spans(len(corner), PANEL)
        ]
        self._scratch = corner.new_empty(2, 0)

    def __call__(
        self,
        x: Tensor,
        factor: Tensor | None,
        residuals: Tensor | None = None,
        stats: ColumnStats | None = None,
        places: Tensor | None = None,
    ) -> None:
        block, solved = self._room(x.shape[0])
        self._columns(x, block)
        rows = slice(None) if places is None else places
        if factor is not None:
            block.addmm_(factor[rows, : self._new.start], self._earlier, alpha=-1)
        for span, inverse, later in self._panels:
            panel = torch.mm(block[:, span], inverse, out=solved[:, span])
            if later.numel():
                block[:, span.stop :].addmm_(panel, later, alpha=-1)
        real = self._new.stop - self._new.start
        # The factor's rows lie far apart, so they are written once and the rest stays in cache.
        if factor is not None:
            factor[rows, self._new] = solved[:, :real]
        if residuals is not None and stats is not None:
            _count(solved.square_()[:, stats.first - self._new.start : real], residuals, stats)

    def entries_per_row(self, kept: bool) -> int:
        # A kept factor's earlier columns only stream past, so a narrow block gets a tall tile.
        return min(_COPIES * self._earlier.shape[1], self._capacity) if kept else self._capacity

    def _room(self, height: int) -> Tensor:
        width = self._earlier.shape[1]
        if self._scratch.shape[1] < height * width:
            self._scratch = self._scratch.new_empty(2, height * width)
        scratch = self._scratch[:, : height * width]
        if scratch.dtype == torch.float64 and width < _NARROW:
            return scratch.view(2, width, height).mT
        return scratch.view(2, height, width)


def _count(squares: Tensor, residuals: Tensor, stats: ColumnStats) -> None:
    stats.explained.add_(squares.sum(0))
    if stats.peaks is not None:
        after = squares.cumsum(1).sub_(residuals[:, None].to(squares.dtype))
        torch.maximum(stats.peaks, -after.amin(0), out=stats.peaks)
    residuals -= squares.sum(1)


def _padded(basis: Basis, start: int) -> tuple[Tensor, Tensor]:
    """The new landmarks and their rows of L, with idle ones added to fill whole SIMD vectors.

    A narrow product with a ragged edge can take half as long again. The idle landmarks repeat the
    last, and their rows are those of the identity.
    """
    points = basis.points(start)
    rows = basis.cholesky[start : basis.size, : basis.size]
    idle = -len(rows) % (_VECTOR_BYTES // rows.itemsize)
    if not idle:
        return points, rows
    repeats = torch.arange(len(rows) + idle, device=rows.device).clamp_(max=len(rows) - 1)
    rows = torch.nn.functional.pad(rows, (0, idle, 0, idle))
    rows[-idle:, -idle:].fill_diagonal_(1)
    return points.index_select(0, repeats), rows
