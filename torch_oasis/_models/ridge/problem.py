"""What every solver is given, and what it returns."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard, one_hot
from ..._runtime.comm import Comm

ClassWeight = str | Mapping[int, float] | None


class Problem(NamedTuple):
    """Minimise Σ weights ‖f(x) + bias − targets‖² + alpha ‖f‖². All are in the widest dtype."""

    targets: Tensor  # (n, t)
    weights: Tensor  # (n,)
    copies: Tensor  # (n,) the equal observations that a row stands for; validation leaves out one

    def take(self, positions: Tensor) -> "Problem":
        """The problem of some rows."""
        return Problem(*(each[positions] for each in self))

    def gather(self, comm: Comm) -> "Problem":
        """The problem of all ranks' rows."""
        return Problem(*(comm.gather(each) for each in self))

    def sample(self, count: int, seed: int) -> Tensor:
        """The positions of at most `count` rows that have weight, in random order."""
        live = self.weights.nonzero()[:, 0]
        return live[shuffled(len(live), count, seed, live.device)]


class HeldOut(NamedTuple):
    """Predictions for rows that the fit did not see."""

    targets: Tensor  # (h, t)
    weights: Tensor  # (h,)
    copies: Tensor  # (h,)
    predictions: Tensor  # (h, t)
    variances: Tensor  # (h,) of f(x) + bias, in the units of the kernel; NaN if they are unknown

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean over the rows."""
        return torch.tensordot(self.weights, values, 1) / self.weights.sum()

    @property
    def observations(self) -> Tensor:
        """How many the rows stand for."""
        return self.copies.sum()

    @property
    def squared_errors(self) -> Tensor:
        """The `(h, t)` squared errors."""
        return (self.targets - self.predictions).square()

    @property
    def loss(self) -> float:
        """The mean squared error, summed over the targets."""
        return float(self.mean(self.squared_errors).sum())


class Solution(NamedTuple):
    """The minimiser at one penalty."""

    alpha: float
    weight: Tensor  # of each feature, or for the whole kernel of each row
    bias: Tensor
    held_out: HeldOut
    iterations: int = 0
    residual: float = 0.0


def regression(shard: Shard) -> tuple[Problem, Tensor]:
    """The problem for centred targets, so that a large offset does not cancel; and their centre."""
    assert shard.targets is not None
    weights, copies = _weights(shard)
    targets = shard.targets.reshape(len(weights), math.prod(shard.targets.shape[1:]))
    centre = shard.comm.sum(weights @ targets) / shard.comm.sum(weights.sum())
    return Problem(targets - centre, weights, copies), centre


def classification(shard: Shard, class_weight: ClassWeight) -> tuple[Problem, Tensor]:
    """The problem for a column of ±1 for each class; and the classes."""
    assert shard.targets is not None
    weights, copies = _weights(shard)
    members, classes = one_hot(shard.targets, shard.comm)
    members = members.to(weights.dtype)
    if shard.targets.ndim == 1:
        totals = shard.comm.sum(weights @ members)
        if class_weight is not None:
            weights = weights * (members @ _class_factors(class_weight, classes, totals))
        members, classes = members[:, totals > 0], classes[totals > 0]
    elif class_weight is not None:
        raise ValueError(
            "class_weight needs one label for each row, but the targets are multi-label; "
            "pass sample_weight instead."
        )
    return Problem(2 * members - 1, weights, copies), classes


def check_labels(class_weight: Mapping[Any, float], labels: list[Any]) -> None:
    """Refuse a mistyped label. A fold may lack a class, so a spare one alone is not suspect."""
    if (unknown := class_weight.keys() - set(labels)) and set(labels) - class_weight.keys():
        raise ValueError(
            f"class_weight names {list(unknown)}, which are not among the labels {labels}; "
            "give weights for those."
        )


def left_out(problem: Problem, errors: Tensor, leverages: Tensor, alpha: float) -> HeldOut:
    """Leave-one-out, from the errors of the full fit and its hat matrix's diagonal.

    A row's error grows by 1 / (1 − leverage) when it is left out (Allen, 1974).
    """
    growth = 1 / (1 - leverages / problem.copies).clamp(min=torch.finfo(errors.dtype).eps)
    variances = alpha * leverages / problem.weights * growth
    predictions = problem.targets - errors * growth[:, None]
    return HeldOut(*problem, predictions, variances)


def shuffled(total: int, count: int, seed: int, device: torch.device) -> Tensor:
    """At most `count` different numbers below `total`, the same on every rank."""
    drawn = np.random.default_rng(seed).choice(total, min(count, total), replace=False)
    return torch.from_numpy(drawn).to(device)


def _weights(shard: Shard) -> tuple[Tensor, Tensor]:
    """Whole numbers from 1 up count repeated rows. Any other weights say how much a row matters."""
    ones = shard.mean.new_ones(shard.rows.count)
    if (weights := shard.weights) is None:
        return ones, ones
    fractions, units = shard.comm.sum(torch.stack([(weights % 1 > 0).sum(), (weights == 1).sum()]))
    return weights, weights.clamp(min=1) if units and not fractions else ones


def _class_factors(class_weight: ClassWeight, classes: Tensor, totals: Tensor) -> Tensor:
    if not isinstance(class_weight, Mapping):
        return torch.where(totals > 0, totals.sum() / ((totals > 0).sum() * totals), 0)
    labels = classes.tolist()
    check_labels(class_weight, labels)
    factors = totals.new_tensor([class_weight.get(label, 1.0) for label in labels])
    if not factors @ totals > 0:
        raise ValueError("class_weight leaves no row with any weight; give some class more than 0.")
    return factors
