"""A head's outputs, Φ(x) C Wᵀ + b, where Φ(x) = K(x, landmarks) P.

For k outputs, the m × m matrices fold into A = W C Pᵀ at a cost of k m² each. Applying P to n rows
instead would cost n m².

DDP and refreshes overwrite buffers in place, perhaps before the backward pass. So whatever that
pass needs of a buffer is a copy.
"""

import torch
from torch import Tensor

from .._runtime.tracing import needs_gradient
from ..kernels._feature_map import FeatureMap


def plain_outputs(
    features: Tensor, conditioner: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    """The outputs from Φ(x)."""
    conditioned = _times(weight.to(features.dtype), conditioner)
    return _biased(torch.mm(features, conditioned.T), bias)


def folded_outputs(
    x: Tensor, feature_map: FeatureMap, conditioner: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    """The outputs as K(x, landmarks) Aᵀ + b, for a map that takes no gradient itself."""
    conditioned = _times(weight.to(feature_map.dtype), conditioner)
    folded = _times(conditioned, feature_map.projection.T)
    return _biased(feature_map.with_projection(folded.T)(x), bias)


def _times(weight: Tensor, buffer: Tensor) -> Tensor:
    return torch.mm(weight, buffer.to(weight.dtype, copy=needs_gradient(weight)))


def _biased(outputs: Tensor, bias: Tensor | None) -> Tensor:
    return outputs if bias is None else outputs + bias.to(outputs.dtype)
