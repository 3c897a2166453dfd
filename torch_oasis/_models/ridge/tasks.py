"""From the targets, weights and groups of open rows to the problem that the solvers take."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data import Shard, in_memory, one_hot
from ..._data.moments import moments
from ..._runtime import checks
from ..._runtime.devices import move
from .outliers import Bulk, bulk, varies
from .problem import HeldOut, Problem
from .repeats import merge_repeats

ClassWeight = str | Mapping[int, float] | None


class Regression(NamedTuple):
    """The user's targets are `centre` + `scale` × those of the problem, which have no unit."""

    problem: Problem
    centre: Tensor
    scale: Tensor  # 0 for a constant target
    bulk: Bulk  # in the user's units
    wild: Tensor  # (n, t), true for this rank's wild targets


class Classification(NamedTuple):
    """The problem has a column of ±1 for each of the `classes`."""

    problem: Problem
    classes: Tensor


def regression(shard: Shard) -> Regression:
    """Standardise each target, so that neither its offset nor its unit matters."""
    weights, copies, groups = merge_repeats(shard)
    targets = _as_matrix(shard)
    centre, variance = moments(in_memory(targets), shard.comm, weights)
    scale = variance.sqrt()
    scale *= varies(centre, scale, shard.target_dtype)
    standardised = torch.where(scale > 0, (targets - centre) / scale, 0)
    usual = bulk(targets[weights > 0], shard.comm)
    wild = usual.is_wild(targets) & (weights > 0)[:, None] & (scale > 0)
    # Wild rows count as a rare class, so that samples hold them.
    shares = torch.ones_like(weights).masked_fill_(wild.any(1), 1 / shard.total)
    problem = Problem(standardised, weights, copies, shares, groups)
    return Regression(problem, centre, scale, usual, wild)


def classification(shard: Shard, class_weight: ClassWeight) -> Classification:
    """A class whose rows all have weight 0 is no class."""
    assert shard.targets is not None
    weights, copies, groups = merge_repeats(shard)
    members, classes = one_hot(shard.targets, shard.comm)
    members = members.to(weights.dtype)
    if shard.targets.ndim == 1:
        totals = shard.comm.sum(weights @ members)
        if class_weight is not None:
            weights = weights * (members @ _class_factors(class_weight, classes, totals))
        members = members[:, totals > 0]
        classes = classes[totals > 0]
    elif class_weight is not None:
        raise ValueError(
            "class_weight needs one label for each row, but the targets are multi-label; "
            "pass sample_weight instead."
        )
    class_shares = shard.comm.sum(weights @ members) / shard.comm.sum(weights.sum())
    shares = torch.where(members > 0, class_shares, 1).amin(1)
    return Classification(Problem(2 * members - 1, weights, copies, shares, groups), classes)


def stray_targets(shard: Shard, task: Regression, held: HeldOut) -> Tensor:
    """The wild targets, as an `(n, t)` mask, but for those of a column where they are predicted.

    A rare and real effect, such as one small category with far larger values, is no error.
    """
    held = HeldOut._make(move(each, task.scale.device) for each in held)
    is_wild = task.bulk.is_wild(task.centre + task.scale * held.targets)
    errors = (held.squared_errors * is_wild).sum(0)
    sizes = (held.targets.square() * is_wild).sum(0)
    return task.wild & ~shard.comm.broadcast((errors < sizes / 2).long()).bool()


def warn_of(shard: Shard, stray: Tensor, consequence: str) -> bool:
    """Name the rows of the stray targets of all ranks, and tell whether there are any."""
    rows = shard.comm.gather(stray.any(1).nonzero()[:, 0] + shard.offset).tolist()
    if rows:
        value = float(shard.comm.gather(_as_matrix(shard)[stray])[0])
        more = f" (and at rows {', '.join(map(str, rows[1:6]))}{', …' * (len(rows) > 6)})"
        checks.warn(
            f"The target at row {rows[0]}, {value:g}, lies far outside the others"
            f"{more * (len(rows) > 1)}, and the features do not explain it. {consequence} "
            "Correct or drop such rows if they are errors."
        )
    return bool(rows)


def tamed(shard: Shard, task: Regression, stray: Tensor) -> Shard:
    """The shard with all wild targets of the `stray` ones' columns moved into the usual range."""
    assert shard.targets is not None
    columns = shard.comm.sum(stray.sum(0)) > 0  # a stray row's copies are moved with it
    targets = _as_matrix(shard)
    targets = torch.where(columns, task.bulk.tamed(targets), targets)
    return replace(shard, targets=targets.reshape(shard.targets.shape))


def checked_class_weight(value: Any) -> ClassWeight:
    """None, "balanced" or a dict of plain numbers, which may be given as its pairs."""
    if value is None or isinstance(value, str):
        return value and checks.choice("class_weight", value, ["balanced"])
    try:
        pairs = dict(value.items() if isinstance(value, Mapping) else value).items()
        labels = [int(label) for label, _ in pairs]
    except (TypeError, ValueError) as error:
        raise TypeError(
            f'class_weight must be "balanced" or a dict from integer labels to weights, got '
            f"{value!r}."
        ) from error
    weights = [checks.number("class_weight", weight, zero=True) for _, weight in pairs]
    return dict(zip(labels, weights, strict=True))


def check_labels(class_weight: Mapping[Any, float], labels: list[Any]) -> None:
    """Refuse a mistyped label. A fold may lack a class, so a spare one alone is not suspect."""
    if (unknown := class_weight.keys() - set(labels)) and set(labels) - class_weight.keys():
        raise ValueError(
            f"class_weight names {list(unknown)}, which are not among the labels {labels}; "
            "give weights for those."
        )


def _as_matrix(shard: Shard) -> Tensor:
    assert shard.targets is not None
    return shard.targets.reshape(shard.rows.count, math.prod(shard.targets.shape[1:]))


def _class_factors(class_weight: ClassWeight, classes: Tensor, totals: Tensor) -> Tensor:
    if not isinstance(class_weight, Mapping):
        return torch.where(totals > 0, totals.sum() / ((totals > 0).sum() * totals), 0)
    labels = classes.tolist()
    check_labels(class_weight, labels)
    factors = totals.new_tensor([class_weight.get(label, 1.0) for label in labels])
    if not factors @ totals > 0:
        raise ValueError("class_weight leaves no row with any weight; give some class more than 0.")
    return factors
