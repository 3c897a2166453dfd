"""Keep what was trained on the old landmarks valid for the new ones."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._runtime.comm import Comm
from .._runtime.devices import factorise
from .._runtime.linalg import add_product
from .._runtime.precision import widest
from .._runtime.sharding import overwrite, whole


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
        new, old = new.to(sums.dtype), old.to(sums.dtype)
        sums[:2] += torch.stack([new.norm(), old.norm()]).square()
        add_product(cross, new.T, old)
    sums = comm.sum(sums)
    (new_energy, old_energy), cross = sums[:2].tolist(), sums[2:].view(size, size)
    nudge = 1e3 * torch.finfo(sums.dtype).eps * (math.sqrt(new_energy * old_energy) or 1)
    left, _, right = factorise(torch.linalg.svd, cross + nudge * previous)
    rotation = comm.broadcast(left @ right)
    gap = max(new_energy + old_energy - 2 * float((rotation * cross).sum()), 0)
    return rotation.to(previous.dtype), math.sqrt(gap / old_energy) if old_energy else 0.0


def match_slots(similarity: Tensor) -> Tensor:
    """A distinct column for each row of a wide matrix, the most similar pairs first."""
    scores = similarity.clone()
    slots = torch.full((len(scores),), -1, device=scores.device)
    while len(waiting := (slots < 0).nonzero()[:, 0]):
        # Pairs that prefer each other are those that a sequential greedy pass would match.
        wanted = scores[waiting].argmax(1)
        mutual = waiting[scores[waiting].argmax(0)[wanted]] == waiting
        slots[waiting[mutual]] = wanted[mutual]
        scores[:, wanted[mutual]] = -1
    return slots


def forget_rows(
    optimizers: Iterable[torch.optim.Optimizer], parameter: Tensor, rows: Tensor
) -> None:
    """Clear the gradient and optimizer state of a parameter's rows, given as a mask."""
    if parameter.grad is not None:
        _fill_rows(parameter.grad, rows, 0)
    for optimizer in optimizers:
        for name, state in optimizer.state.get(parameter, {}).items():
            if isinstance(state, Tensor) and state.shape == parameter.shape:
                # Rprop's entry is a rate rather than a history, and zero would freeze the row.
                _fill_rows(state, rows, optimizer.defaults["lr"] if name == "step_size" else 0)
            elif name == "step" and isinstance(state, Tensor) and rows.all():
                state.zero_()


def _fill_rows(matrix: Tensor, rows: Tensor, value: float) -> None:
    overwrite(matrix, whole(matrix).masked_fill(rows[:, None].to(matrix.device), value))
