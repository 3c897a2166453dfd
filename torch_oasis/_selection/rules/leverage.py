"""Sampling by rank-m leverage scores (Gittens and Mahoney, 2013)."""

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard
from ..._runtime.devices import factorise
from ..state import SelectionState
from .base import Rule, whole_matrix_bytes

_ITERATIONS = 3


class Leverage(Rule):
    """Rows are drawn without replacement, by their weight in the top m eigenvectors."""

    caution = 0.25

    def __init__(self, state: SelectionState) -> None:
        super().__init__(state)
        everything = state.pool(torch.arange(len(state.residuals), device=state.device))
        scores = state.comm.decide(
            lambda: self._scores(everything.kernel_block(everything, state.basis)), len(everything)
        )
        self._all_scores = scores.numpy()

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return whole_matrix_bytes(shard, capacity, "leverage")

    def extend(self, limit: int) -> None:
        state = self.state
        unexplained = state.comm.gather(self.open_residuals()).cpu().numpy().nonzero()[0]
        # The first finishers of an exponential race are a weighted sample without replacement.
        scores = self._all_scores[unexplained] + np.finfo(float).eps
        finish = state.random().exponential(size=len(scores)) / scores
        drawn = state.positions(np.sort(unexplained[finish.argsort()[:limit]]))
        self.choose(state.pool(state.shard.own(drawn)), limit, state.ranking.greedy)

    def _scores(self, matrix: Tensor) -> Tensor:
        """By subspace iteration (Halko, Martinsson and Tropp, 2011), at n² m rather than n³."""
        rank = self.state.basis.capacity
        shape = (len(matrix), min(len(matrix), rank + max(rank // 2, 64)))
        image = matrix @ matrix.new_tensor(np.random.default_rng(0).standard_normal(shape))
        for _ in range(_ITERATIONS):
            subspace = torch.linalg.qr(image).Q
            image = matrix @ subspace
        values, vectors = factorise(torch.linalg.eigh, subspace.T @ image)
        top = vectors[:, -rank:][:, values[-rank:] > self.state.floor]
        scores: Tensor = (subspace @ top).square().sum(1)
        return scores.cpu().double()
