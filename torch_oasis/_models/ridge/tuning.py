"""The choice of a kernel and a penalty on a sample: which candidates are tried, and how long."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels import Kernel
from .candidates import PENALTY_MOVES, SINGLE_MOVES, Candidate, Learned, Plain, Term, Trials
from .likelihood import Learner
from .problem import HeldOut
from .sample import Sample
from .scaling import Scalings

SAMPLE_ROWS = 8000
_BATCH_ROWS = 500  # of a gradient step, and of a first comparison
_COMPARED_ROWS = 1200
_FINAL_ROWS = 4000  # only worth their time on large data
_LARGE = 16_000
_STEPS = 30
_MORE_STEPS = 15  # in each further round
_MOST_ROUNDS = 4
_WORTH_A_ROUND = 0.1  # the share of the loss that the last round must have saved
_WORTH_A_TERM = 0.005  # on large data, where a term takes much time
_MOST_WEIGHTED = 128  # columns of many values that get weights of their own
_FEWEST_OF_A_KIND = 32  # columns of many values, from which they may be pixels or a spectrum
_WIDEST_SPARSE = 256  # features of sparse rows that are still taken for a table


class Choice(NamedTuple):
    """A kernel and a penalty, and how they were found."""

    kernel: Kernel
    alpha: float  # for an observation of weight 1
    name: str
    scaling: str
    bandwidth: float | list[float]
    trials: list[dict[str, Any]]
    sample: Sample
    held_out: Callable[[], HeldOut]  # computes its predictions for a part of the sample


def tune(trials: Trials, owners: Tensor) -> Choice:
    """Choose on the trials' sample. `owners` gives the column that each feature comes from."""
    best = _best(trials, owners)
    family = best.family
    tried = [
        {
            "kernel": each.family.name,
            "scaling": each.family.scaling,
            "width": 2.0**each.octave,
            "alpha": 10.0**each.decade,
            "rows": rows,
            "loss": loss,
        }
        for (each, rows), loss in trials.losses.items()
    ]
    bandwidth = family.bandwidth(2.0**best.octave).tolist()
    held_out = partial(trials.held_out, best, _COMPARED_ROWS)
    alpha = 10.0**best.decade
    described = family.name, family.scaling, bandwidth
    return Choice(best.kernel(), alpha, *described, tried, trials.sample, held_out)


def _best(trials: Trials, owners: Tensor) -> Candidate:
    sample = trials.sample
    is_sparse = sample.points.is_sparse
    field = []
    plain_names = ["gaussian", "matern12"]  # the 1-norm has no fast form for sparse rows
    if not is_sparse or sample.points.shape[1] <= _WIDEST_SPARSE:
        scalings = Scalings(sample)
        numeric = int((~scalings.two_valued).sum())
        learned = _learn(trials, scalings, owners, by_column=numeric <= _MOST_WEIGHTED)
        assert isinstance(learned.family, Learned)
        tempered = Candidate(learned.family.tempered("matern12"), 1, -1)
        field += [learned, trials.improve(tempered, _BATCH_ROWS, 1, PENALTY_MOVES)]
        if not is_sparse:
            plain_names = [*plain_names, "laplacian"] if numeric >= _FEWEST_OF_A_KIND else []
    plain = [
        trials.improve(Candidate(Plain(name, sample), int(name != "gaussian"), -1), _BATCH_ROWS, 1)
        for name in plain_names
    ]
    field += sorted(plain, key=partial(trials.loss, rows=_BATCH_ROWS))[:2]

    best = field[0]
    for rows in (_COMPARED_ROWS, _FINAL_ROWS) if sample.total >= _LARGE else (_COMPARED_ROWS,):
        if trials.out_of_time():
            break
        field = sorted(field, key=partial(trials.loss, rows=rows))[:2]
        best = field[0] = _polish(trials, field[0], rows)
    return best


def _learn(trials: Trials, scalings: Scalings, owners: Tensor, by_column: bool) -> Candidate:
    """A rough kernel on the ranks, a smooth one on the values, and a trend."""
    sample = trials.sample
    terms = [
        Term("laplacian", "ranks", scalings.ranks()),
        Term("gaussian", "standardised", scalings.standardised()),
    ]
    z = torch.cat([term.warp(sample.points) for term in terms], 1)
    names = [term.name for term in terms]
    learner = Learner(names, z, sample.problem, owners, scalings.two_valued, by_column)
    rows = min(_BATCH_ROWS, trials.most_rows)

    def present() -> Candidate:
        settings = learner.settings()
        return Candidate(Learned(terms, settings), 0, math.log10(settings.alpha))

    def advance(steps: int) -> Candidate:
        learner.learn(steps, rows, trials.seed, trials.out_of_time, trials.comm)
        return present()

    # The likelihood of a wide kernel has no slope toward detail that is much finer.
    first = present()
    losses = {each: trials.loss(first._replace(octave=-each), rows) for each in (0, 2, 4)}
    if min(losses.values()) < (1 - _WORTH_A_ROUND) * losses[0]:
        learner.narrow(2 ** min(losses, key=losses.__getitem__))
    earlier = advance(_STEPS - _MORE_STEPS)
    best = advance(_MORE_STEPS)
    for _ in range(_MOST_ROUNDS):
        is_falling = trials.loss(best, rows) < (1 - _WORTH_A_ROUND) * trials.loss(earlier, rows)
        if not is_falling:
            break
        earlier = best
        best = advance(_MORE_STEPS)
    if sample.total >= _LARGE:
        rows = min(2 * _BATCH_ROWS, trials.most_rows)
        best = advance(_STEPS)
    return best


def _polish(trials: Trials, best: Candidate, rows: int) -> Candidate:
    """The likelihood trusts the model, so the errors on rows left out have the last word."""
    family = best.family
    if not isinstance(family, Learned):
        return trials.improve(best, rows, 0.5)
    if trials.sample.total < _LARGE:
        return trials.improve(best, rows, 0.5, SINGLE_MOVES)
    cheaper = family.largest_term()
    shift = math.log10(cheaper.settings.alpha / family.settings.alpha)
    alone = best._replace(family=cheaper, decade=best.decade + shift)
    if trials.loss(alone, rows) <= (1 + _WORTH_A_TERM) * trials.loss(best, rows):
        best = alone
    return trials.improve(best, rows, 0.5)
