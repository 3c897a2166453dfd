"""Uniform sampling without replacement (Williams and Seeger, 2001)."""

import numpy as np

from .base import Rule


class Uniform(Rule):
    """A sample is pivoted greedily, which keeps its factor stable and drops dependent rows.

    The next round draws replacements from the rows that are not yet explained to round-off.
    """

    caution = 0.25

    def extend(self, limit: int) -> None:
        run = self.run
        candidates = self.open_residuals().nonzero()[:, 0]
        counts = [int(count) for (count,) in run.comm.exchange([len(candidates)])]
        drawn = np.sort(run.random().choice(sum(counts), min(limit, sum(counts)), replace=False))
        drawn -= sum(counts[: run.comm.rank])
        own = run.positions(drawn[(drawn >= 0) & (drawn < len(candidates))])
        self.choose(run.pool(candidates[own]), limit, run.ranking.greedy)
