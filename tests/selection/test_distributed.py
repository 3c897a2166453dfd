"""Real processes choose what one process would, and fail together."""

import os

import numpy as np
import oracles
import pytest
import torch
from oracles import close, normal
from ranks import Ranks
from torch.utils.data import DataLoader, DistributedSampler

from torch_oasis import (
    SEED,
    DiffusionMap,
    KernelPCA,
    KernelRidge,
    KernelRidgeClassifier,
    NystromFeatures,
    SpectralClustering,
    approximation_error,
    kernels,
    select_landmarks,
)

SPLITS = {
    "one": [],
    "uneven": [0.2],
    "three": [0.3, 0.45],
    "empty first": [0, 0.5],
    "empty last": [1],
}


def split(x, cuts):
    return [part.clone() for part in x.tensor_split([int(cut * len(x)) for cut in cuts])]


@pytest.mark.filterwarnings("ignore:.*next to nothing")
@pytest.mark.parametrize("case", ["automatic", *oracles.tie_heavy()])
@pytest.mark.parametrize("cuts", SPLITS.values(), ids=SPLITS)
def test_same_landmarks_as_one_process(ranks, cuts, case):
    x, bandwidth = oracles.tie_heavy().get(
        case, (normal(6000, 3) + torch.arange(6000)[:, None] / 2000, None)
    )
    kernel, shards = kernels.Gaussian(bandwidth), split(x, cuts)
    expected = select_landmarks(x, 70, kernel)

    def body(rank, group):
        # Only some ranks lack the room for a factor.
        limits = (None, 600_000 if rank != 1 else None)
        return [
            select_landmarks(shards[rank], 70, kernel, group=group, memory_limit=m) for m in limits
        ]

    results = ranks.run(len(shards), body)
    for selections in results:
        for selection, first in zip(selections, results[0], strict=True):
            assert torch.equal(selection.indices, expected.indices)
            assert torch.equal(selection.cholesky, first.cholesky)
            close(selection.cholesky, expected.cholesky)
            close(selection.trace_errors, expected.trace_errors)
            close(selection.max_residuals, expected.max_residuals)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"method": m}
            for m in (
                "uniform",
                "rpcholesky",
                "trace",
                "supervised",
                "leverage",
                "farahat",
                "kmeans",
            )
        ),
        {"start": 5},
        {"start": [700, 3, 300]},
        {"tol": 0.05},
        {"trace_tol": 0.05},
        {"time_limit": 0},
        {"kernel": kernels.Diffusion("gaussian", num_samples=100)},
    ],
    ids=str,
)
def test_every_rule_and_stop(ranks, options):
    x = normal(800, 3)
    y = (x[:, 0] > 0).long() + 2 * (torch.arange(800) > 600)
    xs, ys = split(x, [0, 0.4]), split(y, [0, 0.4])
    expected = select_landmarks(x, 60, targets=y, **options)
    for selection in ranks.run(
        3, lambda r, g: select_landmarks(xs[r], 60, targets=ys[r], group=g, **options)
    ):
        close(selection.landmarks, expected.landmarks)
        assert selection.stop_reason == expected.stop_reason


def test_tiny_shards_and_sparse_rows(ranks):
    x = normal(21, 6).relu()
    shards = [x[:0], x[:1], x[1:]]
    expected = select_landmarks(x, 30)
    for form in (torch.Tensor.clone, torch.Tensor.to_sparse, lambda rows: DataLoader(rows, 4)):
        for selection in ranks.run(
            3, lambda r, g, form=form: select_landmarks(form(shards[r]), 30, group=g)
        ):
            assert torch.equal(selection.indices, expected.indices)


def test_sampler_padding_makes_no_duplicate(ranks):
    x = normal(5, 2)

    def body(rank, group):
        return select_landmarks(
            DataLoader(x, 2, sampler=DistributedSampler(x, 2, rank)), 6, group=group
        )

    for selection in ranks.run(2, body):
        assert sorted(selection.landmarks.tolist()) == sorted(x.tolist())


def test_without_a_group_ranks_are_independent(ranks):
    results = ranks.run(3, lambda rank, _: rank and select_landmarks(normal(50, 3), 5 * rank).rank)
    assert results == [0, 5, 10]


