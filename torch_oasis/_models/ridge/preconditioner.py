"""An approximation of S K S + alpha I that is cheap to invert.

A Nyström factor F on randomly pivoted landmarks takes the broad structure (Díaz, Epperly,
Frangella, Tropp and Webber, arXiv:2304.12465). What it leaves is mostly between neighbours, so the
blocks of K − F Fᵀ within clusters of rows are added: the partially independent approximation of
Quiñonero-Candela and Rasmussen (2005).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime import memory
from ..._runtime.linalg import add_gram, add_lower_product, add_product, product, spans, symmetric
from ...kernels._expansion import Expansion
from .conjugate import Operator
from .direct import inverse_factor
from .tiles import Blocks

_POWER_STEPS = 8
# The share of a block's mean residual that is added to it, for the blocks that are left out.
_COUPLING = 0.1


def clusters(coordinates: Tensor, size: int) -> list[Tensor]:
    """The positions of nearby rows, `size` at a time, by halving along the widest direction."""

    def split(positions: Tensor) -> list[Tensor]:
        if len(positions) <= size:
            return [positions]
        centred = coordinates[positions]
        centred -= centred.mean(0)
        scatter = centred.T @ centred
        direction = scatter.new_ones(len(scatter))
        for _ in range(_POWER_STEPS):
            direction = torch.nn.functional.normalize(scatter @ direction, dim=0)
        ordered = positions[(centred @ direction).argsort(stable=True)]
        half = math.ceil(len(positions) / size) // 2 * size
        return split(ordered[:half]) + split(ordered[half:])

    return split(torch.arange(len(coordinates), device=coordinates.device))


class _Part(NamedTuple):
    """One of this rank's blocks."""

    span: slice  # among all rows
    local: slice  # among this rank's
    inverse: Tensor  # its block of L⁻¹


class Preconditioner:
    """M = L (I + G Gᵀ) Lᵀ, where L Lᵀ is block diagonal and G = L⁻¹ S F.

    Args:
        landmarks, projection: F is K(x, landmarks) · projection.
        scales: `(n,)`, the diagonal of S.
        hidden: `(n,)`, true for the rows that validation hides. They must come last in each
            block, for then the leading parts of L and G are those of the other rows alone.
    """

    def __init__(
        self, blocks: Blocks, landmarks: Tensor, projection: Tensor, scales: Tensor, hidden: Tensor
    ) -> None:
        self._blocks = blocks
        self._comm = blocks.comm
        self._dtype = projection.dtype
        self._features = Expansion(blocks.kernel, landmarks, projection)
        self._scales = scales.to(self._dtype)[:, None]
        self._hidden = hidden
        self._grams = scales.new_zeros(2, *projection.shape)  # of G's rows: seen, and hidden
        own = blocks.share(blocks.spans)
        device = scales.device
        self._rows = torch.tensor(
            [row for span in own for row in range(span.start, span.stop)],
            dtype=torch.int64,
            device=device,
        )
        self._whitened = memory.zeros(len(self._rows), len(projection), self._dtype, device)
        inverses = memory.zeros(len(self._rows), blocks.size, self._dtype, device)
        # Only the last block of all can be short.
        self._parts = [
            _Part(span, local, inverses[local, : span.stop - span.start])
            for span, local in zip(own, spans(len(self._rows), blocks.size), strict=True)
        ]
        diagonal = torch.cat([blocks.kernel.diag(x) for _, x in blocks.rows.tiles(blocks.size)])
        self._trace = float(scales.square() @ diagonal.to(scales.dtype))

    def factorise(self, alpha: float) -> None:
        """Make L⁻¹ and G for a penalty."""
        blocks = self._blocks
        grams = torch.zeros_like(self._grams, dtype=self._dtype)
        # Woodbury's formula cancels, by as much as the largest eigenvalue exceeds the shift.
        shift = max(alpha, torch.finfo(self._dtype).eps * self._trace)
        room = grams.new_empty(blocks.size, grams.shape[1])
        for span, local, inverse in self._parts:
            x = blocks.rows.between(span)
            scales = self._scales[span]
            whitened = self._whitened[local]
            factor = self._features(x, room[: len(x)])
            rest = blocks.columns(span)(x)
            add_gram(rest, factor.T, -1)  # Cholesky reads only the lower triangle
            rest.mul_(scales).mul_(scales.T)
            coupling = _COUPLING * max(float(rest.diagonal().mean()), 0)
            inverse.copy_(inverse_factor(rest, shift + coupling)[0])
            add_lower_product(whitened.zero_(), inverse, factor.mul_(scales))
            seen = len(x) - int(self._hidden[span].sum())
            add_gram(grams[0], whitened[:seen])
            add_gram(grams[1], whitened[seen:])
        self._grams = self._comm.sum(grams.to(self._grams.dtype))

    def inverse(self, visible: Tensor | None = None) -> Operator:
        """M⁻¹, or that of the rows which are `visible`, given as an `(n, 1)` mask."""
        gram = symmetric(self._grams.sum(0) if visible is None else self._grams[0])
        core = inverse_factor(gram, 1.0)[0] if len(gram) else gram
        mask = 1 if visible is None else visible[self._rows]

        def apply(vectors: Tensor) -> Tensor:
            narrow = vectors.to(self._dtype).contiguous()
            inner = narrow.new_zeros(len(self._rows), narrow.shape[1])
            for span, local, inverse in self._parts:
                add_product(inner[local], inverse, narrow[span])
            broad = self._comm.sum(product(self._whitened.T, inner.mul_(mask)).to(core.dtype))
            broad = product(core.T, product(core, broad)).to(self._dtype)
            add_product(inner, self._whitened, broad, -1).mul_(mask)
            result = torch.zeros_like(narrow)
            for span, local, inverse in self._parts:
                add_product(result[span], inverse.T, inner[local])
            return self._comm.sum(result.to(vectors.dtype))

        return apply
