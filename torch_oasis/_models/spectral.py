"""Eigendecompositions of the Nyström approximation, and the embeddings built on them.

With K ≈ Φ Φᵀ, the eigenvectors of K follow from those of the small matrix Φᵀ Φ. Each is a linear
function of a row's features, which is what extends it to new points.
"""

from typing import Any, Self

import torch
from torch import Tensor

from .._data import Input, decidable
from .._layer import Data, NystromFeatures
from .._runtime import checks
from .._runtime.comm import Group
from .._runtime.linalg import inverse_lengths
from .._runtime.tracing import is_traced
from .._selection.centroids import Assignment
from .base import Features, OnFeatures
from .clustering import fit_centroids, top_eigenpairs, unit_rows


class _Spectral(OnFeatures):
    eigenvalues: Tensor
    weight: Tensor
    _resizable: tuple[str, ...] = ("eigenvalues", "weight")

    def __init__(self, layer: NystromFeatures, name: str, count: int, extra: int = 0) -> None:
        super().__init__(layer)
        if checks.count(name, count) + extra > layer.num_landmarks:
            raise ValueError(
                f"{name}={count} needs at least {count + extra} landmarks, but the layer has "
                f"{layer.num_landmarks}; ask for fewer, or give the layer more."
            )
        self._register(*self._resizable)


class KernelEigen(_Spectral):
    """The leading eigenpairs of the kernel matrix. Calling it gives the eigenvectors' rows.

    It finds U and Λ with K ≈ U Λ Uᵀ, and maps `(*, d)` rows to `(*, num_components)`.

    Args:
        layer: The features. An unfitted layer is fitted on the same data.
        num_components: The number of eigenpairs.
        orthonormal: Decompose Φ Φᵀ exactly, in one pass. Otherwise take the paper's formula,
            (n / k) Σ and √(k / n) C U Σ⁻¹ for W = U Σ Uᵀ. It needs no pass, but its vectors are not
            orthogonal, and it presumes uniform landmarks.

    Attributes:
        eigenvalues: `(num_components,)`, falling.

    Example:
        >>> x = torch.randn(300, 5)
        >>> eigen = KernelEigen(NystromFeatures(5, 50), 3).fit(x)
        >>> eigen(x).shape, eigen.eigenvalues.shape
        (torch.Size([300, 3]), torch.Size([3]))
    """

    def __init__(
        self, layer: NystromFeatures, num_components: int, *, orthonormal: bool = True
    ) -> None:
        super().__init__(layer, "num_components", num_components)
        self.num_components = int(num_components)
        self.orthonormal = bool(orthonormal)

    def fit(self, x: Any, *, group: Group = None) -> Self:
        """Decompose the kernel matrix of `x`."""
        self._fit(Data(x), group)
        return self

    def _solve(self, features: Features) -> dict[str, Tensor]:
        if self.orthonormal:
            gram = features.gram()
        else:  # the paper's formula is the same decomposition, of the landmarks' rows alone
            landmarks = features.map.landmarks[: features.rank]
            rows = features.map(landmarks).to(features.zeros().dtype)
            gram = rows.T @ rows * (features.shard.total / max(features.rank, 1))
        values, vectors = top_eigenpairs(gram, self.num_components)
        return {"eigenvalues": values, "weight": vectors * inverse_lengths(values)}

    def forward(self, x: Any) -> Tensor:
        """The `(n, num_components)` eigenvectors, extended to any points."""
        given = self._open_input(x)
        return given.arrangement.restore(self._linear(given, self.weight))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {
            "num_components": self.num_components,
            "orthonormal": self.orthonormal,
        }


