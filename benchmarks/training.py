"""`KernelHead` beside other heads, and what refreshing buys."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_oasis import KernelHead, NystromFeatures, kernels, refresh_landmarks

from . import tasks
from .common import race, report, run_parts
from .trials import BATCH, Head, Task, Trial, at_best_rate, over_seeds

WIDTH = 256
SCORES = ["accuracy %", "loss", "calibration error %", "AUROC, confidence", "AUROC, residual"]


def _perceptron(d: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.Linear(d, WIDTH), nn.ReLU(), nn.Linear(WIDTH, classes))


def _unconditioned(d: int, classes: int) -> nn.Module:
    return nn.Sequential(NystromFeatures(d, WIDTH), nn.Linear(WIDTH, classes))


def _normalised(d: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.LayerNorm(d, elementwise_affine=False), KernelHead(d, classes))


HEADS = {
    "linear": Head(nn.Linear),
    "frozen landmarks": Head(KernelHead),
    "refreshed": Head(KernelHead, refreshed=True),
}


def raw(options: argparse.Namespace) -> None:
    """Heads on raw rows, all at one rate."""
    heads = {
        "`nn.Linear`": nn.Linear,
        "`NystromFeatures`, `nn.Linear`": _unconditioned,
        "perceptron": _perceptron,
        "`KernelHead`": KernelHead,
    }
    both = tasks.pixels(options.data), tasks.letter(options.data)

    def row(name: str, make: Callable[..., nn.Module]) -> list[Any]:
        runs = [over_seeds(task, Head(make), 1e-3) for task in both]
        return [name, *(cell for trials in runs for cell in _scores(trials)[:2])]

    header = ["head", "MNIST accuracy %", "loss", "letter accuracy %", "loss"]
    report(options.out, "head-raw", header, (row(*each) for each in heads.items()))


def encoder(options: argparse.Namespace) -> None:
    """Heads under a CNN that trains with them, each at its best rate."""
    task = tasks.convolved(options.data)

    def row(name: str, head: Head) -> list[Any]:
        trials = at_best_rate(task, head, watched=True)
        drops = [drop for trial in trials for drop in trial.drops]
        worst = f"{max(drops):.2f}" if drops else None
        return [name, f"{trials[0].rate:g}", *_scores(trials)[:3], worst]

    header = ["head", "rate", *SCORES[:3], "worst cost of a refresh, points"]
    report(options.out, "head-encoder", header, (row(*each) for each in HEADS.items()))


def moving(options: argparse.Namespace) -> None:
    """Frozen and refreshed landmarks where the head's inputs move."""
    under_cnn = HEADS | {"refreshed, normalised": Head(_normalised, refreshed=True)}
    rows = (
        row
        for name, make in (("drift", tasks.drift), ("late classes", tasks.late))
        for row in (
            *_compared(f"{name}, pixels", make(options.data, nn.Identity), HEADS),
            *_compared(f"{name}, CNN", make(options.data, tasks.cnn), under_cnn),
        )
    )
    report(options.out, "head-moving", ["task", "head", "rate", *SCORES], rows)


def pretrained(options: argparse.Namespace) -> None:
    """The same for a pretrained encoder that is fine-tuned gently."""
    rows = _compared("DINOv2", tasks.pretrained(options.data), HEADS)
    report(options.out, "head-pretrained", ["task", "head", "rate", *SCORES], rows)


def settings(options: argparse.Namespace) -> None:
    """Other rules and bandwidths for a refreshed head on drifting pixels."""
    task = tasks.drift(options.data, nn.Identity)
    automatic = float((task.stages[0][0].var(0).sum() / 2).sqrt())
    heads: dict[str, Callable[..., nn.Module]] = {"the defaults": KernelHead}
    for method in ("rpcholesky", "kmeans", "supervised"):
        heads[f'`method="{method}"`'] = partial(KernelHead, method=method)
    for factor in (0.7, 1.5):
        kernel = kernels.Gaussian(factor * automatic)
        heads[f"{factor} times the bandwidth"] = partial(KernelHead, kernel=kernel)
    heads["normalised inputs"] = _normalised
    rows = (
        [name, *_scores(over_seeds(task, Head(make, refreshed=True), 1e-3))]
        for name, make in heads.items()
    )
    report(options.out, "head-settings", ["setting", *SCORES], rows)


def cost(options: argparse.Namespace) -> None:
    """A training step with each head under a small encoder, and a refresh on the epoch's rows."""
    x, y = tasks.pixels(options.data).stages[0]
    batches = list(zip(x.split(BATCH), y.split(BATCH), strict=True))
    heads = {"`nn.Linear`": nn.Linear, "perceptron": _perceptron, "`KernelHead`": KernelHead}
    models = {
        name: nn.Sequential(nn.Linear(x.shape[1], 128), nn.ReLU(), make(128, 10))
        for name, make in heads.items()
    }
    refresh = partial(refresh_landmarks, models["`KernelHead`"], batches)
    refresh()

    def epoch(model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        for inputs, labels in batches:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()

    epochs = {
        f"an epoch with {name}": partial(
            epoch, model, torch.optim.AdamW(model.parameters(), fused=True)
        )
        for name, model in models.items()
    }
    times = race(9, **epochs, **{"a refresh": refresh})
    perceptron = times["an epoch with perceptron"]
    step = times["an epoch with `KernelHead`"] / len(batches)
    rows = ([name, each, each / perceptron, each / step] for name, each in times.items())
    header = ["work", "seconds", "over the perceptron", "in steps with `KernelHead`"]
    report(options.out, "head-cost", header, rows)


def _compared(name: str, task: Task, heads: dict[str, Head]) -> list[list[Any]]:
    runs = {label: at_best_rate(task, head) for label, head in heads.items()}
    return [[name, label, f"{each[0].rate:g}", *_scores(each)] for label, each in runs.items()]


def _scores(trials: list[Trial]) -> list[Any]:
    """The mean of each score over the seeds, and the standard deviation of the accuracy."""
    table = np.array([trial.scores() for trial in trials])
    accuracy, loss, calibration, *areas = table.mean(0)
    cells = [f"{accuracy:.2f} ± {table[:, 0].std(ddof=1):.2f}", f"{loss:.3f}", f"{calibration:.1f}"]
    return cells + [None if np.isnan(area) else f"{area:.2f}" for area in areas]


if __name__ == "__main__":
    run_parts(__doc__, raw, encoder, moving, pretrained, settings, cost)
