"""From open rows to the state of a `SEED`: its atoms, their labels and their outlier scores."""

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard, one_hot
from ...kernels import Kernel
from .pursuit import Pursuit

# How many other rows code each atom, to give it an outlier score.
_OTHER_ROWS = 512


def match_slots(similarity: Tensor) -> tuple[Tensor, float]:
    """A distinct old atom for each new one, the most similar pairs first.

    Args:
        similarity: The `(new, old)` absolute cosines.

    Returns:
        Each new atom's slot, and the root mean square of the sines between the pairs.
    """
    scores = similarity.clone()
    slots = torch.full((len(scores),), -1, device=scores.device)
    while len(waiting := (slots < 0).nonzero()[:, 0]):
        # Pairs that prefer each other are those that a sequential greedy pass would match.
        wanted = scores[waiting].argmax(1)
        mutual = waiting[scores[waiting].argmax(0)[wanted]] == waiting
        slots[waiting[mutual]] = wanted[mutual]
        scores[:, wanted[mutual]] = -1
    kept = similarity.gather(1, slots[:, None]).square().mean()
    return slots, float((1 - kept).clamp(min=0).sqrt())


def atom_scores(
    shard: Shard, kernel: Kernel, atoms: Tensor, chosen: Tensor, sparsity: int, tol: float | None
) -> Tensor:
    """Each atom's relative residual when it is coded by a sample of the rows that are not atoms."""
    size = min(shard.total, len(atoms) + _OTHER_ROWS)
    drawn = np.random.default_rng(0).choice(shard.total, size, replace=False)
    others = shard.take(torch.from_numpy(np.setdiff1d(drawn, chosen.cpu().numpy())))
    if not len(others):
        return atoms.new_ones(len(atoms))
    pursuit = Pursuit(kernel(others, others), sparsity, tol)
    return pursuit(kernel(atoms, others), kernel.diag(atoms)).errors


def atom_labels(shard: Shard, indices: Tensor) -> Tensor:
    """The labels of the rows at global indices, or none if the fit has no targets."""
    if shard.targets is None:
        return indices.new_zeros(0)
    members, classes = one_hot(shard.targets, shard.comm)
    return shard.look_up(indices, lambda own: classes[members[own].byte().argmax(1)])