def test_error_and_layer(ranks):
    x = normal(1500, 3)
    shards, selection = split(x, [0, 0.3]), select_landmarks(x, 20)
    layer = NystromFeatures(3, 20).fit(x)
    features, refreshed = layer(x), layer.refresh(x**3)(x)

    def body(rank, group):
        own, layer = shards[rank], NystromFeatures(3, 20)
        errors = [
            approximation_error(selection, own, num_entries=n, group=group) for n in (None, 999)
        ]
        return errors, layer.fit_transform(own, group=group), layer.refresh(own**3, group=group)

    errors, parts, layers = zip(*ranks.run(3, body), strict=True)
    close(errors, 3 * [[approximation_error(selection, x, num_entries=n) for n in (None, 999)]])
    close(torch.cat(parts), features)
    for each in layers:
        close(each(x), refreshed)
        torch.testing.assert_close(each.state_dict(), layers[0].state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("make", "labelled"),
    [
        (lambda: KernelRidge(NystromFeatures(4, 30)), True),
        (lambda: KernelRidgeClassifier(NystromFeatures(4, 30), [0.1, 1]), True),
        (lambda: KernelPCA(NystromFeatures(4, 30), 3), False),
        (lambda: DiffusionMap(NystromFeatures(4, 30), 2, alpha=1), False),
        (lambda: SpectralClustering(NystromFeatures(4, 30), 3), False),
        (lambda: SEED(4, 30, 3, kernel="gaussian"), True),
    ],
)
def test_models_agree_with_one_process(ranks, make, labelled):
    x, y = oracles.blobs(600)
    x, y = x[y.argsort()], y.sort().values  # so that a rank lacks some classes
    data = (x, y) if labelled else (x,)
    shards = list(zip(*(split(each, [0.3, 0.3]) for each in data), strict=True))
    expected = make().fit(*data)
    for model in ranks.run(3, lambda rank, group: make().fit(*shards[rank], group=group)):
        close(model(x), expected(x), 1e-6)
        if hasattr(model, "predict"):
            close(model.predict(x), expected.predict(x), 1e-6)
    if isinstance(expected, SEED):
        parts = ranks.run(3, lambda rank, group: expected.cluster(shards[rank][0], 3, group=group))
        assert torch.equal(torch.cat(parts), expected.cluster(x, 3))


def failing_after(calls):
    count = iter(range(calls))

    def kernel(x, y):
        if next(count, None) is None:
            raise OSError("disk on fire")
        return torch.exp(-(torch.cdist(x, y) ** 2))

    return kernel


def broken_loader():
    yield normal(10, 3)
    raise KeyError("no such record")


@pytest.mark.parametrize("culprit", [0, 2])
@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda: {"data": normal(9, 3).log()}, ValueError, "NaN at row 0, column 1"),
        (lambda: {"data": broken_loader()}, RuntimeError, "KeyError: 'no such record'"),
        (lambda: {"data": normal(9, 4)}, ValueError, "width=4"),
        (lambda: {"num_landmarks": 7}, ValueError, "num_landmarks=7"),
        (lambda: {"num_landmarks": -1}, ValueError, "at least 1"),
        (lambda: {"kernel": kernels.Gaussian(2.0)}, ValueError, "kernel="),
        (lambda: {"memory_limit": 10}, MemoryError, "limit is 10 bytes"),
        *(
            (lambda n=n: {"kernel": failing_after(n)}, OSError, "disk on fire")
            for n in (0, 24, 25, 27)
        ),
    ],
)
def test_one_ranks_failure_is_every_ranks(ranks, culprit, fault, error, message):
    def body(rank, group):
        arguments = {
            "data": normal(3000, 3, seed=rank),
            "num_landmarks": 200,
            "kernel": failing_after(10**9),
        }
        return select_landmarks(**arguments | (fault() if rank == culprit else {}), group=group)

    for outcome in ranks.outcomes(3, body):
        assert isinstance(outcome, error)
        assert str(outcome).startswith(f"rank {culprit} ")
        assert message in str(outcome)
    assert (
        ranks.run(3, lambda r, g: select_landmarks(np.eye(3)[r:], 9, "linear", group=g).rank)
        == [3] * 3
    )


def test_a_dead_rank_is_an_error():
    def body(rank, group):
        return os._exit(1) if rank else select_landmarks(normal(50, 3), 5, group=group)

    workers = Ranks(2)
    try:
        assert "rank 0 lost contact" in str(workers.outcomes(2, body)[0])
    finally:
        workers.close()
