"""Train an encoder and a head in a plain loop, and score them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from torch_oasis import KernelHead, NystromFeatures, refresh_landmarks

BATCH, SEEDS, RATES = 64, (0, 1, 2), (1e-3, 3e-3, 1e-2)

Rows = tuple[Tensor, Tensor]


@dataclass
class Task:
    """What to train on, one stage after another, and what to score on."""

    stages: list[Rows]
    validation: Rows | None
    test: Rows
    encoder: Callable[[], nn.Module] = nn.Identity
    left_out: Tensor | None = None  # rows of classes that are never trained on
    encoder_rate: float | None = None  # if it is not the head's
    decays: bool = True  # whether the rates fall linearly to zero


class Head(NamedTuple):
    """A head from its input's width and the number of classes, and whether it is refreshed."""

    make: Callable[[int, int], nn.Module]
    refreshed: bool = False


class Trial:
    """One run of AdamW. With `watched`, `drops` holds the test accuracy that each refresh cost."""

    def __init__(self, task: Task, head: Head, rate: float, seed: int, watched: bool) -> None:
        torch.manual_seed(seed)
        self.task, self.rate, self.drops = task, rate, []
        encoder = task.encoder()
        width, classes = encoder(task.test[0][:1]).shape[1], int(task.test[1].max()) + 1
        self.model = model = nn.Sequential(encoder, head.make(width, classes))
        slow = {"params": encoder.parameters(), "lr": task.encoder_rate or rate}
        optimizer = torch.optim.AdamW([slow, {"params": model[1].parameters()}], rate, fused=True)
        steps = sum(math.ceil(len(x) / BATCH) for x, _ in task.stages)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0 if task.decays else 1, steps)
        has_layer = any(isinstance(each, NystromFeatures) for each in model.modules())
        for stage, (x, y) in enumerate(task.stages):
            batches = [(x[i], y[i]) for i in torch.randperm(len(x)).split(BATCH)]
            if has_layer and (stage == 0 or head.refreshed):
                before = self.accuracy(task.test) if watched and stage else None
                refresh_landmarks(model, batches)
                if before is not None:
                    self.drops.append(before - self.accuracy(task.test))
            for inputs, labels in batches:
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(inputs), labels).backward()
                optimizer.step()
                schedule.step()

    def accuracy(self, rows: Rows) -> float:
        """In percent."""
        return 100 * float((applied(self.model, rows[0]).argmax(1) == rows[1]).double().mean())

    def scores(self) -> list[float]:
        """Test accuracy, loss and calibration error, and the AUROC of two scores of novelty."""
        (x, y), (encoder, head) = self.task.test, self.model
        known = applied(encoder, x)
        logits = applied(head, known)
        confidence, predicted = logits.softmax(1).max(1)
        right = (predicted == y).float()
        bins = (10 * confidence).long().clamp(max=9)
        gaps = torch.zeros(10).index_add(0, bins, right - confidence)
        loss = nn.functional.cross_entropy(logits, y)
        scores = [100 * right.mean(), loss, 100 * gaps.abs().sum() / len(y)]
        return [*map(float, scores), *self._novelty(known)]

    def _novelty(self, known: Tensor) -> list[float]:
        if self.task.left_out is None:
            return [math.nan, math.nan]
        encoder, head = self.model
        encoded = torch.cat([known, applied(encoder, self.task.left_out)])
        novel = torch.arange(len(encoded)) >= len(known)
        by_confidence = roc_auc_score(novel, -applied(head, encoded).softmax(1).amax(1))
        if isinstance(head, nn.Sequential):
            encoded, head = applied(head[:-1], encoded), head[-1]
        if not isinstance(head, KernelHead):
            return [by_confidence, math.nan]
        return [by_confidence, roc_auc_score(novel, applied(head.layer.residuals, encoded))]


def over_seeds(task: Task, head: Head, rate: float, watched: bool = False) -> list[Trial]:
    """A trial for each seed."""
    return [Trial(task, head, rate, seed, watched) for seed in SEEDS]


def at_best_rate(task: Task, head: Head, watched: bool = False) -> list[Trial]:
    """The trials at the rate whose mean accuracy on the validation rows is highest."""
    runs = [over_seeds(task, head, rate, watched) for rate in RATES]
    return max(runs, key=lambda trials: sum(each.accuracy(task.validation) for each in trials))


@torch.no_grad()
def applied(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return torch.cat([function(part) for part in x.split(500)])
