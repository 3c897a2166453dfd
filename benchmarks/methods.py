"""Every rule on real data: kernel error, worst row, prediction and time."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import make_classification
from torch import Tensor

from torch_oasis import (
    KernelRidge,
    KernelRidgeClassifier,
    NystromFeatures,
    Selection,
    approximation_error,
    select_landmarks,
)

from . import datasets
from .common import race, report, run_parts, timed

Split = tuple[Tensor, Tensor, Tensor, Tensor]
LINEAR_COST = ("oasis", "uniform", "rpcholesky", "trace", "supervised", "kmeans")


def load(folder: Path, name: str) -> Split:
    """Training rows and targets, then test rows and targets."""
    if name.startswith("MNIST"):
        x, y = datasets.labelled(folder, "mnist_train", 22_500)
        if "flipped" in name:
            random = np.random.default_rng(0)
            y = (
                y + torch.from_numpy((random.random(len(y)) < 0.2) * random.integers(1, 10, len(y)))
            ) % 10
        return x, y, *datasets.labelled(folder, "mnist_test")
    if name == "overlapping classes":
        shape = {"n_informative": 10, "n_clusters_per_class": 8, "flip_y": 0.1, "class_sep": 0.8}
        return datasets.split(
            *map(torch.from_numpy, make_classification(30_000, 20, random_state=0, **shape)), 15_000
        )
    sizes = {"letter": 15_000, "diamonds": 40_000, "salinas_a": 4000}
    return datasets.split(*datasets.labelled(folder, name), sizes[name])


def score(selection: Selection, x: Tensor, y: Tensor, test_x: Tensor, test_y: Tensor) -> float:
    """Ridge's test accuracy, or its R² for real targets, in percent."""
    layer = NystromFeatures(x.shape[1], selection.rank, selection.kernel).set_landmarks(
        selection.landmarks
    )
    if y.is_floating_point():
        return 100 * float(
            1
            - (KernelRidge(layer).fit(x, y).predict(test_x) - test_y).square().mean() / test_y.var()
        )
    return 100 * float(
        (KernelRidgeClassifier(layer).fit(x, y).predict(test_x) == test_y).double().mean()
    )


def rules(options: argparse.Namespace) -> None:
    """The rules that form the whole matrix run on the smallest set alone."""

    def rows() -> Iterator[list[Any]]:
        for name, m in (("MNIST", 1000), ("letter", 1000), ("diamonds", 1000), ("salinas_a", 300)):
            data = x, y, _, _ = load(options.data, name)
            methods = LINEAR_COST + (("leverage", "farahat") if len(x) < 5000 else ())
            calls = {
                each: partial(select_landmarks, x, m, method=each, targets=y) for each in methods
            }
            times = race(2, **{each: calls[each] for each in methods[:5]})
            for method, call in calls.items():
                seconds, selection = timed(call)
                times[method] = seconds = min(seconds, times.get(method, seconds))
                error = approximation_error(selection, x[:: 1 + len(x) // 8000])
                figures = [
                    f"{error:.2e}",
                    float(selection.max_residuals[-1]),
                    f"{score(selection, *data):.2f}",
                ]
                yield [name, m, method, *figures, seconds, seconds / times["oasis"]]

    header = [
        "data",
        "m",
        "method",
        "Frobenius error",
        "worst row",
        "test score %",
        "seconds",
        "× oasis time",
    ]
    report(options.out, "methods", header, rows())


def supervised(options: argparse.Namespace) -> None:
    """Test accuracy over three seeds, against uniform sampling with as many and twice as many."""

    def rows() -> Iterator[list[Any]]:
        for name, m in (("MNIST", 500), ("MNIST, 20% flipped", 500), ("overlapping classes", 250)):
            data = x, y, _, _ = load(options.data, name)
            select = partial(select_landmarks, x, targets=y)
            means = [
                np.mean([score(select(count, method=method, seed=s), *data) for s in range(3)])
                for method, count in (("supervised", m), ("uniform", m), ("uniform", 2 * m))
            ]
            times = race(2, own=partial(select, m, method="supervised"), oasis=partial(select, m))
            yield [name, m, *(f"{mean:.2f}" for mean in means), times["own"] / times["oasis"]]

    header = ["data", "m", "supervised at m", "uniform at m", "uniform at 2m", "× oasis time"]
    report(options.out, "supervised", header, rows())


if __name__ == "__main__":
    run_parts(__doc__, rules, supervised)
