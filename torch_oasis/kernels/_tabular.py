"""The kernel that the self-tuning ridge models learn for a table."""

from __future__ import annotations  # torch 2.6 cannot compile those of inner functions

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._data import Shard, in_memory, tile_height
from .._runtime.devices import move
from .._runtime.linalg import add_product
from .._runtime.precision import HOST, widest
from .._runtime.tracing import is_exported, is_traced, needs_gradient
from ._base import Block, BuiltIn, Kernel, dense
from ._expansion import Columns
from ._names import named_kernel
from ._routes import Route


class Warp(NamedTuple):
    """For each of d columns, a rising function that is linear between and beyond K knots."""

    knots: Tensor  # (d, K), ascending; they may repeat
    heights: Tensor  # (d, K), its values there
    slopes: Tensor  # (d, K + 1), before each knot and after the last

    def __call__(self, x: Tensor) -> Tensor:
        """The `(n, d)` values at `(n, d)` rows."""
        knots, heights, slopes = (move(each, x.device) for each in self)
        columns = dense(x).T.to(knots.dtype).contiguous()
        if is_exported(x):  # ONNX has no `searchsorted`
            passed = (columns[:, :, None] >= knots[:, None]).sum(2)
        else:
            passed = torch.searchsorted(knots, columns.detach(), right=True)
        last = (passed - 1).clamp(min=0)
        rise = slopes.gather(1, passed) * (columns - knots.gather(1, last))
        return (heights.gather(1, last) + rise).T.to(x.dtype)

    def times(self, factors: Tensor) -> Warp:
        """With the values of each column multiplied by a factor."""
        return Warp(self.knots, self.heights * factors[:, None], self.slopes * factors[:, None])


class Terms(BuiltIn):
    """Σₜ amplitudeₜ kₜ(uₜ, vₜ) + Σⱼ trendⱼ uⱼ vⱼ, where uₜ is the t-th of equal parts of a row u.

    Args:
        names: Those of the kernels kₜ, which have a bandwidth of 1.
    """

    amplitudes: Tensor
    trend: Tensor
    _resizable = ("amplitudes", "trend")

    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self.names = list(names)
        for name in names:
            self.add_module(name, named_kernel(name, bandwidth=1.0))
        for name in self._resizable:
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64, device=HOST))

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        count = len(self.names)
        amplitudes = move(self.amplitudes, y.device, y.dtype)
        weighted = (y * move(self.trend, y.device, y.dtype)).T
        kernels: list[Kernel] = [getattr(self, name) for name in self.names]
        terms = list(zip(kernels, y.chunk(count, 1), strict=True))
        compiled: list[Columns] = []

        def block(x: Tensor, out: Tensor | None = None) -> Tensor:
            parts = x.chunk(count, 1)
            if is_traced(x) or needs_gradient(x, y) or not x.is_cpu:
                total = x @ weighted
                for (kernel, points), part, amplitude in zip(terms, parts, amplitudes, strict=True):
                    total = total + amplitude * kernel(part, points)
                return total
            if not compiled:
                compiled.extend(Columns(kernel, points.contiguous()) for kernel, points in terms)
            total = compiled[0](parts[0].contiguous(), out).mul_(amplitudes[0])
            for columns, part, amplitude in zip(
                compiled[1:], parts[1:], amplitudes[1:], strict=True
            ):
                total.add_(columns(part.contiguous()), alpha=float(amplitude))
            return add_product(total, x, weighted)

        return block

    def _diagonal(self, x: Tensor) -> Tensor:
        trend = (x.square() * move(self.trend, x.device, x.dtype)).sum(1)
        return trend + move(self.amplitudes, x.device, x.dtype).sum()


class Tabular(BuiltIn):
    """`Terms` of coordinates, which are one `Warp` of a row for each term, side by side."""

    knots: Tensor
    heights: Tensor
    slopes: Tensor
    _resizable = Warp._fields

    def __init__(self, base: Terms) -> None:
        super().__init__()
        self.base = base
        for name in self._resizable:
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64, device=HOST))

    @classmethod
    def of(cls, warps: dict[str, Warp], amplitudes: Tensor, trend: Tensor) -> Tabular:
        """From the warp of each named kernel. All must have as many knots."""
        kernel = cls(Terms(list(warps)))
        kernel.base._assign("amplitudes", amplitudes)
        kernel.base._assign("trend", trend)
        for name, parts in zip(Warp._fields, zip(*warps.values(), strict=True), strict=True):
            kernel._assign(name, torch.cat(parts))
        return kernel

    def _coordinates(self, x: Tensor) -> Tensor:
        warp = Warp(self.knots, self.heights, self.slopes)
        return warp(dense(x).repeat(1, len(self.base.names))).contiguous()

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        terms = self.base._bind(self._coordinates(y))
        return lambda x, out=None: terms(self._coordinates(x), out)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self.base.diag(self._coordinates(x))

    def _for_selection(self, shard: Shard) -> tuple[Kernel, Shard]:
        rows = shard.rows
        width = len(self.knots)
        coordinates = torch.empty(rows.count, width, dtype=rows.dtype, device=rows.device)
        for span, x in rows.tiles(tile_height(8 * width, rows.device)):
            coordinates[span] = self._coordinates(x)
        centre = torch.zeros(width, dtype=widest(rows.device), device=rows.device)
        return self.base, replace(shard, rows=in_memory(coordinates), mean=centre, variance=centre)
