"""The self-tuning estimators beside boosted trees, on raw frames with categories and gaps."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn import ensemble
from sklearn.metrics import log_loss, r2_score, roc_auc_score
from sklearn.model_selection import train_test_split

from torch_oasis.sklearn import KernelRidgeClassifierCV, KernelRidgeCV

from .common import report, run_parts, timed

MOST_TESTED = 5000


class Split(NamedTuple):
    """Raw frames. Labels are numbered from 0."""

    x: pd.DataFrame
    y: np.ndarray
    new: pd.DataFrame
    truth: np.ndarray

    @property
    def classify(self) -> bool:
        """Whether the targets are labels."""
        return self.y.dtype.kind == "i"


class Result(NamedTuple):
    """Of one fit. What does not apply is NaN."""

    score: float  # AUC or R², in percent
    seconds: float
    log_loss: float
    cover: float  # the percentage of targets within 1.96 deviations


def split(folder: Path, name: str, task: str, most: int, seed: int) -> Split:
    """Three quarters of the rows, up to `most`, to train on; and some of the rest."""
    x = pd.read_parquet(folder / f"{name}.parquet").sample(frac=1, random_state=seed)
    target = x.pop("target")
    y = pd.factorize(target, sort=True)[0] if task == "classification" else target.to_numpy(float)
    count = min(most, 3 * len(x) // 4)
    tested = slice(count, count + MOST_TESTED)
    return Split(x[:count], y[:count], x[tested], y[tested])


def ours(data: Split) -> tuple[Any, Any]:
    """Like every entrant, it returns a fitted model and the test rows as that takes them."""
    model = KernelRidgeClassifierCV() if data.classify else KernelRidgeCV()
    return model.fit(data.x, data.y), data.new


def catboost(data: Split, stop_early: bool = False) -> tuple[Any, Any]:
    """Its defaults. It takes no gap in a category, so gaps become one more."""
    from catboost import CatBoostClassifier, CatBoostRegressor

    categories = list(data.x.select_dtypes("category"))
    x, new = (
        each.assign(**{name: each[name].cat.codes for name in categories})
        for each in (data.x, data.new)
    )
    model = (CatBoostClassifier if data.classify else CatBoostRegressor)(
        cat_features=categories,
        thread_count=torch.get_num_threads(),
        verbose=False,
        allow_writing_files=False,
    )
    if not stop_early:
        return model.fit(x, data.y), new
    strata = data.y if data.classify else None
    x, held, y, answers = train_test_split(
        x, data.y, test_size=0.2, random_state=0, stratify=strata
    )
    return model.fit(x, y, eval_set=(held, answers), early_stopping_rounds=50), new


def histograms(data: Split) -> tuple[Any, Any]:
    """scikit-learn's boosting, with its defaults."""
    kind = "Classifier" if data.classify else "Regressor"
    model = getattr(ensemble, f"HistGradientBoosting{kind}")(random_state=0)
    return model.fit(data.x, data.y), data.new


ENTRANTS: dict[str, Callable[[Split], tuple[Any, Any]]] = {
    "ours": ours,
    "CatBoost": catboost,
    "CatBoost, stopped early": lambda data: catboost(data, stop_early=True),
    "HistGradientBoosting": histograms,
}


def measure(entrant: str, data: Split) -> Result:
    """Fit and test. With more than two classes, AUC is the mean of each against the rest."""
    seconds, (model, new) = timed(ENTRANTS[entrant], data)
    if data.classify:
        chances = model.predict_proba(new)
        scores = chances[:, 1] if chances.shape[1] == 2 else chances
        area = roc_auc_score(data.truth, scores, multi_class="ovr")
        return Result(100 * area, seconds, log_loss(data.truth, chances), np.nan)
    if entrant != "ours":
        return Result(100 * r2_score(data.truth, model.predict(new)), seconds, np.nan, np.nan)
    mean, deviation = model.predict(new, return_std=True)
    cover = np.mean(abs(data.truth - mean) < 1.96 * deviation)
    return Result(100 * r2_score(data.truth, mean), seconds, np.nan, 100 * cover)


def compare(options: argparse.Namespace, title: str, most: int, splits: int, fewest: int) -> None:
    """Three reports on the tables that have `fewest` rows: scores, log losses and cover."""
    folder = options.data / "tables/suite"
    index = pd.read_csv(folder / "index.csv")
    results: dict[str, np.ndarray] = {}  # for each table, (entrants, fields of a `Result`)

    def scores() -> Iterator[list[Any]]:
        for name, task in index[index["rows"] >= fewest][["name", "task"]].to_numpy():
            parts = [split(folder, name, task, most, seed) for seed in range(splits)]
            runs = [[measure(entrant, data) for entrant in ENTRANTS] for data in parts]
            results[name] = np.mean(runs, 0)
            label = f"{name}, {'AUC' if parts[0].classify else 'R²'}"
            yield [label, len(parts[0].x), *_cells(results[name]), _cover(results[name])]
        yield ["mean", None, *_cells(np.mean(list(results.values()), 0)), None]

    report(options.out, title, ["table", "rows", *ENTRANTS, "our cover, %"], scores())
    losses = {name: each[:, 2] for name, each in results.items() if np.isfinite(each[0, 2])}
    if losses:
        losses["mean"] = np.mean(list(losses.values()), 0)
        rows = [[name, *(f"{loss:.4f}" for loss in each)] for name, each in losses.items()]
        report(options.out, f"{title}-log-loss", ["table", *ENTRANTS], rows)


def _cells(results: np.ndarray) -> list[str]:
    return [f"{score:.2f} ({seconds:.1f} s)" for score, seconds, *_ in results]


def _cover(results: np.ndarray) -> str | None:
    return f"{results[0, 3]:.1f}" if np.isfinite(results[0, 3]) else None


def small(options: argparse.Namespace) -> None:
    """All tables, with up to 3,000 training rows and three splits."""
    compare(options, "frames-small", 3000, splits=3, fewest=0)


def large(options: argparse.Namespace) -> None:
    """The larger tables, with up to 15,000 training rows and one split."""
    compare(options, "frames-large", 15_000, splits=1, fewest=9000)


if __name__ == "__main__":
    run_parts(__doc__, small, large)
