"""Ridge regression on Nyström features, in closed form."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._data import one_hot
from .._layer.features import NystromFeatures
from .._runtime import checks
from .._runtime.comm import Group
from .base import Features, OnFeatures


class _Ridge(OnFeatures):
    weight: Tensor
    bias: Tensor
    chosen_alpha: Tensor
    _resizable: tuple[str, ...] = ("weight", "bias", "chosen_alpha")

    def __init__(self, layer: NystromFeatures, alpha: float | Sequence[float] = 1e-3) -> None:
        super().__init__(layer)
        alphas = np.atleast_1d(alpha).tolist()
        self._alphas = [checks.number("alpha", each, zero=True) for each in alphas]
        if not self._alphas:
            raise ValueError("alpha is empty; pass a number, or several to choose among.")
        self._register("weight", "bias", "chosen_alpha")

    def forward(self, x: Any) -> Tensor:
        """The predicted values, or class scores. Differentiable in `x`."""
        scores = self._linear(x, self.weight)
        scores = scores + self.bias.to(scores.dtype)
        return scores if self.bias.ndim else scores[..., 0]

    def _solve(self, features: Features, targets: Tensor) -> dict[str, Tensor]:
        """Solve the normal equations, which come from the moments of [Φ, y]."""
        m, count = self.layer.num_landmarks, features.shard.total
        products, sums = features.moments(beside=targets)
        mean = sums / count
        scatter = products.addr_(mean, mean, alpha=-count)
        gram, cross, spread = scatter[:m, :m], scatter[:m, m:], scatter[m:, m:].trace()
        alpha, weight = _best_ridge(gram, cross, spread, count, self._alphas)
        return {
            "weight": weight,
            "bias": mean[m:] - mean[:m] @ weight,
            "chosen_alpha": gram.new_tensor(alpha),
        }

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"alpha": self._alphas}


class KernelRidge(_Ridge):
    """Regression that minimises ‖Φ w + b − y‖² + alpha ‖w‖².

    Args:
        layer: The features Φ. An unfitted layer is fitted on the same data.
        alpha: The penalty, as in scikit-learn's `Ridge`. Given several, generalised
            cross-validation chooses among them, with no further pass over the data.

    Attributes:
        chosen_alpha: The penalty in use.

    Example:
        >>> x = torch.linspace(0, 3, 200)[:, None]
        >>> model = KernelRidge(NystromFeatures(1, 10)).fit(x, x[:, 0].sin())
        >>> bool((model.predict(x) - x[:, 0].sin()).abs().max() < 0.01)
        True
    """

    def fit(self, x: Any, y: Any = None, *, group: Group = None) -> Self:
        """Fit to `(n,)` or `(n, t)` targets, which a loader's `(x, y)` batches can supply."""
        with self._fitting(x, group, y, "values") as (features, state):
            targets = features.shard.targets
            assert targets is not None
            # Centred first, so that a large offset does not cancel in the moments.
            centre = features.shard.comm.sum(targets.sum(0)) / features.shard.total
            state |= self._solve(features, (targets - centre).reshape(len(targets), centre.numel()))
            state["bias"] = state["bias"].reshape(centre.shape) + centre
        return self

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """The `(n,)` or `(n, t)` predictions."""
        return self(x)


class KernelRidgeClassifier(_Ridge):
    """Classification by ridge regression on targets of ±1, one column for each class.

    Args:
        layer: The features. An unfitted layer is fitted on the same data.
        alpha: One penalty, or several to choose among; see `KernelRidge`.

    Attributes:
        classes: The labels, in the order of the scores that calling the model gives.
    """

    classes: Tensor
    _resizable = (*_Ridge._resizable, "classes")

    def __init__(self, layer: NystromFeatures, alpha: float | Sequence[float] = 1e-3) -> None:
        super().__init__(layer, alpha)
        self.register_buffer("classes", layer.indices.new_zeros(0))

    def fit(self, x: Any, y: Any = None, *, group: Group = None) -> Self:
        """Fit to `(n,)` integer labels, which a loader's `(x, y)` batches can supply."""
        with self._fitting(x, group, y, "labels") as (features, state):
            assert features.shard.targets is not None
            members, classes = one_hot(features.shard.targets, features.shard.comm)
            state |= self._solve(features, 2 * members.to(torch.int8) - 1) | {"classes": classes}
        return self

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """The `(n,)` labels."""
        return self.classes[self(x).argmax(-1)]


def _best_ridge(
    gram: Tensor, cross: Tensor, spread: Tensor, count: int, alphas: list[float]
) -> tuple[float, Tensor]:
    """The penalty with the least cross-validation score (Golub, Heath and Wahba, 1979)."""
    noise = float(len(gram) * torch.finfo(gram.dtype).eps * gram.diagonal().max())
    if len(alphas) == 1 and alphas[0] > noise:  # a factorisation is ten times cheaper
        penalised = gram.clone()
        penalised.diagonal().add_(alphas[0])
        cholesky, failed = torch.linalg.cholesky_ex(penalised)
        if not failed:
            return alphas[0], torch.cholesky_solve(cross, cholesky)
    values, vectors = torch.linalg.eigh(gram)
    values, vectors = values[values > noise], vectors[:, values > noise]
    projected = vectors.T @ cross
    gains = projected.square().sum(1) / values

    def score(alpha: float) -> float:
        kept = values / (values + alpha)
        loss = float(spread - gains @ (kept * (2 - kept)))
        return max(loss, 0) / max(count - 1 - float(kept.sum()), 1e-3) ** 2

    alpha = min(alphas, key=score)
    return alpha, vectors @ (projected / (values + alpha)[:, None])
