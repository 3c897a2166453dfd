"""Distances to the nearest centre, and farthest-first picks in a pool."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .core import Core, Panels, view


class PackedCentres:
    """A growing list of centres, in the form that src/farthest.h reads.

    Args:
        origin: Rows are moved to (x − origin) · scale for the lower bounds.
        shrink: The factor on squared lengths that makes an expansion a lower bound.
    """

    def __init__(
        self, core: Core, capacity: int, origin: Tensor, scale: float, shrink: float
    ) -> None:
        self._core = core
        self._settings = (view(origin.contiguous()), scale, shrink)
        self._panels = core.panels(len(origin) + 1, capacity).array
        self._panels.fill(0)

    @classmethod
    def of(
        cls, capacity: int, origin: Tensor, scale: float, shrink: float
    ) -> "PackedCentres | None":
        """Room for centres like `origin`, if the core serves them."""
        core = Core.serving(origin)
        return None if core is None else cls(core, capacity, origin, scale, shrink)

    def serves(self, x: Tensor) -> bool:
        """Whether the core can read these rows where they lie."""
        return self._core.serves(x) and (x.stride(1) == 1 or x.shape[1] == 1)

    def write(self, first: int, terms: Tensor) -> None:
        """Store the centres' side of the bounds, `(count, d + 1)`, from centre `first` on."""
        panel, column = np.divmod(np.arange(first, first + len(terms)), self._panels.shape[2])
        self._panels[panel, :, column] = view(terms)

    def lower(
        self,
        centres: Tensor,
        x: Tensor,
        places: NDArray[np.intp],
        squares: NDArray[np.float64],
        seen: NDArray[np.intp],
        floor: float,
    ) -> None:
        """Bring `squares` and `seen` up to date at `places`, or until a square is below `floor`."""
        if not self.serves(x):
            x = x.clone(memory_format=torch.contiguous_format)
        used = -(-len(centres) // self._panels.shape[2])
        packed = (view(centres), Panels(self._panels[:used], len(centres)), *self._settings)
        self._core.call("lower_distances", *packed, view(x), places, squares, seen, floor)


def take_farthest(
    x: Tensor, squares: NDArray[np.float64], scale: float, rival: tuple[float, int], limit: int
) -> NDArray[np.intp] | None:
    """The positions of the rows that src/farthest.h takes, or None if the core declines.

    They must beat `rival`: a squared distance, and the first position that loses a tie with it.
    """
    if (core := Core.serving(x)) is None:
        return None
    order = np.empty(limit, np.intp)
    return order[: core.call("take_farthest", view(x.contiguous()), squares, scale, *rival, order)]
