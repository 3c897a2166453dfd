"""Farahat's criterion, estimated from sampled rows at linear cost.

Pivoting on row c lowers the trace of the residual matrix R by ‖R[:, c]‖² / R[c, c] (Farahat,
Ghodsi and Kamel, 2011). The candidates' own rows enter that norm exactly, and the other rows
through probes that are drawn by residual and weighted by inverse probability.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard
from ..._runtime.linalg import add_gram, symmetric
from ..elimination import Array, Elimination
from .base import Rule, pool_bytes

_CANDIDATES = 512  # at the most
_PROBES = 4  # for each candidate
_FEWEST, _MOST = 24, 128  # pivots in a round
_STALE = 0.25  # the share of the trace that a round may remove, once it has its planned pivots
# Scores are downdated, so they lose their digits once a residual has fallen this far.
_DECAY = 1e-3


class Trace(Rule):
    """The candidate that lowers the trace most."""

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        count = _candidates(shard, capacity)
        return pool_bytes(shard, capacity, (1 + _PROBES) * count, count)

    def extend(self, limit: int) -> None:
        state = self.state
        weights = self.open_residuals()
        if state.shard.total <= _CANDIDATES:
            return choose_exactly(self, limit)
        count = _candidates(state.shard, state.basis.capacity)
        candidates = state.draw(weights, count, even=True)[0].unique()
        weights[candidates] = 0
        drawn, total = state.draw(weights, _PROBES * count, stream=1, even=True)
        positions, repeats = drawn.unique(return_counts=True)
        importance = state.comm.gather(repeats * (total / (_PROBES * count)) / weights[positions])
        probes = state.pool(positions)
        pool = state.pool(candidates)

        def rule(elimination: Elimination) -> None:
            gram = _gram(elimination.matrix())
            if len(probes):
                dtype = self.scoring_dtype()
                rows = probes.to(dtype)
                others = pool.to(dtype)
                block = rows.unexplained(rows.kernel_block(others, state.basis), others)
                gram += _gram(block.mul_(importance.sqrt().to(block.dtype)[:, None])).to(gram)
            columns = symmetric(gram).numpy()
            norms = columns.diagonal().copy()
            removed = 0.0
            for fall in lower_trace(elimination, norms, columns.__getitem__, exact=False):
                removed += fall
                if len(elimination.order) >= planned and removed > stale:
                    return

        # Early pivots change the residual most, so early rounds are short. One goes on for as long
        # as its sample, which was drawn by residual, still describes what is left.
        planned = max(_FEWEST, state.basis.size // 2)
        stale = _STALE * state.history.traces[-1]
        return self.choose(pool, min(limit, _MOST, count // 2), rule)


def _candidates(shard: Shard, capacity: int) -> int:
    """Scoring costs the square of this times the width, which must not dwarf a small job."""
    affordable = _CANDIDATES * math.sqrt(32 / shard.rows.width)
    for_landmarks = min(8 * capacity // 7, int(affordable))
    return min(max(for_landmarks, shard.total // 48, _CANDIDATES // 4), _CANDIDATES)


def choose_exactly(rule: Rule, limit: int) -> None:
    """A round in which every row is a candidate, and so none is left to probe."""
    state = rule.state

    def exact(elimination: Elimination) -> None:
        matrix = elimination.matrix().clone()
        norms = torch.linalg.vector_norm(matrix, dim=1).square().numpy()
        for _ in lower_trace(
            elimination, norms, lambda c: (matrix @ matrix[c]).numpy(), exact=True
        ):
            pass

    rule.choose(state.pool(rule.open_residuals().nonzero()[:, 0]), min(limit, _MOST), exact)


def lower_trace(
    pool: Elimination, norms: Array, gram_column: Callable[[int], Array], *, exact: bool
) -> Iterator[float]:
    """Pivot by norms / residual, where M = RᵀR has that diagonal and those columns.

    After each pivot, yields the fall in the trace.

    A pivot with feature f turns M into M − f uᵀ − u fᵀ, where u = M[:, c] / f[c] − f M[c, c] /
    (2 f[c]²). Only the diagonal and the pivots' columns are ever brought up to date.

    Args:
        exact: End the round when the winner's score is stale, instead of passing over it.
    """
    features, updates = np.empty((2, pool.limit, len(norms)))
    trusted = _DECAY * pool.residual
    for done in range(pool.limit):
        eligible = pool.residual > (
            pool.least_pivot if exact else np.maximum(trusted, pool.least_pivot)
        )
        scores = np.divide(norms, pool.residual, out=np.full_like(norms, -np.inf), where=eligible)
        # Duplicates tie up to round-off. The first of them wins.
        best = int((scores >= scores.max() - 1e-9 * abs(scores.max())).argmax())
        if not eligible[best] or pool.residual[best] < trusted[best]:
            return
        column = gram_column(best) - np.einsum("j,jp->p", updates[:done, best], features[:done])
        column -= np.einsum("j,jp->p", features[:done, best], updates[:done])
        features[done] = feature = pool.pivot(best)
        updates[done] = column / feature[best] - feature * (column[best] / (2 * feature[best] ** 2))
        norms -= 2 * feature * updates[done]
        yield scores[best]


def _gram(block: Tensor) -> Tensor:
    """The lower triangle of blockᵀ block, on the host."""
    total = block.new_zeros(block.shape[1], block.shape[1])
    add_gram(total, block)
    return total.cpu()
