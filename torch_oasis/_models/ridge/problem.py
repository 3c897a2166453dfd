"""What every solver is given, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.comm import Comm

_ROWS_OF_A_CLASS = 10  # that a sample should hold, however rare the class is


class Problem(NamedTuple):
    """Minimise Σ weights ‖f(x) + bias − targets‖² + alpha ‖f‖². Floats are in the widest dtype."""

    targets: Tensor  # (n, t)
    weights: Tensor  # (n,)
    copies: Tensor  # (n,) the independent observations that a row stands for; one is left out
    shares: Tensor  # (n,) the share of all weight that the row's class has, or 1
    groups: Tensor | None = None  # (n,) numbers from 0; rows that share one are left out together
    unseen: Tensor | None = None  # (n,) true where a target had no say in the choice of landmarks

    def take(self, positions: Tensor) -> "Problem":
        """The problem of some rows."""
        return self.map(lambda each: each[positions])

    def gather(self, comm: Comm) -> "Problem":
        """The problem of all ranks' rows."""
        return self.map(comm.gather)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Problem":
        """With each of its tensors changed."""
        tensors: list[Any] = [None if each is None else function(each) for each in self]
        return Problem(*tensors)

    def unit(self, comm: Comm) -> float:
        """The weight of a typical observation, by which penalties are measured."""
        terms = torch.stack([self.weights.square() / self.copies, self.weights])
        squares, total = comm.sum(terms.sum(1)).tolist()
        return float(squares / total)

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """See `draw`."""
        return draw(self.weights, self.shares, count, seed)


class HeldOut(NamedTuple):
    """Predictions for rows that the fit did not see."""

    targets: Tensor  # (h, t)
    weights: Tensor  # (h,)
    copies: Tensor  # (h,)
    predictions: Tensor  # (h, t)
    variances: Tensor  # (h,) of f(x) + bias, in the units of the kernel; NaN if they are unknown

    @classmethod
    def of(cls, rows: Problem, errors: Tensor, variances: Tensor) -> "HeldOut":
        """From the `(h, t)` errors on some rows of a problem."""
        return cls(rows.targets, rows.weights, rows.copies, rows.targets - errors, variances)

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean over the rows."""
        return torch.tensordot(self.weights, values, 1) / self.weights.sum()

    @property
    def observations(self) -> Tensor:
        """How many the rows stand for. Unequal weights leave fewer that count (Kish, 1965)."""
        return self.weights.sum().square() / (self.weights.square() / self.copies).sum()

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


def least_loss(solutions: list[Solution], comm: Comm) -> int:
    """The place of the solution that predicts best. The first rank decides for all."""
    losses = solutions[0].bias.new_tensor([each.held_out.loss for each in solutions])
    return int(comm.broadcast(losses).nan_to_num(torch.inf).argmin())


def left_out(problem: Problem, errors: Tensor, leverages: Tensor, alpha: float) -> HeldOut:
    """Leave-one-out, from the errors of the full fit and its hat matrix's diagonal.

    A row's error grows by 1 / (1 − leverage) when it is left out (Allen, 1974).
    """
    growth = 1 / (1 - leverages / problem.copies).clamp(min=torch.finfo(errors.dtype).eps)
    variances = alpha * leverages / problem.weights * growth
    return HeldOut.of(problem, errors * growth[:, None], variances)


def draw(weights: Tensor, shares: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """At most `count` rows that have weight, in random order, and the weight each stands for.

    A row's chance follows its weight, and is raised if its class is rare. Sums with the returned
    weights estimate those over all rows. This is priority sampling (Duffield, Lund and Thorup,
    2007).
    """
    random = np.random.default_rng(seed)
    live = weights.nonzero()[:, 0]
    weights = weights[live]
    chosen = torch.arange(len(live), device=live.device)
    if count < len(live):
        sizes = weights * (_ROWS_OF_A_CLASS / (count * shares[live])).clamp(min=1)
        priorities = sizes / sizes.new_tensor(1 - random.random(len(live)))
        highest, chosen = priorities.topk(count + 1)
        chosen = chosen[:count].sort().values
        weights = weights / (sizes / highest[-1]).clamp(max=1)
    chosen = chosen[torch.from_numpy(random.permutation(len(chosen))).to(live.device)]
    return live[chosen], weights[chosen]
