"""Sums over the bits of tensors, quick enough to take on every call of a layer."""

from torch import Tensor

from .core import Core, is_plain, view


def bit_sums(tensors: list[Tensor]) -> list[int] | None:
    """`_layer.checksum.bit_sum` of each tensor, modulo 2⁶⁴, if the core serves them all."""
    core = Core.serving(tensors[0])
    if core is None or not all(map(is_plain, tensors[1:])):
        return None
    return [core.call("bit_sum", view(each.contiguous())) for each in tensors]
