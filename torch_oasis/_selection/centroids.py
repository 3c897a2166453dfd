"""k-means in tiles and across ranks."""

import math

import numpy as np
import torch
from torch import Tensor

from .._data import Shard, in_memory, tile_height
from .._native import Nearest
from ..kernels._products import InnerProducts, squared_norms

_FEWEST_SEED_ROWS = 2048
_SEED_WIDTH = 48  # random directions, which keep distances well enough to spread the seeds
_WIDE = 64  # features, from which products in float32 save more than converting the rows costs
_PROBES = 32  # centroids whose spacing stands for that of all


def seed_centroids(shard: Shard, count: int, random: np.random.Generator) -> Tensor:
    """k-means++ (Arthur and Vassilvitskii, 2007) on a sample, with greedy trials for each seed."""
    sample = shard.sample(max(4 * count, _FEWEST_SEED_ROWS), random)
    points = _narrowed(sample, shard.mean, random)
    size = len(points)
    # The squared distance as one product: [x, ‖x‖², 1] · [−2y, 1, ‖y‖²].
    norms = squared_norms(points)[:, None]
    left = torch.cat([points, norms, torch.ones_like(norms)], 1)
    right = torch.cat([-2 * points, torch.ones_like(norms), norms], 1).T.contiguous()

    chosen = [torch.as_tensor(random.integers(size, size=1), device=sample.device)]
    closest = (left[chosen[0]] @ right).clamp_(min=0)
    draws = points.new_tensor(random.random((min(count, size) - 1, 2 + int(math.log(count)))))
    for shares in draws:
        running = closest[0].cumsum(0)
        trials = torch.searchsorted(running, shares * running[-1]).clamp_(max=size - 1)
        outcomes = torch.minimum(closest, left.index_select(0, trials) @ right)
        best = outcomes.sum(1).argmin(keepdim=True)
        chosen.append(trials.index_select(0, best))
        closest = outcomes.index_select(0, best).clamp_(min=0)
    return shard.comm.broadcast(in_memory(sample).take(torch.cat(chosen)).to_dense())


def _narrowed(sample: Tensor, mean: Tensor, random: np.random.Generator) -> Tensor:
    """Dense, centred rows of few features, whose distances are about those of the sample."""
    mean = mean.to(sample.dtype)
    width = sample.shape[1]
    if width <= _SEED_WIDTH:
        return sample.to_dense() - mean
    directions = mean.new_tensor(random.standard_normal((_SEED_WIDTH, width)) / _SEED_WIDTH**0.5)
    project = InnerProducts(directions)
    return project(sample) - directions @ mean if sample.is_sparse else project(sample - mean)


def lloyd(
    shard: Shard, centroids: Tensor, iterations: int, tolerance: float = 0.0
) -> tuple[Tensor, float]:
    """Refine centroids. Returns them with the loss, their summed squared distances to their rows.

    It stops early once they stand still, or once an iteration has lowered the loss by less than
    the share `tolerance`.
    """
    total_squares = shard.total * shard.variance.sum()
    loss = torch.full_like(total_squares, math.inf)
    dtype = _assignment_dtype(shard, centroids)
    for _ in range(iterations):
        assign = Assignment(centroids, centre=not shard.rows.is_sparse, dtype=dtype)
        totals, counts = _cluster_sums(shard, assign, len(centroids))
        means = torch.where(counts > 0, totals / counts, centroids)
        before = loss
        loss = total_squares - counts[:, 0] @ (means - shard.mean).square().sum(1)
        moved = means.to(centroids.dtype)
        settled = (moved == centroids).all()
        if tolerance:
            settled |= loss > (1 - tolerance) * before
        centroids = moved
        if shard.comm.broadcast(settled.to(loss.dtype)[None]):
            break
    return centroids, float(loss)


def _cluster_sums(shard: Shard, assign: "Assignment", count: int) -> list[Tensor]:
    """The `(count, d)` sums of each cluster's rows on all ranks, and their `(count, 1)` numbers."""
    rows = shard.rows
    totals = shard.mean.new_zeros(count, rows.width)
    counts = shard.mean.new_zeros(count)
    for _, x in rows.tiles(tile_height(rows.entries_per_row + count, rows.device)):
        labels = assign(x)
        counts += labels.bincount(minlength=count)
        if x.is_sparse:
            row, column = x.indices()
            totals.index_put_((labels[row], column), x.values().to(totals.dtype), accumulate=True)
        else:
            totals.index_add_(0, labels, x.to(totals.dtype))
    return [shard.comm.sum(totals), shard.comm.sum(counts)[:, None]]


def _assignment_dtype(shard: Shard, centroids: Tensor) -> torch.dtype:
    """float32 halves the cost, and serves if the gaps between centroids dwarf its round-off."""
    narrow = shard.rows.is_sparse or shard.rows.width < _WIDE
    if narrow or centroids.dtype == torch.float32 or len(centroids) < _PROBES:
        return centroids.dtype
    centred = centroids - centroids.mean(0)
    probes = centred[:: len(centred) // _PROBES]
    gap = torch.cdist(probes, centred).kthvalue(2, 1).values.min().square()
    reach = squared_norms(centred).max()
    safe = (gap > 1e-3 * reach) & (reach > 1e-18) & (reach < 1e18)
    return torch.float32 if safe else centroids.dtype


class Assignment:
    """Maps rows to the index of their nearest centroid.

    That is the c for which x · c − ‖c‖² / 2 is largest. The torch code here defines what the
    compiled core computes.

    Args:
        centre: Whether to move the origin to the centroids' mean, so that little cancels.
        dtype: That of the products, if it is to be narrower than the centroids'.
    """

    def __init__(
        self, centroids: Tensor, centre: bool = True, dtype: torch.dtype | None = None
    ) -> None:
        self._origin = centroids.mean(0) if centre else None
        self._dtype = dtype or centroids.dtype
        points = self._centred(centroids)
        self._halves = squared_norms(points) / 2
        self._products = InnerProducts(points)
        self._compiled = Nearest.of(points, self._halves) if centre else None

    def __call__(self, x: Tensor) -> Tensor:
        x = self._centred(x)
        if self._compiled and self._compiled.core.serves(x):
            return self._compiled(x)
        return self._products(x).sub_(self._halves).argmax(1)

    def _centred(self, x: Tensor) -> Tensor:
        return (x if self._origin is None else x - self._origin).to(self._dtype)
