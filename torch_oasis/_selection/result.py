"""What a selection returns."""

from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from .._data import Input, open_input
from .._data.columns import Names
from .._runtime.devices import factorise
from .._runtime.linalg import invert
from .._runtime.precision import fitting, full_precision, working
from ..kernels import Kernel
from ..kernels._feature_map import FeatureMap

StopReason = Literal["num_landmarks", "tol", "trace_tol", "time_limit", "exhausted"]


class Selection:
    """The landmarks that `select_landmarks` chose, and the approximation K ≈ C W⁻¹ Cᵀ.

    Attributes:
        indices: `(rank,)` row numbers in the order chosen. With a group, they count through the
            shards in rank order. None for `"kmeans"`, whose landmarks are not rows.
        cholesky: `(rank, rank)` lower factor of W, the kernel matrix of the landmarks.
        kernel: The kernel, with any automatic bandwidth filled in.
        stop_reason: `"num_landmarks"`, `"tol"`, `"trace_tol"`, `"time_limit"`, or `"exhausted"`
            when only round-off is left to explain.
        max_residuals: `(rank,)` largest residual after each landmark, over the largest diagonal
            entry.
        trace_errors: `(rank,)` trace of the residual after each landmark, over the trace.

    Example:
        >>> x = torch.randn(200, 3)
        >>> selection = select_landmarks(x, 20)
        >>> selection.landmarks.shape, selection.features(x).shape
        (torch.Size([20, 3]), torch.Size([200, 20]))
    """

    _column_names: Names = None

    def __init__(
        self,
        indices: Tensor | None,
        points: Tensor,
        cholesky: Tensor,
        kernel: Kernel,
        stop_reason: StopReason,
        max_residuals: Tensor,
        trace_errors: Tensor,
    ) -> None:
        self.indices = indices
        self._points = points
        self.cholesky = cholesky
        self.kernel = kernel
        self.stop_reason = stop_reason
        self.max_residuals = max_residuals
        self.trace_errors = trace_errors

    @property
    def rank(self) -> int:
        """The number of landmarks."""
        return len(self.cholesky)

    @cached_property
    def landmarks(self) -> Tensor:
        """The `(rank, d)` landmarks. They are dense even if the data was sparse."""
        return self._points.to_dense()

    def features(self, x: Any) -> Tensor:
        """The `(n, rank)` features Φ = C L⁻ᵀ, for which Φ Φᵀ is the Nyström approximation."""
        given = self._open_input(x)
        return given.arrangement.shaped(self._feature_map(given.source.dtype)(given.source))

    def residuals(self, x: Any) -> Tensor:
        """Each row's k(x, x) − ‖Φ(x)‖², of shape `(*,)`: what the landmarks leave unexplained.

        It is differentiable, never negative and zero at a landmark, so it scores novelty.
        """
        given = self._open_input(x)
        return given.arrangement.restore(
            self._feature_map(given.source.dtype).residuals(given.source)
        )

    def columns(self, x: Any) -> Tensor:
        """The paper's C: the `(n, rank)` kernel values, sparse for a sparse precomputed kernel."""
        given = self._open_input(x)
        source = given.source
        dtype = working(given.source.dtype, self.cholesky.dtype)
        count = source.shape[0] if isinstance(source, Tensor) else source.count
        if not (self.rank and count):
            return given.arrangement.shaped(self.cholesky.new_zeros(count, self.rank, dtype=dtype))
        tiles = [source] if isinstance(source, Tensor) else (t for _, t in source.tiles(4096))
        with full_precision(self.cholesky.device):
            block = self.kernel._bind(self._points.to(dtype))
            parts = [block(tile.to(dtype)) for tile in tiles]
        return given.arrangement.shaped(parts[0] if len(parts) == 1 else torch.cat(parts))

    def inverse(self) -> Tensor:
        """The paper's W⁻¹. It squares the condition number, so prefer `features`."""
        inverse: Tensor = factorise(torch.cholesky_inverse, self.cholesky)
        return inverse

    @cached_property
    def _projection(self) -> Tensor:
        with fitting(), full_precision(self.cholesky.device):
            return invert(self.cholesky).T.contiguous()

    def _feature_map(self, dtype: torch.dtype) -> FeatureMap:
        """The map from rows of `dtype` to their features."""
        return FeatureMap(self.kernel, self._points, self._projection, dtype)

    def _open_input(self, x: Any) -> Input:
        return open_input(x, self._points.shape[1], self.cholesky.device, self._column_names)

    def __repr__(self) -> str:
        return (
            f"Selection(rank={self.rank}, stop_reason={self.stop_reason!r}, kernel={self.kernel})"
        )
