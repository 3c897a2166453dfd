"""k-means on a spectral embedding."""

import numpy as np
import torch
from torch import Tensor

from .._data import open_shard
from .._runtime.comm import Comm
from .._runtime.devices import factorise
from .._selection.centroids import lloyd, seed_centroids

_RESTARTS = 10
_ITERATIONS = 50
_SAMPLE = 20_000


def fit_centroids(embedding: Tensor, count: int, comm: Comm, seed: int) -> Tensor:
    """The best of several runs on a sample of all ranks' rows, refined on all of them."""
    shard = open_shard(embedding, comm)
    random = np.random.default_rng(seed)
    if count > shard.total:
        raise ValueError(f"num_clusters={count} exceeds the {shard.total} rows; ask for fewer.")
    sample = open_shard(shard.sample(max(_SAMPLE, count), random), Comm())
    runs = [
        lloyd(sample, seed_centroids(sample, count, random), _ITERATIONS) for _ in range(_RESTARTS)
    ]
    # Equal partitions tie up to round-off. The first is kept, so that labels do not vary.
    good = min(loss for _, loss in runs) + 1e-6 * sample.total * float(sample.variance.sum())
    best = next(centroids for centroids, loss in runs if loss <= good)
    return lloyd(shard, comm.broadcast(best), _ITERATIONS)[0]


def unit_rows(matrix: Tensor) -> Tensor:
    """Rows scaled to length one. Zero rows stay zero."""
    return torch.nn.functional.normalize(matrix, dim=-1, eps=torch.finfo(matrix.dtype).tiny)


def top_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues in falling order. Each vector's largest entry is positive.

    Pairs that are zero up to round-off come back as exact zeros.
    """
    values, vectors = factorise(torch.linalg.eigh, matrix)
    values = values.flip(0)[:count]
    vectors = vectors.flip(1)[:, :count]
    real = values > len(matrix) * torch.finfo(matrix.dtype).eps * values[0].clamp(min=0)
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    return values * real, vectors * signs * real
