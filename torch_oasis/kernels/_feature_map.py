"""The Nyström feature map, Φ = K(x, landmarks) · projection."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._data import Rows, in_memory, tile_height
from .._runtime import memory
from .._runtime.devices import move, supported
from .._runtime.precision import full_precision, widest, working
from .._runtime.tracing import is_exported, is_traced, needs_gradient
from ._base import Block, Kernel, dense
from ._expansion import Expansion
from ._routes import Route

# From here on, a batch on the CPU repays the set-up of an `Expansion`.
_MANY_ROWS = 256


class FeatureMap:
    """Bound to a kernel, its landmarks and their projection, in a dtype that holds the rows too.

    Args:
        route: How to compute distances. By default the landmarks are read, to choose one.
    """

    def __init__(
        self,
        kernel: Kernel,
        landmarks: Tensor,
        projection: Tensor,
        dtype: torch.dtype,
        route: Route | None = None,
    ) -> None:
        self.dtype = dtype = map_dtype(dtype, projection)
        self.kernel = kernel
        self.landmarks = _cast(landmarks, dtype)
        self.projection = _cast(projection, dtype)
        self.route = route
        self._block: Block | None = None  # the kernel bound to the landmarks, for all tiles of x

    @property
    def in_features(self) -> int:
        """The width of the rows that it takes."""
        return self.landmarks.shape[1]

    def __call__(self, x: Tensor | Rows) -> Tensor:
        """The features of a matrix, in tiles unless autograd or a compiler needs it whole."""
        if not isinstance(x, Tensor):
            return self.of(x)
        x = _cast(x, self.dtype)
        if is_traced(x) or 0 < len(x) < _MANY_ROWS or (len(x) and self._is_followed(x)):
            return self._at_once(x)
        rows = in_memory(x)
        if not rows.count or (x.is_cpu and self.kernel._is_built_in()):
            return self.of(rows)
        # An `Expansion` would wait for a device, and has nothing to offer a user's own kernel.
        result = self.projection.new_empty(rows.count, self.projection.shape[1])
        for span, tile in rows.tiles(self._height(rows)):
            result[span] = self._at_once(tile)
        return result

    def _at_once(self, x: Tensor) -> Tensor:
        projection = self.projection
        if self.route is None and not projection.shape[0]:  # a selection of no landmarks
            return projection.new_zeros(x.shape[0], projection.shape[1])
        with full_precision(x.device):
            if self._block is None:
                # DDP and refreshes overwrite buffers in place, perhaps before the backward pass.
                keeps = x.requires_grad and not is_exported(x)
                landmarks = self.landmarks.clone() if keeps else self.landmarks
                self._block = self.kernel._bind(landmarks, None, self.route)
            values = dense(self._block(x))
            if values.requires_grad and not (projection.requires_grad or is_exported(x)):
                projection = projection.clone()  # likewise
            return torch.mm(values, projection)

    def residuals(self, x: Tensor | Rows) -> Tensor:
        """Each row's k(x, x) − ‖Φ(x)‖². Without gradients, Φ is only held a tile at a time."""
        if isinstance(x, Tensor):
            x = _cast(x, self.dtype)
            if self._is_followed(x) or 0 < x.shape[0] < _MANY_ROWS or not x.is_cpu:
                return self._unexplained(x, self(x))
            x = in_memory(x)
        result = self.projection.new_empty(x.count)
        with torch.no_grad():
            for span, tile, features in self.tiles(x):
                result[span] = self._unexplained(tile, features)
        return result

    def _unexplained(self, x: Tensor, features: Tensor) -> Tensor:
        with full_precision(x.device):
            return (self.kernel.diag(x) - features.square().sum(1)).clamp(min=0)

    def _is_followed(self, x: Tensor) -> bool:
        inputs = (x, self.landmarks, self.projection, *self.kernel.parameters())
        return is_traced(x) or needs_gradient(*inputs)

    def then(self, weight: Tensor) -> "FeatureMap":
        """The map to Φ · weight. Folding it into the projection spares the m × m product."""
        with full_precision(weight.device):
            wide = widest(weight.device)
            projection = (self.projection.to(wide) @ weight.to(wide)).to(self.dtype)
        return self.with_projection(projection)

    def with_projection(self, projection: Tensor) -> "FeatureMap":
        """The map to K(x, landmarks) · projection, for any matrix of m rows."""
        return FeatureMap(self.kernel, self.landmarks, projection, self.dtype, self.route)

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
        projection = self.projection.detach()
        height = self._height(rows)
        expansion = Expansion(self.kernel, self.landmarks, projection)
        as_they_are = (rows.dtype, rows.device) == (self.dtype, projection.device)
        if result is not None and expansion.is_fused and as_they_are:
            height = rows.tallest(height)
        spare_rows = min(height, rows.count) if result is None else 0
        spare = projection.new_empty(spare_rows, projection.shape[1])
        for span, x in rows.tiles(height):
            x = move(x, projection.device, self.dtype)
            yield span, x, expansion(x, spare[: len(x)] if result is None else result[span])

    def _height(self, rows: Rows) -> int:
        # Each tile reads the whole projection, so it stays tall even when m is large.
        entries = rows.entries_per_row + len(self.projection)
        return max(tile_height(entries, self.projection.device), 1024)


def map_dtype(dtype: torch.dtype, projection: Tensor) -> torch.dtype:
    """The dtype in which rows of `dtype` meet a projection."""
    wanted = working(dtype, projection.dtype)
    return wanted if wanted == projection.dtype else supported(wanted, projection.device)


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`to` takes a microsecond even when it has nothing to do."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)