class KernelPCA(_Spectral):
    """Principal components in the kernel's feature space (Schölkopf, Smola and Müller, 1998).

    It maps `(*, d)` rows to (Φ(x) − μ) V, of shape `(*, num_components)`. μ is the mean of the
    fitted rows' features, and V holds their leading principal axes.

    Args:
        layer: The features. An unfitted layer is fitted on the same data.
        num_components: The width of the embedding.

    Attributes:
        eigenvalues: Those of the centred kernel matrix, as in scikit-learn.

    Example:
        >>> x = torch.randn(300, 5)
        >>> KernelPCA(NystromFeatures(5, 50), 2).fit(x)(x).shape
        torch.Size([300, 2])
    """

    bias: Tensor
    _resizable = (*_Spectral._resizable, "bias")

    def __init__(self, layer: NystromFeatures, num_components: int) -> None:
        super().__init__(layer, "num_components", num_components)
        self.num_components = int(num_components)

    def fit(self, x: Any, *, group: Group = None) -> Self:
        """Find the components of `x`."""
        self._fit(Data(x), group)
        return self

    def _solve(self, features: Features) -> dict[str, Tensor]:
        products = features.gram(beside=features.zeros(features.shard.rows.count, 1) + 1)
        gram = products[:-1, :-1]
        total = products[-1, :-1]
        mean = total / features.shard.total
        values, vectors = top_eigenpairs(gram - torch.outer(mean, total), self.num_components)
        return {"eigenvalues": values, "weight": vectors, "bias": -mean @ vectors}

    def forward(self, x: Any) -> Tensor:
        """The `(n, num_components)` projections."""
        given = self._open_input(x)
        scores = self._linear(given, self.weight)
        return given.arrangement.restore(scores + self.bias.to(scores.dtype))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"num_components": self.num_components}


class DiffusionMap(_Spectral):
    """The embedding λᵗ ψ by eigenvectors of a random walk on the data (Coifman and Lafon, 2006).

    It maps `(*, d)` rows to `(*, num_components)`.

    The walk's weights are K(x, y) / (q(x) q(y))^alpha, where q holds the row sums of K. Each ψ has
    mean square one under the stationary distribution, and the constant one is left out.

    Args:
        layer: Features of a kernel without negative values, such as a Gaussian.
        num_components: The width of the embedding.
        alpha: Density normalisation, from 0 (none) to 1 (the geometry alone).
        time: The number of steps t of the walk.

    Attributes:
        eigenvalues: The walk's eigenvalues λ, without the first, which is 1.

    Example:
        >>> x = torch.rand(300, 2)
        >>> DiffusionMap(NystromFeatures(2, 50, kernels.Gaussian(0.3)), 2).fit(x)(x).shape
        torch.Size([300, 2])
    """

    floor: Tensor
    _resizable = (*_Spectral._resizable, "floor")

    def __init__(
        self, layer: NystromFeatures, num_components: int, *, alpha: float = 0.0, time: float = 1
    ) -> None:
        super().__init__(layer, "num_components", num_components, extra=1)
        self.num_components = int(num_components)
        self.alpha = checks.number("alpha", alpha, zero=True)
        self.time = checks.number("time", time, zero=True)

    def fit(self, x: Any, *, group: Group = None) -> Self:
        """Decompose the walk on `x`."""
        self._fit(Data(x), group)
        return self

    def _solve(self, features: Features) -> dict[str, Tensor]:
        gram, pull, volume, floor = _walk(features, self.alpha)
        # The constant eigenvector is known. Removing it first keeps it out of the embedding
        # even when the graph falls apart and its eigenvalue is repeated.
        constant = unit_rows(pull)
        deflate = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        deflate.addr_(constant, constant, alpha=-1)
        values, vectors = top_eigenpairs(deflate @ gram @ deflate, self.num_components)
        weight = vectors * (volume.sqrt() * values**self.time * inverse_lengths(values))
        return {
            "eigenvalues": values,
            "weight": torch.column_stack([weight, pull]),
            "floor": floor,
        }

    def forward(self, x: Any) -> Tensor:
        """The `(n, num_components)` diffusion coordinates. Points out of reach get a warning."""
        given = self._open_input(x)
        sums = self._linear(given, self.weight)
        degrees = sums[:, -1:]
        floor = self.floor.to(sums.dtype)
        if not is_traced(sums) and (lost := int((degrees < floor).sum())):
            checks.warn(
                f"{lost} of {len(sums)} points are too far from the landmarks for a step of the "
                "walk, so their coordinates shrink toward the origin; use a larger bandwidth or "
                "more landmarks, or drop such points by layer.residuals(x)."
            )
        return given.arrangement.restore(sums[:, :-1] / torch.maximum(degrees, floor))

    def _arguments(self) -> dict[str, Any]:
        own = {"num_components": self.num_components, "alpha": self.alpha, "time": self.time}
        return super()._arguments() | own


