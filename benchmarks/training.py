"""Refreshes under a CNN on MNIST, and ridge regression on its raw pixels."""

import argparse
import logging
import time
import warnings
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis import KernelRidgeClassifier, NystromFeatures
from torch_oasis.lightning import LandmarkRefresh

from . import datasets
from .common import report, run_parts, timed

EPOCHS, BATCH, SEEDS = 4, 128, 3
VARIANTS = ("frozen landmarks", "plain refit", "aligned refresh", "linear head")


class Unaligned(NystromFeatures):
    """What a refresh would be without its rotation."""

    def _refresh(self, *arguments: Any) -> Any:
        self.used.fill_(-1)
        return super()._refresh(*arguments)


class Net(pl.LightningModule):
    """A small CNN with one of the heads."""

    def __init__(self, variant: str) -> None:
        super().__init__()
        convolutions = [nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU()]
        self.encoder = nn.Sequential(
            nn.Unflatten(1, (1, 28, 28)), *convolutions, nn.Flatten(), nn.Linear(400, 32)
        )
        kernel = variant != "linear head"
        self.layer = (
            (Unaligned if variant == "plain refit" else NystromFeatures)(32, 128)
            if kernel
            else nn.ReLU()
        )
        self.head, self.head_lr = nn.Linear(128 if kernel else 32, 10), 3e-2 if kernel else 2e-3

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layer(self.encoder(x)))

    def training_step(self, batch: Any, index: int) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": self.encoder.parameters()},
            {"params": self.head.parameters(), "lr": self.head_lr},
        ]
        optimizer = torch.optim.Adam(groups, 2e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, self.trainer.estimated_stepping_batches
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Watched(LandmarkRefresh):
    """Records test accuracy on both sides of each refresh, and where the time goes."""

    def __init__(self, every_n_epochs: int | None, test: tuple[Tensor, Tensor]) -> None:
        super().__init__(every_n_epochs)
        self.test, self.curve, self.drops = test, [], []
        self.refresh_seconds, self.epoch_seconds = [], []

    def measure(self, trainer: pl.Trainer) -> float:
        started = time.perf_counter()
        with torch.no_grad():
            predicted = torch.cat(
                [trainer.lightning_module(x).argmax(1) for x in self.test[0].split(500)]
            )
        self.curve.append(
            (trainer.global_step, 100 * float((predicted == self.test[1]).double().mean()))
        )
        self.started = getattr(self, "started", 0) + time.perf_counter() - started
        return self.curve[-1][1]

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.current_epoch:
            before = self.curve[-1][1]
            self.refresh_seconds.append(timed(super().on_train_epoch_start, trainer, module)[0])
            self.drops.append(before - self.measure(trainer))
        self.started = time.perf_counter()

    def on_train_batch_end(self, trainer: pl.Trainer, *arguments: Any) -> None:
        if trainer.global_step % 100 == 0:
            self.measure(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.epoch_seconds.append(time.perf_counter() - self.started)
        self.measure(trainer)


def refresh(options: argparse.Namespace) -> None:
    """Four ways to end a CNN, over three seeds."""
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", ".*(many workers|LeafSpec|found no NystromFeatures)")
    (x, y), (test_x, test_y) = (
        datasets.labelled(options.data, f"mnist_{n}") for n in ("train", "test")
    )
    loader = DataLoader(TensorDataset(x.float(), y), BATCH, shuffle=True)
    figure, rows = Figure((9, 3.6), layout="constrained"), []
    axes = figure.subplots(1, 2)
    for variant in VARIANTS:
        runs = []
        for seed in range(SEEDS):
            torch.manual_seed(seed)
            runs.append(
                Watched(None if variant == "frozen landmarks" else 1, (test_x.float(), test_y))
            )
            quiet = {
                "logger": False,
                "enable_checkpointing": False,
                "enable_progress_bar": False,
                "enable_model_summary": False,
            }
            pl.Trainer(max_epochs=EPOCHS, callbacks=runs[-1], **quiet).fit(Net(variant), loader)
        finals, refreshed = [run.curve[-1][1] for run in runs], "re" in variant.split()[1]
        cost = np.mean([run.refresh_seconds for run in runs]) / np.mean(
            [run.epoch_seconds for run in runs]
        )
        extra = [max(max(run.drops) for run in runs), f"{cost:.1%}"] if refreshed else [None, None]
        rows.append(
            [variant, f"{np.mean(finals):.2f}", ", ".join(f"{each:.2f}" for each in finals), *extra]
        )
        for ax in axes:
            ax.plot(*np.mean([run.curve for run in runs], 0).T, label=variant)
    for ax, limits in zip(axes, ((0, 100), (95, 99.2)), strict=True):
        ax.set(xlabel="step", ylabel="test accuracy (%)", ylim=limits)
    axes[1].legend()
    figure.savefig(options.out / "images/refresh.png", dpi=100)
    header = [
        "head",
        "final accuracy %",
        "by seed",
        "worst loss at a refresh, points",
        "refresh / epoch time",
    ]
    report(options.out, "refresh", header, rows)


def ridge(options: argparse.Namespace) -> None:
    """Closed-form classification of all 60,000 training images."""
    (x, y), (test_x, test_y) = (
        datasets.labelled(options.data, f"mnist_{n}") for n in ("train", "test")
    )
    rows = []
    for method in ("oasis", "uniform"):
        seconds, model = timed(
            KernelRidgeClassifier(NystromFeatures(784, 4000, method=method)).fit, x.float(), y
        )
        rows.append(
            [
                method,
                4000,
                f"{100 * (model.predict(test_x.float()) == test_y).double().mean():.2f}",
                seconds,
            ]
        )
    report(options.out, "ridge", ["method", "m", "test accuracy %", "seconds"], rows)


if __name__ == "__main__":
    run_parts(__doc__, refresh, ridge)
