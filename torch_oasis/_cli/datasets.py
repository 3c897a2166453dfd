"""Small labelled data that needs no download, and its split."""

import numpy as np
import torch
from torch import Tensor

from .._runtime import checks


def digits() -> tuple[Tensor, Tensor]:
    """The 1,797 handwritten digits of Alpaydin and Kaynak (UCI) that scikit-learn ships."""
    x, y = checks.extra("sklearn.datasets", "sklearn").load_digits(return_X_y=True)
    return torch.from_numpy(x / 16), torch.from_numpy(y)


def uneven_clusters() -> tuple[Tensor, Tensor]:
    """Generated rows in 200 clusters of very different sizes, from ten classes."""
    random = np.random.default_rng(0)
    sizes = 1 / np.arange(1, 201)
    clusters = random.choice(200, 4000, p=sizes / sizes.sum())
    x = random.standard_normal((200, 16))[clusters] + 0.1 * random.standard_normal((4000, 16))
    return torch.from_numpy(x), torch.from_numpy(clusters % 10)


def split(count: int, held_out: int) -> tuple[Tensor, Tensor]:
    """The numbers of the rows to train on and of those to hold out, the same in every run."""
    order = torch.from_numpy(np.random.default_rng(0).permutation(count))
    return order[held_out:], order[:held_out]
