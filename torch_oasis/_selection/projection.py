"""The Nyström feature map, Φ = K(x, landmarks) · projection."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .. import _memory
from .._data import Rows, in_memory, tile_height
from .._linalg import times_upper
from .._precision import full_precision, widest, working
from .._tracing import is_traced, needs_gradient
from ..kernels import Kernel


class FeatureMap:
    """Bound to a kernel, its landmarks and their projection, in a dtype that holds the rows too."""

    def __init__(
        self, kernel: Kernel, landmarks: Tensor, projection: Tensor, dtype: torch.dtype
    ) -> None:
        self.dtype = working(dtype, projection.dtype)
        self._kernel, self._landmarks = kernel, landmarks.to(self.dtype)
        self._projection = projection.to(self.dtype)

    def __call__(self, x: Tensor) -> Tensor:
        """The features of a matrix, in tiles unless autograd or a compiler needs it whole."""
        x = x.to(self.dtype)
        if not self._projection.numel() or not (torch.compiler.is_compiling() or len(x)):
            return self._projection.new_zeros(x.shape[0], self._projection.shape[1])
        inputs = (x, self._landmarks, self._projection, *self._kernel.parameters())
        if not (is_traced(x) or needs_gradient(*inputs)):
            rows = in_memory(x)
            if rows.count > self._height(rows):
                return self.of(rows)
        with full_precision(x.device):
            return self._kernel._bind(self._landmarks)(x).to_dense() @ self._projection

    def then(self, weight: Tensor) -> "FeatureMap":
        """The map to Φ · weight. Folding it into the projection spares the m × m product."""
        with full_precision(weight.device):
            wide = widest(weight.device)
            projection = (self._projection.to(wide) @ weight.to(wide)).to(self.dtype)
        return FeatureMap(self._kernel, self._landmarks, projection, self.dtype)

    def of(self, rows: Rows) -> Tensor:
        """The features of all rows, without gradients."""
        result = _memory.zeros(
            rows.count, self._projection.shape[1], self.dtype, self._projection.device
        )
        for _ in self.tiles(rows, result):
            pass
        return result

    def tiles(
        self, rows: Rows, result: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each tile's place, rows and features, without gradients. The space is reused."""
        projection, height = self._projection.detach(), self._height(rows)
        size, width = projection.shape
        # Until a refresh rotates it, the projection is triangular, and half the product is zeros.
        triangular = size == width and not projection.tril(-1).any()
        product = times_upper if triangular else torch.mm
        scratch = projection.new_empty(min(height, rows.count), size)
        spare = projection.new_empty(len(scratch) if result is None else 0, width)
        with torch.no_grad(), full_precision(projection.device):
            kernel = self._kernel._bind(self._landmarks) if size else None
        for span, x in rows.tiles(height):
            x = x.to(projection.device, self.dtype)
            features = spare[: len(x)] if result is None else result[span]
            if kernel is not None:
                with torch.no_grad(), full_precision(projection.device):
                    product(kernel(x, scratch[: len(x)]).to_dense(), projection, out=features)
            yield span, x, features

    def _height(self, rows: Rows) -> int:
        # Each tile reads the whole projection, so it stays tall even when m is large.
        return max(tile_height(rows.entries_per_row + len(self._projection)), 1024)
