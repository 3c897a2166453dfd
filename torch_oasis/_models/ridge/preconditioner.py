"""An approximation of S K S + alpha I that is cheap to invert.

A Nyström factor F on randomly pivoted landmarks takes the broad structure (Díaz, Epperly,
Frangella, Tropp and Webber, arXiv:2304.12465). What it leaves is mostly between neighbours, so the
blocks of K − F Fᵀ within clusters of rows are added: the partially independent approximation of
Quiñonero-Candela and Rasmussen (2005).
"""

import math

import torch
from torch import Tensor

from ..._runtime.linalg import add_gram, add_product, symmetric
from ...kernels._expansion import Expansion
from .conjugate import Operator
from .direct import inverse_factor
from .tiles import Blocks

_POWER_STEPS = 8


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


class Preconditioner:
    """M = L (I + G Gᵀ) Lᵀ, where L Lᵀ is block diagonal and G = L⁻¹ S F.

    Args:
        features: From rows to their part of F.
        rank: The width of F.
        scales: `(n,)`, the diagonal of S.
        hidden: `(n,)`, true for the rows that validation hides. They must come last in each
            block, for then the leading parts of L and G are those of the other rows alone.
    """

    def __init__(
        self,
        blocks: Blocks,
        features: Expansion,
        rank: int,
        scales: Tensor,
        hidden: Tensor,
        alpha: float,
    ) -> None:
        self._comm, like = blocks.comm, blocks.points[0]
        self._dtype, self._parts = like.dtype, []
        grams = scales.new_zeros(2, rank, rank)  # of G's rows that are seen, and that are hidden
        # Woodbury's formula cancels, by as much as the largest eigenvalue exceeds the shift.
        traces = [
            scales[span].square() @ blocks.kernel.diag(x).to(scales.dtype)
            for span, x in zip(blocks.spans, blocks.points, strict=True)
        ]
        shift = max(alpha, torch.finfo(like.dtype).eps * float(sum(traces)))
        for block in blocks.own():
            x, span = blocks.points[block], blocks.spans[block]
            scale = scales[span].to(like.dtype)
            factor = features(x, scale.new_empty(len(x), rank))
            explained = scale.new_zeros(len(x), len(x))
            add_gram(explained, factor.T.contiguous())
            rest = (blocks.columns(block)(x) - symmetric(explained)).mul_(scale)
            inverse, _ = inverse_factor(rest.mul_(scale[:, None]), shift)
            whitened = add_product(torch.zeros_like(factor), inverse, factor.mul_(scale[:, None]))
            self._parts.append((span, inverse, whitened))
            seen = len(x) - int(hidden[span].sum())
            for gram, part in zip(grams, (whitened[:seen], whitened[seen:]), strict=True):
                own = part.new_zeros(rank, rank)
                add_gram(own, part)
                gram += own
        self._seen, self._hidden = (symmetric(each) for each in self._comm.sum(grams))

    def inverse(self, visible: Tensor | None = None) -> Operator:
        """M⁻¹, or that of the rows which are `visible`, given as an `(n, 1)` mask."""
        gram = self._seen + self._hidden if visible is None else self._seen.clone()
        core = inverse_factor(gram, 1.0)[0] if len(gram) else gram

        def apply(vectors: Tensor) -> Tensor:
            narrow = vectors.to(self._dtype).contiguous()
            inner, result = torch.zeros_like(narrow), torch.zeros_like(narrow)
            broad = narrow.new_zeros(len(core), narrow.shape[1])
            for span, inverse, whitened in self._parts:
                add_product(inner[span], inverse, narrow[span])
                add_product(broad, whitened.T, masked(inner[span], span))
            broad = (core.T @ (core @ self._comm.sum(broad.to(core.dtype)))).to(self._dtype)
            for span, inverse, whitened in self._parts:
                add_product(inner[span], whitened, broad, -1)
                add_product(result[span], inverse.T, masked(inner[span], span))
            return self._comm.sum(result.to(vectors.dtype))

        def masked(part: Tensor, span: slice) -> Tensor:
            return part if visible is None else part.mul_(visible[span])

        return apply
