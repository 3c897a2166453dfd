"""A ridge model whose kernel, penalty and solver are chosen for the data."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard, open_shard
from ..._preparation import Preparation
from ..._runtime import checks
from ..._runtime.collective import collective
from ..._runtime.comm import Group
from ..._runtime.install import install
from ..._runtime.precision import full_precision
from . import calibration
from .budget import plan
from .candidates import Trials
from .exact import direct_rows
from .importance import importances
from .landmarks import features_of, layer_for_novelty, layer_for_prediction, part_of
from .models import KernelRidge, KernelRidgeClassifier
from .problem import HeldOut, Problem
from .sample import Sample, take_sample
from .tasks import (
    Classification,
    ClassWeight,
    Regression,
    checked_class_weight,
    classification,
    regression,
    stray_targets,
    tamed,
    warn_of,
)
from .tuning import SAMPLE_ROWS, Choice, tune

_SAMPLE_ENTRIES = 1 << 23
_FEWEST_SAMPLED = 1200
_LABEL_TOL = 3e-2  # of a large exact solve, in either precision
_VALUE_TOL = 1e-3


@dataclass
class Found:
    """The fitted model, and how it was chosen."""

    model: KernelRidge | KernelRidgeClassifier
    kernel: str  # the name of its largest term
    scaling: str  # the columns' units in that term
    bandwidth: float | list[float]
    alpha: float
    score: float  # the model's accuracy or R² on rows left out
    trials: list[dict[str, Any]]
    _points: Tensor
    _owners: list[str]

    @cached_property
    def importances(self) -> dict[str, float]:
        """Each column's share in how much the predictions move when a column is shuffled."""
        return importances(self.model, self._points, self._owners)


def search(
    x: Any,
    y: Any = None,
    *,
    classify: bool,
    sample_weight: Any = None,
    groups: Any = None,
    class_weight: ClassWeight = None,
    preparation: Preparation | None = None,
    time_budget: float | None = None,
    seed: int = 0,
    group: Group = None,
    memory_limit: int | None = None,
    progress: bool | None = None,
    device: torch.device | str | None = None,
) -> Found:
    """Open the data, learn a kernel on a sample of it, and fit a new model with that.

    Args:
        preparation: That of the rows, which tells the features that come from one column.
        time_budget: Seconds to aim for. Up to a third goes to the kernel, and the rest sets the
            solver. Without it the result does not depend on the machine's speed.
    """
    started = time.perf_counter()
    place = None if device is None else torch.device(device)
    with collective(group, place) as comm:
        budget = math.inf if time_budget is None else checks.number("time_budget", time_budget)
        seed = checks.count("seed", seed, 0)
        class_weight = checked_class_weight(class_weight)
        comm.agree(classify=classify, time_budget=time_budget, seed=seed)
        shard = open_shard(
            x,
            comm,
            targets=y,
            needs="multilabel" if classify else "values",
            weights=sample_weight,
            groups=groups,
            device=place,
            memory_limit=memory_limit,
        )
        owners = preparation.owners if preparation else list(map(str, range(shard.rows.width)))
        options = {"seed": seed, "memory_limit": memory_limit, "progress": progress}

        def choose(problem: Problem, loss: Callable[[HeldOut], float]) -> Choice:
            sample = _sample(shard, problem, seed)
            trials = Trials(sample, loss, direct_rows(shard), seed, started + budget / 3, comm)
            return tune(trials, torch.from_numpy(np.unique(owners, return_inverse=True)[1]))

        with full_precision(shard.rows.device):
            task: Classification | Regression
            if classify:
                assert shard.targets is not None
                task = classification(shard, class_weight)
                brier_score = partial(calibration.brier_score, multilabel=shard.targets.ndim == 2)
                choice = choose(task.problem, brier_score)
            else:
                task, choice = _choose_for_values(shard, choose)
            seconds = started + budget - time.perf_counter()
            model, alpha = _fit(shard, task, choice, seconds, class_weight, options)
            unit = task.problem.unit(comm)
    trials = [each | {"alpha": each["alpha"] * unit} for each in choice.trials]
    score = float(model.validation_score)
    described = choice.name, choice.scaling, choice.bandwidth
    return Found(model, *described, alpha, score, trials, choice.sample.points, owners)


def _sample(shard: Shard, problem: Problem, seed: int) -> Sample:
    entries = max(shard.comm.gather_json(shard.rows.entries_per_row))
    count = min(SAMPLE_ROWS, max(_SAMPLE_ENTRIES // entries, _FEWEST_SAMPLED))
    return take_sample(shard, problem, count, seed)


def _choose_for_values(
    shard: Shard, choose: Callable[[Problem, Callable[[HeldOut], float]], Choice]
) -> tuple[Regression, Choice]:
    """If a first choice cannot predict the wild targets, choose again with those tamed."""
    task = regression(shard)
    choice = choose(task.problem, _unexplained)
    if shard.comm.sum(task.wild.sum()):
        stray = stray_targets(shard, task, choice.held_out())
        if warn_of(shard, stray, "The fit and its score take the nearest usual value instead."):
            task = regression(tamed(shard, task, stray))
            choice = choose(task.problem, _unexplained)
    return task, choice


def _unexplained(held: HeldOut) -> float:
    return 1 - float(calibration.r_squared(held))


def _fit(
    shard: Shard,
    task: Classification | Regression,
    choice: Choice,
    seconds: float,
    class_weight: ClassWeight,
    options: dict[str, Any],
) -> tuple[KernelRidge | KernelRidgeClassifier, float]:
    """A model of the chosen kernel by the best solver that is affordable, and its penalty."""
    problem = task.problem
    landmarks, rows = plan(shard, choice.sample.total, seconds)
    if rows < choice.sample.total:
        shard, problem = part_of(shard, problem, rows, options["seed"])
    alpha = choice.alpha * problem.unit(shard.comm)
    if landmarks is None:
        layer = layer_for_novelty(shard, problem, choice.kernel, options)
        alphas = [alpha]
    else:
        layer, problem = layer_for_prediction(
            shard, problem, choice.kernel, alpha, landmarks, options
        )
        # Landmarks smooth the fit by themselves, so the penalty is chosen again.
        alphas = [alpha * 10 ** (step / 2) for step in range(-4, 4)]

    features = features_of(layer, shard)
    exact = landmarks is None
    model: KernelRidge | KernelRidgeClassifier
    if isinstance(task, Regression):
        model = KernelRidge(layer, alphas, exact=exact, tol=_VALUE_TOL)
        state, _ = model._solve_task(features, task._replace(problem=problem))
    else:
        model = KernelRidgeClassifier(
            layer, alphas, exact=exact, class_weight=class_weight, tol=_LABEL_TOL
        )
        state = model._solve_task(features, task._replace(problem=problem), as_logits=True)
    install(model, model._stored(state, shard), shard.comm)
    return model, min(alphas, key=lambda each: abs(each - float(model.chosen_alpha)))
