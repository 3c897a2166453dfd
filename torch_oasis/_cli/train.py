"""`torch-oasis train`: from files to a model that predicts, alone or under torchrun."""

import argparse
import math
from collections import Counter
from typing import Any

import numpy as np

from .._models.ridge.search import Found, search
from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.wording import listing
from . import learning, report, task
from .recipe import Prepared

_MOST_NAMED = 5  # of the columns that mattered
_LEAST_SHARE = 0.01
_SCALINGS = {"ranks": "by rank", "standardised": "standardised", "plain": "none"}
_EXAMPLES = """examples:
  torch-oasis train wine.csv --target quality --out wine.pt
  torchrun --nproc-per-node 4 -m torch_oasis train parts/ --target label --out model.pt

Text, dates, gaps and identifiers need no flag.
The kernel, the features' scaling, the bandwidth and the penalty are chosen on held-out rows.
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = commands.add_parser("train", help="learn to predict a column", epilog=_EXAMPLES)
    learning.add_flags(parser, "the column to predict", policy="auto")
    add = parser.add_argument
    add("--task", choices=["classification", "regression"], help="by default, told from the target")
    add(
        "--groups",
        metavar="COLUMN",
        help="validate on whole groups of rows, such as one patient's; it is not a feature",
    )
    add("--time-budget", type=float, metavar="SECONDS", help="aim to finish in about this long")
    add("--seed", type=int, default=0, help="for the rows that are held out (0)")
    parser.set_defaults(drops_useless=True)
    return parser


def run(options: argparse.Namespace) -> None:
    """Search for settings, fit with the best, and print its held-out score."""
    with learning.begin(options) as work:
        data = work.read(needs_target=True)
        target = data.target
        assert target is not None
        classify = task.classifies(target, options.task)
        y, labels = target.classes() if classify else (target.numbers(), None)
        counts = None if labels is None else _class_counts(y, labels, work.comm)
        if counts is not None:
            task.note_stray_labels(target.name, counts)
        found = search(
            data.rows,
            y,
            classify=classify,
            groups=data.groups,
            preparation=data.schema.preparation,
            time_budget=options.time_budget,
            seed=options.seed,
            group=work.comm.group,
            memory_limit=options.memory_limit,
            device=work.device,
        )
        total = sum(work.comm.gather_json(data.rows.count))
        if work.comm.rank:
            return
        work.save(found.model, data, target=target.name, labels=labels)
        summary = {"rows": total, "features": data.rows.width, "target": target.name}
        summary |= _columns(data, options.json) | _choices(found, counts)
        summary |= _scores(found, counts, options.json) | {"seconds": work.seconds()}
        report.show(summary, options.out, options.json)


def _class_counts(codes: Any, labels: list[str], comm: Comm) -> Counter[str]:
    counts = np.sum(comm.gather_json(np.bincount(codes, minlength=len(labels)).tolist()), 0)
    return Counter(dict(zip(labels, counts.tolist(), strict=True)))


def _columns(data: Prepared, as_json: bool) -> dict[str, Any]:
    """What became of each kind of column: in lists for JSON, and otherwise in a few words."""
    preparation = data.schema.preparation
    others = {*preparation.levels, *preparation.dates}
    gaps = "filled in and flagged" if preparation.flagged else "filled in"
    kinds = {
        "numbers": ([name for name in preparation.columns if name not in others], ""),
        "categories": (list(preparation.levels), ": one-hot encoded"),
        "dates": (
            preparation.dates,
            ": days since 1970" + ", and cycles" * bool(preparation.cycles),
        ),
        "gaps": (data.gaps, ": rows dropped" if data.schema.missing == "drop" else f": {gaps}"),
        "left_out": (data.left_out, ""),
    }
    if as_json:
        return {kind: names for kind, (names, _) in kinds.items()}
    return {kind: listing(names, 5) + done for kind, (names, done) in kinds.items() if names}


def _choices(found: Found, counts: Counter[str] | None) -> dict[str, Any]:
    return {
        "task": "classification" if counts else "regression",
        "classes": len(counts) if counts else None,
        "kernel": found.kernel,
        "scaling": _SCALINGS[found.scaling],
        "bandwidth": found.bandwidth,
        "alpha": found.alpha,
        "solver": "whole kernel" if found.model.exact else f"{found.model.layer.rank} landmarks",
    }


def _scores(found: Found, counts: Counter[str] | None, as_json: bool) -> dict[str, Any]:
    """The held-out score, that of a constant prediction, and the columns that mattered most."""
    score = None if math.isnan(found.score) else found.score
    if score is None:
        checks.warn("There are too few rows to hold any out, so the model has no score.")
    measure = "accuracy" if counts else "r2"
    baseline = max(counts.values()) / counts.total() if counts else 0.0
    ranked = Counter(found.importances).most_common(_MOST_NAMED)
    important = {name: share for name, share in ranked if share >= _LEAST_SHARE}
    if as_json:
        figures = {f"held_out_{measure}": score, f"baseline_{measure}": baseline}
        return figures | {"important_columns": important}
    constant = repr(counts.most_common(1)[0][0]) if counts else "the mean"
    shares = ", ".join(f"{name!r} {share:.0%}" for name, share in important.items())
    return {
        f"held_out_{measure}": score,
        "baseline": f"{baseline:.4g}, by always predicting {constant}",
        "important_columns": shares or None,
    }
