"""Sums over the bits of tensors, quick enough to take on every call of a layer."""

import torch
from torch import Tensor

from .core import _core, chosen_width


def bit_sums(tensors: list[Tensor]) -> list[int] | None:
    """`_layer.checksum.bit_sum` of each tensor, modulo 2⁶⁴, if the core serves them all.

    The tensors hold values, take no gradients and are not being traced.
    """
    for each in tensors:
        if not (each.is_cpu and each.itemsize >= 4 and each.layout == torch.strided):
            return None
    if chosen_width() is None:
        return None
    return [_core.bit_sum(each.contiguous().numpy()) for each in tensors]
