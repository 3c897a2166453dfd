"""Crossing between the host and an accelerator, which may lack float64 and some factorisations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .precision import HOST, widest


def supported(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """`dtype`, or float32 in place of a float64 that the device lacks."""
    return widest(device) if dtype == torch.float64 else dtype


def move(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor.to(device, dtype)` in the nearest `supported` dtype. Gradients flow through it.

    In a single step, a copy from an Apple GPU would be cast there, where float64 is an error.
    """
    if dtype in (None, tensor.dtype) and tensor.device == device:  # `to` is slow to find that out
        return tensor
    dtype = supported(dtype or tensor.dtype, device)
    if tensor.dtype == torch.float64 or dtype.itemsize < tensor.dtype.itemsize:
        return tensor.to(dtype).to(device)
    return tensor.to(device).to(dtype)


def fetch(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the host, by one read from their device. Those on the host are not copied."""
    if any(each.is_cpu for each in tensors) or not any(each.numel() for each in tensors):
        return [each.to(HOST) for each in tensors]
    parts = [each.contiguous().view(-1).view(torch.uint8) for each in tensors]
    pieces = torch.cat(parts).to(HOST).split([len(part) for part in parts])
    # A clone is aligned for any dtype.
    return [
        piece.clone().view(each.dtype).view(each.shape)
        for piece, each in zip(pieces, tensors, strict=True)
    ]


def factorise(routine: Callable[..., Any], *matrices: Tensor, **options: Any) -> Any:
    """Call a routine such as `torch.linalg.eigh` or `svd` on small matrices, wherever they are.

    CUDA runs it in place. Other accelerators lack many such routines, so the host does it in
    float64. The result, a tensor or a tuple of them, has the first matrix's device and dtype.
    """
    like = matrices[0]
    if like.device.type in ("cpu", "cuda"):
        return routine(*matrices, **options)

    def send(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
        return move(tensor, device, dtype if tensor.is_floating_point() else None)

    result = routine(*(send(each, HOST, torch.float64) for each in matrices), **options)
    if isinstance(result, Tensor):
        return send(result, like.device, like.dtype)
    return tuple(send(each, like.device, like.dtype) for each in result)
