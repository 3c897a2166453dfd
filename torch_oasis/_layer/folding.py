"""A head's outputs, Φ(x) C Wᵀ + b, where Φ(x) = K(x, landmarks) P.

For k outputs, the m × m matrices fold into A = W C Pᵀ at a cost of k m² each. Applying P to n rows
instead would cost n m².

DDP and refreshes overwrite buffers in place, perhaps before the backward pass, and autograd refuses
a tensor that was written to. So what it saves of a buffer is a copy.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.tracing import is_exported, needs_gradient
from ..kernels import Gaussian
from ..kernels._feature_map import FeatureMap
from ..kernels._routes import Route

_LOWEST_EXPONENT = -40.0  # `exp` and later products are slow where values underflow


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
    weight = weight.to(feature_map.dtype)
    if needs_gradient(x, weight) and (fixed := _Fixed.of(feature_map, conditioner, x)):
        return _biased(_GaussianStep.apply(x, weight, fixed), bias)
    folded = _times(_times(weight, conditioner), feature_map.projection.T)
    return _biased(feature_map.with_projection(folded.T)(x), bias)


def _times(weight: Tensor, buffer: Tensor) -> Tensor:
    is_saved = needs_gradient(weight) and not is_exported(weight)
    return torch.mm(weight, buffer.to(weight.dtype, copy=is_saved))


def _biased(outputs: Tensor, bias: Tensor | None) -> Tensor:
    return outputs if bias is None else outputs + bias.to(outputs.dtype)


class _Fixed(NamedTuple):
    """What a training step of a Gaussian head needs beside x and W."""

    origin: Tensor | None
    scale: Tensor  # one over the bandwidth
    landmarks: Tensor  # from the origin, in bandwidths
    conditioner: Tensor
    projection: Tensor

    @classmethod
    def of(cls, feature_map: FeatureMap, conditioner: Tensor, x: Tensor) -> "_Fixed | None":
        """None for other kernels, and where a product would give the distances inaccurately."""
        kernel = feature_map.kernel
        route = feature_map.route
        if type(kernel) is not Gaussian or route not in (Route.PLAIN, Route.CENTRED):
            return None
        if not x.dtype == conditioner.dtype == feature_map.dtype:
            return None
        landmarks = feature_map.landmarks
        scale = kernel._unread_scale(landmarks).to(x.dtype)
        origin = landmarks.mean(0) if route == Route.CENTRED else None
        scaled = _in_bandwidths(landmarks, origin, scale)
        return cls(origin, scale, scaled, conditioner, feature_map.projection)

    def terms(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows in bandwidths, K and A."""
        rows = _in_bandwidths(x, self.origin, self.scale)
        landmarks = self.landmarks
        squares = (rows * rows).sum(1, keepdim=True) + (landmarks * landmarks).sum(1)
        exponents = torch.addmm(squares, rows, landmarks.T, beta=-0.5)
        folded = torch.mm(torch.mm(weight, self.conditioner), self.projection.T)
        return rows, exponents.clamp_(_LOWEST_EXPONENT, 0).exp_(), folded


def _in_bandwidths(x: Tensor, origin: Tensor | None, scale: Tensor) -> Tensor:
    return (x if origin is None else x - origin) * scale


class _GaussianStep(torch.autograd.Function):
    """K Aᵀ as one node of autograd. On a usual batch, many small nodes cost more than their work.

    It copies neither C nor P. DDP overwrites them with the same values, and a refresh changes W
    too, after which W's old gradient means nothing.
    """

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, fixed: _Fixed) -> Tensor:
        rows, values, folded = fixed.terms(x, weight)
        context.save_for_backward(x, rows, values, folded)
        context.weight = weight
        context.fixed = fixed
        return torch.mm(values, folded.T)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        fixed = context.fixed
        x, rows, values, folded = context.saved_tensors
        if torch.is_grad_enabled():  # a second derivative needs the terms as functions of x and W
            rows, values, folded = fixed.terms(x, context.weight)
        of_x = of_weight = None
        if context.needs_input_grad[0]:
            pulls = (gradient @ folded) * values  # of each landmark on each row
            of_rows = torch.addmm(rows * pulls.sum(1, True), pulls, fixed.landmarks, beta=-1)
            of_x = of_rows * fixed.scale
        if context.needs_input_grad[1]:
            of_weight = gradient.T @ values @ fixed.projection @ fixed.conditioner.T
        return of_x, of_weight, None
