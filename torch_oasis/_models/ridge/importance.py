"""Which columns a fitted model's predictions depend on."""

import numpy as np
import torch
from torch import Tensor, nn

from ..._runtime.precision import HOST

_ROWS = 128
_MOST_COLUMNS = 512


@torch.no_grad()
def importances(model: nn.Module, points: Tensor, owners: list[str]) -> dict[str, float]:
    """Each column's share of the mean squared change in the outputs when it is shuffled.

    Args:
        points: Training rows, in random order.
        owners: The column that each feature comes from. Its features are shuffled together.

    Returns:
        Nothing for sparse rows or very many columns, and zeros if no column matters.
    """
    columns = list(dict.fromkeys(owners))
    if points.is_sparse or len(columns) > _MOST_COLUMNS:
        return {}
    rows = points[:_ROWS]
    masks = torch.from_numpy(np.array(columns)[:, None] == np.array(owners))
    shuffled = torch.where(masks[:, None], rows.roll(1, 0), rows)
    outputs = model(torch.cat([rows[None], shuffled]).numpy()).to(HOST)
    changes = (outputs[1:] - outputs[0]).double().square().flatten(1).mean(1)
    changes *= (shuffled != rows).flatten(1).any(1)  # the rest is round-off
    return dict(zip(columns, (changes / changes.sum()).nan_to_num().tolist(), strict=True))
