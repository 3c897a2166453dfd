"""Each row's squared distance to its nearest centre, brought up to date only when it is asked for.

A distance is always taken by direct differences in float64, so it depends on its two rows alone.
That is slow, so a matrix product first gives a lower bound for every pair, and only the centres
that their bound cannot rule out are measured. Round-off in the product costs time, never accuracy.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._data import Shard, in_memory, tile_height
from ..._data.rows import StoredRows
from ..._native import PackedCentres
from ..._runtime.devices import move
from ..._runtime.linalg import spans
from ..._runtime.precision import HOST, widest
from ...kernels._products import InnerProducts, squared_norms

Positions = NDArray[np.intp]

TAKEN = -1.0  # the square of a centre, which puts it behind even its duplicates
_BAND = 512  # centres in one product on the torch path
_MOST_DOUBLINGS = {torch.float32: 120, torch.float64: 550}  # of a scale that stays finite


def squared_distances(x: Tensor, y: Tensor, scale: float) -> Tensor:
    """‖(xᵢ − yᵢ) scale‖² for each pair of rows, in float64 on the host."""
    if x.is_sparse:
        difference = move(x, HOST, torch.float64) - move(y, HOST, torch.float64)
        return squared_norms(difference.coalesce() * scale)
    place = x.device if widest(x.device) == torch.float64 else HOST
    terms = (move(x, place, torch.float64) - move(y, place)).mul_(scale).square_()
    # By halves, since the order of torch's own sum may vary with the number of rows.
    size = terms.shape[1]
    while size > 1:
        half = size // 2
        terms[:, :half] += terms[:, size - half : size]
        size -= half
    return terms[:, 0].cpu()


class Distances:
    """The distances of one rank's rows to a growing list of centres.

    Args:
        capacity: The most centres to keep. When more arrive, all rows see the old ones first.

    Attributes:
        squares: For each row, its squared distance to the nearest of the centres that it has seen,
            times `scale`². That is an upper bound, and exact once it has seen them all.
        scale: A power of two, the same on all ranks, so that no square overflows or underflows.
    """

    def __init__(self, shard: Shard, capacity: int) -> None:
        rows = shard.rows
        self.scale = _scale(shard)
        self.squares = np.full(rows.count, math.inf)
        self._rows = rows
        self._seen = np.zeros(rows.count, np.intp)
        self._size = 0
        self._capacity = capacity
        # With u and v for a moved row and centre, round-off in ‖u‖² + ‖v‖² − 2 u·v is under
        # (1 − shrink) (‖u‖² + ‖v‖²). Sparse rows are not moved, which would fill them in.
        self._dtype = widest(rows.device) if rows.is_sparse else rows.dtype
        self._shrink = 1 - 2 * (rows.width + 8) * torch.finfo(self._dtype).eps
        self._origin = shard.mean.to(rows.dtype)
        self._packed = None
        if rows.is_sparse:
            self._centres = rows.take(torch.arange(0, device=HOST))
        else:
            self._centres = self._origin.new_empty(capacity, rows.width)
            self._packed = PackedCentres.of(capacity, self._origin, self.scale, self._shrink)

    def add(self, centres: Tensor, own: Positions) -> None:
        """Note new centres, of which this rank holds those at the positions `own`."""
        self.squares[own] = TAKEN
        if self._size + len(centres) > self._capacity:
            self.update(np.arange(len(self.squares)))
            self._seen.fill(0)
            self._size = 0
        if centres.is_sparse:
            self._centres = torch.cat([self._centres.narrow_copy(0, 0, self._size), centres])
        else:
            self._centres[self._size : self._size + len(centres)] = centres
        if self._packed is not None:
            moved, own_terms = self._moved(centres)
            self._packed.write(self._size, torch.cat([-2 * moved, own_terms[:, None]], 1))
        self._size += len(centres)

    def update(self, positions: Positions, floor: float = -math.inf) -> None:
        """Make the squares at ascending positions exact, or else lower them to below `floor`."""
        for x, places, where in self._tiles(positions):
            squares = self.squares[where]
            seen = self._seen[where]
            if self._packed is None:
                self._lower(x, places, squares, seen, floor)
            else:
                self._packed.lower(self._centres[: self._size], x, places, squares, seen, floor)
            self.squares[where] = squares
            self._seen[where] = seen

    def _tiles(self, positions: Positions) -> Iterator[tuple[Tensor, Positions, slice | Positions]]:
        """Tiles that hold the rows at `positions`, with their places in it and its own position."""
        rows = self._rows
        height = tile_height(rows.entries_per_row + (0 if self._packed else _BAND), rows.device)
        if self._reads_in_place():
            height = rows.tallest(height)
        elif isinstance(rows, StoredRows):
            stale = positions[(self._seen[positions] < self._size) & (self.squares[positions] > 0)]
            for span in spans(len(stale), height):
                part = stale[span]
                yield rows.take(torch.from_numpy(part)), np.arange(len(part)), part
            return
        for span, x in rows.tiles(height):
            first, last = np.searchsorted(positions, [span.start, span.stop])
            yield x, positions[first:last] - span.start, span

    def _reads_in_place(self) -> bool:
        """Whether tiles are views of the data, in which the core can find the rows it needs."""
        rows = self._rows
        if self._packed is None or not isinstance(rows, StoredRows) or rows.tallest(1) == 1:
            return False
        return self._packed.serves(rows.between(slice(0, 1)))

    def _lower(
        self,
        x: Tensor,
        places: Positions,
        squares: NDArray[np.float64],
        seen: Positions,
        floor: float,
    ) -> None:
        """`update` for the rows of a tile at `places`. It defines what the compiled core does."""
        places = places[squares[places] > 0]
        for band in spans(self._size, _BAND, int(seen[places].min(initial=self._size))):
            active = places[(seen[places] < band.stop) & (squares[places] >= floor)]
            if len(active):
                centres = self._centres.narrow_copy(0, band.start, band.stop - band.start)
                rows = in_memory(x).take(torch.from_numpy(active))
                squares[active] = self._nearest(rows, centres, torch.from_numpy(squares[active]))
                seen[active] = band.stop

    def _nearest(self, x: Tensor, centres: Tensor, squares: Tensor) -> Tensor:
        """The lesser of `squares` and each row's squared distance to its nearest centre."""
        moved, own_terms = self._moved(x)
        moved_centres, centre_terms = self._moved(centres)
        own_terms = own_terms[:, None] - torch.finfo(self._dtype).tiny
        bounds = InnerProducts(-2 * moved_centres).added_to(own_terms + centre_terms, moved)

        def measure(rows: Tensor, columns: Tensor) -> None:
            for span in spans(len(rows), len(x)):
                left = in_memory(x).take(rows[span])
                right = in_memory(centres).take(columns[span])
                found = squared_distances(left, right, self.scale)
                squares.scatter_reduce_(0, rows[span].cpu(), found, "amin")

        def limits() -> Tensor:  # rounded up, so that no centre is ruled out by the rounding
            return move(squares * (1 + torch.finfo(self._dtype).eps), x.device, self._dtype)

        # Each row's likeliest centre goes first, since it usually rules out all the others.
        lowest, likeliest = bounds.min(1)
        rows = (lowest < limits()).nonzero()[:, 0]
        measure(rows, likeliest[rows])
        bounds = bounds.scatter_(1, likeliest[:, None], math.inf)[rows]
        doubtful, columns = (bounds < limits()[rows, None]).nonzero().unbind(1)
        measure(rows[doubtful], columns)
        return squares

    def _moved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u = (x − origin) scale, and shrink ‖u‖²."""
        moved = (x.to(self._dtype) if x.is_sparse else x - self._origin) * self.scale
        return moved, self._shrink * squared_norms(moved)


def _scale(shard: Shard) -> float:
    """A power of two that brings the moved rows to a length of about 1."""
    squares = shard.variance + shard.mean.square() if shard.rows.is_sparse else shard.variance
    spread = math.sqrt(float(squares.max()))
    most = _MOST_DOUBLINGS[shard.rows.dtype]
    farthest = spread * math.sqrt(shard.total)  # no entry is farther from its mean
    if not farthest < torch.finfo(shard.rows.dtype).max / 4:
        raise ValueError("The data is so large that its differences overflow; rescale it.")
    # A spread of zero may have underflowed.
    return 2.0 ** (min(-math.frexp(spread)[1], most) if spread else most)
