"""The projection L⁻ᵀ Q, as a differentiable function of the landmarks."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.devices import move
from .._runtime.precision import full_precision, widest
from ..kernels import Kernel
from ..kernels._base import dense
from ..kernels._feature_map import FeatureMap
from ..kernels._routes import Reach, Route

_ATTEMPTS = 12


class Whitening(NamedTuple):
    """L⁻ᵀ Q, with rows of zeros for unused slots, and what was read along the way."""

    projection: Tensor
    reach: Reach | None
    is_fitted: bool


def whitening(
    kernel: Kernel, landmarks: Tensor, rank: Tensor, rotation: Tensor | None = None
) -> Whitening:
    """A checked result. Unless the first attempt fails, it takes one read from the device."""
    dtype = landmarks.dtype
    device = landmarks.device
    # Learned landmarks may drift together. A ridge of one rounding error keeps L finite.
    ridge = torch.finfo(dtype).eps
    route = kernel._route(None, dtype, device)
    for _ in range(_ATTEMPTS):
        cholesky, failure = _factor(kernel, landmarks, rank, ridge, route)
        facts = torch.stack([failure.to(dtype), rank.to(dtype), *kernel._reach(landmarks)])
        failed, used, *reach = facts.tolist()
        needed = kernel._route(reach, dtype, device)
        if used < 0 or not (failed or needed > route):
            return Whitening(_solved(cholesky.to(dtype), rank, rotation), reach, used >= 0)
        ridge, route = (ridge, needed) if needed > route else (16 * ridge, route)
    raise ValueError(
        "The landmarks' kernel matrix has NaN or is not positive semidefinite. If training "
        "diverged, lower the learning rate and fit the layer again."
    )


def graph_whitening(kernel: Kernel, landmarks: Tensor, rank: Tensor, rotation: Tensor) -> Tensor:
    """The projection without a look at any value. It gets one attempt, so its ridge is safer."""
    dtype = landmarks.dtype
    device = landmarks.device
    rounding = torch.finfo(_gram_dtype(kernel, landmarks)).eps
    ridge = max(torch.finfo(dtype).eps, 16 * int(landmarks.shape[0]) * rounding)
    cholesky, _ = _factor(kernel, landmarks, rank, ridge, kernel._route(None, dtype, device))
    return _solved(cholesky.to(dtype), rank, rotation)


def _gram_dtype(kernel: Kernel, landmarks: Tensor) -> torch.dtype:
    return widest(landmarks.device) if kernel._is_built_in() else landmarks.dtype


def _in_use(matrix: Tensor, rank: Tensor) -> Tensor:
    return torch.arange(matrix.shape[0], device=matrix.device) < rank.round()


def _factor(
    kernel: Kernel, landmarks: Tensor, rank: Tensor, ridge: float, route: Route
) -> tuple[Tensor, Tensor]:
    points = landmarks.to(_gram_dtype(kernel, landmarks))
    used = _in_use(landmarks, rank)
    with full_precision(points.device):
        gram = dense(kernel._bind(points, None, route)(points))
        gram = torch.where(used[:, None] & used, gram, 0).to(widest(points.device))
        scale = gram.detach().diagonal().max().clamp(min=torch.finfo(landmarks.dtype).tiny)
        padded = gram + torch.diag(torch.where(used, ridge * scale, scale))
        cholesky, failure = torch.linalg.cholesky_ex(padded)
    return cholesky, failure


def _solved(cholesky: Tensor, rank: Tensor, rotation: Tensor | None) -> Tensor:
    if rotation is None:
        rotation = torch.eye(len(cholesky), device=cholesky.device)
    wanted = torch.where(_in_use(cholesky, rank)[:, None], rotation.to(cholesky.dtype), 0)
    with full_precision(cholesky.device):
        solution: Tensor = torch.linalg.solve_triangular(cholesky.T, wanted, upper=True)
    return solution


def unexplained_trace(kernel: Kernel, landmarks: Tensor, x: Tensor) -> Tensor:
    """The trace of the residual on the rows `x`, and the trace of their kernel matrix."""
    rank = torch.tensor(len(landmarks), device=landmarks.device)
    x = move(x, landmarks.device, landmarks.dtype)
    explained = 0.0
    if len(landmarks):
        projection = whitening(kernel, landmarks, rank).projection
        features = FeatureMap(kernel, landmarks, projection, x.dtype)
        explained = float(features(x).square().sum())
    total = kernel.diag(x).sum()
    return torch.stack([(total - explained).clamp(min=0), total])
