"""The Nyström feature map, Φ = K(x, landmarks) · projection."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._data import Rows, in_memory, tile_height
from .._runtime import memory
from .._runtime.precision import full_precision, widest, working
from .._runtime.tracing import is_traced, needs_gradient
from ._base import Kernel
from ._expansion import Expansion


class FeatureMap:
    """Bound to a kernel, its landmarks and their projection, in a dtype that holds the rows too."""

    def __init__(
        self, kernel: Kernel, landmarks: Tensor, projection: Tensor, dtype: torch.dtype
    ) -> None:
        self.dtype = working(dtype, projection.dtype)
        self._kernel, self._landmarks = kernel, landmarks.to(self.dtype)
        self.projection = projection.to(self.dtype)

    def __call__(self, x: Tensor) -> Tensor:
        """The features of a matrix, in tiles unless autograd or a compiler needs it whole."""
        x = x.to(self.dtype)
        if not self.projection.numel() or not (torch.compiler.is_compiling() or len(x)):
            return self.projection.new_zeros(x.shape[0], self.projection.shape[1])
        if not self._whole(x):
            rows = in_memory(x)
            if rows.count > self._height(rows):
                return self.of(rows)
        with full_precision(x.device):
            return self._kernel._bind(self._landmarks)(x).to_dense() @ self.projection

    @property
    def _projection(self) -> Tensor:
        return self.projection

    def residuals(self, x: Tensor | Rows) -> Tensor:
        """Each row's k(x, x) − ‖Φ(x)‖². Without gradients, Φ is only held a tile at a time."""
        if isinstance(x, Tensor):
            x = x.to(self.dtype)
            if self._whole(x):
                return self._unexplained(x, self(x))
            x = in_memory(x)
        result = self.projection.new_empty(x.count)
        with torch.no_grad():
            for span, tile, features in self.tiles(x):
                result[span] = self._unexplained(tile, features)
        return result

    def _unexplained(self, x: Tensor, features: Tensor) -> Tensor:
        with full_precision(x.device):
            return (self._kernel.diag(x) - features.square().sum(1)).clamp(min=0)

    def _whole(self, x: Tensor) -> bool:
        inputs = (x, self._landmarks, self.projection, *self._kernel.parameters())
        return is_traced(x) or needs_gradient(*inputs)

    def then(self, weight: Tensor) -> "FeatureMap":
        """The map to Φ · weight. Folding it into the projection spares the m × m product."""
        with full_precision(weight.device):
            wide = widest(weight.device)
            projection = (self.projection.to(wide) @ weight.to(wide)).to(self.dtype)
        return FeatureMap(self._kernel, self._landmarks, projection, self.dtype)

    def of(self, rows: Rows) -> Tensor:
        """The features of all rows, without gradients."""
        result = memory.zeros(
            rows.count, self.projection.shape[1], self.dtype, self.projection.device
        )
        for _ in self.tiles(rows, result):
            pass
        return result

    def tiles(
        self, rows: Rows, result: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each tile's place, rows and features, without gradients. The space is reused."""
        projection, height = self.projection.detach(), self._height(rows)
        expansion = Expansion(self._kernel, self._landmarks, projection)
        spare_rows = min(height, rows.count) if result is None else 0
        spare = projection.new_empty(spare_rows, projection.shape[1])
        for span, x in rows.tiles(height):
            x = x.to(projection.device, self.dtype)
            yield span, x, expansion(x, spare[: len(x)] if result is None else result[span])

    def _height(self, rows: Rows) -> int:
        # Each tile reads the whole projection, so it stays tall even when m is large.
        return max(tile_height(rows.entries_per_row + len(self.projection)), 1024)
