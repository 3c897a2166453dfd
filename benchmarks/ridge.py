"""Ridge models beside support vector machines and boosting, and novelty scores beside theirs."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn import ensemble, kernel_approximation, svm
from sklearn.datasets import make_friedman1
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from torch_oasis import KernelRidgeClassifier, NystromFeatures, kernels, select_landmarks
from torch_oasis.sklearn import KernelRidgeClassifierCV, KernelRidgeCV

from . import datasets
from .common import in_fresh_process, peak_memory, report, run_parts, timed

LANDMARKS = (500, 1000, 2000, 4000)
LIMIT = 2 * 10**9
TABLES = ("letter", "salinas_a", "diamonds", "abalone", "wine")
MOST_ROWS = 6000  # of a table, for all sides: the grid search's time grows with their square
MILLION = (250_000, 1_000_000)


def digits(folder: Path) -> list[np.ndarray]:
    """MNIST's training and test rows in float32, each with its labels."""
    parts = (datasets.labelled(folder, name) for name in ("mnist_train", "mnist_test"))
    return [each.numpy() for x, y in parts for each in (x.float(), y)]


def percent(share: Any) -> str:
    """A share in hundredths."""
    return f"{100 * float(share):.2f}"


def mnist(options: argparse.Namespace) -> None:
    """All of MNIST. Every entrant has the Gaussian kernel at its automatic bandwidth."""
    x, y, test_x, test_y = digits(options.data)
    gamma, results = 1 / x.var(0).sum(), []

    def entrants() -> Iterator[tuple[str, int | None, Any]]:
        yield "ours, exact", None, KernelRidgeClassifier(NystromFeatures(784, 100), exact=True)
        for m in LANDMARKS:
            yield "ours, on landmarks", m, KernelRidgeClassifier(NystromFeatures(784, m))
        for m in LANDMARKS:
            features = kernel_approximation.Nystroem(gamma=gamma, n_components=m, random_state=0)
            yield "Nystroem and RidgeClassifier", m, make_pipeline(features, RidgeClassifier(1e-3))
        yield "SVC(C=10)", None, svm.SVC(C=10)

    def rows() -> Iterator[list[Any]]:
        for name, m, model in entrants():
            fitting = timed(model.fit, x, y)[0]
            predicting, labels = timed(model.predict, test_x)
            accuracy = np.mean(np.asarray(labels) == test_y)
            results.append((name, m, fitting, 100 * accuracy))
            yield [name, m, percent(accuracy), fitting, predicting]

    header = ["model", "landmarks", "test accuracy %", "seconds to fit", "to predict"]
    report(options.out, "mnist", header, rows())
    chart(results, options.out / "images/accuracy_time.png")


def chart(results: list[tuple[str, int | None, float, float]], path: Path) -> None:
    """Accuracy against the time to fit."""
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    styles = {
        "ours, exact": ("torch_oasis, exact=True", "C0", "*", 15),
        "ours, on landmarks": ("torch_oasis, on that many landmarks", "C0", "o-", 6),
        "Nystroem and RidgeClassifier": ("scikit-learn Nystroem + RidgeClassifier", "C1", "s-", 6),
        "SVC(C=10)": ("scikit-learn SVC(C=10)", "C1", "D", 8),
    }
    for entrant, (label, colour, marker, size) in styles.items():
        points = [each[1:] for each in results if each[0] == entrant]
        _, seconds, accuracies = zip(*points, strict=True)
        axes.semilogx(seconds, accuracies, marker, color=colour, markersize=size, label=label)
        for m, *place in points:
            text = f"{m:,}" if m else f"{place[1]:.2f}%"
            side = {"xytext": (-7, 3), "ha": "right"} if colour == "C0" else {"xytext": (6, -11)}
            axes.annotate(text, place, textcoords="offset points", fontsize=8, **side)
    axes.set(title="MNIST, 60,000 rows of raw pixels", xlabel="seconds to fit")
    axes.set(ylabel="test accuracy %")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def _within_limit(folder: Path) -> list[Any]:
    x, y, test_x, test_y = digits(folder)
    model = KernelRidgeClassifier(NystromFeatures(784, 100, memory_limit=LIMIT), exact=True)
    seconds, (before, peak) = timed(peak_memory, lambda: model.fit(x, y))
    accuracy = np.mean(model.predict(test_x).numpy() == test_y)
    return [LIMIT / 1e9, (peak - before) / 1e9, int(model.iterations), percent(accuracy), seconds]


def limited(options: argparse.Namespace) -> None:
    """The exact solve on MNIST, with too little memory to keep K."""
    header = ["limit, GB", "used", "iterations", "test accuracy %", "seconds to fit"]
    report(options.out, "limited", header, [in_fresh_process(_within_limit, options.data)])


