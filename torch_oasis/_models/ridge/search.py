"""A ridge model whose kernel, bandwidth, penalty and solver are chosen for the data."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data import Shard, is_stream, open_shard
from ..._layer import NystromFeatures
from ..._runtime import checks
from ..._runtime.collective import collective
from ..._runtime.comm import Group
from ..._runtime.precision import full_precision
from ...kernels import Kernel
from ..weights import as_repeated
from . import calibration
from .budget import LANDMARKS, ROWS_PER_LANDMARK, affordable_landmarks
from .candidates import FAMILIES, Candidate, Trials
from .exact import direct_rows
from .models import KernelRidge, KernelRidgeClassifier, checked_class_weight
from .problem import ClassWeight, HeldOut, classification, regression, shuffled

# Rows of the sample in each round. The last is only worth its time on large data.
_ROUNDS = (500, 1200, 4000)
_LARGE = 16_000
_FINALISTS = 3
_ROWS_FOR_RELEVANCE = 20  # for each column
_NOVELTY_LANDMARKS = 300  # of the layer in an exact model, which serve only its residuals
_TOL = {True: 3e-2, False: 1e-3}  # for labels and for values, in either precision


class Found(NamedTuple):
    """The fitted model, and how it was chosen."""

    model: KernelRidge | KernelRidgeClassifier
    kernel: str
    bandwidth: float | list[float]
    alpha: float
    score: float  # the model's accuracy or R² on rows left out
    trials: list[dict[str, Any]]


def search(
    x: Any,
    y: Any = None,
    *,
    classify: bool,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    time_budget: float | None = None,
    seed: int = 0,
    group: Group = None,
    memory_limit: int | None = None,
    progress: bool | None = None,
    device: torch.device | str | None = None,
) -> Found:
    """Choose settings by leave-one-out on growing samples, and fit all rows with the best.

    Args:
        time_budget: Seconds to aim for. A third goes to the search, and the rest sets the solver.
            Without it the result does not depend on the machine's speed.
    """
    started, place = time.perf_counter(), None if device is None else torch.device(device)
    with collective(group, place) as comm:
        budget = math.inf if time_budget is None else checks.number("time_budget", time_budget)
        seed, class_weight = checks.count("seed", seed, 0), checked_class_weight(class_weight)
        comm.agree(classify=classify, time_budget=time_budget, seed=seed)
        form: dict[str, Any] = {"targets": y, "weights": sample_weight, "device": place}
        needs: Any = "multilabel" if classify else "values"
        shard = open_shard(x, comm, needs=needs, memory_limit=memory_limit, **form)

        def seconds() -> float:
            return comm.gather_json(time.perf_counter() - started)[0]

        with full_precision(shard.rows.device):
            trials, sizes = _trials(
                shard, classify, class_weight, seed, lambda: seconds() > budget / 3
            )
            best = _best(trials, sizes, shard)
            landmarks = affordable_landmarks(shard, budget - seconds())
    alpha, exact = trials.alpha(best), landmarks is None
    run = {"seed": seed, "memory_limit": memory_limit, "progress": progress}
    layer = _layer(shard, trials.kernel(best), landmarks, run)
    # Landmarks smooth the fit by themselves, so the penalty is chosen again.
    alphas = [alpha] if exact else [alpha * 10 ** (step / 2) for step in range(-4, 4)]
    make = partial(KernelRidgeClassifier, class_weight=class_weight) if classify else KernelRidge
    model = make(layer, alphas, exact=exact, tol=_TOL[classify])
    # A table is passed as it came, so that the model learns the names of its columns.
    rows = shard.rows if is_stream(x) or shard.column_names is None else x
    assert shard.targets is not None
    targets = shard.targets if classify else shard.targets.to(shard.target_dtype)
    model.fit(rows, targets, sample_weight=shard.weights, group=group)
    tried = [
        {"kernel": each.kernel, "scaling": each.scaling, "width": 2.0**each.octave}
        | {"alpha": trials.alpha(each), "rows": size, "loss": loss}
        for (each, size), loss in trials.losses.items()
    ]
    chosen = min(alphas, key=lambda each: abs(each - float(model.chosen_alpha)))
    score = float(model.validation_score)
    return Found(model, best.kernel, trials.bandwidth(best), chosen, score, tried)


def _trials(
    shard: Shard,
    classify: bool,
    class_weight: ClassWeight,
    seed: int,
    out_of_time: Callable[[], bool],
) -> tuple[Trials, list[int]]:
    """The same sample on every rank, and how much of it each round takes."""
    assert shard.targets is not None
    problem = (classification(shard, class_weight) if classify else regression(shard))[0]
    problem = problem.gather(shard.comm)
    rounds = _ROUNDS if shard.total >= _LARGE else _ROUNDS[:-1]
    drawn = problem.sample(min(rounds[-1], direct_rows(shard)), seed)
    variance = shard.variance if shard.weights is None else as_repeated(shard)[0].variance
    loss: Callable[[HeldOut], float] = _unexplained
    if classify:
        loss = partial(calibration.brier_score, multilabel=shard.targets.ndim == 2)
    points = shard.look_up(drawn, shard.rows.take)
    points = points.coalesce() if points.is_sparse else points
    trials = Trials(points, problem.take(drawn), variance, loss, shard.comm, out_of_time)
    return trials, [min(size, len(drawn)) for size in rounds]


def _unexplained(held: HeldOut) -> float:
    return 1 - float(calibration.r_squared(held))


def _best(trials: Trials, sizes: list[int], shard: Shard) -> Candidate:
    """Units are chosen with the Gaussian, then the kernels are tuned, and the best go on."""
    rows, width = sizes[0], shard.rows.width

    def tuned(kernel: str, scaling: str) -> Candidate:
        return trials.improve(Candidate(kernel, scaling, int(kernel != "gaussian"), -1), rows, 1)

    field = [tuned("gaussian", scaling) for scaling in trials.units]
    if "standardised" in trials.units and rows >= _ROWS_FOR_RELEVANCE * width:
        trials.learn_relevance(field[-1], rows)
        field.append(tuned("gaussian", "relevance"))
    field.sort(key=partial(trials.loss, rows=rows))
    others = FAMILIES.keys() - {"gaussian"}
    if shard.rows.is_sparse:  # the 1-norm has no fast form for them
        others.remove("laplacian")
    field += [tuned(kernel, each.scaling) for each in field[:2] for kernel in sorted(others)]
    for finalists, size in zip((_FINALISTS, 2), sizes[1:], strict=False):
        field = sorted(field, key=partial(trials.loss, rows=rows))[:finalists]
        if trials.out_of_time():
            break
        rows = size
        field.sort(key=partial(trials.loss, rows=rows))
        field[0] = trials.improve(field[0], rows, 0.5)
    return field[0]


def _layer(
    shard: Shard, kernel: Kernel, landmarks: int | None, run: dict[str, Any]
) -> NystromFeatures:
    """A layer fitted on a sample of the rows, which for many rows is as good and far cheaper."""
    rows = shard.rows
    weights = shard.mean.new_ones(rows.count) if shard.weights is None else shard.weights
    live: Tensor = shard.comm.gather(weights.nonzero()[:, 0] + shard.offset)
    size, method = (landmarks, "rpcholesky") if landmarks else (_NOVELTY_LANDMARKS, "oasis")
    count = ROWS_PER_LANDMARK * max(size, LANDMARKS)
    drawn = live[shuffled(len(live), count, run["seed"], live.device)].sort().values
    form: dict[str, Any] = {"method": method, "device": rows.device, "dtype": rows.dtype}
    layer = NystromFeatures(rows.width, min(size, len(live)), kernel, **form, **run)
    with warnings.catch_warnings():
        # That landmarks explain little of a narrow kernel is no fault in an exact model.
        warnings.filterwarnings("default" if landmarks else "ignore", ".*next to nothing")
        return layer.fit(rows.take(shard.own(drawn)), group=shard.comm.group)
