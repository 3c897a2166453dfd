"""`torch-oasis demo`: the methods side by side, and then beside their peers."""

import argparse
import time
from typing import Any

from .. import (
    KernelRidgeClassifier,
    NystromFeatures,
    _native,
    approximation_error,
    select_landmarks,
)
from . import datasets

_LANDMARKS = 200
_METHODS = ("oasis", "uniform", "trace", "supervised")


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the command."""
    return commands.add_parser("demo", help="see what the library does, beside its peers")


def run(options: argparse.Namespace) -> None:
    """Print the comparison."""
    try:
        x, y = datasets.digits()
        has_sklearn = True
        name = "Handwritten digits (UCI, from scikit-learn)"
    except ImportError:
        x, y = datasets.uneven_clusters()
        has_sklearn = False
        name = "Generated clusters (the sklearn extra has real digits)"
    train, test = datasets.split(len(x), len(x) // 4)
    print(f"{name}: {len(train):,} training rows, {len(test):,} test rows, {_LANDMARKS} landmarks")
    print(f"Running on: {_native.describe()}")
    print(f"{'method':<12}{'kernel error':>14}{'worst row':>12}{'test accuracy':>16}{'time':>10}")
    select_landmarks(x[train], _LANDMARKS)  # the first call pays for starting threads
    for method in _METHODS:
        started = time.perf_counter()
        selection = select_landmarks(x[train], _LANDMARKS, method=method, targets=y[train])
        seconds = time.perf_counter() - started
        layer = NystromFeatures(x.shape[1], _LANDMARKS, selection.kernel, method=method).fit(
            x[train], y[train]
        )
        predicted = KernelRidgeClassifier(layer).fit(x[train], y[train]).predict(x[test])
        error = approximation_error(selection, x[train])
        worst = selection.max_residuals[-1]
        accuracy = (predicted == y[test]).double().mean()
        print(f"{method:<12}{error:>14.2e}{worst:>12.3f}{accuracy:>16.1%}{seconds:>9.3f}s")
    print(
        "\nKernel error is the relative Frobenius error, and worst row the largest residual."
        "\noasis aims at the worst row, trace at the kernel error, and supervised at the labels."
    )
    if has_sklearn:
        from .peers import Labelled, comparisons

        for line in comparisons(Labelled(x[train], y[train]), Labelled(x[test], y[test])):
            print(line, flush=True)
