"""`NoveltyScore` beside other scores of unfamiliar inputs."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import normalize

from torch_oasis import NoveltyScore

from . import tasks
from .common import race, report, run_parts
from .trials import SEEDS, Head, Task, Trial, applied

OURS = "`NoveltyScore`"


class Scorer(NamedTuple):
    """A map from embeddings to scores, and the tensors that it keeps beside the model."""

    score: Callable[[Tensor], Tensor]
    kept: list[Tensor]


def _ours(head: nn.Module, seen: Tensor, labels: Tensor) -> Scorer:
    novelty = NoveltyScore(seen.shape[1]).fit(seen)
    return Scorer(novelty, list(novelty.buffers()))


def _nearest_row(head: nn.Module, seen: Tensor, labels: Tensor) -> Scorer:
    """Sun et al. (arXiv:2204.06507) with one neighbour, by a single product."""
    rows = normalize(seen)
    return Scorer(lambda h: -(normalize(h) @ rows.T).amax(1), [rows])


def _mahalanobis(head: nn.Module, seen: Tensor, labels: Tensor) -> Scorer:
    """Müller and Hein (arXiv:2505.18032), with a small ridge for units that never fire."""
    rows = normalize(seen)
    means = torch.stack([rows[labels == each].mean(0) for each in labels.unique()])
    variances, axes = torch.linalg.eigh((rows - means[labels]).T.cov().double())
    whitening = (axes * (variances + 1e-3 * variances.mean()).rsqrt()).float()
    means = means @ whitening
    return Scorer(
        lambda h: torch.cdist(normalize(h) @ whitening, means).amin(1), [whitening, means]
    )


def _confidence(head: nn.Module, seen: Tensor, labels: Tensor) -> Scorer:
    def odds_against(h: Tensor) -> Tensor:
        """In the order of the largest probability, without its ties at 1."""
        logits = head(h).sort(descending=True).values
        return logits[:, 1:].logsumexp(1) - logits[:, 0]

    return Scorer(odds_against, [])


def _energy(head: nn.Module, seen: Tensor, labels: Tensor) -> Scorer:
    return Scorer(lambda h: -head(h).logsumexp(1), [])


SCORERS = {
    OURS: _ours,
    "nearest of all rows": _nearest_row,
    "Mahalanobis++": _mahalanobis,
    "confidence": _confidence,
    "energy": _energy,
}


def quality(options: argparse.Namespace) -> None:
    """AUROC for classes left out of training and for scaled inputs, and false alarms."""
    rows = (row for name, each in _tasks(options.data) for row in _compared(name, each))
    header = ["model", "score", "left-out classes", "inputs × 5", "familiar rows above 1, %"]
    report(options.out, "novelty-quality", header, rows)


def cost(options: argparse.Namespace) -> None:
    """The time and memory of each score. They do not depend on the values, so rows are random."""
    rows = (row for shape in ((8000, 64), (8000, 384), (50000, 384)) for row in _costs(*shape))
    header = ["training rows", "score", "fit, s", "1,000 rows, ms", "one row, ms", "kept, MB"]
    report(options.out, "novelty-cost", header, rows)


def _tasks(folder: Path) -> Iterator[tuple[str, Callable[[int], Task]]]:
    yield "CNN on MNIST", partial(tasks.some_digits, folder)
    yield "perceptron on letter", partial(tasks.some_letters, folder)
    yield "frozen DINOv2 on MNIST", partial(tasks.some_classes, *tasks.embedded(folder), 6)


def _compared(name: str, make: Callable[[int], Task]) -> Iterator[list[Any]]:
    """Each seed leaves out other classes, and trains a linear head with the encoder."""
    figures = defaultdict(list)
    for seed in SEEDS:
        task = make(seed)
        encoder, head = Trial(task, Head(nn.Linear), 0.01, seed, watched=False).model
        x, labels = task.stages[0]
        familiar = task.test[0]
        seen, *tests = (
            applied(encoder, each) for each in (x, familiar, task.left_out, 5 * familiar)
        )
        for label, fit in SCORERS.items():
            score = fit(head, seen, labels).score
            usual, *others = (applied(score, each) for each in tests)
            areas = [_auroc(usual, each) for each in others]
            figures[label].append([*areas, 100 * float((usual > 1).float().mean())])
    for label, runs in figures.items():
        left_out, scaled, alarms = np.array(runs).T
        spread = f"{alarms.min():.1f} to {alarms.max():.1f}" if label == OURS else None
        yield [name, label, _mean(left_out), f"{scaled.mean():.1f}", spread]


def _auroc(usual: Tensor, unusual: Tensor) -> float:
    is_unusual = [False] * len(usual) + [True] * len(unusual)
    return 100 * roc_auc_score(is_unusual, torch.cat([usual, unusual]))


def _mean(values: np.ndarray) -> str:
    return f"{values.mean():.1f} ± {values.std(ddof=1):.1f}"


@torch.no_grad()
def _costs(count: int, width: int) -> Iterator[list[Any]]:
    torch.manual_seed(0)
    seen = torch.randn(count, width)
    given = nn.Linear(width, 10), seen, torch.arange(count) % 10
    fits = {name: partial(fit, *given) for name, fit in SCORERS.items()}
    scorers = {name: fit() for name, fit in fits.items()}

    def milliseconds(rows: Tensor, calls: int) -> dict[str, float]:
        def run(scorer: Scorer) -> None:
            for _ in range(calls):
                scorer.score(rows)

        times = race(3, **{name: partial(run, each) for name, each in scorers.items()})
        return {name: 1000 * seconds / calls for name, seconds in times.items()}

    fitting = race(1, **fits)
    many = milliseconds(torch.randn(1000, width), 3)
    one = milliseconds(torch.randn(1, width), 50)
    for name, scorer in scorers.items():
        megabytes = sum(each.nbytes for each in scorer.kept) / 1e6
        times = [f"{each[name]:.2f}" for each in (fitting, many, one)]
        yield [f"{count:,} × {width}", name, *times, f"{megabytes:.2f}"]


if __name__ == "__main__":
    run_parts(__doc__, quality, cost)
