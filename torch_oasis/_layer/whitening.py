"""The projection L⁻ᵀ as a differentiable function of the landmarks, and when it is out of date."""

import zlib
from collections.abc import Iterable

import torch
from torch import Tensor

from .._runtime.linalg import invert
from .._runtime.precision import full_precision, widest
from ..kernels import Kernel
from ..kernels._feature_map import FeatureMap

_ATTEMPTS = 12


def whitening(kernel: Kernel, landmarks: Tensor, rank: Tensor) -> Tensor:
    """L⁻ᵀ for the first `rank` landmarks, padded with zeros to a fixed shape."""
    device, size = landmarks.device, landmarks.shape[0]
    points = landmarks.to(widest(device)) if kernel._takes_any_dtype else landmarks
    used = torch.arange(size, device=device) < rank.round()
    mask = used[:, None] & used
    with full_precision(device):
        gram = torch.where(mask, kernel(points, points), 0).to(widest(device))
        scale = gram.detach().diagonal().max().clamp(min=torch.finfo(landmarks.dtype).tiny)
        # Learned landmarks may drift together. A ridge of one rounding error keeps L finite.
        ridge = torch.finfo(landmarks.dtype).eps
        if torch.compiler.is_compiling():  # a graph gets one attempt
            ridge = max(ridge, 16 * size * torch.finfo(points.dtype).eps)
        for _ in range(_ATTEMPTS):
            padded = gram + torch.diag(torch.where(used, ridge * scale, scale))
            cholesky, failed = torch.linalg.cholesky_ex(padded)
            if torch.compiler.is_compiling() or not failed:
                return torch.where(mask, invert(cholesky).T, 0).to(landmarks.dtype)
            ridge *= 16
    raise ValueError(
        "The landmarks' kernel matrix has NaN or is not positive semidefinite. If training "
        "diverged, lower the learning rate and fit the layer again."
    )


def unexplained_trace(kernel: Kernel, landmarks: Tensor, x: Tensor) -> Tensor:
    """The trace of the residual on the rows `x`, and the trace of their kernel matrix."""
    rank = torch.tensor(len(landmarks), device=landmarks.device)
    x, explained = x.to(landmarks), 0.0
    if len(landmarks):
        features = FeatureMap(kernel, landmarks, whitening(kernel, landmarks, rank), x.dtype)
        explained = float(features(x).square().sum())
    total = kernel.diag(x).sum()
    return torch.stack([(total - explained).clamp(min=0), total])


def checksum(tensors: Iterable[Tensor], settings: str, device: torch.device) -> Tensor:
    """An integer that changes with any bit of the tensors, and is the same on any device.

    Version counters would miss edits through `.data`, and would not survive in a state dict.
    """
    total = torch.tensor(zlib.crc32(settings.encode()), device=device)
    for tensor in tensors:
        if tensor.numel():
            matrix = tensor.detach().reshape(len(tensor) if tensor.ndim else 1, -1).contiguous()
            bits = matrix.view(torch.int32 if matrix.itemsize >= 4 else torch.uint8).long()
            sums = torch.cat([bits.sum(0), bits.sum(1)]).to(device)
            total = 31 * total + (sums * torch.arange(1, 2 * len(sums), 2, device=device)).sum()
    return total
