"""The linear map that lets weights on Nyström features train at an ordinary rate."""

import torch
from torch import Tensor

from .._runtime.linalg import add_gram, symmetric
from .._runtime.precision import HOST

# The root mean square of a conditioned feature. With it, AdamW's usual rate suits the head. With
# less, the logits cannot regrow between refreshes on drifting rows, and the head is underconfident.
# With more, SGD is less stable.
GAIN = 3.5
_SOFTENING = 4.0  # λ, in mean variances of a feature
_CARRY_RIDGE = 1e-3  # in the same unit: the ridge with which weights move to new features


class Spectrum:
    """The eigendecomposition of the second moment Σ of some features, in float64 on the host.

    Features have norm at most one and a steep spectrum, so a linear map on them learns slowly.
    The conditioner is (Σ + λI)^-½, scaled to the gain, with λ a few times their mean variance. It
    levels the strong directions, and does not raise the weak ones, which are mostly noise.
    """

    def __init__(self, features: Tensor) -> None:
        self._features = features = features.to(HOST).double()
        moment = features.new_zeros(features.shape[1], features.shape[1])
        add_gram(moment, features)
        values, self._vectors = torch.linalg.eigh(symmetric(moment) / len(features))
        self._values = values.clamp(min=0)
        # Equal rows have no variance, and zero rows under a linear kernel no energy either.
        energy = float(self._values.mean()) or 1.0
        self._variance = max(float(features.var(0, correction=0).mean()), 1e-6 * energy)
        scales = (self._values + _SOFTENING * self._variance).rsqrt()
        self._scales = scales * GAIN / (float((scales.square() * self._values).mean()) or 1) ** 0.5

    def conditioner(self) -> Tensor:
        """The symmetric `(m, m)` matrix C by which the features are multiplied."""
        return self._with_values(self._scales)

    def carry(self, old_map: Tensor, old_outputs: Tensor) -> tuple[Tensor, float]:
        """The `(m, k)` weights W for which Φ C W is nearest to the old outputs on these rows.

        Also returns the distance that is left, relative to their norm. In directions that the
        rows leave undecided, C W stays the `old_map`.
        """
        features = self._features
        old_map = old_map.to(HOST).double()
        old_outputs = old_outputs.to(HOST).double()
        pull = features.T @ (old_outputs - features @ old_map) / len(features)
        inverse = self._with_values(1 / (self._values + _CARRY_RIDGE * self._variance))
        new_map = old_map + inverse @ pull
        error = float((features @ new_map - old_outputs).norm()) / (float(old_outputs.norm()) or 1)
        return self._with_values(1 / self._scales) @ new_map, error

    def _with_values(self, values: Tensor) -> Tensor:
        return (self._vectors * values) @ self._vectors.T
