"""`torch-oasis train`: from files to a model that predicts, alone or under torchrun."""

import argparse
import math
from typing import Any

from .._models.ridge.search import Found, search
from .._runtime import checks
from .._tables.target import Target
from . import learning, report

_EXAMPLES = """examples:
  torch-oasis train wine.csv --target quality --out wine.pt
  torchrun --nproc-per-node 4 -m torch_oasis train parts/ --target label --out model.pt

The kernel, the features' scaling, the bandwidth and the penalty are chosen on held-out rows.
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = commands.add_parser("train", help="learn to predict a column", epilog=_EXAMPLES)
    learning.add_flags(parser, "the column to predict")
    add = parser.add_argument
    add("--task", choices=["classification", "regression"], help="by default, told from the target")
    add("--time-budget", type=float, metavar="SECONDS", help="aim to finish in about this long")
    add("--seed", type=int, default=0, help="for the rows that are held out (0)")
    return parser


def run(options: argparse.Namespace) -> None:
    """Search for settings, fit with the best, and print its held-out score."""
    with learning.begin(options) as work:
        rows, target = work.read(needs_target=True)
        assert target is not None
        classify = _classifies(target, options.task)
        y, labels = target.classes() if classify else (target.numbers(), None)
        found = search(
            rows,
            y,
            classify=classify,
            time_budget=options.time_budget,
            seed=options.seed,
            group=work.comm.group,
            memory_limit=options.memory_limit,
            device=work.device,
        )
        total = sum(work.comm.gather_json(rows.count))
        if work.comm.rank:
            return
        work.save(found.model, rows, target=target.name, labels=labels)
        summary = {"rows": total, "features": rows.width, "target": target.name}
        summary |= _choices(found, labels) | {"seconds": work.seconds()}
        report.show(summary, options.out, options.json)


def _classifies(target: Target, task: str | None) -> bool:
    if task is not None:
        return task == "classification"
    classes = target.looks_like_classes()
    if not target.is_text and target.may_be_classes() and target.has_more_than(2):
        taken, other = ("classes", "regression") if classes else ("values", "classification")
        checks.warn(
            f"The whole numbers in {target.name!r} are taken for {taken}; pass --task {other} if "
            "they are not."
        )
    return classes


def _choices(found: Found, labels: list[str] | None) -> dict[str, Any]:
    score = None if math.isnan(found.score) else found.score
    if score is None:
        checks.warn("There are too few rows to hold any out, so the model has no score.")
    return {
        "task": "classification" if labels else "regression",
        "classes": len(labels) if labels else None,
        "kernel": found.kernel,
        "scaling": "a bandwidth for each feature" if isinstance(found.bandwidth, list) else "none",
        "bandwidth": found.bandwidth,
        "alpha": found.alpha,
        "solver": "whole kernel" if found.model.exact else f"{found.model.layer.rank} landmarks",
        "held_out_accuracy" if labels else "held_out_r2": score,
    }
