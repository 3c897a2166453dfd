"""Spectral co-clustering of a sparse graph between rows and atoms (Dhillon, 2001)."""

from torch import Tensor

from ..._runtime.comm import Comm
from ..._runtime.linalg import inverse_lengths
from ..._runtime.precision import full_precision, widest
from ..._selection.centroids import Assignment
from ..clustering import fit_centroids, top_eigenpairs, unit_rows
from .codes import Codes

_TILE = 4096


def cocluster(links: Codes, width: int, count: int, comm: Comm, seed: int) -> Tensor:
    """Cluster rows by the leading singular vectors of their degree-normalised links."""
    atoms = links.atoms
    weights = links.values.to(widest(links.values.device))
    with full_precision(weights.device):
        degrees = comm.sum(weights.new_zeros(width).index_add_(0, atoms.ravel(), weights.ravel()))
        weights = (
            weights * inverse_lengths(degrees)[atoms] * inverse_lengths(weights.sum(1))[:, None]
        )
        gram = weights.new_zeros(width * width)
        for a, w in zip(atoms.split(_TILE), weights.split(_TILE), strict=True):
            pairs = a[:, :, None] * width + a[:, None]
            gram.index_add_(0, pairs.ravel(), (w[:, :, None] * w[:, None]).ravel())
        values, vectors = top_eigenpairs(comm.sum(gram).view(width, width), count)
        table = comm.broadcast(vectors * inverse_lengths(values)).contiguous()
        embedding = unit_rows(Codes(atoms, weights, links.errors).combine(table))
        return Assignment(fit_centroids(embedding, count, comm, seed))(embedding)