class SpectralClustering(_Spectral):
    """k-means on the leading eigenvectors of D^(−1/2) K D^(−1/2) (Ng, Jordan and Weiss, 2002).

    D holds the row sums of K. `predict` maps `(*, d)` rows to `(*,)` cluster numbers.

    Args:
        layer: Features of a kernel without negative values. Clusters of curved shape need a
            bandwidth narrower than the gaps between them, and so than the automatic one.
        num_clusters: The number of clusters.
        seed: Fixes the k-means starts.

    Example:
        >>> x = torch.cat([torch.rand(100, 2), torch.rand(100, 2) + 3])
        >>> layer = NystromFeatures(2, 40, kernels.Gaussian(0.5))
        >>> SpectralClustering(layer, 2).fit(x).predict(x).bincount()
        tensor([100, 100])
    """

    centroids: Tensor
    _resizable = (*_Spectral._resizable, "centroids")

    def __init__(self, layer: NystromFeatures, num_clusters: int, *, seed: int = 0) -> None:
        super().__init__(layer, "num_clusters", num_clusters)
        self.num_clusters = int(num_clusters)
        self.seed = checks.count("seed", seed, minimum=0)

    def fit(self, x: Any, *, group: Group = None) -> Self:
        """Find the clusters of `x`."""
        self._fit(Data(x), group)
        return self

    def _solve(self, features: Features) -> dict[str, Tensor]:
        gram, *_ = _walk(features, alpha=0)
        values, vectors = top_eigenpairs(gram, self.num_clusters)
        weight = vectors * inverse_lengths(values)
        embedding = unit_rows(features.times(weight))
        centroids = fit_centroids(embedding, self.num_clusters, features.shard.comm, self.seed)
        return {"eigenvalues": values, "weight": weight, "centroids": centroids}

    def forward(self, x: Any) -> Tensor:
        """The `(n, num_clusters)` embedding, with rows of unit length."""
        given = self._open_input(x)
        return given.arrangement.restore(self._embedding(given))

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """The `(n,)` cluster of each row."""
        given = self._open_input(x, finite=True)
        rows = decidable(self._embedding(given)).to(self.centroids.dtype)
        return given.arrangement.shaped(Assignment(self.centroids)(rows))

    def _embedding(self, given: Input) -> Tensor:
        return unit_rows(self._linear(given, self.weight))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"num_clusters": self.num_clusters, "seed": self.seed}


def _walk(features: Features, alpha: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The small form of the normalised kernel S Φ Φᵀ S.

    Returns Φᵀ S² Φ; `pull`, for which Φ(x) · pull is x's degree but for its own density factor;
    the sum of the degrees; and a floor for Φ(x) · pull.
    """
    comm = features.shard.comm
    count = features.shard.total
    weights = features.zeros(features.shard.rows.count) + 1
    # With alpha, a first pass finds the densities, which weigh the rows in the second.
    exponents = (alpha, 0) if alpha else (0,)
    for exponent in exponents:
        pull = comm.sum(features.weighted_sum(weights))
        degrees = features.times(pull[:, None])[:, 0].to(pull.dtype)
        # The mean degree is ‖pull‖² / Σ weights, and an isolated row's is still about 1 / count
        # of that. Far below it, a degree is approximation error.
        floor = 1e-3 / count * pull.square().sum() / comm.sum(weights.sum())
        floor = floor.clamp(min=torch.finfo(torch.float32).tiny)
        lost = int(comm.sum((degrees < floor).sum()))
        degrees = degrees.clamp(min=floor)
        weights = weights * degrees**-exponent
    if lost:
        checks.warn(
            f"{lost} of {count} rows have estimated degrees near or below zero, so their "
            "embedding is unreliable; use more landmarks or a larger bandwidth."
        )
    gram = features.gram((weights / degrees).sqrt())
    return gram, pull, comm.sum(weights @ degrees), floor
