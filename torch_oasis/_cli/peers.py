"""The part of the demo that stands beside scikit-learn and `nn.Linear`, on 8 × 8 images."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from sklearn.ensemble import IsolationForest
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics import roc_auc_score
from sklearn.svm import SVC
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from .. import KernelHead, NoveltyScore, NystromFeatures, kernels, refresh_landmarks
from ..sklearn import KernelRidgeClassifierCV

_LANDMARKS = 1000
_EPOCHS = 3


class Labelled(NamedTuple):
    """Images as rows, and their classes."""

    x: Tensor
    y: Tensor


def comparisons(train: Labelled, test: Labelled) -> Iterator[str]:
    """Lines to print."""
    many = _shifted(train)
    harder = _shifted(test)
    yield f"\nWith each image also moved by a pixel: {len(many.x):,} training rows."
    yield from _landmarks(many.x)
    yield from _classifiers(many, harder)
    yield from _heads(many, harder)
    yield from _novelty(train, test)


def _shifted(data: Labelled) -> Labelled:
    padded = nn.functional.pad(data.x.float().view(-1, 8, 8), (1, 1, 1, 1))
    corners = ((1, 1), (0, 1), (2, 1), (1, 0), (1, 2))
    images = torch.cat([padded[:, i : i + 8, j : j + 8] for i, j in corners])
    return Labelled(images.flatten(1), data.y.repeat(len(corners)))


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    time.sleep(0.15)  # lets the other side's BLAS threads stop spinning
    started = time.perf_counter()
    result = function(*arguments)
    return result, f"{time.perf_counter() - started:.2f}s"


def _line(name: str, *figures: str) -> str:
    return f"{name:<42}" + "".join(f"{each:>11}" for each in figures)


def _landmarks(x: Tensor) -> Iterator[str]:
    yield "\n" + _line(f"Features from {_LANDMARKS:,} landmarks", "worst row", "time")
    gamma = 1 / float(x.var(0).sum())
    entrants: dict[str, Any] = {
        "NystromFeatures": NystromFeatures(64, _LANDMARKS, kernels.Gaussian(gamma=gamma)),
        "scikit-learn's Nystroem": Nystroem(gamma=gamma, n_components=_LANDMARKS, random_state=0),
    }
    for name, model in entrants.items():
        features, seconds = _timed(model.fit_transform, x.numpy())
        residuals = 1 - torch.as_tensor(features).square().sum(1)
        yield _line(f"  {name}", f"{residuals.max():.3f}", seconds)


def _classifiers(train: Labelled, test: Labelled) -> Iterator[str]:
    yield "\n" + _line("Classifiers with no arguments", "accuracy", "time")
    entrants = {"KernelRidgeClassifierCV": KernelRidgeClassifierCV(), "scikit-learn's SVC": SVC()}
    for name, model in entrants.items():
        _, seconds = _timed(model.fit, train.x.numpy(), train.y.numpy())
        yield _line(f"  {name}", f"{model.score(test.x.numpy(), test.y.numpy()):.1%}", seconds)


def _heads(train: Labelled, test: Labelled) -> Iterator[str]:
    yield "\n" + _line(f"Heads after {_EPOCHS} epochs of AdamW at 1e-3", "accuracy")
    torch.manual_seed(0)
    loader = DataLoader(TensorDataset(*train), batch_size=64, shuffle=True)
    ours = KernelHead(64, 10)
    refresh_landmarks(ours, loader)
    perceptron = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))
    entrants = {
        "KernelHead": ours,
        "a perceptron as wide": perceptron,
        "nn.Linear": nn.Linear(64, 10),
    }
    for name, head in entrants.items():
        optimizer = torch.optim.AdamW(head.parameters(), lr=1e-3)
        for _ in range(_EPOCHS):
            for x, y in loader:
                optimizer.zero_grad()
                nn.functional.cross_entropy(head(x), y).backward()
                optimizer.step()
        yield _line(f"  {name}", f"{(head(test.x).argmax(1) == test.y).double().mean():.1%}")


def _novelty(train: Labelled, test: Labelled) -> Iterator[str]:
    yield "\n" + _line("Spotting a digit left out of training", "mean AUROC")

    def ours(known: Tensor) -> Any:
        return NoveltyScore(64).fit(known)(test.x)

    def nearest(known: Tensor) -> Any:
        return torch.cdist(test.x, known).amin(1)

    def isolation(known: Tensor) -> Any:
        return -IsolationForest(random_state=0).fit(known.numpy()).score_samples(test.x.numpy())

    scores = {
        "NoveltyScore": ours,
        "the nearest of all training rows": nearest,
        "scikit-learn's IsolationForest": isolation,
    }
    for name, score in scores.items():
        areas = [roc_auc_score(test.y == c, score(train.x[train.y != c])) for c in range(10)]
        yield _line(f"  {name}", f"{sum(areas) / len(areas):.3f}")
