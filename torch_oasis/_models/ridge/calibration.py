"""Probabilities, error bars and scores, from predictions for rows that the fit did not see."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import factorise
from .problem import HeldOut

_SLOPES = (1e-3, 200.0)  # at the upper end, scores of ±1 are certainties many times over
_LEVEL_PRIOR = 0.1  # the precision, in observations, with which a level is expected to be 0
_SLOPE_PRIOR = 0.3  # likewise, that a slope is the mean of all
_STEPS = 50
_SETTLED = 1e-7
_LEAD = 1e-4  # by which the predicted class's logit exceeds any other
_EVIDENCE = 6.0  # twice the log-likelihood by which another noise level must beat alpha's


def choices(scores: Tensor, multilabel: bool) -> Tensor:
    """`(n, t)` scores as `(n, questions, answers)`: one question, or yes and no for each label."""
    return torch.stack([-scores, scores], -1) if multilabel else scores[:, None]


class Calibration(NamedTuple):
    """Logits are slopes × scores + levels: the vector scaling of Guo et al., arXiv:1706.04599.

    A rare class needs a slope of its own. Its score is close to −1 nearly everywhere, and a shared
    slope could only be made up for by a level so low that the class is never predicted.
    """

    slopes: Tensor  # (t,)
    levels: Tensor  # (t,)

    def logits(self, scores: Tensor) -> Tensor:
        """For `(n, t)` scores."""
        return self.slopes * scores + self.levels

    def probabilities(self, scores: Tensor, multilabel: bool) -> Tensor:
        """`(n, t)`. Where the logits would favour another class, the best score draws level."""
        logits = choices(self.logits(scores), multilabel)
        best = choices(scores, multilabel).argmax(-1, keepdim=True)
        rival = logits.scatter(-1, best, -math.inf).amax(-1, keepdim=True)
        chances = logits.scatter(-1, best, logits.gather(-1, best).maximum(rival + _LEAD))
        chances = chances.softmax(-1)
        return chances[..., 1] if multilabel else chances[:, 0]


def calibrate(held: HeldOut, multilabel: bool) -> Calibration:
    """The calibration with the least log loss, by Newton's method.

    Slopes stay positive: where there is nothing to learn, leaving a row out lowers its own class's
    score, and a negative slope would take that for skill.
    """
    loss = _LogLoss(held, multilabel)
    questions, answers = loss.scores.shape[1:]
    point = loss.scores.new_zeros(questions, 2 * answers)  # the slopes, and then the levels
    point[:, :answers] = 1
    value = loss(point)
    length = torch.ones_like(value)
    for _ in range(_STEPS):
        step = length[:, None] * loss.newton_step(point)
        if step.abs().max() < _SETTLED:
            break
        trial = point + step
        trial[:, :answers].clamp_(*_SLOPES)
        trial_value = loss(trial)
        is_better = trial_value <= value + 1e-12
        point = torch.where(is_better[:, None], trial, point)
        value = torch.where(is_better, trial_value, value)
        length = torch.where(is_better, (2 * length).clamp(max=1), length / 4)
    slopes, levels = point.chunk(2, 1)
    if multilabel:
        return Calibration(slopes.mean(1), levels.diff()[:, 0] / 2)
    return Calibration(slopes[0], levels[0])


class _LogLoss:
    """For each question, as a function of its answers' slopes and levels.

    A normal prior keeps the slopes near each other and the levels near 0.
    """

    def __init__(self, held: HeldOut, multilabel: bool) -> None:
        self.scores = choices(held.predictions, multilabel)
        self._answers = _answers(held, multilabel)
        self._held = held
        count = self.scores.shape[2]
        identity = torch.eye(count, dtype=self.scores.dtype, device=self.scores.device)
        of_slopes = _SLOPE_PRIOR * (identity - 1 / count) + identity / _SLOPES[1] ** 2
        self._prior = torch.block_diag(of_slopes, _LEVEL_PRIOR * identity) / held.observations

    def __call__(self, point: Tensor) -> Tensor:
        surprise = -(self._answers * self._logits(point).log_softmax(-1)).sum(-1)
        return self._held.mean(surprise) + (point @ self._prior * point).sum(1) / 2

    def newton_step(self, point: Tensor) -> Tensor:
        """A slope that presses against a limit stays there."""
        mean = self._held.mean
        count = self.scores.shape[2]
        inputs = torch.cat([self.scores, torch.ones_like(self.scores)], 2)
        chances = self._logits(point).softmax(-1).repeat(1, 1, 2)
        gradient = mean((chances - self._answers.repeat(1, 1, 2)) * inputs) + point @ self._prior

        weighted = chances * inputs
        shares = self._held.weights / self._held.weights.sum()
        overlaps = torch.einsum("nqa,nqb->qab", shares[:, None, None] * weighted, weighted)
        crossed = mean(weighted[..., :count]).diag_embed(count)  # an answer's slope with its level
        own = mean(weighted * inputs).diag_embed() + crossed + crossed.mT
        hessian = own - overlaps + self._prior

        lowest, highest = _SLOPES
        is_free = torch.where(gradient > 0, point > lowest, point < highest)
        is_free[:, count:] = True
        hessian = hessian * is_free[:, None] * is_free[..., None] + (~is_free).diag_embed()
        return -factorise(torch.linalg.solve, hessian, (gradient * is_free)[..., None])[..., 0]

    def _logits(self, point: Tensor) -> Tensor:
        slopes, levels = point.chunk(2, 1)
        return slopes * self.scores + levels


def brier_score(held: HeldOut, multilabel: bool) -> float:
    """The squared error of the calibrated probabilities: like the error rate, but less noisy."""
    logits = calibrate(held, multilabel).logits(held.predictions)
    errors = choices(logits, multilabel).softmax(-1) - _answers(held, multilabel)
    return float(held.mean(errors.square().sum(-1)).mean())


def accuracy(held: HeldOut, multilabel: bool) -> Tensor:
    """The share of rows whose labels are all right."""
    given = choices(held.predictions, multilabel).argmax(-1)
    true = choices(held.targets, multilabel).argmax(-1)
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
    """The true answers, smoothed by one imagined row so that the slopes stay finite."""
    answers = (choices(held.targets, multilabel) > 0).to(held.weights.dtype)
    imagined = 1 / (held.observations + 1)
    return answers * (1 - imagined) + imagined / answers.shape[-1]


def _spread(held: HeldOut) -> Tensor:
    return held.mean((held.targets - held.mean(held.targets)).square())
