"""The layer of a self-tuning model: which landmarks, and how many."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard, in_memory
from ..._data.derived import Subset
from ..._layer import NystromFeatures
from ..._layer.compute import select_for
from ..._runtime.install import install
from ...kernels import Kernel
from ..base import Features
from .budget import ROWS_PER_LANDMARK
from .on_landmarks import solve_on_landmarks
from .problem import Problem, draw

_NOVELTY_LANDMARKS = 300  # of an exact model's layer, which only scores how unusual a row is
_NOVELTY_ROWS = 20_000  # among which they are chosen
_FEWEST_TRIED = 250
_TRIAL_ROWS = 30_000
_WORTH_DOUBLING = 0.005  # the share of the loss that twice the landmarks must save


class Part(NamedTuple):
    """Some rows of all ranks, with weights that let them stand for all."""

    shard: Shard
    problem: Problem


def part_of(shard: Shard, problem: Problem, count: int, seed: int) -> Part:
    """At most `count` rows, which follow the weights and hold every class."""
    comm = shard.comm
    drawn, weights = draw(comm.gather(problem.weights), comm.gather(problem.shares), count, seed)
    drawn, order = drawn.sort()
    positions = shard.own(drawn)
    offset = int((drawn < shard.offset).sum())
    own_weights = weights[order][offset : offset + len(positions)]
    part = replace(
        shard,
        rows=Subset(shard.rows, positions),
        offset=offset,
        total=len(drawn),
        targets=None if shard.targets is None else shard.targets[positions],
        weights=None,
        groups=None,
    )
    return Part(part, problem.take(positions)._replace(weights=own_weights))


def features_of(layer: NystromFeatures, shard: Shard) -> Features:
    """Under a fitted layer."""
    return Features(shard, layer._map(shard.rows.dtype), layer.rank)


def layer_for_novelty(
    shard: Shard, problem: Problem, kernel: Kernel, options: dict[str, Any]
) -> NystromFeatures:
    """A small layer that carries the kernel of an exact model."""
    part = part_of(shard, problem, _NOVELTY_ROWS, options["seed"])
    with warnings.catch_warnings():
        # That landmarks explain little of a narrow kernel is no fault in an exact model.
        warnings.filterwarnings("ignore", ".*next to nothing")
        return _fitted(part, kernel, _NOVELTY_LANDMARKS, "oasis", options)


def layer_for_prediction(
    shard: Shard, problem: Problem, kernel: Kernel, alpha: float, most: int, options: dict[str, Any]
) -> tuple[NystromFeatures, Problem]:
    """Landmarks that lower the loss, doubled up to `most` for as long as that pays.

    They are chosen by the targets of one half of the rows. The problem that is returned is
    validated on the other half.
    """
    seed = options["seed"]
    unseen = _half(shard, problem, seed)
    seen = problem._replace(weights=problem.weights * ~unseen)
    others = problem._replace(weights=problem.weights * unseen, groups=None)
    trial = part_of(shard, others, _TRIAL_ROWS, seed)
    sizes = [most]
    while sizes[0] >= 2 * _FEWEST_TRIED and shard.total >= 2 * _TRIAL_ROWS:
        sizes.insert(0, sizes[0] // 2)
    last = torch.inf
    for size in sizes:
        part = part_of(shard, seen, ROWS_PER_LANDMARK * max(size, 2 * _FEWEST_TRIED), seed)
        layer = _fitted(part, kernel, size, "supervised", options)
        if size == most:
            break
        loss = _expected_loss(layer, trial, alpha, shard.total, seed)
        if loss > (1 - _WORTH_DOUBLING) * last:
            break
        last = loss
    return layer, problem._replace(unseen=unseen)


def _half(shard: Shard, problem: Problem, seed: int) -> Tensor:
    """A mask of every second row with weight, in random order, or of every second group."""
    if problem.groups is not None:
        return problem.groups % 2 == 1
    live = shard.comm.gather(problem.weights).nonzero()[:, 0]
    chosen = np.random.default_rng(seed).permutation(len(live))[::2]
    positions = shard.own(live[torch.from_numpy(chosen).to(live.device)])
    return torch.zeros_like(problem.weights, dtype=torch.bool).index_fill_(0, positions, True)


def _fitted(
    part: Part, kernel: Kernel, size: int, method: str, options: dict[str, Any]
) -> NystromFeatures:
    shard = part.shard
    rows = shard.rows
    form: dict[str, Any] = {"method": method, "device": rows.device, "dtype": rows.dtype}
    layer = NystromFeatures(rows.width, min(size, shard.total), kernel, **form, **options)
    at_hand = in_memory(rows.take(torch.arange(rows.count, device=rows.device)))
    shard = replace(shard, rows=at_hand, targets=part.problem.targets)
    install(layer, select_for(layer, shard, layer._options).state, shard.comm)
    return layer


def _expected_loss(
    layer: NystromFeatures, trial: Part, alpha: float, total: int, seed: int
) -> float:
    """The loss of a fit to `total` rows, from one to the trial's fewer.

    The loss of endless rows lies midway between that on the fitted rows and that on rows left
    out, and the excess over it falls with the number of rows.
    """
    shard, problem = trial
    features = features_of(layer, shard)
    solution, _ = solve_on_landmarks(features, problem, [alpha], seed, validated=shard.total)
    errors = problem.targets - solution.bias - features.times(solution.weight)
    sums = torch.stack([problem.weights @ errors.square().sum(1), problem.weights.sum()])
    squares, weight = shard.comm.sum(sums).tolist()
    excess = (solution.held_out.loss - squares / weight) / 2
    return float(shard.comm.gather_json(squares / weight + excess * (1 + shard.total / total))[0])
