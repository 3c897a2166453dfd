"""k-means in tiles and across ranks."""

import numpy as np
import torch
from torch import Tensor

from .._data import Shard, in_memory, tile_height
from .._runtime.precision import widest
from ..kernels._products import InnerProducts, squared_norms

_FEWEST_SEED_ROWS = 2048


def seed_centroids(shard: Shard, count: int, random: np.random.Generator) -> Tensor:
    """k-means++ (Arthur and Vassilvitskii, 2007) on a sample, with greedy trials for each seed."""
    sample = shard.sample(max(4 * count, _FEWEST_SEED_ROWS), random)
    size = sample.shape[0]
    rows = in_memory(sample if sample.is_sparse else sample - shard.mean.to(sample.dtype))
    points = rows.take(torch.arange(size, device=sample.device))
    norms, products = squared_norms(points), InnerProducts(points)

    def distances(positions: Tensor) -> Tensor:
        return (norms[positions, None] + norms - 2 * products(rows.take(positions))).clamp_(min=0)

    chosen = [torch.as_tensor(random.integers(size, size=1), device=sample.device)]
    closest = distances(chosen[0])[0]
    for _ in range(min(count, size) - 1):
        running = closest.cumsum(0)
        points_on_line = running.new_tensor(random.random(2 + int(np.log(count)))) * running[-1]
        trials = torch.searchsorted(running, points_on_line).clamp_(max=size - 1)
        outcomes = torch.minimum(closest, distances(trials))
        best = outcomes.sum(1).argmin(keepdim=True)
        chosen.append(trials[best])
        closest = outcomes[best][0]
    return shard.comm.broadcast(in_memory(sample).take(torch.cat(chosen)).to_dense())


def lloyd(shard: Shard, centroids: Tensor, iterations: int) -> tuple[Tensor, float]:
    """Refine centroids. Returns them with their summed squared distances to their rows."""
    rows, wide = shard.rows, widest(centroids.device)
    for _ in range(iterations):
        sums = centroids.new_zeros(len(centroids), rows.width + 1, dtype=wide)
        totals, counts = sums[:, :-1], sums[:, -1]
        assign = Assignment(centroids, centre=not rows.is_sparse)
        for _, x in rows.tiles(tile_height(rows.entries_per_row + len(centroids), rows.device)):
            labels = assign(x)
            counts += labels.bincount(minlength=len(centroids))
            if x.is_sparse:
                row, column = x.indices()
                totals.index_put_((labels[row], column), x.values().to(wide), accumulate=True)
            else:
                totals.index_add_(0, labels, x.to(wide))
        totals, counts = shard.comm.sum(sums).split([rows.width, 1], 1)
        moved = torch.where(counts > 0, totals / counts, centroids).to(centroids.dtype)
        settled, centroids = torch.equal(moved, centroids), moved
        if shard.comm.broadcast(counts.new_tensor([settled])):
            break
    between = counts[:, 0] @ (centroids - shard.mean).square().sum(1)
    return centroids, float(shard.total * shard.variance.sum() - between)


class Assignment:
    """Maps rows to their nearest centroid. Centring keeps the products from cancelling."""

    def __init__(self, centroids: Tensor, centre: bool = True) -> None:
        self._origin = centroids.mean(0) if centre else None
        centroids = self._centred(centroids)
        self._products, self._halves = InnerProducts(centroids), squared_norms(centroids) / 2

    def __call__(self, x: Tensor) -> Tensor:
        return self._products(self._centred(x)).sub_(self._halves).argmax(1)

    def _centred(self, x: Tensor) -> Tensor:
        return x if self._origin is None else x - self._origin
