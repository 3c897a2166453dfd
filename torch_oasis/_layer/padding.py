"""What a layer's unused slots hold. A saved file leaves it out, since it grows as m²."""

import torch
from torch import Tensor

from .._runtime import memory

_SQUARE = ("projection", "rotation")
NAMES = ("landmarks", "indices", *_SQUARE)


def padded(name: str, part: Tensor, size: int) -> Tensor:
    """One of the state's tensors for `size` slots, from its part for the slots in use."""
    used = len(part)
    if name in _SQUARE:
        matrix = memory.zeros(size, size, part.dtype, part.device)
        if name == "rotation":
            matrix.fill_diagonal_(1)
        matrix[:used, :used] = part
        return matrix
    # Unused slots repeat a landmark, so that they do not shift the kernel's centring.
    filler = part[:1] if name == "landmarks" else part.new_full((1,), -1)
    return torch.cat([part, filler.expand(size - used, *part.shape[1:])])


def trimmed(state: dict[str, Tensor], rank: int) -> dict[str, Tensor]:
    """The parts in use of those tensors that `padded` would give back exactly."""
    used = max(rank, 1)
    parts = {}
    for name, tensor in state.items():
        part = tensor[:used, :used] if name in _SQUARE else tensor[:used]
        if used < len(tensor) and torch.equal(padded(name, part, len(tensor)), tensor):
            parts[name] = part.clone()
    return parts
