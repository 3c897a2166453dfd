"""Keep what was trained on the old landmarks valid for the new ones."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._runtime.comm import Comm
from .._runtime.devices import factorise
from .._runtime.linalg import add_product
from .._runtime.precision import widest


def procrustes(
    pairs: Iterable[tuple[Tensor, Tensor]], previous: Tensor, comm: Comm
) -> tuple[Tensor, float]:
    """The orthogonal Q that minimises ‖new Q − old‖ over tiles of (new, old) features.

    Returns Q and that minimum relative to ‖old‖ (Schönemann, 1966). In directions that the rows
    leave undecided, Q stays as close as it can to `previous`.
    """
    size = len(previous)
    sums = previous.new_zeros(size * size + 2, dtype=widest(previous.device))
    cross = sums[2:].view(size, size)
    for new, old in pairs:
        new = new.to(sums.dtype)
        old = old.to(sums.dtype)
        sums[:2] += torch.stack([new.norm(), old.norm()]).square()
        add_product(cross, new.T, old)
    sums = comm.sum(sums)
    new_energy, old_energy = sums[:2].tolist()
    cross = sums[2:].view(size, size)
    nudge = 1e3 * torch.finfo(sums.dtype).eps * (math.sqrt(new_energy * old_energy) or 1)
    left, _, right = factorise(torch.linalg.svd, cross + nudge * previous)
    rotation = comm.broadcast(left @ right)
    gap = max(new_energy + old_energy - 2 * float((rotation * cross).sum()), 0)
    return rotation.to(previous.dtype), math.sqrt(gap / old_energy) if old_energy else 0.0
