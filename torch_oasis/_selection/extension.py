"""The step that takes nearly all the time: new columns of F = C L⁻ᵀ for a tile of rows."""

import torch
from torch import Tensor

from .._runtime.linalg import PANEL, invert, spans
from .basis import Basis

_VECTOR_BYTES = 32
# Below this width a float64 product is faster into columns. A float32 one prefers rows.
_NARROW = 200


class Extension:
    """Block forward substitution for the landmarks from `start` on, in reused scratch space."""

    def __init__(self, basis: Basis, start: int, height: int) -> None:
        self._new = slice(start, basis.size)
        points, rows = _padded(basis, start)
        self._columns = basis.kernel._bind(points, basis.origin)
        self._earlier, corner = rows[:, :start].T, rows[:, start:]
        # A product with the small inverse runs up to three times as fast as a solve.
        self._panels = [
            (span, invert(corner[span, span]).T, corner[span.stop :, span].T)
            for span in spans(len(corner), PANEL)
        ]
        self._scratch = corner.new_empty(2, height * len(corner))

    def __call__(self, x: Tensor, factor: Tensor) -> Tensor:
        """Fill in the new columns of `factor` for the rows `x`.

        Returns their squares, which the next call overwrites.
        """
        height, width = x.shape[0], self._earlier.shape[1]
        scratch = self._scratch[:, : height * width]
        if scratch.dtype == torch.float64 and width < _NARROW:
            block, solved = scratch.view(2, width, height).mT
        else:
            block, solved = scratch.view(2, height, width)
        if (values := self._columns(x, block)) is not block:
            block.copy_(values)
        block.addmm_(factor[:, : self._new.start], self._earlier, alpha=-1)
        for span, inverse, later in self._panels:
            panel = torch.mm(block[:, span], inverse, out=solved[:, span])
            if later.numel():
                block[:, span.stop :].addmm_(panel, later, alpha=-1)
        # The factor's rows lie far apart, so they are written once and the rest stays in cache.
        real = slice(self._new.stop - self._new.start)
        factor[:, self._new] = solved[:, real]
        return solved.square_()[:, real]


def _padded(basis: Basis, start: int) -> tuple[Tensor, Tensor]:
    """The new landmarks and their rows of L, with idle ones added to fill whole SIMD vectors.

    A narrow product with a ragged edge can take half as long again. The idle landmarks repeat the
    last, and their rows are those of the identity.
    """
    points, rows = basis.points(start), basis.cholesky[start : basis.size, : basis.size]
    idle = -len(rows) % (_VECTOR_BYTES // rows.itemsize)
    if not idle:
        return points, rows
    repeats = torch.arange(len(rows) + idle, device=rows.device).clamp_(max=len(rows) - 1)
    rows = torch.nn.functional.pad(rows, (0, idle, 0, idle))
    rows[-idle:, -idle:].fill_diagonal_(1)
    return points.index_select(0, repeats), rows
