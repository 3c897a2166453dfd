"""Uniform sampling without replacement (Williams and Seeger, 2001)."""

import numpy as np

from .base import Rule


class Uniform(Rule):
    """A sample is pivoted greedily, which keeps its factor stable and drops dependent rows.

    The next round draws replacements from the rows that are not yet explained to round-off.
    """

    caution = 0.25

    def extend(self, limit: int) -> None:
        state = self.state
        candidates = self.open_residuals().nonzero()[:, 0]
        counts = [int(count) for (count,) in state.comm.exchange([len(candidates)])]
        drawn = np.sort(state.random().choice(sum(counts), min(limit, sum(counts)), replace=False))
        drawn -= sum(counts[: state.comm.rank])
        own = state.positions(drawn[(drawn >= 0) & (drawn < len(candidates))])
        self.choose(state.pool(candidates[own]), limit, state.ranking.greedy)
