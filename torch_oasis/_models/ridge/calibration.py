"""Probabilities, error bars and scores, from predictions for rows that the fit did not see."""

import math

import torch
from torch import Tensor

from .problem import HeldOut

_SHARPEST = 200.0  # a temperature at which scores of ±1 are certainties many times over
_STEPS = 50
_EVIDENCE = 6.0  # twice the log-likelihood by which another noise level must beat alpha's


def choices(scores: Tensor, multilabel: bool) -> Tensor:
    """`(n, t)` scores as `(n, questions, answers)`: one question, or yes and no for each label."""
    return torch.stack([-scores, scores], -1) if multilabel else scores[:, None]


def sharpness(held: HeldOut, multilabel: bool) -> Tensor:
    """For each question, the factor for which softmax(factor × scores) has the least log loss.

    This is temperature scaling (Guo et al., arXiv:1706.04599), which keeps the order of the
    classes. The answers are smoothed by one imagined row, so that the factor stays finite.
    """
    scores, answers = choices(held.predictions, multilabel), _answers(held, multilabel)
    wanted = held.mean((answers * scores).sum(-1))
    factor = scores.new_ones(scores.shape[1])
    for _ in range(_STEPS):  # Newton's method on a convex loss, in steps of at most a doubling
        chances = (factor[:, None] * scores).softmax(-1)
        expected = (chances * scores).sum(-1)
        curvature = held.mean((chances * (scores - expected[..., None]).square()).sum(-1))
        step = (wanted - held.mean(expected)) / curvature.clamp(min=1e-30)
        last, factor = factor, (factor + step).clamp(factor / 2, 2 * factor).clamp(1e-3, _SHARPEST)
        if ((factor - last).abs() <= 1e-6 * last).all():
            break
    return factor


def brier_score(held: HeldOut, multilabel: bool) -> float:
    """The squared error of the calibrated probabilities: like the error rate, but less noisy."""
    scaled = sharpness(held, multilabel)[:, None] * choices(held.predictions, multilabel)
    errors = scaled.softmax(-1) - _answers(held, multilabel)
    return float(held.mean(errors.square().sum(-1)).mean())


def accuracy(held: HeldOut, multilabel: bool) -> Tensor:
    """The share of rows whose labels are all right."""
    given, true = (
        choices(each, multilabel).argmax(-1) for each in (held.predictions, held.targets)
    )
    return held.mean((given == true).all(-1).to(held.weights.dtype))


def r_squared(held: HeldOut) -> Tensor:
    """R², as the mean over the targets. A constant target counts as explained."""
    spread = _spread(held)
    return 1 - torch.where(spread > 0, held.mean(held.squared_errors) / spread, 0).mean()


def error_bars(held: HeldOut, noise: float, prior: float) -> Tensor:
    """`(2, t)` numbers a and b, for which a + b × the variance of f(x) suits the errors.

    In a Gaussian process a / b is the penalty, `noise`, and only their scale is open. Where the
    errors clearly speak against that, as with a penalty that was never tuned, a / b is fitted too.

    Args:
        prior: The variance of f far from all rows.
    """
    floor = torch.finfo(held.weights.dtype).eps * prior
    levels = [max(noise, floor), *(prior * 10 ** (power / 4) for power in range(-32, 9))]
    noises = held.weights.new_tensor(levels).clamp(min=torch.finfo(torch.float32).tiny)
    variances = noises + held.variances[:, None]
    shares = held.weights / held.weights.sum()
    scales = (shares[:, None] / variances).T @ held.squared_errors
    losses = held.observations * (scales.log() + held.mean(variances.log())[:, None])
    # Errors among the rows say little of those far away, which are at least the targets' spread.
    losses[1:][(scales * (noises[:, None] + prior) < _spread(held))[1:]] = math.inf
    losses[0] -= _EVIDENCE
    best = losses.argmin(0)
    scale = scales.gather(0, best[None])[0]
    return torch.stack([scale * noises[best], scale])


def _answers(held: HeldOut, multilabel: bool) -> Tensor:
    answers = (choices(held.targets, multilabel) > 0).to(held.weights.dtype)
    imagined = 1 / (held.observations + 1)
    return answers * (1 - imagined) + imagined / answers.shape[-1]


def _spread(held: HeldOut) -> Tensor:
    return held.mean((held.targets - held.mean(held.targets)).square())
