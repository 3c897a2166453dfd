"""The degree-normalised kernel of diffusion maps (Coifman and Lafon, 2006)."""

from __future__ import annotations  # torch 2.6 cannot compile those of inner functions

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._data import Rows, Shard, tile_height
from .._data.derived import DerivedRows
from .._runtime import checks, memory
from .._runtime.devices import move
from .._runtime.linalg import inverse_lengths
from .._runtime.precision import HOST
from ._base import Block, BuiltIn, Kernel, Wrapper
from ._names import KernelLike, as_kernel
from ._precomputed import Precomputed
from ._routes import Route

_EXACT_UP_TO = 20_000
_SAMPLES = 4096
_REFERENCE_BLOCK = 1024


class Diffusion(Wrapper):
    """The normalised kernel D^(−1/2) N D^(−1/2), where N is `base` and D holds its row sums.

    Fitting keeps reference rows, and any point's degree is its summed similarity to them, so the
    kernel extends to new points. A degree is never less than the point's similarity to itself.

    Args:
        base: A kernel without negative values.
        num_samples: How many reference rows to keep. With all n, degrees are exact and cost n²
            kernel values, in tiles; with a uniform sample they are estimates, at linear cost.
            By default all rows are kept up to n = 20,000, and 4,096 beyond.

    Example:
        >>> select_landmarks(torch.randn(200, 3), 20, kernels.Diffusion("gaussian")).rank
        20
    """

    references: Tensor
    weight: Tensor
    _resizable = ("references",)

    def __init__(self, base: KernelLike, *, num_samples: int | None = None) -> None:
        super().__init__()
        self.base = as_kernel(base)
        if isinstance(self.base, Precomputed):
            raise ValueError("Diffusion needs points; normalise a precomputed matrix yourself.")
        self.num_samples = None if num_samples is None else checks.count("num_samples", num_samples)
        self.register_buffer("references", torch.zeros(0, 0, dtype=torch.float64, device=HOST))
        self.register_buffer("weight", torch.ones((), dtype=torch.float64, device=HOST))

    def _fit(self, shard: Shard) -> None:
        self.base._fit(shard)
        n = shard.total
        count = min(n, self.num_samples or (n if n <= _EXACT_UP_TO else _SAMPLES))
        memory.require_free(
            8 * count * shard.rows.width,
            shard.rows.device,
            f"Keeping {count:,} dense reference rows for the Diffusion kernel",
            "pass a smaller num_samples",
        )
        self._assign("references", shard.sample(count, np.random.default_rng(0)).to_dense())
        self.weight.fill_(n / count)

    def _reset(self) -> None:
        super()._reset()
        self.weight.fill_(1)

    def _reference_blocks(self, like: Tensor) -> tuple[Tensor, ...]:
        return move(self.references, like.device, like.dtype).split(_REFERENCE_BLOCK)

    def _reach(self, y: Tensor) -> Tensor:
        parts = [part for part in (y, *self._reference_blocks(y)) if len(part)]
        return torch.stack([self.base._reach(part) for part in parts]).amax(0)

    def _normaliser(self, like: Tensor, route: Route | None = None) -> Block:
        """x ↦ 1 / √degree."""
        if not self.references.shape[0]:
            raise RuntimeError(
                "This Diffusion kernel has no degrees yet; use the fitted copy, selection.kernel "
                "or layer.kernel."
            )
        blocks = [self.base._bind(part, None, route) for part in self._reference_blocks(like)]
        weight = move(self.weight, like.device, like.dtype)

        def normaliser(x: Tensor, out: Tensor | None = None) -> Tensor:
            sums = torch.stack([block(x).sum(1) for block in blocks]).sum(0)
            return inverse_lengths(torch.maximum(sums * weight, self.base.diag(x)))

        return normaliser

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        base = self.base._bind(y, origin, route)
        normaliser = self._normaliser(y, route)
        scale = normaliser(y)
        return lambda x, out=None: base(x, out) * scale * normaliser(x).unsqueeze(1)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self.base.diag(x) * self._normaliser(x)(x).square()

    def _for_selection(self, shard: Shard) -> tuple[Kernel, Shard]:
        rows = shard.rows
        scales = torch.empty(rows.count, 1, dtype=rows.dtype, device=rows.device)
        normaliser = self._normaliser(scales)
        height = tile_height(rows.entries_per_row + _REFERENCE_BLOCK, rows.device)
        for span, x in rows.tiles(height):
            scales[span, 0] = normaliser(x)
        return _Scaled(self.base), shard.with_rows(_WithScales(rows, scales))


class _WithScales(DerivedRows):
    """Rows that carry their normaliser as a last column, so that it is computed only once."""

    def __init__(self, rows: Rows, scales: Tensor) -> None:
        super().__init__(rows)
        self._scales = scales
        self.width = rows.width + 1

    @property
    def entries_per_row(self) -> int:
        return self.source.entries_per_row + 1

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self._join(x, self._scales[span])) for span, x in self.source.tiles(height))

    def take(self, positions: Tensor) -> Tensor:
        return self._join(self.source.take(positions), self._scales[positions])

    def _join(self, x: Tensor, scales: Tensor) -> Tensor:
        if x.is_sparse:
            return torch.cat([x, scales.to_sparse()], 1).coalesce()
        return torch.cat([x, scales], 1)


class _Scaled(BuiltIn):
    """The diffusion kernel on `_WithScales` rows."""

    def __init__(self, base: Kernel) -> None:
        super().__init__()
        self.base = base

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        landmarks, scale = _split(y)
        base = self.base._bind(landmarks, origin, route)

        def block(x: Tensor, out: Tensor | None = None) -> Tensor:
            points, own = _split(x)
            return torch.mul(base(points, out), scale.T, out=out).mul_(own)

        return block

    def _diagonal(self, x: Tensor) -> Tensor:
        points, scale = _split(x)
        return self.base.diag(points) * scale[:, 0].square()


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    last = x.shape[1] - 1
    return x.narrow_copy(1, 0, last), x.narrow_copy(1, last, 1).to_dense()