def table(folder: Path, name: str) -> list[np.ndarray]:
    """Three quarters of the rows, up to `MOST_ROWS`, to train on; and the rest."""
    if name == "wine":
        path = folder / "tables/winequality-white.csv"
        whole = torch.from_numpy(np.loadtxt(path, delimiter=";", skiprows=1))
    elif name == "abalone":
        whole = datasets.abalone(folder)
    else:
        whole = None
    x, y = datasets.labelled(folder, name) if whole is None else (whole[:, :-1], whole[:, -1])
    parts = datasets.split(x, y, min(3 * len(x) // 4, MOST_ROWS))
    return [each[:10_000].numpy() for each in parts]


def tables(options: argparse.Namespace) -> None:
    """Test accuracy or R², with no arguments on our side."""

    def rows() -> Iterator[list[Any]]:
        for name in TABLES:
            x, y, test_x, test_y = table(options.data, name)
            real = y.dtype.kind == "f"
            machine = svm.SVR if real else svm.SVC
            grid = {"C": [0.1, 1, 10, 100], "gamma": np.array([0.1, 0.3, 1, 3]) / x.shape[1]}
            boosting = getattr(ensemble, f"HistGradientBoosting{('Classifier', 'Regressor')[real]}")
            entrants = [
                KernelRidgeCV() if real else KernelRidgeClassifierCV(),
                make_pipeline(StandardScaler(), machine()),
                make_pipeline(
                    StandardScaler(), GridSearchCV(machine(), grid, n_jobs=os.cpu_count())
                ),
                boosting(random_state=0),
            ]
            times = [timed(each.fit, x, y)[0] for each in entrants]
            cells = [
                f"{percent(each.score(test_x, test_y))} ({seconds:.1f} s)"
                for each, seconds in zip(entrants, times, strict=True)
            ]
            yield [f"{name}, {'R²' if real else 'accuracy'}", len(x), *cells, times[0] / times[2]]

    header = ["data", "rows", "ours", "SVM", "SVM, grid search", "boosting", "our time ÷ grid's"]
    report(options.out, "tables", header, rows())


def million(options: argparse.Namespace) -> None:
    """Friedman's first function of 16 float32 features, with noise that allows an R² of 96%."""

    def rows() -> Iterator[list[Any]]:
        for n in MILLION:
            x, y = (each.astype(np.float32) for each in make_friedman1(n + 10_000, 16, **noise))
            seconds, model = timed(KernelRidgeCV().fit, x[:n], y[:n])
            yield [n, percent(model.score(x[n:], y[n:])), seconds, 1e6 * seconds / n]

    noise = {"noise": 1.0, "random_state": 0}
    report(options.out, "million", ["rows", "test R² %", "seconds", "µs a row"], rows())


def farthest_first(x: Tensor, count: int) -> Tensor:
    """Greedy k-centre."""
    chosen, distances = [0], (x - x[0]).norm(dim=1)
    while len(chosen) < count:
        chosen.append(int(distances.argmax()))
        distances = distances.minimum((x - x[chosen[-1]]).norm(dim=1))
    return x[chosen]


def novelty_scores(x: Tensor, new: Tensor) -> dict[str, Any]:
    """Each detector's scores for `new`, larger for stranger rows."""

    def residuals(method: str, factor: float = 1) -> Tensor:
        kernel = kernels.Gaussian(factor * float((x.var(0).sum() / 2).sqrt()))
        return select_landmarks(x, 300, kernel, method=method).residuals(new)

    def nearest(points: Tensor) -> np.ndarray:
        return NearestNeighbors(n_neighbors=1).fit(points).kneighbors(new)[0][:, 0]

    return {
        "oasis residual": residuals("oasis"),
        "oasis residual, 0.6 of the bandwidth": residuals("oasis", 0.6),
        "uniform residual": residuals("uniform"),
        "nearest of 300 k-centre rows": nearest(farthest_first(x, 300)),
        "IsolationForest": -ensemble.IsolationForest(random_state=0).fit(x).score_samples(new),
        "OneClassSVM": -svm.OneClassSVM(nu=0.1).fit(x).score_samples(new),
        "nearest of all rows": nearest(x),
    }


def novelty(options: argparse.Namespace) -> None:
    """Mean AUROC over the classes, each left out in turn of 5,000 training rows."""
    areas: dict[str, dict[str, list[float]]] = {}
    for name in ("letter", "mnist_train"):
        x, y = datasets.labelled(options.data, name, 12_000)
        x, y, new, labels = datasets.split(x.float(), y, 10_000)
        for left_out in y.unique():
            for detector, scores in novelty_scores(x[y != left_out][:5000], new).items():
                area = roc_auc_score(labels == left_out, scores)
                areas.setdefault(detector, {}).setdefault(name, []).append(area)
    rows = [[key, *(f"{np.mean(each):.2f}" for each in by.values())] for key, by in areas.items()]
    report(options.out, "novelty", ["score", "letter", "MNIST"], rows)


if __name__ == "__main__":
    run_parts(__doc__, mnist, limited, tables, million, novelty)
